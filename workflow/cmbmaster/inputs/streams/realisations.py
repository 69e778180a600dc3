"""Realisations of time-ordered data, as maps.

They are made with the observation matrix and stored noise, from the sums of the shares, or else through the samples.
With sign flips these have no noise, which is taken from the data and added to the maps.
"""

import logging
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs.batch_sizes import matrix_batch_size
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.inputs.source import Batch, Realisations
from cmbmaster.inputs.streams.sampled import SampledMaps
from cmbmaster.inputs.streams.sign_flips import by_depth, sign_flips_of
from cmbmaster.instrument.siblings import Sibling
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.store.stores import Store
from cmbmaster.store.sums import ROWS, Sums

log = logging.getLogger(__name__)


class _Part(Protocol):
    """One of the parts whose maps add up to a realisation's."""

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        """Return float32 (sky, map, component, pixel) in µK: each sibling's skies in turn, or its noise alone."""


class StreamRealisations(Realisations):
    """The realisations of one `batch` of time-ordered data, from the `inputs` of the rule that makes them."""

    reuses_memory = True

    def __init__(self, inputs: Inputs, experiment: Experiment, batch: Batch, sky: SimulatedSky) -> None:
        self._parts: list[_Part] = []
        if batch.whole and not batch.skyless and inputs.has("matrix"):
            from cmbmaster.inputs.streams.matrix import MatrixMaps

            self.at_once = matrix_batch_size(experiment, batch.kind, len(sky.patch.pixels))
            self._parts.append(MatrixMaps(inputs))
            if inputs.has("added_noise"):
                self._parts.append(_AddedNoise(inputs["added_noise"], batch))
        elif batch.whole and inputs.has("shares"):
            self._parts.append(_FromShares(inputs, batch))
        elif sky.model or experiment.draws_noise(batch.kind):
            self._parts.append(SampledMaps(inputs, experiment, batch, sky))
        if batch.whole and experiment.sign_flips and batch.kind not in NOISELESS:
            self._parts.append(_FlippedNoise(inputs["data"], inputs["coverage"], batch))

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        total = self._parts[0].maps(siblings, skies)
        for part in self._parts[1:]:
            total = total + part.maps(siblings, skies)
        return total.reshape(len(siblings), -1, *total.shape[1:])


class _FromShares:
    """Adds up the sums in the stores of the shares, and divides them by the weights."""

    def __init__(self, inputs: Inputs, batch: Batch) -> None:
        self._sums = Sums(inputs.shares())
        self._inverse = inputs["coverage"]["inverse"]
        self._rows = {sibling: row for row, sibling in enumerate(batch.siblings)}
        for store in self._sums.stores:
            _require_same_siblings(store, batch)

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        start = self._rows[siblings[0]]
        stop = self._rows[siblings[-1]] + 1
        parts = []
        for first in range(start, stop, ROWS):
            sums = self._sums.read("sums", slice(first, min(first + ROWS, stop)))
            parts.append(np.einsum("mpij,rsmjp->rsmip", self._inverse, sums).astype(np.float32))
        maps = np.concatenate(parts)
        return maps.reshape(-1, *maps.shape[2:])


class _AddedNoise:
    """Reads the noise that another job has made for the `batch`, and put into a `store`."""

    def __init__(self, store: Store, batch: Batch) -> None:
        _require_same_siblings(store, batch)
        self._store = store
        self._rows = {sibling: row for row, sibling in enumerate(batch.siblings)}

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        return self._store.read("maps", slice(self._rows[siblings[0]], self._rows[siblings[-1]] + 1))[:, 0]


def _require_same_siblings(store: Store, batch: Batch) -> None:
    if store.attrs["draws"] != [batch.digest]:
        raise InputError(
            f"{store.path} has the siblings of another plan than setup/siblings.zarr now holds. Delete the noise, "
            "signal_noise and added_noise folders under shares/, and realisations/added_noise, and run the same "
            "command again."
        )


class _FlippedNoise:
    """Makes noise alone, by random signs on the groups of segments in the store of the `data`."""

    def __init__(self, data: Store, coverage: Store, batch: Batch) -> None:
        self._flips = sign_flips_of(data, by_depth(coverage))
        self._batch = batch

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        log.info("paths: noise by signs on the data")
        return self._flips.maps([seed.key("signs") for seed in self._batch.seeds(siblings)])
