"""What each change reruns. Snakemake plans each rerun; all but one are then carried out in this process."""

import re
import shutil
from collections import Counter

import numpy as np
import pytest

from support import ELLIPSE, ROOT, merged, result_of, run_here, snakemake, tiny_config

pytestmark = pytest.mark.slow

SIMULATIONS = {"signal", "noise", "signal_noise", "ranges", "tilted"}
ENDING = {"validate", "estimator", "covariance", "report"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = tiny_config(folder, monte_carlo={"signal_noise": 12, "fiducial": {"realisations": 8}})
    snakemake(config, folder)
    return config, folder


@pytest.fixture
def copy(finished, tmp_path):
    shutil.copytree(finished[1], tmp_path, dirs_exist_ok=True)
    return finished[0], tmp_path


def planned(config, folder):
    output = snakemake(config, folder, "--dry-run").stdout
    return Counter(
        name for name in re.findall(r"^(?:local)?rule (\w+):", output, re.M) if name not in ("all", "default")
    )


def realisation_files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("results/tiny/realisations/**/*") if path.is_file()}


def test_nothing_reruns_after_no_change_nor_from_a_new_copy_of_the_code(copy, tmp_path_factory):
    config, folder = copy
    assert not planned(config, folder)
    elsewhere = tmp_path_factory.mktemp("reinstalled")
    shutil.copytree(ROOT / "workflow", elsewhere / "workflow", copy_function=shutil.copy)
    assert "Nothing to be done" in snakemake(config, folder, "-s", elsewhere / "workflow" / "Snakefile").stdout


def test_a_binning_reruns_no_simulation_transform_or_coupling(copy):
    config, folder = copy
    config, before = merged(config, {"binnings": {"b": {"edges": [20, 70, 120]}}}), realisation_files(folder)
    assert set(planned(config, folder)) == ENDING
    snakemake(config, folder)
    assert realisation_files(folder) == before
    assert run_here(config, folder)[0] == []
    assert result_of(config, folder).ell_min.tolist() == [20, 70]


def test_a_window_reruns_its_coupling_and_spectra_from_the_stored_maps(copy):
    config, folder = copy
    added = merged(config, {"windows": {"v": {"ellipse": ELLIPSE}}})
    jobs = planned(added, folder)
    assert not SIMULATIONS & set(jobs)
    assert (jobs["coupling"], jobs["spectra"], jobs["covariance"]) == (1, 7, 1)  # one for each stored batch
    run_here(added, folder)
    assert not SIMULATIONS & set(planned(merged(added, {"windows": {"v": {"apodisation": "gaussian"}}}), folder))


def test_the_fiducials_window_reruns_the_skies_drawn_from_it(copy):
    config, folder = copy
    changed = merged(config, {"windows": {"w": {"apodisation": "gaussian"}}})
    assert SIMULATIONS & set(planned(changed, folder)) == {"signal_noise"}


def test_more_realisations_run_only_the_new_ones(copy, tmp_path_factory):
    config, folder = copy
    config, before = merged(config, {"monte_carlo": {"noise": 10, "signal_noise": 15}}), realisation_files(folder)
    jobs = planned(config, folder)
    assert [jobs[name] for name in ("signal", "noise", "signal_noise", "spectra", "fiducial")] == [0, 1, 1, 2, 0]
    grown = result_of(config, folder)
    assert before.items() <= realisation_files(folder).items()
    assert (folder / "results/tiny/realisations/signal_noise/000012-000014.zarr").exists()
    fresh = result_of(config, tmp_path_factory.mktemp("fresh"))
    np.testing.assert_allclose(grown.realisations, fresh.realisations, rtol=1e-4)


def test_the_noise_model_reruns_noise_and_not_signal(copy):
    config, folder = copy
    changed = merged(config, {"detectors": {"A": {"noise": {"net_uk_sqrt_s": 100}}}})
    jobs = planned(changed, folder)
    assert SIMULATIONS & set(jobs) == {"noise", "signal_noise"}
    assert not {"coupling", "transfer", "pointing"} & set(jobs)


def test_a_mistake_that_is_taken_back_costs_no_simulation(copy):
    config, folder = copy
    failed = snakemake(merged(config, {"windows": {"w": {"ellipse": {"lat_deg": 10}}}}), folder, check=False)
    assert failed.returncode != 0
    assert not (SIMULATIONS | {"spectra"}) & set(planned(config, folder))


def test_without_stored_maps_the_result_is_the_same(finished, tmp_path):
    config, folder = finished
    lean = result_of(merged(config, {"monte_carlo": {"store_maps": False}}), tmp_path)
    np.testing.assert_array_equal(lean.realisations, result_of(config, folder).realisations)
    assert not list(tmp_path.glob("results/tiny/realisations/*noise/*/maps"))
