"""A model of the noise of maps in splits, measured from their differences, that realisations can be drawn from.

The noise is taken to be a stationary field times a known shape. So the shape is moved into the window, and what is
left has a spectrum.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed
from cmbmaster.spectra.components import joint_spectra
from cmbmaster.spectra.coupling import couplings_of
from cmbmaster.spectra.estimator import MIN_TRANSFER
from cmbmaster.spectra.measured_noise import smooth_spectra, stationary_noise
from cmbmaster.spectra.splits import Splits, split_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import alm_size, cross_spectra

_DRAWS = 4  # of white noise, which show what the filters leave of it


@dataclass(frozen=True, eq=False)
class StationaryPart:
    """The noise of one map over its shape.

    Attributes
    ----------
    field
        The map's windows times the shape.
    alm
        (split, component, lm): zeros in place of the splits' mean, and then the pseudo-alm of their differences.
    kept
        (component, ell): the fraction of the power of white noise that the filters leave.
    """

    field: WindowedField
    alm: NDArray
    kept: NDArray


class ShapedMap:
    """A map in splits whose noise has a known shape.

    Parameters
    ----------
    field
        The map's windows and filters.
    pixels
        (pixel,), sorted: where the map is given.
    shape
        (component, pixel): what the rms of its noise is proportional to.
    """

    def __init__(self, field: WindowedField, pixels: NDArray, shape: NDArray) -> None:
        self._field = field
        self._pixels = pixels
        self._inside = np.searchsorted(pixels, field.pixels)
        self._shape = shape
        self._divisor = np.where(shape[:, self._inside] > 0, shape[:, self._inside], np.float32(1))

        def shaped(window: Window, row: NDArray) -> Window:
            weights = window.weights * row[np.searchsorted(pixels, window.pixels)]
            return Window(window.pixelisation, window.pixels, weights)

        polarised = field.ncomp == 3
        of_polarisation = shaped(field.polarisation_window, shape[-1]) if polarised else None
        self._shaped = WindowedField(
            shaped(field.window, shape[0]), field.lmax, polarised=polarised, polarisation_window=of_polarisation
        )

    def stationary_part(
        self,
        differences: Iterable[NDArray],
        count: int,
        *,
        is_filtered: bool,
        prepare: Callable[[NDArray], NDArray] | None,
    ) -> StationaryPart:
        """Transform the noise over its shape.

        Parameters
        ----------
        differences, count
            The differences (component, pixel) in µK of the other splits from the first, and the number of splits.
        is_filtered
            Whether the field has filters.
        prepare
            What was done to the whole map before any window, if anything was.
        """
        field = self._field
        alm = np.zeros((count, field.ncomp, alm_size(field.lmax)), np.complex64)
        for row, difference in zip(alm[1:], differences, strict=True):
            row[:] = self._transformed(difference[:, self._inside])

        # The realisations are filtered in their turn, so the model must be of the noise before that.
        kept = np.ones((field.ncomp, field.lmax + 1))
        if is_filtered or prepare:
            kept = np.clip(self._kept_of_white_noise(prepare), MIN_TRANSFER, np.inf if prepare else 1)
        return StationaryPart(self._shaped, alm, kept)

    def _transformed(self, values: NDArray, *, filtered: bool = True) -> NDArray:
        return self._shaped.transform(self._field.with_map(values, filtered=filtered).values / self._divisor)

    def _kept_of_white_noise(self, prepare: Callable[[NDArray], NDArray] | None) -> NDArray:
        """The power (component, ell) of white noise after the filters, over that before them."""
        ncomp, lmax = self._field.ncomp, self._field.lmax
        after, before = np.zeros((2, ncomp, ncomp, lmax + 1))
        for number in range(_DRAWS):
            prepared, raw = self._white_noise(Seed(0, "filtered noise", number).rng(), prepare)
            alm = self._transformed(prepared)
            after += cross_spectra(alm, alm, lmax)
            alm = self._transformed(raw, filtered=False)
            before += cross_spectra(alm, alm, lmax)

        def smooth_power(spectra: NDArray) -> NDArray:
            return np.einsum("iil->il", smooth_spectra(spectra, _DRAWS * self._shaped.window.mode_fraction)[0])

        return smooth_power(after) / smooth_power(before)

    def _white_noise(
        self, rng: np.random.Generator, prepare: Callable[[NDArray], NDArray] | None
    ) -> tuple[NDArray, NDArray]:
        """White noise of this shape at the field's pixels, after and before `prepare`."""
        relative_sides = self._field.window.pixelisation.relative_sides
        if prepare is None:
            rms = self._divisor / relative_sides(self._field.pixels)
            noise = rms * rng.standard_normal(rms.shape, np.float32)
            return noise, noise
        rms = self._shape / relative_sides(self._pixels)
        noise = rms * rng.standard_normal(rms.shape, np.float32)
        return prepare(noise)[:, self._inside], noise[:, self._inside]


def noise_model(parts: Sequence[StationaryPart]) -> tuple[NDArray, NDArray]:
    """The noise of one instrument's maps, which may share some, as `measured_noise.stationary_noise` gives it."""
    nmaps, nsplits, lmax = len(parts), len(parts[0].alm), parts[0].field.lmax
    pairs = [(a, b) for a in range(nmaps) for b in range(a, nmaps)]
    splits = Splits((nsplits,) * nmaps, (0,) * nmaps)
    noise = split_spectra([part.alm for part in parts], pairs, splits, lmax).noise

    windows = []  # of each component of each map
    for part in parts:
        windows += [part.field.window] + [part.field.polarisation_window] * (part.field.ncomp - 1)
    distinct = set(windows)
    fraction = (nsplits - 1) * min(window.mode_fraction for window in distinct)
    pseudo, error = smooth_spectra(joint_spectra(noise, pairs, range(nmaps)), fraction)

    amplitude = np.sqrt(np.concatenate([part.kept for part in parts]))
    products = {(a, b): _mean_product(a, b) for a in distinct for b in distinct}
    gains = np.array([[products[a, b] for b in windows] for a in windows])
    couplings = couplings_of([(part.field, part.field) for part in parts])
    return stationary_noise(pseudo / (amplitude[:, None] * amplitude), error, gains, couplings)


def _mean_product(a: Window, b: Window) -> float:
    """The mean over the sphere of the product of two windows."""
    return float((a.weights * b.to_map()[a.pixels]) @ a.pixelisation.areas(a.pixels) / (4 * np.pi))
