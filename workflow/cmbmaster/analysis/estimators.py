"""The pseudo-spectrum estimator, the optimal one, and the one place where an estimator is built."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Estimator, Fields, Maps, Measurement, Pairs, Solution, Statistics
from cmbmaster.analysis.weighting import Weighting, white_noise_of
from cmbmaster.covariance.gaussian import Scatter, gaussian_covariance
from cmbmaster.mapmaking.map_filters import Projection, projection_bias, white_noise_bias
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import outer
from cmbmaster.spectra.coupling import Coupling, couplings_of
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.optimal_field import OptimalField
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.splits import Splits, SplitSpectra, mean_and_differences, split_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import among


def build_estimator(
    fields: Fields, pairs: Pairs, splits: Splits, pixels: NDArray | None = None, weighting: Weighting | None = None
) -> Estimator:
    """Build the estimator of one set of windows. Every stage and the library get theirs here.

    Parameters
    ----------
    fields
        Each map's windows and filters.
    pairs
        The maps whose spectra are wanted.
    splits
        How the maps are split.
    pixels
        (pixel,), sorted: where all maps will be given. By default each is given at its own field's pixels.
    weighting
        The optimal weights of the maps, if the lowest multipoles are to have those. Solving needs none, as a
        `Calibration` has their kernel.
    """
    pseudo = PseudoSpectrumEstimator(fields, pairs, splits, pixels)
    return pseudo if weighting is None else OptimalEstimator(pseudo, weighting)


class PseudoSpectrumEstimator:
    """MASTER's `Estimator`. Its statistic is the spectrum of the windowed maps, `eq:Cl_cutsky`.

    The arguments are those of `build_estimator`.
    """

    def __init__(self, fields: Fields, pairs: Pairs, splits: Splits, pixels: NDArray | None = None) -> None:
        self.fields = fields
        self.pairs = pairs
        self.splits = splits
        self.pixels = pixels
        self._inside: dict[int, NDArray] = {}

    def measure(self, maps: Maps) -> Measurement:
        """Filter, window and transform the `maps`, and cross every pair among them."""
        if maps.form == "whole":
            return Measurement(self._of_whole_maps(maps))
        of_splits = self._of_splits(maps)
        return Measurement(of_splits.cross[None, :, None], of_splits)

    def solve(self, statistics: Statistics, bins: Bins) -> Solution:
        """Bin the kernel M F B² and invert it, `eq:binkernel` and `eq:Cb_estim`."""
        return Solution(statistics, BinnedEstimator(statistics.calibration, bins))

    def couplings(self, *, flat_sky: bool = False) -> Sequence[Coupling]:
        """The matrix M of each pair: `eq:kernel_final`, or with `flat_sky` `eq:kernel_plane`."""
        return couplings_of([(self.fields[a], self.fields[b]) for a, b in self.pairs], flat_sky=flat_sky)

    def white_noise(self, index: int, fits: Sequence[Projection], variance: NDArray) -> NDArray:
        """The mean pseudo-spectra of white noise. See `Estimator.white_noise`."""
        field = self.fields[index]
        return field.white_noise(variance) + white_noise_bias(field, fits, variance)

    def fit_bias(self, fits: Sequence[Sequence[Projection]], skies: NDArray) -> NDArray:
        """What fits of templates take from the mean pseudo-spectra. See `Estimator.fit_bias`."""
        bias = np.zeros(skies.shape)
        for pair, (a, b) in enumerate(self.pairs):
            bias[pair] = projection_bias(self.fields[a], fits[a], self.fields[b], fits[b], skies[pair])
        return bias

    def covariance(self, system: BinnedEstimator, scatter: Scatter) -> NDArray:
        """The covariance in the narrow-kernel approximation. See `Estimator.covariance`."""
        return gaussian_covariance(system, scatter)

    def _of_whole_maps(self, maps: Maps) -> NDArray:
        stacks = []
        for index, (values,) in enumerate(maps.layers):
            field = self.fields[index]
            stacks.append(field.with_map(self._under(index, field, values), filtered=maps.filtered))
        count, nskies, ncomp, _ = stacks[0].values.shape
        if nskies == len(stacks) == ncomp == 1:  # this has a quicker path, with no alm
            return stacks[0].temperature_spectra()[:, None, None]

        pairs = [pair for pair in self.pairs if max(pair) < len(stacks)]
        spectra = np.empty((count, len(pairs), nskies**2, ncomp**2, stacks[0].lmax + 1))
        step = max(1, min(stack.at_once(len(stacks)) for stack in stacks) // nskies)
        for first in range(0, count, step):
            # Only the alm of these few realisations are in memory together.
            few = [stack.with_map(stack.values[first : first + step], filtered=False) for stack in stacks]
            for number, of_realisation in enumerate(spectra[first : first + step]):
                members = [stack.member(number) for stack in few]
                for row, (a, b) in zip(of_realisation, pairs, strict=True):
                    row[:] = pseudo_spectra(members[a], members[b]).reshape(row.shape)
        return spectra

    def _of_splits(self, maps: Maps) -> SplitSpectra:
        alms = {}
        for group in self.fields.groups:
            field = self.fields[group[0]]
            lmax = field.lmax
            for index in group:
                alms[index] = self._split_alm(index, field, maps.layers[index], maps.form)
            del field  # so that fields which are not kept are in memory one at a time
        return split_spectra([alms[index] for index in sorted(alms)], self.pairs, self.splits, lmax)

    def _split_alm(self, index: int, field: WindowedField, layers: Iterable[NDArray], form: str) -> NDArray:
        """The pseudo-alm (split, component, lm) of the mean of a map's splits, and of their differences."""

        def transformed(values: NDArray) -> NDArray:
            alm = field.with_map(values).alm
            # Differences lose nothing in single precision, where splits would lose their noise beside the sky.
            return alm.astype(np.complex64, copy=False) if form == "differences" else alm

        def under_window(values: NDArray) -> NDArray:
            return self._under(index, field, values)

        # Unlike a loop, `map` lets go of each layer before it reads the next.
        alms = np.array(list(map(transformed, map(under_window, layers))))
        return mean_and_differences(alms) if form == "splits" else alms

    def _under(self, index: int, field: WindowedField, values: NDArray) -> NDArray:
        """The `values` (..., pixel) of the map `index` at the pixels of its `field`."""
        if self.pixels is None:
            return values
        if index not in self._inside:
            inside = among(self.pixels, field.pixels)
            if np.count_nonzero(inside) < len(field.pixels):
                raise ValueError("the window reaches outside the maps")
            self._inside[index] = inside
        return values.compress(self._inside[index], axis=-1)


