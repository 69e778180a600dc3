"""A message names the cause, and gives advice that works."""

import warnings

import h5py
import healpy
import numpy as np
import pytest

from cmbmaster import Field, InputError, Workspace
from skies import NPIX, Z, sky
from support import merged, run_here, spectrum_file

MASK = np.sin(np.pi / 2 * Z.clip(0, 1)) ** 2


@pytest.mark.parametrize(
    ("other", "advice"),
    [
        ({}, None),
        ({"mask": 3 * MASK}, None),
        ({"mask": MASK.astype(np.float32)}, None),
        ({"mask": MASK * (Z < 0.999)}, "Use one window for both"),
        ({"purify_b": True}, "Set purify_b for both"),
    ],
)
def test_two_quiet_maps_are_told_what_differs_between_them(other, advice):
    rng = np.random.default_rng(0)
    alm = [healpy.map2alm(sky(rng), 64) for _ in range(3)]
    splits = healpy.alm2map(alm, 32) + rng.normal(size=(2, 2, 3, NPIX))
    options = {"mask": MASK, "splits": True, "pixel_window": False}
    fields = [Field(splits[0], **options), Field(splits[1], **options | other)]
    with warnings.catch_warnings(record=True, action="always") as said:
        Workspace(fields).bandpowers([20, 35, 50])
    found = [str(each.message) for each in said if "differ by little" in str(each.message)]
    assert [advice in message for message in found] == [True] * bool(advice)


def scan(folder, plate_deg):
    """A config for one detector that sees each pixel of a disc 24 times, with the plate at `plate_deg(pixels)`."""
    disc = healpy.query_disc(16, healpy.ang2vec(60, -30, lonlat=True), 0.9)
    lon, lat = healpy.pix2ang(16, np.repeat(disc, 24), lonlat=True)
    plate = plate_deg(len(disc))
    columns = {"lon_deg": lon, "lat_deg": lat, "psi_deg": 20 + lon / 100, "hwp_deg": plate.ravel(), "signal": lat}
    with h5py.File(folder / "tod.h5", "w") as file:
        file.attrs.update(sample_rate_hz=50, frame="equatorial", units="uK")
        for name, values in columns.items():
            file[f"scan/d/{name}"] = values
    return {
        "sky": {"nside": 16, "fields": "TQU", "spectrum": spectrum_file(folder / "theory.txt")},
        "data": {"tod": {"file": "tod.h5"}},
        "detectors": {"d": {}},
        "windows": {"w": {}},
    }


TURNING = 15.0 * np.arange(24)


def test_too_few_angles_are_not_blamed_on_the_window(tmp_path):
    config = scan(tmp_path, lambda pixels: np.tile(np.radians(TURNING), (pixels, 1)))
    with pytest.raises(InputError, match=r"too few angles.*degrees or radians.*sky.fields: T"):
        run_here(config, tmp_path, ["coupling"])
    run_here(merged(config, {"sky": {"fields": "T"}}), tmp_path, ["coupling"])


def test_a_map_with_few_pixels_that_can_be_solved_is_doubted(tmp_path):
    config = scan(tmp_path, lambda pixels: np.outer(np.arange(pixels) < pixels // 20, TURNING))
    assert any("95% of its samples" in said for said in run_here(config, tmp_path, ["coupling"])[1])


ELSEWHERE = {"disc": {"lon_deg": 240, "lat_deg": 30, "radius_deg": 20}}


@pytest.mark.parametrize(
    ("window", "message"),
    [(ELSEWHERE, "Move it"), (ELSEWHERE | {"min_hits": 1}, "Move it"), ({"min_hits": 25}, "Lower min_hits")],
)
def test_an_empty_window_is_given_its_cause(window, message, tmp_path):
    config = scan(tmp_path, lambda pixels: np.tile(TURNING, (pixels, 1)))
    with pytest.raises(InputError, match=message):
        run_here(merged(config, {"windows": {"w": window}}), tmp_path, ["coupling"])
