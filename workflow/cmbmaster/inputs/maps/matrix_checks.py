"""Whether a user's observation matrix is that of their map.

Its file says neither how it orders the pixels nor in which frame they are. So the map is held against every other
*reading* of it, too: first by where it has rows, and if that cannot tell, by which modes the map lacks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.base import Frame
from cmbmaster.errors import InputError, some
from cmbmaster.formats.observation_matrix import indices_of
from cmbmaster.formats.observation_matrix_files import absent_slices
from cmbmaster.inputs.maps.matrix import Numbering, UserMatrix
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sphere.frames import rotation_matrix
from cmbmaster.sphere.transforms import Patch, cross_spectra

_SAMPLED_PIXELS = 1000
_MOST_DIAGONAL = 1.5  # filters and binning leave at most 1
_LEAST_ENTRY = 1e-4  # of the largest in a row. A smoothing over a thousand pixels has more
_COVERS = 0.9  # of a window. Turning one into another frame moves the pixels at its edge

# What the matrix would still change in the map, over what it changes in unfiltered skies of the map's spectrum.
_UNFILTERED, _FILTERED = 0.3, 0.1
_SKIES, _SIGNIFICANT = 16, 6.0  # how many such skies there are, and the σ of their scatter in the logarithm


@dataclass(frozen=True)
class Target:
    """The map that a matrix is said to have made.

    Attributes
    ----------
    windows
        By what messages call each window: its pixels for T, and those for Q and U.
    temperature
        Reads the whole map's T (npix,), with NaN where it has none. None if its file is gone.
    frame
        The map's frame, if it is known.
    narrow
        A sentence on how to leave pixels out of the windows.
    """

    windows: Mapping[str, tuple[NDArray, NDArray]]
    temperature: Callable[[], NDArray] | None
    frame: str | None
    narrow: str


@dataclass(frozen=True)
class _Reading:
    """A way to lay a matrix on the map: by a `numbering`, and with the map's frame and then the matrix's `frames`."""

    numbering: Numbering
    frames: tuple[str, str] | None = None

    def numbers(self, pixels: NDArray) -> NDArray:
        """Return the matrix's numbers of some `pixels` of the map."""
        return self.numbering.numbers(self._turned(pixels, self.frames))

    def pixels(self, numbers: NDArray) -> NDArray:
        """Return the map's pixels at some of the matrix's `numbers`."""
        return self._turned(self.numbering.pixels(numbers), self.frames and self.frames[::-1])

    def _turned(self, pixels: NDArray, frames: Sequence[str] | None) -> NDArray:
        if not frames:
            return pixels
        healpix = self.numbering.healpix
        return healpix.pixels_towards(healpix.centres(pixels) @ rotation_matrix(*frames).T)

    @property
    def remedy(self) -> str:
        """The end of a sentence that says that the matrix suits the map when it is read in this way."""
        if not self.frames:
            return f"if it is read as {self.numbering.ordering}. Set ordering to {self.numbering.ordering}."
        return (
            f"if the map is {self.frames[0]} and the matrix {self.frames[1]}. A matrix cannot be rotated: give the map "
            "in the frame in which it was made."
        )


def read_suitable(matrix: UserMatrix, pixels: NDArray, target: Target) -> Any:
    """Return `matrix.read(pixels)`, or refuse a matrix that cannot have made the `target` map.

    The `pixels` are sorted, and must include those of the windows that the matrix has rows for.
    """
    rows = matrix.read(pixels)
    is_filled = np.diff(rows.indptr).reshape(matrix.ncomp, -1) > 0
    for label, (of_t, of_qu) in target.windows.items():
        windows = [of_t, of_qu, of_qu][: matrix.ncomp]
        lacking = [np.setdiff1d(window, pixels[filled]) for window, filled in zip(windows, is_filled, strict=True)]
        if any(map(len, lacking)):
            raise InputError(_why_lacking(matrix, target, label, lacking))
    _require_unweighted(matrix, rows, pixels, is_filled)
    _require_best_reading(matrix, target)
    return rows


def _other_readings(matrix: UserMatrix, target: Target, window: NDArray) -> list[_Reading]:
    """Return the other readings by which the matrix has rows for nearly all of a `window` of T, the fullest first."""
    numbering = matrix.numbering
    readings = []
    if numbering.healpix.nside.bit_count() == 1:
        readings.append(_Reading(Numbering(numbering.healpix, "ring" if numbering.ordering == "nested" else "nested")))
    for frames in permutations(get_args(Frame), 2):
        if target.frame in (None, frames[0]):
            readings.append(_Reading(numbering, frames))
    covered = {reading: np.mean(matrix.whole.entries_in(reading.numbers(window)) > 0) for reading in readings}
    return sorted((reading for reading in readings if covered[reading] >= _COVERS), key=lambda each: -covered[each])


