"""A quick survey of most of the sky, whose many modes show a bias of a per cent, and ways to look for one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.covariance import monte_carlo
from cmbmaster.spectra.averages import MAX_GROUPS, Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.estimator import BinnedEstimator
from support import bias_in_sigma, merged, run_here, spectrum_file

EDGES = [8, 20, 32, 44, 56]
SCAN = {
    "kind": "satellite",
    "sample_rate_hz": 2,
    "segment_samples": 10800,
    "duration_days": 0.5,
    "year_days": 0.5,
    "spin_period_s": 137,
    "opening_angle_deg": 50,
    "precession_angle_deg": 45,
    "precession_period_days": 0.047,
}
DETECTOR = {"beam": {"fwhm_arcmin": 150}, "noise": {"net_uk_sqrt_s": 40, "knee_hz": 0.03}}


def survey(folder, **changes):
    """The covariance's sky is not the one that measures the transfer function, so no bias cancels by itself."""
    other = spectrum_file(Path(folder, "other.txt"), tilt=0.2)
    base = {
        "name": "survey",
        "sky": {"nside": 32, "lmax": 64, "spectrum": spectrum_file(Path(folder, "theory.txt"))},
        "data": {"simulate": {"scan": SCAN, "actual": {"spectrum": other}}},
        "detectors": {"A": DETECTOR},
        "filters": [{"kind": "highpass", "cutoff_hz": 0.03}],
        "windows": {"w": {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 110}, "min_hits": 1}},
        "binnings": {"b": {"edges": EDGES}},
        "monte_carlo": {
            "signal": 32,
            "noise": 32,
            "signal_noise": 64,
            "ranges": 2,
            "tilted": 0,
            "fiducial": {"spectrum": other},
        },
    }
    return merged(base, changes)


def unbinned(config, folder, window="w"):
    run_here(config, folder, until=("estimator", "ensemble", "fiducial"))
    root = Path(folder, "results", config["name"])
    return WindowResults.in_folder(root, window, scattering=(root / "scattering").exists())


def analysed(truth, calibration=None, edges=EDGES):
    """The bandpowers of one run's data and realisations, by default with its own calibration."""
    calibration = calibration or truth.calibration
    estimator = BinnedEstimator(calibration, Bins.covering(edges, calibration.coupling.lmax))
    measured, skies = truth.statistics, (truth.analysis.theory, truth.analysis.fiducial)
    return monte_carlo.bandpowers(estimator, every_spectrum(calibration), measured.data, measured.realisations, *skies)


def local(calibration):
    """Without what moves between ranges of ell."""
    return replace(calibration, responses=tuple(replace(each, ranges=None) for each in calibration.responses))


def chance_of_bias(truth, edges, added=0.0, spectra=None):
    """The PTE of the realisations' mean against their input, by χ² on its full covariance.

    That covariance is a sum of three estimates, so χ² follows Hotelling's T² with Krishnamoorthy and Yu's (2004)
    degrees of freedom. `added` is a bias to put into every band, in σ.
    """
    estimator = BinnedEstimator(truth.calibration, Bins.covering(edges, truth.calibration.coupling.lmax))
    result, weights = (
        truth.solve(estimator.bins).bandpowers,
        [each.weights for each in every_spectrum(truth.calibration)],
    )
    keep, count = np.isin(result.spectrum, spectra or result.spectrum), len(result.realisations)
    calibrating = (
        estimator.transfer_deviations(truth.analysis.fiducial),
        estimator.decouple(truth.calibration.noise.deviations),
    )
    parts = [
        np.einsum("cps,gpsb->gcb", weights, each[..., estimator.bins.reported]).reshape(len(each), -1)
        for each in calibrating
    ]
    parts.append(Average.of(result.realisations, count, result.draws).deviations)
    parts = [(each / result.error)[:, keep] for each in parts]
    precision, size = np.linalg.inv(sum(each.T @ each for each in parts)), keep.sum()
    shares = [each.T @ each @ precision for each in parts]
    dofs = [min(MAX_GROUPS, len(parts[0])) - 1, len(parts[1]) - 1, len(parts[2]) - 1]
    dof = size * (size + 1) / sum((np.trace(x @ x) + np.trace(x) ** 2) / n for x, n in zip(shares, dofs, strict=True))
    offset = ((result.realisations.mean(axis=0) - result.fiducial) / result.error + added)[keep]
    return stats.f.sf(offset @ precision @ offset * (dof - size + 1) / (dof * size), size, dof - size + 1)


def pulls(truth, calibration=None):
    """The bias of the realisations in each bin, and then that of the data, in units of their errors."""
    result = analysed(truth, calibration).select()
    return np.append(bias_in_sigma(result), (result.Dl - result.fiducial) / result.error)
