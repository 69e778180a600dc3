"""Each correction to a reader, or to CAMB's settings, reaches the runs whose numbers it changes and no others."""

from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from cmbmaster.mapmaking import noise_estimate
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.store.stores import Store
from cmbmaster.upgrade import tables
from support import jobs_in, merged, request_for, run_here, tiny_config

ELL = np.arange(200)
T, E, B = (np.exp(-ELL * (ELL + 1) * width) for width in (4e-5, 5e-5, 6e-5))
ESTIMATED = {"noise": {"estimate": True}}
WHITE = {"noise": {"net_uk_sqrt_s": 130}}
CAMB = {"camb": {"H0": 70}}


@pytest.fixture
def corrected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    base, ours = tiny_config(tmp_path), {each.name for each in tables.CORRECTIONS}

    def names(sky=None, **replaced):
        config = base | {"sky": base["sky"] | (sky or {})} | replaced
        return ours & set(request_for(config, tmp_path).corrected)

    names.base = base
    return names


def test_lensing(corrected):
    def sky(lmax, **more):
        return {"nside": 2048, "lmax": lmax, "spectrum": CAMB} | more

    everywhere = {"camb_lensing_in_sky", "camb_lensing_in_data_maps"}
    assert corrected(sky(2501)) == corrected(sky(2001, fields="TQU")) == everywhere
    assert not corrected(sky(2500)) | corrected(sky(2000, fields="TQU"))
    assert not corrected(sky(4000, spectrum={"camb": {"H0": 70, "lens_potential_accuracy": 8}}))
    from_file = {"nside": 2048, "lmax": 4000}
    assert corrected(from_file, monte_carlo={"fiducial": {"spectrum": CAMB}}) == {"camb_lensing_in_fiducial"}
    data = merged(corrected.base["data"], {"simulate": {"actual": {"spectrum": CAMB, "detectors": {"A": WHITE}}}})
    expected = {"camb_lensing_in_data_maps", "camb_lensing_in_noise_model"}
    assert corrected(from_file, data=data, detectors={"A": ESTIMATED}) == expected


@pytest.mark.slow
def test_cambs_lensing_has_converged():
    arguments = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12}
    ours = camb_spectra(arguments, 4000)
    finer = camb_spectra(arguments | {"lmax": 6500, "lens_potential_accuracy": 12}, 4000)
    for name in ("TT", "EE", "BB"):
        np.testing.assert_allclose(ours[name][2:4001], finer[name][2:4001], rtol=5e-3)


def test_beams(corrected, tmp_path):
    np.savetxt("teb.txt", np.transpose([ELL, T, E, B]), header="ell T E B")
    np.savetxt("t.txt", np.transpose([ELL, 1.1 * T]), header="ell B")
    np.savetxt("w.txt", np.transpose([ELL, T**2]), header="ell b_l^2")
    np.savetxt("square.txt", np.transpose([ELL, T**2]), header="ell beam^2")

    def with_beam(fields, **beam):
        return corrected({"fields": fields}, detectors={"A": {"beam": beam}})

    expected = {"beam_header_in_sky", "beam_header_in_data_maps"}
    assert with_beam("TQU", file="teb.txt") == with_beam("T", file="square.txt") == expected
    assert not with_beam("T", file="teb.txt") | with_beam("TQU", file="teb.txt", column="T")
    assert not with_beam("TQU", file="t.txt") | with_beam("TQU", file="w.txt")
    assert not with_beam("T", file="square.txt", kind="wl")

    sky = {"fields": "TQU", "pixel_window": False}
    config = merged(
        corrected.base, {"sky": sky, "detectors": {"A": {"beam": {"fwhm_arcmin": None, "file": "teb.txt"}}}}
    )
    assert run_here(config, tmp_path, until=["sky"]) == (["sky"], [])
    stored = Store(jobs_in(config, tmp_path).job("sky").store)["bl"]
    np.testing.assert_allclose(stored[0], np.array([T, E, B])[:, :129])


def test_a_theory_with_holes_cannot_measure_the_response(tmp_path):
    config = tiny_config(tmp_path)
    np.savetxt(tmp_path / "theory.txt", np.transpose([ELL, 1000.0 * (ELL != 70)]))
    (message,) = run_here(config, tmp_path, until=["sky"])[1]
    assert "no TT at 1 multipoles" in message


