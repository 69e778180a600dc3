"""The pseudo-spectra of a batch of stored realisations through one window."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass

from cmbmaster.analysis.stored.measuring import BatchSpectra, put_axes
from cmbmaster.job import Inputs, Output
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.spectra.averages import Draws
from cmbmaster.stages import data_spectra
from cmbmaster.store.draws import put_draws, rows_of

REVISION = 1
_FEW_PIXELS = 1 << 20  # with more, keeping freed arrays would raise the peak by much

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings(data_spectra.Settings):
    kind: str


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    wanted = output.realisations
    _, first_batch = next(inputs.batches("maps"))
    pixels = first_batch["pixel"]
    spectra = BatchSpectra(
        inputs["coupling"],
        settings.axes,
        pixels,
        settings.iterations,
        settings.map_filters,
        window=settings.window,
        numbers=wanted,
        optimal=inputs.get("optimal"),
    )

    numbers: list[int] = []
    draws = []
    with reusing_memory() if len(pixels) < _FEW_PIXELS else nullcontext():
        for batch, maps in inputs.batches("maps"):
            rows, their_numbers, their_draws = rows_of(maps, batch, wanted)
            numbers += their_numbers.tolist()
            draws.append(their_draws)
            step = maps.attrs["batch_size"]
            for first in range(rows.start, rows.stop, step):
                few = slice(first, min(first + step, rows.stop))
                unfiltered = maps.read("unfiltered", few) if "unfiltered" in maps else None
                spectra.add(maps.read("maps", few), unfiltered)
                last_number = their_numbers[few.stop - rows.start - 1]
                log.info("%d of %d realisations", last_number + 1 - wanted.start, len(wanted))

    with output.write() as store:
        spectra.write(store)
        store.put("realisation", "realisation", numbers)
        put_draws(store, Draws.joined(draws))
        put_axes(store, settings.axes)
