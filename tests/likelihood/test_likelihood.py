from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cmbmaster
from cmbmaster import InputError, InputWarning, Likelihood
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import THEORY, dl_factor
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.stores import write_store
from support import FALSE_ALARM, threshold

ELL = np.arange(62)
DOF = np.array([20.0, 40, 60, 90, 120, 150])
NOISE = np.array([5.0, 10, 20, 40, 80, 160])
LEVEL = 100.0


def sky(amplitude=1.0):
    return dict.fromkeys(("TT", "TE", "EE", "BB"), amplitude * LEVEL / np.maximum(dl_factor(ELL), 1e-9))


def draw(rng, count, blocks=1):
    """Bandpowers that follow the paper's χ² law exactly."""
    dof, noise = np.tile(DOF, blocks), np.tile(NOISE, blocks)
    return (LEVEL + noise) * rng.chisquare(dof, (count, len(dof))) / dof - noise


def make(rng, count=200, labels=(("m", "m", "TT"),)):
    """Six bins of width 10 for each (map, map, spectrum), on a sky with a flat Dl."""
    blocks, starts = len(labels), np.arange(2, 62, 10)
    names = THEORY if any(label[2] != "TT" for label in labels) else ("TT",)
    windows = np.zeros((blocks, 6, len(names), len(ELL)))
    for block, (_, _, spectrum) in zip(windows, labels, strict=True):
        block[:, names.index(spectrum)] = (np.arange(6)[:, None] == (ELL - 2) // 10) * dl_factor(ELL) / 10
    tiled = {"ell_min": starts, "ell_max": starts + 9, "ell_eff": starts + 4.5, "noise": NOISE, "dof": DOF}
    tiled["error_analytic"] = (LEVEL + NOISE) * np.sqrt(2 / DOF)
    level = {
        "theory": LEVEL,
        "fiducial": LEVEL,
        "error_transfer": 0,
        "error_noise": 0,
        "transfer": 1,
        "constrained": True,
    }
    return Bandpowers(
        *np.repeat(labels, 6, axis=0).T,
        **{name: np.tile(values, blocks) for name, values in tiled.items()},
        **{name: np.full(6 * blocks, value) for name, value in level.items()},
        Dl=draw(rng, 1, blocks)[0],
        windows=windows.reshape(-1, *windows.shape[2:]),
        theory_spectra=names,
        realisations=draw(rng, count, blocks),
    )


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def student(result, covariance):
    count, size = result.realisations.shape
    return stats.multivariate_t(np.zeros(size), covariance * (count - 1) / (count - size), df=count - size)


@pytest.mark.parametrize("count", [9, 200])
def test_gaussian_is_the_multivariate_t(rng, count):
    result = make(rng, count)
    expected = student(result, result.covariance).logpdf(result.Dl - 1.1 * LEVEL)
    assert Likelihood(result).log_likelihood(sky(1.1)) == pytest.approx(expected, rel=1e-10)


def test_gaussian_tends_to_the_normal_distribution(rng):
    result = make(rng, 200_000)
    expected = stats.multivariate_normal(np.full(6, LEVEL), result.covariance).logpdf(result.Dl)
    assert Likelihood(result).log_likelihood(sky()) == pytest.approx(expected, abs=1e-3)


def test_lognormal_is_the_t_in_logarithms_with_its_jacobian(rng):
    result = make(rng)
    in_logs = student(result, result.covariance / np.outer(LEVEL + NOISE, LEVEL + NOISE))
    measured = result.Dl + NOISE
    expected = in_logs.logpdf(np.log(measured / (1.2 * LEVEL + NOISE))) - np.log(measured).sum()
    assert Likelihood(result, form="lognormal").log_likelihood(sky(1.2)) == pytest.approx(expected, rel=1e-10)


def test_lognormal_is_gaussian_in_the_bands_that_can_be_negative(rng):
    result = make(rng, labels=[("m", "m", "TT"), ("m", "m", "TE")])
    result.Dl[0] = -50
    logged, noise = np.isin(np.arange(12), range(1, 6)), result.noise
    scale = np.where(logged, LEVEL + noise, 1)
    residual = result.Dl - 1.2 * LEVEL
    residual[logged] = np.log((result.Dl + noise)[logged] / (1.2 * LEVEL + noise)[logged])
    expected = student(result, result.covariance / np.outer(scale, scale)).logpdf(residual)
    expected -= np.log((result.Dl + noise)[logged]).sum()
    assert Likelihood(result, form="lognormal").log_likelihood(sky(1.2)) == pytest.approx(expected, rel=1e-10)


def test_lognormal_of_a_cross_only_estimate_says_that_it_is_gaussian(rng):
    result = make(rng, labels=[("cross", "cross", "TT")])
    with pytest.warns(InputWarning, match="equals 'gaussian'"):
        lognormal = Likelihood(result, form="lognormal")
    assert lognormal.log_likelihood(sky(0.9)) == Likelihood(result).log_likelihood(sky(0.9))


def test_chi2_is_the_scaled_chi2_and_needs_no_realisations(rng):
    result = make(rng, 0)
    expected = stats.chi2(DOF, loc=-NOISE, scale=(0.8 * LEVEL + NOISE) / DOF).logpdf(result.Dl).sum()
    assert Likelihood(result, form="chi2").log_likelihood(sky(0.8)) == pytest.approx(expected, rel=1e-10)


def test_chi2_warns_when_the_realisations_contradict_it(rng):
    result = make(rng)
    with pytest.warns(InputWarning, match="times as much"):
        Likelihood(replace(result, realisations=2 * result.realisations), form="chi2")


@pytest.mark.parametrize("form", ["lognormal", "chi2"])
def test_negative_total_power_is_impossible(rng, form):
    assert Likelihood(make(rng), form=form).log_likelihood(sky(-1)) == -np.inf


@pytest.mark.parametrize("form", ["gaussian", "lognormal", "chi2"])
def test_amplitude_is_recovered_with_the_stated_coverage(rng, form):
    """The lognormal's amplitude is low by the mean of ln(χ²/ν), about 1/ν in each band."""
    result, trials, grid = make(rng, 1000), 250, np.linspace(0.55, 1.5, 39)
    skies, best, covered = [sky(amplitude) for amplitude in grid], [], 0
    for data in draw(rng, trials):
        likelihood = Likelihood(replace(result, Dl=data), form=form)
        curve = np.array([likelihood.log_likelihood(each) for each in skies])
        best.append(grid[curve.argmax()])
        covered += 2 * (curve.max() - likelihood.log_likelihood(sky())) < 1
    weights = (LEVEL / result.error_analytic) ** 2
    shift = -np.average((1 + NOISE / LEVEL) / DOF, weights=weights) if form == "lognormal" else 0
    assert abs(np.mean(best) - 1 - shift) < threshold(1) * np.std(best) / np.sqrt(trials)
    assert stats.binomtest(covered, trials, 0.6827).pvalue > FALSE_ALARM


def test_by_default_the_splits_of_a_coadd_are_left_out(rng):
    splits = make(rng, labels=[("coadd", "coadd", "TT"), ("a", "a", "TT"), ("a", "b", "TT")])
    assert set(Likelihood(splits).bandpowers.map_a) == {"coadd"}
    assert set(Likelihood(splits, pairs=[["a", "b"]]).bandpowers.map_b) == {"b"}
    maps = make(rng, labels=[("coadd", "coadd", "TT"), ("coadd", "b", "TT"), ("b", "b", "TT")])
    assert len(Likelihood(maps).bandpowers) == 18


def test_selection_keeps_whole_constrained_bins(rng):
    result = make(rng, labels=[("m", "m", "TT"), ("m", "m", "EE")])
    result.constrained[8], result.Dl[8], result.windows[8] = False, np.nan, np.nan
    likelihood = Likelihood(result, spectra="EE", lmin=10, lmax=55)
    assert likelihood.bandpowers.ell_min.tolist() == [12, 32, 42]
    assert likelihood.requirements == dict.fromkeys(["TT", "TE", "EE", "BB"], 61)
    assert np.isfinite(likelihood.log_likelihood(sky()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "14 signal.noise realisations are too few .* 12 bands.* 15 at the very least"),
        ({"form": "wishart"}, "not one of"),
        ({"form": "chi2"}, "one auto-spectrum"),
        ({"spectra": ["TT", "BB"]}, "spectra: "),
        ({"pairs": [("m", "x")]}, "pairs: "),
        ({"pairs": ("m", "m")}, "pairs: "),
        ({"lmin": 100}, "no constrained band"),
    ],
)
def test_refusals(rng, options, message):
    with pytest.raises(InputError, match=message):
        Likelihood(make(rng, 14, [("m", "m", "TT"), ("m", "m", "EE")]), **options)


