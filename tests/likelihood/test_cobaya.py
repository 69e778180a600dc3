import logging
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from cmbmaster import Likelihood
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.stores import Store, write_store
from likelihood.test_likelihood import make
from support import ROOT, threshold

DEMO_AMPLITUDE = 2e-9  # CAMB's default


@pytest.mark.slow
def test_the_example_recovers_the_demos_amplitude(demo, tmp_path):
    pytest.importorskip("cobaya", reason="install the cobaya extra to run this test")
    store = demo / "bandpowers/tophat/dl50/bandpowers.zarr"
    done = subprocess.run(
        [sys.executable, ROOT / "examples/cobaya/amplitude.py", store],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT / "workflow")},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    mean, error = np.array(re.search(r"As = (\S+) \+/- (\S+)", done.stdout).groups(), float) / DEMO_AMPLITUDE
    assert abs(mean - 1) < threshold(1) * error
    assert error < 0.05

    # Scaling the demo's own theory gives the same posterior, but for the slight growth of lensing with As.
    likelihood, theory = Likelihood.load(store, form="lognormal"), Store(demo / "setup/sky.zarr")["cl"][0]
    grid = np.linspace(0.7, 1.3, 301)
    curve = np.array([likelihood.log_likelihood({"TT": amplitude * theory}) for amplitude in grid])
    assert mean == pytest.approx(np.average(grid, weights=np.exp(curve - curve.max())), abs=0.1 * error)


PLANCK = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.12, "ns": 0.965, "As": 2.1e-9, "tau": 0.054}


@pytest.fixture(scope="module")
def lensing_bb():
    import camb

    results = camb.get_results(camb.set_params(**PLANCK, lmax=4500, lens_potential_accuracy=6))
    return results.get_cmb_power_spectra(CMB_unit="muK", raw_cl=True)["total"][:, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("lmax", "settings"), [(300, {}), (2000, {"lmax": 2500, "lens_potential_accuracy": 2})])
def test_the_runs_own_theory_has_its_lensing_bb(lensing_bb, lmax, settings):
    found = camb_spectra(PLANCK | settings, lmax)["BB"]
    np.testing.assert_allclose(found[2 : lmax + 1], lensing_bb[2 : lmax + 1], rtol=0.01)


@pytest.mark.slow
def test_cobaya_asks_camb_for_enough_lensing(lensing_bb, tmp_path, caplog, monkeypatch):
    pytest.importorskip("cobaya", reason="install the cobaya extra to run this test")
    from cobaya.model import get_model

    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Cobaya adds one
    with write_store(tmp_path / "b.zarr", {}) as store:
        put_bandpowers(store, make(np.random.default_rng(1), labels=[("m", "m", "BB")]))

    def model(**extra_args):
        likelihood = {"cmbmaster.likelihood.cobaya.Master": {"bandpowers": str(tmp_path / "b.zarr")}}
        theory = {"camb": {"path": "global", "extra_args": extra_args}}
        return get_model({"likelihood": likelihood, "theory": theory, "params": PLANCK, "debug": logging.WARNING})

    default = model()
    default.logposterior({})
    found = default.provider.get_Cl(ell_factor=False, units="muK2")["bb"]
    np.testing.assert_allclose(found[2:62], lensing_bb[2:62], rtol=0.01)
    assert "loses lensed power" not in caplog.text
    model(lens_potential_accuracy=0)
    assert "loses lensed power" in caplog.text
