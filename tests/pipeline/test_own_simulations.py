"""The user's simulations are checked before any is used."""

import shutil

import numpy as np
import pytest

from cmbmaster.errors import InputError
from cmbmaster.inputs.maps.headers import check_headers, collected
from map_files import map_run, table, write
from support import request_for, run_here

NPIX = 192


def sky(number, name="a"):
    """Each map sees sky `number` with a little noise of its own."""
    return np.random.default_rng(number).normal(size=NPIX) + np.random.default_rng([number, ord(name)]).normal(
        0, 0.1, NPIX
    )


def study(folder, kind="signal", offset=0, **numbers):
    maps = {}
    for name, listed in numbers.items():
        for number in listed:
            write(folder / f"{name}90_{number}.fits", table({"T": sky(number - offset * (name == "b"), name)}, "uK"))
        file = write(folder / f"{name}.fits", table({"T": sky(999, name)}, "uK", COORDSYS="G"))
        maps[name] = {"file": file, "simulations": {kind: f"{name}90_*.fits"}}
    return map_run(folder, maps)


def doubts(config, folder):
    request = request_for(config, folder)
    with collected() as messages:
        check_headers(request.config, request.files)
    return " ".join(messages)


@pytest.mark.parametrize("b", [(0, 1, 3), (0, 1, 3, 4), (1, 2, 3, 4), (10, 11, 13)])
def test_skies_that_are_paired_wrongly_are_refused(tmp_path, b):
    with pytest.raises(InputError, match=r"a90_\d.fits goes with b90_\d+.fits"):
        doubts(study(tmp_path, a=range(4), b=b), tmp_path)


def test_the_refusal_comes_before_any_simulation(tmp_path):
    with pytest.raises(InputError, match=r"a90_2.fits goes with b90_3.fits"):
        run_here(study(tmp_path, a=range(4), b=(0, 1, 3)), tmp_path)
    assert not list(tmp_path.rglob("signal/*.zarr"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": range(4)}, ""),
        ({"b": range(100, 104), "offset": 100}, ""),
        ({"b": range(3)}, "monte_carlo.signal: 3"),
        ({"b": range(1, 5), "offset": 1}, "unless each pair does hold one sky"),
        ({"b": (0, 1, 3), "kind": "noise"}, "unless the noise of the two maps is independent"),
    ],
)
def test_lists_that_may_be_right_are_used(tmp_path, options, message):
    found = doubts(study(tmp_path, a=range(4), **options), tmp_path)
    assert message in found if message else not found


@pytest.mark.parametrize(
    ("simulations", "message"),
    [
        ({"signal": ["a90_*.fits", "a90_1*"]}, "a90_1.fits is listed twice"),
        ({"signal": ["a90_*.fits", "copy.fits"]}, "or its copy"),
        ({"signal": "a90_[01].fits", "noise": "a90_*.fits"}, "cannot be both"),
    ],
)
def test_a_file_that_counts_twice_is_refused(tmp_path, simulations, message):
    config = study(tmp_path, a=range(3))
    shutil.copy(tmp_path / "a90_0.fits", tmp_path / "copy.fits")
    config["data"]["maps"]["a"]["simulations"] = simulations
    with pytest.raises(InputError, match=message):
        doubts(config, tmp_path)


@pytest.mark.parametrize(
    ("pattern", "message"), [("a90_*.fits", "the same noise"), (["b.fits", "b90_*"], "the data count")]
)
def test_files_that_belong_to_something_else_are_pointed_out(tmp_path, pattern, message):
    config = study(tmp_path, "noise", a=range(3), b=range(3))
    config["data"]["maps"]["b"]["simulations"] = {"noise": pattern}
    assert message in doubts(config, tmp_path)


@pytest.mark.parametrize(
    ("size", "unit", "keywords", "message"),
    [(48, "uK", {}, "nside 2"), (NPIX, None, {}, "`units`"), (NPIX, "uK", {"COORDSYS": "C"}, "is equatorial")],
)
def test_every_header_is_read_beforehand(tmp_path, size, unit, keywords, message):
    config = study(tmp_path, a=range(3))
    write(tmp_path / "a90_2.fits", table({"T": sky(2)[:size]}, unit, **keywords))
    with pytest.raises(InputError, match=rf"simulations.signal: .*a90_2.fits.*{message}"):
        doubts(config, tmp_path)


@pytest.mark.slow
def test_missing_pixels_in_a_window_are_refused(tmp_path):
    config = study(tmp_path, "noise", a=range(3))
    write(tmp_path / "a90_2.fits", table({"T": np.r_[np.nan, sky(2)[1:]]}, "uK"))
    with pytest.raises(InputError, match=r"a90_2.fits is NaN or UNSEEN in 1 pixels of windows.w"):
        run_here(config, tmp_path)


def test_headers_are_held_against_the_map_and_its_beam(tmp_path):
    for number, name in enumerate(("m", "n0", "n1")):
        keywords = {"POLCCONV": "IAU", "FWHM": 2.0} if name == "m" else {}
        write(tmp_path / f"{name}.fits", table(dict.fromkeys("IQU", sky(number)), "uK", **keywords))
    given = {"file": "m.fits", "simulations": {"noise": "n?.fits"}}
    found = doubts(map_run(tmp_path, {"m": given}, fields="TQU"), tmp_path)
    assert (found.count("data.maps.m.convention"), found.count("data.maps.m.beam")) == (1, 1)
    settled = given | {"convention": "IAU", "beam": {"fwhm_arcmin": 120}}
    assert not doubts(map_run(tmp_path, {"m": settled}, fields="TQU"), tmp_path)
