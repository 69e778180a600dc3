"""The checks of gain, efficiency and angle, through the library, on skies that healpy made."""

import ast
import re
import warnings

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster.checks.polarisation import own_angle
from cmbmaster.checks.relative_calibration import compare
from cmbmaster.errors import InputError
from frequency_maps import galactic_cl, gaussian_alm, miscalibrated, noisy, seen
from skies import EDGES, LMAX, NSIDE, Z
from support import threshold, to_cl, toy_spectra

THEORY = to_cl(toy_spectra(LMAX, bb=0.2))
MASK = np.sin(np.pi / 2 * np.clip((np.abs(Z) - 0.2) / 0.3, 0, 1)) ** 2
RMS_UK = 1.0
RELATIVE, PARITY, MIXED = TITLES = "Maps against each other", "EB and TB", "E lost or mixed with B"
ALL_THREE = {"gain": 1.05, "polarisation_efficiency": 0.9, "angle_deg": 2.0}


def splits_of(dust=(0.03, 0.09), cmb=1.0, seed=0):
    """Two splits of each of some maps, in which the dust has these amplitudes. At 1 it has a third of the CMB's EE."""
    rng = np.random.default_rng(seed)
    sky, foreground = gaussian_alm(rng, THEORY), gaussian_alm(rng, galactic_cl(8, LMAX))
    skies = [seen(cmb * sky + amplitude * foreground, NSIDE, 120) for amplitude in dust]
    return {name: [noisy(rng, each, RMS_UK) for _ in range(2)] for name, each in zip("abc", skies, strict=False)}


def spoiled(maps, name, **error):
    return maps | {name: [miscalibrated(split, **error) for split in maps[name]]}


