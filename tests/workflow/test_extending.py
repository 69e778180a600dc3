"""Users' own rules before and after ours, and a new stage, as the docs show them."""

import re
import shutil

import numpy as np
import pytest
import yaml

from cmbmaster.cli.init import init
from cmbmaster.store.stores import Store
from robustness.studies import TABLE, last_line, map_study, remade, rules_in, stores, write_sky
from support import ROOT, merged, own_snakemake, read_csv, snakemake

pytestmark = pytest.mark.slow

(USERS_RULE,), (STAGES_RULE, STAGES_MODULE) = (
    re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    for page in ("workflow.md", "stages.md")
)
AROUND = f"""
from cmbmaster.cli.paths import SNAKEFILE

configfile: "both.yaml"

rule copy:
    input: "{TABLE}"
    output: "copy.csv"
    shell: "cp {{input}} {{output}}"

module cmb:
    snakefile: SNAKEFILE
    config: config["cmb"]

use rule * from cmb as cmb_*

rule prepare:
    input: "{{name}}.raw"
    output: "made/{{name}}.fits"
    shell: "cp {{input}} {{output}}"
"""


def quick_study(folder, **changes):
    config = map_study(folder)
    del config["data"]["maps"]["m"]["noise"]
    return merged(config, {"monte_carlo": {"signal_noise": 0}, **changes})


def column(path, name="Dl"):
    return np.array([float(row[name]) for row in read_csv(path)])


def test_an_input_that_another_rule_makes_is_made_first_and_followed(tmp_path):
    def use_map(name):
        config = quick_study(tmp_path, data={"maps": {"m": {"file": f"made/{name}.fits"}}})
        (tmp_path / "both.yaml").write_text(yaml.safe_dump({"cmb": config}))

    def write_raw(name, seed):
        write_sky(tmp_path / "raw.fits", seed)
        (tmp_path / "raw.fits").replace(tmp_path / f"{name}.raw")

    (tmp_path / "Snakefile").write_text(AROUND)
    use_map("a")
    write_raw("a", 1)
    own_snakemake(tmp_path)
    first = column(tmp_path / "copy.csv")
    assert "Nothing to be done" in own_snakemake(tmp_path)

    write_raw("a", 2)
    assert {"prepare", "cmb_covariance", "copy"} <= rules_in(own_snakemake(tmp_path, "--dry-run"))
    own_snakemake(tmp_path)
    assert np.all(column(tmp_path / "copy.csv") != first)

    # Made again with the same contents, and with no records of Snakemake's to go by.
    before = stores(tmp_path)
    shutil.rmtree(tmp_path / ".snakemake")
    (tmp_path / "made/a.fits").unlink()
    assert "prepare" in rules_in(own_snakemake(tmp_path))
    assert stores(tmp_path) == before

    # Every result is there, and only the config asks for a file that is not.
    use_map("b")
    assert last_line(own_snakemake(tmp_path, status=1)).startswith("Error: ")
    write_raw("b", 1)
    own_snakemake(tmp_path)
    np.testing.assert_array_equal(column(tmp_path / "copy.csv"), first)


def test_a_users_rule_reads_the_bandpowers_and_follows_a_change(tmp_path):
    init(tmp_path)
    snakefile = tmp_path / "Snakefile"
    snakefile.write_text(f'RUN = "mine"\n{snakefile.read_text()}\n\n{USERS_RULE}\nassert RUN == "mine"\n')
    config = quick_study(tmp_path, name="example", monte_carlo={"signal_noise": 12})
    config |= {"windows": {"cosine": config["windows"]["w"]}, "binnings": {"dl25": config["binnings"]["b"]}}
    table, found = tmp_path / "results/example/bandpowers/cosine/dl25/bandpowers.csv", []
    for changes in ({}, {"sky": {"pixel_window": False}}):
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(merged(config, changes)))
        own_snakemake(tmp_path, "results/example/amplitude.txt")
        found.append(np.loadtxt(tmp_path / "results/example/amplitude.txt"))
        dl, theory, error = (column(table, name) for name in ("Dl", "theory", "error"))
        assert found[-1] == pytest.approx(np.linalg.lstsq((theory / error)[:, None], dl / error)[0][0])
    assert found[1] < 0.99 * found[0]


def test_a_new_stage_is_one_rule_and_one_module(tmp_path):
    workflow = shutil.copytree(ROOT / "workflow", tmp_path / "workflow")
    (workflow / "cmbmaster/stages/peak.py").write_text(STAGES_MODULE)
    with open(workflow / "rules/estimate.smk", "a") as rules:
        rules.write(f"\n\n{STAGES_RULE}")
    config, options = quick_study(tmp_path), ("-s", workflow / "Snakefile")
    snakemake(config, tmp_path, *options)
    assert Store(tmp_path / "results/tiny/peaks/w/b.zarr")["Dl"] == pytest.approx(column(tmp_path / TABLE)[0])

    before, module = stores(tmp_path), workflow / "cmbmaster/stages/peak.py"
    module.write_text(STAGES_MODULE.replace("REVISION = 1", "REVISION = 22"))
    snakemake(config, tmp_path, *options)
    assert remade(tmp_path, before) == {"peaks/w/b.zarr"}
