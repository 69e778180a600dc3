"""Fields and their workspace, against NaMaster, healpy and skies that are drawn here."""

from dataclasses import replace
from itertools import permutations

import healpy
import numpy as np
import pytest
from astropy import units

import cmbmaster
from cmbmaster import Field, InputError, InputWarning, Workspace
from cmbmaster.analysis import estimators
from cmbmaster.library import workspace as module
from cmbmaster.sphere import transforms
from support import assert_consistent, bias_in_sigma, read_csv, to_cl, toy_spectra

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

NSIDE, LMAX, EDGES = 16, 32, [4, 12, 20, 28]
NPIX = 12 * NSIDE**2
X, Y, Z = healpy.pix2vec(NSIDE, np.arange(NPIX))
MASK, OTHER = np.clip(Z + 0.7, 0, 1) ** 2, np.clip(Z + 0.3 * X + 0.5, 0, 1) ** 2
THEORY = {name: cl[: LMAX + 1] for name, cl in to_cl(toy_spectra(bb=10)).items()}
ELL, M = healpy.Alm.getlm(LMAX)
BARE = {"pixel_window": False}


def sky(rng, cl=THEORY):
    real, imaginary = rng.normal(size=(2, 3, len(ELL)))
    t, e, b = np.where(M == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    tt, ee, bb, te = (cl[name][ELL] for name in ("TT", "EE", "BB", "TE"))
    shared = te / np.sqrt(np.where(tt > 0, tt, 1))
    return healpy.alm2map([np.sqrt(tt) * t, shared * t + np.sqrt(ee - shared**2) * e, np.sqrt(bb) * b], NSIDE)


SKY = sky(np.random.default_rng(0))
SPLITS = SKY + np.random.default_rng(1).normal(0, 20, (3, 3, NPIX))


def bands(fields, edges=EDGES, **options):
    return Workspace(fields, **options).bandpowers(edges)


def test_wmap_with_its_own_masks_gives_namasters_bandpowers(reference):
    folder, fields = reference / "wmap7", []
    for band in "WV":
        values = healpy.read_map(folder / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits", (0, 1, 2)) * units.mK
        t, p = healpy.read_map(folder / f"masks_{band}.fits", ("TMASK", "PMASK"))
        fields.append(Field(values, t, polarisation_mask=p, name=band, **BARE))
    table = bands(fields, [2, *range(8, 49, 8)], lmax=47).to_dataframe()
    found = table.set_index(["map_a", "map_b", "spectrum", "ell_min"]).Dl
    rows = read_csv(folder / "expected_bandpowers_own_masks.csv")
    ours = np.reshape(
        [found[row["map_a"], row["map_b"], row["spectrum"], int(row["ell_min"])] for row in rows], (-1, 6)
    )
    theirs = np.reshape([float(row["Dl"]) for row in rows], (-1, 6))
    assert len(rows) == len(table)
    assert np.all(np.abs(ours - theirs) < 1e-4 * np.abs(theirs).max(axis=1, keepdims=True))


@pytest.mark.parametrize("rows", [0, slice(None)])
def test_one_field_gives_what_estimate_does(rows):
    expected = cmbmaster.estimate(SKY[rows], MASK, EDGES, fwhm_arcmin=200)
    for values, tolerance in ((SKY[rows], 1e-9), (SKY[rows].astype(np.float32), 1e-3)):
        result = bands(Field(values, MASK, fwhm_arcmin=200))
        np.testing.assert_allclose(result.Dl / result.error, expected.Dl / result.error, atol=tolerance)
    assert np.isnan(result.theory).all()


def test_splits_give_the_mean_of_their_cross_spectra_and_an_instruments_noise_stays_out():
    def crossed(a, b):
        both = [Field(a, MASK), Field(b, OTHER)]
        return Workspace(both).bandpowers(EDGES, covariance=None).select(pairs=[("map1", "map2")]).Dl

    t, other = SPLITS[:, 0], 2 * SPLITS[:, 0] - SKY[0]
    fields = [Field(each, mask, splits=True) for each, mask in ((t, MASK), (other, OTHER))]
    expected = np.mean([crossed(t[i], other[j]) for i, j in permutations(range(3), 2)], axis=0)
    np.testing.assert_allclose(bands(fields).select(pairs=[("map1", "map2")]).Dl, expected, rtol=1e-9)


@pytest.mark.parametrize("form", ["lognormal", "chi2"])
def test_the_likelihood_of_noisy_splits_is_as_wide_as_their_errors(form):
    """The noise is not in the bandpowers, but it widens them: here by about three times."""
    splits = SKY[0] + np.random.default_rng(6).normal(0, 200, (2, NPIX))
    result = bands(Field(splits, np.ones(NPIX), splits=True, **BARE), theory=THEORY).select(lmin=12)
    likelihood = cmbmaster.Likelihood(replace(result, Dl=result.theory), form=form)
    low, at, high = (likelihood.log_likelihood({"TT": scale * THEORY["TT"]}) for scale in (0.99, 1, 1.01))
    assert (2 * at - low - high) / 0.01**2 == pytest.approx(np.sum((result.theory / result.error) ** 2), rel=0.1)
    assert np.isfinite(likelihood.log_likelihood({"TT": 0 * THEORY["TT"]}))


def test_null_tests_find_a_split_with_the_wrong_gain():
    workspace = Workspace(Field(SPLITS[:, 0], MASK, splits=True, name="a"))
    clean, faulty = (workspace.null_tests(EDGES, maps=SPLITS[:, 0] * [[gain], [1], [1]]) for gain in (1, 1.3))
    assert list(clean.map_a) == ["a[1]", "a[2]", "a[3]"]
    assert clean.pte.min() > 1e-3 / 3
    assert faulty.pte[0] < 1e-6


def test_new_bins_and_new_maps_repeat_nothing(monkeypatch, tmp_path):
    options = {"templates": [X * Y], "remove": "dipole", "splits": True}
    workspace, expected = Workspace(Field(SPLITS, MASK, **options)), bands(Field(2 * SPLITS, MASK, **options))
    workspace.bandpowers(EDGES)
    monkeypatch.delattr(estimators, "couplings_of")
    monkeypatch.delattr(module, "window_products")
    again = workspace.bandpowers(EDGES, maps=2 * SPLITS)
    np.testing.assert_allclose([again.Dl, again.error], [expected.Dl, expected.error], rtol=1e-9)
    for name in ("_adjoint", "_synthesis"):
        monkeypatch.delattr(transforms, name)
    (tmp_path / "bins.txt").write_text("0 15\n16 31\n32 63\n")
    assert list(workspace.bandpowers(tmp_path / "bins.txt").select(spectra=["TT"]).ell_min) == [2, 16]


def test_a_template_goes_whatever_its_amplitude_and_pixels_without_weight_may_be_nan():
    dust = np.array([X**3, X * Y, Z * Y]) * np.where([MASK, OTHER, OTHER], 1, np.nan)
    clean, dirty = (bands(Field(SKY + a * dust, MASK, polarisation_mask=OTHER, templates=[dust])) for a in (0, 1e3))
    np.testing.assert_allclose(dirty.Dl / clean.error, clean.Dl / clean.error, atol=1e-6)


def test_deprojection_and_subtracted_noise_leave_no_bias():
    """What the six templates take from the first band is 19 σ of this mean."""
    rng, rms = np.random.default_rng(2), 60 * (1.2 + X)
    templates = [healpy.alm2map((ELL == 5) * (m == M) * (1 + 1j), NSIDE) for m in range(6)]
    drawn = (sky(rng)[0] + rng.normal(0, rms) for _ in range(300))
    field = Field(SKY[0], MASK, templates=templates, rms_uk=rms, **BARE)
    result = Workspace(field, theory=THEORY, realisations=drawn).bandpowers([4, 8, 16, 28], covariance="monte_carlo")
    assert result.noise[-1] > result.theory[-1] / 5
    assert_consistent(bias_in_sigma(result))


def test_white_noise_has_its_closed_form_on_the_whole_sky():
    result = bands(Field(SKY, np.ones(NPIX), rms_uk=3, **BARE), range(4, 9))
    level = 9 * 4 * np.pi / NPIX * result.ell_eff * (result.ell_eff + 1) / (2 * np.pi)
    factor = np.select([result.spectrum == "TT", np.isin(result.spectrum, ["EE", "BB"])], [1, 2])
    np.testing.assert_allclose(result.noise, level * factor, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"purify_b": True}, {"remove": "dipole", "templates": [SKY * (1 + X) ** 2]}])
