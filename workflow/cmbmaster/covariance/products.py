"""The spectra of the products of windows: all that the Gaussian covariance needs from pixels. No bins enter them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import Patch, alm_degrees, alm_size, cross_spectra

SKY, NOISE, EDGE = range(3)  # the sources of scatter. EDGE is the E that leaks into B where a window slopes


@dataclass(frozen=True, eq=False)
class Products:
    """Where on the sky each source correlates two maps: w_a w_b, w_a σ_a w_b σ_b, and ∇w_a · ∇w_b.

    Attributes
    ----------
    index
        (source, map, spin, map, spin): the number of each product, or -1 if there is none. Spin 0 is T and 1 is P.
    means
        (product,): over the sphere.
    spectra
        (product, product, 2 lmax + 1).
    pure
        (map,): whether its B is purified.
    """

    index: NDArray
    means: NDArray
    spectra: NDArray
    pure: NDArray


def window_products(
    fields: Sequence[WindowedField], rms: Iterable[NDArray | None], noisy: Collection[tuple[int, int]]
) -> Products:
    """Transform each distinct product once.

    Parameters
    ----------
    fields
        One for each map. Only their windows are used.
    rms
        For each map, what its rms is proportional to at the field's `pixels`: (1, npix), or (3, npix) for T, Q and U.
        None if it is even on the sky.
    noisy
        The pairs of maps (a, b) with a <= b that have noise in common, those with a = b included.
    """
    lmax, spins = fields[0].lmax, range(min(fields[0].ncomp, 2))
    factors = _Factors(fields)
    chosen: dict[tuple[int, int, int], int] = {}
    for number, (field, levels) in enumerate(zip(fields, rms, strict=True)):
        sides = field.window.pixelisation.relative_sides(field.pixels)
        for spin, window in zip(spins, (field.window, field.polarisation_window), strict=False):
            plain = chosen[SKY, number, spin] = chosen[NOISE, number, spin] = factors.of(window)
            if levels is not None:
                level = np.hypot(*levels[1:]) if spin and len(levels) == 3 else levels[0]
                chosen[NOISE, number, spin] = factors.times(plain, field.pixels, level * sides)
            if spin and not field.purify_b:
                chosen[EDGE, number, spin] = factors.gradient(plain, lmax)
    index, distinct = np.full((3, *(len(fields), len(spins)) * 2), -1), {}  # type: ignore[var-annotated]
    for first, second in combinations_with_replacement(sorted(chosen), 2):
        source, a, b = first[0], first[1:], second[1:]
        if second[0] == source and (source != NOISE or (a[0], b[0]) in noisy):
            number = distinct.setdefault(tuple(sorted((chosen[first], chosen[second]))), len(distinct))
            index[source, *a, *b] = index[source, *b, *a] = number
    alm = np.empty((len(distinct), alm_size(2 * lmax)), np.complex64)
    for row, (i, j) in zip(alm, distinct, strict=True):
        values = np.einsum("cp,cp->p", factors.values[i], factors.values[j])
        row[:] = factors.patch.analyse_spin(values[None], 2 * lmax, 0)[0]
    means = alm[:, 0].real.astype(float) / np.sqrt(4 * np.pi)
    return Products(index, means, cross_spectra(alm, alm, 2 * lmax), np.array([each.purify_b for each in fields]))


class _Factors:
    """Distinct float32 maps (component, pixel) on the pixels of all the fields, known by their numbers."""

    def __init__(self, fields: Sequence[WindowedField]) -> None:
        pixelisation = fields[0].window.pixelisation
        used = np.zeros(pixelisation.npix, bool)
        for field in fields:
            used[field.pixels] = True
        self.patch = Patch(pixelisation, np.flatnonzero(used))
        self.values: list[NDArray] = []
        self._windows: dict[Window, int] = {}
        self._gradients: dict[int, int] = {}

    def of(self, window: Window) -> int:
        if window not in self._windows:
            self._windows[window] = self._number(self._spread(window.pixels, window.weights))
        return self._windows[window]

    def times(self, number: int, pixels: NDArray, level: NDArray) -> int:
        weights = self.values[number]
        values = np.where(weights > 0, self._spread(pixels, level), 0) * weights
        return self._number(values) if values.any() else number

    def gradient(self, number: int, lmax: int) -> int:
        """That of the window's multipoles to `lmax`, so that a sharp edge has one too."""
        if number not in self._gradients:
            ell = alm_degrees(lmax).astype(np.float32)
            alm = np.zeros((2, len(ell)), np.complex64)
            alm[0] = self.patch.analyse_spin(self.values[number], lmax, 0)[0] * np.sqrt(ell * (ell + 1))
            self._gradients[number] = self._number(self.patch.synthesise_spin(alm, lmax, 1))
        return self._gradients[number]

    def _spread(self, pixels: NDArray, values: NDArray) -> NDArray:
        if len(pixels) == len(self.patch.pixels):
            return values.astype(np.float32)[None]
        full = np.zeros(self.patch.pixelisation.npix, np.float32)
        full[pixels] = values
        return full[None, self.patch.pixels]

    def _number(self, values: NDArray) -> int:
        """A factor's scale does not matter, as each source is divided by its product's mean."""
        values /= max(values.max(), -values.min()) or 1
        for number, other in enumerate(self.values):
            if other.shape == values.shape and np.abs(other - values).max() < 1e-5:
                return number
        self.values.append(values)
        return len(self.values) - 1