@pytest.mark.parametrize("changed", [False, True])
def test_keywords_and_units(corrected, changed):
    Table({"TT": T[2:]}, meta={"LMIN": 2, "LMAX": 199} if changed else {}).write("cl.fits")
    found = corrected({"spectrum": {"file": "cl.fits", "quantity": "Cl", "units": "uK2"}})
    assert found == ({"spectrum_lmin_in_sky", "spectrum_lmin_in_data_maps"} if changed else set())

    Table({"F": [0.1, 1], "PSD": [2, 1]}, meta={"COMMENT": "one-sided" if changed else "two-sided"}).write("n.fits")
    found = corrected(detectors={"A": {"noise": {"file": "n.fits", "quantity": "psd", "units": "uK"}}})
    assert found == ({"one_sided_noise_in_noise_model", "one_sided_noise_in_data_maps"} if changed else set())

    np.savetxt("sources.txt", [[5.5, -45]], header="ra_hours dec" if changed else "ra[h] dec")
    found = corrected(windows={"w": {"holes": {"file": "sources.txt", "radius_arcmin": 60}}})
    assert found == ({"catalogue_hours"} if changed else set())

    Table({"RA": T, "DEC": T, "SIGNAL": T}, units={"RA": "h" if changed else "deg"}).write("tod.fits")
    with h5py.File("tod.h5", "w") as root:
        root.update({f"s/A/{name}": T for name in ("lon_deg", "lat_deg", "signal")})
        root["s/A/signal"].attrs["scale_factor"] = 2 if changed else 1
    for file in ("tod.fits", "tod.h5"):
        assert corrected(data={"tod": {"file": file}}) == ({"samples_converted"} if changed else set())


def test_only_several_estimates_are_drawn_anew(corrected):
    data = merged(corrected.base["data"], {"simulate": {"actual": {"detectors": {"A": WHITE, "B": WHITE}}}})
    assert not corrected(data=data, detectors={"A": ESTIMATED, "B": WHITE})
    assert corrected(data=data, detectors={"A": ESTIMATED, "B": ESTIMATED}) == {"noise_estimate_draws"}


@pytest.mark.slow
def test_each_estimate_has_its_own_draws(tmp_path, monkeypatch):
    drawn, draw = [], noise_estimate.stationary_noise

    def recorded(model, length, rate, keys):
        drawn.append(tuple(keys))
        return draw(model, length, rate, keys)

    monkeypatch.setattr(noise_estimate, "stationary_noise", recorded)
    actual = {"A": WHITE, "B": WHITE}
    config = tiny_config(tmp_path, data={"simulate": {"actual": {"detectors": actual}}})
    run_here(config | {"detectors": {"A": ESTIMATED, "B": ESTIMATED}}, tmp_path, until=["noise_model"])
    segments, detectors, lanes = 4, 2, 8
    assert len({key for keys in drawn for key in keys}) == segments * detectors * lanes


@pytest.mark.parametrize(
    ("header", "keys", "misread"),
    [
        ("ACT PA5 beam", {}, True),
        ("ACT PA5 beam", {"column": 1}, False),
        ("ACT beam error", {}, False),
        ("ACT PA5 beam\nell beam error", {}, False),
        ("ell error beam", {}, False),
        ("", {}, False),
    ],
)
def test_a_title_that_chose_a_beams_column(corrected, header, keys, misread):
    np.savetxt("b.txt", np.transpose([ELL, T, 0.01 * E]), header=header)
    found = corrected(detectors={"A": {"beam": {"file": "b.txt", **keys}}})
    assert found == ({"beam_title_in_sky", "beam_title_in_data_maps"} if misread else set())


@pytest.mark.parametrize("misread", [False, True])
def test_titles_and_units_above_other_tables(corrected, misread):
    def expected(*names):
        return set(names) if misread else set()

    np.savetxt("cl.txt", np.transpose([ELL, T, 0.1 * T]), header="Planck 2018 TT" if misread else "Planck TT run")
    found = corrected({"spectrum": {"file": "cl.txt", "quantity": "Cl", "units": "uK2"}})
    assert found == expected("spectrum_title_in_sky", "spectrum_title_in_data_maps")

    np.savetxt("n.txt", [[0.1, 2], [1e5, 1]], header=f"unit: {'mHz' if misread else 'Hz'}\nf psd")
    found = corrected(detectors={"A": {"noise": {"file": "n.txt", "quantity": "psd", "units": "uK"}}})
    assert found == expected("noise_title_in_noise_model", "noise_title_in_data_maps")

    Table({"ra": [1.5], "dec": [-0.5]}, units=["rad" if misread else "deg"] * 2).write("sources.ecsv")
    found = corrected(windows={"w": {"holes": {"file": "sources.ecsv", "radius_arcmin": 60}}})
    assert found == expected("catalogue_title")

    np.savetxt("m.txt", np.transpose([ELL, 0.01 * T, 0.02 * T]), header="ACT PA5 beam" if misread else "ACT PA5 run")
    found = corrected(covariance={"instrument": [{"beam_modes": {"file": "m.txt", "kind": "relative"}}]})
    assert found == expected("beam_modes_title")

    np.savetxt("band.txt", [[4, 0.5], [5, 1]], header=f"nu transmission\nunit: {'cm-1' if misread else 'GHz'}")
    hp.write_map("map.fits", np.ones(12 * 64**2), column_units="uK", coord="C")
    maps = {"a": {"file": "map.fits", "bandpass": {"file": "band.txt"}}}
    config = {"sky": corrected.base["sky"], "data": {"maps": maps}}
    assert set(request_for(config, Path.cwd()).corrected) == expected("bandpass_title")
