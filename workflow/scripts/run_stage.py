"""Runs one job of the workflow: `run_stage.py [--terminal DESCRIPTOR] [--workers SOCKET] JOB_FILE STORE`.

With `--workers` the job is handed to a waiting process, if one answers. `run_stage.py --dispatch DESCRIPTOR` starts
the process that deals jobs to those workers. The library is imported late, once the threads' limits are set.
"""

import io
import os
import signal
import sys


def main(arguments: list[str]) -> int:
    """Do what the command's `arguments` ask, and return the exit status."""
    # Outputs appear whole or not at all, so Ctrl-C may end a job at once, even inside compiled code.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if arguments[0] == "--terminal":  # until now errors went to the log, as does Python's traceback of an early Ctrl-C
        os.dup2(int(arguments[1]), 2)
        os.close(int(arguments[1]))
        arguments = arguments[2:]
    # Snakemake gives the job's threads in OMP_NUM_THREADS. Only transforms and coupling matrices use more than one.
    os.environ["CMBMASTER_JOB_THREADS"] = os.environ.get("OMP_NUM_THREADS", "1")
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # In a checkout the library lies beside the scripts; once installed, it holds them.
    sys.path[0] = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))

    from cmbmaster.pipeline import workers

    if arguments[0] == "--workers":
        status = workers.hand_over(arguments[1], arguments[2:])
        if status is not None:
            return status
        arguments = arguments[2:]
    # The log is unbuffered, so that a full disk leaves nothing to fail at exit.
    sys.stdout = io.TextIOWrapper(io.FileIO(1, "w", closefd=False), "utf-8", "replace", write_through=True)

    from cmbmaster.pipeline import execute

    if arguments[0] != "--dispatch":
        return execute.main(arguments)

    import socket

    execute.preload()
    workers.dispatch(socket.socket(fileno=int(arguments[1])), execute.main)
    os._exit(0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
