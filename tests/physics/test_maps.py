"""Runs on the user's maps: their noise, their own simulations, and windows."""

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster.errors import InputError
from cmbmaster.store.stores import Store
from support import (
    assert_consistent,
    bias_in_sigma,
    merged,
    read_window,
    result_of,
    run_here,
    spectrum_file,
    to_cl,
    toy_spectra,
)

NSIDE, LMAX = 16, 32
NPIX = 12 * NSIDE**2
LON, LAT = healpy.pix2ang(NSIDE, np.arange(NPIX), lonlat=True)
HITS = np.round(20 + 15 * np.sin(np.radians(LAT)))
TT = to_cl(toy_spectra())["TT"][: LMAX + 1]


def draw(rng, cl=TT):
    alm = healpy.map2alm(rng.normal(size=NPIX) * np.sqrt(NPIX / 4 / np.pi), lmax=LMAX, iter=0)
    return healpy.alm2map(healpy.almxfl(alm, np.sqrt(cl)), NSIDE)


def save(path, values, units="uK", **keys):
    healpy.write_map(path, values, column_units=units, dtype=float, overwrite=True, **keys)
    return str(path)


def map_config(folder, sky, window=None, **keys):
    theory = spectrum_file(folder / "theory.txt")
    return {
        "name": "maps",
        "sky": {"nside": NSIDE, "pixel_window": False, "frame": "galactic", "spectrum": theory},
        "data": {"maps": {"m": {"file": save(folder / "m.fits", sky), **keys}}},
        "windows": {"w": window or {"file": save(folder / "mask.fits", 1.0 * (abs(LAT) > 15), None)}},
        "binnings": {"b": {"edges": [2, 12, 22, 33]}},
        "monte_carlo": {"fiducial": "theory"},
    }


@pytest.mark.parametrize("kind", ["level", "rms", "hits", "variance", "spectrum"])
def test_noise_of_every_kind_is_subtracted(kind, tmp_path):
    rng, side_arcmin = np.random.default_rng(0), healpy.nside2resol(NSIDE, arcmin=True)
    noise_cl = 30.0 / (1 + np.arange(LMAX + 1) / 20)
    np.savetxt(tmp_path / "nl.txt", np.column_stack([np.arange(LMAX + 1), noise_cl]))
    given, noise = {
        "level": lambda: ({"white_uk_arcmin": 80 * float(side_arcmin)}, rng.normal(0, 80, NPIX)),
        "rms": lambda: ({"rms_uk": 80}, rng.normal(0, 80, NPIX)),
        "hits": lambda: (
            {"hits": save(tmp_path / "h.fits", HITS, None), "rms_uk": 300},
            rng.normal(0, 300 / HITS**0.5),
        ),
        "variance": lambda: (
            {"variance": save(tmp_path / "v.fits", 0.09 / HITS, "mK^2")},
            rng.normal(0, 300 / HITS**0.5),
        ),
        "spectrum": lambda: ({"spectrum": {"file": "nl.txt", "quantity": "Cl", "units": "uK2"}}, draw(rng, noise_cl)),
    }[kind]()
    result = result_of(map_config(tmp_path, draw(rng) + noise, noise=given), tmp_path)
    assert_consistent((result.Dl - result.theory) / result.error)
    assert_consistent(bias_in_sigma(result))
    assert result.noise[-1] > 5 * result.error[-1]


def test_simulations_from_another_pipeline_undo_its_filter(tmp_path):
    rng = np.random.default_rng(1)

    def pipeline(signal, noise):
        alm = healpy.map2alm(signal * draw(rng) + noise * rng.normal(0, 30, NPIX), lmax=LMAX)
        return healpy.alm2map(alm * (healpy.Alm.getlm(LMAX)[1] > 3), NSIDE)

    patterns = {}
    for kind, parts in {"signal": (1, 0), "noise": (0, 1), "signal_noise": (1, 1)}.items():
        (tmp_path / kind).mkdir()
        for number in range(40):
            save(tmp_path / kind / f"{number}.fits", pipeline(*parts))
        patterns[kind] = f"{kind}/*.fits"
    config = map_config(tmp_path, pipeline(1, 1), simulations=patterns)
    result = result_of(config, tmp_path)
    assert len(result.realisations) == 40
    assert np.all(result.transfer < 0.9)
    assert_consistent(bias_in_sigma(result))
    assert_consistent((result.Dl - result.theory) / result.error)
    with pytest.raises(InputError, match="matches 40 files"):
        run_here(merged(config, {"monte_carlo": {"noise": 41}}), tmp_path)


