"""A map with its windows and its beam, which gives its pseudo-alm. Spectra and couplings belong to a pair of these.

This is the physics under the library's `cmbmaster.Field`, which reads and checks what users give it.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.batched import BatchedSpectra
from cmbmaster.spectra.purification import Purifier
from cmbmaster.spectra.windows import Window, among, joint_pixels
from cmbmaster.sphere import batched_analysis
from cmbmaster.sphere.transforms import Patch, alm_size, complex_type, cross_spectra, real_type

_LEAST_BATCH = 8  # for `BatchedSpectra`: fewer maps are the data, or too few to repay its table


class WindowedField:
    """A map of T, or of T, Q and U, as seen through windows and a beam.

    A field starts with no map, which is enough for its coupling. `with_map` gives it the data or some realisations,
    and reuses what was prepared for the windows: purification and the batched path take seconds.

    Parameters
    ----------
    window
        The weights of T, and of Q and U unless they have their own.
    lmax
        The highest multipole that is analysed.
    polarised
        Whether maps hold T, Q and U (ncomp = 3), or T alone (ncomp = 1).
    polarisation_window
        The weights of Q and U, in the same pixelisation.
    beam
        (ncomp, lmax + 1): what the sky's T, E and B were multiplied by, pixel window included. 1 by default.
    purify_b
        Whether B is made free of E. The window of Q and U must then pass `purification.is_apodised`.
    iterations
        The number of Jacobi iterations of the transform. 0 is the pixel sum, for which the coupling is exact.
    filters
        Applied in turn to each map. They take and return values (nbatch, ncomp, npix) at `pixels`.

    Attributes
    ----------
    pixels
        (npix,), sorted: where either window has weight, and so where a map's values are given.
    ncomp
        The number of components of a map: 1 or 3.
    """

    def __init__(
        self,
        window: Window,
        lmax: int,
        *,
        polarised: bool = False,
        polarisation_window: Window | None = None,
        beam: NDArray | None = None,
        purify_b: bool = False,
        iterations: int = 0,
        filters: Sequence[Callable[[NDArray], NDArray]] = (),
    ) -> None:
        if not polarised and (purify_b or polarisation_window):
            raise ValueError("only a polarised field has B modes to purify, or a window for Q and U")
        if polarisation_window is None or polarisation_window.equals(window):
            polarisation_window = window
        if polarisation_window.pixelisation != window.pixelisation:
            raise ValueError(f"the windows are at {window.pixelisation} and at {polarisation_window.pixelisation}")

        self.window = window
        self.polarisation_window = polarisation_window
        self.lmax = lmax
        self.ncomp = 3 if polarised else 1
        self.purify_b = purify_b
        self.iterations = iterations
        self.beam = np.ones((self.ncomp, lmax + 1)) if beam is None else beam
        if self.beam.shape != (self.ncomp, lmax + 1):
            raise ValueError(f"expected a beam of shape ({self.ncomp}, {lmax + 1}), not {self.beam.shape}")
        self.pixels = joint_pixels(window, polarisation_window)

        self._t = _WindowedTransform(window, self.pixels, lmax, iterations)
        if polarisation_window is window:
            self._qu = self._t
        else:
            self._qu = _WindowedTransform(polarisation_window, self.pixels, lmax, iterations)
        self._filters = filters
        self._values: NDArray | None = None
        self._alm: NDArray | None = None

    def with_map(self, values: NDArray, *, filtered: bool = True) -> Self:
        """Return a copy of this field that holds a map, or a stack of maps.

        Parameters
        ----------
        values
            (..., ncomp, npix) in µK at `pixels`, not weighted by the windows. Transforms are in single precision if
            these are.
        filtered
            Whether the values pass through the field's filters.
        """
        if values.shape[-2:] != (self.ncomp, len(self.pixels)):
            raise ValueError(f"expected shape (..., {self.ncomp}, {len(self.pixels)} pixels), not {values.shape}")
        if filtered:
            for apply_filter in self._filters:
                batch = values.reshape(-1, *values.shape[-2:])
                values = apply_filter(batch).reshape(values.shape)
        return self._holding(values, None)

    def member(self, index: int) -> Self:
        """Return a copy of this field that holds one of its stack of maps. The whole stack is transformed, once."""
        return self._holding(self.values[index], self.alm[index])

    def _holding(self, values: NDArray, alm: NDArray | None) -> Self:
        """Return a copy of this field with these values, and with their pseudo-alm if those are known."""
        field = copy.copy(self)
        field._values = values
        field._alm = alm
        return field

    @property
    def values(self) -> NDArray:
        """The map (..., ncomp, npix) in µK, after the filters and not weighted by the windows."""
        if self._values is None:
            raise ValueError("the field has no map: give it one with `with_map`")
        return self._values

    @property
    def alm(self) -> NDArray:
        """The pseudo-alm (..., ncomp, nalm): the T or TEB alm of the map times its windows. They are computed once."""
        if self._alm is None:
            self._alm = self.transform(self.values)
        return self._alm

    def transform(self, values: NDArray) -> NDArray:
        """Return the T or TEB pseudo-alm (..., 1 or 3, nalm) of any `values` (..., 1 or 3, npix), with no filters."""
        if values.shape[-2:] not in ((1, len(self.pixels)), (self.ncomp, len(self.pixels))):
            raise ValueError(f"expected shape (..., {self.ncomp}, {len(self.pixels)} pixels), not {values.shape}")
        alm = np.empty((*values.shape[:-1], alm_size(self.lmax)), complex_type(values))
        all_tqu = values.reshape(-1, *values.shape[-2:])
        all_teb = alm.reshape(-1, *alm.shape[-2:])

        step = self.at_once() if values.dtype == np.float32 else 1
        for first in range(0, len(all_tqu), step):
            tqu = all_tqu[first : first + step]
            teb = all_teb[first : first + step]
            teb[:, :1] = self._t.alm(tqu[:, :1], spin=0)
            if tqu.shape[1] == 3:
                teb[:, 1:] = self._qu.alm(tqu[:, 1:], spin=2)
                if self.purify_b:
                    teb[:, 2] += self._qu.counter_terms(tqu[:, 1:])
        return alm

    def at_once(self, fields: int = 1) -> int:
        """Return how many float32 maps are best transformed together, if so many `fields` hold their alm at once."""
        rows = self.ncomp * fields
        return min(self._t.at_once(rows), self._qu.at_once(rows))

    def white_noise(self, variance: NDArray) -> NDArray:
        """Return the mean pseudo-spectra (ncomp², lmax + 1) of unfiltered noise that is independent between pixels.

        `variance` (ncomp, npix) is that of each pixel. It and the result are in µK².
        """
        noise = np.zeros((self.ncomp, self.ncomp, self.lmax + 1))
        noise[0, 0] = self._t.white_level(variance[:1])
        if self.ncomp == 3:
            noise[1, 1, 2:] = noise[2, 2, 2:] = self._qu.white_level(variance[1:])
            if self.purify_b:
                noise[2, 2] += self._qu.noise_of_counter_terms(variance[1:])
        return noise.reshape(self.ncomp**2, -1)

    def temperature_spectra(self) -> NDArray:
        """Return each map's own TT pseudo-spectrum (..., lmax + 1) in µK². Many float32 maps take a faster path."""
        values = self.values[..., 0, :]
        spectra = self._t.auto_spectra(values.reshape(-1, values.shape[-1]))
        return spectra.reshape(*values.shape[:-1], -1)