def test_the_noise_that_is_subtracted_is_the_mean_of_uneven_noise_that_is_purified_or_deprojected(options, monkeypatch):
    """Against the sum over the pixels' own contributions, which a noise in only a few of them makes exact."""
    monkeypatch.setattr(estimators, "projection_bias", lambda *arguments: 0)  # there is no sky
    mask, rms = np.clip(Z + 0.7, 0, 1) ** 4, np.zeros((3, NPIX))
    rms[:, [300, 1500, 1900, 2200]] = np.random.default_rng(5).uniform(1, 9, (3, 4))
    workspace = Workspace(Field(SKY, mask, rms_uk=rms, **options), theory=THEORY)
    singly = (np.where(np.arange(rms.size) == at, rms.ravel(), 0).reshape(3, -1) for at in np.flatnonzero(rms))
    each = [workspace.bandpowers(EDGES, maps=values, covariance=None) for values in singly]
    np.testing.assert_allclose(each[0].noise, sum(one.Dl + one.noise for one in each), rtol=1e-6, atol=1e-9)


def test_errors_of_the_gain_and_the_beam_are_added():
    modes = np.full((1, LMAX + 1), 0.04)
    result = bands(
        Field(SKY, MASK, gain_error=0.03, beam_modes=modes, polarisation_efficiency_error=0.1), theory=THEORY
    )
    sides = np.array([2 - name.count("T") for name in result.spectrum])
    expected = np.outer(result.theory, result.theory) * (4 * 0.05**2 + 0.1**2 * np.outer(sides, sides))
    np.testing.assert_allclose(result.added_covariance, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_processing_that_turns_e_into_b_is_undone():
    """Uncorrected, TT is 4 σ low and EB 3 σ high. The error of the transfer matrix is about 0.1 σ."""

    def process(tqu):
        turned = (tqu[1] + 1j * tqu[2]) * np.exp(0.5j)
        return 0.7 * np.array([tqu[0], turned.real, turned.imag])

    expected = bands(Field(SKY, MASK, **BARE), theory=THEORY)
    result = bands(Field(process(SKY), MASK, processing=process, **BARE), theory=THEORY, simulations=64)
    np.testing.assert_allclose(result.select(spectra=["TT"]).transfer, 0.49, rtol=1e-2)
    assert_consistent((result.Dl - expected.Dl) / np.hypot(result.error_transfer, 1e-3 * expected.error))
    assert np.all(result.error_transfer < 0.3 * expected.error)


@pytest.mark.slow
def test_the_covariance_of_two_frequencies_in_splits_matches_realisations():
    """Dust is ten times stronger in one map, the noise is uneven, and it is measured from one set of splits."""
    rng, hits, count = np.random.default_rng(3), (1.1 + X, 1.2 - Y), 1000
    dust = {name: 0.02 * cl for name, cl in THEORY.items()}

    def drawn():
        cmb, foreground = sky(rng), sky(rng, dust)
        noise = (rng.normal(0, [[200], [60], [60]] / np.sqrt(each), (3, 3, NPIX)) for each in hits)
        return [cmb + scale * foreground + each for scale, each in zip((1, 10), noise, strict=True)]

    given = zip(drawn(), (MASK, OTHER), hits, "ab", strict=True)
    fields = [Field(maps, mask, splits=True, hits=each, name=name, **BARE) for maps, mask, each, name in given]
    scales = {("a", "a"): 1, ("b", "a"): 10, ("b", "b"): 100}
    theory = {pair: {name: THEORY[name] + scale * dust[name] for name in THEORY} for pair, scale in scales.items()}
    workspace = Workspace(fields, theory=theory, realisations=(drawn() for _ in range(count)))
    result = workspace.bandpowers(EDGES)
    assert_consistent(bias_in_sigma(replace(result, modelled_covariance=None)))
    squares = ((result.realisations - result.theory) / result.error) ** 2
    noise = 2 / np.sqrt(2 * (28**2 - 20**2) * 0.3)  # the measured noise of a bin, in the variance
    spread = np.hypot(squares.std(axis=0) / np.sqrt(count), noise)
    assert_consistent(np.maximum(np.abs(np.log(squares.mean(axis=0))) - 0.1, 0) / spread)
    assert np.median(result.error / result.scatter) == pytest.approx(1, abs=0.05)
    assert workspace.bandpowers(EDGES, covariance="hybrid").error == pytest.approx(result.scatter, rel=0.1)


def test_without_a_theory_the_errors_are_those_of_the_smoothed_data():
    """Each is right on average, and scatters less than the band's own power does."""
    rng, expected = np.random.default_rng(4), bands(Field(SKY[0], MASK, **BARE), theory=THEORY)
    workspace = Workspace(Field(SKY[0], MASK, **BARE))
    results = [workspace.bandpowers(EDGES, maps=sky(rng)[0]) for _ in range(40)]
    ratios = np.array([each.error / expected.error for each in results])
    assert_consistent(np.maximum(np.abs(ratios.mean(axis=0) - 1) - 0.05, 0) / ratios.std(axis=0) * np.sqrt(40))
    assert np.all(ratios.std(axis=0) < np.std([each.Dl / expected.theory for each in results], axis=0))


def test_a_result_becomes_a_table_and_a_figure():
    from matplotlib import pyplot

    result = bands([Field(SKY, MASK, name="$a"), Field(SPLITS, OTHER, splits=True, name="_b$")], theory=THEORY)
    table = result.to_dataframe()
    np.testing.assert_array_equal(table.error**2, np.sqrt(np.diag(result.covariance)) ** 2)
    figure = result.select(spectra=["TE", "TT"]).plot()
    figure.canvas.draw()
    assert [each.get_title() for each in figure.axes] == ["TT", "TE"]
    assert len(figure.legends[0].texts) == 3
    drawn = np.concatenate([each.lines[0].get_ydata() for each in figure.axes[1].containers])
    np.testing.assert_array_equal(drawn, table.Dl[table.spectrum == "TE"])
    pyplot.close(figure)


@pytest.mark.slow
def test_the_sacc_files_hold_the_result(tmp_path):
    import sacc

    workspace = Workspace(Field(SPLITS, MASK, splits=True, name="a"), theory=THEORY)
    result = workspace.bandpowers(EDGES)
    paths = workspace.write_sacc(tmp_path / "new", EDGES, frequencies={"a": 150 * units.GHz})
    plain, mflike, _, noise, _ = (sacc.Sacc.load_fits(str(path)) for path in paths)
    np.testing.assert_allclose(plain.mean, result.Dl)
    np.testing.assert_allclose(mflike.covariance.dense, result.covariance)
    assert mflike.tracers["a_s0"].nu[1] == 150
    assert noise.get_mean("cl_bb").mean() == pytest.approx(20**2 / 3 * 4 * np.pi / NPIX, rel=0.3)
    with pytest.raises(InputError, match="must map each of"):
        workspace.write_sacc(tmp_path, EDGES, frequencies={"b": 150})


HOLED = np.where(Z > 0.9, healpy.UNSEEN, SKY)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (SKY[:2], {}, r"the map is 2 × \(3072,\); give 1 or 3"),
        (SKY[:, :768], {}, "the mask's 3072 pixels"),
        ("map.fits", {}, "the mask's 3072 pixels"),
        (HOLED, {}, "pixels of the map under the mask are NaN or UNSEEN"),
        (SPLITS, {}, "pass splits=True"),
        (SKY, {"splits": SPLITS}, "True or False"),
        (SKY[0], {"splits": True}, "two or more maps"),
        ([SKY], {"splits": True}, "two or more maps"),
        ([SKY, SKY[0]], {"splits": True}, "split 1 is 1 ×"),
        ([SKY, SPLITS[0], SKY], {"splits": True}, "splits 0 and 2 are the same"),
        ([SKY, HOLED], {"splits": True}, "of split 1 under"),
        ([SKY, SPLITS[0] / 1000], {"splits": True}, "split 0 varies by .* Check their units"),
        ([SKY, 0 * SKY], {"splits": True}, "split 1 by 0 µK"),
        (SPLITS, {"splits": True, "rms_uk": 1}, "is measured"),
        (SPLITS, {"splits": True, "hits": 1.0 * (Z > 0)}, "have no hits"),
        (SKY, {"hits": MASK}, "describe splits"),
        (SKY, {"rms_uk": -1}, "negative"),
        (SKY, {"polarisation_mask": np.ones(768)}, "Use one nside"),
        (SKY[0], {"purify_b": True}, "need a map of T, Q and U"),
        (SKY, {"purify_b": True, "polarisation_mask": 1.0 * (Z > 0)}, "falls smoothly"),
        (SKY, {"templates": X}, "list of maps"),
        (SKY, {"templates": [X, X[:768]]}, "template 1 is"),
        (SKY[0], {"templates": [SKY[1:]]}, "template 0 is 2"),
        (SKY, {"templates": [0 * X]}, "template 0 is zero"),
        (SKY, {"beam": np.ones(40), "fwhm_arcmin": 5}, "not both"),
        (SKY, {"beam": np.ones(20)}, "map: beam stops at ell 19"),
        (SKY, {"gain_error": 2}, "from 0 to 0.3"),
        (SKY, {"processing": np.negative}, "needs a theory"),
    ],
)
def test_a_bad_field_is_refused_before_any_transform(values, options, message, monkeypatch):
    monkeypatch.delattr(transforms, "_adjoint")
    with pytest.raises(InputError, match=message):
        Workspace(Field(values, MASK, **options))


