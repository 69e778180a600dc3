"""The two report jobs on whole runs, the page in a browser, and Snakemake's own report."""

import html
import json
import os
import re
import shutil
import subprocess
import zipfile
from urllib.parse import unquote

import healpy as hp
import numpy as np
import pytest

from cmbmaster.checks.base import Check
from cmbmaster.errors import InputError
from cmbmaster.report.page import Page, render_page
from cmbmaster.store.stores import Store
from support import merged, read_csv, run_here, snakemake, spectrum_file, tiny_config, to_cl, toy_spectra

LABEL = "<script>document.title = 'run'</script> \"$\\x{$"


def finish(config, folder):
    ran, _ = run_here(config, folder, until=("report",))
    return ran, folder / "results" / config["name"]


def checks_of(root):
    return {check["name"]: check for check in Store(root / "checks.zarr").attrs["checks"]}


def figures_of(root):
    """The names of the PNGs under `figures/`. Every PNG of the run must have a PDF, to which the page links."""
    pdfs = set(root.rglob("*.pdf"))
    assert pdfs == {path.with_suffix(".pdf") for path in root.rglob("*.png")}
    links = re.findall('href="([^#"]+)"', (root / "report.html").read_text(encoding="utf-8"))
    assert {root / unquote(link) for link in links} == pdfs
    return {path.relative_to(root / "figures").with_suffix("").as_posix() for path in root.glob("figures/**/*.png")}


@pytest.fixture(scope="module")
def polarised(tmp_path_factory):
    """TQU with two splits, a hostile label, a noiseless detector, an unconstrained bin, and no stored maps."""
    folder = tmp_path_factory.mktemp("polarised")
    noisy = {"beam": {"fwhm_arcmin": 80}, "noise": {"net_uk_sqrt_s": 30, "knee_hz": 0.02}, "weight": 1}
    names = ["A", "B", f"noisy {LABEL}", "D", "E", LABEL]
    detectors = {name: {**noisy, "angle_deg": 60 * index} for index, name in enumerate(names)}
    del detectors[LABEL]["noise"]
    config = tiny_config(
        folder,
        sky={"fields": "TQU"},
        detectors=detectors,
        splits={"one": {"detectors": names[:3]}, "two": {"detectors": names[3:]}},
        filters=[{"kind": "highpass", "cutoff_hz": 0.06}],
        binnings={"b": {"edges": [2, 10, 60, 90, 120]}},
        monte_carlo={"signal": 4, "noise": 4, "signal_noise": 12, "per_job": 12, "store_maps": False},
    )
    return finish(config, folder)[1]


