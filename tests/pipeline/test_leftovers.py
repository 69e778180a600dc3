"""Results of earlier configs are set aside and named, and come back."""

import pytest

from cmbmaster.pipeline import leftovers
from pipeline.edits import DISC, Maps, Samples
from robustness.studies import last_line, rules_in
from support import jobs_in, merged, run_here, snakemake

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")


@pytest.mark.parametrize("kind", [Maps, Samples])
def test_every_file_that_a_rule_writes_is_known_as_ours(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    study = kind()
    study.write(tmp_path)
    if kind is Maps:
        in_splits = {"splits": ["a.fits", "b.fits"], "frequency_ghz": 150}
        study.config["data"]["maps"] = {"a": in_splits, "b": in_splits}
        study.config["monte_carlo"].pop("noise")
    else:
        study.config["filters"] = [{"kind": "polynomial"}]
    jobs = jobs_in(study.config, tmp_path)
    files = [path for job in jobs.results for path in job.files]
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()

    leftovers.set_aside(jobs)
    assert not [path for path in files if path.exists()], "add these to FILES in store/layout.py"
    assert all((jobs.root / "superseded/1" / path.relative_to(jobs.root)).exists() for path in files)


@pytest.mark.slow
def test_a_run_names_what_it_sets_aside_and_going_back_repeats_none_of_it(tmp_path):
    study = Maps()
    study.write(tmp_path)
    root = tmp_path / "results/run"
    lean = merged(study.config, {"filters": [], "monte_carlo": {"signal_noise": 0}})
    full = merged(lean, {"windows": {"gone": DISC}})
    tables = [f"results/run/bandpowers/{window}/b/bandpowers.csv" for window in ("w", "gone")]
    run_here(full, tmp_path)
    first = [(tmp_path / table).read_text() for table in tables]
    (root / "bandpowers/gone/b/my_fit.csv").touch()

    # A map is removed too.
    output = snakemake(merged(lean, {"data": {"maps": {"b": None}}}), tmp_path, tables[0]).stdout
    (said,) = (line for line in output.splitlines() if "superseded/1" in line)
    assert all(name in said for name in ("w/b/cross_only.csv", "gone/b/bandpowers.sacc.fits", "transfer/gone.zarr"))
    assert [path.name for path in root.glob("bandpowers/gone/b/*")] == ["my_fit.csv"]
    assert last_line(output).startswith("What was asked for")

    output = snakemake(full, tmp_path, tables[1]).stdout
    assert not {"covariance", "transfer"} & rules_in(output)
    assert (tmp_path / tables[1]).read_text() == first[1]
    assert not (tmp_path / tables[0]).exists()