def test_fields_that_do_not_go_together_are_refused_before_any_transform(monkeypatch):
    monkeypatch.delattr(transforms, "_adjoint")
    t, both = Field(SKY[0], MASK), {"splits": True, "instrument": "one"}
    for fields, options, message in [
        (SKY, {}, "give a cmbmaster.Field"),
        ([t, t], {}, "there twice"),
        ([t, Field(SKY, MASK)], {}, "map2 is TQU at nside 16, and map1 is T"),
        ([t, Field(SKY[0], 1.0 * (MASK == 0))], {}, "do not overlap"),
        ([Field(SPLITS, MASK, **both), Field(SPLITS[:2], MASK, **both)], {}, "map2 has 2 splits and map1 has 3"),
        ([Field(SPLITS[:2], MASK, **both), Field(SPLITS[1:], OTHER, **both)], {}, "1 of map1 and split 0 of map2 are"),
        ([Field(SPLITS, MASK, splits=True), Field(SPLITS[2], OTHER)], {}, "split 2 of map1 and map2 are the same"),
        ([Field(SKY, MASK, rms_uk=1), Field(SKY, OTHER, rms_uk=1)], {}, "map1 and map2 are the same map"),
        (t, {"lmax": 48}, "from 2 to 47"),
        (t, {"theory": {"TT": THEORY["TT"][:9]}}, "to lmax = 32"),
        (t, {"theory": {"TT": -THEORY["TT"]}}, "not a power spectrum"),
        (t, {"theory": {("map", "other"): THEORY}}, "not a pair of these"),
        (t, {"realisations": 100}, "the simulated maps themselves"),
    ]:
        with pytest.raises(InputError, match=message):
            Workspace(fields, **options)


