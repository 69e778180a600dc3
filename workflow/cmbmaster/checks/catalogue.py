"""The one list of checks, which the workflow, `estimate`, `Workspace` and `Run.rebin` all make.

A new check is a function in one of this package's modules, and a line in one of these:

- `map_checks`: the maps against the model, before anything is simulated;
- `model_checks`: the bandpowers against the model, and the formulae for their errors;
- `calibration_checks`: the maps against each other, and their polarisation;
- `ensemble_checks`: the realisations, the bins and the null tests;
- `fit_checks`: a fit's chain, priors and χ², and its trial on the realisations;
- `whole_run_checks`: what only a report has to say.

Each takes evidence, which is arrays, and an `Advice`, which words the remedies.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks import bandpowers, fits, polarisation, realisations
from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.aliasing import Aliasing
from cmbmaster.checks.analytic import analytic_accuracy, leaked_scatter
from cmbmaster.checks.base import Check, placed
from cmbmaster.checks.broad_bands import CalibrationAdvice
from cmbmaster.checks.data_maps import MonopoleAndDipole, PowerBeyondLmax, constant_regions
from cmbmaster.checks.fiducial import few_modes
from cmbmaster.checks.lowest_bin import flat_lowest_bin
from cmbmaster.checks.relative_calibration import relative_calibration
from cmbmaster.checks.splits import Depth, evenness, measure_depth, same_level
from cmbmaster.errors import some
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs, of_realisations
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.likely_skies import LikelySkies
from cmbmaster.spectra.nulls import NullTest, ranked_among
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import among
from cmbmaster.sphere.healpix import Healpix

if TYPE_CHECKING:
    from cmbmaster.likelihood.results import Posterior
    from cmbmaster.likelihood.sampling import Convergence
    from cmbmaster.likelihood.trial import Trial


@dataclass(frozen=True, eq=False)
class SplitEvidence:
    """What the checks need of a map that comes in splits.

    Attributes
    ----------
    differences
        Gives the unfiltered differences (component, pixel) of the other splits from the first, one at a time.
    noise
        The smoothed pseudo-spectra (spectrum, ell) of the noise of the splits' mean, in µK².
    depth
        (pixel,), at the pixels of the window of T: what the rms of the noise is taken to be proportional to.
    shaped
        Whether the user gave that depth.
    """

    differences: Callable[[], Iterable[NDArray]]
    noise: NDArray
    depth: NDArray
    shaped: bool


@dataclass(frozen=True, eq=False)
class MapEvidence:
    """What the checks need of one map under one window. Maps are (component, pixel), in µK at the field's pixels.

    Attributes
    ----------
    name
        The map's name.
    field
        Its windows and filters.
    values
        The map, or the mean of its splits, before the filters.
    as_given
        What is searched for constant regions, by the name to give it: the map as it was read, or each of its splits.
    unobserved
        The remedy for constant regions.
    pseudo
        The map's pseudo-spectra (spectrum, ell) in µK². For splits they are cross-spectra.
    signal, beam
        (ell,): the sky's part of the pseudo-spectrum of T, and b_ell with any pixel window.
    filter_kinds
        Those of the filters on the map, other than deprojection.
    kernel
        The exact coupling (ell, ell) of TT. None if the analysis uses another.
    white_variance
        The noise in each pixel in µK², if that is all of the map's noise. None if its spectrum is not white.
    splits
        None if the map comes whole.
    window
        The window's name, if there may be several.
    """

    name: str
    field: WindowedField
    values: NDArray
    as_given: Mapping[str, NDArray]
    unobserved: str
    pseudo: NDArray
    signal: NDArray
    beam: NDArray
    filter_kinds: set[str]
    kernel: NDArray | None
    white_variance: NDArray | None
    splits: SplitEvidence | None = None
    window: str | None = None


class MapFindings:
    """All that the checks measure in one map under one window. It keeps no map, and can be judged in any bins."""

    def __init__(self, evidence: MapEvidence) -> None:
        field, splits = evidence.field, evidence.splits
        name = self.name = evidence.name
        self.window = evidence.window
        self.constant = [_constant_regions(label, evidence) for label in evidence.as_given]

        # If Q and U have a window of their own, the other checks are of T alone.
        part: tuple[slice, slice | NDArray] = np.s_[:, :]
        if field.polarisation_window is not field.window:
            part = np.s_[:1, among(field.pixels, field.window.pixels)]
        values = field.with_map(evidence.values).values[part]

        self.aliasing = None
        if isinstance(field.window.pixelisation, Healpix):
            total = evidence.pseudo[0] if splits is None else evidence.pseudo[0] + splits.noise[0]
            self.aliasing = Aliasing(name, field.window, evidence.signal, total, evidence.beam[-1])

        self.dipole = None
        if evidence.filter_kinds <= {"monopole"}:
            removed = bool(evidence.filter_kinds)
            self.dipole = MonopoleAndDipole(name, field.window, values[0], field.lmax, monopole_removed=removed)

        self.beyond_lmax = None
        if evidence.kernel is not None and not field.purify_b:
            variance = _noise_variance(evidence, part)
            split_noise = None if splits is None else splits.noise
            if variance is not None:
                self.beyond_lmax = PowerBeyondLmax(
                    name, field.window, values, evidence.pseudo, split_noise, evidence.kernel, variance
                )

        self.has_splits = splits is not None
        self.shaped = splits is not None and splits.shaped
        self.depth: Depth | None = None
        if splits is not None:
            first_difference = next(iter(splits.differences()))
            self.depth = measure_depth(field.window, first_difference[part][0], splits.depth)


def _constant_regions(label: str, evidence: MapEvidence) -> Check:
    """Check one of the maps `as_given` for constant regions, in T under its window and in Q and U under theirs."""
    field, values = evidence.field, evidence.as_given[label]
    if field.polarisation_window is field.window:
        return constant_regions(label, field.window, values, evidence.unobserved)
    temperature = values[:1, among(field.pixels, field.window.pixels)]
    check = constant_regions(label, field.window, temperature, evidence.unobserved)
    if not check.passed:
        return check
    polarisation = values[1:, among(field.pixels, field.polarisation_window.pixels)]
    return constant_regions(label, field.polarisation_window, polarisation, evidence.unobserved)


def _noise_variance(evidence: MapEvidence, part: tuple[slice, slice | NDArray]) -> NDArray | None:
    """The variance in µK² of the noise in this `part` of the map. That of splits is measured, after the filters."""
    if evidence.splits is None:
        return None if evidence.white_variance is None else evidence.white_variance[part]
    total = squares = np.zeros((1, 1), np.float32)
    count = 1
    for unfiltered in evidence.splits.differences():
        difference = evidence.field.with_map(unfiltered).values[part]
        total = total + difference
        squares = squares + difference**2
        count += 1
    return np.asarray((squares - total**2 / count) / (count * (count - 1)))


def map_checks(
    findings: Sequence[MapFindings],
    binnings: Sequence[Bins],
    advice: Advice = WORKFLOW,
    *,
    spread: Sequence[Check] = (),
    noise_window: str | None = None,
) -> list[Check]:
    """The checks of the data's maps against the model.

    Parameters
    ----------
    findings
        One for each map under each window.
    binnings
        A leak is judged by the worst of all their bins.
    spread
        The checks of a k-space filter, from `rectangles.spread_from_outside`.
    noise_window
        The window through which the noise of splits is measured for the realisations, if there are any.
    """
    checks = []
    for found in findings:
        of_map = list(found.constant)
        if found.aliasing:
            of_map += found.aliasing.checks(binnings, advice.aliasing)
        if found.dipole:
            of_map.append(found.dipole.check(binnings, advice.dipole))
        if found.beyond_lmax:
            of_map.append(found.beyond_lmax.check(binnings, advice.map_beyond_lmax))
        checks += placed(of_map, found.window)
    checks += spread

    for name in dict.fromkeys(found.name for found in findings if found.has_splits):
        by_window = {found.window: found for found in findings if found.name == name}
        for window, found in by_window.items():
            checks.append(replace(evenness(name, found.depth, shaped=found.shaped, advice=advice), window=window))
        if noise_window:
            checks += same_level(name, {window: found.depth for window, found in by_window.items()}, noise_window)
    return checks


@dataclass(frozen=True, eq=False)
class ModelEvidence:
    """What the checks of one binning's result against the model need.

    Attributes
    ----------
    result
        Every spectrum of every pair of maps, as the `estimator` gives them.
    fiducial
        The sky of the covariance, as `estimator.predict` takes it.
    has_theory
        False if that sky is only the data, smoothed.
    counts
        The numbers of "signal" and of "noise" realisations.
    templates
        For each map, how many are deprojected from it.
    tilted
        The bands of the skies unlike the theory, if any were made.
    errors_with_leakage
        (band,), in µK²: what to hold the paper's errors against, if they are the only ones.
    likely_skies
        The skies that the data allow, if the errors are those of a `fiducial` that was taken from the data.
    """

    result: Bandpowers
    estimator: BinnedEstimator
    fiducial: NDArray
    has_theory: bool
    counts: Mapping[str, int]
    templates: Sequence[int]
    tilted: Bandpowers | None
    errors_with_leakage: NDArray | None
    likely_skies: LikelySkies | None


def model_checks(evidence: ModelEvidence, advice: Advice = WORKFLOW) -> list[Check]:
    """The checks of the bandpowers against the model, and of the formulae for their errors."""
    result = evidence.result
    bands = result.select()
    checks = realisations.tilted_bias(evidence.tilted, bands, evidence.counts, advice)
    checks += bandpowers.against_the_model(result, advice, has_theory=evidence.has_theory)
    if evidence.likely_skies is not None:
        checks.append(few_modes(result, evidence.likely_skies, advice.few_modes))
    checks += flat_lowest_bin(evidence.estimator, evidence.fiducial)
    checks += analytic_accuracy(result, evidence.estimator, evidence.fiducial, evidence.templates, advice.hybrid)
    if evidence.errors_with_leakage is not None:
        checks.append(leaked_scatter(bands, evidence.errors_with_leakage[result.constrained], advice.papers_errors))
    return checks


def calibration_checks(result: Bandpowers, advice: CalibrationAdvice) -> list[Check]:
    """The checks of gains, efficiencies and angles, in a `result` that has every spectrum of every pair of maps."""
    checks, angles = [], {}
    if "EB" in result.theory_spectra:
        for name in [a for a, b in default_pairs(result) if a == b]:
            angle = polarisation.own_angle(result, name)
            if angle:
                angles[name] = angle
            checks += polarisation.e_against_the_theory(result, name, angle[0] if angle else 0.0, advice)
        checks.append(polarisation.parity(angles, advice))
    if len(advice.applied) > 1:
        checks.append(relative_calibration(result, angles, advice))
    return checks


@dataclass(frozen=True, eq=False)
class EnsembleEvidence:
    """What the checks of one binning's realisations, bins and null tests need.

    Attributes
    ----------
    result
        Every spectrum of every pair of maps.
    counts
        The numbers of "signal" and of "noise" realisations.
    condition
        The largest `bins.condition` among the windows.
    beyond_lmax
        (band,), in µK²: the bias if the theory goes on above lmax. None if there is no theory.
    nulls
        None if no two maps or splits see one sky.
    differences
        The bands of the differences of maps among those null tests.
    """

    result: Bandpowers
    counts: Mapping[str, int]
    condition: float
    beyond_lmax: NDArray | None
    nulls: Sequence[NullTest] | None
    differences: Bandpowers | None = None


def ensemble_checks(evidence: EnsembleEvidence, advice: Advice = WORKFLOW) -> list[Check]:
    """The checks of the realisations, the bins and the null tests."""
    result, counts = evidence.result, evidence.counts
    bands = result.select()
    is_sampled = bands.modelled_covariance is None

    checks = []
    if evidence.beyond_lmax is not None:  # with no theory, the sky of the realisations is not known
        checks.append(realisations.bias(of_realisations(bands), counts, advice))
    if is_sampled:
        checks += realisations.error_bars(of_realisations(bands), advice)
    checks += bin_checks(result, evidence.condition)
    checks += realisations.calibration_counts(bands, counts, advice)
    if is_sampled:
        checks.append(realisations.covariance_count(bands, advice))
    checks += realisations.sibling_worth(bands, counts)
    if evidence.beyond_lmax is not None:
        checks.append(bandpowers.leak_from_beyond(bands, evidence.beyond_lmax[result.constrained], advice))
    if evidence.nulls is not None:
        checks.append(realisations.null_tests(evidence.nulls, ranked_among(evidence.differences or bands), advice))
    return checks


def bin_checks(result: Bandpowers, condition: float) -> list[Check]:
    """The checks that the window tells the bins apart, by their `condition`, and that each holds some signal."""
    return [bandpowers.conditioning(condition), bandpowers.unconstrained(result)]


@dataclass(frozen=True, eq=False)
class FitEvidence:
    """What the checks of a fit need.

    Attributes
    ----------
    bands
        Those that were fitted.
    counts
        The numbers of "signal" and of "noise" realisations.
    trial
        None if there was none.
    cmb_convergence
        That of the chain behind the CMB-only bandpowers, if there was one.
    cmb_obstacle
        Why there are no such bandpowers, though they were asked for.
    """

    posterior: "Posterior"
    bands: Bandpowers
    counts: Mapping[str, int]
    trial: "Trial | None"
    cmb_convergence: "Convergence | None" = None
    cmb_obstacle: str | None = None


def fit_checks(evidence: FitEvidence) -> list[Check]:
    """The checks of a fit's chain, priors and χ², and of its trial."""
    posterior = evidence.posterior
    checks = [fits.convergence(posterior.convergence), fits.edges(posterior), fits.goodness(posterior.best)]
    if posterior.exactness.exact_calls:
        checks.append(fits.exactness(posterior.exactness))
    checks += fits.trial_checks(evidence.trial, posterior, evidence.bands, evidence.counts)
    if evidence.cmb_convergence:
        checks.append(fits.convergence(evidence.cmb_convergence, fits.CMB_ONLY))
    if evidence.cmb_obstacle:
        checks.append(Check(fits.CMB_ONLY, None, None, f"There are none: {evidence.cmb_obstacle}"))
    return checks


def whole_run_checks(what: str, noiseless: Sequence[str], messages: Sequence[str]) -> list[Check]:
    """A note of the maps or detectors that have no noise, and a failed check for each warning.

    `what` is "map" or "detector", and `noiseless` has their names. `messages` are the warnings that no check gave.
    """
    checks = []
    if noiseless:
        noun = f"{what}s" if len(noiseless) > 1 else what
        text = (
            f"No noise is given for the {noun} {some(noiseless)}: treated as noiseless. "
            "Any noise that is there stays in the auto-spectra, and is missing from the errors."
        )
        checks.append(Check("Noise model", None, float(len(noiseless)), text))
    if not messages:
        checks.append(Check("Warnings", True, 0.0, "There are none besides those of failed checks."))
    return checks + [Check("Warnings", False, float(len(messages)), message) for message in messages]
