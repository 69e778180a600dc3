"""A small run is mostly start-up, so ordinary files are read and written with only the packages that they need."""

import os
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest

from support import ROOT

HEAVY = {"healpy", "pandas", "scipy", "numba", "astropy", "astropy.table", "astropy.coordinates"}
OF_HEALPY = HEAVY - {"pandas", "numba"}
TEXT = """
from pathlib import Path
from cmbmaster.formats import bandpowers, beams, catalogues, detector_noise, spectra
Path("table.txt").write_text("0 1\\n1 1\\n2 0.9\\n3 0.8\\n")
spectra.read_theory("table.txt", quantity="Cl", units="uK2")
beams.read_beam("table.txt", lmax=3)
"""
MAPS = """
from cmbmaster.formats import maps
maps.read_map("map.fits")
maps.read_weight_map("map.fits", nside=1)
"""
WRITING = """
import numpy as np
from cmbmaster.formats import maps
maps.write_map("map.fits", np.arange(12) % 2, np.arange(12), 1, frame="G")
"""


@pytest.mark.parametrize(
    ("code", "needed"), [(TEXT, {"pandas"}), (MAPS, {"astropy"}), (WRITING, OF_HEALPY)], ids=["text", "maps", "writing"]
)
def test_ordinary_files_import_nothing_heavy(tmp_path, code, needed):
    hp.write_map(tmp_path / "map.fits", np.arange(12.0) % 2, coord="G", column_units="uK")
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "workflow")}
    loaded = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert not (HEAVY - needed) & set(loaded.stdout.split())
