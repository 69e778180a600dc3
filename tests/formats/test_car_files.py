"""CAR maps, masks and noise maps in files, against what pixell and astropy read in them."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from car_maps import enmap, geometry, written
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.maps.image_sky import image_layout, write_image
from cmbmaster.formats.maps.images import map_images
from cmbmaster.formats.maps.templates import read_image_template
from cmbmaster.formats.maps.variance import image_variance, image_variance_layout
from cmbmaster.inputs.grids import read_mask
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")
STOKES = {"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": 1, "CDELT3": 1}
CAR = Car.covering(60, (-30, 30), (-45, 0), poles=False)


def pattern(shape, wcs):
    """x, y and z, which tell where each pixel is."""
    lat, lon = enmap.posmap(shape, wcs)
    return enmap.enmap([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], wcs)


def positions(car):
    return car.centres(np.arange(car.npix)).T


def read(path, car=None, **options):
    with map_images(path) as images:
        layout = image_layout(images, **{"fields": "TQU", "units": "uK", "convention": "COSMO", **options})
        return layout.read(car or layout.car).values, layout.car


def mask_on(grid, path, frame="equatorial", **options):
    return read_mask(path, grid, lambda stated: (stated or frame, frame), **options)


@pytest.fixture
def sky():
    return pattern(*geometry(3, (-60, 60), (-60, 12)))


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
@pytest.mark.parametrize(("down", "along"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_either_layout_and_direction_gives_the_same_pixels(tmp_path, variant, down, along):
    image = pattern(*geometry(3, variant=variant))
    values, car = read(written(tmp_path / "turned.fits", image[:, ::down, ::along]))
    np.testing.assert_allclose(values, positions(car), atol=1e-12)
    assert car == read(written(tmp_path / "plain.fits", image))[1]


def test_a_cut_out_is_taken_across_the_seam_of_a_whole_sky_and_is_nan_beyond_a_smaller_one(tmp_path, sky):
    behind = Car.covering(60, (150, 210), (-45, 0), poles=False)
    whole = written(tmp_path / "whole.fits.gz", pattern(*enmap.fullsky_geometry(res=np.radians(3))))
    np.testing.assert_allclose(read(whole, behind)[0], positions(behind), atol=1e-12)
    values, own = read(written(tmp_path / "part.fits", sky[:, 8:14, 15:22]), CAR)
    seen = np.isfinite(values[0])
    assert seen.sum() == own.npix
    np.testing.assert_allclose(values[:, seen], positions(CAR)[:, seen], atol=1e-12)


def test_a_header_with_a_cd_matrix_and_a_repeated_column_is_read(tmp_path):
    header = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CD1_1": -10, "CD2_2": 10, "CRPIX1": 19, "CRPIX2": 10}
    lon, lat = WCS(fits.Header(header)).pixel_to_world_values(*np.meshgrid(np.arange(37), np.arange(19)))
    fits.writeto(
        tmp_path / "a.fits",
        healpy.dir2vec(lon.ravel(), lat.ravel(), lonlat=True).reshape(3, 19, 37),
        fits.Header(header),
    )
    values, car = read(tmp_path / "a.fits", frame="galactic")
    assert (car.rows, car.columns) == (19, 36)
    np.testing.assert_allclose(values, positions(car), atol=1e-12)


@pytest.mark.filterwarnings("ignore:FITS file has stokes axis")
@pytest.mark.parametrize(
    ("keywords", "guess"),
    [({}, "COSMO"), (STOKES, "IAU"), ({**STOKES, "POLCCONV": "IAU"}, None), ({**STOKES, "POLCONV": "COSMO"}, None)],
)
def test_the_sign_of_u_is_pixells_and_any_guess_is_said(tmp_path, sky, keywords, guess):
    path = written(tmp_path / "a.fits", sky, **keywords)
    if guess:
        with pytest.warns(InputWarning, match=f"a.fits does not state the sign of U.*taken as {guess}"):
            values, _ = read(path, convention=None)
    else:
        values, _ = read(path, convention=None)
    np.testing.assert_array_equal(values, np.asarray(enmap.read_map(path))[:, ::-1, ::-1].reshape(3, -1))


def test_the_config_states_the_sign_of_u_but_cannot_contradict_the_header(tmp_path, sky):
    path = written(tmp_path / "a.fits", sky)
    np.testing.assert_array_equal(read(path, convention="IAU")[0], read(path)[0] * [[1], [1], [-1]])
    assert len(read(path, convention=None, fields="T")[0]) == 1
    with pytest.raises(InputError, match="gives its convention as IAU"):
        read(written(path, sky, POLCCONV="IAU"))


def test_images_of_each_field_are_told_by_their_names_or_by_the_config(tmp_path, sky):
    def write(names):
        images = [fits.ImageHDU(np.asarray(sky[i]), sky.wcs.to_header(), name) for i, name in zip((2, 0, 1), names)]  # noqa: B905
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "a.fits", overwrite=True)
        return tmp_path / "a.fits"

    np.testing.assert_allclose(read(write("UIQ"), CAR)[0], positions(CAR), atol=1e-12)
    np.testing.assert_allclose(read(write([None] * 3), CAR, hdu=[2, 3, 1])[0], positions(CAR), atol=1e-12)
    with pytest.warns(InputWarning, match="three images are taken as T, Q and U in that order"):
        read(tmp_path / "a.fits")


def test_the_reference_maps_are_what_pixell_reads(reference):
    cube, apart = reference / "car/MM_unlensed_071123.fits", reference / "car/mps_car_small.fits"
    for path, images in (
        (cube, enmap.read_map(str(cube))),
        (apart, [enmap.read_map(str(apart), hdu=n) for n in range(3)]),
    ):
        values, car = read(path)
        lat, lon = np.degrees(images[0].posmap())
        np.testing.assert_array_equal(values[:, car.pixels_at(lon, lat)], images)
    mask = enmap.read_map(str(reference / "car/msk_car_small.fits"))
    lat, lon = np.degrees(mask.posmap())
    other = read(cube)[1]
    np.testing.assert_array_equal(mask_on(other, reference / "car/msk_car_small.fits")[other.pixels_at(lon, lat)], mask)


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, {}, r"TAN projection.*Reproject it to CAR.*enmap\.project"),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, {}, "CEA projection, which only a mask can have. Reproject"),
        ({"CRVAL2": -30.0}, {}, "CRVAL2 = -30.0, not 0.*Reproject"),
        ({"PC1_2": 0.1}, {}, "PC1_2 = 0.1.*Reproject"),
        ({"CDELT1": -2.9}, {}, "does not divide 360°. Reproject"),
        ({"CRPIX2": 200}, {}, "beyond a pole"),
        ({"CRPIX2": 21.0}, {}, "not cut-outs of one grid"),
        ({"CDELT2": "x"}, {}, "lacks a usable CDELT"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, {}, "a longitude and then a latitude"),
        ({"WEIGHTED": True}, {}, "sky times its weights"),
        ({}, {"units": None}, "does not state its units"),
        ({"COORDSYS": "C"}, {"frame": "galactic"}, "gives its frame as equatorial"),
        ({}, {"columns": [0, 1, 3]}, "no single plane 3"),
        ({}, {"hdu": 1}, "no single image 1"),
    ],
)
def test_what_cannot_be_used_is_refused(tmp_path, sky, keywords, options, message):
    with pytest.raises(InputError, match=f"a.fits.*{message}"):
        read(written(tmp_path / "a.fits", sky, **keywords), CAR, **options)


def smooth(vectors):
    return 0.6 + 0.3 * vectors[1] - 0.1 * vectors[2]


def test_a_mask_of_any_grid_or_frame_has_its_weights_where_they_belong(tmp_path, sky):
    expected = smooth(positions(CAR))
    np.testing.assert_allclose(mask_on(CAR, written(tmp_path / "same.fits", smooth(sky))), expected, atol=1e-12)
    finer = written(tmp_path / "finer.fits", smooth(pattern(*enmap.fullsky_geometry(res=np.radians(0.75)))))
    np.testing.assert_allclose(mask_on(CAR, finer), expected, atol=3e-3)  # a pixel's shift would make 1.6e-2
    np.testing.assert_allclose(mask_on(Healpix(8), finer), smooth(positions(Healpix(8))), atol=3e-3)
    galactic = healpy.Rotator(coord="GC")(positions(Healpix(16)))
    healpy.write_map(tmp_path / "healpix.fits", smooth(galactic), coord="G")
    there = healpy.vec2dir(healpy.Rotator(coord="CG")(positions(CAR)))
    interpolated = healpy.get_interp_val(smooth(galactic), *there)
    np.testing.assert_allclose(mask_on(CAR, tmp_path / "healpix.fits"), interpolated, atol=1e-6)
    healpy.write_map(tmp_path / "bare.fits", smooth(galactic))
    with pytest.warns(InputWarning, match="states no frame, and is taken to be equatorial"):
        mask_on(CAR, tmp_path / "bare.fits")
    with pytest.raises(InputError, match="nowhere above zero in the run's pixels"):
        mask_on(Car.covering(60, (150, 210), (-45, 0), poles=False), tmp_path / "same.fits")


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.slow
def test_acts_cea_mask_keeps_its_place_and_its_area(reference):
    path, car = reference / "act/surveyMask.fits.gz", Car.covering(2700, (-65, 65), (-12, 8), poles=False)
    weights, (image, header) = mask_on(car, path), fits.getdata(path, header=True)
    assert weights @ car.areas(np.arange(car.npix)) == pytest.approx(
        image.sum(dtype=float) * np.radians(1 / 120) ** 2, rel=1e-3
    )
    rows, columns = np.random.default_rng(0).integers(image.shape, size=(20_000, 2)).T
    found = weights[car.pixels_at(*WCS(header).pixel_to_world_values(columns, rows))]
    whole = np.isin(found, (0, 1))
    assert whole.mean() > 0.9
    assert np.mean(found[whole] != image[rows, columns][whole]) < 1e-3


def test_noise_maps_are_scalars_diagonals_or_matrices_and_must_say_what_they_hold(tmp_path, sky):
    def variance(image, keywords=(), **options):
        with map_images(written(tmp_path / "ivar.fits", image, **dict(keywords))) as images:
            layout = image_variance_layout(images, **{"relative": False, **options})
            return image_variance(layout, CAR, polarised=True).elements

    weight, expected = smooth(sky), 1 / smooth(positions(CAR))
    matrix, inverse = np.array([[4, 0.3, 0.2], [0.3, 2, -0.5], [0.2, -0.5, 1]]), {"quantity": "inverse_variance"}
    np.testing.assert_allclose(variance(weight, {"BUNIT": "1/mK^2"})["TT"], 1e6 * expected)
    np.testing.assert_allclose(variance(weight, relative=True, **inverse)["TT"], expected)
    np.testing.assert_allclose(
        variance(weight * np.diag(matrix)[:, None, None], units="uK2", **inverse)["QQ"], expected / 2
    )
    for pair, values in variance(weight * matrix[..., None, None], units="uK2", **inverse).items():
        np.testing.assert_allclose(values, expected * np.linalg.inv(matrix)[tuple(map("TQU".index, pair))])
    with pytest.raises(InputError, match="Set `quantity`"):
        variance(weight, units="uK2")
    with pytest.raises(InputError, match="does not state its units"):
        variance(weight, **inverse)


def test_a_template_may_hold_q_and_u_alone(tmp_path, sky):
    found = read_image_template(written(tmp_path / "a.fits", sky[1:], POLCCONV="IAU"), CAR, polarised=True)
    assert found.fields == "QU"
    np.testing.assert_allclose(found.values, positions(CAR)[1:] * [[1], [-1]], atol=1e-12)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("lon", [(-30, 30), (150, 210), (200, 100), (-180, 180)])
@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_what_we_write_opens_in_pixell_and_here(tmp_path, lon, frame):
    car, path = Car.covering(60, lon, (-45, 20), poles=False), str(tmp_path / "a.fits")
    write_image(path, positions(car), np.arange(car.npix), car, frame=frame)
    image = enmap.read_map(path)
    np.testing.assert_allclose(image, pattern(image.shape, image.wcs), atol=1e-12)
    assert enmap.wcsutils.is_compatible(image.wcs, enmap.fullsky_geometry(res=np.radians(3))[1]) or frame == "galactic"
    values, again = read(path, units=None, convention=None, frame=frame)
    assert again == car
    np.testing.assert_array_equal(values, positions(car))
