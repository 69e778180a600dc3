"""Fits of mock experiments at three frequencies, made as maps and taken through the estimator.

Usage: CMBMASTER_REFERENCE=FOLDER PYTHONPATH=workflow:tests python tests/validation/fits.py [mocks [case ...]]

For each case it prints σ, the bias of the best fit and of the posterior's mean in σ, and the coverage of the intervals.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

from likelihood.mock_maps import GHZ, PERFECT, Experiment, truth_of
from likelihood.whole_skies import SIX_BANDS, dust, to_cmb

BB = {"bands": [{"spectra": ["BB"]}], "cosmology": ["r"]}
PURIFIED = Experiment(purify_b=True, covariance="hybrid", realisations=200)
WRONG = {"gain": 1.01, "polarisation_efficiency": 0.97, "angle_deg": 0.5}
PATCHES = {"BICEP's": (316, -58), "southern": (240, -65), "northern": (90, 70)}  # Galactic longitude and latitude


def report(title, fit, experiment, mocks, names=("r",), **sky):
    start = time.process_time()
    rows = np.isin(experiment.result.spectrum, fit.bandpowers.spectrum)
    trial = fit.trial(mocks[:, rows], truth_of(fit, **sky), most=len(mocks))
    seconds, worth = time.process_time() - start, np.quantile(trial.independent_samples, 0.05)
    print(f"{title}, {fit.form}: {len(trial)} fits in {seconds:.1f} s; 95% have over {worth:.0f} samples")
    of_mean = (trial.mean.mean(axis=0) - trial.truth) / trial.sigma
    table = trial.summary().assign(of_mean=of_mean, mean_best=trial.best.mean(axis=0)).set_index("parameter")
    print(table.loc[list(names)].to_string(float_format="%.4g"), f"\nmean χ² {trial.chi2.mean():.1f}\n", flush=True)


def tensors(count, experiment=PURIFIED, title="purified"):
    for seed, r in enumerate((0.0, 0.03), start=1):
        mocks = experiment.mocks(np.random.default_rng(seed), count, r=r)
        for form in (None, "gaussian"):
            report(f"{title}, r = {r}", experiment.fit(**BB, form=form), experiment, mocks, r=r)


def splits(count):
    tensors(count, Experiment(splits=2, covariance="hybrid", realisations=200), "two splits, not purified")


def patchy_dust(experiment, centre):
    """PySM's dust at each frequency, turned so that `centre` is under the mask. Each pixel has its own index."""
    folder = Path(os.environ["CMBMASTER_REFERENCE"]) / "pysm_nside64"
    low, high = (
        to_cmb(ghz) * hp.read_map(folder / f"check1therm_{ghz}p0_64.fits", (0, 1, 2), float) for ghz in (100, 353)
    )
    beta = 1.59 + np.log(low[0] / high[0] / dust(100)) / np.log(100 / 353)
    maps = []
    for ghz in GHZ.values():
        alm = hp.map2alm(high * dust(ghz, beta), 191)
        hp.rotate_alm(alm, -np.radians(centre[0]), -np.radians(90 - centre[1]), 0)
        # A sharp cut in ell would make the Galactic plane ring across the patch.
        taper = np.sin(np.pi / 2 * np.clip((experiment.lmax - np.arange(192)) / 35, 0, 1)) ** 2
        alm = [hp.resize_alm(hp.almxfl(each, taper), 191, 191, experiment.lmax, experiment.lmax) for each in alm]
        maps.append(experiment.smoothed(np.array(alm)))
    return maps


def pysm(count):
    for name, centre in PATCHES.items():
        mocks = PURIFIED.mocks(np.random.default_rng(1), count, dust_maps=patchy_dust(PURIFIED, centre))
        report(f"PySM, {name} patch", PURIFIED.fit(**BB), PURIFIED, mocks, ("r", "dust.amplitude", "dust.beta"))


def calibration(count):
    options = {"cosmology": ["amplitude", "r"]}
    fitted = PURIFIED.fit(**options, calibration={"f150": list(PERFECT)})
    names = ["amplitude", "r", *(f"f150.{kind}" for kind in PERFECT)]
    mocks = PURIFIED.mocks(np.random.default_rng(3), count, calibration=WRONG)
    report("calibration fitted", fitted, PURIFIED, mocks, names, calibration=WRONG)
    ignored = PURIFIED.fit(replace(PURIFIED.result, Dl=mocks[0]), **options).best_fit()
    print(f"calibration ignored: χ² {ignored.chi2:.0f} for {ignored.dof:.0f}, PTE {ignored.pte:.1g}")


def six_bands(count):
    start = time.process_time()
    data = SIX_BANDS.mocks(np.random.default_rng(0), count + 1)
    fit = SIX_BANDS.fit(data[0], cosmology=["r", "A_lens"])
    posterior = fit.sample()
    print(f"six bands: {posterior.convergence}, in {time.process_time() - start:.1f} CPU s")
    start = time.process_time()
    fit.trial(data[1:], posterior.best.values, most=count)
    print(f"a trial of {count}: {time.process_time() - start:.1f} CPU s")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (tensors, splits, pysm, calibration, six_bands)}
    for case in sys.argv[2:] or cases:
        cases[case](int(sys.argv[1]) if sys.argv[1:] else 400)
