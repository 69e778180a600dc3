"""A run of two frequencies, whose SACC files the likelihoods of others read."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import healpy
import numpy as np
import pytest
import sacc
import yaml

from cmbmaster import InputError
from cmbmaster.spectra.components import dl_factor
from cmbmaster.store.bandpowers import read_bandpowers
from likelihood.mflike_runs import run_mflike
from map_files import map_run, table, write
from support import jobs_in, run_here, snakemake, spectrum_file, to_cl, toy_spectra
from test_docs import blocks

NSIDE, LMAX = 16, 32
CL = to_cl(toy_spectra(LMAX, bb=1))
PAIRS = [("f090", "f090"), ("f090", "f150"), ("f150", "f150")]


def study(folder):
    """The maps of the docs' example."""
    maps, rng = yaml.safe_load(blocks("sacc.md", "yaml")[0])["data"]["maps"], np.random.default_rng(0)
    np.random.seed(0)  # noqa: NPY002 - healpy draws from it
    sky = healpy.synfast([CL[name] for name in ("TT", "EE", "BB", "TE")], NSIDE, new=True)
    for each, rms in zip(maps.values(), (3, 2), strict=True):
        values = sky + rng.normal(0, rms, sky.shape) * [[1], [2**0.5], [2**0.5]]
        write(folder / each["file"], table(dict(zip("TQU", values, strict=True)), "uK"))
        each["noise"] = {"rms_uk": rms}
    (folder / "f090_band.txt").write_text("nu_GHz,transmission\n70,0\n80,0.9\n95,1\n110,0.8\n120,0\n")
    (folder / "bins.txt").write_text("0 3 1.5\n4 12 8\n13 21 17\n22 30 26\n31 60 45.5\n")
    config = map_run(folder, maps, NSIDE, "TQU", name="run")
    config["sky"]["spectrum"] = spectrum_file(folder / "cl.txt", lmax=99, bb=1)
    window = {"disc": {"lon_deg": 0, "lat_deg": 40, "radius_deg": 85}, "apodisation": "cosine"}
    counts = {"noise": 20, "signal_noise": 100, "fiducial": "theory", "per_job": 100}
    binning = {"file": "bins.txt", "start": 4}
    return config | {"windows": {"main": window}, "binnings": {"act": binning}, "monte_carlo": counts}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, results = tmp_path_factory.mktemp("exports"), Path("results/run/bandpowers/main/act")
    snakemake(study(folder), folder, results / "mflike.sacc.fits", "--cores", "1")
    return folder, folder / results, read_bandpowers(folder / results / "bandpowers.zarr")


@pytest.mark.slow
def test_mflike_gives_our_chi_squared(finished):
    if not find_spec("mflike"):
        pytest.skip("install envs/cobaya.txt and envs/mflike.txt to run this test")
    folder, results, result = finished
    (folder / "packages/data/MFLike").mkdir(parents=True)
    shutil.copy(results / "mflike.sacc.fits", folder / "packages/data/MFLike")
    assert set(result.ell_max) == {12, 21, 30}
    cl = {name: each * (1 if name == "BB" else 1.05) for name, each in CL.items()}
    dl = {name.lower(): (each * dl_factor(np.arange(LMAX + 1))).tolist() for name, each in cl.items()}
    chi2, foregrounds = run_mflike(folder, yaml.safe_load(blocks("sacc.md", "yaml")[1]), dl)

    bands = result.select(spectra=["TT", "TE", "ET", "EE"])
    residual, plain = bands.Dl.copy(), bands.Dl - bands.predict(cl)
    for a, b in PAIRS:
        more = np.pad(np.array(foregrounds)[:, int(a == "f150"), int(b == "f150")], ((0, 0), (2, 0)))
        more = to_cl(dict(zip(("TT", "TE", "EE"), more, strict=True)))
        rows = (bands.map_a == a) & (bands.map_b == b)
        residual[rows] -= bands.predict({name: cl[name] + more.get(name, 0) for name in cl})[rows]
    ours, without = (each @ np.linalg.solve(bands.covariance, each) for each in (residual, plain))
    assert chi2 == pytest.approx(ours, rel=1e-6)
    assert ours > 1.1 * without  # so the foregrounds of each pair count


@pytest.mark.slow
def test_bbpower_gets_the_sky_and_the_noise_of_each_map(finished):
    noise, fiducial = (sacc.Sacc.load_fits(str(finished[1] / f"bbpower_{n}.sacc.fits")) for n in ("noise", "fiducial"))
    assert fiducial.tracers["f090"].nu.tolist() == [70, 80, 95, 110, 120]
    for (a, b), rms in zip(PAIRS, (3, 0, 2), strict=True):
        rows = fiducial.indices("cl_bb", (a, b))
        window = fiducial.get_bandpower_windows(rows)
        np.testing.assert_allclose(fiducial.mean[rows], CL["BB"][window.values] @ window.weight)
        white = 2 * rms**2 * healpy.nside2pixarea(NSIDE) * window.weight.sum(axis=0)
        bands = finished[2].select(spectra=["BB"], pairs=[(a, b)])
        assert np.all(np.abs(noise.mean[rows] - white) <= 4 * bands.error_noise / dl_factor(bands.ell_eff))


def test_only_maps_with_frequencies_get_these_layouts(tmp_path):
    config = study(tmp_path)

    def written():
        return {path.name for job in jobs_in(config, tmp_path).results for path in job.files if "sacc" in path.name}

    assert len(written()) == 5
    config["sky"]["fields"] = "T"
    assert written() == {"bandpowers.sacc.fits", "mflike.sacc.fits"}
    config["data"]["maps"] = {"m": {"file": "f090.fits"}}
    assert written() == {"bandpowers.sacc.fits"}


@pytest.mark.slow
def test_a_bandpass_is_checked_before_any_realisation(tmp_path):
    config = study(tmp_path)
    config["data"]["maps"]["f090"]["frequency_ghz"] = 220
    assert "centred on 94.48 GHz, but frequency_ghz is 220" in " ".join(run_here(config, tmp_path, ["validate"])[1])
    (tmp_path / "f090_band.txt").write_text("80e9 1\n100e9 1\n")
    with pytest.raises(InputError, match=r"data.maps.f090.bandpass: .*set `frequency_units`"):
        run_here(config, tmp_path)
    assert not (tmp_path / "results/run/realisations").exists()
