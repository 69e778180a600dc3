"""Filter and bin (`eq:naive_map`), for a batch of realisations: the map is (Pᵀ W P)⁻¹ Pᵀ W F d."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels, vectors
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.splines import SplineOperator, add_filled_gaps
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.simd import WIDTH, aligned

MIN_VECTOR_BATCH = 4  # fewer realisations leave most of a vector empty
_PADDING_BYTES = 100 << 20  # what the empty part of the vectors may cost in the sums

_MapIndices = tuple[int, ...]  # the maps that a stream goes into
_Target = tuple[_MapIndices, str | None]  # those, and the stream's `fields`


def identities(nmaps: int, npix: int, ncomp: int) -> NDArray:
    """Return unit matrices (nmaps, npix, ncomp, ncomp).

    Given these as its inverse weights, `BinnedMaps` returns the undivided sums, which add to those of other segments.
    """
    return np.broadcast_to(np.eye(ncomp), (nmaps, npix, ncomp, ncomp))


class BinnedMaps:
    """A map-maker that sums filtered streams in their pixels, and in `solve` divides by the weights.

    Parameters
    ----------
    inverse
        (nmaps, npix, ncomp, ncomp): the inverse of each map's weight matrices.
    batch
        The number of realisations.

    Attributes
    ----------
    takes_vectors
        Whether the batch fills vectors of WIDTH lanes well enough for streams of vectors to pay.
    """

    adds_up = True  # the maps of some streams, each over the weight of all, sum to the map of all

    def __init__(self, inverse: NDArray, batch: int) -> None:
        self._inverse = inverse
        self._batch = batch

        self._nblocks = math.ceil(batch / WIDTH)
        padding_bytes = 8 * (self._nblocks * WIDTH - batch) * inverse[..., 0].size
        self.takes_vectors = batch >= MIN_VECTOR_BATCH and padding_bytes <= _PADDING_BYTES

        # Streams that go into the same maps are summed together, so that each is binned only once.
        self._sums: dict[_Target, NDArray] = {}
        self._vector_sums: dict[_Target, NDArray] = {}

        # For `add_sky`: the weights with which each beam's skies are seen, and minus what the filters take of them.
        self._sky_weights: dict[tuple[_MapIndices, int], NDArray] = defaultdict(lambda: np.zeros(inverse.shape[1:]))
        self._removed: dict[_MapIndices, NDArray] = {}
        self._skies: dict[int, NDArray] = {}
        self._sky_vectors: dict[int, NDArray] = {}

    def add_samples(self, stream: Stream, pointing: Pointing, tod: NDArray, first: int) -> None:
        """Add a stream's filtered samples `tod` (samples, lanes), in µK, to the realisations from `first` on.

        For a stream of vectors, `first` is a multiple of WIDTH.
        """
        target = stream.maps, stream.fields
        if not kernels.is_wide(tod):
            kernels.bin_samples(tod, *pointing.runs, stream.weight, self._sums_of(target), first)
            return
        if target not in self._vector_sums:
            self._vector_sums[target] = aligned((self._nblocks, *self._shape_of(target), WIDTH), float)
        vectors.bin_samples(tod, *pointing.runs, float(stream.weight), self._vector_sums[target][first // WIDTH])

    def _shape_of(self, target: _Target) -> tuple[int, int]:
        """Return the numbers of pixels and of components in the sums of a target."""
        _, npix, ncomp, _ = self._inverse.shape
        return npix, 1 if target[1] == "T" else ncomp

    def _sums_of(self, target: _Target) -> NDArray:
        """Return the sums (npix, ncomp, batch) of a target, which start as zeros."""
        if target not in self._sums:
            self._sums[target] = np.zeros((*self._shape_of(target), self._batch))
        return self._sums[target]

    def vectors_of(self, beam: int, sky: NDArray) -> NDArray:
        """Return the skies (npix, ncomp, batch) of one `beam` as (blocks, npix, ncomp, WIDTH), converted only once."""
        if beam not in self._sky_vectors:
            self._sky_vectors[beam] = vectors.to_vectors(sky)
        return self._sky_vectors[beam]

    def add_sky(self, stream: Stream, chain: FilterChain, sky: NDArray) -> bool:
        """Try to add what a stream reads of skies (npix, ncomp, batch) in µK, without forming its samples.

        The sums of a sky are its product with the weight matrices, less what the filters remove. That can be found on
        maps alone if there are no filters, or if they have a form in splines.

        Returns whether the skies were added. If not, the caller must add their samples.
        """
        weight = stream.weight * stream.gain
        if chain.filters:
            if self._batch < MIN_VECTOR_BATCH or chain.splines is None:
                return False
            self._remove_slow_part(stream, chain.pointing, chain.splines, sky, weight)
        self._skies[stream.beam] = sky
        kernels.add_weights(*chain.pointing.runs, float(weight), self._sky_weights[stream.maps, stream.beam])
        return True

    def _remove_slow_part(
        self, stream: Stream, pointing: Pointing, splines: SplineOperator, sky: NDArray, weight: float
    ) -> None:
        """Subtract the sums of the low frequencies that a stream's filters take out of the skies."""
        blocks = self.vectors_of(stream.beam, sky)
        if stream.maps not in self._removed:
            self._removed[stream.maps] = aligned(blocks.shape)
        for block, removed in zip(blocks, self._removed[stream.maps], strict=True):
            coefficients = splines.project(block)
            if pointing.has_gaps:
                add_filled_gaps(block, pointing, coefficients)
            splines.subtract(coefficients, weight, removed)

    def solve(self) -> NDArray:
        """Return the maps (nmaps, npix, ncomp, batch) in µK. Call this once, after all streams are added."""
        for (indices, beam), matrices in self._sky_weights.items():
            kernels.add_products(matrices, self._skies[beam], self._sums_of((indices, None)))
        for indices, blocks in self._removed.items():
            vectors.add_blocks(blocks, self._sums_of((indices, None)))
        for target, blocks in self._vector_sums.items():
            vectors.add_blocks(blocks, self._sums_of(target))

        maps = np.zeros((*self._inverse.shape[:3], self._batch))
        for (indices, fields), sums in self._sums.items():
            if fields == "QU":  # what these channels added to T does not count
                sums[:, 0] = 0
            ncomp = sums.shape[1]  # where T has channels of its own, the weights do not join it to Q and U
            for index in indices:
                kernels.add_products(self._inverse[index, :, :ncomp, :ncomp], sums, maps[index, :, :ncomp])
        return maps
