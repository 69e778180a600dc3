"""The transfer matrix from pure T, E and B skies that another pipeline has processed."""

import shutil

import healpy
import numpy as np
import pytest
import yaml

from cmbmaster import InputError
from cmbmaster.config.load import parse_config
from cmbmaster.inputs.maps.headers import collected
from cmbmaster.inputs.maps.pure_skies import check_pure_skies
from cmbmaster.store.stores import Store
from map_files import map_run
from physics import outside_pipeline as outside
from physics.outside_pipeline import LMAX, NSIDE, write_skies
from support import (
    assert_consistent,
    merged,
    request_for,
    result_of,
    run_here,
    spectrum_file,
    threshold,
    to_cl,
    toy_spectra,
)

BB = 1.0
PURE = {field: f"processed/pure_{field}_*.fits" for field in "TEB"} | {"record": "skies/skies.json"}
CL = to_cl(toy_spectra(LMAX, bb=BB))


def study(folder, count):
    """Write the skies, process them, and return the config that uses them."""
    given = {"file": "data.fits", "beam": {"fwhm_arcmin": outside.FWHM_ARCMIN}}
    sections = {"windows": {"w": {"file": "mask.fits"}}, "binnings": {"b": {"edges": [4, 12, 20, 28]}}}
    config = map_run(folder, {"m": given}, NSIDE, "TQU", **sections)
    config["sky"]["spectrum"] = spectrum_file(folder / "cl.txt", lmax=99, bb=BB)
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    assert write_skies(folder, "--signal", count) == 0  # before any map exists
    outside.process_folder(folder / "skies/m", folder / "processed")
    outside.save(folder / "data.fits", outside.observed(CL, np.random.default_rng(0)))
    healpy.write_map(folder / "mask.fits", outside.MASK)
    return merged(config, {"data": {"maps": {"m": {"simulations": {"signal": PURE}}}}})


@pytest.mark.slow
def test_a_filter_that_leaks_e_into_b_is_undone(tmp_path):
    config, rng = study(tmp_path, 40), np.random.default_rng(1)
    for number in range(100):
        outside.save(tmp_path / f"processed/sky_{number}.fits", outside.observed(CL, rng))
    config["data"]["maps"]["m"]["simulations"]["signal_noise"] = "processed/sky_*.fits"
    config["monte_carlo"] = {}
    result = result_of(config, tmp_path)
    error = np.hypot(result.error / np.sqrt(100), result.error_transfer)
    assert_consistent((result.realisations.mean(axis=0) - result.theory) / error)

    del config["data"]["maps"]["m"]["simulations"]["signal"]
    ignored = result_of(config | {"name": "ignored"}, tmp_path)
    pulls = (ignored.realisations.mean(axis=0) - result.theory) / error
    assert np.all(pulls[result.spectrum == "BB"] > threshold(len(pulls)))
    assert np.all(pulls[result.spectrum == "EE"] < -threshold(len(pulls)))


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pure")
    config = study(folder, 4)
    assert not run_here(config, folder, until=["validate"])[1]
    return folder, config


@pytest.fixture
def copied(checked, tmp_path):
    """A folder to spoil, and a function that makes the validation's checks of the pure skies in it."""
    shutil.copytree(checked[0], tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".snakemake"))

    def check(**changes):
        request = request_for(merged(checked[1], changes), tmp_path)
        sky, coverage = (Store(tmp_path / f"results/maps/setup/{name}.zarr") for name in ("sky", "coverage"))
        with collected() as messages:
            check_pure_skies(request.config, request.files, sky, coverage, {})
        return " ".join(messages)

    return tmp_path, check


def rewrite(folder, change):
    for path in folder.glob("processed/pure_*.fits"):
        outside.save(path, change(healpy.read_map(path, field=(0, 1, 2))))


@pytest.mark.slow
def test_known_gains_are_found_with_no_sample_variance(checked, copied):
    """Four skies can give them only if the run draws the very same ones as its control variates."""
    gains = np.array([0.9, 0.6, 0.6])
    for path in copied[0].glob("skies/m/pure_*.fits"):
        outside.save(copied[0] / "processed" / path.name, gains[:, None] * healpy.read_map(path, field=(0, 1, 2)))
    run_here(checked[1], copied[0], until=["transfer"])
    found = Store(copied[0] / "results/maps/transfer/w.zarr")["F"][0, ..., 4:]
    np.testing.assert_allclose(np.diagonal(found) / np.outer(gains, gains).ravel(), 1, atol=1e-3)


def test_maps_that_are_not_those_of_the_skies_are_refused(copied):
    folder, check = copied
    swapped = PURE | {"E": PURE["B"], "B": PURE["E"]}
    with pytest.raises(InputError, match=r"signal.E: .*pure_B_00000.fits should come from the pure E sky number 0"):
        check(data={"maps": {"m": {"simulations": {"signal": swapped}}}})
    with pytest.raises(InputError, match="drawn with another seed"):
        check(seed=2)
    for field in "TEB":
        (folder / f"processed/pure_{field}_00001.fits").unlink()
    with pytest.raises(InputError, match=r"pure_T_00003.fits should come from the pure T sky number 2"):
        check()


def test_the_other_sign_of_u_is_refused(copied):
    rewrite(copied[0], lambda maps: maps * [[1], [1], [-1]])
    with pytest.raises(InputError, match="the sign of U"):
        copied[1]()


def test_other_units_are_pointed_out(copied):
    rewrite(copied[0], lambda maps: maps / 1000)
    assert "check its units" in copied[1]()


def test_a_missing_file_stops_the_run_before_any_realisation(checked, copied):
    (copied[0] / "processed/pure_B_00002.fits").unlink()
    with pytest.raises(InputError, match=r"signal.B matches 3 files and .*signal.T matches 4"):
        run_here(checked[1], copied[0])
    assert not (copied[0] / "results/maps/realisations").exists()


@pytest.mark.parametrize(
    ("signal", "fields", "message"),
    [
        ("s*.fits", "TQU", "cmbmaster skies"),
        ({"T": "t*", "E": "e*", "record": "r"}, "TQU", "cmbmaster skies"),
        (PURE, "T", "E and B need sky.fields: TQU"),
        ({"T": "t*"}, "T", "simulations.signal.record: this key is required"),
        (PURE | {"Q": "q*"}, "TQU", "simulations.signal.Q: unknown key"),
    ],
)
def test_the_keys_must_fit_the_fields(tmp_path, signal, fields, message):
    with pytest.raises(InputError, match=message):
        parse_config(map_run(tmp_path, {"m": {"file": "m.fits", "simulations": {"signal": signal}}}, fields=fields))
