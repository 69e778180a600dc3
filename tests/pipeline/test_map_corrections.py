"""Each correction to the reading of maps reaches the runs whose numbers it changes, and no others."""

import numpy as np
import pytest

from cmbmaster.upgrade.map_reading import CORRECTIONS
from map_files import map_run, table, write
from support import request_for, run_here

ONES = np.ones(192)
SKY = dict(zip("IQU", np.random.default_rng(0).normal(0, 30, (3, 192)), strict=True))
COVARIANCE = dict.fromkeys(("II_COV", "QQ_COV", "UU_COV"), ONES)
VARIANCE = {"noise": {"variance": "x.fits"}}
INVERSE = {"quantity": "inverse_variance"}
MASK = {"windows": {"w": {"file": "x.fits"}}}
GALACTIC = {"sky": {"frame": "galactic"}}


def corrected(config, folder):
    return set(request_for(config, folder).corrected) & {each.name for each in CORRECTIONS}


def noise(**keys):
    return {"noise": VARIANCE["noise"] | keys}


def case(expected, header=None, keys=None, other=None, fields="TQU", columns=SKY, **sections):
    return pytest.param(expected, columns, header or {}, keys or {}, other, fields, sections)


@pytest.mark.parametrize(
    ("expected", "columns", "header", "keys", "other", "fields", "sections"),
    [
        case("", {"POLCCONV": "IAU", "COORDSYS": "G", "BAD_DATA": "-1.6375E+30", "WEIGHTED": False}),
        case("map_convention", {"POLCONV": "IAU"}),
        case("", {"POLCONV": "IAU"}, fields="T"),
        case("", {"POLCONV": "IAU"}, {"convention": "IAU"}),
        case("", {"POLCONV": "COSMO"}),
        case("map_values", {"WEIGHTED": True}, columns={"T": SKY["I"], "TT": ONES}, fields="T"),
        case("map_values", {"BLANK": 1}, columns={"T": np.r_[1, SKY["I"][1:]]}, fields="T"),
        case("", {"BLANK": 1}),
        case("", {"TEMPTYPE": "ANTENNA"}),
        case("map_frame", {"COORDREF": "Galactic"}, other=table({"T": ONES}, COORDSYS="C"), **MASK),
        case("", {"COORDREF": "Galactic"}, other=table({"T": ONES}), **MASK),
        case("mask_header", other=table({"T": ONES}, COORDREF="Equatorial"), **MASK, **GALACTIC),
        case("", other=table({"T": ONES}, COORDREF="Galactic"), **MASK, **GALACTIC),
        case("polarised_variance", keys=VARIANCE, other=table(COVARIANCE, "uK2")),
        case("", keys=VARIANCE, other=table(COVARIANCE, "uK2"), fields="T"),
        case("", keys=VARIANCE, other=table({"II_COV": ONES}, "uK2")),
        case("", keys={"noise": VARIANCE["noise"] | {"polarisation_factor": 2}}, other=table(COVARIANCE, "uK2")),
        case("noise_map_values", keys=VARIANCE, other=table({"T": ONES}, "uK^-2")),
        case("noise_map_values noise_map_unit", keys=noise(units="K2"), other=table({"T": ONES}, "1.0 1 / K2")),
        case("noise_map_unit", keys=noise(units="1/K2"), other=table({"T": ONES}, "1.0 K2")),
        case("noise_map_values", keys=noise(units="1/K2"), other=table({"T": ONES}, "1.0 1 / K2")),
        case("noise_map_values", keys=noise(units="K2"), other=table({"T": ONES}, "1 / K2")),
        case("noise_map_values", keys=noise(units="K2", **INVERSE), other=table({"T": ONES}, "1.0 1 / K2")),
        case("", keys=noise(units="K2"), other=table({"T": ONES}, "1.0 K2")),
        case("", keys={"noise": {"hits": "x.fits", "rms_uk": 3}}, other=table({"HITS": ONES})),
    ],
)
def test_headers(tmp_path, expected, columns, header, keys, other, fields, sections):
    write(tmp_path / "m.fits", table(columns, "uK", **header))
    if other:
        write(tmp_path / "x.fits", other)
    config = map_run(tmp_path, {"m": {"file": "m.fits", **keys}}, fields=fields, **sections)
    assert corrected(config, tmp_path) == set(expected.split())


def test_weights_in_a_later_table_that_were_read_as_variances(tmp_path):
    write(tmp_path / "x.fits", table({"HITS": ONES}), table({"II": ONES}, "1.0 1 / K2"))
    entry = {"file": write(tmp_path / "m.fits", table(SKY, "uK")), **noise(units="K2", hdu=2)}
    assert corrected(map_run(tmp_path, {"m": entry}), tmp_path) == {"noise_map_unit"}


@pytest.mark.parametrize(("cl", "applies"), [(np.ones(9), True), (np.ones(50), True), (np.arange(50) <= 8, False)])
def test_noise_spectra(tmp_path, cl, applies):
    np.savetxt(tmp_path / "nl.txt", np.c_[np.arange(len(cl)), cl])
    noise = {"spectrum": {"file": "nl.txt", "quantity": "Cl", "units": "uK2"}}
    config = map_run(tmp_path, {"m": {"file": write(tmp_path / "m.fits", table(SKY, "uK")), "noise": noise}})
    assert corrected(config, tmp_path) == ({"noise_past_lmax"} if applies else set())


@pytest.mark.parametrize(("key", "expected"), [("POLCCONV", set()), ("POLCONV", {"noise", "signal_noise"})])
def test_simulations(tmp_path, key, expected):
    for name in ("m", "n0", "n1"):
        write(tmp_path / f"{name}.fits", table(SKY, "uK", **{"POLCCONV" if name == "m" else key: "IAU"}))
    config = map_run(tmp_path, {"m": {"file": "m.fits", "simulations": {"noise": "n?.fits"}}}, fields="TQU")
    assert corrected(config, tmp_path) == {f"own_{kind}_values" for kind in expected}


@pytest.mark.filterwarnings("ignore:.*is not here")
def test_a_correction_stands_when_its_file_is_gone(tmp_path):
    write(tmp_path / "m.fits", table(SKY, "uK", POLCONV="IAU"))
    config = map_run(tmp_path, {"m": {"file": "m.fits"}}, fields="TQU")
    run_here(config, tmp_path, ("validate",))
    (tmp_path / "m.fits").unlink()
    assert run_here(config, tmp_path, ("validate",))[0] == []
