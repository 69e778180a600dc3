"""The paper's claims as numbers, from finished runs of any size."""

from dataclasses import replace

import numpy as np
from scipy import stats

from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.spectra.bins import Bins
from cmbmaster.store.stores import Store

OPEN_UNIVERSE = {"camb": {"H0": 82, "ombh2": 0.03, "omch2": 0.172, "omk": 0.7, "ns": 0.975}}


def results_of(root, window):
    return WindowResults.in_folder(root, window, scattering=(root / "scattering").exists())


def open_config(config):
    """The same flight under an open universe. Its signal+noise skies are noiseless, which sharpens the test."""
    counts = {"signal": config["monte_carlo"]["signal"], "signal_noise": config["monte_carlo"]["signal"]}
    return {
        **config,
        "name": f"{config['name']}_open",
        "seed": 2,
        "sky": {**config["sky"], "spectrum": OPEN_UNIVERSE},
        "detectors": {name: {"beam": each["beam"]} for name, each in config["detectors"].items()},
        "monte_carlo": {**config["monte_carlo"], **counts, "fiducial": "theory"},
    }


def bandpowers(root, window, edges, transfer_from=None):
    """A run's bandpowers, with its own transfer function or with another run's."""
    results = results_of(root, window)
    if transfer_from:
        other = results_of(transfer_from, window).calibration
        results.calibration = replace(results.calibration, responses=other.responses)
    return results.solve(Bins.covering(edges, results.calibration.coupling.lmax)).bandpowers


def transfer_ratio(root, other, window):
    """F of one run over that of another, less 1, and its Monte Carlo error."""
    a, b = (Store(each / f"transfer/{window}.zarr") for each in (root, other))
    (fa, fb), (ea, eb) = ([store[name][0, 0, 0] for store in (a, b)] for name in ("F", "F_error"))
    with np.errstate(invalid="ignore", divide="ignore"):
        return fa / fb - 1, np.hypot(ea, eb) / np.abs(fb)


def bias(result):
    """The mean's offset in σ of one realisation, and in units of its Monte Carlo error."""
    offset = result.realisations.mean(axis=0) - result.fiducial
    variance = result.error**2 / result.worth_for_mean + result.error_transfer**2 + result.error_noise**2
    return offset / result.error, offset / np.sqrt(variance)


def correlation(result):
    return result.covariance / np.outer(result.error, result.error)


def chi2_preference(result):
    """The log-likelihood of a scaled χ² over a Gaussian, both with the realisations' variance, for each band."""
    total, values = result.fiducial + result.noise, result.realisations + result.noise
    dof = 2 * (total / result.error) ** 2
    skewed = stats.chi2.logpdf(np.maximum(values, 1e-3 * total), dof, scale=total / dof)
    return (skewed - stats.norm.logpdf(values, total, result.error)).sum(axis=0)


def realisations(root, window, kind, name="pseudo_cl"):
    stores = sorted((root / "realisations/spectra" / window / kind).glob("[0-9]*.zarr"))
    spectra = np.concatenate([Store(path)[f"{name}_{window}"] for path in stores])
    return spectra.reshape(len(spectra), -1)


def scatter_of_means(values, size):
    """The rms scatter between means of `size` rows."""
    groups = values[: len(values) // size * size].reshape(-1, size, values.shape[1])
    return groups.mean(axis=1).std(axis=0, ddof=1)
