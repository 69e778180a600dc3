"""A fit of CAMB's parameters in the workflow."""

import healpy
import numpy as np
import pytest

from cmbmaster import InputError
from cmbmaster.likelihood.boltzmann import Boltzmann
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.store.stores import Store
from support import merged, read_csv, run_here, threshold

SKY = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649}
SKY |= {"DoLensing": False, "lmax": 300, "lens_potential_accuracy": 0}  # for speed


def study(folder, cl, **fit):
    np.random.seed(0)  # noqa: NPY002 - healpy draws from it
    healpy.write_map(folder / "sky.fits", healpy.synfast(cl, 32, lmax=64), coord="G", column_units="uK", dtype=float)
    return {
        "name": "run",
        "sky": {"nside": 32, "lmax": 64, "pixel_window": False, "spectrum": {"camb": SKY}},
        "data": {"maps": {"a": {"file": "sky.fits"}}},
        "windows": {"w": {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 120}, "apodise_deg": 20}},
        "binnings": {"b": {"start": 10, "width": 10, "stop": 60}},
        "monte_carlo": {"signal_noise": 40, "fiducial": "theory"},
        "covariance": {"kind": "hybrid"},
        "fits": {
            "f": {"cosmology": ["logA", "ns"], "samples": 300, "priors": {"ns": {"mean": 0.96, "sigma": 0.02}}} | fit
        },
    }


@pytest.mark.slow
def test_a_changed_prior_calls_camb_no_more(tmp_path, monkeypatch):
    config = study(tmp_path, camb_spectra(SKY, 64, 1)["TT"][:65])
    stages, _ = run_here(config, tmp_path, ["fit"])
    assert {"fit_camb", "fit_expansion", "fit_trial", "fit_cmb"} <= set(stages)
    folder = tmp_path / "results/run/fits/f"
    checks = {check["name"]: check["passed"] for check in Store(folder / "fit.zarr").attrs["checks"]}
    assert checks["Expansion of CAMB"]
    assert checks["Bias of the fit"]
    before = read_csv(folder / "parameters.csv")[0]
    assert float(before["mean"]) == pytest.approx(np.log(21), abs=threshold(1) * float(before["error"]))

    monkeypatch.delattr(Boltzmann, "parts")
    changed = merged(config, {"fits": {"f": {"priors": {"ns": {"mean": 1.0, "sigma": 0.005}}}}})
    stages, _ = run_here(changed, tmp_path, ["fit"])
    assert set(stages) == {"fit_plan", "fit_expansion", "fit_chain", "fit_cmb", "fit_trial", "fit"}
    assert float(read_csv(folder / "parameters.csv")[1]["mean"]) == pytest.approx(1.0, abs=0.005)


@pytest.mark.slow
def test_what_camb_refuses_is_refused_before_any_simulation(tmp_path):
    with pytest.raises(InputError, match=r"fits\.f: CAMB refuses .*m_nu"):
        run_here(study(tmp_path, np.ones(65), camb={"m_nu": 0.1}), tmp_path, ["fit_plan"])
