"""Python processes that run one local job after another, so that each job need not import everything anew.

A job's command hands its arguments, environment and open log to a dispatcher, over a socket in a private folder, and
waits for the exit status. The dispatcher passes it on to an idle worker, or forks a new one. If there is no
dispatcher, the command runs the job itself. Nothing that is slow to import is imported here.
"""

import json
import os
import select
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from cmbmaster.numerics.heap import return_free_memory

RETIRE_MB = 500  # a worker that holds more after a job ends, and gives it back


def hand_over(address: str, arguments: Sequence[str]) -> int | None:
    """Have a worker run a job. Returns its exit status, or None if there are no workers."""
    with socket.socket(socket.AF_UNIX) as line:
        try:
            line.connect(address)
            socket.send_fds(line, [b"."], [1, 2])
            line.sendall(json.dumps([list(arguments), os.getcwd(), dict(os.environ)]).encode() + b"\n")
            if not line.recv(1):
                return None
        except OSError:
            return None
        status = line.recv(1)
    return status[0] if status else 1  # nothing comes from a worker that was killed


def dispatch(listener: socket.socket, run: Callable[[Sequence[str], float], int]) -> None:
    """Serve jobs until standard input closes, as it does when Snakemake ends in any way."""
    workers: dict[socket.socket, int] = {}
    idle: dict[socket.socket, int] = {}  # each with its number of modules: the one that has imported most goes first
    while True:
        ready = select.select([0, *(each.fileno() for each in (listener, *workers))], [], [])[0]
        for worker in list(workers):
            if worker.fileno() not in ready:
                continue
            if said := _received(worker):
                idle[worker] = int(said)
            else:
                idle.pop(worker, None)
                os.waitpid(workers.pop(worker), 0)
                worker.close()
        if 0 in ready:
            break
        if listener.fileno() in ready:
            with listener.accept()[0] as line, suppress(OSError):
                if idle:
                    worker = max(idle, key=idle.__getitem__)
                    del idle[worker]
                else:
                    worker = _fork(workers, [listener, line], run)
                socket.send_fds(worker, [b"."], [line.fileno()])
    with suppress(OSError):  # Snakemake may have had no time to
        address = listener.getsockname()
        os.unlink(address)
        os.rmdir(os.path.dirname(address))
    listener.close()
    for worker in workers:
        worker.shutdown(socket.SHUT_WR)
    for worker in workers:  # a job that is running still ends as it would have
        os.waitpid(workers[worker], 0)


def _received(worker: socket.socket) -> bytes:
    with suppress(OSError):
        return worker.recv(16)
    return b""


def _fork(
    workers: dict[socket.socket, int], others: Sequence[socket.socket], run: Callable[[Sequence[str], float], int]
) -> socket.socket:
    """Start a worker, add it to `workers`, and return the socket to it. The worker closes the `others`."""
    ours, theirs = socket.socketpair()
    if pid := os.fork():
        theirs.close()
        workers[ours] = pid
        return ours
    try:
        for each in (ours, *workers, *others):
            each.close()
        _work(theirs, run)
    finally:
        os._exit(0)


def _work(dispatcher: socket.socket, run: Callable[[Sequence[str], float], int]) -> None:
    """A worker's life: take on each job's log, folder and environment, and run it. A failed or large job ends it."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    while descriptors := socket.recv_fds(dispatcher, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as line:
            _, output_and_errors, *_ = socket.recv_fds(line, 1, 2)
            for number, descriptor in enumerate(output_and_errors, start=1):
                os.dup2(descriptor, number)
                os.close(descriptor)
            with line.makefile("rb") as stream:
                arguments, folder, environment = json.loads(stream.readline())
            line.sendall(b".")
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            with suppress(OSError), open("/proc/self/clear_refs", "w") as peak:
                peak.write("5")  # so that the peak of the memory is this job's
            status = run(arguments, time.process_time())
            for number in (1, 2):
                os.dup2(nowhere, number)
            if _resident_mb() >= RETIRE_MB:
                return_free_memory()
            stays = status == 0 and _resident_mb() < RETIRE_MB
            if stays:
                with suppress(OSError):
                    dispatcher.sendall(b"%d" % len(sys.modules))
            line.sendall(bytes([status]))
        if not stays:
            return


def _resident_mb() -> float:
    """The memory that this process holds, without the code of libraries, which all workers share."""
    with suppress(OSError), open("/proc/self/statm") as file:
        _, resident, shared, *_ = map(int, file.read().split())
        return (resident - shared) * os.sysconf("SC_PAGE_SIZE") / 2**20
    return float("inf")
