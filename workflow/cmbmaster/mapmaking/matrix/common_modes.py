"""What the common modes of one segment take from the sums.

A common mode joins every detector to every other, but only through a few streams: the coefficients of its polynomial.
So those are found for one strip of columns at a time, each as the sky that is 1 in that pixel alone, and then binned
along every channel. A strip is in the focal plane for only part of the time, and the rest is passed over.

The filters before and after a common mode add products of low rank. Detectors that have the same flags share those.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.arrays.common_mode import _inverses
from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.matrix.forms import Band, Basis, Form, Operations, where
from cmbmaster.mapmaking.matrix.kernels import CHUNK, LANES
from cmbmaster.mapmaking.matrix.paths import Ending, Mode, Reading
from cmbmaster.mapmaking.matrix.projections import Projection, Runs
from cmbmaster.mapmaking.matrix.tiles import MatrixSums, T
from cmbmaster.numerics.simd import aligned

_Flags = bytes  # the int64 edges of a channel's good stretches


def _keeps(operations: Operations) -> bool:
    return not any(isinstance(each, Band) for each in operations)


def _flags_of(pointing: Pointing) -> _Flags:
    good = np.concatenate([[False], pointing.run_pixels >= 0, [False]])
    run_edges = np.append(0, pointing.run_ends)
    return run_edges[np.flatnonzero(good[1:] != good[:-1])].astype(np.int64).tobytes()


def _good(flags: _Flags, length: int) -> NDArray:
    """Return (samples,): true where a channel with these `flags` is good."""
    return np.searchsorted(np.frombuffer(flags, np.int64), np.arange(length), side="right") % 2 == 1


class _Pieces:
    """The runs of some `channels` in one field, cut at the ends of chunks and sorted by chunk.

    Attributes
    ----------
    pieces, starts
        The pieces (n, 4), and where each chunk's begin.
    factors, responses
        Float32 (channel, ...) and (channel, 2, samples): what each channel came with, and its response.
    """

    def __init__(self, channels: Sequence[tuple[Runs, NDArray]]) -> None:
        places, ends, responses = zip(*(runs for runs, _ in channels), strict=True)
        self.factors = np.array([factors for _, factors in channels], np.float32)
        self.responses = np.array(responses)
        edges = np.cumsum([0, *map(len, places)])
        nchunks = -(-int(ends[0][-1]) // CHUNK)
        pieces = np.empty((edges[-1] + nchunks * len(channels), 4), np.uint32)
        self.starts = np.empty(nchunks + 1, np.int64)
        kernels.cut_runs(np.concatenate(places), np.concatenate(ends), edges[:-1], nchunks, pieces, self.starts)
        self.pieces = pieces[: self.starts[-1]]


class _Scanned:
    """What a fit's channels read of one field of the sky, unfiltered. Their factors are (term of the beams, k)."""

    def __init__(self, channels: Sequence[tuple[Runs, NDArray]]) -> None:
        cut = _Pieces(channels)
        strips = cut.pieces[:, 2] // np.uint32(LANES // len(channels[0][0].field))
        order = np.argsort(strips.astype(np.min_scalar_type(strips.max(initial=0))), kind="stable")
        self._pieces = cut.pieces.take(order, axis=0)
        self._starts = np.append(0, np.cumsum(np.bincount(strips)))
        self._factors = np.ascontiguousarray(cut.factors.swapaxes(0, 1))
        self._responses = cut.responses
        self.strips = np.flatnonzero(np.diff(self._starts))

    def add_to(self, fit: "_Fit", strip: int, term: int) -> None:
        if strip + 1 < len(self._starts):
            pieces = self._pieces[self._starts[strip] : self._starts[strip + 1]]
            kernels.scan_strip(pieces, self._factors[term], self._responses, fit.series, fit.active)


class _ScannedTemplates:
    """What the filters of one `form` take from that, where it is `good`."""

    def __init__(self, channels: Sequence[tuple[Runs, NDArray]], form: Form, good: NDArray) -> None:
        parts = [Projection.of(runs, form.readers) for runs, _ in channels]
        factors = np.array([factors for _, factors in channels])
        self._by_term = [Projection.combined(parts, each, form.rank) for each in factors.swapaxes(0, 1)]
        self._form = form
        self._templates = _good_templates(form, good)
        self._row_strips = self._by_term[0].strips
        self.strips = np.unique(self._row_strips)

    def add_to(self, fit: "_Fit", strip: int, term: int) -> None:
        rows = np.searchsorted(self._row_strips, [[strip, strip + 1]])
        if rows[0, 0] == rows[0, 1]:
            return
        amplitudes = aligned((fit.size, self._form.rank, LANES), zeroed=False)
        kernels.densify(rows, *self._by_term[term], amplitudes.reshape(1, -1, LANES))
        self._form.to_amplitudes(amplitudes)
        fit.subtract(self._templates, amplitudes)


