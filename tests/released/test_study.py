"""Folders in which a release ran: the Snakefile of its `cmbmaster init`, its results and its `.snakemake`.

Never rewrite the archives. Their absolute paths were shortened, and Snakemake's logs left out. That of 1.1 holds a run
of maps, whose stores have format 1, and one of an array, some of whose stores have format 2. Its pictures were emptied.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import yaml

import cmbmaster
from cmbmaster.store.stores import Store
from robustness.studies import last_line, rules_in
from support import merged, own_snakemake

pytestmark = pytest.mark.slow


def unpack(release, folder):
    with tarfile.open(Path(__file__).with_name(f"study-{release}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")


def realisations(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("results/*/realisations/**/*") if path.is_file()}


def test_a_folder_of_1_0_loads_and_takes_a_new_binning_with_its_realisations_kept(tmp_path):
    unpack("1.0", tmp_path)
    before, old = realisations(tmp_path), cmbmaster.load(tmp_path / "results/old")
    written, foreseen = old.bandpowers(), old.rebin([2, 4, 9])
    assert len(list(tmp_path.glob(".snakemake/metadata/*"))) > 30

    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    changes = {"binnings": {"c": {"edges": [2, 4, 9]}}, "monte_carlo": {"ranges": 0, "tilted": 0}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(merged(config, changes), sort_keys=False))
    output = own_snakemake(tmp_path)
    assert rules_in(output) == {"validate", "estimator", "covariance", "figures", "report"}
    assert last_line(output).startswith("Bandpowers: ")
    assert realisations(tmp_path) == before
    new = cmbmaster.load(tmp_path / "results/old")
    for found, expected in ((new.bandpowers(binning="b"), written), (new.bandpowers(binning="c"), foreseen)):
        np.testing.assert_allclose(found.Dl, expected.Dl, rtol=1e-6)
        np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-5)


@pytest.mark.parametrize(("name", "format_version"), [("maps", 1), ("array", 2)])
def test_a_folder_of_1_1_gets_new_figures_and_keeps_its_realisations(tmp_path, name, format_version):
    unpack("1.1", tmp_path)
    root = tmp_path / "results" / name
    assert max(Store(path).attrs["format_version"] for path in root.rglob("*.zarr")) == format_version
    before, written = realisations(tmp_path), cmbmaster.load(root).bandpowers()
    assert len(before) > 100

    output = own_snakemake(tmp_path, "--configfile", f"{name}.yaml")
    assert rules_in(output) - {"default", "all"} == {"figures", "report"}
    assert (root / "spectrum.pdf").read_bytes().startswith(b"%PDF")

    config = yaml.safe_load((tmp_path / f"{name}.yaml").read_text())
    config["binnings"]["again"] = config["binnings"]["b"].copy()
    (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    own_snakemake(tmp_path, "--configfile", f"{name}.yaml")
    assert realisations(tmp_path) == before
    again = cmbmaster.load(root).bandpowers(binning="again")
    np.testing.assert_allclose(again.Dl, written.Dl, rtol=1e-6)
    np.testing.assert_allclose(again.error, written.error, rtol=1e-5)
