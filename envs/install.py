"""Brings `.venv` up to date: `python envs/install.py GROUP...`, where a group is a file `envs/GROUP.txt`.

A copy of each installed file is kept in `.venv/installed/`. It is written last, so `environment.sh` can trust it.
Only the standard library is used here.
"""

import fcntl
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import IO

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
STAMPS = VENV / "installed"
UNFINISHED = VENV / "unfinished"
LOG = ROOT / ".venv.log"


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_text() == text


def call(lock: IO[str], *command: object) -> None:
    """The child shares the lock, which thus outlives this process if it is killed."""
    with LOG.open("w") as log:
        words = list(map(str, command))
        done = subprocess.run(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=[lock.fileno()])
    if done.returncode:
        say("\n".join(LOG.read_text(errors="replace").splitlines()[-12:]))
        sys.exit(
            f"Error: the packages could not be installed; the whole output is in {LOG}. Check the network and the "
            "free disk space, or set CMBMASTER_PYTHON to a Python from 3.11 to 3.13, and run the same command again."
        )


def create(lock: IO[str]) -> None:
    """An empty environment that imports the library from the checkout and has its command."""
    if VENV.exists():
        shutil.rmtree(VENV)
    call(lock, sys.executable, "-m", "venv", VENV)
    packages = next(VENV.glob("lib/python*/site-packages"))
    (packages / "cmbmaster.pth").write_text(f"{ROOT / 'workflow'}\n")
    command = VENV / "bin" / "cmbmaster"
    command.write_text(f'#!/bin/sh\nexec {shlex.quote(str(PYTHON))} -P -m cmbmaster "$@"\n')
    command.chmod(0o755)
    STAMPS.mkdir()
    (STAMPS / "root").write_text(str(ROOT))


def update(lock: IO[str], groups: list[str]) -> None:
    # pip does not mend a package that it left half written, and an environment cannot be moved.
    fresh = UNFINISHED.exists() or not PYTHON.exists() or not holds(STAMPS / "root", str(ROOT))
    wanted = {f"{group}.txt": (ROOT / "envs" / f"{group}.txt").read_text() for group in groups}
    stale = [name for name, text in wanted.items() if fresh or not holds(STAMPS / name, text)]
    if not stale:
        return
    say(f"Installing {', '.join(f'envs/{name}' for name in stale)} into {VENV}. This is done once.")
    if fresh:
        create(lock)
    UNFINISHED.touch()
    files = [word for name in wanted for word in ("-r", ROOT / "envs" / name)]
    call(lock, PYTHON, "-I", "-m", "pip", "install", "--disable-pip-version-check", "--prefer-binary", *files)
    UNFINISHED.unlink()
    for name in stale:
        (STAMPS / name).write_text(wanted[name])


def main(groups: list[str]) -> None:
    try:
        with (ROOT / ".venv.lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say(f"Waiting for another command that is setting up {VENV}.")
                fcntl.flock(lock, fcntl.LOCK_EX)
            update(lock, groups)
    except OSError as error:
        sys.exit(f"Error: {VENV} could not be set up: {error}. Use a checkout that you can write to.")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1:])
