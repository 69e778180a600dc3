"""The files that describe the environment and the workflow agree with each other."""

import re
import tomllib

import yaml
from packaging.requirements import Requirement

import cmbmaster
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
NOT_FOR_JOBS = ("snakemake", "pygments", "tqdm")  # pygments is for Snakemake's reports, tqdm for the launcher


def pins(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return dict(line.split("==") for line in lines)


def test_the_pins_satisfy_the_package_and_its_extras():
    groups = {"requirements": PROJECT["dependencies"], **PROJECT["optional-dependencies"]}
    for group, requirements in groups.items():
        pinned = pins(ROOT / "envs" / f"{group}.txt")
        for requirement in map(Requirement, requirements):
            assert pinned[requirement.name] in requirement.specifier


def test_the_version_is_the_same_everywhere():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert PROJECT["version"] == cmbmaster.__version__ == cited["version"]


def test_no_package_is_pinned_twice():
    names = [name for path in ROOT.glob("envs/*.txt") for name in pins(path)]
    assert len(names) == len(set(names))


def test_the_conda_environment_has_the_pinned_dependencies_of_the_jobs():
    names = [Requirement(each).name for each in PROJECT["dependencies"] if not each.startswith(NOT_FOR_JOBS)]
    pinned = pins(ROOT / "envs" / "requirements.txt")
    environment = yaml.safe_load((ROOT / "workflow" / "envs" / "cmbmaster.yaml").read_text())
    assert environment["dependencies"][-1]["pip"] == [f"{name}=={pinned[name]}" for name in names]


def test_every_dependency_of_the_jobs_is_imported():
    source = "\n".join(path.read_text("utf-8") for path in ROOT.glob("workflow/cmbmaster/**/*.py"))
    imported = set(re.findall(r"^\s*(?:import|from) (\w+)", source, re.MULTILINE))
    names = {Requirement(each).name for each in PROJECT["dependencies"] if not each.startswith(NOT_FOR_JOBS)}
    modules = {"pyerfa": "erfa", "pyyaml": "yaml", "ruamel-yaml": "ruamel"}
    assert {modules.get(name, name) for name in names} <= imported


def test_the_layout_meets_the_workflow_catalogs_rules_for_standardised_usage():
    assert (ROOT / "workflow" / "Snakefile").is_file()
    assert list(ROOT.glob("workflow/rules/*.smk"))
    assert (ROOT / "config" / "README.md").is_file()
    assert yaml.safe_load((ROOT / ".snakemake-workflow-catalog.yml").read_text())["usage"]["software-stack-deployment"]
    readme = (ROOT / "README.md").read_text("utf-8").lower()
    assert "snakemake" in readme
    assert "workflow" in readme
