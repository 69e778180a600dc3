"""A map's `observation_matrix` acts on every simulated sky, and so its bandpowers are unbiased."""

import healpy
import numpy as np
import pytest
import yaml
from scipy import sparse, stats

import cmbmaster
from cmbmaster import Field, InputError, Workspace
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.cli.check import check
from cmbmaster.config.analysis import RANGES
from cmbmaster.config.load import parse_config
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_skies, range_skies, tilted_spectra
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import ordered_spectra
from cmbmaster.store import layout
from cmbmaster.store.stores import Store
from frequency_maps import miscalibrated
from split_maps import cmb, config_for, field, in_splits, written
from support import FALSE_ALARM, merged, result_of, run_here, to_cl, toy_spectra
from user_matrices import applied, as_nested, in_slices, mixing, patch, ring_filter, saved

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

DISC = {"lon_deg": 20, "lat_deg": -35, "radius_deg": 60}
IAU = np.array([[1], [1], [-1]])


def only_at(pixels, values):
    return np.where(np.isin(np.arange(values.shape[-1]), pixels), values, np.nan)


def test_every_kind_of_sky_goes_through_each_maps_own_matrix(tmp_path):
    """`a` is IAU, nested and miscalibrated, `b` has splits and slices, and `c` has no matrix. All are on a patch."""
    nside, rng = 4, np.random.default_rng(0)
    pixels = patch(nside, 90)
    error = {"gain": 1.2, "polarisation_efficiency": 0.8, "angle_deg": 20}
    of_a, of_b = mixing(nside, pixels, seed=1), mixing(nside, pixels, seed=2)
    signs = sparse.diags_array(np.repeat(IAU[:, 0] * 1.0, 192))
    in_slices(tmp_path / "b", of_b)

    def data():
        return only_at(pixels, rng.normal(0, 30, (3, 192)))

    iau = saved(
        tmp_path / "a.npz", as_nested(sparse.csr_array(signs @ of_a @ signs), nside), "nested", convention="IAU"
    )
    maps = {
        "a": {"file": written(tmp_path / "a.fits", data()), "calibration": error, "observation_matrix": iau},
        "b": in_splits(tmp_path, "b", [data(), data()], observation_matrix={"file": "b.*.npy", "ordering": "ring"}),
        "c": {"file": written(tmp_path / "c.fits", data()), "beam": {"fwhm_arcmin": 900}},
    }
    counts = {"signal": 2, "ranges": 2, "tilted": 2, "signal_noise": 4, "fiducial": "theory"}
    config = config_for(tmp_path, maps, nside, covariance=None, monte_carlo=counts, filters=[{"kind": "monopole"}])
    config |= {"windows": {"w": {}}, "binnings": {"b": {"edges": [2, 9]}}}
    run_here(config, tmp_path, until=["signal", "ranges", "tilted", "signal_noise"])

    root = tmp_path / "results/splits"
    cl = Store(root / layout.UNBINNED["sky"])["cl"]
    models = {
        "signal": probe_skies(cl),
        "ranges": range_skies(cl, RANGES),
        "tilted": SkyModel.correlated(spectrum_root(tilted_spectra(cl))),
        "signal_noise": SkyModel.correlated(spectrum_root(cl)),
    }
    to_map = miscalibrated(np.eye(3), **error)
    for kind, model in models.items():
        (path,) = root.glob(f"realisations/{kind}/*.zarr")
        for alm, found in zip(model.draw([Seed(1, kind, 1)], "sky"), Store(path)["maps"][1], strict=True):
            sky = healpy.alm2map(alm.astype(complex), nside)
            expected = {
                0: np.linalg.solve(to_map, applied(of_a, to_map @ sky)),
                1: applied(of_b, sky),
                2: healpy.alm2map(healpy.smoothalm(alm.astype(complex), np.radians(15)), nside),
            }
            if kind == "signal_noise":  # the noise of its splits is drawn too
                del expected[1]
            for index, values in expected.items():
                np.testing.assert_allclose(found[index], values[:, pixels], rtol=0, atol=1e-5 * np.abs(sky).max())


@pytest.mark.slow
def test_frequencies_have_their_own_skies_and_a_finished_run_outlasts_its_matrix(tmp_path):
    """A matrix that keeps all of the window's pixels changes nothing, also if each frequency has a fitted fiducial."""
    nside, rng = 8, np.random.default_rng(0)
    sky, foreground = (field(rng, cmb(), nside, 16)[0] for _ in range(2))
    is_kept = np.isin(np.arange(len(sky)), patch(nside, 125, 0, 30))
    cut = saved(tmp_path / "R.npz", sparse.diags_array(1.0 * is_kept))

    def config(name, **keys):
        maps = {
            "a": {"file": written(tmp_path / "a.fits", sky), "frequency_ghz": 90},
            "b": {"file": written(tmp_path / f"{name}.fits", sky + 3 * foreground), "frequency_ghz": 220},
        }
        maps["b"] |= keys
        counts = {"signal": 4, "signal_noise": 8, "store_maps": False}
        changes = {"name": name, "covariance": None, "monte_carlo": counts, "filters": [{"kind": "monopole"}]}
        return config_for(tmp_path, maps, nside, "T", **changes) | {"binnings": {"b": {"edges": [2, 9, 16]}}}

    with_matrix = config("cut", observation_matrix=cut)
    found, expected = result_of(with_matrix, tmp_path), result_of(config("plain"), tmp_path)
    assert np.abs((found.Dl - expected.Dl) / expected.error).max() < 0.01
    assert np.abs((found.realisations - expected.realisations) / expected.error).max() < 0.01

    (tmp_path / "R.npz").unlink()
    stages, _ = run_here(merged(with_matrix, {"binnings": {"b": {"edges": [2, 16]}}}), tmp_path)
    assert set(stages) == {"validate", "covariance"}


