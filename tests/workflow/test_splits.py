"""Maps in splits, and at several frequencies, through the workflow."""

import re
import warnings

import numpy as np
import pytest
import yaml

from cmbmaster import InputError, InputWarning, load
from cmbmaster.analysis.protocol import Maps
from cmbmaster.analysis.stored.measuring import read_estimator
from cmbmaster.cli.check import check
from cmbmaster.config.load import parse_config, warn_about
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.store.stores import Store
from split_maps import Release, cleaned, cmb, config_for, dust, field, hits, in_splits, noise, written
from support import FALSE_ALARM, assert_consistent, bias_in_sigma, merged, read_csv, result_of, run_here, threshold

NSIDE = 16
BINNED = "results/splits/bandpowers/w/b"


def splits_of_a_sky(count, nside=NSIDE, rms=60, **options):
    rng = np.random.default_rng(1)
    return field(rng, cmb(), nside, 2 * nside) + np.array([noise(rng, nside, rms, **options) for _ in range(count)])


def null_ptes(folder):
    rows = read_csv(folder / BINNED / "null_tests.csv")
    return {(row["map_a"], row["map_b"], row["spectrum"]): float(row["pte"]) for row in rows}


def checks_of(folder, store="checks.zarr"):
    return Store(folder / "results/splits" / store).attrs["checks"]


@pytest.mark.slow
def test_the_bandpowers_are_the_mean_of_the_cross_spectra_that_share_no_noise(tmp_path):
    """Against a run that takes each split as a map. b is from a's instrument, and c is whole and has a noise model."""
    values, window = splits_of_a_sky(5), {"polarisation": {"disc": {"lon_deg": 0, "lat_deg": 0, "radius_deg": 100}}}
    maps = {"a": in_splits(tmp_path, "a", values[:2]), "b": in_splits(tmp_path, "b", values[2:4])}
    maps["c"] = {"file": written(tmp_path / "c.fits", values[4]), "noise": {"rms_uk": 60}}
    changes = {
        "windows": {"w": window},
        "covariance": None,
        "monte_carlo": {"noise": 2, "signal_noise": 0, "fiducial": "theory"},
    }
    result = result_of(config_for(tmp_path, maps, NSIDE, **changes), tmp_path)
    alone = {f"{name}{i}": {"file": file} for name in "ab" for i, file in enumerate(maps[name]["splits"])}
    each = result_of(config_for(tmp_path, alone | {"c": maps["c"]}, NSIDE, name="alone", **changes), tmp_path)

    def dl(bands, a, b, name):
        swapped = not len(bands.select(pairs=[(a, b)]))
        return bands.select(pairs=[(b, a) if swapped else (a, b)], spectra=[name[::-1] if swapped else name]).Dl

    used = {"aa": ["a0 a1", "a1 a0"], "ab": ["a0 b1", "a1 b0"], "bc": ["b0 c", "b1 c"], "cc": ["c c"]}
    for pair, products in used.items():
        for name in ("TT", "TE", "EE", "EB", "BB"):
            expected = np.mean([dl(each, *product.split(), name) for product in products], axis=0)
            np.testing.assert_allclose(dl(result, *pair, name), expected, rtol=1e-5, atol=1e-4)
    assert {*result.map_a, *result.map_b} == set("abc")
    assert not result.noise[result.map_a != "c"].any()
    apart = {name: {**maps[name], "instrument": name} for name in "ab"}
    result = result_of(config_for(tmp_path, apart, NSIDE, **changes), tmp_path)
    expected = np.mean([dl(each, f"a{i}", f"b{j}", "TT") for i, j in np.ndindex(2, 2)], axis=0)
    np.testing.assert_allclose(dl(result, "a", "b", "TT"), expected, rtol=1e-5)


@pytest.mark.parametrize(("count", "fault"), [(2, None), (3, None), (2, "gain"), (3, "shared noise")])
def test_null_tests_between_splits_need_no_noise_model(tmp_path, count, fault):
    values = splits_of_a_sky(count, 32, rms=15, knee=30)
    values[0] += noise(np.random.default_rng(2), 32, 15, knee=30)  # it is the shallower
    if fault == "shared noise":
        values[1:] += noise(np.random.default_rng(3), 32, 30)
    if fault == "gain":
        values[0] *= 1.1
    result_of(config_for(tmp_path, {"a": in_splits(tmp_path, "a", values)}, 32, "T"), tmp_path)
    ptes = null_ptes(tmp_path)
    assert list(ptes) == [("a[1]", "a[2]", "TT"), ("a[2]", "a[3]", "TT"), ("a[3]", "a[1]", "TT")][: 2 * count - 3]
    assert (min(ptes.values()) < FALSE_ALARM / len(ptes)) == bool(fault), ptes


