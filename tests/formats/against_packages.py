"""Files that sotodlib and litebird_sim themselves write, binned here and compared with their own maps.

CI has neither package and allows no skips, so pytest collects this file only when it is named:

    CMBMASTER_SOTODLIB_PYTHON=... CMBMASTER_LITEBIRD_PYTHON=... tests/run tests/formats/against_packages.py
"""

import os
import subprocess
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from cmbmaster.formats.tod import open_tod
from support import run_here, spectrum_file
from tod_files import assert_same_angles, binned_map, normal_equations

CUTS = {"flags": ["flags.glitch_flags", "flags.turnarounds"]}
SOTODLIB = {"units": "K", "site": "so", "columns": CUTS}
BOTH = {"signal": ["tod", "noise"]}


def written_by(package, factory):
    variable = f"CMBMASTER_{package.upper()}_PYTHON"
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to an interpreter that has that package to run this test")
    folder = factory.mktemp(package)
    subprocess.run([os.environ[variable], Path(__file__).with_name(f"{package}_observation.py"), folder], check=True)
    return folder


@pytest.fixture(scope="module")
def sotodlib(tmp_path_factory):
    return written_by("sotodlib", tmp_path_factory)


@pytest.fixture(scope="module")
def litebird(tmp_path_factory):
    return written_by("litebird", tmp_path_factory)


def through_the_workflow(tod, source, sky, folder):
    efficiencies = {name: source.efficiency(source.segments[0], name) for name in source.detectors(source.segments[0])}
    config = {
        "sky": sky | {"fields": "TQU", "spectrum": spectrum_file(folder / "theory.txt")},
        "data": {"tod": tod},
        "detectors": {name: {"efficiency": value} for name, value in efficiencies.items()},
    }
    run_here(config, folder, until=("data_maps",))
    ours = hp.read_map(folder / "results/run/maps/coadd.fits", field=None, dtype=float)
    return ours, hp.read_map(folder / "results/run/maps/coadd_hits.fits")


@pytest.mark.parametrize(("case", "arcsec"), [("horizon", 0.01), ("equatorial_hwp", 1e-3)])
def test_the_pointing_is_so3gs(sotodlib, case, arcsec):
    """so3g interpolates its inverse sines in a table, which is good to a fraction of a milliarcsecond."""
    source = open_tod([sotodlib / case / "plain/obs_0.h5"], **SOTODLIB)
    for name, theirs in zip(source.detectors("obs_0"), np.load(sotodlib / case / "maps.npz")["pointing"], strict=True):
        ours, (lon, lat, cos, sin) = source.read("obs_0", name), theirs.T
        apart = hp.ang2vec(ours.lon_deg, ours.lat_deg, lonlat=True) - hp.ang2vec(np.pi / 2 - lat, lon)
        assert 3600 * np.degrees(np.linalg.norm(apart, axis=1).max()) < arcsec
        assert_same_angles(ours.psi_deg, np.degrees(np.arctan2(sin, cos)), atol=arcsec / 3600 / np.cos(lat).min())


@pytest.mark.parametrize(("case", "columns"), [("horizon", CUTS), ("scalars", {})])
def test_binned_maps_equal_sotodlibs(sotodlib, case, columns):
    source = open_tod(list((sotodlib / case / "plain").glob("*.h5")), **SOTODLIB | {"columns": columns})
    assert source.sample_rate_hz == 20
    assert {name: len(source.detectors(name)) for name in source.segments} == {"obs_0": 8, "obs_1": 7, "obs_2": 7}
    theirs, (matrix, vector) = np.load(sotodlib / case / "maps.npz"), normal_equations(source, 32)
    hits = matrix[:, 0, 0]
    # A sample within 0.1" of its pixel's edge may fall on the other side: one in 16,000, in pixels of 6,600".
    assert hits.sum() == theirs["hits"].sum()
    assert np.abs(hits - theirs["hits"]).sum() <= 2 * hits.sum() / 16000
    same = (hits == theirs["hits"]) & (hits > 0)
    np.testing.assert_allclose(vector[same, 0] / hits[same], 1e6 * theirs["T"][same], atol=1e-3)
    solved, ours = binned_map(source, 32)
    assert solved.sum() > 0.3 * same.sum()
    np.testing.assert_allclose(ours[:, same[solved]], 1e6 * theirs["TQU"][:, solved & same], atol=1e-2)


