"""A second estimator, built in the one place, serves the library and the workflow with no other change."""

import ast
from dataclasses import replace

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster.analysis import estimators
from cmbmaster.analysis.protocol import Measurement, Solution
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.estimator import BinnedEstimator
from skies import BAND, EDGES, LMAX, NPIX, NSIDE, flat_dl, sky
from support import ROOT, assert_consistent, result_of

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

SKY = sky(np.random.default_rng(0))
WEIGHTS = np.where(np.arange(LMAX + 1) % 2, 0.4, 3.6)


class EvenMultipoles:
    """Trusts even multipoles nine times as much as odd ones. It takes one map of T, and transforms it with healpy."""

    def __init__(self, fields, pairs, splits, pixels=None, weighting=None):
        self.fields, self.pixels = fields, pixels

    def measure(self, maps):
        ((values,),), field = maps.layers, self.fields[0]
        if self.pixels is not None:
            values = values[..., np.isin(self.pixels, field.pixels)]
        whole = np.zeros((len(values), NPIX))
        whole[:, field.pixels] = field.with_map(values, filtered=maps.filtered).values[:, 0, 0] * field.window.weights
        spectra = np.array([WEIGHTS * healpy.anafast(each, lmax=LMAX, iter=0) for each in whole])
        return Measurement(spectra[:, None, None, None])

    def solve(self, statistics, bins):
        return Solution(statistics, BinnedEstimator(statistics.calibration, bins))

    def couplings(self, *, flat_sky=False):
        plain = coupling_of(self.fields[0], self.fields[0])
        return [replace(plain, blocks=WEIGHTS[:, None] * plain.blocks)]


@pytest.fixture(autouse=True)
def second_estimator(monkeypatch):
    monkeypatch.setattr(estimators, "build_estimator", EvenMultipoles)


def config_for(folder, values, **keys):
    healpy.write_map(folder / "m.fits", values, dtype=float, column_units="uK")
    healpy.write_map(folder / "mask.fits", BAND, dtype=float)
    np.savetxt(folder / "theory.txt", np.column_stack([np.arange(101), flat_dl(100)]), header="ell TT")
    theory = {"file": "theory.txt", "quantity": "Cl", "units": "uK2"}
    return {
        "name": "run",
        "sky": {"nside": NSIDE, "pixel_window": False, "spectrum": theory},
        "data": {"maps": {"m": {"file": "m.fits", **keys}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"b": {"edges": EDGES}},
    }


def test_on_the_whole_sky_it_gives_its_own_weighted_mean():
    dl = healpy.anafast(SKY, lmax=LMAX, iter=0)[2:52] / flat_dl()[2:52] * 1000
    expected = np.average(dl.reshape(5, 10), weights=WEIGHTS[2:52].reshape(5, 10), axis=1)
    result = cmbmaster.estimate(SKY, np.ones(NPIX), EDGES, pixel_window=False)
    np.testing.assert_allclose(result.Dl, expected, rtol=1e-3)
    assert np.abs(expected / dl.reshape(5, 10).mean(axis=1) - 1).max() > 0.03  # MASTER's is the plain mean


def test_the_library_and_the_workflow_all_use_it(tmp_path):
    expected = cmbmaster.estimate(SKY, BAND, EDGES, pixel_window=False)
    assert expected.windows[2, 0, 26] > 5 * expected.windows[2, 0, 27]
    workspace = cmbmaster.Workspace(cmbmaster.Field(SKY, BAND, pixel_window=False), realisations=[SKY, 2 * SKY])
    from_workspace = workspace.bandpowers(EDGES, covariance="monte_carlo")
    from_workflow = result_of(config_for(tmp_path, SKY) | {"monte_carlo": {"signal_noise": 0}}, tmp_path)
    rebinned = cmbmaster.load(tmp_path / "results/run").rebin(EDGES)
    for result in (from_workspace, from_workflow, rebinned):
        np.testing.assert_allclose(result.Dl, expected.Dl, rtol=1e-9)
    np.testing.assert_allclose(from_workspace.realisations, [expected.Dl, 4 * expected.Dl], rtol=1e-9)


def test_every_kind_of_realisation_goes_through_it(tmp_path):
    """Had any kind been measured as a pseudo-spectrum, the response, the noise or the mean would be twice too small."""
    noisy = SKY + np.random.default_rng(1).normal(0, 200, NPIX)
    counts = {"signal": 8, "noise": 32, "signal_noise": 48, "fiducial": "theory"}
    config = config_for(tmp_path, noisy, noise={"rms_uk": 200})
    result = result_of(config | {"filters": [{"kind": "monopole"}], "monte_carlo": counts}, tmp_path)
    error_of_mean = np.sqrt(result.error**2 / 48 + result.error_noise**2 + result.error_transfer**2)
    assert result.noise[-1] > 2 * result.theory[-1]
    np.testing.assert_allclose(result.transfer, 1, atol=0.05)
    assert_consistent((result.realisations.mean(axis=0) - result.theory) / error_of_mean)
    assert_consistent((result.Dl - result.theory) / result.error)


def test_the_analysis_itself_knows_of_no_store_file_or_config():
    for path in (ROOT / "workflow/cmbmaster/analysis").glob("*.py"):
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        packages = {module.split(".")[1] for module in modules if module.startswith("cmbmaster.")}
        assert not packages & {"store", "formats", "config", "inputs", "job"}, path
        assert not any("stored" in module for module in modules), path