@pytest.fixture
def map_config(tmp_path):
    """A noiseless map of the whole sky, with no realisations of any kind."""
    cl = to_cl(toy_spectra())["TT"][:33]
    degrees = hp.Alm.getlm(32)[0]
    alm = np.sqrt(cl[degrees] / 2) * (np.random.default_rng(1).normal(size=(len(degrees), 2)) @ [1, 1j])
    hp.write_map(tmp_path / "sky.fits", hp.alm2map(alm, 16), column_units="uK", dtype=float)
    return {
        "name": "map",
        "sky": {"nside": 16, "lmax": 32, "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"maps": {"W": {"file": "sky.fits", "beam": {"fwhm_arcmin": 60}}}},
        "binnings": {"b": {"width": 8}},
        "monte_carlo": {"signal_noise": 0},
    }


@pytest.mark.slow
def test_a_polarised_run_with_splits(polarised):
    binned = {f"binned/w/b/{name}" for name in ("spectra", "nulls", "ensemble", "distributions", "kernel")}
    assert figures_of(polarised) == {"maps_T", "maps_Q", "maps_U", "pseudo_spectra", "transfer", "noise"} | binned
    page, checks = (polarised / "report.html").read_text(encoding="utf-8"), checks_of(polarised)
    assert page.count('src="data:image/png') == page.count("src=") == 12
    assert "<script" not in page
    assert f"the detector {LABEL}: treated as noiseless" in html.unescape(page)
    assert "Table of the cross-only estimate" in page
    assert set(checks["Bias"]) == {"name", "window", "binning", "passed", "value", "text"}
    assert checks["Unconstrained bins"]["passed"] is checks["Warnings"]["passed"] is False
    assert "too few to invert the joint covariance" in page
    nulls = read_csv(polarised / "bandpowers/w/b/null_tests.csv")
    assert checks["Null tests"]["value"] == pytest.approx(min(float(row["pte"]) for row in nulls))
    assert all(f"<td>{row['spectrum']}<td>{float(row['chi2']):.1f}<td>" in page for row in nulls)


def test_a_noiseless_map_and_the_upkeep_of_its_figures(map_config, tmp_path):
    _, root = finish(map_config, tmp_path)
    assert figures_of(root) == {"maps_T", "pseudo_spectra", "binned/observed/b/kernel"}
    assert "the map W: treated as noiseless" in checks_of(root)["Noise model"]["text"]
    assert not any(check["passed"] is False for check in checks_of(root).values())
    assert "transfer function is exactly 1" in (root / "report.html").read_text(encoding="utf-8")

    rebinned = merged(map_config, {"binnings": {"b": None, "c": {"width": 5}, "d": {"width": 10}}})
    assert "figures" not in finish(rebinned, tmp_path)[0]
    assert sorted(path.name for path in root.glob("figures/binned/observed/*")) == ["c", "d"]

    (root / "figures/maps_T.png").write_bytes(b"")
    with pytest.raises(InputError, match=r"maps_T\.png is missing or cut short"):
        finish(map_config, tmp_path)
    (root / "figures/maps_T.png").unlink()
    (root / "figures/noise.png").touch()
    (root / "figures/noise.pdf").touch()
    assert finish(map_config, tmp_path)[0] == ["figures", "report"]
    assert figures_of(root) == {"maps_T", "pseudo_spectra", "binned/observed/b/kernel"}


_PROBE = """<script>addEventListener("load", () => {
  const page = document.documentElement, top = id => document.querySelector(id).getBoundingClientRect().top;
  const found = {
    title: document.title, scripts: document.scripts.length, overflow: page.scrollWidth - page.clientWidth,
    images: [...document.images].map(image => image.naturalWidth), checks: top(".checks"), spectrum: top("img"),
    dead: [...document.links].filter(link => link.hash && !document.querySelector(link.hash)).length,
    text: document.querySelector(".checks").innerText,
  };
  document.body.textContent = "FOUND" + JSON.stringify(found) + "FOUND";
})</script>"""


@pytest.mark.slow
def test_the_page_in_a_browser(polarised, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("put chromium on PATH to run this test")
    page = tmp_path / "report.html"  # away from the run, so it can lean on no other file
    page.write_text((polarised / "report.html").read_text(encoding="utf-8") + _PROBE, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [browser, *flags, "--window-size=1366,900", "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("FOUND(.*)FOUND", dom)[1]))
    assert (found["title"], found["scripts"]) == ("tiny: MASTER bandpowers", 1)
    assert found["overflow"] == found["dead"] == 0
    assert len(found["images"]) == 12
    assert min(found["images"]) > 1000
    assert found["spectrum"] < found["checks"] < 800
    assert LABEL in found["text"]


@pytest.mark.slow
def test_snakemake_remakes_a_figure_and_makes_its_own_report(map_config, tmp_path):
    _, root = finish(map_config, tmp_path)
    (root / "figures/maps_T.png").unlink()
    snakemake(map_config, tmp_path)
    assert (root / "figures/maps_T.png").exists()
    (root / "spectrum.pdf").unlink()
    snakemake(map_config, tmp_path)
    assert (root / "spectrum.pdf").exists()
    snakemake(map_config, tmp_path, "--report", "all.zip")
    with zipfile.ZipFile(tmp_path / "all.zip") as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist() if "/data/raw/" in name}
    assert names >= {"report.html", "spectrum.png", "maps_T.png", "pseudo_spectra.png", "kernel.png"}


@pytest.mark.slow
def test_the_demo_passes_every_check(demo):
    checks = Store(demo / "checks.zarr").attrs["checks"]
    assert len(checks) == 2 * 16 + 2
    assert {check["name"] for check in checks if not check["passed"]} == {
        "Data against the theory",
        "Optimal estimator",
        "Worth of the realisations",
    }  # notes


def test_many_passes_are_folded_and_failures_and_notes_are_not():
    checks = [Check("Bias", passed, 0.0, f"text{n}") for n, passed in enumerate([True] * 5 + [False, None])]
    page = render_page(Page("run", [], checks, {}, {}, [], ""))
    (folded,) = re.findall(r"<details><summary>5 checks.*?</details>", page, re.S)
    assert [(f"text{n}" in page, f"text{n}" in folded) for n in range(7)] == [(True, n < 5) for n in range(7)]
