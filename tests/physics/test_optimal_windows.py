"""`estimator: optimal` in the workflow: for each kind of data it is unbiased, with right errors."""

import contextlib
import re

import numpy as np
import pytest
import yaml
from scipy import stats

import cmbmaster
import weighted_runs
from cmbmaster import InputError
from cmbmaster.cli.check import check
from cmbmaster.config.experiment import KINDS
from cmbmaster.config.load import parse_config
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.mapmaking.plane_operator import PlaneOperator
from cmbmaster.sphere.car import Car
from cmbmaster.store.stores import Store
from support import FALSE_ALARM, assert_consistent, bias_in_sigma, jobs_in, merged, run_here, threshold
from weighted_runs import DISC, bands_of, optimal, scatter_over_error

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

FORMULA = 0.1  # how far the analytic errors may be off


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stripes", "frequencies", "own_matrix", "polarised_samples", "car_samples", "plugin"])
def test_bands_are_unbiased_and_their_errors_right(name, tmp_path):
    binned, _ = bands_of(getattr(weighted_runs, name)(tmp_path), tmp_path)
    bands = binned.bandpowers
    assert binned.system.calibration.optimal.is_exact == (name != "plugin")
    assert bands.constrained.all()
    assert_consistent(bias_in_sigma(bands))

    kurtosis = np.maximum(stats.kurtosis(bands.realisations), 0)
    chance = threshold(len(bands)) * np.sqrt((2 + kurtosis) / (4 * len(bands.realisations)))
    assert np.all(np.abs(np.log(scatter_over_error(bands))) < FORMULA + chance)
    assert all(test.pte > FALSE_ALARM / len(binned.null_tests) for test in binned.null_tests)
    if name != "plugin":  # the noiseless skies, which nothing was fitted to
        assert next(each for each in binned.model_checks() if each.name == "Bias").passed is not False


@pytest.mark.slow
def test_a_finished_run_gains_a_window_with_no_simulation_and_bins_with_no_solve(tmp_path):
    config = weighted_runs.samples(tmp_path, monte_carlo={"noise": 16, "signal_noise": 64}, observation_matrix=None)
    before = config | {"windows": {"plain": {"min_hits": 3}}}
    run_here(before, tmp_path)

    after = merged(before, {"windows": {"w": optimal(18, min_hits=3)}})
    stages, _ = run_here(after, tmp_path)
    assert {"matrix", "optimal"} <= set(stages)
    assert not {*KINDS, "added_noise", "data_maps"} & set(stages)

    edges = [4, 12, 19, 31]
    rebinned = cmbmaster.load(tmp_path / "results/tiny").rebin(edges, "w")
    after = merged(after, {"binnings": {"c": {"edges": edges}}})
    stages, _ = run_here(after, tmp_path)
    assert set(stages) <= {"validate", "estimator", "covariance"}
    written = cmbmaster.load(tmp_path / "results/tiny").bandpowers("w", "c")
    np.testing.assert_allclose(rebinned.Dl, written.Dl, rtol=1e-9)
    np.testing.assert_allclose(rebinned.covariance, written.covariance, rtol=1e-9)


@pytest.mark.slow
def test_the_report_of_pseudo_spectra_says_what_the_optimal_window_gains(tmp_path):
    config = weighted_runs.own_matrix(tmp_path)
    config["windows"] = {"w": optimal(32), "tapered": {"apodise_deg": 20}}
    run_here(config, tmp_path, until=["report"])
    root = tmp_path / "results/splits"
    notes = {each["window"]: each for each in Store(root / "checks.zarr").attrs["checks"] if "Optimal" in each["name"]}
    assert "optimal weights up to ℓ = 32." in notes["w"]["text"]

    best, tapered = (cmbmaster.load(root).bandpowers(window).select(spectra=["BB"]) for window in config["windows"])
    said = float(re.search(r"BB ℓ = 13–20 by ([\d.]+)", notes["tapered"]["text"])[1])
    assert said > 2
    assert said == pytest.approx(tapered.error[1] / best.error[1], rel=0.3)


def too_large(folder, **window):
    scan = {"kind": "raster", "width_deg": 90, "height_deg": 80, "row_spacing_arcmin": 10}
    config = weighted_runs.samples(folder, sky={"nside": 256, "lmax": 400, "fields": "T"}, filters=[])
    config["data"]["simulate"]["scan"] = scan
    return config | {"windows": {"w": {"disc": DISC | {"lon_deg": 85, "radius_deg": 35}, **window}}}


def test_a_size_that_cannot_fit_is_refused_by_the_plan_with_the_key_that_fits(tmp_path):
    with pytest.raises(InputError, match=r"windows\.w: .* the limit is 4 GB\. Lower its optimal_lmax to") as refusal:
        jobs_in(too_large(tmp_path, **optimal(400, optimal_memory_gb=4)), tmp_path)
    top = int(re.search(r"optimal_lmax to (\d+)", str(refusal.value))[1])
    jobs_in(too_large(tmp_path, **optimal(top, optimal_memory_gb=4)), tmp_path)
    with pytest.raises(InputError, match="optimal_lmax to"):
        jobs_in(too_large(tmp_path, **optimal(top + 1, optimal_memory_gb=4)), tmp_path)


@pytest.mark.slow
def test_check_gives_the_size_and_a_lower_limit_is_refused_before_any_simulation(tmp_path, capsys):
    config = weighted_runs.stripes(tmp_path) | {"windows": {"w": optimal(20, disc=DISC, min_hits=1)}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    with contextlib.chdir(tmp_path):
        check([tmp_path / "config.yaml"], tmp_path)
    assert "optimal to ell 20, with an exact kernel; needs" in capsys.readouterr().out

    run_here(config, tmp_path, until=["validate"])
    config["windows"]["w"]["optimal_memory_gb"] = 0.01
    with pytest.raises(InputError, match="raise its optimal_memory_gb"):
        run_here(config, tmp_path)
    assert not (tmp_path / "results/splits/realisations").exists()


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"optimal_lmax": 10}, "need estimator: optimal"),
        ({"polarisation": {"estimator": "optimal"}}, "give it beside the window"),
        (optimal(33), "33 is above sky.lmax"),
    ],
)
def test_keys_that_cannot_work_are_refused(window, message):
    config = {"sky": {"nside": 16, "fields": "TQU"}, "data": {"maps": {"m": {"file": "m.fits"}}}}
    with pytest.raises(InputError, match=message):
        parse_config(config | {"windows": {"w": window}})


def test_the_operator_of_a_car_map_has_the_right_transpose():
    from scipy import sparse

    rng = np.random.default_rng(0)
    car = Car.covering(45, (0, 160), (-60, 60), poles=False)
    pixels = np.flatnonzero(np.arange(car.npix) % car.columns < 12)
    dense = rng.normal(size=(len(pixels),) * 2)
    matrix = ObservationMatrix.from_sparse(sparse.csr_array(dense), pixels, pixels, 1)
    plane = PlaneFilter(car, True, 4, 2, rng.random(car.npix))
    operator = PlaneOperator(plane, pixels, rng.random((1, len(pixels))) > 0.1, matrix)
    sky, weights = rng.normal(size=(1, len(operator.sky_pixels))), rng.normal(size=(1, len(pixels)))
    assert np.sum(weights * operator(sky)) == pytest.approx(np.sum(operator.transposed(weights) * sky), rel=1e-9)