def test_a_dipole_biases_a_masked_map_until_it_is_removed(tmp_path):
    config = map_config(tmp_path, draw(np.random.default_rng(2)) + 3000 * np.sin(np.radians(LAT)) + 500)
    left = result_of(config, tmp_path)
    assert np.abs((left.Dl - left.theory) / left.error).max() > 10
    removed = result_of({**config, "filters": [{"kind": "dipole"}]}, tmp_path)
    assert_consistent((removed.Dl - removed.theory) / removed.error)
    assert_consistent(bias_in_sigma(removed))


def test_a_window_is_the_product_of_its_parts_and_unbiased(tmp_path):
    equatorial_lat = healpy.Rotator(coord="GC")(LON, LAT, lonlat=True)[1]
    fine = healpy.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1] > -50
    (tmp_path / "sources.csv").write_text("glon,glat\n120,40\n200,60\n")
    window = {
        "times": ["cap"],
        "min_hits": 10,
        "weight": "hits",
        "holes": {"file": "sources.csv", "radius_arcmin": 400},
    }
    noise = {"hits": save(tmp_path / "h.fits", HITS, None), "rms_uk": 100}
    config = map_config(tmp_path, draw(np.random.default_rng(3)), noise=noise)
    config["windows"] = {
        "cap": {"file": save(tmp_path / "cap.fits", 1.0 * fine, None, coord="C")},
        "w": window,
        "smooth": {**window, "apodise_deg": 15, "weight": "inverse_noise"},
    }
    for name in ("w", "smooth"):
        assert_consistent(bias_in_sigma(result_of(config, tmp_path, name)))
    weights = read_window(Store(tmp_path / "results/maps/coupling/w.zarr")).to_map()
    distance = np.degrees([healpy.rotator.angdist((LON, LAT), at, lonlat=True) for at in ((120, 40), (200, 60))])
    expected = (HITS >= 10) * (distance.min(axis=0) > 400 / 60) * (equatorial_lat > -50) * HITS / HITS.max()
    off_the_edge = np.abs(equatorial_lat + 50) > 6
    np.testing.assert_allclose(weights[off_the_edge], expected[off_the_edge], atol=1e-6)


def test_a_map_in_the_wrong_units_is_warned_of(tmp_path):
    sky = draw(np.random.default_rng(4))
    assert not run_here(map_config(tmp_path, sky), tmp_path, ("validate",))[1]
    assert "check the units" in run_here(map_config(tmp_path, sky / 1e3), tmp_path, ("validate",))[1][0]


def test_the_notebook_and_the_flat_sky_option_agree_with_the_workflow(tmp_path):
    sky = draw(np.random.default_rng(5))
    disc = {"disc": {"lon_deg": 10, "lat_deg": 20, "radius_deg": 30}, "apodisation": "cosine"}
    config = map_config(tmp_path, sky, disc, beam={"fwhm_arcmin": 100})
    config["windows"]["flat"] = {**disc, "coupling": "flat"}
    result, flat = result_of(config, tmp_path), result_of(config, tmp_path, "flat")
    mask = read_window(Store(tmp_path / "results/maps/coupling/w.zarr")).to_map()
    direct = cmbmaster.estimate(sky, mask, [2, 12, 22, 33], fwhm_arcmin=100, pixel_window=False)
    np.testing.assert_allclose(direct.Dl, result.Dl, rtol=1e-9)
    np.testing.assert_allclose(direct.predict({"TT": TT}), result.theory, rtol=1e-6)
    assert 0 < np.abs((flat.Dl - result.Dl) / result.error).max() < 0.05
    kernel = Store(tmp_path / "results/maps/coupling/flat.zarr")["M"][0]
    np.testing.assert_array_equal(cmbmaster.flat_sky_kernel(mask, LMAX), kernel)
    with pytest.raises(InputError, match="NaN or UNSEEN"):
        cmbmaster.estimate(np.where(LAT > 20, healpy.UNSEEN, sky), mask, [2, 12, 33])
