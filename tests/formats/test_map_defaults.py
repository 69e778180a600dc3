"""What a program writes unasked yields to the config, and a file that says nothing is doubted beside one that does."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from cmbmaster import Field
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.inputs.maps.headers import check_headers, collected
from cmbmaster.store.stores import Store
from map_files import map_run, table, write
from support import request_for, run_here, spectrum_file

TQU = dict(zip("IQU", np.random.default_rng(0).normal(size=(3, 192)), strict=True))
SHAPE = (18, 36)
GRID = {"CDELT1": -10.0, "CDELT2": 10.0, "CRPIX1": 18.5, "CRPIX2": 9.5, "CRVAL1": 0.0, "CRVAL2": 0.0}
EQUATORIAL = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}
GALACTIC = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"}
SKY = np.random.default_rng(1).normal(0, 50, (3, *SHAPE))
MASK = np.sin(np.linspace(0, np.pi, SHAPE[0]))[:, None] ** 2 * (np.arange(SHAPE[1]) < 20)


def healpix(folder, name, columns=TQU, unit="uK", **keywords):
    return write(folder / f"{name}.fits", table(columns, unit, **keywords))


def doubts(folder, maps, fields="TQU", **sections):
    request = request_for(map_run(folder, maps, fields=fields, **sections), folder)
    with collected() as messages:
        check_headers(request.config, request.files)
    return " ".join(messages)


def deprojecting(*templates):
    return {"filters": [{"kind": "deproject", "templates": list(templates)}]}


def test_a_template_that_states_no_convention_is_doubted_beside_an_iau_map(tmp_path):
    bare, iau = healpix(tmp_path, "bare"), healpix(tmp_path, "iau", POLCCONV="IAU")
    dust = healpix(tmp_path, "dust")
    for given in ({"file": iau}, {"file": bare, "convention": "IAU"}):
        assert "Set filters.0.templates.0.convention" in doubts(tmp_path, {"m": given}, **deprojecting(dust))
        for settled in ({"convention": "IAU"}, {"convention": "COSMO"}, {"fields": "T"}):
            assert not doubts(tmp_path, {"m": given}, **deprojecting({"file": dust} | settled))
    assert not doubts(tmp_path, {"m": {"file": bare}}, **deprojecting(dust))
    assert not doubts(tmp_path, {"m": {"file": iau}}, fields="T", **deprojecting(dust))


def test_a_map_that_states_no_convention_is_doubted_beside_any_iau_file(tmp_path):
    bare, iau = {"file": healpix(tmp_path, "bare")}, healpix(tmp_path, "iau", POLCCONV="IAU")
    covariance = {f"{pair}_COV": np.full(192, 1.0 if pair[0] == pair[1] else 0.1) for pair in ("II", "QQ", "QU", "UU")}
    noise = {"noise": {"variance": healpix(tmp_path, "noise", covariance, "uK2", POLCCONV="IAU")}}
    for settled in ({}, {"convention": "COSMO"}):
        given = bare | settled
        for found in (
            doubts(tmp_path, {"m": given}, **deprojecting(iau)),
            doubts(tmp_path, {"m": given, "other": {"file": iau}}),
            doubts(tmp_path, {"m": given | noise}),
        ):
            assert ("Set data.maps.m.convention" in found) == (not settled)


def test_simulations_that_contradict_the_maps_key_are_not_told_to_lose_it(tmp_path):
    for name in ("n0", "n1"):
        healpix(tmp_path, name, POLCCONV="COSMO")
    given = {"file": healpix(tmp_path, "m"), "convention": "IAU", "simulations": {"noise": "n?.fits"}}
    with pytest.raises(InputError, match=r"n0.fits is COSMO.*put POLCCONV = IAU in the map's header"):
        doubts(tmp_path, {"m": given})


def test_frequencies_in_headers_are_held_against_the_config(tmp_path):
    low, high = {"file": healpix(tmp_path, "a", FREQ="100")}, {"file": healpix(tmp_path, "b", FREQ=2.17e11)}
    assert "Give each its `frequency_ghz`" in doubts(tmp_path, {"a": low, "b": high})
    assert not doubts(tmp_path, {"a": low, "b": {"file": healpix(tmp_path, "c", FREQ=1e11)}})
    assert not doubts(tmp_path, {"a": low | {"frequency_ghz": 101}, "b": high | {"frequency_ghz": 222}})
    assert "data.maps.a.frequency_ghz" in doubts(tmp_path, {"a": low | {"frequency_ghz": 217}})


def test_the_library_doubts_a_template_that_escapes_an_iau_header(recwarn):
    header = fits.Header(GRID | EQUATORIAL | {"POLCCONV": "IAU"})
    with_wcs = SKY.view(type("WithWcs", (np.ndarray,), {"wcs": WCS(header)}))
    options = {"wcs": header, "pixel_window": False}
    Field(SKY, MASK, templates=[SKY, with_wcs[0]], **options)
    Field(with_wcs, MASK, templates=[with_wcs], **options)
    assert not [each for each in recwarn if each.category is InputWarning]
    for sky, template in ((SKY, with_wcs), (with_wcs, SKY[1:])):
        with pytest.warns(InputWarning, match="the U of template 0 is taken as COSMO"):
            Field(sky, MASK, templates=[template], **options)


def car_run(folder, axes, of_map=(), of_mask=(), **keywords):
    """The window and the warnings of a run whose map and mask have these `axes`, and whose hits have pixell's."""
    folder.mkdir(exist_ok=True)
    for name, image, own in (("map", SKY[0], axes | keywords), ("mask", MASK, axes), ("hits", 1 + MASK, EQUATORIAL)):
        fits.writeto(folder / f"{name}.fits", image, fits.Header(GRID | own), overwrite=True)
    given = {"file": "map.fits", "units": "uK", "noise": {"hits": "hits.fits", "rms_uk": 1}}
    config = {
        "name": "run",
        "sky": {"lmax": 12, "spectrum": spectrum_file(folder / "theory.txt")},
        "data": {"maps": {"m": given | dict(of_map)}},
        "windows": {"w": {"file": "mask.fits"} | dict(of_mask)},
        "binnings": {"b": {"edges": [2, 7, 12]}},
    }
    _, warnings = run_here(config, folder, until=("coupling", "noise_model"))
    return Store(next(folder.glob("results/run/**/coupling/w.zarr"))), " ".join(map(str, warnings))


