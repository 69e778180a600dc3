"""Realisations of an array's time-ordered data, as maps."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.inputs.streams.arrays import air_of, filtered_segments
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import Sibling
from cmbmaster.mapmaking.arrays.sources import Simulated
from cmbmaster.mapmaking.arrays.sums import binned_sums
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream

log = logging.getLogger(__name__)


class ArrayRealisations:
    """As `StreamRealisations`. Each has a draw of its own, if they are `noisy`."""

    def __init__(
        self, timeline: Timeline, streams: Sequence[Stream], inverse: NDArray, seed: int, kind: str, *, noisy: bool
    ) -> None:
        self._timeline, self._streams, self._inverse = timeline, streams, inverse
        self._seed, self._kind, self._noisy = seed, kind, noisy

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        """Float32 (sky, map, component, pixel) in µK."""
        seeds = [each.own_seed(self._seed, self._kind) for each in siblings if self._noisy]
        source = Simulated(skies, seeds, air_of(self._timeline.experiment))
        segments = filtered_segments(self._timeline, self._streams, range(len(self._streams)))
        maps = self._inverse @ binned_sums(segments, source, self._inverse.shape[:3])
        log.info("paths: %s", "; ".join([f"an array, 16 at a time in {len(self._streams)} streams", *source.paths]))
        return np.ascontiguousarray(maps.transpose(3, 0, 2, 1), np.float32)
