"""Runs one job of the workflow, on one thread."""

import io
import os
import signal
import sys
from pathlib import Path

if __name__ == "__main__":
    # Outputs appear whole or not at all, so Ctrl-C may end a job at once, even inside compiled code.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The log is unbuffered, so that a full disk leaves nothing to fail at exit.
    sys.stdout = io.TextIOWrapper(io.FileIO(1, "w", closefd=False), "utf-8", "replace", write_through=True)
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # In a checkout the library lies beside the scripts; once installed, it holds them.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

    from cmbmaster.pipeline.__main__ import main

    sys.exit(main(sys.argv[1:]))
