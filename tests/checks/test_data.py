"""Whole runs on data that break the model: each fault fails its check, and the key that it names mends it."""

import re
from dataclasses import replace

import healpy
import numpy as np
import pytest
import yaml

import cmbmaster
from cmbmaster.checks.bandpowers import noise_level
from cmbmaster.store.stores import Store
from likelihood.whole_skies import LENSING, Sky
from skies import BAND, EDGES, NPIX, NSIDE, PITTED, Z, flat_dl, sky
from support import ROOT, assert_consistent, merged, result_of, run_here
from surveys import survey

SKY = sky(np.random.default_rng(0))
NOISY = SKY + np.random.default_rng(1).normal(0, 60, NPIX)


def config_for(folder, values, mask=BAND, **keys):
    for name, each in (("m", values), ("mask", mask)):
        healpy.write_map(folder / f"{name}.fits", each, dtype=float, overwrite=True)
    np.savetxt(folder / "theory.txt", np.column_stack([np.arange(101), flat_dl(100)]), header="ell TT")
    theory = {"file": "theory.txt", "quantity": "Cl", "units": "uK2"}
    return {
        "name": "m",
        "sky": {"nside": NSIDE, "pixel_window": False, "spectrum": theory},
        "data": {"maps": {"m": {"file": "m.fits", "units": "uK", **keys}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"b": {"edges": EDGES}},
        "monte_carlo": {"signal": 16, "noise": 32, "signal_noise": 48},
    }


def checks_of(config, folder):
    """Those that are made before the report, by name. Each failure has been a warning."""
    said, root = run_here(config, folder)[1], folder / "results" / config["name"]
    stores = [root / "setup/validated.zarr", *root.glob("bandpowers/*/*/bandpowers.zarr")]
    found = [check for path in stores for check in Store(path).attrs["checks"]]
    assert all(any(check["text"] in text for text in said) for check in found if check["passed"] is False)
    return {check["name"]: check for check in found}


def failures(config, folder):
    return {name: check["text"] for name, check in checks_of(config, folder).items() if check["passed"] is False}


def assert_right(config, folder):
    assert failures(config, folder) == {}
    result = result_of(config, folder)
    assert_consistent((result.Dl - result.theory) / result.error)


def test_clean_data_pass_and_their_chi2_is_noted(tmp_path):
    config = config_for(tmp_path, NOISY, PITTED, noise={"rms_uk": 60})
    checks, result = checks_of(config, tmp_path), result_of(config, tmp_path)
    note = checks.pop("Data against the theory")
    assert [check["passed"] for check in checks.values()] == [True] * 7
    offset, scale = result.Dl - result.theory, result.error / np.hypot(result.error, result.error_noise)
    assert note["value"] == pytest.approx(offset * scale @ np.linalg.solve(result.covariance, offset * scale))
    assert note["passed"] is None


@pytest.mark.parametrize(
    ("factor", "check", "words"),
    [
        (10, "Negative power", "More noise was subtracted"),
        (1e-6, "Noise against the data", "as if in K"),
        (1e-3, "Noise against the data", r"e\+0[56] ± .* times the model's noise"),
    ],
)
def test_noise_in_the_wrong_unit_is_found(factor, check, words, tmp_path):
    values = SKY + np.random.default_rng(1).normal(0, 100, NPIX)
    found = failures(config_for(tmp_path, values, noise={"rms_uk": 100 * factor}), tmp_path)
    assert re.search(f"{words}.*data.maps.<map>.noise", found[check])


@pytest.mark.parametrize(("bins", "verdict"), [(4, None), (5, True)])
def test_dust_is_not_taken_for_wrong_noise_however_few_the_bins(bins, verdict):
    dusty = Sky(ghz=(220,), noise=(3e-2,), r=0, dust=40, edges=tuple(range(20, 21 + 35 * bins, 35)), fsky=0.3)
    [check] = noise_level(replace(dusty.bandpowers(), theory=dusty.tophats @ LENSING))
    assert check.passed is verdict
    assert ("cannot tell wrong noise from dust" in check.text) == (verdict is None)


def test_noise_that_the_samples_contradict_is_found(tmp_path):
    louder = {"simulate": {"actual": {"detectors": {"A": {"noise": {"net_uk_sqrt_s": 800}}}}}}
    config = survey(tmp_path, data=louder, detectors={"A": {"noise": {"net_uk_sqrt_s": 400}}}, filters=[])
    config["binnings"]["b"] = {"width": 8}
    assert "detectors.<name>.noise" in failures(config, tmp_path)["Noise against the data"]


def test_pixels_filled_with_zeros_are_found_and_can_be_left_out(tmp_path):
    config = merged(config_for(tmp_path, SKY * (Z > 0.5)), {"windows": {"w": {"file": None}}})
    assert "data.maps.m.unobserved" in failures(config, tmp_path)["Constant regions"]
    assert_right(merged(config, {"data": {"maps": {"m": {"unobserved": 0}}}}), tmp_path)


def test_the_zeros_of_a_map_from_toast_are_found(reference, tmp_path):
    path = reference / "tod/toast_binned_map.fits"
    nside = healpy.get_nside(healpy.read_map(path))
    config = {
        "name": "toast",
        "sky": {"nside": nside, "lmax": 64},
        "data": {"maps": {"m": {"file": str(path), "units": "K"}}},
    }
    config["sky"]["spectrum"] = config_for(tmp_path, SKY)["sky"]["spectrum"]
    assert any("exactly 0 µK in 9" in text for text in run_here(config, tmp_path, until=("validate",))[1])


def test_an_offset_is_found_and_can_be_removed(tmp_path):
    config = config_for(tmp_path, SKY + 100, PITTED)
    assert "filters: [{kind: dipole}]" in failures(config, tmp_path)["Monopole and dipole"]
    assert_right({**config, "filters": [{"kind": "dipole"}]}, tmp_path)


def test_noise_beyond_lmax_that_is_not_modelled_is_found(tmp_path):
    values = np.random.default_rng(2).normal(0, 60, NPIX)
    assert "give the map's noise" in failures(config_for(tmp_path, values, PITTED), tmp_path)["Power from beyond lmax"]


@pytest.mark.parametrize(("factor", "word"), [(2, "small"), (0.5, "large")])
def test_a_fiducial_far_from_the_estimate_is_found(factor, word, tmp_path):
    config = merged(config_for(tmp_path, factor * SKY), {"monte_carlo": {"fiducial": "theory"}})
    assert f"error bar is too {word}" in failures(config, tmp_path)["Fiducial sky"]
    with pytest.warns(cmbmaster.InputWarning, match="Fiducial sky"):
        cmbmaster.load(tmp_path / "results/m").rebin([2, 22, 42])
    assert failures(merged(config, {"monte_carlo": {"fiducial": "estimate"}}), tmp_path) == {}


def test_errors_that_rest_on_a_few_modes_of_a_sky_unlike_the_theory_are_found(tmp_path):
    name, ell = "Modes behind the error bars", np.arange(101)
    gain = (np.maximum(ell, 2) / 30) ** -0.6
    steep = healpy.alm2map(healpy.almxfl(healpy.map2alm(SKY), gain), NSIDE)
    config = merged(config_for(tmp_path, steep), {"binnings": {"b": {"edges": [2, 10, 30, 50]}}})
    check = checks_of(config, tmp_path)[name]
    assert check["passed"] is False
    assert "Too few modes fix those of TT ℓ = 2–9" in check["text"]
    higher = {"binnings": {"b": {"edges": [20, 35, 50]}}, "windows": {"w": {"apodise_deg": 15}}}
    assert checks_of(merged(config, higher), tmp_path)[name]["passed"]

    np.savetxt(tmp_path / "near.txt", np.column_stack([ell, flat_dl(100) * gain**2]), header="ell TT")
    near = {"file": "near.txt", "quantity": "Cl", "units": "uK2"}
    assert checks_of(merged(config, {"sky": {"spectrum": near}}), tmp_path)[name]["passed"]
    assert name not in checks_of(merged(config, {"monte_carlo": {"fiducial": {"spectrum": near}}}), tmp_path)


def test_analytic_errors_that_leakage_outgrows_are_found(tmp_path):
    config = config_for(tmp_path, sky(np.random.default_rng(3), fwhm_arcmin=300), PITTED, beam={"fwhm_arcmin": 300})
    assert (
        "monte_carlo.signal_noise"
        in failures(merged(config, {"monte_carlo": {"signal_noise": 0}}), tmp_path)["Analytic errors"]
    )


def test_the_bias_check_sees_another_sky_even_when_the_fiducial_is_the_theory(tmp_path):
    filters = [{"kind": "highpass", "cutoff_hz": 0.03}, {"kind": "lowpass", "cutoff_hz": 0.35}]
    config = survey(
        tmp_path, filters=filters, monte_carlo={"signal": 64, "fiducial": "theory", "ranges": 0, "tilted": 32}
    )
    assert "monte_carlo.ranges" in failures(config, tmp_path)["Bias"]
    assert "Bias" not in failures(merged(config, {"monte_carlo": {"ranges": None}}), tmp_path)


def test_the_readmes_config_is_right_on_wmap(reference, tmp_path):
    """Only the resolution is changed. The independent answer is healpy's fit and the library's bandpowers."""
    config = yaml.safe_load(re.search(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1])
    files = ("wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits", "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    for name, file in zip(("w.fits", "mask.fits"), files, strict=True):
        (tmp_path / name).symlink_to(reference / "wmap7" / file)
    theory = {"file": str(reference / "spectra/planck2018_bestfit.theory_cl"), "quantity": "Dl", "units": "uK2"}
    changes = {"sky": {"nside": 32, "lmax": 64, "spectrum": theory}, "binnings": {"dl30": {"width": 10, "stop": 42}}}
    config = merged(config, {**changes, "name": "w"})
    assert failures(config, tmp_path) == {}
    result = result_of(config, tmp_path, "clean", "dl30")
    assert_consistent((result.Dl - result.theory) / result.error)
    values, mask = 1000 * healpy.read_map(tmp_path / "w.fits", dtype=float), healpy.read_map(tmp_path / "mask.fits")
    removed = healpy.remove_dipole(np.where(mask, values, healpy.UNSEEN))
    direct = cmbmaster.estimate(removed, mask, range(2, 43, 10), fwhm_arcmin=13)
    assert np.all(np.abs(result.Dl + result.noise - direct.Dl) < 0.3 * result.error)  # its fit takes a little sky
    assert "Monopole and dipole" in failures(merged(config, {"filters": None}), tmp_path)