def small_run(folder, matrix, fields="T", **keys):
    values = only_at(patch(4, 90), np.random.default_rng(0).normal(0, 30, (len(fields), 192)))
    given = {"file": written(folder / "a.fits", values), "observation_matrix": matrix, **keys}
    return config_for(folder, {"a": given}, 4, fields) | {"windows": {"w": {}}, "binnings": {"b": {"edges": [2, 9]}}}


def test_check_describes_a_matrix_and_refuses_the_wrong_ordering(tmp_path, capsys):
    def checked(ordering):
        config = small_run(tmp_path, saved(tmp_path / "R.npz", mixing(4, patch(4, 90), 1), ordering))
        (tmp_path / "my.yaml").write_text(yaml.safe_dump(config))
        check([tmp_path / "my.yaml"], tmp_path)

    checked("ring")
    assert f"entries for {len(patch(4, 90))} pixels" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(InputError, match=r"data.maps.a.observation_matrix: .* of windows.w, in T\..*ordering"):
        checked("nested")


def test_a_matrix_beside_an_iau_map_must_state_its_sign_of_u(tmp_path):
    config = small_run(tmp_path, saved(tmp_path / "R.npz", mixing(4, patch(4, 90))), "TQU", convention="IAU")
    _, warnings = run_here(config, tmp_path, until=["validate"])
    assert any("Set data.maps.a.observation_matrix.convention" in str(each) for each in warnings)


@pytest.mark.parametrize(
    ("keys", "sky", "message"),
    [
        ({"observation_matrix": "R.npz"}, {"nside": 8}, "observation_matrix: a matrix does not record its ordering"),
        ({"observation_matrix": {"ordering": None}}, {"nside": 8}, "does not record its ordering"),
        ({"simulations": {"signal": "s*.fits"}}, {"nside": 8}, "both say what became of the sky"),
        ({}, {"lmax": 16}, "observation_matrix needs HEALPix maps"),
    ],
)
def test_keys_that_do_not_go_with_a_matrix_are_refused(keys, sky, message):
    given = merged({"file": "a.fits", "observation_matrix": {"file": "R.npz", "ordering": "NEST"}}, keys)
    with pytest.raises(InputError, match=message):
        parse_config({"sky": sky, "data": {"maps": {"a": given}}})


class Mocks:
    """Skies from healpy, with a quadratic removed from each ring of a patch. `count` are like `cl`, in C_ell."""

    nside, lmax, edges = 16, 32, [2, 9, 16, 23, 30]
    pixels = patch(nside, 64)

    def __init__(self, cl, ncomp, count):
        rng = np.random.default_rng(ncomp)
        self.cl = {name: row[: self.lmax + 1] for name, row in cl.items() if ncomp == 3 or name == "TT"}
        self.ncomp = ncomp
        self.matrix = ring_filter(self.nside, self.pixels, ncomp)
        skies = (field(rng, cl, self.nside, self.lmax)[:ncomp] for _ in range(count))
        self.maps = [np.squeeze(applied(self.matrix, sky)) for sky in skies]
        centre = healpy.ang2vec(DISC["lon_deg"], DISC["lat_deg"], lonlat=True)
        angle = np.arccos(centre @ healpy.pix2vec(self.nside, np.arange(12 * self.nside**2)))
        self.mask = np.cos(np.pi / 2 * angle / np.radians(60)) * (angle < np.radians(60))

    def chance(self, binned):
        """The chance of the χ² of the mocks' mean, whose covariance is theirs and that of the response."""
        result, system = binned.bandpowers, binned.system
        count, bands = result.realisations.shape
        offset = result.realisations.mean(axis=0) - result.predict(self.cl)

        cl = np.array([self.cl.get(name, 0 * self.cl["TT"]) for name in result.theory_spectra])
        spectra = [ordered_spectra(self.ncomp).index(name) for name in dict.fromkeys(result.spectrum)]
        deviations = system.transfer_deviations(cl)[:, 0, spectra][..., system.bins.reported].reshape(-1, bands)
        chi2 = offset @ np.linalg.solve(np.cov(result.realisations.T) / count + deviations.T @ deviations, offset)
        return stats.f.sf(chi2 * (count - bands) / (bands * (count - 1)), bands, count - bands)  # Hotelling's

    def chance_in_library(self, matrix, theory, **options):
        one = Field(self.maps[0], self.mask, pixel_window=False, observation_matrix=matrix)
        workspace = Workspace(one, theory=theory, realisations=self.maps, **options)
        return self.chance(workspace._solve(self.edges, None, "monte_carlo", "Dl")[1])


