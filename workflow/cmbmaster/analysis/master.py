"""MASTER from end to end.

The mean statistic of the maps is modelled as M F B² C + N (`eq:model_rsht`), and that is solved for C in bins:

1. the windows give the coupling M                        `Analysis.calibrate`
2. the maps give their pseudo-spectra                     `Analysis.measure`
3. simulated skies give the transfer function F           `Analysis.calibrate`
4. the noise gives its mean N                             `Analysis.calibrate`
5. the binned kernel is inverted                          `Analysis.solve`
6. realisations or a formula give the covariance          `BinnedAnalysis.bandpowers`
7. the result is held against the model                   `BinnedAnalysis.checks`

The library takes the first four steps in memory. The workflow takes each in a job of its own, with the same estimator
and the same functions of `calibration`, and `stored.results` makes an `Analysis` of their stores. From step 5 on there
is one path.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis import estimators
from cmbmaster.analysis.calibration import ProbeSkies, mode_fractions, scalar_kernels, with_split_noise
from cmbmaster.analysis.fiducial import broad_bins, likely_skies, smoothed_spectra
from cmbmaster.analysis.observed import (
    NO_SIMULATIONS,
    Observation,
    Simulations,
    observe_noise,
    observe_responses,
    observe_tilted,
)
from cmbmaster.analysis.protocol import Estimator, Fields, Maps, Measurement, Solution, Statistics
from cmbmaster.analysis.weighting import Weighting
from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.bandpowers import against_the_model
from cmbmaster.checks.base import Check
from cmbmaster.checks.broad_bands import CalibrationAdvice
from cmbmaster.checks.catalogue import (
    EnsembleEvidence,
    ModelEvidence,
    calibration_checks,
    ensemble_checks,
    model_checks,
)
from cmbmaster.covariance import monte_carlo
from cmbmaster.covariance.analytic import errors_with_leakage
from cmbmaster.covariance.gaussian import Scatter
from cmbmaster.covariance.instrument import by_multipole
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.relative import recalibrated_differences
from cmbmaster.covariance.split_nulls import NullSpectra, split_nulls
from cmbmaster.errors import InputError
from cmbmaster.mapmaking.map_filters import Projection
from cmbmaster.sky.probes import flat_spectra, tilted_spectra
from cmbmaster.spectra import combinations
from cmbmaster.spectra.averages import NoiseWorth
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins, condition, require_resolved
from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import unfolding
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.spectra.guards import guarded
from cmbmaster.spectra.nulls import NullBands, NullTest, null_tests
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.splits import Splits


@dataclass(frozen=True, eq=False)
class TiltedSkies:
    """Skies unlike the theory, which test the response.

    They have the spectra `cl` (theory spectrum, ell), and were measured as `spectra` (realisation, pair, spectrum,
    ell). Both are in µK².
    """

    cl: NDArray
    spectra: NDArray


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is known of one set of maps and windows before the data are looked at. It serves any data and bins.

    A sky is its C_ell in µK²: (theory spectrum, ell), or with several frequencies (pair, spectrum, ell).

    Attributes
    ----------
    estimator
        What the data and every realisation go through.
    calibration
        M, F, B² and N.
    splits
        How the maps are split.
    has_polarisation_windows
        Whether any map has one window for T and another for Q and U.
    theory
        The sky that the result is compared with, if there is one.
    fiducial
        The sky of the realisations and of the covariance. None to use the data, smoothed.
    sky_of
        For each map, a number that it shares with the maps that see the same sky.
    independent
        For each pair, whether the noise of its two maps is independent.
    counts
        How many "signal" and "noise" realisations measured F and N.
    templates
        For each map, how many are deprojected from it.
    fits
        Each map's fits of templates, if what they take from the sky is not in F and must be put back.
    tilted
        The skies that test F, if any were made.
    noise_worth
        What the noise realisations were worth, if they were siblings.
    is_fitted
        Whether the `fiducial` is the theory bent to the data, and not a sky that was given.
    """

    estimator: Estimator
    calibration: Calibration
    splits: Splits
    has_polarisation_windows: bool
    theory: NDArray | None
    fiducial: NDArray | None
    sky_of: Sequence[int]
    independent: Sequence[bool]
    counts: Mapping[str, int]
    templates: Sequence[int]
    fits: Sequence[Sequence[Projection]] = ()
    tilted: TiltedSkies | None = None
    noise_worth: NoiseWorth | None = None
    is_fitted: bool = False

    @classmethod
    def calibrate(
        cls,
        observations: Sequence[Observation],
        splits: Splits,
        *,
        theory: NDArray | None = None,
        one_sky: bool = False,
        simulations: Simulations = NO_SIMULATIONS,
        weighting: Weighting | None = None,
    ) -> Self:
        """Find M, F and N for every pair of some maps, in memory.

        Parameters
        ----------
        observations, splits
            How each map was made, and how the maps are split.
        theory
            (pair, spectrum, ell), in µK²: the sky to compare with, and that of the covariance.
        one_sky
            Whether all maps are known to see the same sky, so that their differences are null tests.
        simulations
            Those that measure the processing. Their skies are shaped like the `theory`, or without one have a flat Dl.
        weighting
            The maps' optimal weights, if they are to get those.
        """
        names = tuple(observation.name for observation in observations)
        fields = [observation.field for observation in observations]
        pairs = tuple(combinations_with_replacement(range(len(fields)), 2))
        beams = np.array([each.beam for each in fields])
        nfields, lmax = fields[0].ncomp, fields[0].lmax
        estimator = estimators.build_estimator(Fields.of(fields), pairs, splits, None, weighting)
        optimal = weighting.rows if weighting else None

        # The windows: how many modes they keep, and how they couple multipoles.
        fractions = mode_fractions(names, fields, pairs)
        couplings = tuple(estimator.couplings())

        # The transfer function, from skies that are treated as the data were.
        responses = (Response.unfiltered(nfields, lmax),) * len(pairs)
        tilted = None
        count = simulations.count
        if count:
            cl = flat_spectra(nfields, lmax) if theory is None else np.linalg.pinv(unfolding(nfields)) @ theory[0]
            probes = ProbeSkies(cl, pairs, couplings, beams, beams[0])
            probed = estimator
            if optimal and optimal.is_exact:  # only the pseudo-spectra need a transfer function
                probed = estimators.build_estimator(Fields.of(fields), pairs, splits)
            responses = observe_responses(probed, observations, probes, simulations)
            if simulations.tilted and theory is not None:
                unlike = tilted_spectra(cl)
                spectra = observe_tilted(estimator, observations, probes, unlike, simulations.tilted)
                tilted = TiltedSkies(unlike, spectra)

        # The mean noise. That of splits stays out of their cross-spectra, and is measured with the data.
        noise = observe_noise(estimator, observations, pairs, count)

        windows = {window for each in fields for window in (each.window, each.polarisation_window)}
        own_fractions = fractions if len(windows) > 1 else None
        calibration = Calibration(
            names,
            pairs,
            couplings[0],
            fractions[0, 0],
            beams,
            responses,
            noise,
            couplings,
            own_fractions,
            optimal=optimal,
        )
        return cls(
            estimator,
            calibration,
            splits,
            has_polarisation_windows=any(each.polarisation_window is not each.window for each in fields),
            theory=theory,
            fiducial=theory,
            sky_of=[0] * len(names) if one_sky else range(len(names)),
            independent=[a != b for a, b in pairs],
            counts={"signal": count, "noise": count if len(noise.deviations) else 0},
            templates=[observation.templates for observation in observations],
            fits=() if count else [observation.fits for observation in observations],
            tilted=tilted,
        )

    def measure_realisations(self, realisations: Iterable[Maps]) -> list[Measurement]:
        """Measure signal+noise `realisations` one at a time, just as the data are measured."""
        return [self.estimator.measure(maps) for maps in realisations]

    def measure(
        self, maps: Maps, realisations: Sequence[Measurement] = (), *, fit_bins: Bins | None = None
    ) -> Statistics:
        """Measure the data's `maps`, and gather all that any binning of them needs.

        `realisations` are from `measure_realisations`. If fits of templates have taken some of the sky and there is no
        theory to say how much, the sky is estimated in `fit_bins`, or by default in broad ones.
        """
        measured = self.estimator.measure(maps)
        calibration = self.calibration
        shape = measured.single.shape
        total = measured.single
        nulls = None

        if measured.of_splits is not None:
            calibration = with_split_noise(calibration, measured.of_splits, self.splits)
            total = total + measured.of_splits.noise
            drawn = [each.of_splits.nulls for each in realisations if each.of_splits]
            drawn_nulls = np.reshape(drawn, (len(drawn), *measured.of_splits.nulls.shape))
            nulls = NullSpectra(self.splits, measured.of_splits.noise_fractions, measured.of_splits.nulls, drawn_nulls)

        bias = self._fit_bias(measured.single, fit_bins)
        data = measured.single - bias
        simulated = np.reshape([each.single for each in realisations], (len(realisations), *shape)) - bias

        smoothed_sky = None
        if self.fiducial is None:
            sky = data - calibration.noise.mean
            smoothed_sky = smoothed_spectra(sky, total, calibration.pairs, calibration.mode_fractions.min())
        return Statistics(calibration, data, simulated, nulls=nulls, smoothed_sky=smoothed_sky)

    def solve(self, statistics: Statistics, bins: Bins, errors: ErrorModel | None = None) -> "BinnedAnalysis":
        """Solve for the bandpowers of the data and of every realisation. No map is needed.

        `errors` says what their covariance is made of, which by default is the realisations alone.

        Raises
        ------
        InputError
            If the windows cannot resolve the `bins`, or none of these holds any signal.
        """
        self.require_resolved(bins)
        bins = guarded(bins, self.kernels)
        solution = self.estimator.solve(statistics, bins)
        if not solution.system.constrained[..., bins.reported].any():
            raise InputError(
                "the filters and the beam leave no signal in any of the bins. Check the filters' frequencies and the "
                "beam's width, or move the bins."
            )
        fiducial = self.fiducial
        if statistics.smoothed_sky is not None:
            fiducial = solution.system.decouple(statistics.smoothed_sky) @ bins.Q.T
        assert fiducial is not None
        return BinnedAnalysis(self, solution, fiducial, errors or ErrorModel())

    def require_resolved(self, bins: Bins) -> None:
        """Refuse `bins` that are too narrow for any of the windows."""
        for kernel in self.kernels:
            require_resolved(kernel, bins)

    @cached_property
    def kernels(self) -> list[NDArray]:
        """How each distinct pair of windows mixes multipoles, as (ell, ell)."""
        return scalar_kernels(self.calibration.couplings, polarisation=self.has_polarisation_windows)

    def _fit_bias(self, data: NDArray, bins: Bins | None) -> NDArray | float:
        """The mean change (pair, spectrum, ell) that the `fits` make to the sky in the `data`."""
        if not any(self.fits):
            return 0.0
        if self.theory is not None:
            return self._fit_bias_of_theory
        bins = guarded(bins or broad_bins(self.kernels), self.kernels)
        sky = self.estimator.solve(Statistics.of_data(self.calibration, data), bins).estimate @ bins.Q.T
        return self.estimator.fit_bias(self.fits, self.calibration.beam_power * sky)

    @cached_property
    def _fit_bias_of_theory(self) -> NDArray:
        return self.estimator.fit_bias(self.fits, self.calibration.beam_power * self.theory)


