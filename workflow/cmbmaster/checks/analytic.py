"""Where formulae for the errors are known to fail. docs/covariance.md has the measurements."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, in_sigma, verdict
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration

MAX_LEAKED = 0.2  # of a band's own power and noise
MIN_KEPT = 0.9  # the transfer function
MAX_TEMPLATES = 0.15  # for each of a band's degrees of freedom
LEAST_EIGENVALUE = 0.01  # of the correlations of two maps' three spectra in a bin, if their windows differ
MAX_LEAKED_SCATTER = 1.5  # over the paper's error
_TITLE = "Analytic covariance"


def leaked_scatter(bands: Bandpowers, with_leakage: NDArray, remedy: str) -> Check:
    """Check the paper's errors against those `with_leakage` (band,), for a result that has no covariance."""
    ratio = in_sigma(with_leakage, bands.error_analytic)
    worst = np.argmax(ratio)
    text = (
        f"With the power that leaks in from other bands, {band_name(bands, worst)} scatters by {ratio[worst]:.2g} "
        f"times its analytic error (limit {MAX_LEAKED_SCATTER})."
    )
    return verdict("Analytic errors", ratio[worst] <= MAX_LEAKED_SCATTER, ratio[worst], text, remedy)


def analytic_accuracy(
    result: Bandpowers, estimator: BinnedEstimator, fiducial: NDArray, templates: Sequence[int], remedy: str
) -> list[Check]:
    """The checks of an analytic covariance, and none for another kind.

    Parameters
    ----------
    result
        Every spectrum of the `estimator`.
    fiducial
        The sky of the covariance, as `estimator.predict` takes it.
    templates
        For each map, how many are deprojected from it.
    remedy
        Ends the text of a failure.
    """
    if result.covariance_kind != "analytic":
        return []
    return [_errors(result, estimator, fiducial, templates, remedy), *_differences(result, estimator, remedy)]


def _errors(
    result: Bandpowers, estimator: BinnedEstimator, fiducial: NDArray, templates: Sequence[int], remedy: str
) -> Check:
    """Check each band for leakage, filters and templates, which spoil the formula's error."""
    fitted = np.array([templates[a] for a, _ in estimator.calibration.pairs])[:, None, None]
    own_power = estimator.predict(fiducial) + estimator.held_noise
    leaked = np.abs(estimator.with_leakage(fiducial) - own_power) > MAX_LEAKED * own_power
    causes = {
        "the window moves much power into or out of": leaked,
        f"filters remove over {1 - MIN_KEPT:.0%} of the power of": estimator.transfer < MIN_KEPT,
        "templates take many of the modes of": fitted > MAX_TEMPLATES * estimator.dof,
    }

    doubted = np.zeros(len(result), bool)
    reasons = []
    for cause, affected in causes.items():
        bands = _affected_bands(result, estimator, affected)
        if bands.any():
            doubted |= bands
            reasons.append(f"{cause} {', '.join(_ranges(result, bands))}")
    if not reasons:
        return Check(_TITLE, True, 0.0, "Nothing that is known to spoil its errors is present.")
    text = (
        f"The errors of {doubted.sum()} of {len(result)} bands, from {band_name(result, np.argmax(doubted))} on, may "
        f"be off by more than 5%: {'; and '.join(reasons)}. {remedy}"
    )
    return Check(_TITLE, False, float(doubted.sum()), text)


def _differences(result: Bandpowers, estimator: BinnedEstimator, remedy: str) -> list[Check]:
    """Check for two quiet maps of one sky that differ only by their windows, whose difference the formula misjudges."""
    covariance = result.modelled_covariance
    assert covariance is not None
    close = []
    for three_bands in _bands_under_unlike_windows(result, estimator.calibration):
        variances = covariance[three_bands, three_bands]
        if (variances > 0).all():
            scale = np.sqrt(variances)
            correlation = covariance[np.ix_(three_bands, three_bands)] / np.outer(scale, scale)
            if np.linalg.eigvalsh(correlation)[0] < LEAST_EIGENVALUE:
                close.append(three_bands[1])
    if not close:
        return []
    text = (
        f"In {len(close)} bands, from {band_name(result, close[0])} on, two maps differ by little but their "
        "windows. The variance of the difference of their spectra may be several times wrong, or negative, and "
        f"so may a null test or a likelihood that has both. Use one window for both, or fit one pair. {remedy}"
    )
    return [Check(_TITLE, False, float(len(close)), text)]


def _bands_under_unlike_windows(result: Bandpowers, calibration: Calibration) -> Iterator[NDArray]:
    """The indices (3,) of a × a, a × b and b × b in each bin of TT, EE or BB in which two maps' windows differ."""
    names = calibration.map_names
    nfields = calibration.coupling.nfields
    for a, b in calibration.pairs:
        if a == b:
            continue
        pairs = [(a, a), (a, b), (b, b)]
        places = [calibration.pairs.index(pair) for pair in pairs]
        couplings_differ = len({calibration.couplings[place] for place in places}) > 1  # as with purification
        for field, spectrum in enumerate(("TT", "EE", "BB")[:nfields]):
            windows_differ = np.ptp(calibration.mode_fractions[places, field * (nfields + 1)]) > 0
            if windows_differ or (spectrum == "BB" and couplings_differ):
                chosen = result.spectrum == spectrum
                of_pairs = [chosen & (result.map_a == names[i]) & (result.map_b == names[j]) for i, j in pairs]
                yield from np.array([np.flatnonzero(bands) for bands in of_pairs]).T


def _affected_bands(result: Bandpowers, estimator: BinnedEstimator, affected: NDArray) -> NDArray:
    """The bands (band,) in which either side is a field whose own power is `affected` (pair, spectrum, bin)."""
    calibration = estimator.calibration
    nfields = calibration.beams.shape[1]
    by_field = (affected & estimator.constrained)[:, :: nfields + 1]
    bins = np.searchsorted(estimator.bins.edges, result.ell_min)
    auto_pair = {name: calibration.pairs.index((a, a)) for a, name in enumerate(calibration.map_names)}

    bands = np.zeros(len(result), bool)
    for side, names in enumerate((result.map_a, result.map_b)):
        pairs = [auto_pair[name] for name in names]
        fields = ["TEB".index(spectrum[side]) for spectrum in result.spectrum]
        bands |= by_field[pairs, fields, bins]
    return result.constrained & bands


def _ranges(result: Bandpowers, bands: NDArray) -> Iterator[str]:
    """For each spectrum among the chosen `bands`, its name and the multipoles that they span."""
    for spectrum in dict.fromkeys(result.spectrum[bands]):
        chosen = bands & (result.spectrum == spectrum)
        yield f"{spectrum} at ℓ = {result.ell_min[chosen].min()}–{result.ell_max[chosen].max()}"