def unlike_the_theory():
    """Far redder in T and B, and bluer in E."""
    x = np.maximum(np.arange(801), 2) / 15
    dl = toy_spectra(bb=5)
    return to_cl({"TT": dl["TT"] / x**2, "EE": dl["EE"] * x, "BB": dl["BB"] / x, "TE": -dl["TE"] / np.sqrt(x)})


@pytest.mark.slow
@pytest.mark.parametrize("fields", ["T", "TQU"])
def test_the_workflow_is_unbiased_for_a_sky_unlike_the_theory(tmp_path, fields):
    mocks = Mocks(unlike_the_theory(), len(fields), 200)
    for number, values in enumerate(mocks.maps):
        written(tmp_path / f"mock_{number}.fits", values, nest=False)
    plain = {"file": written(tmp_path / "a.fits", 0.999 * mocks.maps[0]), "unobserved": 0}
    plain["simulations"] = {"signal_noise": "mock_*.fits"}
    config = config_for(tmp_path, {"a": plain}, mocks.nside, fields, covariance=None, monte_carlo={"signal": 64})
    config["windows"] = {"w": {"file": written(tmp_path / "mask.fits", mocks.mask, unit=None)}}
    config["binnings"] = {"b": {"edges": mocks.edges}}

    def chance(config, *, scattering):
        run_here(config, tmp_path)
        results = WindowResults.in_folder(tmp_path / "results/splits", "w", scattering=scattering)
        return mocks.chance(results.solve(Bins.covering(mocks.edges, mocks.lmax)))

    assert chance(config, scattering=False) < FALSE_ALARM**3
    matrix = saved(tmp_path / "R.npz", as_nested(mocks.matrix, mocks.nside), "nested")
    config["data"]["maps"]["a"]["observation_matrix"] = matrix
    assert chance(config, scattering=True) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("ncomp", [1, 3])
@pytest.mark.parametrize("sky", [cmb(), unlike_the_theory()], ids=["theory", "unlike"])
def test_the_library_is_unbiased_with_a_theory_or_without(sky, ncomp):
    mocks = Mocks(sky, ncomp, 300)
    theory = cmb() if ncomp == 3 else {"TT": cmb()["TT"]}
    matrix = {"matrix": mocks.matrix, "ordering": "ring"}
    assert mocks.chance_in_library(matrix, theory, simulations=64) > FALSE_ALARM
    assert mocks.chance_in_library(matrix, None, simulations=64) > FALSE_ALARM
    assert mocks.chance_in_library(None, theory) < FALSE_ALARM**3


@pytest.mark.slow
def test_a_very_red_sky_needs_the_librarys_ranges():
    """Without them the bands are 0.25 to 0.5 σ off, which is ten times the error of the mocks' mean."""
    theory = {"TT": cmb()["TT"]}
    mocks = Mocks({"TT": theory["TT"] / np.maximum(np.arange(801) / 15, 0.1) ** 3}, 1, 1500)
    matrix = {"matrix": mocks.matrix, "ordering": "ring"}
    assert mocks.chance_in_library(matrix, theory, simulations=2048) > FALSE_ALARM
    assert mocks.chance_in_library(matrix, theory, simulations=2048, ranges=False) < FALSE_ALARM**3


def test_a_function_with_ranges_gives_what_its_matrix_does():
    pixels = patch(4, 90)
    matrix = mixing(4, pixels)
    sky_map = applied(matrix, field(np.random.default_rng(0), cmb(), 4, 8))

    def bandpowers(**how):
        one = Field(sky_map, 1.0 * (sky_map[0] != 0), **how)
        return Workspace(one, theory=cmb(), simulations=4, ranges=True).bandpowers([2, 9])

    of_matrix = bandpowers(observation_matrix={"matrix": matrix, "ordering": "ring"})
    of_function = bandpowers(processing=lambda sky: applied(matrix, sky))
    assert np.abs((of_matrix.Dl - of_function.Dl) / of_matrix.error).max() < 1e-3


def test_estimate_takes_a_matrix_as_a_workspace_with_no_theory_does():
    nside, edges = 8, [2, 9, 16]
    pixels = patch(nside)
    matrix = ring_filter(nside, pixels)
    sky_map = matrix @ field(np.random.default_rng(0), cmb(), nside, 16)[0]
    options = {"observation_matrix": {"matrix": matrix, "ordering": "ring"}, "remove": "monopole"}
    quick = cmbmaster.estimate(sky_map, 1.0 * (sky_map != 0), edges, **options)
    full = Workspace(Field(sky_map, 1.0 * (sky_map != 0), **options)).bandpowers(edges)
    np.testing.assert_allclose(quick.Dl, full.Dl, rtol=1e-5)
    assert np.all(quick.transfer < 0.9)
    assert np.all(quick.error_transfer > 0)