@pytest.mark.slow
def test_errors_and_null_tests_of_two_dusty_frequencies_in_splits(tmp_path):
    """Against the scatter of independent releases. The errors follow one release's sky and noise, so they vary too."""
    rng, release, draws, realisations = np.random.default_rng(1), Release(32, depths=(1, 2), rms=90), 200, 150
    config = release.config(tmp_path, rng)
    analytic, (bands, nulls) = result_of(config, tmp_path), release.estimates(config, tmp_path, rng, draws)
    sampled = merged(config, {"covariance": None, "monte_carlo": {"signal_noise": realisations}})
    for each, count in ((config, np.inf), (sampled, realisations)):
        _, warned = run_here(each, tmp_path)
        result, ptes = load(tmp_path / "results/splits").bandpowers(), null_ptes(tmp_path)
        assert warned == []
        no_dust = cleaned(result)
        for matrix in (np.eye(len(result)), no_dust):
            ratios = np.sqrt(np.diag(matrix @ result.covariance @ matrix.T)) / (bands @ matrix.T).std(axis=0, ddof=1)
            spread = np.sqrt((0.5 / draws + 0.5 / count) / 6 + 2 / result.dof[:6].sum())  # of a mean over 6 bins
            np.testing.assert_allclose(ratios.reshape(-1, 6).mean(axis=1), 1, atol=threshold(len(ratios) / 6) * spread)
        null_errors = Store(tmp_path / BINNED / "split_nulls.zarr")["error"]
        assert np.mean(null_errors / nulls.std(axis=0, ddof=1)) == pytest.approx(1, abs=threshold(1) * spread)
        assert {pair[:2] for pair in ptes} == {("f150[1]", "f150[2]"), ("f280[1]", "f280[2]")}
        assert min(ptes.values()) > FALSE_ALARM / len(ptes)
    assert_consistent(bias_in_sigma(result))
    assert_consistent((analytic.fiducial - bands.mean(axis=0)) / bands.std(axis=0))
    assert_consistent(no_dust @ (bands.mean(axis=0) - analytic.theory) / (bands @ no_dust.T).std(axis=0) * draws**0.5)
    assert not (tmp_path / BINNED / "differences.zarr").exists()
    again = load(tmp_path / "results/splits").rebin(range(8, 57, 8))
    np.testing.assert_allclose(again.covariance, result.covariance, rtol=1e-9, atol=1e-9)


def test_whole_maps_are_compared_only_within_a_frequency(tmp_path):
    values = splits_of_a_sky(3, rms=20)
    values[2] += 3 * field(np.random.default_rng(5), cmb(), NSIDE, 2 * NSIDE)
    maps = {
        name: {"file": written(tmp_path / f"{name}.fits", each), "noise": {"rms_uk": 20}, "frequency_ghz": ghz}
        for name, each, ghz in zip("abc", values, (150, 150, 280), strict=True)
    }
    changes = {"covariance": None, "monte_carlo": {"noise": 16, "signal_noise": 40}}
    result = result_of(config_for(tmp_path, maps, NSIDE, "T", **changes), tmp_path)
    assert list(null_ptes(tmp_path)) == [("a", "b", "TT")]
    assert read_csv(tmp_path / BINNED / "cross_only.csv") == []
    assert_consistent((result.Dl - result.fiducial) / result.error)
    assert_consistent(bias_in_sigma(result))
    assert (result.fiducial[-6:] > 5 * result.fiducial[:6]).all()


def test_the_fiducial_follows_a_clean_shallow_map_and_a_dusty_deep_one(tmp_path):
    """The clean one measures the CMB only at low ell, and so the dust's excess over it too."""
    rng = np.random.default_rng(1)
    sky, dusty = (field(rng, cl, 32, 64) for cl in (cmb(), dust()))
    maps = {
        name: in_splits(
            tmp_path, name, [sky + gain * dusty + noise(rng, 32, rms) for _ in range(2)], frequency_ghz=gain
        )
        for name, gain, rms in (("dusty", 10, 5), ("clean", 1, 250))
    }
    result = result_of(config_for(tmp_path, maps, 32), tmp_path)
    assert_consistent((result.Dl - result.fiducial) / result.error)