class _WindowedTransform:
    """The transforms through one of a field's windows.

    Its methods take unweighted values (..., npix) at the field's `pixels`, which include the window's own.
    """

    def __init__(self, window: Window, pixels: NDArray, lmax: int, iterations: int) -> None:
        self._window = window
        self._lmax = lmax
        self._iterations = iterations
        self._inside = None if len(pixels) == len(window.pixels) else among(pixels, window.pixels)

    def alm(self, values: NDArray, spin: int) -> NDArray:
        """Return the pseudo-alm (batch, n, nalm) of `values` (batch, n, npix): T for spin 0, or Q and U for spin 2."""
        return batched_analysis.analyse(self._patch, self._weighted(values), self._lmax, spin, self._iterations)

    def at_once(self, rows: int) -> int:
        """Return how many maps to give `alm` together, if each has so many `rows` of alm."""
        if self._iterations:
            return 1
        return batched_analysis.at_once(self._patch, self._lmax, rows)

    def counter_terms(self, qu: NDArray) -> NDArray:
        """Return the alm (batch, nalm) that make the pseudo-B of `qu` (batch, 2, npix) pure."""
        return self._purifier.counter_terms(self._within(qu))

    def white_level(self, variance: NDArray) -> float:
        """Return the flat pseudo-spectrum Σ (weight · area)² σ² / 4π, with σ² the mean row of `variance` (n, npix)."""
        weights = self._window.weights * self._window.pixelisation.areas(self._window.pixels)
        return float(weights**2 @ self._within(variance).mean(axis=0) / (4 * np.pi))

    def noise_of_counter_terms(self, variance: NDArray) -> NDArray:
        """Return what purification adds to the pseudo-BB (ell,) of white noise with `variance` (2, npix) in Q and U."""
        return self._purifier.added_noise(self._within(variance))

    def auto_spectra(self, values: NDArray) -> NDArray:
        """Return the pseudo-spectra (batch, lmax + 1) of temperature maps (batch, npix), each with itself."""
        is_batch = values.dtype == np.float32 and self._iterations == 0 and len(values) >= _LEAST_BATCH
        if is_batch and self._batched is not None:
            return self._batched.spectra(self._weighted(values))

        spectra = np.empty((len(values), self._lmax + 1))
        for spectrum, single in zip(spectra, values, strict=True):
            alm = self.alm(single[None, None], spin=0)[0]
            spectrum[:] = cross_spectra(alm, alm, self._lmax)[0, 0]
        return spectra

    def _within(self, values: NDArray) -> NDArray:
        """Return the `values` at the window's own pixels."""
        if self._inside is None:
            return values
        return values.compress(self._inside, axis=-1)

    def _weighted(self, values: NDArray) -> NDArray:
        """Return the `values` at the window's own pixels, times its weights."""
        return self._within(values) * self._window.weights.astype(real_type(values), copy=False)

    @cached_property
    def _patch(self) -> Patch:
        return Patch(self._window.pixelisation, self._window.pixels)

    @cached_property
    def _purifier(self) -> Purifier:
        return Purifier(self._window, self._lmax, self._iterations)

    @cached_property
    def _batched(self) -> BatchedSpectra | None:
        return BatchedSpectra.plan(self._patch, self._lmax)


def require_alike(a: WindowedField, b: WindowedField) -> None:
    """Refuse two fields that cannot be a pair, as they differ in pixelisation, lmax, components or iterations."""
    for what, first, second in (
        ("pixels", a.window.pixelisation, b.window.pixelisation),
        ("lmax", a.lmax, b.lmax),
        ("number of components", a.ncomp, b.ncomp),
        ("iterations", a.iterations, b.iterations),
    ):
        if first != second:
            raise ValueError(f"a pair of fields needs the same {what}, not {first} and {second}")
