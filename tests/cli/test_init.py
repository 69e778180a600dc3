import re
import subprocess
import sys
import tomllib

import pytest
import yaml

from cmbmaster.cli import main
from cmbmaster.config.load import parse_config
from support import ROOT, read_yaml


def test_the_version_is_that_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    command = [sys.executable, "-m", "cmbmaster", "--version"]
    assert subprocess.check_output(command, cwd=ROOT / "workflow", text=True) == f"cmbmaster {version}\n"


def test_init_writes_a_valid_config_and_a_snakefile_without_a_path(tmp_path):
    folder = tmp_path / "new" / "my study"
    assert main(["init", str(folder)]) == 0
    assert parse_config(read_yaml(folder / "config.yaml")).name == "example"
    assert str(ROOT) not in (folder / "Snakefile").read_text()


def test_the_comments_lead_to_valid_configs(tmp_path):
    main(["init", str(tmp_path)])
    text = re.sub(r"# (tod:|maps:|  W:|mine:|file:|quantity:|units:)", r"\1", (tmp_path / "config.yaml").read_text())
    raw = yaml.safe_load(text)
    del raw["sky"]["spectrum"]["camb"]
    assert parse_config({**raw, "data": {"tod": raw["data"]["tod"]}}).windows["mine"].file
    del raw["detectors"], raw["filters"]
    assert parse_config({**raw, "data": {"maps": raw["data"]["maps"]}}).map_names == ["W"]


@pytest.mark.parametrize("name", ["Snakefile", "config.yaml"])
def test_init_overwrites_nothing(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert main(["init", str(tmp_path)]) == 1
    assert f"would overwrite {tmp_path / name}" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_init_refuses_a_file_as_its_folder(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["init", str(tmp_path / "file")]) == 1
    assert "cannot be written to" in capsys.readouterr().err