class OptimalEstimator:
    """The `Estimator` that has an optimal `weighting` at the lowest multipoles, and is a `pseudo` one above.

    `spectra.hand_over` describes its statistic.
    """

    def __init__(self, pseudo: PseudoSpectrumEstimator, weighting: Weighting) -> None:
        self._pseudo = pseudo
        self._weights = weighting.weights
        self._rows = weighting.rows

        def field(index: int) -> WindowedField:
            return OptimalField(pseudo.fields[index], weighting.weights[index], weighting.rows.scales[index])

        fields = Fields(range(len(pseudo.fields)), field)
        self._joined = PseudoSpectrumEstimator(fields, pseudo.pairs, pseudo.splits, pseudo.pixels)

    def measure(self, maps: Maps) -> Measurement:
        """Weight and transform the `maps`. Control variates get the statistic whose mean the `couplings` give."""
        if self._rows.is_exact and not maps.filtered:
            return self._pseudo.measure(maps)
        return self._joined.measure(maps)

    def solve(self, statistics: Statistics, bins: Bins) -> Solution:
        """Bin the kernel of all multipoles and invert it."""
        return self._pseudo.solve(statistics, bins)

    def couplings(self, *, flat_sky: bool = False) -> Sequence[Coupling]:
        """See `OptimalRows.couplings`."""
        return self._rows.couplings(self._pseudo.couplings(flat_sky=flat_sky))

    def white_noise(self, index: int, fits: Sequence[Projection], variance: NDArray) -> NDArray:
        """The mean statistic of white noise. See `Estimator.white_noise`."""
        noise = self._pseudo.white_noise(index, fits, variance)
        scales = self._rows.scales[index]
        weighted = white_noise_of(self._pseudo.fields[index], self._weights[index], variance)
        noise[:, : self._rows.top + 1] = outer(scales, scales) * weighted
        return noise

    def fit_bias(self, fits: Sequence[Sequence[Projection]], skies: NDArray) -> NDArray:
        """What fits of templates take from the pseudo-spectra. The optimal weights ignore the templates anyway."""
        bias = self._pseudo.fit_bias(fits, skies)
        bias[..., : self._rows.top + 1] = 0
        return bias

    def covariance(self, system: BinnedEstimator, scatter: Scatter) -> NDArray:
        """The Gaussian covariance of all bands. See `Estimator.covariance`."""
        return self._pseudo.covariance(system, scatter)
