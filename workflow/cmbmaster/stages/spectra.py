"""The pseudo-spectra of a batch of stored realisations through one window."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass

from cmbmaster.analysis.measuring import BatchSpectra, measurer, put_axes
from cmbmaster.job import Inputs, Output
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.spectra.draws import Draws
from cmbmaster.stages import data_spectra
from cmbmaster.store.draws import put_draws, rows_of

REVISION = 1
_FEW_PIXELS = 1 << 20  # with more, keeping freed arrays would raise the peak by much

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings(data_spectra.Settings):
    kind: str


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    wanted, pixels = output.realisations, next(inputs.batches("maps"))[1]["pixel"]
    how = settings.axes, pixels, settings.iterations, settings.map_filters
    measure = measurer(inputs["coupling"], *how)
    collected = BatchSpectra(measure, settings.axes.pairs, settings.window, wanted)
    numbers: list[int] = []
    draws = []
    with reusing_memory() if len(pixels) < _FEW_PIXELS else nullcontext():
        for batch, source in inputs.batches("maps"):
            (held, their_numbers, their_draws), step = rows_of(source, batch, wanted), source.attrs["batch_size"]
            draws.append(their_draws)
            for first in range(held.start, held.stop, step):
                rows = slice(first, min(first + step, held.stop))
                numbers += their_numbers[rows.start - held.start : rows.stop - held.start].tolist()
                unfiltered = source.read("unfiltered", rows) if "unfiltered" in source else None
                collected.add(source.read("maps", rows), unfiltered)
                log.info("%d of %d realisations", numbers[-1] + 1 - wanted.start, len(wanted))
    with output.write() as store:
        collected.write(store)
        store.put("realisation", "realisation", numbers)
        put_draws(store, Draws.joined(draws))
        put_axes(store, settings.axes)
