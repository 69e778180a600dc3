"""Bad input gets a plain message that names it, before anything is simulated."""

import re

import healpy
import numpy as np
import pytest

from cmbmaster.errors import InputError
from support import merged, read_csv, run_here, snakemake, spectrum_file, tiny_config


def beam_file(folder):
    np.savetxt(folder / "beam.txt", np.column_stack([np.arange(100), np.ones(100)]))
    return {"fwhm_arcmin": None, "file": "beam.txt"}


def holed_map(folder, **keys):
    sky = np.random.default_rng(0).normal(size=12 * 64**2)
    sky[healpy.ang2pix(64, 85, -45, lonlat=True)] = np.nan
    healpy.write_map(folder / "map.fits", sky, coord="C")
    return {"data": {"simulate": None, "maps": {"m": {"file": "map.fits", **keys}}}, "detectors": None, "filters": None}


def a(**changes):
    return {"detectors": {"A": changes}}


CASES = {
    "unknown key": (
        lambda _: {"monte_carlo": {"signals": 3}},
        r"monte_carlo\.signals: unknown key; did you mean 'signal'",
    ),
    "missing file": (
        lambda _: {"windows": {"m": {"file": "absent.fits"}}},
        r"windows\.m\.file: absent\.fits does not exist",
    ),
    "lmax": (lambda _: {"sky": {"lmax": 192}}, r"lmax 192 is above 3\*nside - 1 = 191"),
    "short theory": (
        lambda folder: {"sky": {"spectrum": spectrum_file(folder / "short.txt", lmax=100)}},
        r"sky\.spectrum.*short\.txt.*stops at ell 100",
    ),
    "short beam": (lambda folder: a(beam=beam_file(folder)), r"detectors\.A\.beam.*beam\.txt stops at ell 99"),
    "unobserved": (lambda _: {"windows": {"w": {"ellipse": {"a_deg": 60}}}}, r"windows\.w: \d+ of its .* unobserved"),
    "not finite": (lambda folder: holed_map(folder, units="uK"), r"windows\.w: 1 of its .* not finite"),
    "no units": (holed_map, r"data\.maps\.m.*map\.fits.*units"),
    "other frame": (
        lambda folder: {**holed_map(folder, units="uK"), "sky": {"frame": "galactic"}},
        "sky.frame: equatorial",
    ),
    "other nside": (lambda folder: {**holed_map(folder, units="uK"), "sky": {"nside": 128}}, "sky.nside: 64"),
    "overlap": (lambda _: {"binnings": {"b": {"edges": [20, 60, 50]}}}, r"binnings\.b.*overlap"),
    "narrow": (lambda _: {"binnings": {"b": {"edges": list(range(40, 60, 2))}}}, r"binnings\.b.*too narrow.*at least"),
    "few": (lambda _: {"monte_carlo": {"signal_noise": 5}}, r"signal_noise: 5 realisations are too few for the 4 bins"),
    "no signal": (lambda _: {"monte_carlo": {"signal": 0}}, r"monte_carlo\.signal: 0 realisations are too few"),
    "nyquist": (lambda _: {"filters": [{"kind": "highpass", "cutoff_hz": 100}]}, r"filters\.0: 100.* Nyquist"),
    "pattern": (lambda _: a(noise={"segments": {"3dps*": {"net_uk_sqrt_s": 1}}}), r"no segment matches '3dps\*'"),
    "camb": (
        lambda _: {"sky": {"spectrum": {"camb": {"Ho": 70}, "file": None, "quantity": None, "units": None}}},
        r"sky\.spectrum: CAMB refuses",
    ),
    "plugin": (lambda _: {"filters": [{"kind": "plugin", "plugin": "absent:f"}]}, "absent:f cannot be imported"),
    "sharp purification": (
        lambda _: {
            "sky": {"fields": "TQU"},
            "data": {"simulate": {"hwp_hz": 0.13}},
            "windows": {"w": {"purify_b": True}},
        },
        r"windows\.w: purify_b needs",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_message_names_the_cause(case, tmp_path):
    change, message = CASES[case]
    with pytest.raises(InputError, match=message):
        run_here(merged(tiny_config(tmp_path), change(tmp_path)), tmp_path)
    assert not list(tmp_path.glob("results/*/realisations"))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["unknown key", "missing file", "narrow"])
def test_the_workflow_ends_on_it_with_no_traceback(case, tmp_path):
    change, message = CASES[case]
    done = snakemake(merged(tiny_config(tmp_path), change(tmp_path)), tmp_path, check=False)
    assert done.returncode != 0
    assert re.search(message, done.stdout.splitlines()[-1])
    assert "Traceback" not in done.stdout
    assert not list(tmp_path.glob("results/*/realisations"))


def test_bins_below_the_filter_are_flagged_and_leave_the_others_alone(tmp_path):
    config = tiny_config(tmp_path, filters=[{"kind": "highpass", "cutoff_hz": 0.15}])
    config["binnings"] = {"b": {"edges": [2, 20, 70, 120]}, "c": {"edges": [20, 70, 120]}}
    assert any("1 bands unconstrained" in each for each in run_here(config, tmp_path)[1])
    rows, without = (read_csv(tmp_path / f"results/tiny/bandpowers/w/{name}/bandpowers.csv") for name in "bc")
    assert (rows[0]["Dl"], rows[0]["error"]) == ("nan", "nan")
    assert rows[1:] == without