@pytest.mark.slow
def test_filtered_splits_give_realisations_with_the_noise_of_the_data(tmp_path):
    """The noise is measured after the filters, which the realisations then pass through in their turn."""
    count, filters = 100, [{"kind": "dipole"}, {"kind": "stripes", "width_arcmin": 600}]
    values = splits_of_a_sky(4, 32) + 5000 * np.arange(4)[:, None, None]  # offsets, which the filters remove
    changes = {"filters": filters, "windows": {"w": {"disc": {"radius_deg": 50}}}, "covariance": None}
    counts = {"signal": 8, "ranges": 0, "tilted": 0, "signal_noise": count, "per_job": count}
    config = config_for(tmp_path, {"a": in_splits(tmp_path, "a", values)}, 32, "T", monte_carlo=counts, **changes)
    run_here(config, tmp_path, ["ensemble"])
    root, parsed = tmp_path / "results/splits", parse_config(config)
    drawn = Store(root / "realisations/signal_noise/000000-000099.zarr")
    estimator = read_estimator(Store(root / "coupling/w.zarr"), parsed.axes, drawn["pixel"], 0, parsed.map_filters)
    measured = [estimator.measure(Maps.of_differences(rows, splits_of(parsed.axes))) for rows in drawn["maps"][:, 0]]
    found = np.array([each.of_splits.noise[0, 0] for each in measured])
    data = Store(root / "spectra/w.zarr")["measured_noise"][0, 0]
    for part in (slice(2, 16), slice(16, 40), slice(40, 65)):
        assert data[part].mean() == pytest.approx(
            found[:, part].mean(), abs=threshold(3) * found[:, part].mean(axis=1).std()
        )


def test_uneven_noise_with_no_hit_map_is_warned_of(tmp_path):
    values, shallow = (
        splits_of_a_sky(2, 32, shape=10 / np.sqrt(hits(32))),
        {"lon_deg": 180, "lat_deg": -10, "radius_deg": 48},
    )
    changes = {"windows": {"shallow": {"disc": shallow}}, "covariance": None}
    for shape, passed in ((None, False), ({"hits": written(tmp_path / "hits.fits", hits(32), "")}, True)):
        config = config_for(tmp_path, {"a": in_splits(tmp_path, "a", values, noise=shape)}, 32, "T", **changes)
        run_here(config, tmp_path, ["validate"])
        found = {(each["name"], each["window"]): each for each in checks_of(tmp_path, "setup/validated.zarr")}
        assert found["Shape of the noise", "w"]["passed"] is passed
        assert found["Level of the noise", "shallow"]["passed"] is passed
        assert passed or "noise: {hits:" in found["Shape of the noise", "w"]["text"]


@pytest.mark.slow
def test_the_report_and_the_check_describe_the_splits(tmp_path, capsys):
    config = Release(NSIDE, depths=(1, 1, 2)).config(tmp_path, np.random.default_rng(1))
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    check([tmp_path / "c.yaml"], tmp_path)
    said = capsys.readouterr().out
    assert "f150, f280: products of like-numbered splits are left out" in said
    shares = re.search(r"f280 +the mean of 3 splits .* bring (\d+)%, (\d+)%, (\d+)%", said).groups()
    np.testing.assert_allclose(list(map(int, shares)), 100 * np.array([1, 1, 4]) / 6, atol=5)
    run_here(config, tmp_path, until=["report"])
    page = (tmp_path / "results/splits/report.html").read_text()
    for part in (
        "Maps at 2 frequencies in splits",
        'alt="noise of splits"',
        'alt="nulls of splits"',
        "f280[3] − f280[1]",
    ):
        assert part in page
    assert "noiseless" not in page
    assert 'alt="nulls"' not in page


