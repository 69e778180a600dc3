"""Templates are deprojected from the data and from every realisation."""

import healpy
import numpy as np
import pytest
import yaml

from cmbmaster import InputError
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.cli import main
from cmbmaster.config.load import parse_config
from cmbmaster.mapmaking.map_filters import projection_bias, template_filter
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import EE, TT, unfolding
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.store.stores import Store
from cmbmaster.store.windows import read_windows
from map_files import map_run, table, write
from support import assert_consistent, bias_in_sigma, jobs_in, merged, result_of, run_here, spectrum_file, threshold

NSIDE = 8
X, Y, Z = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def red(rng):
    """T, Q and U with most of their power at low ell, as dust has."""
    ell = healpy.Alm.getlm(2 * NSIDE)[0]
    alm = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (np.arange(len(ell)) > 2 * NSIDE)
    return healpy.alm2map(alm * (ell > 1) / (1 + ell) ** 1.5, NSIDE)


def save(path, values, fields="TQU", **keywords):
    return write(path, table(dict(zip(fields, values, strict=True)), "uK", **keywords))


def study(folder, templates=1):
    """Two maps, of which `b` has its own windows. Returns the config, the templates and the maps."""
    rng = np.random.default_rng(0)
    found, maps = [red(rng) for _ in range(templates)], rng.normal(0, 30, (2, 3, len(Z)))
    for name, height in (("north", Z + 0.5), ("east", Y + 0.6), ("front", X + 0.7)):
        save(folder / f"{name}.fits", [np.clip(height, 0, 1) ** 2], ["MASK"])
    given = {name: {"file": save(folder / f"{name}.fits", each)} for name, each in zip("ab", maps, strict=True)}
    window = {"file": "north.fits", "maps": {"b": {"file": "east.fits", "polarisation": {"file": "front.fits"}}}}
    step = {"kind": "deproject", "templates": [save(folder / f"t{i}.fits", each) for i, each in enumerate(found)]}
    config = map_run(folder, given, NSIDE, "TQU", windows={"w": window}, filters=[step])
    config["sky"]["spectrum"] = spectrum_file(folder / "cl.txt", lmax=99, bb=10)
    return config, found, maps


def pseudo_spectra(config, folder):
    run_here(config, folder, until=["data_spectra"])
    return Store(folder / "results/maps/spectra/w.zarr")["pseudo_cl"]


def test_a_template_leaves_no_trace_in_the_maps_that_it_is_given_for(tmp_path):
    config, (template,), maps = study(tmp_path)
    config["filters"] = [config["filters"][0] | {"maps": "b"}, {"kind": "dipole"}]
    clean = pseudo_spectra(config, tmp_path)
    save(tmp_path / "b.fits", maps[1] + np.array([[3000], [-900], [-900]]) * template)
    np.testing.assert_allclose(pseudo_spectra(config, tmp_path), clean, atol=1e-4 * clean.max())
    save(tmp_path / "a.fits", maps[0] + 3000 * template)
    assert pseudo_spectra(config, tmp_path)[0, 0].sum() > 100 * clean[0, 0].sum()


@pytest.mark.slow
def test_the_power_that_the_fit_takes_from_the_sky_is_put_back(tmp_path):
    """The exact mean of the deprojected pseudo-spectra must give the theory, and so must the realisations."""
    config, templates, _ = study(tmp_path, templates=8)
    config["monte_carlo"] = {"signal": 64, "signal_noise": 100, "fiducial": "theory", "tilted": 0}
    result, root = result_of(config, tmp_path), tmp_path / "results/maps"
    assert_consistent(bias_in_sigma(result))

    fields, filters = [], []
    for t, qu in map(read_windows(Store(root / "coupling/w.zarr")).of, (0, 1)):
        fields.append(WindowedField(t, 2 * NSIDE, polarised=True, polarisation_window=qu))
        filters.append([template_filter(t, [each[:, fields[-1].pixels] for each in templates], qu)])
    calibration, cl = (
        WindowResults.in_folder(root, "w", scattering=True).calibration,
        Store(root / "setup/sky.zarr")["cl"],
    )
    sky, estimator = (
        unfolding(3) @ cl,
        BinnedEstimator(calibration, Bins.covering([2, NSIDE + 1, 2 * NSIDE + 1], 2 * NSIDE)),
    )
    plain = np.array([each.apply(sky) for each in calibration.couplings])
    lost = np.array([projection_bias(fields[a], filters[a], fields[b], filters[b], sky) for a, b in calibration.pairs])
    error = np.linalg.norm(estimator.transfer_deviations(cl), axis=0)
    pulls = [(estimator.decouple(mean) - estimator.predict(cl)) / error for mean in (plain + lost, plain)]
    assert_consistent(pulls[0].ravel())
    assert np.all(pulls[1][:, [TT, EE], 0] > threshold(error.size))


