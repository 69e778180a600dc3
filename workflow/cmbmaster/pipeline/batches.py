"""Which realisations go into which job."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from pathlib import Path

from cmbmaster.job import batch_range
from cmbmaster.store.manifest import read_attributes

MANY_BATCHES = 200  # Snakemake takes milliseconds for each job in its graph, so beyond this they are worth saving
POOL = 64  # realisations in a job that measures many small batches


def overlapping(batches: Sequence[str], realisations: range) -> list[str]:
    """Those of some batches, which follow each other, that hold any of the `realisations`."""
    first = bisect_right(batches, realisations.start, key=lambda name: batch_range(name).stop)
    return list(batches[first : bisect_left(batches, realisations.stop, key=lambda name: batch_range(name).start)])


def stored_batches(folder: Path, fingerprint: str, before: int) -> list[range]:
    """The batches in a folder that were made with the present settings, and start `before` some realisation."""
    named = {path: batch_range(path.stem) for path in folder.glob("*.zarr") if re.fullmatch(r"\d{6}-\d{6}", path.stem)}
    early = ((batch, read_attributes(path) or {}) for path, batch in named.items() if batch.start < before)
    return [batch for batch, attributes in early if attributes.get("fingerprint") == fingerprint]


def tile(count: int, per_job: int, stored: Sequence[range]) -> list[range]:
    """Batches that cover `count` realisations. Stored ones are kept, whatever their size."""
    longest = {batch.start: batch for batch in sorted(stored, key=len)}
    batches: list[range] = []
    position = 0
    while position < count:
        if position in longest:
            batches.append(longest[position])
        else:
            stop = min(position + per_job, count)
            batches.append(range(position, next((at for at in range(position, stop) if at in longest), stop)))
        position = batches[-1].stop
    return batches
