"""The observation matrices of time-ordered data: making their store, and sending skies through them.

The store holds the sums PᵀWFP, which the coverage's inverse weights turn into maps. Where beams differ, each is a
mixture of a few functions of ell, and each function has a matrix. The store has the `factors` of those mixtures.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs.source import Terms
from cmbmaster.inputs.streams.processing import filtered_segments, streams_to_map
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import Sibling
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.matrix.build import matrix_sums
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.mapmaking.skies import Skies, beam_basis
from cmbmaster.store.matrix import added_matrices, put_matrix, stored_matrices
from cmbmaster.store.stores import Store, Writer

log = logging.getLogger(__name__)


def put_sums(store: Writer, inputs: Inputs, experiment: Experiment) -> None:
    """Write the matrices of the streams in the input `pointing_shares` or, if that has no stores, in `pointing`."""
    timeline = Timeline.of_job(inputs, experiment)
    sky = inputs["sky"]
    factors, _ = beam_basis(sky["bl"])
    # The first function becomes the mean beam, nearly. The signs of singular vectors may differ between machines.
    factors = factors * np.where(factors[0] < 0, -1, 1) / np.abs(factors[:, 0]).mean()
    store.put("factors", "beam term", factors)

    streams = streams_to_map(timeline, inputs.every("coverage")[0], inputs["noise_model"], sky.attrs["beam_of"])
    if streams:  # a share may be flagged throughout
        segments = filtered_segments(timeline, streams, range(len(streams)))
        pixels = experiment.sky.pixelisation, timeline.pointing.pixels
        put_matrix(store, matrix_sums(segments, factors, *pixels, len(experiment.map_names), experiment.nfields))


def put_added(store: Writer, parts: Sequence[Store], experiment: Experiment) -> None:
    """Write the sum of the matrices in some `parts`, which `put_sums` wrote."""
    factors = parts[0]["factors"]
    for part in parts:
        if part.shape("factors") != factors.shape or not np.allclose(part["factors"], factors, rtol=1e-6, atol=1e-9):
            raise InputError(
                f"{part.path} and {parts[0].path} mix the detectors' beams from different functions. Delete every "
                "matrix.zarr under shares/, and run the same command again."
            )
    store.put("factors", "beam term", factors)
    put_matrix(store, added_matrices([part for part in parts if "pixel" in part], experiment.sky.pixelisation))


def terms_of(inputs: Inputs, index: int) -> Terms:
    """Return the matrices of the map of this `index`, from the inputs `matrix`, `sky` and `coverage`.

    The rows of pixels that the map cannot use are zero.
    """
    coverage = inputs["coverage"]
    inverse = coverage.read("inverse", index) * coverage.read("usable", index)[:, None, None]
    return list(zip(_functions(inputs), _matrices(inputs, index, inverse), strict=True))


def _functions(inputs: Inputs) -> NDArray:
    """Return the functions (term, field, ell) whose mixtures are the detectors' beams."""
    return np.tensordot(np.linalg.pinv(inputs["matrix"]["factors"]), inputs["sky"]["bl"], 1)


def _matrices(inputs: Inputs, index: int, inverse: NDArray) -> list[ObservationMatrix]:
    return [matrix.divided(inverse) for matrix in stored_matrices(inputs["matrix"], index)]


class MatrixMaps:
    """Makes the noiseless maps of skies with the matrices among some `inputs`. Each call reads all of them once."""

    def __init__(self, inputs: Inputs) -> None:
        self._functions = _functions(inputs)
        self._matrices = [_matrices(inputs, *each) for each in enumerate(inputs["coverage"]["inverse"])]

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        assert skies is not None
        log.info("paths: %d skies through the observation matrix", len(skies))
        total: Any = 0
        for term, function in enumerate(self._functions):
            smoothed = skies.smoothed(0) if len(skies.optics) == 1 else skies.through(function)
            smoothed = smoothed.astype(np.float32, copy=False).transpose(2, 1, 0)
            total += np.stack([matrices[term](smoothed) for matrices in self._matrices], axis=1)
        return total