def test_another_template_repeats_no_realisation(tmp_path):
    config, (template,), _ = study(tmp_path)

    def fingerprints():
        jobs = jobs_in(config, tmp_path)
        return jobs.job("signal").fingerprint, jobs.job("transfer", window="w").fingerprint

    before = fingerprints()
    save(tmp_path / "t0.fits", template[:, ::-1])
    assert [a == b for a, b in zip(before, fingerprints(), strict=True)] == [True, False]


@pytest.mark.slow
def test_the_other_convention_and_nested_pixels_give_the_same_template(tmp_path):
    config, (template,), _ = study(tmp_path)
    expected = pseudo_spectra(config, tmp_path)
    other = healpy.reorder(template * [[1], [1], [-1]], r2n=True)
    names = [
        save(tmp_path / "qu.fits", 1e-20 * other[1:], "QU", POLCCONV="IAU", ORDERING="NESTED"),
        {"file": save(tmp_path / "t.fits", template[:1], ["DUST"]), "fields": "T"},
    ]
    config["filters"] = [{"kind": "deproject", "templates": names}]
    np.testing.assert_allclose(pseudo_spectra(config, tmp_path), expected, atol=1e-5 * expected.max())


@pytest.mark.slow
def test_check_says_what_each_template_is_fitted_to(tmp_path, capsys):
    config, *_ = study(tmp_path)
    config["filters"] = [{"kind": "deproject", "templates": [{"file": "t0.fits", "fields": "QU"}], "maps": ["b"]}]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", str(tmp_path / "config.yaml"), "-d", str(tmp_path)]) == 0
    assert "t0.fits fitted to Q and U of b " in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, t: path.unlink(), "filters.templates.file: .*t0.fits does not exist"),
        (lambda path, t: save(path, healpy.ud_grade(t, 4)), "t0.fits has nside 4 and sky.nside is 8"),
        (lambda path, t: save(path, t, COORDSYS="C"), "t0.fits is equatorial and the run is galactic"),
        (lambda path, t: save(path, np.where(X < 0.9, t, healpy.UNSEEN)), "the T of .*t0.fits is NaN or UNSEEN in"),
        (lambda path, t: save(path, t * (Z < -0.6)), "t0.fits is zero all over the window"),
        (lambda path, t: save(path, t[:2], ["ONE", "TWO"]), "cannot tell which columns hold the template"),
    ],
)
def test_a_bad_template_stops_the_run_before_any_realisation(tmp_path, spoil, message):
    config, (template,), _ = study(tmp_path)
    spoil(tmp_path / "t0.fits", template)
    with pytest.raises(InputError, match=message):
        run_here(merged(config, {"sky": {"frame": "galactic"}}), tmp_path)
    assert not (tmp_path / "results/maps/realisations").exists()


def test_a_template_is_for_maps_that_exist(tmp_path):
    step = {"kind": "deproject", "templates": "t.fits", "maps": ["c"]}
    with pytest.raises(InputError, match="no map 'c' to deproject from"):
        parse_config(map_run(tmp_path, {"m": {"file": "m.fits"}}, filters=[step]))
