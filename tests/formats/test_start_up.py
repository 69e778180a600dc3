"""A small run is mostly start-up, so ordinary files are read with only the packages that they need."""

import os
import subprocess
import sys

import numpy as np
import pytest

from cmbmaster.formats.maps import write_map
from support import ROOT

HEAVY = {"healpy", "pandas", "scipy", "numba", "astropy", "astropy.table", "astropy.coordinates"}
TEXT = """
from pathlib import Path
from cmbmaster.config import yaml_files
from cmbmaster.formats import bandpowers, beams, catalogues, detector_noise, spectra
Path("config.yaml").write_text("a: 1")
Path("table.txt").write_text("0 1\\n1 1\\n2 0.9\\n3 0.8\\n")
yaml_files.read_settings("config.yaml")
spectra.read_theory("table.txt", quantity="Cl", units="uK2")
beams.read_beam("table.txt", lmax=3)
"""
MAPS = """
from cmbmaster.formats import maps
maps.read_map("map.fits")
maps.read_weight_map("map.fits", nside=1)
"""


@pytest.mark.parametrize(("code", "needed"), [(TEXT, {"pandas"}), (MAPS, {"astropy"})], ids=["text", "maps"])
def test_ordinary_files_import_nothing_heavy(tmp_path, code, needed):
    write_map(tmp_path / "map.fits", np.arange(12) % 2, np.arange(12), 1, frame="G")
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "workflow")}
    loaded = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert not (HEAVY - needed) & set(loaded.stdout.split())