def test_pixells_default_axes_yield_to_the_config(tmp_path):
    stated = {"frame": "galactic"}
    expected, _ = car_run(tmp_path / "a", GALACTIC)
    found, said = car_run(tmp_path / "b", EQUATORIAL, stated, stated, COORDSYS="G")
    for name in ("pixel", "weight"):
        np.testing.assert_array_equal(found[name], expected[name])
    for name in ("map", "mask", "hits"):
        assert f"{name}.fits {'has pixell' if name == 'hits' else 'is taken to be galactic'}" in said
    assert "Give it `frame: galactic` or `frame: equatorial`" in car_run(tmp_path / "c", EQUATORIAL, stated)[1]


def test_axes_that_someone_chose_do_not_yield(tmp_path):
    with pytest.raises(InputError, match="gives its frame as galactic, but the config has `frame: equatorial`"):
        car_run(tmp_path, GALACTIC, {"frame": "equatorial"})
    with pytest.raises(InputError, match=r"has equatorial axes, but its header gives its frame as galactic.*`frame`"):
        car_run(tmp_path, EQUATORIAL, COORDSYS="G")


def test_the_library_doubts_rotating_a_mask_that_has_pixells_default_axes():
    mask = MASK.view(type("WithWcs", (np.ndarray,), {"wcs": WCS(fits.Header(GRID | EQUATORIAL))}))
    with pytest.warns(InputWarning, match="rotated from equatorial to galactic"):
        Field(SKY, mask, wcs=fits.Header(GRID | GALACTIC), pixel_window=False)


def test_a_template_is_doubted_beside_samples_whose_angles_are_iau(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat, psi, signal = rng.uniform([0, -60, 0, -1], [360, 60, 180, 1], (8000, 4)).T
    np.savez(tmp_path / "scan.npz", lon=lon, lat=lat, psi=psi, signal=signal)
    tod = {"file": "scan.npz", "units": "uK", "frame": "galactic", "sample_rate_hz": 10, "convention": "IAU"}
    config = map_run(tmp_path, {}, fields="TQU", detectors={"a": {}}, **deprojecting(healpix(tmp_path, "dust")))
    _, warnings = run_here(config | {"data": {"tod": tod}}, tmp_path, until=("coupling",))
    assert "Set the template's `convention`" in " ".join(map(str, warnings))
