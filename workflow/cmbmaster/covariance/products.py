"""The spectra of the products of windows: all that the Gaussian covariance needs from pixels. No bins enter them.

Each *source* of scatter correlates two maps a and b with a strength that varies over the sky as a *product* of two
*factors*. With w a map's window and σ the rms of its noise, these are

    SKY     w_a w_b
    NOISE   (w_a σ_a) (w_b σ_b)
    EDGE    ∇w_a · ∇w_b, for the E that leaks into B where a window slopes.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import Patch, alm_degrees, alm_size, cross_spectra

SKY, NOISE, EDGE = range(3)  # the places of the sources on a `source` axis


@dataclass(frozen=True, eq=False)
class Products:
    """Where on the sky the signal, the noise and leaked E correlate each two maps: w_a w_b, w_a σ_a w_b σ_b, ∇w_a·∇w_b.

    Equal products are held once. Their scale is arbitrary.

    Attributes
    ----------
    index
        (source, map, spin, map, spin): the number of each product, or -1 if there is none. A `spin` axis has T, and
        then polarisation if the maps have it.
    means
        (product,): the mean of each product over the sphere.
    spectra
        (product, product, 2 lmax + 1): the cross-spectrum of each two products.
    pure
        (map,): whether each map's B is purified.
    """

    index: NDArray
    means: NDArray
    spectra: NDArray
    pure: NDArray


def window_products(
    fields: Sequence[WindowedField], rms: Iterable[NDArray | None], noisy: Collection[tuple[int, int]]
) -> Products:
    """Return the spectra of the products of some maps' windows. Each distinct product is transformed once.

    Parameters
    ----------
    fields
        One for each map. Only their windows are used.
    rms
        For each map, what the rms of its noise is proportional to at the field's `pixels`: (1, npix), or (3, npix) for
        T, Q and U. None if the noise is even on the sky.
    noisy
        The pairs of maps (a, b) with a <= b that have noise in common, those with a = b included.
    """
    lmax = fields[0].lmax
    nspins = 1 if fields[0].ncomp == 1 else 2
    factors = _Factors(fields)
    factor_of = _choose_factors(factors, fields, rms)

    index = np.full((3, len(fields), nspins, len(fields), nspins), -1)
    distinct: dict[tuple[int, ...], int] = {}  # the number of each product, by the sorted numbers of its two factors
    for first, second in combinations_with_replacement(sorted(factor_of), 2):
        source, a, spin_a = first
        other_source, b, spin_b = second
        if other_source != source or (source == NOISE and (a, b) not in noisy):
            continue
        number = distinct.setdefault(tuple(sorted([factor_of[first], factor_of[second]])), len(distinct))
        index[source, a, spin_a, b, spin_b] = number
        index[source, b, spin_b, a, spin_a] = number

    alm = np.empty((len(distinct), alm_size(2 * lmax)), np.complex64)
    for row, (i, j) in zip(alm, distinct, strict=True):
        values = np.einsum("cp,cp->p", factors.values[i], factors.values[j])
        row[:] = factors.patch.analyse_spin(values[None], 2 * lmax, 0)[0]

    means = alm[:, 0].real.astype(float) / np.sqrt(4 * np.pi)
    pure = np.array([field.purify_b for field in fields])
    return Products(index, means, cross_spectra(alm, alm, 2 * lmax), pure)


def _choose_factors(
    factors: "_Factors", fields: Sequence[WindowedField], rms: Iterable[NDArray | None]
) -> dict[tuple[int, int, int], int]:
    """Add every map's factors to `factors`, and return their numbers by (source, map, spin)."""
    factor_of = {}
    for a, (field, levels) in enumerate(zip(fields, rms, strict=True)):
        sides = field.window.pixelisation.relative_sides(field.pixels)
        windows = [field.window] if field.ncomp == 1 else [field.window, field.polarisation_window]
        for spin, window in enumerate(windows):
            is_polarised = spin == 1
            plain = factors.of(window)
            factor_of[SKY, a, spin] = plain

            if levels is None:
                factor_of[NOISE, a, spin] = plain
            else:
                level = np.hypot(levels[1], levels[2]) if is_polarised and len(levels) == 3 else levels[0]
                factor_of[NOISE, a, spin] = factors.times(plain, field.pixels, level * sides)

            if is_polarised and not field.purify_b:
                factor_of[EDGE, a, spin] = factors.gradient(plain, fields[0].lmax)
    return factor_of


class _Factors:
    """The distinct factors of products, which are known by their numbers.

    `values` has each as a float32 map (component, pixel), on the `patch` of the pixels of all the `fields`. A gradient
    has two components, and any other factor one.
    """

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
        """Return the number of the factor that is a `window`'s weights."""
        if window not in self._windows:
            self._windows[window] = self._number(self._on_patch(window.pixels, window.weights))
        return self._windows[window]

    def times(self, number: int, pixels: NDArray, level: NDArray) -> int:
        """Return the number of the factor `number` times a noise `level` at `pixels`: `number` if there is no noise."""
        weights = self.values[number]
        values = np.where(weights > 0, self._on_patch(pixels, level), 0) * weights
        return self._number(values) if values.any() else number

    def gradient(self, number: int, lmax: int) -> int:
        """Return the number of the gradient of the factor `number`, cut at `lmax` so that a sharp edge has one too."""
        if number not in self._gradients:
            ell = alm_degrees(lmax).astype(np.float32)
            alm = np.zeros((2, len(ell)), np.complex64)
            alm[0] = self.patch.analyse_spin(self.values[number], lmax, 0)[0] * np.sqrt(ell * (ell + 1))
            self._gradients[number] = self._number(self.patch.synthesise_spin(alm, lmax, 1))
        return self._gradients[number]

    def _on_patch(self, pixels: NDArray, values: NDArray) -> NDArray:
        """Return `values` at some of the patch's `pixels` as a float32 map (1, pixel), with 0 at the others."""
        if len(pixels) == len(self.patch.pixels):
            return values.astype(np.float32)[None]
        full = np.zeros(self.patch.pixelisation.npix, np.float32)
        full[pixels] = values
        return full[None, self.patch.pixels]

    def _number(self, values: NDArray) -> int:
        """Scale `values` to a peak of 1 in place, and return the number of that factor, adding it if it is new.

        A factor's scale does not matter, as each source is divided by its product's mean.
        """
        peak = max(values.max(), -values.min())
        if peak:
            values /= peak
        for number, other in enumerate(self.values):
            if other.shape == values.shape and np.abs(other - values).max() < 1e-5:
                return number
        self.values.append(values)
        return len(self.values) - 1