@pytest.mark.parametrize("case", ["horizon_hwp", "equatorial_hwp"])
def test_a_sky_that_sotodlib_modulates_comes_back(sotodlib, case):
    source = open_tod(list((sotodlib / case / "plain").glob("*.h5")), **SOTODLIB)
    theirs, hits = np.load(sotodlib / case / "maps.npz"), normal_equations(source, 32)[0][:, 0, 0]
    (solved, ours), same = binned_map(source, 32), hits == theirs["hits"]
    assert (solved & same).sum() > 0.9 * np.count_nonzero(hits)
    np.testing.assert_allclose(ours[:, same[solved]], 1e6 * theirs["sky"][:, solved & same], atol=1e-2)


def test_the_binned_map_is_the_one_that_sotodlib_demodulates(sotodlib):
    _, ours = binned_map(open_tod([sotodlib / "uniform.h5"], **SOTODLIB), 32)
    np.testing.assert_allclose(ours.T, np.broadcast_to([30, 10, -20], ours.T.shape), atol=1e-4)
    np.testing.assert_allclose(np.median(ours, axis=1), 1e6 * np.load(sotodlib / "uniform.npy"), rtol=1e-2)


def test_sotodlibs_compressed_files_equal_its_plain_ones(sotodlib):
    pytest.importorskip("flacarray")
    plain, packed = (
        open_tod([sotodlib / "horizon" / kind / "obs_1.h5"], **SOTODLIB) for kind in ("plain", "compressed")
    )
    for name in plain.detectors("obs_1"):
        first, second = plain.read("obs_1", name), packed.read("obs_1", name)
        np.testing.assert_allclose(second.signal, first.signal, atol=2e-4)  # single precision, in µK
        np.testing.assert_array_equal([second.flags, second.psi_deg], [first.flags, first.psi_deg])


@pytest.mark.parametrize(("case", "key"), [("horizon", "TQU"), ("equatorial_hwp", "sky")])
def test_the_workflows_map_is_sotodlibs(sotodlib, tmp_path, case, key):
    source = open_tod(list((sotodlib / case / "plain").glob("*.h5")), **SOTODLIB)
    tod, theirs = {"file": str(sotodlib / case / "plain/*.h5"), **SOTODLIB}, np.load(sotodlib / case / "maps.npz")
    ours, hits = through_the_workflow(tod, source, {"nside": 32}, tmp_path)
    both = (ours[0] > -1e29) & (hits == theirs["hits"])
    assert both.sum() > 0.3 * np.count_nonzero(theirs["hits"])
    np.testing.assert_allclose(ours[:, both], 1e6 * theirs[key][:, both], atol=2e-2)


@pytest.mark.parametrize("stored", ["quaternions", "pointings"])
@pytest.mark.parametrize("case", ["bare", "hwp", "hwp_dated"])
def test_binned_maps_equal_litebirds(litebird, case, stored):
    files, theirs = list((litebird / case / stored).glob("*.h5")), np.load(litebird / case / "maps.npz")
    source = open_tod(files, columns=BOTH)
    assert (source.sample_rate_hz, source.units, source.frame, len(source.segments)) == (5, "K", "ecliptic", 3)
    solved, ours = binned_map(source, 8)
    assert solved.mean() > 0.3
    np.testing.assert_allclose(ours, 1e6 * theirs["ecliptic"][:, solved], atol=1e-4)
    solved, ours = binned_map(open_tod(files, columns={"signal": "tod"}), 8)
    np.testing.assert_allclose(ours, 1e6 * theirs["sky"][:, solved], atol=1e-4)


@pytest.mark.parametrize("frame", ["ecliptic", "galactic"])
@pytest.mark.parametrize("case", ["bare", "hwp"])
def test_the_workflows_map_is_litebirds(litebird, tmp_path, case, frame):
    source = open_tod(list((litebird / case / "quaternions").glob("*.h5")), columns=BOTH)
    tod = {"file": str(litebird / case / "quaternions/*.h5"), "columns": BOTH}
    ours, _ = through_the_workflow(tod, source, {"nside": 8, "frame": frame}, tmp_path)
    seen = ours[0] > -1e29
    assert seen.mean() > 0.3
    np.testing.assert_allclose(ours[:, seen], 1e6 * np.load(litebird / case / "maps.npz")[frame][:, seen], atol=1e-2)
