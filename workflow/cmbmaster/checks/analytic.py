"""Where formulae for the errors are known to fail. docs/covariance.md has the measurements."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, in_sigma, verdict
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import BB, EE
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration

MAX_LEAKED = 0.2  # of a band's own power and noise
MIN_KEPT = 0.9  # the transfer function
MAX_TEMPLATES = 0.15  # for each of a band's degrees of freedom
LEAST_EIGENVALUE = 0.01  # of the correlations of two maps' three spectra in a bin, if their windows differ
MAX_LEAKED_SCATTER = 1.5  # over the paper's error
_ROUNDING = 1e-6  # of the mode fractions of one mask, which may have been held in single precision
_TITLE = "Analytic covariance"
_MAKE_ALIKE = {"windows": "Use one window for both", "purification": "Set purify_b for both or for neither"}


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
        bands = _affected_bands(result, estimator, affected & ~estimator.exact_bins)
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
    """Check for two quiet maps of one sky that are weighted differently, whose difference the formula misjudges."""
    covariance = result.modelled_covariance
    assert covariance is not None
    close = []
    for three_bands, difference in _bands_weighted_differently(result, estimator.calibration):
        variances = covariance[three_bands, three_bands]
        if (variances > 0).all():
            scale = np.sqrt(variances)
            correlation = covariance[np.ix_(three_bands, three_bands)] / np.outer(scale, scale)
            if np.linalg.eigvalsh(correlation)[0] < LEAST_EIGENVALUE:
                close.append((three_bands[1], difference))
    if not close:
        return []
    first, difference = close[0]
    text = (
        f"In {len(close)} bands, from {band_name(result, first)} on, two maps differ by little but their "
        f"{difference}. The variance of the difference of their spectra may be several times wrong, or negative, and "
        f"so may a null test or a likelihood that has both. {_MAKE_ALIKE[difference]}, or fit one pair. {remedy}"
    )
    return [Check(_TITLE, False, float(len(close)), text)]


def _bands_weighted_differently(result: Bandpowers, calibration: Calibration) -> Iterator[tuple[NDArray, str]]:
    """The indices (3,) of a × a, a × b and b × b in each bin of TT, EE or BB in which two maps are weighted unalike.

    With them comes what differs: "windows" or "purification".
    """
    names = calibration.map_names
    nfields = calibration.coupling.nfields
    for a, b in calibration.pairs:
        if a == b:
            continue
        pairs = [(a, a), (a, b), (b, b)]
        places = [calibration.pairs.index(pair) for pair in pairs]
        for field, spectrum in enumerate(("TT", "EE", "BB")[:nfields]):
            fractions = calibration.mode_fractions[places, field * (nfields + 1)]
            if np.ptp(fractions) > _ROUNDING * fractions.max():
                difference = "windows"
            elif spectrum == "BB" and len({_leaks_e_into_b(calibration.couplings[place]) for place in places}) > 1:
                difference = "purification"
            else:
                continue
            chosen = result.spectrum == spectrum
            of_pairs = [chosen & (result.map_a == names[i]) & (result.map_b == names[j]) for i, j in pairs]
            for three_bands in np.array([np.flatnonzero(bands) for bands in of_pairs]).T:
                yield three_bands, difference


def _leaks_e_into_b(coupling: Coupling) -> bool:
    """Whether EE reaches BB, as it does unless the B of either map is pure."""
    return any((target, source) == (BB, EE) for target, source, *_ in coupling.terms)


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
