"""Imports run one way, and Monte Carlo jobs start without the heavy packages."""

import ast
import graphlib
import os
import subprocess
import sys

import pytest

from support import ROOT

PACKAGE = ROOT / "workflow/cmbmaster"
PHYSICS = {"numerics", "sphere", "sky", "instrument", "mapmaking", "spectra", "covariance", "errors"}
FILES = {"atomic", "formats", "store"}
ALLOWED = {
    **dict.fromkeys(("numerics", "sphere", "sky", "instrument", "mapmaking", "spectra", "covariance"), PHYSICS),
    "config": {"config", "errors", "formats", "sphere"},
    "formats": PHYSICS | FILES,
    "store": PHYSICS | FILES,
    "likelihood": PHYSICS | FILES | {"likelihood"},
    "checks": PHYSICS | {"likelihood", "checks"},
    "inputs": PHYSICS | FILES | {"config", "job", "inputs"},
    "analysis": PHYSICS | FILES | {"config", "job", "inputs", "checks", "analysis"},
    "report": PHYSICS | FILES | {"config", "job", "inputs", "analysis", "likelihood", "checks", "report"},
    "stages": PHYSICS | FILES | {"config", "job", "inputs", "analysis", "likelihood", "checks", "report", "stages"},
    "upgrade": PHYSICS | FILES | {"config", "inputs", "analysis", "checks", "upgrade"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_from_those_below_it(package):
    for path in (PACKAGE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}".split(".") for alias in node.names]
                assert not any(name[0] == "snakemake" for name in names), path
                assert {name[1] for name in names if name[0] == "cmbmaster"} <= ALLOWED[package], path


@pytest.mark.parametrize(
    ("stage", "also"), [("realisations, cmbmaster.inputs.streams.processing", []), ("spectra", ["numba"])]
)
def test_monte_carlo_jobs_import_nothing_heavy(stage, also):
    code = f"import sys, cmbmaster.pipeline.execute, cmbmaster.stages.{stage}; print(*sys.modules)"
    environment = {**os.environ, "PYTHONPATH": str(PACKAGE.parent)}
    loaded = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert not {"healpy", "matplotlib", "astropy", "pandas", "snakemake", *also} & set(loaded.stdout.split())


def test_planning_a_fit_imports_neither_its_sampler_nor_camb():
    stages = ", ".join(f"cmbmaster.stages.{path.stem}" for path in PACKAGE.glob("stages/fit*.py"))
    environment = {**os.environ, "PYTHONPATH": str(PACKAGE.parent)}
    command = [sys.executable, "-c", f"import sys, {stages}; print(*sys.modules)"]
    loaded = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()
    assert not {"emcee", "camb", "fgspectra", "sacc", "healpy", "matplotlib", "astropy", "pandas"} & set(loaded)


def run_time_nodes(node):
    """Every node below one of a syntax tree, but for those that only type checkers see."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from run_time_nodes(child)


def test_no_modules_import_each_other_even_inside_functions():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = graphlib.TopologicalSorter()
    for module, path in paths.items():
        for node in run_time_nodes(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                graph.add(module, *(name if name in paths else node.module for name in names))
    assert len(list(graph.static_order())) > 200  # a cycle raises an error that names it
