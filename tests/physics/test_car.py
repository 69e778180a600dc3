"""Runs on CAR maps, against pspy, against HEALPix, and against skies and noise that pixell makes."""

import healpy
import numpy as np
import pytest
from scipy import stats

import cmbmaster
from car_maps import (
    THEORY,
    at_centres,
    averaged,
    config_for,
    enmap,
    geometry,
    in_splits,
    largest_differences,
    pspy_bandpowers,
    random_alm,
    taper,
    written,
)
from cmbmaster.sphere.healpix import Healpix
from support import FALSE_ALARM, assert_consistent, merged, result_of, run_here, threshold, to_cl, toy_spectra

LMAX, EDGES = 120, [2, 20, 40, 60, 80, 100, 121]
SHAPE, WCS = geometry(1, (-60, 60), (-72, 0))
RMS = np.array([20, 4, 4])[:, None, None]


def whole_map(folder, image, name="map", **more):
    return {"file": written(folder / f"{name}.fits", image), "units": "uK", "convention": "COSMO", **more}


def observed(rng, cl=THEORY):
    return enmap.apply_window(at_centres(random_alm(rng, LMAX, cl), SHAPE, WCS))


@pytest.mark.parametrize(
    ("variant", "direction", "pixel_window"),
    [
        ("fejer1", 1, True),
        pytest.param("cc", -1, True, marks=pytest.mark.slow),
        pytest.param("cc", 1, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:Analytic covariance")
def test_splits_give_pspys_bandpowers(tmp_path, variant, direction, pixel_window):
    rng, (shape, wcs) = np.random.default_rng(0), geometry(1, variant=variant)
    sky, beam = averaged(random_alm(rng, LMAX), shape, wcs), healpy.gauss_beam(np.radians(1), LMAX + 3)
    splits = [sky + RMS * rng.normal(size=sky.shape) for _ in range(3)]
    masks = taper(shape, wcs), taper(shape, wcs, 14, 5)
    theirs = pspy_bandpowers(splits, masks, beam, EDGES, tmp_path, pixel_window=pixel_window)[0]

    np.savetxt(tmp_path / "beam.txt", np.column_stack([np.arange(len(beam)), beam]))
    turned = [each[:, ::direction, ::direction] for each in splits]
    config = config_for(
        tmp_path, {"m": in_splits(tmp_path, "m", turned, beam={"file": "beam.txt"})}, masks[0], LMAX, EDGES
    )
    config["windows"]["w"]["polarisation"] = {"file": written(tmp_path / "p.fits", masks[1][4:-3, 2:-4])}
    config["sky"]["pixel_window"] = pixel_window
    assert max(largest_differences(result_of(config, tmp_path), theirs).values()) < 1e-5

    options = {"polarisation_mask": masks[1], "splits": True, "beam": beam, "pixel_window": pixel_window}
    result = cmbmaster.Workspace(cmbmaster.Field(turned, masks[0], **options), lmax=LMAX).bandpowers(EDGES)
    assert max(largest_differences(result, theirs).values()) < 1e-5


@pytest.mark.filterwarnings("ignore::cmbmaster.errors.InputWarning")
def test_the_reference_map_of_the_whole_sky_gives_pspys_bandpowers(tmp_path, reference):
    sky, rng = enmap.read_map(str(reference / "car/MM_unlensed_071123.fits")), np.random.default_rng(0)
    mask = enmap.project(enmap.read_map(str(reference / "car/msk_car_small.fits")), sky.shape[1:], sky.wcs, order=0)
    splits, edges = [sky + rng.normal(0, 0.1, sky.shape) for _ in range(2)], [2, 20, 40, 60, 81]
    theirs = pspy_bandpowers(splits, (mask, mask), np.ones(90), edges, tmp_path)[0]
    result = cmbmaster.Workspace(cmbmaster.Field(splits, mask, splits=True), lmax=80).bandpowers(edges, covariance=None)
    assert max(largest_differences(result, theirs).values()) < 1e-4


def test_one_sky_gives_the_same_bandpowers_on_car_and_on_healpix(tmp_path):
    alm, nside = random_alm(np.random.default_rng(1), LMAX), 64
    window = Healpix(nside).pixel_window(LMAX)[[0, 1, 1]]
    smoothed = [healpy.almxfl(*each) for each in zip(alm, window, strict=True)]
    healpy.write_map(tmp_path / "healpix.fits", healpy.alm2map(smoothed, nside), column_units="uK", coord="C")
    config = config_for(tmp_path, {"m": whole_map(tmp_path, averaged(alm, SHAPE, WCS))}, taper(SHAPE, WCS), LMAX, EDGES)
    config["windows"]["w"] = {"disc": {"lon_deg": 355, "lat_deg": -36, "radius_deg": 32}, "apodisation": "cosine"}
    car = result_of(config, tmp_path)
    other = result_of(
        merged(config, {"sky": {"nside": nside}, "data": {"maps": {"m": {"file": "healpix.fits"}}}}), tmp_path
    )
    assert np.abs((car.Dl - other.Dl) / car.error).max() < 0.1
    np.testing.assert_allclose(car.error, other.error, rtol=0.02)

    mask = enmap.enmap(
        np.cos(np.pi / 2 * np.minimum(enmap.distance_from(SHAPE, WCS, np.radians([[-36], [-5]])) / np.radians(32), 1)),
        WCS,
    )
    sky, mask = enmap.read_map(str(tmp_path / "map.fits")), mask * (mask > 1e-9)
    assert np.abs((cmbmaster.estimate(sky, mask, EDGES, lmax=LMAX).Dl - other.Dl) / car.error).max() < 0.1
    kept = cmbmaster.estimate(np.array(sky), np.array(mask), EDGES, lmax=LMAX, pixel_window=False, wcs=WCS)
    assert np.abs((kept.Dl - other.Dl) / car.error).max() > 2


def with_own_skies(folder, skies, **changes):
    """A run that treats each of the `skies` as it does the data."""
    for number, sky in enumerate(skies):
        written(folder / f"sky_{number}.fits", sky.astype(np.float32))
    given = {"file": "sky_0.fits", "units": "uK", "convention": "COSMO", "simulations": {"signal_noise": "sky_*.fits"}}
    given["file"] = written(folder / "data.fits", observed(np.random.default_rng(99)))
    config = config_for(folder, {"m": given}, taper(SHAPE, WCS), LMAX, EDGES, covariance={"kind": "monte_carlo"})
    return merged(config, changes)


def pulls_of(result, cl):
    variance = result.error**2 / len(result.realisations) + result.error_transfer**2 + result.error_noise**2
    return (result.realisations.mean(axis=0) - result.predict(cl)) / np.sqrt(variance)


@pytest.mark.slow
def test_with_kspace_every_spectrum_is_unbiased_and_without_its_correction_none_of_the_skys_is(tmp_path):
    from pspy.so_map_preprocessing import build_std_filter

    rng, truth = np.random.default_rng(2), to_cl(toy_spectra(tilt=0.3, bb=2))  # not the theory
    skies = [observed(rng, truth) for _ in range(200)]
    stripes = [rng.normal(0, 300, (3, SHAPE[0], 1)) + rng.normal(0, 300, (3, 1, SHAPE[1])) for _ in skies]
    filters = [{"kind": "kspace", "lx": 12, "ly": 7}]
    config = with_own_skies(tmp_path, map(np.add, skies, stripes), filters=filters, monte_carlo={"signal": 100})
    result = result_of(config, tmp_path)
    assert_consistent(pulls_of(result, truth))
    assert result.transfer.max() < 0.95

    kept = build_std_filter(SHAPE, WCS, [-12, 12], [-7, 7])
    filtered = (enmap.ifft(enmap.fft(each) * kept).real for each in skies)
    ignored = result_of(with_own_skies(tmp_path, filtered, name="ignored"), tmp_path)
    pulls = pulls_of(ignored, truth)
    assert np.all(pulls[np.isin(ignored.spectrum, ["TT", "EE"])] < -threshold(len(pulls)))
    for name in ("TE", "BB"):
        assert np.abs(pulls[ignored.spectrum == name]).max() > threshold(len(pulls))


@pytest.mark.slow
def test_pure_b_is_unbiased_and_free_of_the_scatter_of_e(tmp_path):
    rng, truth = np.random.default_rng(3), to_cl(toy_spectra(bb=0.01))
    config = with_own_skies(tmp_path, [observed(rng, truth) for _ in range(60)], monte_carlo={"signal": 24})
    config["windows"]["pure"] = {"times": ["w"], "purify_b": True}
    plain, pure = (result_of(config, tmp_path, window) for window in ("w", "pure"))
    assert_consistent(pulls_of(pure, truth))
    bb = pure.spectrum == "BB"
    assert np.all(pure.error[bb][:3] < plain.error[bb][:3] / 3)


def inverse_variance():
    """Per pixel. The depth varies by a factor of three, and the pixels' areas by as much."""
    lat, lon = enmap.posmap(SHAPE, WCS)
    return enmap.enmap(np.cos(lat) * np.exp(1.1 * np.sin(2 * lon + 3 * lat)), WCS)


def assert_errors_match(result, draws):
    """For each spectrum the mean of the logarithm of the ratios, whose bands are all but independent."""
    ratio, worth = np.log(result.error / draws.std(axis=0, ddof=1)), [len(draws), len(result.realisations) or np.inf]
    for name in np.unique(result.spectrum):
        own = ratio[(result.spectrum == name) & (result.ell_min >= 40)]
        scatter = np.sqrt(sum(0.5 / each for each in worth) / len(own) + 0.02**2)  # and that of the measured noise
        assert abs(own.mean()) < threshold(6) * scatter


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmbmaster.errors.InputWarning")
def test_each_covariance_of_splits_has_the_scatter_of_independent_releases(tmp_path):
    rng, ivar, mask = np.random.default_rng(4), inverse_variance(), taper(SHAPE, WCS)

    def release():
        sky = observed(rng)
        return [sky + 4 * RMS * rng.normal(size=sky.shape) / np.sqrt(ivar) for _ in range(4)]

    data, noise = release(), {"variance": written(tmp_path / "ivar.fits", ivar), "quantity": "inverse_variance"}
    field = cmbmaster.Field(data, mask, splits=True, hits=ivar)
    workspace = cmbmaster.Workspace(field, lmax=LMAX, theory=THEORY)
    draws = np.array([workspace.bandpowers(EDGES, maps=release(), covariance=None).Dl for _ in range(300)])
    library = workspace.bandpowers(EDGES)
    assert_errors_match(library, draws)
    assert_consistent((draws.mean(axis=0) - library.theory) / library.error * np.sqrt(len(draws)))

    config = config_for(tmp_path, {"m": in_splits(tmp_path, "m", data, noise=noise)}, mask, LMAX, EDGES)
    config["monte_carlo"] = {"fiducial": "theory", "signal_noise": 300}
    for kind in ("analytic", "monte_carlo", "hybrid"):
        result = result_of(merged(config, {"covariance": {"kind": kind}}), tmp_path)
        assert_errors_match(result, draws)
    assert_consistent(pulls_of(result, THEORY))
    assert not run_here(merged(config, {"name": "again"}), tmp_path, until=["validate"])[1]

    # The realisations' noise is measured after kspace, and must not lose its modes twice.
    config = merged(config, {"filters": [{"kind": "kspace", "lx": 8, "ly": 6}], "monte_carlo": {"signal": 24}})
    sampled = result_of(merged(config, {"covariance": {"kind": "monte_carlo"}}), tmp_path)
    assert_errors_match(result_of(config, tmp_path), sampled.realisations)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmbmaster.errors.InputWarning")
@pytest.mark.parametrize("kind", ["white_uk_arcmin", "variance", "spectrum"])
def test_known_noise_is_subtracted_though_the_pixel_window_colours_it(tmp_path, kind):
    rng, count, level = np.random.default_rng(5), 100, 600.0
    depth, factors = np.radians(level / 60), np.sqrt([1, 2, 2])[:, None, None]
    rms = 10 / np.sqrt(inverse_variance()) if kind == "variance" else depth / np.sqrt(enmap.pixsizemap(SHAPE, WCS))
    ell = np.arange(400)
    red = depth**2 * (30 / np.maximum(ell, 2)) ** 2 * (ell < 170) * (kind == "spectrum")
    np.savetxt(tmp_path / "nl.txt", np.column_stack([ell, *[(depth**2 + red) * n for n in (1, 2, 2)]]))
    noise = {
        "white_uk_arcmin": level,
        "variance": written(tmp_path / "variance.fits", rms**2, BUNIT="uK2"),
        "spectrum": {"file": "nl.txt", "quantity": "Cl", "units": "uK2", "columns": ["ell", "TT", "EE", "BB"]},
    }

    def draw():
        alm = random_alm(rng, 169, {"TT": red, "EE": 2 * red, "BB": 2 * red, "TE": 0 * red})
        return at_centres(alm, SHAPE, WCS) + factors * rms * rng.normal(size=(3, *SHAPE))

    draws = [draw() for _ in range(count)]
    config = with_own_skies(tmp_path, draws, monte_carlo={"noise": count})
    config["data"]["maps"]["m"]["noise"] = {kind: noise[kind]}
    nothing = {name: 0 * cl for name, cl in THEORY.items()}
    result = result_of(config, tmp_path)
    assert_consistent(pulls_of(result, nothing))
    if kind != "spectrum":
        workspace = cmbmaster.Workspace(cmbmaster.Field(draws[0], taper(SHAPE, WCS), rms_uk=rms), lmax=LMAX)
        left = np.mean([workspace.bandpowers(EDGES, maps=each, covariance=None).Dl for each in draws], axis=0)
        assert_consistent(left / result.error * np.sqrt(count))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmbmaster.errors.InputWarning")
def test_the_library_undoes_a_filter_written_with_pixell():
    rng, kept = np.random.default_rng(6), np.abs(enmap.laxes(SHAPE, WCS)[1]) > 12

    def processing(sky):
        return enmap.ifft(enmap.fft(sky) * kept).real

    field = cmbmaster.Field(processing(observed(rng)), taper(SHAPE, WCS), processing=processing)
    mocks = (processing(observed(rng)) for _ in range(100))
    result = cmbmaster.Workspace(field, lmax=LMAX, theory=THEORY, realisations=mocks).bandpowers(
        EDGES, covariance="monte_carlo"
    )
    assert_consistent(pulls_of(result, THEORY))
    assert result.transfer.max() < 0.97


@pytest.mark.slow
def test_time_ordered_data_of_a_known_sky_give_its_pixels_and_its_bandpowers(tmp_path):
    """Each pixel has 25 samples at each of three angles, and each sample is the mean over its 25th."""
    shape, wcs = geometry(1, (-40, 40), (-65, -5))
    alm, fine = random_alm(np.random.default_rng(7), LMAX), enmap.upgrade_geometry(shape, wcs, 5)
    sky, (lat, lon) = enmap.apply_window(at_centres(alm, *fine)), np.degrees(enmap.posmap(*fine))
    psi = np.radians([0, 60, 120])[:, None, None] + 0 * lat
    signal = sky[0] + sky[1] * np.cos(2 * psi) + sky[2] * np.sin(2 * psi)
    columns = {"lon": lon + 0 * psi, "lat": lat + 0 * psi, "psi": np.degrees(psi), "signal": signal}
    np.savez(tmp_path / "scan.npz", **{name: np.ravel(each) for name, each in columns.items()})
    tod = {
        "file": "scan.npz",
        "sample_rate_hz": 10,
        "frame": "equatorial",
        "units": "uK",
        "columns": {x: x for x in columns},
    }
    config = config_for(tmp_path, None, taper(shape, wcs, 10, 6), LMAX, EDGES, detectors={"A": {}})
    config["data"], config["sky"]["car"] = (
        {"tod": tod},
        {"resolution_arcmin": 60, "lon_deg": [-50, 36], "lat_deg": [-70, 0]},
    )
    result = result_of(config, tmp_path)

    image, hits = (enmap.read_map(str(tmp_path / f"results/car/maps/{name}.fits")) for name in ("coadd", "coadd_hits"))
    seen = enmap.extract(hits, shape, wcs) > 0  # the rest of the scan is beyond the rectangle
    assert set(np.unique(hits)) == {0, 75}
    assert seen.mean() == pytest.approx(0.95, abs=0.02)
    np.testing.assert_allclose(enmap.extract(image, shape, wcs), enmap.downgrade(sky, 5) * seen, atol=1e-3)
    expected = cmbmaster.estimate(
        at_centres(alm, shape, wcs), taper(shape, wcs, 10, 6), EDGES, lmax=LMAX, pixel_window=False
    )
    np.testing.assert_allclose(result.Dl / result.error, expected.Dl / result.error, atol=0.1)


@pytest.mark.slow
def test_a_filtered_scan_binned_into_car_is_unbiased(tmp_path):
    scan = {"kind": "raster", "lon_deg": 0, "lat_deg": -35, "width_deg": 60, "height_deg": 50, "row_spacing_arcmin": 15}
    changes = {
        "sky": {"fields": "T", "car": {"resolution_arcmin": 60, "lon_deg": [-70, 70], "lat_deg": [-70, 0]}},
        "data": {"maps": None, "simulate": {"scan": {**scan, "sample_rate_hz": 5, "segment_samples": 20_000}}},
        "detectors": {"A": {"beam": {"fwhm_arcmin": 60}, "noise": {"net_uk_sqrt_s": 20, "knee_hz": 0.02}}},
        "filters": [{"kind": "highpass", "cutoff_hz": 0.02}, {"kind": "kspace", "ly": 6}],
        "windows": {
            "w": {"file": None, "disc": {"lon_deg": 0, "lat_deg": -35, "radius_deg": 21}, "apodisation": "cosine"}
        },
        "covariance": {"kind": "monte_carlo"},
        "monte_carlo": {"signal": 100, "noise": 100, "signal_noise": 200, "fiducial": "theory", "siblings": True},
    }
    result = result_of(config_for(tmp_path, {}, taper(SHAPE, WCS), LMAX, EDGES, **changes), tmp_path)
    variance = result.error**2 / result.worth_for_mean + result.error_transfer**2 + result.error_noise**2
    assert_consistent((result.realisations.mean(axis=0) - result.theory) / np.sqrt(variance))
    residual = result.Dl - result.theory
    assert stats.chi2.sf(residual @ np.linalg.solve(result.covariance, residual), len(residual)) > FALSE_ALARM
