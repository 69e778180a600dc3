"""From segments to the sums Pᵀ W Z P, for lone detectors and arrays alike."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from numpy.typing import NDArray

from cmbmaster.instrument.runs import NO_RESPONSE
from cmbmaster.mapmaking.arrays.channels import Channel, Segment
from cmbmaster.mapmaking.arrays.steps import ArrayStep
from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.matrix.common_modes import CommonModes
from cmbmaster.mapmaking.matrix.forms import Basis, Form
from cmbmaster.mapmaking.matrix.paths import Ending, Reading, Tracer, readings
from cmbmaster.mapmaking.matrix.projections import Product, Projection, Runs, subtract_products
from cmbmaster.mapmaking.matrix.tiles import MatrixSums
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.sphere.pixelisation import Pixelisation

HELD_BYTES = 100 << 20  # of products that wait to be subtracted together
_KEPT_FORMS = 12

log = logging.getLogger(__name__)


def matrix_sums(
    segments: Iterable[tuple[Segment, Sequence[ArrayStep]]],
    factors: NDArray,
    pixelisation: Pixelisation,
    pixels: NDArray,
    nmaps: int,
    ncomp: int,
) -> MatrixSums:
    """Return the undivided sums of the observation matrices of some segments. They add to those of others.

    Parameters
    ----------
    segments
        Each segment, with the steps that it goes through. None of those may be a plugin.
    factors
        (beam, term): how much of each term of `beam_basis` the beam `Stream.beam` has.
    pixelisation, pixels
        The sorted pixels that the segments' pointing indexes.
    nmaps, ncomp
        The number of maps, and of their components.
    """
    sums = MatrixSums(pixelisation, pixels, nmaps, factors.shape[1], ncomp)
    with reusing_memory():
        for segment, steps in segments:
            adder = _Adder(sums, factors)
            for endings in Tracer(segment, steps):
                adder.add(endings)
            adder.finish()
            log.info("segment %s: the matrix has %.0f MB", segment.name, sums.nbytes / 1e6)
    return sums


class _Projector:
    """Projects runs on bases, and remembers those of one route: it is mostly binned along the runs that it reads."""

    def __init__(self) -> None:
        self._known: list[tuple[Runs, Basis, Projection]] = []

    def __call__(self, runs: Runs, basis: Basis) -> Projection:
        for other_runs, other_basis, projection in self._known:
            if other_basis is basis and other_runs.field == runs.field and other_runs.equal(runs):
                return projection
        projection = Projection.of(runs, basis)
        self._known.append((runs, basis, projection))
        return projection

    def forget(self) -> int:
        """Move on to the next route, and return the bytes of this one's projections."""
        nbytes = sum(projection.nbytes for _, _, projection in self._known)
        self._known = []
        return nbytes


class _Adder:
    """Adds the routes of one segment to the `sums`. `factors` (beam, term) make each beam of the terms."""

    def __init__(self, sums: MatrixSums, factors: NDArray) -> None:
        self._sums = sums
        self._factors = factors
        self._form_of = lru_cache(_KEPT_FORMS)(Form)
        self._project = _Projector()
        self._modes = CommonModes(sums, factors, self._form_of, self._project)
        self._held: dict[tuple[Form, range, range], list[Product]] = defaultdict(list)
        self._held_bytes = 0

    def add(self, endings: Sequence[Ending]) -> None:
        """Add the `endings` of one route."""
        places = self._sums.places
        for ending in endings:
            of_sky = readings(ending.paths, self._sums.ncomp)
            read = [(each, Runs.along(each.pointing, each.response, places)) for each in of_sky]
            if ending.mode is not None:
                self._modes.fit(ending, read)
                continue
            for binned in self._binned_runs(ending.channel):
                self._modes.bin(ending, binned)
                for reading, runs in read:
                    self._add_reading(ending.channel, binned, reading, runs)
        self._held_bytes += self._project.forget()
        if self._held_bytes > HELD_BYTES:
            self._subtract_held()

    def finish(self) -> None:
        """Add all that had to wait for other routes."""
        self._subtract_held()
        self._modes.subtract()

    def _binned_runs(self, channel: Channel) -> Iterator[Runs]:
        """Yield the runs along which a channel is binned, in each field that it counts for."""
        if channel.fields != "QU":
            yield Runs.along(channel.pointing, NO_RESPONSE, self._sums.places)
        if channel.fields != "T" and self._sums.ncomp == 3:
            yield Runs.along(channel.pointing, channel.pointing.response, self._sums.places)

    def _add_reading(self, channel: Channel, binned: Runs, reading: Reading, read: Runs) -> None:
        """Add what a channel has `read` of one field of the sky, and is `binned` into one field of its maps."""
        sums = self._sums
        factor = channel.weight * reading.gain
        weights = sums.weights(channel.maps, self._factors[reading.beam])
        form = self._form_of(reading.operations) if reading.operations else None
        if form is None or form.keeps:
            tiles = sums.tiles(binned.field, read.field)
            kernels.add_unfiltered(*binned, *read, factor * weights, sums.diagonal, *tiles.arrays)
        if form is not None:
            key = form, binned.field, read.field
            if key not in self._held:
                self._held_bytes += form.nbytes
            left, right = self._project(binned, form.templates), self._project(read, form.readers)
            self._held[key].append(Product(left, right, factor, weights))

    def _subtract_held(self) -> None:
        for (form, rows, columns), products in self._held.items():
            subtract_products(products, form, self._sums.tiles(rows, columns))
        self._held.clear()
        self._held_bytes = 0