@dataclass(frozen=True, eq=False)
class BinnedAnalysis:
    """The data of an `analysis` in one binning: their bandpowers, covariance, null tests and checks.

    `solution` is the estimator's, `fiducial` is the sky of the covariance, and `errors` is what that is made of. Each
    result is computed when it is first asked for.
    """

    analysis: Analysis
    solution: Solution
    fiducial: NDArray
    errors: ErrorModel = field(default_factory=ErrorModel)

    @property
    def system(self) -> BinnedEstimator:
        """The binned kernel and its inverse."""
        return self.solution.system

    @cached_property
    def bandpowers(self) -> Bandpowers:
        """Every spectrum of every pair of maps, with one covariance."""
        return self._bands(self._every_spectrum)

    @cached_property
    def cross_only(self) -> Bandpowers | None:
        """The mean cross-spectrum of the maps whose noise is independent, with no noise subtracted.

        None if there are no such maps, or if their mean would mix frequencies.
        """
        if not self._cross_spectra:
            return None
        return self._bands(self._cross_spectra, subtract_noise=False)

    @cached_property
    def differences(self) -> Bandpowers | None:
        """The spectra of half the difference of each two maps of one sky. None if there are none, or no noise.

        Declared errors by which the maps differ are first fitted and undone.
        """
        calibration, sky_of = self.system.calibration, self.analysis.sky_of
        pairs = [(a, b) for a, b in calibration.pairs if a != b and sky_of[a] == sky_of[b]]
        if not pairs or not calibration.held_noise.any():
            return None
        differences = self._bands(combinations.differences(calibration, pairs))
        if not any(error.separates(calibration.map_names) for error in self.errors.instrument):
            return differences
        fiducial = by_multipole(self.system, self._every_spectrum, self.fiducial)
        return recalibrated_differences(differences, self.bandpowers, fiducial)

    @cached_property
    def split_nulls(self) -> tuple[list[NullBands], list[NullTest]]:
        """The null spectra between the splits of each map that has some, and their tests."""
        spectra = self.solution.statistics.nulls
        nulls, tests = [], []
        if spectra is not None:
            for bands in split_nulls(self.system, spectra, self.fiducial, self.errors):
                nulls.append(NullBands.of(bands))
                tests += null_tests(bands)
        return nulls, tests

    @property
    def null_tests(self) -> list[NullTest]:
        """The tests of the differences of maps, and then those of splits."""
        of_maps = [] if self.differences is None else null_tests(self.differences)
        return of_maps + self.split_nulls[1]

    def checks(self, advice: Advice, calibration: CalibrationAdvice, *, papers_errors: bool = True) -> list[Check]:
        """Every check of the `bandpowers`, with remedies in the words of the `advice` and of that on `calibration`.

        `papers_errors` is False if a result with no covariance is given the `errors_with_leakage` in their place.
        """
        checks = self.model_checks(advice, papers_errors=papers_errors)
        checks += calibration_checks(self.bandpowers, calibration)
        return checks + self._ensemble_checks(self.bandpowers, self._every_spectrum, advice)

    def cross_only_checks(self, advice: Advice = WORKFLOW) -> list[Check]:
        """Those of the `checks` that bear on the `cross_only` estimate, made on that."""
        result = self.cross_only
        assert result is not None
        return against_the_model(result, advice) + self._ensemble_checks(result, self._cross_spectra, advice)

    def model_checks(self, advice: Advice = WORKFLOW, *, papers_errors: bool = True) -> list[Check]:
        """Those of the `checks` that hold the data against the model. The workflow warns of these before its report."""
        analysis, result = self.analysis, self.bandpowers
        leakage = self.errors_with_leakage if papers_errors and not result.has_covariance else None
        skies = None
        if analysis.is_fitted or (analysis.fiducial is None and self.errors.kind == "analytic"):
            skies = likely_skies(analysis, self.solution.statistics)
        evidence = ModelEvidence(
            result,
            self.system,
            self.fiducial,
            has_theory=analysis.theory is not None,
            counts=analysis.counts,
            templates=analysis.templates,
            tilted=self._tilted_bands(),
            errors_with_leakage=leakage,
            likely_skies=skies,
        )
        return model_checks(evidence, advice)

    @cached_property
    def errors_with_leakage(self) -> NDArray:
        """The paper's errors (band,) in µK², widened by the scatter of what leaks in from other bands."""
        return errors_with_leakage(self.system, self._every_spectrum, self.fiducial)

    @cached_property
    def condition(self) -> float:
        """How far the worst of the windows mixes the bins: see `bins.condition`."""
        return max(condition(kernel, self.system.bins) for kernel in self.analysis.kernels)

    @property
    def held_noise(self) -> NDArray:
        """All the noise (band,) that the maps hold in the bands of `bandpowers`, subtracted or not, in µK²."""
        return self._in_bands(self._every_spectrum, self.system.held_noise)

    @property
    def fiducial_by_pair(self) -> dict[tuple[str, str], NDArray]:
        """The C_ell (spectrum, ell) of the `fiducial` in µK², by the names of each pair of maps."""
        calibration = self.system.calibration
        names = calibration.map_names
        spectra = zip(calibration.pairs, calibration.sky_spectra(self.fiducial), strict=True)
        return {(names[a], names[b]): cl for (a, b), cl in spectra}

    def _bands(self, spectra: list[Combination], *, subtract_noise: bool = True) -> Bandpowers:
        """The reported bands of some `spectra`, for the data and each realisation, with their covariance."""
        statistics, theory = self.solution.statistics, self.analysis.theory
        result = monte_carlo.bandpowers(
            self.system,
            spectra,
            statistics.data,
            statistics.realisations,
            self.fiducial if theory is None else theory,
            self.fiducial,
            subtract_noise=subtract_noise,
        )
        result = replace(result, draws=statistics.draws, noise_worth=self.analysis.noise_worth)
        if theory is None:
            result = replace(result, theory=np.full(len(result), np.nan))
        elif len(set(self.analysis.sky_of)) > 1:  # with no theory, the library does not know the maps' frequencies
            names = self.system.calibration.map_names
            result = replace(result, sky_of=dict(zip(names, self.analysis.sky_of, strict=True)))
        gaussian = self._gaussian_covariance
        return self.errors.applied(
            result, spectra, self.system, self.fiducial, gaussian, theory=theory, subtract_noise=subtract_noise
        )

    @cached_property
    def _gaussian_covariance(self) -> NDArray | None:
        """The formula's covariance of all that is estimated, of which each result combines a part."""
        if self.errors.kind == "monte_carlo":
            return None
        assert self.errors.products is not None
        calibration, signal = self.system.calibration, self.solution.statistics.smoothed_sky
        if signal is None:
            signal = calibration.signal(self.fiducial)
        scatter = Scatter(self.errors.products, signal, calibration.held_noise, calibration.cross_factors)
        return self.analysis.estimator.covariance(self.system, scatter)

    @cached_property
    def _every_spectrum(self) -> list[Combination]:
        return combinations.every_spectrum(self.system.calibration)

    @cached_property
    def _cross_spectra(self) -> list[Combination]:
        calibration, sky_of = self.system.calibration, self.analysis.sky_of
        pairs = [pair for pair, free in zip(calibration.pairs, self.analysis.independent, strict=True) if free]
        frequencies = {frozenset((sky_of[a], sky_of[b])) for a, b in pairs}
        return combinations.cross_only(calibration, pairs) if len(frequencies) == 1 else []

    def _tilted_bands(self) -> Bandpowers | None:
        """The bands of the tilted skies. Control variates have taken most of the scatter from their realisations."""
        tilted = self.analysis.tilted
        if tilted is None:
            return None
        mean = tilted.spectra.mean(axis=0)
        return monte_carlo.bandpowers(
            self.system, self._every_spectrum, mean, tilted.spectra, tilted.cl, tilted.cl, subtract_noise=False
        )

    def _ensemble_checks(self, result: Bandpowers, spectra: list[Combination], advice: Advice) -> list[Check]:
        analysis = self.analysis
        beyond_lmax = None
        if analysis.theory is not None:
            beyond_lmax = self._in_bands(spectra, self.system.beyond_lmax(analysis.theory))
        shares_a_sky = len(set(analysis.sky_of)) < len(analysis.sky_of)
        has_nulls = shares_a_sky or self.solution.statistics.nulls is not None
        tests = self.null_tests if has_nulls else None
        evidence = EnsembleEvidence(result, analysis.counts, self.condition, beyond_lmax, tests, self.differences)
        return ensemble_checks(evidence, advice)

    def _in_bands(self, spectra: list[Combination], values: NDArray) -> NDArray:
        """The reported bands (band,) of some `spectra`, from `values` (pair, spectrum, bin)."""
        weights = np.array([spectrum.weights for spectrum in spectra])
        return np.tensordot(weights, values[..., self.system.bins.reported], axes=2).ravel()
