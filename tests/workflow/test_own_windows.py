"""A window for each map, and for polarisation."""

import healpy
import numpy as np
import pytest

from cmbmaster import InputError, load
from cmbmaster.config.load import parse_config
from cmbmaster.spectra import coupling
from cmbmaster.store.stores import Store
from cmbmaster.store.windows import read_windows
from support import (
    assert_consistent,
    bias_in_sigma,
    merged,
    read_csv,
    request_for,
    result_of,
    run_here,
    spectrum_file,
)

NSIDE = 16
NPIX = 12 * NSIDE**2
Z = healpy.pix2vec(NSIDE, np.arange(NPIX))[2]


def disc(lat_deg, radius_deg=70, **more):
    return {"disc": {"lon_deg": 0, "lat_deg": lat_deg, "radius_deg": radius_deg}, "apodisation": "cosine", **more}


def written(path, values, unit="uK"):
    healpy.write_map(path, values, column_units=unit, dtype=float, overwrite=True)
    return str(path)


def two_maps(folder, window, fields="TQU", blank=None, **changes):
    values = 5 * np.random.default_rng(1).normal(size=(2, 3, NPIX))
    if blank is not None:
        values[blank] = np.nan
    base = {
        "name": "own",
        "sky": {"nside": NSIDE, "lmax": 32, "fields": fields, "spectrum": spectrum_file(folder / "theory.txt", bb=5)},
        "data": {
            "maps": {name: {"file": written(folder / f"{name}.fits", x)} for name, x in zip("ab", values, strict=True)}
        },
        "windows": {"w": window},
        "binnings": {"b": {"edges": [4, 12, 20, 28]}},
        "monte_carlo": {"signal_noise": 0, "fiducial": "theory"},
    }
    return merged(base, changes)


def windows_of(config, folder, name="w"):
    run_here(config, folder, until=["coupling"])
    return read_windows(Store(folder / f"results/own/coupling/{name}.zarr"))


