"""Pure B modes (Smith 2006; Grain, Tristram & Stompor 2009).

The plain pseudo-B of a windowed map holds E modes. Two counter-terms, the map times the window's first
and second derivatives, cancel them, provided that the window and its slope vanish at its edges.

Derivatives taken in harmonic space ring beyond the window, where there are no data, and cutting them off
there lets E leak back. So they are fitted instead: as the maps on the window's own pixels whose pixel sums
best give the derivatives' alm. The coupling kernel is built from the same pixel sums, and so matches.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.windows import Window, outermost
from cmbmaster.sphere.batched_analysis import analyse
from cmbmaster.sphere.transforms import Patch, alm_degrees, real_type

_FIT_STEPS = 12  # more trade leakage at low ell for leakage at high ell


def is_apodised(window: Window) -> bool:
    """Whether the weights and their slope fall to zero at the edges, as purification needs.

    Judged from the three outermost layers of pixels. `apodise` passes with a width of six pixels or more;
    the paper's cosine (a slope at the edge) and Gaussian (a step) do not. Steps inside are not looked for.
    """
    full = window.to_map() / window.weights.max()
    inside = full != 0
    layers = []
    for _ in range(3):
        pixels = outermost(window.pixelisation, inside)
        layers.append(full[pixels])
        inside[pixels] = False
    highest = layers[0].max(initial=0.0)
    if highest < 1e-4:
        return True
    if highest > 0.25 or layers[2].size == 0:
        return False
    first, second, third = (layer.mean() for layer in layers)
    return bool(second > 3 * first and third - second > 1.3 * (second - first))


def _fit_spin_field(patch: Patch, gradient: NDArray, band: int, spin: int) -> NDArray:
    """The complex field on a patch whose alm to `band` are nearest `gradient`, with no curl.

    Conjugate gradients on the normal equations.
    """
    residual = np.array([gradient, np.zeros_like(gradient)])
    descent = patch.synthesise_spin(residual, band, spin)
    largest = patch.pixelisation.pixel_area
    weights = patch.areas / largest
    field, direction, norm = np.zeros_like(descent), descent, np.vdot(descent, weights * descent)
    for _ in range(_FIT_STEPS):
        if norm == 0:
            break
        change = patch.analyse_spin(direction, band, spin)
        zonal = change[:, : band + 1]
        length = norm * largest / (2 * np.vdot(change, change) - np.vdot(zonal, zonal)).real
        field += length * direction
        residual -= length * change
        descent = patch.synthesise_spin(residual, band, spin)
        previous, norm = norm, np.vdot(descent, weights * descent)
        direction = descent + norm / previous * direction
    return field[0] + 1j * field[1]


def _factors(ell: NDArray) -> tuple[NDArray, NDArray]:
    """On the counter-terms of the first and of the second derivative."""
    inverse = (ell >= 2) / np.sqrt(np.maximum((ell - 1) * (ell + 2), 1))
    return 2 * inverse, -inverse / np.sqrt(np.maximum(ell * (ell + 1), 1))


class Purifier:
    """The counter-terms of one window, for maps analysed to `lmax` with so many `iterations`."""

    def __init__(self, window: Window, lmax: int, iterations: int = 0) -> None:
        self._patch = Patch(window.pixelisation, window.pixels)
        self._lmax, self._iterations = lmax, iterations
        # Purity at ell needs the derivatives to ell + the sky's lmax, and matters most at low ell.
        band = max(lmax + 16, min(2 * lmax, 3 * window.pixelisation.nyquist_ell // 4))
        alm = self._patch.analyse_spin(np.asarray(window.weights, np.float64)[None], band, 0)[0]
        ell = alm_degrees(band).astype(np.float64)
        first, second = np.sqrt(ell * (ell + 1)), np.sqrt((ell**2 - 1) * ell * (ell + 2))
        self._first = -_fit_spin_field(self._patch, first * alm, band, 1).conj()
        self._second = -_fit_spin_field(self._patch, second * alm, band, 2).conj()
        self._first_factor, self._second_factor = _factors(alm_degrees(lmax).astype(np.float64))

    def counter_terms(self, qu: NDArray) -> NDArray:
        """What to add (batch, nalm) to the pseudo-B of the unweighted Q and U (batch, 2, npix) to make it pure."""
        p, real = qu[:, 0] + 1j * qu[:, 1], real_type(qu)
        vector, scalar = self._first * p, (self._second * p).imag
        patch, lmax = self._patch, self._lmax
        first = analyse(patch, np.stack([vector.real, vector.imag], axis=1, dtype=real), lmax, 1, self._iterations)
        second = analyse(patch, scalar[:, None].astype(real), lmax, 0, self._iterations)[:, 0]
        second *= self._second_factor.astype(real, copy=False)
        second += self._first_factor.astype(real, copy=False) * first[:, 1]
        return second

    def added_noise(self, variance: NDArray) -> NDArray:
        """What the counter-terms add to the pseudo-BB (ell,) of white noise with this `variance` (2, npix) in Q and U.

        Harmonics of unlike spin are orthogonal at each point once summed over m, so the terms are uncorrelated.
        """
        (q, u), weights = variance, self._patch.areas**2 / (4 * np.pi)
        vector, scalar = np.abs(self._first) ** 2 * (q + u) / 2, self._second.imag**2 * q + self._second.real**2 * u
        first, second = _factors(np.arange(self._lmax + 1.0))
        return first**2 * np.sum(weights * vector) + second**2 * np.sum(weights * scalar)