def failures(call):
    """What `call` returns, and the text of each check of calibration that it fails, by title."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    messages = [str(each.message).split(": ", 1) for each in caught]
    return result, {message[0]: message[1] for message in messages if message[0] in TITLES}


def analysed(maps, theory=THEORY, **keywords):
    common = {"splits": True, "fwhm_arcmin": 120, "pixel_window": False, "mask": MASK}
    fields = [cmbmaster.Field(each, name=name, **common | keywords.get(name, {})) for name, each in maps.items()]
    return failures(lambda: cmbmaster.Workspace(fields, lmax=LMAX, theory=theory).bandpowers(EDGES))


def named(text):
    found = re.findall(r"calibration=(\{.*?\}) for (\w+)", text)
    return {name: ast.literal_eval(values) for values, name in found}


@pytest.mark.parametrize("theory", [THEORY, None])
@pytest.mark.parametrize("key", ALL_THREE)
def test_each_error_is_named_alone_with_its_size(key, theory):
    result, failed = analysed(spoiled(splits_of(), "b", **{key: ALL_THREE[key]}), theory)
    assert set(failed) == ({RELATIVE, PARITY} if key == "angle_deg" else {RELATIVE})
    (value,) = named(failed[RELATIVE])["b"].values()
    assert named(failed[RELATIVE]) == {"b": {key: value}}
    error = float(re.search(r"± ([\d.]+)", failed[RELATIVE])[1])
    assert abs(value - ALL_THREE[key]) < threshold(6) * error
    assert compare(result, "b", "a")[key].value == pytest.approx(-compare(result, "a", "b")[key].value, abs=error / 10)


def test_the_named_values_include_what_was_already_undone_and_pass():
    maps = spoiled(splits_of(), "b", **ALL_THREE)
    _, failed = analysed(maps, b={"calibration": {"gain": 0.95, "angle_deg": -3}})
    calibration = named(failed[RELATIVE])["b"]
    assert list(calibration) == list(ALL_THREE)
    assert not analysed(maps, b={"calibration": calibration})[1]


def test_the_odd_one_of_three_is_blamed_and_of_two_the_one_with_eb():
    _, failed = analysed(spoiled(splits_of(dust=(0.03, 0.06, 0.09)), "a", gain=1.05))
    assert list(named(failed[RELATIVE])) == ["a"]
    _, failed = analysed(spoiled(splits_of(), "a", angle_deg=-4))
    assert list(named(failed[RELATIVE])) == list(named(failed[PARITY])) == ["a"]


def test_an_angle_that_the_maps_share_is_found_from_eb_and_undone_with_the_rest():
    maps = spoiled(spoiled(splits_of(), "a", angle_deg=3), "b", angle_deg=3)
    assert list(analysed(maps)[1]) == [PARITY]
    maps = spoiled(maps, "b", angle_deg=3)
    calibrations = named(analysed(maps)[1][RELATIVE])
    assert not analysed(maps, **{name: {"calibration": each} for name, each in calibrations.items()})[1]


@pytest.mark.parametrize(
    ("error", "declared", "fails"),
    [
        ({"gain": 1.05}, {"gain_error": 0.03}, False),
        ({"gain": 1.05}, {"beam_modes": np.full(LMAX + 1, 0.03)}, False),
        ({"gain": 1.05}, {"gain_error": 0.005}, True),
        ({"gain": 1.05}, {"polarisation_efficiency_error": 0.05}, True),
        ({"polarisation_efficiency": 0.9}, {"polarisation_efficiency_error": 0.05}, False),
        ({"polarisation_efficiency": 0.9}, {"gain_error": 0.1}, True),
    ],
)
def test_a_declared_error_excuses_only_its_own_kind_and_size(error, declared, fails):
    assert bool(analysed(spoiled(splits_of(), "b", **error), b=declared)[1]) == fails


@pytest.mark.parametrize("theory", [THEORY, None])
@pytest.mark.parametrize(
    ("dust", "cmb"), [((0.5, 1.5), 1), ((1, 20), 1), ((3, 3.6), 1), ((1.5, 0.5), 1), ((1, 3), 0), ((0, 0), 1)]
)
def test_dust_is_not_taken_for_a_calibration(dust, cmb, theory):
    assert not analysed(splits_of(dust, cmb), theory)[1]


def test_the_sky_that_two_masks_do_not_share_is_not_taken_for_a_gain():
    assert not analysed(splits_of(dust=(0, 0)), b={"mask": MASK * np.clip(2 * Z + 1.2, 0, 1)})[1]


@pytest.mark.parametrize("angle_deg", [-2, 20, 45, -70, 90])
def test_one_map_gives_its_angle(angle_deg):
    sky = miscalibrated(splits_of()["a"][0], angle_deg=angle_deg)
    field = cmbmaster.Field(sky, MASK, fwhm_arcmin=120, pixel_window=False, rms_uk=RMS_UK)
    result, failed = failures(lambda: cmbmaster.Workspace(field, lmax=LMAX, theory=THEORY).bandpowers(EDGES))
    found, error = own_angle(result, "map")
    assert abs((found - angle_deg + 90) % 180 - 90) < threshold(5) * error
    assert {title: named(text) for title, text in failed.items()} == {PARITY: {"map": {"angle_deg": round(found, 2)}}}


def test_estimate_finds_an_angle_and_undoes_it():
    def estimate(sky, **keywords):
        return failures(lambda: cmbmaster.estimate(sky, MASK, EDGES, fwhm_arcmin=120, pixel_window=False, **keywords))

    sky = splits_of()["a"][0]
    turned = miscalibrated(sky, **ALL_THREE)
    assert list(estimate(turned)[1]) == [PARITY]
    result, failed = estimate(turned, calibration=ALL_THREE)
    assert not failed
    np.testing.assert_allclose(result.Dl, estimate(sky)[0].Dl, atol=1e-8)


def test_a_turn_that_the_theory_has_is_not_blamed():
    cos, sin = np.cos(np.radians(6)), np.sin(np.radians(6))
    ee, bb, te = (THEORY[name] for name in ("EE", "BB", "TE"))
    turned = {"EE": cos**2 * ee + sin**2 * bb, "BB": sin**2 * ee + cos**2 * bb, "EB": sin * cos * (ee - bb)}
    maps = spoiled(splits_of(dust=(0,)), "a", angle_deg=3)
    assert not analysed(maps, THEORY | turned | {"TE": cos * te, "TB": sin * te})[1]


def test_the_wrong_sign_of_u_is_named():
    maps = splits_of()
    _, failed = analysed(maps | {"b": [split * [[1], [1], [-1]] for split in maps["b"]]})
    assert failed[MIXED].startswith("b: EE is 0.")
    assert "sign of U" in failed[MIXED]


@pytest.mark.parametrize("processing", [None, lambda sky: sky - 0.3 * np.roll(sky, 1, axis=-1)])
def test_a_fields_calibration_reaches_its_noise_and_other_maps(processing):
    def results(error):
        def as_given(sky):
            return miscalibrated(sky, **error)

        rms = error.get("gain", 1) * np.array([5, *[7 * error.get("polarisation_efficiency", 1)] * 2])
        field = cmbmaster.Field(as_given(one), MASK, rms_uk=rms, calibration=error, processing=processing)
        workspace = cmbmaster.Workspace(field, theory=THEORY, realisations=map(as_given, (one, other)), simulations=4)
        return failures(lambda: workspace.bandpowers(EDGES, maps=as_given(other)))[0]

    one, other = splits_of()["a"]
    perfect, undone = results({}), results(ALL_THREE | {"angle_deg": 0 if processing else 30})  # draws would turn too
    for name in ("Dl", "noise", "error", "realisations"):
        np.testing.assert_allclose(getattr(undone, name), getattr(perfect, name), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("calibration", "words"),
    [
        (1.05, "must be a mapping"),
        ({"efficiency": 0.9}, "polarisation_efficiency"),
        ({"gain": 0.01}, "as 1.01"),
        ({"gain": np.nan}, "finite"),
        ({"angle_deg": 2}, "need a map of T, Q and U"),
    ],
)
def test_a_calibration_that_cannot_be_meant_is_refused(calibration, words):
    with pytest.raises(InputError, match=words):
        cmbmaster.Field(np.ones(healpy.nside2npix(NSIDE)), MASK, calibration=calibration)


def test_wmaps_w_and_v_agree(reference):
    def field(band):
        path = reference / f"wmap7/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits"
        return cmbmaster.Field(1e3 * healpy.read_map(path, field=None), mask, name=band, remove="dipole")

    mask = healpy.read_map(reference / "wmap7/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    result, failed = failures(lambda: cmbmaster.Workspace([field("W"), field("V")]).bandpowers(EDGES))
    assert not failed
    assert "gain" in compare(result, "W", "V")
