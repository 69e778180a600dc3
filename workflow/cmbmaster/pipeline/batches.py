"""Which realisations go into which job. A batch is a range of their numbers, named like 000000-000063."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from pathlib import Path

from cmbmaster.job import batch_range
from cmbmaster.store.manifest import read_attributes

MANY_BATCHES = 200  # Snakemake takes milliseconds for each job in its graph, so beyond this they are worth saving
POOL = 64  # realisations in a job that measures many small batches


def overlapping(batches: Sequence[str], realisations: range) -> list[str]:
    """The names, among those of consecutive `batches`, of the batches that hold any of the `realisations`."""
    first = bisect_right(batches, realisations.start, key=lambda name: batch_range(name).stop)
    stop = bisect_left(batches, realisations.stop, key=lambda name: batch_range(name).start)
    return list(batches[first:stop])


def stored_batches(folder: Path, fingerprint: str, before: int) -> list[range]:
    """The batches in a folder that have this `fingerprint`, and start `before` the realisation of that number."""
    batches = []
    for path in folder.glob("*.zarr"):
        if not re.fullmatch(r"\d{6}-\d{6}", path.stem):
            continue
        batch = batch_range(path.stem)
        if batch.start < before and (read_attributes(path) or {}).get("fingerprint") == fingerprint:
            batches.append(batch)
    return batches


def tile(count: int, per_job: int, stored: Sequence[range], first: int = 0) -> list[range]:
    """Consecutive batches that cover `count` realisations. `stored` ones are kept, and new ones hold `per_job`.

    No new batch goes across the realisation numbered `first`.
    """
    longest_from = {batch.start: batch for batch in sorted(stored, key=len)}
    batches: list[range] = []
    position = 0
    while position < count:
        if position in longest_from:
            batch = longest_from[position]
        else:
            full = range(position, min(position + per_job, count, first if position < first else count))
            next_stored = next((number for number in full if number in longest_from), full.stop)
            batch = range(position, next_stored)
        batches.append(batch)
        position = batch.stop
    return batches
