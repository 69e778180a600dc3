"""mflike, in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path


def run_mflike(folder, info, dl):
    """What mflike_script.py prints for a Cobaya input and a sky's Dl, in a `folder` that has mflike's data."""
    command = [sys.executable, "-P", Path(__file__).with_name("mflike_script.py")]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # or importing it spends 10 s on other likelihoods
    done = subprocess.run(command, input=json.dumps([info, dl]), cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])
