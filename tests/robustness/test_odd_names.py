import pytest

from cmbmaster import InputError
from cmbmaster.config.load import parse_config
from cmbmaster.store.stores import Store
from robustness.studies import TABLE, assert_fails, flight_study, last_line, map_study
from support import ROOT, read_csv, run_here, snakemake

ODD = """a b'c"d,$(touch ran)`touch ran`{e}<script>;é"""


@pytest.mark.slow
def test_paths_and_labels_stay_text(tmp_path):
    folder = tmp_path / ODD
    folder.mkdir()
    labels = [ODD, "=1+1</script>"]
    output = snakemake(map_study(folder, labels, prefix=ODD), folder).stdout
    assert last_line(output).startswith(f"Bandpowers: {folder / TABLE} ")
    assert {row["map_a"] for row in read_csv(folder / TABLE)} == {ODD, "'=1+1</script>"}  # or it would be a formula
    assert ODD not in (folder / "results/tiny/report.html").read_text()
    assert not [*tmp_path.rglob("ran"), *ROOT.glob("ran")]


@pytest.mark.parametrize("prefix", ["<v2>", "<results>", " {window}"])
def test_no_path_or_label_is_taken_for_a_wildcard_or_a_path_variable(tmp_path, prefix):
    config = map_study(tmp_path, [prefix], prefix=prefix)
    config["covariance"] = {"instrument": [{"gain": 0.01}]}
    assert set(run_here(config, tmp_path, ["sky", "instrument"])[0]) == {"sky", "instrument"}


def test_a_detector_may_have_any_label(tmp_path):
    config = flight_study(tmp_path)
    config["detectors"] = {f"../{ODD}": config["detectors"]["A"]}
    run_here(config, tmp_path)
    assert set(Store(tmp_path / "results/tiny/setup/pointing.zarr").labels("detector")) == {f"../{ODD}"}
    assert not [path for path in tmp_path.rglob("*") if "script" in path.name]


def test_a_path_that_a_cluster_would_run_is_refused(tmp_path):
    folder = tmp_path / "$(touch ran)"
    folder.mkdir()
    cluster = "--executor", "cluster-generic", "--cluster-generic-submit-cmd", "false", "--jobs", "1"
    done = snakemake(map_study(folder), folder, *cluster, check=False)
    assert_fails(done, "the cluster's shell")
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.parametrize("name", ["..", "../x", "/x", "a/b", ".", "", "a\n", "~", "$(x)", "{a}", "-a"])
@pytest.mark.parametrize("key", ["name", "windows", "binnings", "splits"])
def test_a_name_cannot_leave_the_results(tmp_path, key, name):
    config = flight_study(tmp_path)
    config[key] = name if key == "name" else {name: {"width": 20} if key == "binnings" else {}}
    with pytest.raises(InputError, match="becomes a file name"):
        parse_config(config)
