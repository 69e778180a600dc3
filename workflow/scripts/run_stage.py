"""Runs one job of the workflow, on one thread."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # In a checkout the library lies beside the scripts; once installed, it holds them.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

    from cmbmaster.pipeline.__main__ import main

    sys.exit(main(sys.argv[1:]))
