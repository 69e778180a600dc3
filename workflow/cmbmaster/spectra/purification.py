"""Pure B modes (Smith 2006; Grain, Tristram & Stompor 2009).

The plain pseudo-B of a windowed map holds E modes. Two counter-terms, the map times the window's first
and second derivatives, cancel them, provided that the window and its slope vanish at its edges.
"""

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.spectra.transforms import Patch, alm_degrees, real_type
from cmbmaster.spectra.windows import Window, bordering, rim


def is_apodised(window: Window) -> bool:
    """Whether the weights fall smoothly to zero at every edge, as purification needs."""
    full = window.to_map()
    edge = rim(window.nside, full != 0)
    return bool(edge.size == 0 or full[edge].max() < 0.1 * full.max())


def _derivative(patch: Patch, window_alm: Array, factor: Array, lmax: int, spin: int) -> Array:
    """The conjugate of the spin field whose gradient coefficients are factor * window_alm."""
    real, imaginary = patch.synthesise_spin(np.array([factor * window_alm, 0 * window_alm]), lmax, spin)
    return real - 1j * imaginary


class Purifier:
    """The counter-terms of one window."""

    def __init__(self, window: Window, lmax: int, iterations: int = 0, band=None, it=0) -> None:
        self._patch = Patch(window.nside, window.pixels)
        self._lmax, self._iterations = lmax, iterations
        band = band or 3 * window.nside - 1
        alm = self._patch.analyse_spin(np.asarray(window.weights, np.float64)[None], band, 0, it)[0]
        ell = alm_degrees(band).astype(np.float64)
        self._first = _derivative(self._patch, alm, -np.sqrt(ell * (ell + 1)), band, 1)
        self._second = _derivative(self._patch, alm, -np.sqrt((ell**2 - 1) * ell * (ell + 2)), band, 2)
        ell = alm_degrees(lmax).astype(np.float64)
        inverse = (ell >= 2) / np.sqrt(np.maximum((ell - 1) * (ell + 2), 1))
        self._first_factor = 2 * inverse
        self._second_factor = -inverse / np.sqrt(np.maximum(ell * (ell + 1), 1))

    def counter_terms(self, qu: Array) -> Array:
        """What to add (nalm) to the pseudo-B of the unweighted Q and U (2, npix) to make it pure."""
        p, real = qu[0] + 1j * qu[1], real_type(qu)
        vector, scalar = self._first * p, (self._second * p).imag
        analyse, lmax = self._patch.analyse_spin, self._lmax
        first = analyse(np.array([vector.real, vector.imag], real), lmax, 1, self._iterations)[1]
        second = analyse(np.array([scalar], real), lmax, 0, self._iterations)[0]
        return self._first_factor * first + self._second_factor * second
