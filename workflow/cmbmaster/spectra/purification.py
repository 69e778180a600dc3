"""Pure B modes (Smith 2006; Grain, Tristram & Stompor 2009).

The plain pseudo-B of a windowed map holds E modes, whose scatter can swamp the true B. Two *counter-terms*, the map
times the window's first and second derivatives, cancel them, if the window and its slope vanish at its edges.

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
    """Return whether a window's weights and their slope fall to zero at its edges, as purification needs.

    That is judged from the three outermost layers of pixels. `windows.apodise` passes with a width of six pixels or
    more. The paper's cosine (a slope at the edge) and Gaussian (a step) do not. Steps inside are not looked for.
    """
    full = window.to_map() / window.weights.max()
    inside = full != 0
    layers = []
    for _ in range(3):
        pixels = outermost(window.pixelisation, inside)
        layers.append(full[pixels])
        inside[pixels] = False

    highest_at_edge = layers[0].max(initial=0.0)
    if highest_at_edge < 1e-4:
        return True
    if highest_at_edge > 0.25 or layers[2].size == 0:
        return False

    # With no slope at the edge, the weights start from nearly zero and curve upwards.
    first, second, third = (layer.mean() for layer in layers)
    return bool(second > 3 * first and third - second > 1.3 * (second - first))


class Purifier:
    """The counter-terms that make the pseudo-B of one window free of E. They take seconds to prepare.

    Parameters
    ----------
    window
        The weights of Q and U, which must pass `is_apodised`.
    lmax, iterations
        Those with which the maps are analysed.
    """

    def __init__(self, window: Window, lmax: int, iterations: int = 0) -> None:
        self._patch = Patch(window.pixelisation, window.pixels)
        self._lmax = lmax
        self._iterations = iterations

        # Purity at ell needs the derivatives to ell + the sky's lmax, and matters most at low ell.
        window_lmax = max(lmax + 16, min(2 * lmax, 3 * window.pixelisation.nyquist_ell // 4))
        alm = self._patch.analyse_spin(np.asarray(window.weights, np.float64)[None], window_lmax, 0)[0]
        ell = alm_degrees(window_lmax).astype(np.float64)
        to_spin_1 = np.sqrt(ell * (ell + 1))
        to_spin_2 = np.sqrt((ell**2 - 1) * ell * (ell + 2))
        self._first_derivative = -_fit_spin_field(self._patch, to_spin_1 * alm, window_lmax, 1).conj()
        self._second_derivative = -_fit_spin_field(self._patch, to_spin_2 * alm, window_lmax, 2).conj()
        self._first_factor, self._second_factor = _factors(alm_degrees(lmax).astype(np.float64))

    def counter_terms(self, qu: NDArray) -> NDArray:
        """Return the alm (batch, nalm) to add to the pseudo-B of unweighted maps `qu` (batch, 2, npix) to purify it."""
        dtype = real_type(qu)
        polarisation = qu[:, 0] + 1j * qu[:, 1]

        # Q + iU has spin 2. Times the first derivative it has spin 1, and times the second, spin 0.
        vector = self._first_derivative * polarisation
        curl = self._analyse(np.stack([vector.real, vector.imag], axis=1, dtype=dtype), spin=1)[:, 1]
        scalar = (self._second_derivative * polarisation).imag
        terms = self._analyse(scalar[:, None].astype(dtype), spin=0)[:, 0]

        terms *= self._second_factor.astype(dtype, copy=False)
        terms += self._first_factor.astype(dtype, copy=False) * curl
        return terms

    def added_noise(self, variance: NDArray) -> NDArray:
        """Return what the counter-terms add to the pseudo-BB (ell,) of white Q and U noise of `variance` (2, npix).

        Harmonics of unlike spin are orthogonal at each point once summed over m, so the terms are uncorrelated.
        """
        of_q, of_u = variance
        of_vector = np.abs(self._first_derivative) ** 2 * (of_q + of_u) / 2
        of_scalar = self._second_derivative.imag**2 * of_q + self._second_derivative.real**2 * of_u
        weights = self._patch.areas**2 / (4 * np.pi)
        first, second = _factors(np.arange(self._lmax + 1.0))
        return first**2 * np.sum(weights * of_vector) + second**2 * np.sum(weights * of_scalar)

    def _analyse(self, values: NDArray, spin: int) -> NDArray:
        """Return the alm (batch, n, nalm) of `values` (batch, n, npix), transformed as the maps are."""
        return analyse(self._patch, values, self._lmax, spin, self._iterations)


def _factors(ell: NDArray) -> tuple[NDArray, NDArray]:
    """Return the factors on the counter-terms of the first and of the second derivative, which are 0 below ell 2.

    They are 2 / √((l - 1)(l + 2)) and -1 / √((l - 1) l (l + 1)(l + 2)).
    """
    inverse = (ell >= 2) / np.sqrt(np.maximum((ell - 1) * (ell + 2), 1))
    return 2 * inverse, -inverse / np.sqrt(np.maximum(ell * (ell + 1), 1))


def _fit_spin_field(patch: Patch, gradient: NDArray, lmax: int, spin: int) -> NDArray:
    """Return the complex field (npix,) of some `spin` on a patch whose alm are nearest to `gradient`, with no curl.

    The method is conjugate gradients on the normal equations.
    """
    largest_area = patch.pixelisation.pixel_area
    weights = patch.areas / largest_area

    residual = np.array([gradient, np.zeros_like(gradient)])
    descent = patch.synthesise_spin(residual, lmax, spin)
    norm = np.vdot(descent, weights * descent)
    direction = descent
    field = np.zeros_like(descent)
    for _ in range(_FIT_STEPS):
        if norm == 0:
            break
        change = patch.analyse_spin(direction, lmax, spin)
        zonal = change[:, : lmax + 1]  # each m but 0 stands for -m too
        length = norm * largest_area / (2 * np.vdot(change, change) - np.vdot(zonal, zonal)).real
        field += length * direction
        residual -= length * change

        descent = patch.synthesise_spin(residual, lmax, spin)
        previous_norm = norm
        norm = np.vdot(descent, weights * descent)
        direction = descent + norm / previous_norm * direction
    return field[0] + 1j * field[1]