def _good_templates(form: Form, good: NDArray) -> Basis:
    """Return the templates of a `form` where a channel is `good`."""
    starts, columns, values = form.templates.arrays
    return Basis(where(good, sparse.csr_array((values[: len(columns)], columns, starts), (len(good), form.rank))))


class _Fit:
    """The fit of one common mode, with `size` terms at each of `length` samples.

    It is first given its channels. After `prepare`, `solve` finds its `series` for one strip and term at a time.
    """

    def __init__(self, length: int, size: int) -> None:
        self.size = size
        self.series = aligned((length, size, LANES))
        self.active = np.zeros(-(-length // CHUNK), bool)

        # Channels are summed as far as the filters allow.
        self._grams: dict[_Flags, Any] = defaultdict(float)
        self._read: dict[tuple[range, Operations, _Flags], list[tuple[Runs, NDArray]]] = defaultdict(list)
        self._earlier: dict[tuple[_Fit, Operations, _Flags], Any] = defaultdict(float)

    def take(
        self, ending: Ending, read: Sequence[tuple[Reading, Runs]], modes: Sequence[tuple["_Fit", Any, Operations]]
    ) -> None:
        """Add a channel, which holds what is `read` of the sky, and earlier `modes` with their factors and filters."""
        assert ending.basis is not None
        flags = _flags_of(ending.channel.pointing)
        weighted = ending.channel.weight * ending.basis
        self._grams[flags] += np.outer(weighted, ending.basis)
        for reading, runs in read:
            self._read[runs.field, reading.operations, flags].append((runs, np.outer(reading.factors, weighted)))
        for fit, factors, operations in modes:
            self._earlier[fit, operations, flags] += np.outer(weighted, factors)

    def prepare(self, form_of: Callable[[Operations], Form]) -> None:
        """Make ready to solve, once all channels are there."""
        length = len(self.series)
        starts, inverses = _inverses(self._grams)
        self._inverses = np.repeat(inverses.astype(np.float32), np.diff(starts, append=length), axis=0)

        self.scanned: dict[range, list[_Scanned | _ScannedTemplates]] = defaultdict(list)
        unfiltered = defaultdict(list)
        for (field, operations, flags), channels in self._read.items():
            if _keeps(operations):
                unfiltered[field] += channels
            if operations:
                self.scanned[field].append(_ScannedTemplates(channels, form_of(operations), _good(flags, length)))
        for field, channels in unfiltered.items():
            self.scanned[field].append(_Scanned(channels))
        self._read.clear()

        self._mixed: dict[_Fit, Any] = defaultdict(float)
        self._filtered = []
        for (fit, operations, flags), matrix in self._earlier.items():
            good = _good(flags, length)
            if _keeps(operations):
                self._mixed[fit] += np.multiply.outer(good, matrix)
            if operations:
                form = form_of(operations)
                self._filtered.append((fit, form, matrix.astype(np.float32), _good_templates(form, good)))
        self._mixed = {fit: matrices.astype(np.float32) for fit, matrices in self._mixed.items()}

    def solve(self, field: range, strip: int, term: int) -> None:
        """Find the `series` of one strip of a field and one term of the beams. Earlier fits must have theirs."""
        kernels.clear(self.series, self.active)
        for scanned in self.scanned[field]:
            scanned.add_to(self, strip, term)
        for fit, matrices in self._mixed.items():
            kernels.mix(matrices, fit.series, fit.active, 1.0, self.series)
            self.active |= fit.active
        for fit, form, matrix, templates in self._filtered:
            if fit.active.any():
                self.subtract(templates, np.tensordot(matrix, fit.amplitudes(form), 1))
        kernels.mix(self._inverses, self.series, self.active, 0.0, self.series)

    def subtract(self, templates: Basis, amplitudes: NDArray) -> None:
        """Subtract from the series some `templates` times their `amplitudes` (k, rank, LANES)."""
        kernels.subtract_templates(*templates.arrays, amplitudes, self.series)
        self.active[:] = True

    def amplitudes(self, form: Form) -> NDArray:
        """Return the amplitudes (k, rank, LANES) that the filters of a `form` find in the series."""
        amplitudes = aligned((self.size, form.rank, LANES))
        kernels.project_series(*form.readers.arrays, self.series, self.active, amplitudes)
        form.to_amplitudes(amplitudes)
        return amplitudes


class _Target(NamedTuple):
    """Where the series of a `fit` is binned: into one `field` of some `maps`."""

    fit: _Fit
    field: range
    maps: tuple[int, ...]


class CommonModes:
    """The common modes of one segment. Give it every ending, and then let it `subtract` them from the `sums`.

    `form_of` gives the form of some operations.
    """

    def __init__(self, sums: MatrixSums, form_of: Callable[[Operations], Form]) -> None:
        self._sums = sums
        self._form_of = form_of
        self._fits: dict[Mode, _Fit] = {}
        self._binned: dict[_Target, list[tuple[Runs, NDArray]]] = defaultdict(list)
        self._templates: dict[tuple[_Target, Operations], list[tuple[Projection, NDArray]]] = defaultdict(list)

    def _modes_in(self, ending: Ending) -> Iterator[tuple[_Fit, Any, Operations]]:
        """Yield the fit, the factors (k,) and the operations of each path from a common mode to an ending."""
        for source, factors, operations in ending.paths:
            if isinstance(source, Mode):
                yield self._fits[source], factors, operations

    def fit(self, ending: Ending, read: Sequence[tuple[Reading, Runs]]) -> None:
        """Add a channel to the fit that it ends in, with what it has `read` of the sky."""
        assert ending.mode is not None
        assert ending.basis is not None
        if ending.mode not in self._fits:
            self._fits[ending.mode] = _Fit(len(ending.channel.pointing), len(ending.basis))
        self._fits[ending.mode].take(ending, read, list(self._modes_in(ending)))

    def bin(self, ending: Ending, runs: Runs, project: Callable[[Runs, Basis], Projection]) -> None:
        """Note that a channel is binned along some `runs`. `project` gives their `Projection` on a basis."""
        for fit, factors, operations in self._modes_in(ending):
            target = _Target(fit, runs.field, ending.channel.maps)
            weighted = ending.channel.weight * factors
            if _keeps(operations):
                self._binned[target].append((runs, weighted))
            if operations:
                left = project(runs, self._form_of(operations).templates)
                self._templates[target, operations].append((left, weighted))

    def subtract(self) -> None:
        """Add to the sums all that goes through a common mode."""
        sums = self._sums
        fits = [self._fits[mode] for mode in sorted(self._fits)]
        for fit in fits:
            fit.prepare(self._form_of)
        binned = [(target, _Pieces(self._binned.pop(target))) for target in list(self._binned)]
        places = [np.flatnonzero(np.bincount(cut.pieces[:, 2])) for _, cut in binned]
        templates = []
        for target, operations in list(self._templates):
            parts, factors = zip(*self._templates.pop((target, operations)), strict=True)
            form = self._form_of(operations)
            templates.append((target, form, Projection.combined(parts, np.array(factors), form.rank)))
        rows = {target.field: aligned((sums.nplaces, len(target.field), LANES)) for target, _ in binned}

        for field in sums.fields:
            strips = {int(strip) for fit in fits for scanned in fit.scanned[field] for strip in scanned.strips}
            for strip in sorted(strips):
                for term, factors in enumerate(np.eye(sums.nterms)):
                    for fit in fits:
                        fit.solve(field, strip, term)
                    for (target, cut), own in zip(binned, places, strict=True):
                        if target.fit.active.any():
                            _bin(target, cut, rows[target.field])
                            weights = sums.weights(target.maps, factors).astype(np.float32)
                            tiles = sums.tiles(target.field, field)
                            kernels.add_rows(strip, own, rows[target.field], weights, *tiles.arrays)
                    for target, form, left in templates:
                        if target.fit.active.any():
                            weights = sums.weights(target.maps, factors).astype(np.float32)
                            amplitudes = target.fit.amplitudes(form).reshape(1, -1, LANES)
                            item = np.array([strip], np.int32), np.array([[0, len(left.places)]]), weights[None]
                            tiles = sums.tiles(target.field, field)
                            kernels.subtract_products(*item, amplitudes, *left, *tiles.arrays)


def _bin(target: _Target, cut: _Pieces, rows: NDArray) -> None:
    """Add the series of a target's fit to `rows` (place, component, LANES), along the pieces that are `cut`."""
    series = target.fit.series, target.fit.active
    if target.field == T:
        kernels.bin_series_t(cut.pieces, cut.starts, cut.factors, *series, rows)
    else:
        kernels.bin_series_qu(cut.pieces, cut.starts, cut.factors, cut.responses, *series, rows)