def test_bad_bins_maps_and_kinds_are_refused():
    workspace = Workspace(Field(SPLITS, MASK, splits=True))
    for options, message in [
        ({"edges": [2, 40]}, "lmax . 1 = 33"),
        ({"edges": 5}, "two or more increasing"),
        ({"edges": "absent.txt"}, "absent.txt"),
        ({"maps": SPLITS[:2]}, "there are 2 splits, and the field has 3"),
        ({"covariance": True}, "must be one of"),
        ({"covariance": "hybrid"}, "10 or more realisations; the workspace has 0"),
    ]:
        with pytest.raises(InputError, match=message):
            workspace.bandpowers(**{"edges": EDGES, **options})
    with pytest.raises(InputError, match="too narrow"):
        bands(Field(SKY, MASK, polarisation_mask=1.0 * (Z > 0.9)), range(2, 30))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Field(SPLITS[:, 0] + 3 * SKY[0], MASK), "splits of T"),
        (lambda: Field(SKY * [[3], [1], [1]], MASK, splits=True), "leave out splits"),
        (lambda: Field(SKY, MASK, beam=np.full(40, 1e-7)), "peaks at 1e-07"),
        (lambda: Field(SKY, MASK, beam=np.linspace(0, 1, 40)), "more than doubles"),
        (lambda: Field(SKY, MASK, beam=np.ones(40) * [[1], [0.01]]), "Q and U starts at 0.01"),
        (lambda: Field(SKY, MASK, beam_modes=np.zeros(40)), "all zero"),
        (
            lambda: Workspace([Field(each[:, 0], MASK, splits=True) for each in (SPLITS, 2 * SPLITS[:2])]),
            "map1 has 3 and map2 has 2 splits",
        ),
        (lambda: bands(Field((SPLITS - SKY)[:, 0] * (1.1 + Y) ** 2, MASK, splits=True)), "Give the hits"),
        (lambda: bands([Field(SKY[0], MASK), Field(SKY[0], MASK * (Z < 0.99))]), "little but their windows"),
        (lambda: bands(Field(SKY[0], MASK, templates=[X, Y, X * Y]), [2, 5, 20]), "templates take.*TT at ℓ = 2–4"),
        (lambda: bands(Field(SKY[0] + 500, MASK)), "remove='dipole'"),
        (lambda: bands(Field(SKY[0] * (X > 0), MASK)), "Constant regions"),
        (lambda: bands(Field(SKY, MASK), theory=toy_spectra()), "C_ell in µK²"),
        (lambda: bands(Field(SKY, 1.0 * (Z > 0)), theory={**THEORY, "BB": 0 * ELL}), "BB at ℓ = 4–27.*hybrid"),
    ],
)
def test_doubts_are_warnings(make, message):
    with pytest.warns(InputWarning, match=message):
        make()
