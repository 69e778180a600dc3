"""What an estimator must do, and what it takes and gives.

An estimator turns maps into a statistic, one value for each pair of maps, spectrum and multipole, whose mean is linear
in the sky's spectrum. For MASTER that is the pseudo-spectrum. Statistics are kept unbinned, so that any bins can be
solved for without a map.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.gaussian import Scatter
from cmbmaster.covariance.split_nulls import NullSpectra
from cmbmaster.mapmaking.map_filters import Projection
from cmbmaster.spectra.averages import Draws
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.spectra.splits import Splits, SplitSpectra
from cmbmaster.spectra.windowed_field import WindowedField

Pairs = Sequence[tuple[int, int]]  # indices of maps, in the order of every `pair` axis


class Fields:
    """The windows and filters of each map, made when they are first needed.

    Parameters
    ----------
    keys
        One for each map. Maps with the same key share a field.
    make
        Gives the field of the map with an index.
    keep
        False to make a field anew each time, so that only one need be in memory.

    Attributes
    ----------
    groups
        The indices of the maps that share each field.
    """

    def __init__(self, keys: Sequence[Hashable], make: Callable[[int], WindowedField], *, keep: bool = True) -> None:
        self._first_alike = [keys.index(key) for key in keys]
        self._make = make
        self._keep = keep
        self._made: dict[int, WindowedField] = {}

        groups: dict[int, list[int]] = {}
        for index, first in enumerate(self._first_alike):
            groups.setdefault(first, []).append(index)
        self.groups = list(groups.values())

    @classmethod
    def of(cls, fields: Sequence[WindowedField]) -> Self:
        """Wrap `fields` that already exist, one for each map."""
        return cls(fields, fields.__getitem__)

    def __len__(self) -> int:
        return len(self._first_alike)

    def __getitem__(self, index: int) -> WindowedField:
        first = self._first_alike[index]
        if not self._keep:
            return self._make(first)
        if first not in self._made:
            self._made[first] = self._make(first)
        return self._made[first]


@dataclass(frozen=True, eq=False)
class Maps:
    """Maps to be measured: the data, or some realisations. Values are in µK at the estimator's pixels.

    Attributes
    ----------
    layers
        The arrays that make up each map. They are read once, so they may come from a generator.
    form
        What those arrays are:

        - "whole": one (realisation, sky, component, pixel). A realisation has one sky, or pure T, E and B ones.
        - "splits": each split (component, pixel) of one realisation.
        - "differences": the mean of the splits of one realisation, and then each of the others less the first.
    filtered
        False for whole maps that skip the fields' filters, as the skies of control variates do.
    """

    layers: Sequence[Iterable[NDArray]]
    form: Literal["whole", "splits", "differences"] = "whole"
    filtered: bool = True

    @classmethod
    def batch(cls, values: NDArray, *, filtered: bool = True) -> Self:
        """Whole maps, from `values` (realisation, sky, map, component, pixel)."""
        return cls([[values[:, :, index]] for index in range(values.shape[2])], "whole", filtered)

    @classmethod
    def of_splits(cls, splits: Sequence[Sequence[NDArray]]) -> Self:
        """One realisation, from each map's `splits` (component, pixel). A map that comes whole has one."""
        if any(len(of_map) > 1 for of_map in splits):
            return cls(splits, "splits")
        return cls([[whole[None, None]] for (whole,) in splits])

    @classmethod
    def of_differences(cls, rows: NDArray, splits: Splits) -> Self:
        """One realisation, from `rows` (row, component, pixel): the maps, and then the differences of their splits."""
        count = len(splits.counts)
        layers = []
        for index in range(count):
            differences = [rows[count + place] for place in splits.differences(index)]
            layers.append([rows[index], *differences])
        return cls(layers, "differences")


@dataclass(frozen=True, eq=False)
class Measurement:
    """The statistic of some `Maps`, in µK².

    Attributes
    ----------
    spectra
        (realisation, pair, sky spectrum, spectrum, ell). With one sky to a realisation the third axis has length 1, and
        with pure T, E and B skies it has their nine pairings. Splits that share noise are not multiplied.
    of_splits
        What the differences of splits tell. None for whole maps.
    """

    spectra: NDArray
    of_splits: SplitSpectra | None = None

    @property
    def single(self) -> NDArray:
        """The spectra (pair, spectrum, ell) of a measurement that has one realisation of one sky."""
        return self.spectra[0, :, 0]


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that has been measured of one set of data, unbinned. Spectra are (pair, spectrum, ell) in µK².

    Attributes
    ----------
    calibration
        How the statistic's mean depends on the sky, and what the noise adds to it.
    data
        The statistic of the data.
    realisations
        That of each signal+noise realisation, along a first axis. There may be none.
    draws
        Which realisations are siblings. None if they are independent.
    nulls
        The null spectra between splits. None if no map has any.
    smoothed_sky
        The sky's part of `data`, with most of its scatter taken out. It stands in for a theory where there is none.
    """

    calibration: Calibration
    data: NDArray
    realisations: NDArray
    draws: Draws | None = None
    nulls: NullSpectra | None = None
    smoothed_sky: NDArray | None = None

    @classmethod
    def of_data(cls, calibration: Calibration, data: NDArray) -> Self:
        """The statistics of `data` that have no realisations."""
        return cls(calibration, data, np.empty((0, *data.shape)))


@dataclass(frozen=True, eq=False)
class Solution:
    """Some `statistics` in one binning. The data and every realisation go through the one linear `system`."""

    statistics: Statistics
    system: BinnedEstimator

    @property
    def estimate(self) -> NDArray:
        """The data's Dl (pair, spectrum, bin) in µK², less the noise. Guard bins are included."""
        return self.system.estimate(self.statistics.data)


class Estimator(Protocol):
    """A way from maps to bandpowers, for one set of windows. `estimators.build_estimator` chooses and builds it."""

    def measure(self, maps: Maps) -> Measurement:
        """Return the statistic of the `maps`, for every pair among them."""

    def solve(self, statistics: Statistics, bins: Bins) -> Solution:
        """Return the bandpowers in these `bins`. It must need no map, and no window's pixels."""

    # Closed forms for the statistic's mean and scatter, which spare realisations.

    def couplings(self, *, flat_sky: bool = False) -> Sequence[Coupling]:
        """Return for each pair what turns the spectrum of an unfiltered sky into the mean of the statistic."""

    def white_noise(self, index: int, fits: Sequence[Projection], variance: NDArray) -> NDArray:
        """Return the mean statistic (spectrum, ell) of the map `index` if it holds only white noise.

        `variance` is (component, pixel) in µK² at the field's pixels, and `fits` are the field's filters.
        """

    def fit_bias(self, fits: Sequence[Sequence[Projection]], skies: NDArray) -> NDArray:
        """Return the mean change (pair, spectrum, ell) that each map's `fits` make to the statistic of a sky.

        `skies` has that shape, and holds each pair's C_ell in µK² with the beams.
        """

    def covariance(self, system: BinnedEstimator, scatter: Scatter) -> NDArray:
        """Return the Gaussian covariance (pair, spectrum, bin, pair, spectrum, bin) of a solution's Dl, in µK⁴."""
