"""Segments are ordered by their time stamps, whatever their files are called."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from cmbmaster.errors import InputWarning
from cmbmaster.formats.tod import open_tod
from support import request_for, run_here, spectrum_file
from toast_files import SECONDS, write_toast

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")
DAY_S = 86400.0
DAYS = {"a": 2, "b": 0, "c": 3, "d": 1}  # by the name of the file
BY_TIME = ("b", "d", "a", "c")
SPLITS = {name: {"time": name} for name in ("first_half", "second_half", "even", "odd")}


def write(path, signal=0.0, size=None, header=(), unit=None, **stamps):
    """One segment that has the file's name, in the format of its ending."""
    seconds = SECONDS[:size]
    arrays = {"lon_deg": 10 + seconds, "lat_deg": 20 + 0 * seconds, "signal": signal + 0 * seconds, **stamps}
    facts = {"sample_rate_hz": 10.0, "frame": "equatorial", "units": "uK"}
    if path.suffix == ".h5":
        with h5py.File(path, "w") as root:
            root.attrs.update(facts)
            root.update({f"{path.stem}/A/{name}": values for name, values in arrays.items()})
    elif path.suffix == ".npz":
        np.savez(path, **arrays, **facts)
    else:
        meta = {"FSAMPLE": 10.0, "COORDSYS": "C", **dict(header)}
        Table(arrays, meta=meta, units={"signal": "uK"} | dict.fromkeys(stamps, unit)).write(path)
    return path


@pytest.mark.parametrize("ending", ["h5", "npz", "fits"])
@pytest.mark.parametrize(("name", "seconds"), [("time", 1), ("mjd", DAY_S)])
def test_stamps_order_the_segments(tmp_path, ending, name, seconds):
    paths = []
    for stem, day in DAYS.items():
        stamps = (day * DAY_S + SECONDS) / seconds
        stamps[0], stamps[-20:] = 0, np.nan
        paths.append(write(tmp_path / f"{stem}.{ending}", **{name: stamps}))
    assert open_tod(paths).segments == BY_TIME
    assert open_tod(paths, by_time=False).segments == tuple(DAYS)


@pytest.mark.parametrize("stamps", [{}, {"time": SECONDS}])
def test_dates_in_headers_order_files_whose_stamps_start_anew(tmp_path, stamps):
    paths = [
        write(tmp_path / f"{stem}.fits", header={"DATE-OBS": f"2027-01-0{day + 1}T03:00:00"}, **stamps)
        for stem, day in DAYS.items()
    ]
    assert open_tod(paths).segments == BY_TIME


def test_stamps_in_different_units_are_converted(tmp_path):
    late = write(tmp_path / "a.fits", unit="h", time=2 + SECONDS / 3600)
    early = write(tmp_path / "b.fits", unit="s", time=3600 + SECONDS)
    assert open_tod([late, early]).segments == ("b", "a")


@pytest.mark.parametrize(
    ("second", "problem"),
    [
        ({}, "b has no usable time stamps"),
        ({"mjd": SECONDS / DAY_S}, "differ in their names or units"),
        ({"time": SECONDS[:40] - 0.01, "size": 40}, "same detector at the same time"),
    ],
)
def test_stamps_that_cannot_be_compared_leave_the_order_of_the_names(tmp_path, second, problem):
    chronology = open_tod([write(tmp_path / "a.h5", time=SECONDS), write(tmp_path / "b.h5", **second)]).chronology
    assert chronology.segments == ("a", "b")
    assert problem in chronology.problem


def config_for(folder, detectors=("A",), **sections):
    sky = {"nside": 8, "spectrum": spectrum_file(folder / "theory.txt")}
    data = {"tod": {"file": "*.h5"} | sections.pop("tod", {})}
    return {"sky": sky, "data": data, "detectors": {name: {} for name in detectors}, **sections}


def levels_of_splits(folder, config):
    run_here(config, folder, until=["data_maps"])
    maps = {name: hp.read_map(folder / f"results/run/maps/{name}.fits") for name in SPLITS}
    return [values[values > -1e29].mean() for values in maps.values()]


@pytest.mark.parametrize("sections", [{}, {"shares": {"segments": 3}}])
def test_splits_take_the_wafers_of_each_day_together(tmp_path, sections):
    for stem, day in DAYS.items():
        for wafer in "AB":
            times = 1.8e9 + day * DAY_S + SECONDS
            write_toast(tmp_path / f"{stem}_{wafer}.h5", [wafer], times=times, signal=1e-6 * 10**day)
    config = config_for(tmp_path, "AB", splits=SPLITS, **sections)
    assert levels_of_splits(tmp_path, config) == pytest.approx([11 / 2, 1100 / 2, 101 / 2, 1010 / 2], rel=1e-5)


def test_a_split_by_time_says_when_it_goes_by_names(tmp_path):
    for stem in DAYS:
        write(tmp_path / f"{stem}.h5")
    with pytest.warns(InputWarning, match="a has no usable time stamps.*`data.tod.order: name`"):
        request_for(config_for(tmp_path, splits=SPLITS), tmp_path)
    request_for(config_for(tmp_path, splits=SPLITS, tod={"order": "name"}), tmp_path)
    request_for(config_for(tmp_path), tmp_path)


def test_only_runs_that_depend_on_a_wrong_order_are_corrected(tmp_path):
    def is_corrected(**sections):
        return "segment_order" in request_for(config_for(tmp_path, **sections), tmp_path).corrected

    for day, stem in enumerate(DAYS):
        write(tmp_path / f"{stem}.h5", time=day * DAY_S + SECONDS)
    assert not is_corrected(splits=SPLITS)

    for stem, day in DAYS.items():
        write(tmp_path / f"{stem}.h5", time=day * DAY_S + SECONDS)
    assert is_corrected(splits=SPLITS)
    assert is_corrected(sign_flips={})
    assert not is_corrected(splits={"some": {"segments": ["a"]}})
    assert not is_corrected(splits=SPLITS, tod={"order": "name"})
