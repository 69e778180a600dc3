"""Small runs for tests: their configs, and two ways to run them."""

import contextlib
import copy
import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from scipy import stats

from cmbmaster.config.load import parse_config
from cmbmaster.config.spelling import yaml_values
from cmbmaster.config.yaml_files import read_settings
from cmbmaster.formats.units import file_units
from cmbmaster.pipeline import embedded
from cmbmaster.pipeline.request import make_request
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.windows import read_windows

ROOT = Path(__file__).resolve().parents[1]
ELLIPSE = {"lon_deg": 85, "lat_deg": -45, "a_deg": 20, "b_deg": 12}
FALSE_ALARM = 1e-3  # the chance that a correct pipeline fails one statistical assertion


def read_yaml(path):
    return yaml_values(read_settings(path))


def read_window(store):
    """The first map's window for T, from a coupling's store."""
    return read_windows(store).of(0)[0]


def to_microkelvin_squared(unit):
    return file_units("a file", None, unit, 2)[1]


def toy_spectra(lmax=800, tilt=0.0, bb=0.0):
    """Dl of a smooth sky with one bump, so that tests need not wait for CAMB."""
    ell = np.arange(lmax + 1)
    tt = 1000 * (1 + 2 * np.exp(-(((ell - 70) / 35) ** 2))) * (np.maximum(ell, 2) / 50) ** tilt
    ee = 30 * (1 + ell / 100)
    return {"TT": tt, "EE": ee, "BB": bb + 0 * tt, "TE": 0.4 * np.sqrt(tt * ee) * np.cos(ell / 40)}


def to_cl(dl):
    ell = np.arange(len(dl["TT"]))
    return {name: 2 * np.pi * row * (ell > 1) / np.maximum(ell * (ell + 1), 1) for name, row in dl.items()}


def spectrum_file(path, **shape):
    """Write a toy spectrum and return its config."""
    dl = toy_spectra(**shape)
    np.savetxt(path, np.column_stack([np.arange(len(dl["TT"])), *dl.values()])[2:], header=" ".join(["ell", *dl]))
    return {"file": str(path), "quantity": "Dl", "units": "uK2"}


def merged(base, changes):
    """`changes` laid over `base`. None removes a key."""
    result = copy.deepcopy(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def tiny_config(folder, **changes):
    """A flight of 1e5 samples at nside 64, with one window `w` and one binning `b`."""
    parts = {"1dps": {"speed_deg_s": 1, "segments": 2}, "2dps": {"speed_deg_s": 2, "segments": 2}}
    scan = {"kind": "balloon", "sample_rate_hz": 1.03, "segment_samples": 25000, "parts": parts}
    base = {
        "name": "tiny",
        "sky": {"nside": 64, "lmax": 128, "spectrum": spectrum_file(Path(folder) / "theory.txt")},
        "data": {"simulate": {"scan": {**scan, "elevations_deg": [42, 42, 48, 48]}}},
        "detectors": {"A": {"beam": {"fwhm_arcmin": 80}, "noise": {"net_uk_sqrt_s": 130, "knee_hz": 0.02}}},
        "filters": [{"kind": "highpass", "cutoff_hz": 0.015}],
        "windows": {"w": {"ellipse": ELLIPSE, "apodisation": "cosine"}},
        "binnings": {"b": {"edges": [20, 45, 70, 95, 120]}},
        "monte_carlo": {"signal": 8, "noise": 8, "signal_noise": 16, "per_job": 8},
    }
    return merged(base, changes)


def request_for(config, folder):
    with contextlib.chdir(folder):
        return make_request(parse_config(config), [Path.cwd()])


def jobs_in(config, folder):
    """The jobs that the rules declare. Their paths start from the working directory."""
    return embedded.jobs_of(request_for(config, folder))


def run_here(config, folder, until=("covariance",), order=str):
    """Run Snakemake and its jobs in this process, which is quicker. Returns the stages that ran, and warnings."""
    request = request_for(config, folder)
    with contextlib.chdir(folder):
        progress = embedded.make(request, until, embedded.Progress(order))
    return progress.stages, progress.warnings


def result_of(config, folder, window="w", binning="b", store="bandpowers"):
    """Run in this process, and open one result."""
    run_here(config, folder)
    return read_bandpowers(Path(folder, "results", config["name"], "bandpowers", window, binning, f"{store}.zarr"))


def snakemake_command(config, folder, *arguments):
    """The command that runs `config` in `folder`, once the config is written there."""
    command = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "-d", folder, *arguments]
    if config is not None:
        Path(folder, "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        command += ["--configfile", Path(folder, "config.yaml")]
    return [*map(str, command), *([] if "--cores" in arguments else ["--cores", "2"])]


def snakemake(config, folder, *arguments, check=True):
    """Run the workflow. The result's `stdout` has standard error too."""
    done = subprocess.run(
        snakemake_command(config, folder, *arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
        env={key: value for key, value in os.environ.items() if key != "PYTHONPATH"},
    )
    assert done.returncode == 0 or not check, done.stdout[-4000:]
    return done


def own_snakemake(folder, *arguments, status=0):
    """Run the Snakefile that the folder itself has."""
    command = [sys.executable, "-m", "snakemake", "--cores", "2", *arguments]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=900)
    assert done.returncode == status, done.stdout[-4000:]
    return done.stdout


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def threshold(count):
    """The number of σ that none of `count` Gaussian values should exceed."""
    return stats.norm.isf(FALSE_ALARM / 2 / count)


def bias_in_sigma(result, truth=None):
    """The realisations' mean less its expectation, over its Monte Carlo error from all three kinds."""
    result = result.select()
    variance = result.error**2 / result.worth_for_mean + result.error_transfer**2 + result.error_noise**2
    expected = result.fiducial if truth is None else result.predict(truth)
    return (result.realisations.mean(axis=0) - expected) / np.sqrt(variance)


def assert_consistent(pulls):
    assert len(pulls) > 0
    assert np.abs(pulls).max() < threshold(len(pulls)), np.round(pulls, 1)