def test_repeated_bands_are_refused(rng):
    result = make(rng, labels=[("a", "a", "TT"), ("b", "b", "TT")])
    result.realisations[:, 6:] = result.realisations[:, :6]
    with pytest.raises(InputError, match="singular"):
        Likelihood(result)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"BB": None}, "lacks"), ({"EE": np.ones(30)}, "stops at"), ({"EE": ELL * np.nan}, "not finite")],
)
def test_an_incomplete_theory_is_refused(rng, change, message):
    theory = {name: values for name, values in (sky() | change).items() if values is not None}
    with pytest.raises(InputError, match=message):
        Likelihood(make(rng, labels=[("m", "m", "EE")])).log_likelihood(theory)


@pytest.mark.parametrize("theory", [ELL, [ELL, ELL], {("m", "m"): {"TT": ELL}}, {("m", "m", "TT"): ELL}])
def test_a_theory_must_be_keyed_by_spectrum(rng, theory):
    result = make(rng)
    for use in (result.predict, Likelihood(result).log_likelihood):
        with pytest.raises(InputError, match=r"such as {'TT': cl}"):
            use(theory)


@pytest.mark.parametrize("limit", [{"lmin": {"TT": 10}}, {"lmax": "30"}, {"lmin": None}, {"lmin": (2, 30)}])
def test_a_limit_must_be_one_multipole(rng, limit):
    with pytest.raises(InputError, match="Give one multipole"):
        Likelihood(make(rng), **limit)


@pytest.mark.parametrize("pairs", [("m", "m"), ("aa", "bb"), "mm", [("m", "m", "TT")]])
def test_a_selection_needs_a_list_of_pairs(rng, pairs):
    with pytest.raises(InputError, match="Write one pair as"):
        make(rng).select(pairs=pairs)


def test_load(rng, tmp_path):
    result = make(rng)
    with write_store(tmp_path / "bandpowers.zarr") as store:
        put_bandpowers(store, result)
    loaded = cmbmaster.Likelihood.load(tmp_path / "bandpowers.zarr", form="lognormal", lmin=10)
    as_converted = {"tt": np.where(ELL > 0, sky()["TT"], np.nan), "ell": ELL}
    assert loaded.log_likelihood(as_converted) == Likelihood(result, form="lognormal", lmin=10).log_likelihood(sky())
    for wrong in (tmp_path, tmp_path / "bandpowers.csv"):
        with pytest.raises(InputError, match="is not a store of bandpowers"):
            Likelihood.load(wrong)
