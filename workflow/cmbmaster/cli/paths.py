"""The paths of the workflow, under the name from which users' Snakefiles import them."""

from cmbmaster.paths import DEMO_CONFIG, SNAKEFILE, WORKFLOW

__all__ = ["DEMO_CONFIG", "SNAKEFILE", "WORKFLOW"]
