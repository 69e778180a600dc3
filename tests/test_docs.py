"""The docs' examples run, and their links and names of code lead somewhere."""

import contextlib
import pkgutil
import re
import shutil
import subprocess

import h5py
import healpy
import numpy as np
import pytest
import yaml

import cmbmaster
from arrays import horns
from cmbmaster.cli import main
from cmbmaster.formats.tod.native import NativeRecording
from cmbmaster.store.bandpowers import read_bandpowers
from support import ROOT, merged, run_here, spectrum_file
from user_matrices import applied, as_nested, patch, ring_filter, saved

PAGES = sorted(page for pattern in ("*.md", "docs/*.md", "config/*.md", "results/*.md") for page in ROOT.glob(pattern))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The files that the examples name."""
    folder, rng, npix = tmp_path_factory.mktemp("examples"), np.random.default_rng(0), 12 * 32**2
    (folder / "sims").mkdir()
    names = ["sky", *(f"sims/{kind}_{n}" for kind in ("signal", "noise", "total") for n in range(8))]
    for name in names:
        healpy.write_map(folder / f"{name}.fits", rng.normal(0, 40, npix))
    healpy.write_map(folder / "mask.fits", 1.0 * (np.abs(healpy.pix2vec(32, np.arange(npix))[2]) > 0.2))
    healpy.write_map(folder / "hits.fits", rng.integers(10, 20, npix).astype(float))
    (folder / "sources.csv").write_text("glon,glat\n10,50\n")
    (folder / "noise.txt").write_text("0.001 300\n0.1 130\n10 130\n")
    (folder / "my_filters.py").write_text(blocks("your-data.md", "python")[0])
    time = np.arange(60_000)
    lon, lat = 0.7 * time % 360, 80 * time / len(time)
    np.savez(folder / "scan.npz", ra=lon, dec=lat, tod_left=rng.normal(0, 0.6, len(time)))
    for day in (1, 2):
        with h5py.File(folder / f"day_{day}.h5", "w") as file:
            file.attrs.update(sample_rate_hz=20, frame="equatorial", units="uK")
            for detector in ("left", "right"):
                for name, values in (("lon_deg", lon), ("lat_deg", lat), ("signal", rng.normal(0, 600, len(time)))):
                    file[f"day{day}/{detector}/{name}"] = values
    return folder


def run_example(text, folder, signal=4):
    counts = {"signal": signal, "noise": 4, "signal_noise": 8}
    quick = {"sky": {"spectrum": spectrum_file(folder / "theory.txt")}, "monte_carlo": counts}
    run_here(merged(yaml.safe_load(text), quick), folder)
    (window,), (binning,) = (yaml.safe_load(text)[key] for key in ("windows", "binnings"))
    result = read_bandpowers(folder / "results/run/bandpowers" / window / binning / "bandpowers.zarr")
    assert np.all(np.isfinite(result.Dl) & (result.error > 0))


@pytest.mark.parametrize("index", [0, 1, 5, 6])
def test_each_way_in_gives_bandpowers(index, files):
    run_example(blocks("your-data.md", "yaml")[index], files)


@pytest.mark.slow
def test_the_example_of_a_calibration_gives_bandpowers(files, tmp_path):
    shutil.copy(files / "mask.fits", tmp_path)
    healpy.write_map(tmp_path / "tqu.fits", np.random.default_rng(1).normal(0, 40, (3, 12 * 32**2)))
    run_example(blocks("calibration.md", "yaml")[0], tmp_path)


@pytest.mark.slow
def test_the_example_of_an_observation_matrix_gives_bandpowers(tmp_path):
    matrix = ring_filter(32, patch(32), 3)
    filtered = applied(matrix, np.random.default_rng(0).normal(0, 4e-5, (3, 12 * 32**2)))
    healpy.write_map(tmp_path / "filterbin_filtered_map.fits", healpy.reorder(filtered, r2n=True), nest=True)
    saved(tmp_path / "filterbin_obs_matrix.npz", as_nested(matrix, 32))
    run_example(blocks("your-data.md", "yaml")[4], tmp_path)


@pytest.mark.slow
def test_the_examples_of_an_optimal_window_give_bandpowers(tmp_path):
    tqu = np.random.default_rng(0).normal(0, 1, (3, 3072))
    healpy.write_map(tmp_path / "tqu.fits", tqu, column_units="uK")
    run_example(blocks("optimal.md", "yaml")[0], tmp_path)
    names = {"cmbmaster": cmbmaster, "tqu": tqu, "mask": np.isin(np.arange(3072), patch(16, 50)) * 1.0}
    names["theory"] = {name: np.full(33, 0.004) for name in ("TT", "EE", "BB")}
    with pytest.warns(cmbmaster.InputWarning):  # of this white sky
        exec(blocks("optimal.md", "python")[0], names)
    assert np.all(names["result"].error > 0)


def test_the_example_of_hdf5_is_read(tmp_path):
    time = np.arange(100.0)
    with contextlib.chdir(tmp_path):
        exec(blocks("file-formats.md", "python")[0], {"ra": time, "dec": time / 2, "signal": np.sin(time)})
    assert list(NativeRecording(tmp_path / "day_1.h5", {}).tracks) == [("scan1", "left")]


def test_the_readmes_config_for_samples_gives_bandpowers(files):
    coarse = {
        "name": "run",
        "sky": {"nside": 32, "lmax": 64},
        "binnings": {"dl50": {"start": 5, "width": 15, "stop": 60}},
    }
    coarse["windows"] = {"deep": {"apodise_deg": 8}}
    run_example(yaml.safe_dump(merged(yaml.safe_load(blocks("../README.md", "yaml")[1]), coarse)), files)


@pytest.mark.slow
@pytest.mark.parametrize("index", [2, 3])
def test_the_polarised_examples_give_bandpowers(index, files, tmp_path):
    text, rng = blocks("your-data.md", "yaml")[index], np.random.default_rng(1)
    shutil.copy(files / "mask.fits", tmp_path)
    for name in ("tqu", "dust", "pickup"):
        healpy.write_map(tmp_path / f"{name}.fits", rng.normal(0, 40, (3, 12 * 32**2)))
    if "processed" in text:
        theory = {"sky": {"spectrum": spectrum_file(tmp_path / "theory.txt")}}
        (tmp_path / "my.yaml").write_text(yaml.safe_dump(merged(yaml.safe_load(text), theory)))
        with contextlib.chdir(tmp_path):
            assert main(["skies", "my.yaml", "--signal", "4"]) == 0
        (tmp_path / "processed").symlink_to("skies/filtered")
    run_example(text, tmp_path)


@pytest.mark.slow
def test_the_example_of_released_maps_gives_bandpowers(files, tmp_path):
    text, rng = blocks("released-maps.md", "yaml")[0], np.random.default_rng(1)
    sky = rng.normal(0, 40, (3, 12 * 32**2))
    for name in re.findall(r"\w+\.fits", text):
        if name[0] == "f":
            healpy.write_map(tmp_path / name, sky + rng.normal(0, 40, sky.shape), column_units="uK")
        else:
            shutil.copy(files / f"{name[:4]}.fits", tmp_path / name)
    run_example(text, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("with_plate", [False, True])
def test_the_array_example_gives_bandpowers(with_plate, tmp_path):
    example, plate = map(yaml.safe_load, blocks("arrays.md", "yaml")[:2])
    rows = [
        f"{name},{x},{y},{each['angle_deg']},100"
        for name, each in horns(12, 6).items()
        for x, y in [each["offset_deg"]]
    ]
    (tmp_path / "detectors.csv").write_text("\n".join(["name,along_deg,across_deg,angle_deg,net_uk_sqrt_s", *rows, ""]))
    if with_plate:
        example = merged(example | plate, {"data": {"simulate": {"hwp_hz": 0.5, "scan": {"sample_rate_hz": 5}}}})
    run_example(yaml.safe_dump(example), tmp_path, signal=16)  # two pairs of skies cannot fit the control variates


@pytest.mark.slow
def test_the_example_that_builds_a_matrix_gives_bandpowers(tmp_path):
    run_example(blocks("observation-matrix.md", "yaml")[0], tmp_path, signal=16)
    assert (tmp_path / "results/run/setup/matrix.zarr").exists()


@pytest.mark.slow
def test_the_toast_example_gives_bandpowers(tmp_path, toast_python):
    subprocess.run([toast_python, ROOT / "tests/formats/toast_observation.py", tmp_path], check=True)
    (tmp_path / "toast").symlink_to(tmp_path / "satellite_hwp/plain")
    run_example(blocks("your-data.md", "yaml")[7], tmp_path)


def test_a_map_becomes_bandpowers_in_five_lines(files):
    example, names = blocks("library.md", "python")[0], {}
    with contextlib.chdir(files):
        exec(example, names)
    assert len([line for line in example.splitlines() if line]) <= 5
    assert np.all(names["result"].Dl > 0)


@pytest.mark.slow
def test_the_librarys_fields_give_cross_spectra_and_a_covariance_in_five_lines(tmp_path):
    from matplotlib import pyplot

    rng, z = np.random.default_rng(0), healpy.pix2vec(32, np.arange(12 * 32**2))[2]
    sky, theory = rng.normal(0, 40, len(z)), {"TT": np.full(65, 1.6)}
    names = {
        f"{kind}_{nu}": sky + rng.normal(0, 9, (2, len(z))) for kind in ("splits", "mock") for nu in ("090", "150")
    }
    names |= {"mask_090": 1.0 * (z > -0.5), "mask_150": 1.0 * (z > -0.3), "dust": z**3, "cmbmaster": cmbmaster}
    names |= {"filtered": sky, "theory": theory, "my_filter": lambda values: values - values.mean()}
    names["my_simulations"] = lambda: rng.normal(0, 40, (10, len(z)))
    examples = blocks("library.md", "python")[1:-1]
    saved(tmp_path / "filterbin_obs_matrix.npz", as_nested(ring_filter(32, np.arange(len(z)), degree=0), 32))
    with contextlib.chdir(tmp_path), pytest.warns(cmbmaster.InputWarning):  # of this white sky
        exec("".join(examples), names)
    pyplot.close(names["figure"])
    assert len(examples[0].splitlines()) <= 5
    assert names["covariance"].shape == (len(names["table"]),) * 2 == (12, 12)
    assert names["result"].covariance_kind == "hybrid"


@pytest.mark.slow
def test_the_examples_that_read_the_demo_run(demo, capsys):
    from matplotlib import pyplot

    examples = [blocks("library.md", "python")[-1], *blocks("likelihood.md", "python"), *blocks("sacc.md", "python")]
    examples += blocks("report.md", "python")
    names = {}
    with contextlib.chdir(demo.parents[1]):
        for example in examples:
            exec(example, names)
    assert "Bias" in capsys.readouterr().out
    assert len(names["ax"].containers) == 2
    pyplot.close(names["figure"])


def test_the_method_names_code_that_exists():
    names = re.findall(r"`((?:covariance|mapmaking|spectra|sphere)\.[\w.]+)`", (ROOT / "docs/method.md").read_text())
    assert len(names) > 15
    for name in names:
        assert callable(pkgutil.resolve_name(f"cmbmaster.{name}"))


def test_the_api_reference_has_every_public_name():
    names = re.findall(r"^\.\. auto\w+:: (?!cmbmaster\.)(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(names) == sorted(cmbmaster.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor
