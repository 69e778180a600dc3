"""How far a run has come and how long the rest will take, as a bar on a terminal or else as a few plain lines."""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TextIO

_PRIOR_S = 5.0  # a rule's own pace counts as much as the others' once its jobs were expected to take this long
_STEPS = 10
_FIRST_SILENCE_S = 120.0


def duration(seconds: float) -> str:
    """A time in words, in a unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} s"


@dataclass
class Work:
    """The jobs of a run, and the time that they will still take. Finished jobs tell this machine's pace.

    Attributes
    ----------
    clock
        Returns the time in seconds.
    expected
        The seconds that each unfinished job is expected to take, by the path of its store.
    done, total
        The numbers of jobs.
    """

    clock: Callable[[], float] = time.monotonic
    expected: dict[str, float] = field(default_factory=dict)
    done: int = 0
    total: int = 0
    _running: dict[int, tuple[str, str, float]] = field(default_factory=dict)  # rule, output, start
    _taken: Counter[str] = field(default_factory=Counter)  # seconds, by rule
    _foreseen: Counter[str] = field(default_factory=Counter)  # what was expected of those same jobs
    _at_once: int = 1  # the most jobs that have run at one time
    _began: float | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def start(self, number: int, rule: str, output: str) -> None:
        """Note that the job with Snakemake's `number` has started, and will make `output`."""
        with self._lock:
            self._running[number] = rule, output, self.clock()
            self._at_once = max(self._at_once, len(self._running))
            if self._began is None:
                self._began = self.clock()

    def fail(self, number: int) -> None:
        """Note that the job with Snakemake's `number` has failed."""
        with self._lock:
            self._running.pop(number, None)

    def finish(self, number: int) -> None:
        """Note that the job with Snakemake's `number` is done, and how long it took."""
        with self._lock:
            rule, output, start = self._running.pop(number, ("", "", 0.0))
            if output in self.expected:
                self._taken[rule] += self.clock() - start  # type: ignore[assignment]
                self._foreseen[rule] += self.expected.pop(output)  # type: ignore[assignment]

    @property
    def elapsed(self) -> float:
        """The seconds since the first job started."""
        return 0 if self._began is None else self.clock() - self._began

    @property
    def rules(self) -> list[str]:
        """The names of the rules that have a job running."""
        with self._lock:
            return sorted({rule for rule, *_ in self._running.values()})

    def seconds_left(self) -> float:
        """The wall time that remains, if as many jobs run at once as have so far."""
        with self._lock:
            pace = (self._taken.total() + _PRIOR_S) / (self._foreseen.total() + _PRIOR_S)
            unstarted = sum(self.expected.values())
            left_of_running = []
            for rule, output, start in self._running.values():
                rules_pace = (self._taken[rule] + pace * _PRIOR_S) / (self._foreseen[rule] + _PRIOR_S)
                expected = self.expected.get(output, 0)
                spent = self.clock() - start
                unstarted -= expected
                # A job that is late is not about to end.
                left_of_running.append(max(rules_pace * expected - spent, 0.1 * spent))
            if_evenly_spread = (pace * unstarted + sum(left_of_running)) / self._at_once
            return max([if_evenly_spread, *left_of_running])

    def status(self) -> str:
        """How far the run has come, as one line."""
        if self.done == self.total:
            return f"{self.done} jobs in {duration(self.elapsed)}"
        running = f" ({', '.join(self.rules[:3])})" if self.rules else ""
        return f"{self.done} of {self.total} jobs, about {duration(self.seconds_left())} left{running}"


class Lines:
    """Shows progress as a line at each tenth of the jobs, and after silences that double in length."""

    def __init__(self, stream: TextIO, work: Work) -> None:
        self._stream = stream
        self._work = work
        self._closed = threading.Event()
        self._ticker: threading.Thread | None = None
        self._step = 0  # the tenths of the jobs that were done at the last line
        self._silence = _FIRST_SILENCE_S
        self._due = _FIRST_SILENCE_S  # the elapsed time at which a line is shown even if no step is reached
        self._lock = threading.RLock()

    def say(self, text: str) -> None:
        """Print a message between the lines of progress."""
        with self._lock:
            print(text, file=self._stream, flush=True)

    def update(self) -> None:
        """Show the progress if that is due, and from now on look again every second."""
        if self._ticker is None:
            self._ticker = threading.Thread(target=self._tick, daemon=True)
            self._ticker.start()
        with self._lock:
            self._show()

    def _tick(self) -> None:
        while not self._closed.wait(1):
            with self._lock:
                self._show()

    def _show(self) -> None:
        work = self._work
        step = _STEPS * work.done // max(1, work.total)
        if self._closed.is_set():
            return
        if step <= self._step:
            if work.elapsed <= self._due:
                return
            self._silence *= 2
        self._step = step
        self._due = work.elapsed + self._silence
        self.say(work.status())

    def close(self) -> None:
        """Show no more progress."""
        self._closed.set()


class Bar(Lines):
    """Shows progress as a bar that is filled by time, not by jobs, since jobs differ so much in length."""

    _bar: Any = None

    def say(self, text: str) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.clear()
            super().say(text)

    def _show(self) -> None:
        from tqdm import tqdm

        if self._closed.is_set():
            return
        if self._bar is None:
            layout = "{percentage:3.0f}% |{bar:20}| {desc}"
            self._bar = tqdm(total=1.0, file=self._stream, bar_format=layout, nrows=24)
        self._bar.ncols = (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        work = self._work
        filled = 1.0 if work.done == work.total else work.elapsed / (work.elapsed + work.seconds_left() + 1)
        self._bar.n = max(self._bar.n, filled)  # the bar never runs backwards
        self._bar.set_description_str(work.status())

    def close(self) -> None:
        with self._lock:
            super().close()
            if self._bar is not None:
                self._bar.close()
                self._bar = None


def display_on(stream: TextIO, work: Work) -> Lines:
    """The display of the `work`: a bar if the `stream` is a terminal, and otherwise lines."""
    if stream.isatty():
        return Bar(stream, work)
    return Lines(stream, work)
