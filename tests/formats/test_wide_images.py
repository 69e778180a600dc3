"""CAR images that are wider than 360°: what either end holds is read, and runs that lost it are corrected."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from cmbmaster.errors import InputWarning
from cmbmaster.formats.maps.image_sky import image_layout
from cmbmaster.formats.maps.images import map_images
from cmbmaster.formats.maps.templates import read_image_template
from cmbmaster.formats.maps.variance import image_variance, image_variance_layout
from cmbmaster.formats.maps.weights import read_image_hits
from cmbmaster.inputs.grids import read_mask
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from map_files import map_run, table, write
from support import request_for

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")
STEP = 5.0
BEHIND = Car.covering(36, (140, 220), (-30, 30), poles=False)  # across RA 180


def sky_at(lon_deg, lat_deg):
    return 3 + np.cos(np.radians(lon_deg - 20)) + np.sin(np.radians(lat_deg))


def patch_at(lon_deg, lat_deg):
    """80° square, about RA 180."""
    return 1.0 * (np.abs(lon_deg % 360 - 180) < 40) * (np.abs(lat_deg) < 40)


def image(path, values_at=sky_at, *, step=-STEP, width=400, pad=np.nan, middle=0, reference=0, planes=1, **keywords):
    """An image `width` degrees wide about the longitude `middle`, with `pad` beyond 180° from there."""
    columns = round(width / abs(step))
    offset = step * (np.arange(columns) - columns // 2)
    values = values_at(middle + offset, STEP * (np.arange(36)[:, None] - 17.5))
    if pad is not None:
        values[:, (offset < -180) | (offset >= 180)] = pad
    header = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": step, "CDELT2": STEP, "CRPIX2": 18.5, "CRVAL2": 0}
    header |= {"CRPIX1": columns // 2 + 1 + reference, "CRVAL1": middle + reference * step}
    fits.writeto(path, np.squeeze(np.multiply.outer(np.ones(1) * planes, values)), fits.Header(header | keywords))
    return path


def on(car, values_at=sky_at):
    lon_deg = car.west_deg + car.width_deg * np.arange(car.columns)
    return values_at(lon_deg, car.lat_deg[:, None]).ravel()


def mask_on(grid, path):
    return read_mask(path, grid, lambda stated: (stated, stated))


@pytest.mark.parametrize("step", [STEP, -STEP])
@pytest.mark.parametrize("pad", [np.nan, 0, -1.6375e30, None])
@pytest.mark.parametrize(("width", "middle", "reference"), [(400, 0, 0), (365, 15, -60), (800, -20, 100)])
def test_every_kind_of_map_has_all_its_pixels(tmp_path, step, pad, width, middle, reference):
    path = image(tmp_path / "a.fits", step=step, pad=pad, width=width, middle=middle, reference=reference)
    with map_images(path) as images:
        layout = image_layout(images, units="uK")
        np.testing.assert_allclose(layout.read(layout.car).values[0], on(layout.car))
        np.testing.assert_allclose(layout.read(BEHIND).values[0], on(BEHIND))
        weights = image_variance_layout(images, relative=False, units="1/uK2")
        np.testing.assert_allclose(image_variance(weights, BEHIND, polarised=False).elements["TT"], 1 / on(BEHIND))
    np.testing.assert_allclose(read_image_hits(path, BEHIND, None, None)[0], on(BEHIND))
    np.testing.assert_allclose(read_image_template(path, BEHIND, polarised=False).values[0], on(BEHIND))
    np.testing.assert_allclose(mask_on(BEHIND, path), on(BEHIND))


@pytest.mark.parametrize("step", [1, -1, 0.7, -0.7])
@pytest.mark.parametrize("pad", [np.nan, 0, None])
def test_a_mask_keeps_its_area_on_other_pixels(tmp_path, step, pad):
    path = image(tmp_path / "mask.fits", patch_at, step=step, pad=pad, middle=0.5)
    assert mask_on(Healpix(16), path).mean() == pytest.approx(80 / 360 * np.sin(np.radians(40)), rel=0.02)


def test_zeros_beside_the_padding_are_values(tmp_path):
    path = image(tmp_path / "a.fits", planes=np.array([4, 0, 0, 8, 0, 8]), BUNIT="1.0 uK2")
    with map_images(path) as images:
        elements = image_variance(image_variance_layout(images, relative=False), BEHIND, polarised=True).elements
    np.testing.assert_allclose(elements["UU"], 8 * on(BEHIND))
    np.testing.assert_array_equal(elements["TQ"], 0)


@pytest.mark.parametrize("grid", [BEHIND, Healpix(4)])
def test_ends_that_disagree_draw_a_warning(tmp_path, grid):
    with pytest.warns(InputWarning, match=r"400° wide, and its two ends disagree in 288 .* Cut the image to 360°"):
        mask_on(grid, image(tmp_path / "mask.fits", pad=0.5))


def test_a_pole_at_180_degrees_places_pixels_as_astropy_does(tmp_path):
    path = image(tmp_path / "a.fits", width=100, middle=180, LONPOLE=180.0, LATPOLE=90.0)
    lon_deg, lat_deg = WCS(fits.getheader(path)).pixel_to_world_values(*np.indices((36, 20))[::-1])
    np.testing.assert_allclose(fits.getdata(path), sky_at(lon_deg, lat_deg))
    np.testing.assert_allclose(mask_on(BEHIND, path), on(BEHIND))


def car_run(folder, entry=None, lon_deg=(140, 220), **sections):
    entry = {"file": image(folder / "m.fits", width=360).name, "units": "uK", **(entry or {})}
    config = map_run(folder, {"m": entry}, **sections)
    del config["sky"]["nside"]
    config["sky"] |= {"lmax": 8, "car": {"resolution_arcmin": 60 * STEP, "lon_deg": lon_deg, "lat_deg": [-30, 30]}}
    return config


ROLES = [
    ({"wide_map"}, {"file": "x.fits"}, {}),
    ({"wide_map"}, {}, {"filters": [{"kind": "kspace", "lx": 2, "mask": "x.fits"}]}),
    ({"wide_mask"}, {}, {"windows": {"w": {"file": "x.fits"}}}),
    ({"wide_mask"}, {}, {"windows": {"w": {"maps": {"m": {"file": "x.fits", "hdu": 0}}}}}),
    ({"wide_mask"}, {}, {"filters": [{"kind": "deproject", "templates": "x.fits"}]}),
    ({"wide_noise"}, {"noise": {"hits": "x.fits", "rms_uk": 1}}, {}),
    ({"wide_noise"}, {"noise": {"variance": "x.fits", "units": "1/uK2"}}, {}),
    ({"wide_own_noise", "wide_own_signal_noise"}, {"simulations": {"noise": ["n.fits", "x.fits"]}}, {}),
]


@pytest.mark.parametrize(("names", "entry", "sections"), ROLES)
@pytest.mark.parametrize(
    ("pad", "lon_deg", "lost"),
    [(np.nan, [140, 220], True), (0, [140, 175], True), (None, [140, 220], False), (np.nan, [185, 260], False)],
)
def test_a_car_run_is_corrected_if_it_lost_its_own_pixels(tmp_path, names, entry, sections, pad, lon_deg, lost):
    image(tmp_path / "x.fits", pad=pad)  # the padding at its western end stands for 160° to 180°
    image(tmp_path / "n.fits", width=360, planes=2)
    config = car_run(tmp_path, entry, lon_deg, **sections)
    assert set(request_for(config, tmp_path).corrected) == (names if lost else set())


@pytest.mark.parametrize(("middle", "lost"), [(0, True), (180, False)])
def test_a_healpix_run_is_corrected_if_its_mask_had_weight_under_the_padding(tmp_path, middle, lost):
    image(tmp_path / "x.fits", patch_at, middle=middle)
    entry = {"file": write(tmp_path / "m.fits", table({"T": np.ones(192)}, "uK", COORDSYS="C"))}
    config = map_run(tmp_path, {"m": entry}, windows={"w": {"file": "x.fits"}})
    assert list(request_for(config, tmp_path).corrected) == (["wide_mask"] if lost else [])
