"""Where the Gaussian formula for the covariance is known to fail. docs/covariance.md has the measurements."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.estimator import Estimator

MAX_LEAKED = 0.2  # of a band's own power and noise
MIN_KEPT = 0.9  # the transfer function
MAX_TEMPLATES = 0.15  # for each of a band's degrees of freedom
LEAST_EIGENVALUE = 0.01  # of the correlations of two maps' three spectra in a bin, if their windows differ
HYBRID = "Set covariance.kind: hybrid to correct them."


def analytic_accuracy(
    result: Bandpowers, estimator: Estimator, fiducial: NDArray, templates: Sequence[int], remedy: str
) -> list[Check]:
    """The checks of an analytic covariance, and none for another kind.

    `result` has every spectrum of the `estimator`, and `fiducial` is the sky as `estimator.predict` takes it.
    `templates` has the number that is deprojected from each map.
    """
    if result.covariance_kind != "analytic":
        return []
    return [_errors(result, estimator, fiducial, templates, remedy), *_differences(result, estimator, remedy)]


def _errors(
    result: Bandpowers, estimator: Estimator, fiducial: NDArray, templates: Sequence[int], remedy: str
) -> Check:
    fitted = np.array([templates[a] for a, _ in estimator.calibration.pairs])[:, None, None]
    own = estimator.predict(fiducial) + estimator.held_noise
    leaked = np.abs(estimator.with_leakage(fiducial) - own) > MAX_LEAKED * own
    causes = (
        ("the window moves much power into or out of", leaked),
        (f"filters remove over {1 - MIN_KEPT:.0%} of the power of", estimator.transfer < MIN_KEPT),
        ("templates take many of the modes of", fitted > MAX_TEMPLATES * estimator.dof),
    )
    doubted, said = np.zeros(len(result), bool), []
    for cause, affected in causes:
        if (bands := _bands_of(result, estimator, affected)).any():
            doubted |= bands
            said.append(f"{cause} {', '.join(_ranges(result, bands))}")
    if not said:
        return Check("Analytic covariance", True, 0.0, "Nothing that is known to spoil its errors is present.")
    text = (
        f"The errors of {doubted.sum()} of {len(result)} bands, from {band_name(result, np.argmax(doubted))} on, may "
        f"be off by more than 5%: {'; and '.join(said)}. {remedy}"
    )
    return Check("Analytic covariance", False, float(doubted.sum()), text)


def _differences(result: Bandpowers, estimator: Estimator, remedy: str) -> Iterator[Check]:
    """Two quiet maps of one sky differ only where their windows do, and the formula misjudges that difference."""
    calibration, covariance = estimator.calibration, result.modelled_covariance
    assert covariance is not None
    names, nfields, found = calibration.map_names, calibration.coupling.nfields, []
    for a, b in ((a, b) for a, b in calibration.pairs if a != b):
        three = [calibration.pairs.index(pair) for pair in ((a, a), (a, b), (b, b))]
        for field, name in enumerate(("TT", "EE", "BB")[:nfields]):
            differ = np.ptp(calibration.mode_fractions[three, field * (nfields + 1)]) > 0
            if not (differ or (name == "BB" and len({calibration.couplings[each] for each in three}) > 1)):
                continue
            labels = ((names[i], names[j]) for i, j in (calibration.pairs[each] for each in three))
            own = result.spectrum == name
            rows = np.array([np.flatnonzero(own & (result.map_a == i) & (result.map_b == j)) for i, j in labels]).T
            for row in rows[(np.diag(covariance)[rows] > 0).all(axis=1)]:
                scale = np.sqrt(covariance[row, row])
                found.append((np.linalg.eigvalsh(covariance[np.ix_(row, row)] / np.outer(scale, scale))[0], row[1]))
    if close := [row for eigenvalue, row in found if eigenvalue < LEAST_EIGENVALUE]:
        text = (
            f"In {len(close)} bands, from {band_name(result, close[0])} on, two maps differ by little but their "
            "windows. The variance of the difference of their spectra may be several times wrong, or negative, and "
            f"so may a null test or a likelihood that has both. Use one window for both, or fit one pair. {remedy}"
        )
        yield Check("Analytic covariance", False, float(len(close)), text)


def _bands_of(result: Bandpowers, estimator: Estimator, affected: NDArray) -> NDArray:
    """Those in which either side is a field whose own power is `affected` (pair, spectrum, bin)."""
    calibration, nfields = estimator.calibration, estimator.calibration.beams.shape[1]
    affected = (affected & estimator.constrained)[:, :: nfields + 1]
    bins = np.searchsorted(estimator.bins.edges, result.ell_min)
    pair_of = {name: calibration.pairs.index((a, a)) for a, name in enumerate(calibration.map_names)}
    sides = (
        affected[[pair_of[name] for name in names], ["TEB".index(each[side]) for each in result.spectrum], bins]
        for side, names in enumerate((result.map_a, result.map_b))
    )
    return result.constrained & np.logical_or(*sides)


def _ranges(result: Bandpowers, bands: NDArray) -> Iterator[str]:
    for name in dict.fromkeys(result.spectrum[bands]):
        chosen = bands & (result.spectrum == name)
        yield f"{name} at ℓ = {result.ell_min[chosen].min()}–{result.ell_max[chosen].max()}"