def test_wmap_with_its_own_masks_gives_namasters_bandpowers(reference, tmp_path):
    folder = reference / "wmap7"
    masks = {band: {"file": str(folder / f"masks_{band}.fits")} for band in "WV"}
    maps = {band: str(folder / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits") for band in "WV"}
    own = {
        band: {**mask, "column": "TMASK", "polarisation": {**mask, "column": "PMASK"}} for band, mask in masks.items()
    }
    sky = {"nside": 32, "lmax": 47, "frame": "galactic", "fields": "TQU", "pixel_window": False}
    config = {
        "name": "wmap",
        "sky": {**sky, "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"maps": {band: {"file": file, "units": "mK"} for band, file in maps.items()}},
        "windows": {"w": {"maps": own}},
        "binnings": {"b": {"edges": [2, 8, 16, 24, 32, 40, 48]}},
        "monte_carlo": {"signal_noise": 0},
    }
    run_here(config, tmp_path)
    ours, theirs = (
        {
            tuple(row[key] for key in ("map_a", "map_b", "spectrum", "ell_min")): float(row["Dl"])
            for row in read_csv(path)
        }
        for path in (
            tmp_path / "results/wmap/bandpowers/w/b/bandpowers.csv",
            folder / "expected_bandpowers_own_masks.csv",
        )
    )
    assert ours.keys() == theirs.keys()
    np.testing.assert_allclose([ours[key] for key in theirs], list(theirs.values()), rtol=1e-4)


@pytest.mark.slow
def test_filtered_maps_with_their_own_windows_and_gaps_are_unbiased(tmp_path):
    """Each map is NaN where only the other has weight, and so is T where only Q and U have."""
    blank = np.zeros((2, 3, NPIX), bool)
    blank[0, 0], blank[1] = Z < -0.35, Z > 0.87
    window = {**disc(60, 80), "polarisation": disc(20, 100), "maps": {"b": disc(-20, 80)}}
    counts = {"signal": 32, "signal_noise": 150, "ranges": 2, "tilted": 8}
    config = two_maps(tmp_path, window, blank=blank, filters=[{"kind": "dipole"}], monte_carlo=counts)
    result = result_of(config, tmp_path)
    assert np.isfinite(result.Dl).all()
    assert_consistent(bias_in_sigma(result))
    ratio = result.select(spectra=["TT", "EE"])
    np.testing.assert_allclose(ratio.error / ratio.error_analytic, 1.15, atol=0.45)
    run_here(config, tmp_path, until=["report"])
    assert "w: a QU" in (tmp_path / "results/own/report.html").read_text()


def test_equal_windows_are_computed_once(tmp_path, monkeypatch):
    calls = {"_window_alm": 0, "coupling_blocks": 0}
    for name, function in {name: getattr(coupling, name) for name in calls}.items():

        def counted(*arguments, name=name, function=function):
            calls[name] += 1
            return function(*arguments)

        monkeypatch.setattr(coupling, name, counted)
    same = {"file": written(tmp_path / "copy.fits", 1.0 * (Z > 0), "")}
    half = {"file": written(tmp_path / "half.fits", 1.0 * (Z > 0), ""), "polarisation": disc(60)}
    windows = windows_of(two_maps(tmp_path, {**half, "maps": {"b": {**same, "polarisation": disc(60)}}}), tmp_path)
    assert windows.indices(0) == windows.indices(1) == (0, 1)
    assert calls == {"_window_alm": 2, "coupling_blocks": 3}


def test_a_rebin_refuses_bins_that_any_maps_window_cannot_resolve(tmp_path):
    run_here(two_maps(tmp_path, {"maps": {"a": {}, "b": disc(60, 40)}}, "T"), tmp_path)
    with pytest.raises(InputError, match="too narrow"):
        load(tmp_path / "results/own").rebin(range(2, 33))


def test_a_product_of_windows_takes_each_maps_own(tmp_path):
    others = {"v": {**disc(40), "maps": {"b": disc(10)}}, "x": {"times": ["v"], "maps": {"a": {"times": ["w"]}}}}
    config = two_maps(tmp_path, disc(70), "T", windows=others)
    x, v, w = (windows_of(config, tmp_path, name) for name in "xvw")
    assert x.of(0)[0].equals(w.of(0)[0])
    assert x.of(1)[0].equals(v.of(1)[0])
    assert not x.of(1)[0].equals(v.of(0)[0])


def test_inverse_noise_weights_are_each_maps_own(tmp_path):
    hits = {"a": np.round(60 + 50 * Z), "b": np.round(60 - 50 * Z)}
    noise = {
        name: {"noise": {"rms_uk": 9, "hits": written(tmp_path / f"{name}_hits.fits", x, "")}}
        for name, x in hits.items()
    }
    config = two_maps(tmp_path, {"weight": "inverse_noise"}, "T", data={"maps": noise})
    windows = windows_of(config, tmp_path)
    for index, each in enumerate(hits.values()):
        np.testing.assert_allclose(windows.of(index)[0].to_map(), each / each.max(), rtol=1e-5)
    assert request_for(config, tmp_path).corrected == ["own_inverse_noise"]
    alike = merged(config, {"data": {"maps": {"b": {"noise": {**noise["a"]["noise"], "rms_uk": 7}}}}})
    assert not request_for(alike, tmp_path).corrected
    assert windows_of(alike, tmp_path).indices(1) == (0, 0)


@pytest.mark.parametrize(
    ("window", "fields", "message"),
    [
        ({"maps": {"c": {}}}, "T", r"windows.w.maps: no map 'c'; there are \['a', 'b'\]"),
        ({"maps": {"b": {"polarisation": {}}}}, "T", "windows.w.maps.b.polarisation needs sky.fields: TQU"),
        ({"polarisation": {"maps": {"a": {}}}}, "TQU", "write maps.<label>.polarisation"),
        ({"maps": {"a": {"maps": {"b": {}}}}}, "T", "maps.a is for one map"),
        ({"maps": {"a": {"coupling": "flat"}}}, "T", "maps.a.coupling: all pairs"),
        ({"maps": {"a": {"times": ["w"]}}}, "T", "windows.w.maps.a.times"),
        ({"maps": {"a": {"polarisation": {"fiel": "x"}}}}, "TQU", "maps.a.polarisation.fiel: unknown key; did you"),
    ],
)
def test_windows_that_do_not_fit_the_run_are_refused(window, fields, message, tmp_path):
    with pytest.raises(InputError, match=message):
        parse_config(two_maps(tmp_path, window, fields))


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"polarisation": {"file": "absent.fits"}}, "windows.w.maps.b.polarisation.file.*absent.fits"),
        (disc(-90, 30), "a's T and of b's T have no pixel in common"),
        (
            {**disc(60, 40), "polarisation": disc(0)},
            r"windows.w.maps.b.polarisation: \d+ of its \d+ pixels are not fin",
        ),
        ({"polarisation": {"purify_b": True}}, "windows.w.maps.b.polarisation: purify_b needs"),
    ],
)
def test_bad_masks_stop_the_run_before_any_spectrum(own, message, tmp_path):
    blank = np.zeros((2, 3, NPIX), bool)
    blank[1, 2] = (Z < -0.1) & (Z > -0.3)
    with pytest.raises(InputError, match=message):
        run_here(two_maps(tmp_path, {**disc(60), "maps": {"b": own}}, blank=blank), tmp_path)
    assert not (tmp_path / "results/own/spectra/w.zarr").exists()


def test_one_hit_keeps_a_shape_to_the_data_of_maps_that_have_no_hit_map(tmp_path):
    cap = {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 80}}
    config = two_maps(tmp_path, cap, "T", blank=(1, 0, Z > 0.8))
    with pytest.raises(InputError, match="Add min_hits: 1"):
        windows_of(config, tmp_path)
    window = windows_of(merged(config, {"windows": {"w": {"min_hits": 1}}}), tmp_path).window(0)
    np.testing.assert_array_equal(window.to_map(), (np.cos(np.radians(80)) < Z) & (Z <= 0.8))
    with pytest.raises(InputError, match="it uses hits"):
        windows_of(merged(config, {"windows": {"w": {"min_hits": 2}}}), tmp_path)