AB = {"splits": ["a.fits", "b.fits"]}


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({"m": {}}, "data.maps.m: give exactly one of file, splits; found none"),
        ({"m": {**AB, "file": "a.fits"}}, "found file and splits"),
        ({"m": {"splits": ["a.fits"]}}, "data.maps.m: splits: cross-spectra need two or more"),
        ({"m": {"splits": "set*.fits"}}, "data.maps.m.splits: .* list each file"),
        ({"m": {**AB, "noise": {"white_uk_arcmin": 3}}}, "measured from their differences; remove noise"),
        ({"m": {**AB, "simulations": {"noise": "n*.fits"}}}, "remove simulations.noise"),
        ({"m": {"file": "a.fits", "noise": {"hits": "h.fits"}}}, "noise.hits needs rms_uk"),
        ({"m": {"file": "a.fits", "instrument": "x"}}, "instrument applies only together with splits"),
        ({"m": AB, "n": {**AB, "instrument": "x"}}, "data.maps.m: n names its instrument"),
        (
            {"m": {"splits": list("abc"), "instrument": "x"}, "n": {**AB, "instrument": "x"}},
            "data.maps.n.splits: it has 2 and m, of the same instrument, has 3",
        ),
    ],
)
def test_a_config_that_misdescribes_splits_is_refused(maps, message):
    with pytest.raises(InputError, match=message):
        parse_config({"sky": {"nside": NSIDE}, "data": {"maps": maps}})


def test_unequal_numbers_of_splits_are_doubted_unless_the_instruments_are_named():
    maps = {"m": AB, "n": {"splits": list("cde")}}
    with pytest.warns(InputWarning, match="m has 2 and n has 3 splits"):
        warn_about(parse_config({"sky": {"nside": NSIDE}, "data": {"maps": maps}}))
    named = {name: {**each, "instrument": name} for name, each in maps.items()}
    with warnings.catch_warnings(action="error"):
        warn_about(parse_config({"sky": {"nside": NSIDE}, "data": {"maps": named}}))


def test_a_map_left_without_a_mask_is_refused():
    config = {"sky": {"nside": NSIDE}, "data": {"maps": {"m": AB, "n": AB}}}
    with pytest.raises(InputError, match=r"windows\.w\.maps: n has no window"):
        parse_config({**config, "windows": {"w": {"maps": {"m": {"file": "mask.fits"}}}}})
    assert parse_config({**config, "windows": {"w": {"maps": {"m": {"file": "mask.fits"}, "n": {}}}}})


FAULTS = {
    "missing": (lambda path, first, x: str(path), r"data\.maps\.a\.splits.*odd\.fits"),
    "twice": (lambda path, first, x: first, r"a_0\.fits is listed twice"),
    "copy": (lambda path, first, x: written(path, x[0], coord="G"), r"odd\.fits is a copy of .*a_0\.fits"),
    "nside": (lambda path, first, x: written(path, x[2, :, :768]), r"data\.maps\.a\.splits: .*odd\.fits has nside 8"),
    "frame": (
        lambda path, first, x: written(path, x[2], coord="C"),
        r"odd\.fits is equatorial and the run is galactic",
    ),
    "units": (lambda path, first, x: written(path, x[2], "mK"), r"odd\.fits varies by .* Check the units"),
    "empty": (lambda path, first, x: written(path, 0 * x[2]), r"odd\.fits holds no sky"),
    "unpolarised": (lambda path, first, x: written(path, x[2, 0]), r"odd\.fits: cannot tell which columns"),
    "gap": (
        lambda path, first, x: written(path, np.where(np.arange(3072) == 700, np.nan, x[2])),
        r"windows\.w: 1 of its \d+ pixels are not finite .*odd\.fits has fewer",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_split_that_does_not_belong_stops_the_run_before_any_transform(tmp_path, fault):
    values, (make, message) = splits_of_a_sky(3), FAULTS[fault]
    maps = {"a": in_splits(tmp_path, "a", values[:2])}
    maps["a"]["splits"].append(make(tmp_path / "odd.fits", maps["a"]["splits"][0], values))
    with pytest.raises(InputError, match=message):
        run_here(config_for(tmp_path, maps, NSIDE, sky={"frame": "galactic"}), tmp_path)
    assert not (tmp_path / "results/splits/coupling/w.zarr").exists()


@pytest.mark.parametrize("others", [(1, 0), (0, 2)])
def test_a_split_that_is_in_two_maps_is_refused(tmp_path, others):
    files = in_splits(tmp_path, "a", splits_of_a_sky(3))["splits"]
    maps = {"a": {"splits": files[:2]}, "b": {"splits": [files[index] for index in others]}}
    with pytest.raises(InputError, match=r"a_0\.fits of a and .*a_0\.fits of b hold the same map"):
        run_here(config_for(tmp_path, maps, NSIDE, "T"), tmp_path, ["validate"])