def _why_lacking(matrix: UserMatrix, target: Target, label: str, lacking: Sequence[NDArray]) -> str:
    """Return the message for a window that has pixels, `lacking` in each component, for which there is no row."""
    window = target.windows[label][0]
    components = ", ".join(letter for letter, pixels in zip("TQU", lacking, strict=False) if len(pixels))
    count = len(np.unique(np.concatenate(lacking)))
    found = f"{matrix.whole.name} has no row for {count:,} pixels of {label}, in {components}."

    npix = matrix.numbering.healpix.npix
    is_patch = np.count_nonzero(matrix.whole.filled_rows < npix) < npix / 2  # or else any reading may cover a window
    if is_patch and len(lacking[0]) > (1 - _COVERS) * len(window):
        others = _other_readings(matrix, target, window)
        if others:
            return f"{found} It covers that {others[0].remedy}"

    rows = np.concatenate([matrix.rows_of(pixels)[index] for index, pixels in enumerate(lacking) if len(pixels)])
    absent = absent_slices(matrix.whole.slices, rows)
    if absent:
        found += (
            f" The slices {some(absent, 3)} would have some. TOAST writes no slice whose rows are empty; if it wrote "
            "these, restore them."
        )
    return f"{found} {target.narrow} Or check its ordering, and that it is this map's matrix, in the map's frame."


def _require_unweighted(matrix: UserMatrix, rows: Any, pixels: NDArray, is_filled: NDArray) -> None:
    """Refuse a matrix whose size is nothing like 1, as that of one which is not divided by the pixels' weights."""
    places = np.flatnonzero(is_filled.any(axis=0))
    places = places[:: len(places) // _SAMPLED_PIXELS + 1]
    sample = rows[indices_of(places, len(pixels), matrix.ncomp)]
    own_columns = matrix.rows_of(pixels[places]).ravel()
    # Where Q and U are poorly told apart, only the mean over the components is bounded.
    diagonal = sample[np.arange(len(own_columns)), own_columns].reshape(matrix.ncomp, -1).mean(axis=0)
    typical = np.quantile(np.abs(diagonal), 0.9)
    largest = np.quantile(abs(sample).max(axis=1).toarray(), 0.9)
    if typical > _MOST_DIAGONAL or largest < _LEAST_ENTRY:
        raise InputError(
            f"{matrix.whole.name} has about {typical:.2g} on its diagonal, where filters leave nearly 1. So it is "
            "noise-weighted, or changes the unit. Divide the weights out, as toast_obsmatrix_coadd does."
        )


def _require_best_reading(matrix: UserMatrix, target: Target) -> None:
    """Refuse a matrix if the map holds the modes that it removes, and lacks those that another reading of it does."""
    window = max((of_t for of_t, _ in target.windows.values()), key=len)
    others = _other_readings(matrix, target, window)
    if not others or target.temperature is None:
        return
    healpix = matrix.numbering.healpix
    maps = _beside_unfiltered(matrix.numbering, target.temperature())

    def power_removed(reading: _Reading) -> NDArray:
        """What the matrix takes from each of the `maps` within the window."""
        numbers = np.unique(reading.numbers(window))
        numbers = numbers[matrix.whole.entries_in(numbers) > 0]
        seen = maps[reading.pixels(np.arange(healpix.npix))]
        change = matrix.whole.rows(numbers)[:, : healpix.npix] @ seen - seen[numbers]
        return np.sum(np.square(change, dtype=float), axis=0) + np.finfo(np.float32).tiny

    as_stated = power_removed(_Reading(matrix.numbering))
    if as_stated[0] < _UNFILTERED * as_stated[1:].mean():
        return
    for reading in others:
        of_map, *of_skies = np.log(power_removed(reading))
        if np.mean(of_skies) - of_map > max(-np.log(_FILTERED), _SIGNIFICANT * np.std(of_skies, ddof=1)):
            raise InputError(
                f"the map still holds the modes that {matrix.whole.name} removes. It lacks them {reading.remedy}"
            )


def _beside_unfiltered(numbering: Numbering, temperature: NDArray) -> NDArray:
    """Return (npix, 1 + skies): a map's `temperature`, and isotropic skies of its spectrum on the same pixels."""
    healpix = numbering.healpix
    pixels = np.flatnonzero(np.isfinite(temperature) & (temperature != 0))
    maps = np.zeros((healpix.npix, 1 + _SKIES), np.float32)
    if not len(pixels):
        return maps
    patch, lmax = Patch(healpix, pixels), healpix.nyquist_ell - 1
    maps[pixels, 0] = temperature[pixels] / np.abs(temperature[pixels]).max()  # it may be in any unit
    alm = patch.analyse(maps[None, None, pixels, 0], lmax)[0]
    cl = cross_spectra(alm, alm, lmax)[0, 0] / healpix.sky_fraction(pixels)
    cl[:2] = 0
    model = SkyModel(np.sqrt(cl)[None, None, None])
    for number in range(_SKIES):
        maps[pixels, 1 + number] = patch.synthesise(model.draw([Seed(0, "signal", number)], "unfiltered"), lmax)[0, 0]
    return maps
