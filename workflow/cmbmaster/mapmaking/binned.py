"""Filter and bin (`eq:naive_map`), for a batch of realisations."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels, vectors
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.splines import add_filled_gaps
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.simd import WIDTH, aligned

MIN_VECTOR_BATCH = 4  # fewer realisations leave most of a vector empty
_PADDING_BYTES = 100 << 20  # what the empty part of the vectors may cost in the sums


def identities(nmaps: int, npix: int, ncomp: int) -> NDArray:
    """In place of the inverse weights, these leave the sums as they are, to be added to those of other segments."""
    return np.broadcast_to(np.eye(ncomp), (nmaps, npix, ncomp, ncomp))


class BinnedMaps:
    """Accumulates streams for `batch` realisations.

    `inverse` (nmaps, npix, ncomp, ncomp) is that of each map's weight matrices.
    """

    adds_up = True  # the maps of some streams, each over the weight of all, sum to the map of all

    def __init__(self, inverse: NDArray, batch: int) -> None:
        self._inverse, self._batch = inverse, batch
        _, npix, ncomp, _ = inverse.shape
        # Streams that go into the same maps share their sums.
        self._sums: dict[tuple[int, ...], NDArray] = defaultdict(lambda: np.zeros((npix, ncomp, batch)))
        self._removed: dict[tuple[int, ...], NDArray] = {}
        self._seen: dict[tuple[tuple[int, ...], int], NDArray] = defaultdict(lambda: np.zeros(inverse.shape[1:]))
        self._skies: dict[int, NDArray] = {}
        self._vectors: dict[int, NDArray] = {}
        blocks = -(-batch // WIDTH)
        self._vector_sums: dict[tuple[int, ...], NDArray] = defaultdict(
            lambda: aligned((blocks, npix, ncomp, WIDTH), float)
        )
        padding = 8 * (blocks * WIDTH - batch) * inverse[..., 0].size
        self.takes_vectors = batch >= MIN_VECTOR_BATCH and padding <= _PADDING_BYTES

    def add_samples(self, stream: Stream, pointing: Pointing, tod: NDArray, first: int) -> None:
        """Add the filtered samples `tod` (samples, lanes), in µK, of the realisations from `first` on."""
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        kernels.bin_samples(tod, *runs, stream.weight, self._sums[stream.maps], first)

    def add_vectors(self, stream: Stream, pointing: Pointing, tod: NDArray, first: int) -> None:
        """The same for float32 (samples, WIDTH), if `takes_vectors`. `first` is a multiple of WIDTH."""
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        vectors.bin_samples(tod, *runs, float(stream.weight), self._vector_sums[stream.maps][first // WIDTH])

    def vectors_of(self, beam: int, sky: NDArray) -> NDArray:
        """One beam's skies (npix, ncomp, batch) as (blocks, npix, ncomp, WIDTH)."""
        if beam not in self._vectors:
            self._vectors[beam] = vectors.to_vectors(sky)
        return self._vectors[beam]

    def add_sky(self, stream: Stream, chain: FilterChain, sky: NDArray) -> bool:
        """Add the filtered samples of skies (npix, ncomp, batch) without forming them, if that can be done."""
        pointing, weight = chain.pointing, stream.weight * stream.gain
        if chain.filters:
            if self._batch < MIN_VECTOR_BATCH or (operator := chain.splines) is None:
                return False
            blocks = self.vectors_of(stream.beam, sky)
            if stream.maps not in self._removed:
                self._removed[stream.maps] = aligned(blocks.shape)
            for block, removed in zip(blocks, self._removed[stream.maps], strict=True):
                coefficients = operator.project(block)
                if pointing.has_gaps:
                    add_filled_gaps(block, pointing, coefficients)
                operator.subtract(coefficients, weight, removed)
        self._skies[stream.beam] = sky
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        kernels.add_weights(*runs, float(weight), self._seen[stream.maps, stream.beam])
        return True

    def solve(self) -> NDArray:
        """The maps (nmaps, npix, ncomp, batch) in µK."""
        for (members, beam), matrices in self._seen.items():
            kernels.add_products(matrices, self._skies[beam], self._sums[members])
        for members, blocks in (*self._removed.items(), *self._vector_sums.items()):
            vectors.add_blocks(blocks, self._sums[members])
        maps = np.zeros((*self._inverse.shape[:3], self._batch))
        for members, sums in self._sums.items():
            for index in members:
                kernels.add_products(self._inverse[index], sums, maps[index])
        return maps
