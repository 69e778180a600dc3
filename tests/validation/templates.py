"""Deprojection's bias and its analytic errors: templates.py FOLDER

The mean pseudo-spectra of a deprojected sky are known exactly, so the bias is that of the transfer function alone.
"""

import sys
from pathlib import Path

import healpy
import numpy as np

import covariance
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.mapmaking.map_filters import projection_bias, template_filter
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BB, EE, TT, dl_factor, unfolding
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.store.stores import Store
from cmbmaster.store.windows import read_windows

COUNT, LMAX = 5, 256


def dust(rng):
    """A C_ell that falls as ell^-2.4, and an amplitude that grows towards the plane."""
    ell, m = healpy.Alm.getlm(LMAX)
    alm = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    values = healpy.alm2map(alm * (ell > 1) / (1 + ell) ** 1.2, covariance.NSIDE)
    return values / (0.2 + np.abs(np.sin(np.radians(covariance.LAT))))


def report_bias(root, window, templates, bands):
    t, _ = read_windows(Store(root / f"coupling/{window}.zarr")).of(0)
    field, filters = (
        WindowedField(t, LMAX, polarised=True),
        [template_filter(t, [each[:, t.pixels] for each in templates])],
    )
    calibration = WindowResults.in_folder(root, window, scattering=True).calibration
    estimator = BinnedEstimator(calibration, Bins.covering([*np.unique(bands.ell_min), bands.ell_max.max() + 1], LMAX))
    theory, ell = Store(root / "setup/sky.zarr")["cl"], np.maximum(np.arange(LMAX + 1), 2)
    red = np.outer([100, 0, 0, 1, 0, 0.5], (ell / 80) ** -0.4 / dl_factor(ell) * (np.arange(LMAX + 1) > 1))
    autos = np.ix_([0], [TT, EE, BB], np.flatnonzero(estimator.bins.reported))
    for name, cl in (("the theory", theory), ("with dust", theory + red)):
        sky, expected = calibration.beam_power[0] * (unfolding(3) @ cl), estimator.predict(cl)
        lost = projection_bias(field, filters, field, filters, sky)[None]
        left = estimator.decouple(calibration.coupling.apply(sky) + lost) - expected
        sigma = (expected + estimator.noise) * np.sqrt(2 / estimator.dof)
        sigma = np.maximum(sigma[autos], [bands.select(spectra=[each]).scatter for each in ("TT", "EE", "BB")])
        for what, ratio in (
            ("uncorrected, in σ", estimator.decouple(lost)[autos] / sigma),
            ("corrected, in σ", left[autos] / sigma),
            ("corrected, in error_transfer", (left / np.linalg.norm(estimator.transfer_deviations(cl), axis=0))[autos]),
        ):
            print(f"  {name}: the largest bias of TT, EE and BB, {what}: {np.abs(ratio[0]).max(axis=1).round(2)}")


def main(folder):
    (folder := Path(folder).resolve()).mkdir(exist_ok=True)
    covariance.write_inputs(folder)
    templates = [dust(np.random.default_rng(number)) for number in range(COUNT)]
    for number, values in enumerate(templates):
        healpy.write_map(folder / f"dust{number}.fits", values, dtype=np.float32, overwrite=True)
    step = {"kind": "deproject", "templates": [f"dust{number}.fits" for number in range(COUNT)]}
    windows = {"apodised": covariance.SMOOTH, "patch": covariance.PATCH}
    covariance.STUDIES["templates"] = covariance.of_maps({"deep": covariance.a_map(0, 0.1)}, windows, filters=[step])
    for window, bands, said in covariance.results_of("templates", folder):
        print(window, *(f"  Warned: {text}" for text in said), sep="\n")
        covariance.report_analytic(bands, said)
        report_bias(folder / "results/templates", window, templates, bands)


if __name__ == "__main__":
    main(*sys.argv[1:])
