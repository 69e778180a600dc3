"""The compiled loops that build the matrix.

A *place* is a pixel's position in the order of `tiles`. The matrix's columns come in *strips* of LANES, which are the
T of as many places, or the Q and then the U of half as many. Dense arrays have a strip along their last axis. The
 loops take these arguments:

table, used, pool
    The three parts of `Tiles.arrays`.
weights
    Float32 (plane,): the factor with which a row is added to each plane of the sums.
places, starts, columns, values
    The four parts of a `Projection`.
series, active
    (samples, k, LANES): k streams for each column of a strip. And (chunks,): false for each CHUNK samples that hold
    only zeros.
pieces
    Uint32 (n, 4): runs that are cut where chunks end, as the first sample, the end, the place and the channel.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, store, zeros

LANES = 4 * WIDTH
TILE = 16  # places in the rows of a tile
CHUNK = 32  # samples. Longer chunks cut fewer runs, but each sees more strips


# Numba would count references to an array at each call of an `inline` function, which takes longer than the arithmetic
# of a row. So the loops' helpers are intrinsics, like those of `simd`.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic
_STRIP = ir.VectorType(ir.FloatType(), LANES)


class _Strip(types.Type):
    """Numba's type for LANES float32 values."""


@register_model(_Strip)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _STRIP)


_strip = _Strip(f"float32x{LANES}")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the strip that an intrinsic's first two arguments, an array and a row, select."""
    if signature.args[0].dtype != types.float32 or signature.args[0].layout != "C":
        raise TypeError("strips live in contiguous float32 arrays")
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _STRIP.as_pointer()), [row])


@_intrinsic
def _zeros(_: Any) -> Any:
    return _strip(), lambda *_: ir.Constant(_STRIP, None)


@_intrinsic
def _load(_: Any, array: Any, row: Any) -> Any:
    """Return one `row` of an array whose last axis is a strip, and whose other axes are flattened."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _strip(array, row), generate


@_intrinsic
def _store(_: Any, array: Any, row: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, row, _strip), generate


@_intrinsic
def _plus(_: Any, total: Any, factor: Any, strip: Any) -> Any:
    """Return total + factor · strip."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_STRIP, None), arguments[1], cgutils.int32_t(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))
        product = builder.fmul(spread, arguments[2], flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _strip(_strip, types.float32, _strip), generate


@numba.njit
def _row_of(table: NDArray, used: NDArray, strip: int, place: int) -> Any:
    """Return where a place's row lies among those of the pool, and take a new tile for it if it has none."""
    at = np.uint32(strip), np.uint32(place) // np.uint32(TILE)
    if table[at] < 0:
        table[at] = min(used[0], used[1] - 1)  # `Tiles` notices an overflow
        used[0] += 1
    return np.int64(table[at]) * TILE + (place & (TILE - 1))


@kernel
def find_ends(starts: NDArray, columns: NDArray, ends: NDArray) -> None:
    """Set `ends` (samples,) to the first later row of a CSR matrix that has other columns than each row has."""
    end = len(ends)
    for row in range(len(ends) - 1, -1, -1):
        ends[row] = end
        width = starts[row + 1] - starts[row]
        if row == 0 or starts[row] - starts[row - 1] != width:
            end = row
            continue
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] != columns[entry - width]:
                end = row


@kernel
def project(
    run_places: NDArray,
    run_ends: NDArray,
    response: NDArray,
    basis_starts: NDArray,
    basis_columns: NDArray,
    basis_values: NDArray,
    basis_ends: NDArray,
    rank: int,
    places: NDArray,
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
) -> int:
    """Fill a `Projection` with Pᵀ times a CSR basis (samples, rank), and return the number of its places.

    `basis_ends` are from `find_ends`, and `basis_values` has WIDTH spare values at its end.
    """
    # Chain the runs of each place together, in the order of time.
    first_run = np.full(max(run_places.max(), 0) + 1, -1, np.int32)
    next_run = np.empty(len(run_places), np.int32)
    for run in range(len(run_places) - 1, -1, -1):
        if run_places[run] >= 0:
            next_run[run] = first_run[run_places[run]]
            first_run[run_places[run]] = run

    polarised = values.shape[1] == 2
    entry_of = np.full(rank, -1, np.int64)
    sums = np.empty(2 * WIDTH, np.float32)
    count = entries = 0
    starts[0] = 0
    for place in range(len(first_run)):
        run = first_run[place]
        row_start = entries
        while run >= 0:
            sample = np.uint32(run_ends[run - 1] if run else 0)
            while sample < run_ends[run]:
                stop = np.uint32(min(run_ends[run], basis_ends[sample]))
                first = np.int64(basis_starts[sample])
                width = basis_starts[sample + 1] - first
                for lane in range(0, width, WIDTH):
                    a = b = zeros()
                    at = first + lane
                    for each in range(sample, stop):
                        templates = load(basis_values, at)
                        at += width
                        if polarised:
                            a = add_scaled(a, response[0, each], templates)
                            b = add_scaled(b, response[1, each], templates)
                        else:
                            a = add_scaled(a, np.float32(1), templates)
                    store(sums, 0, a)
                    store(sums, WIDTH, b)
                    for own in range(np.uint32(min(WIDTH, width - lane))):
                        column = np.uint32(basis_columns[np.uint64(first + lane + own)])
                        if entry_of[column] < row_start:
                            entry_of[column] = entries
                            columns[np.uint64(entries)] = column
                            entries += 1
                        entry = np.uint64(entry_of[column])
                        values[entry, 0] += sums[own]
                        if polarised:
                            values[entry, 1] += sums[WIDTH + own]
                sample = stop
            run = next_run[run]
        if entries > row_start:
            places[count] = place
            count += 1
            starts[count] = entries
    return count


@kernel
def combine(
    order: NDArray, owners: NDArray, factors: NDArray, rank: int, parts: tuple[NDArray, ...], out: tuple[NDArray, ...]
) -> int:
    """Fill the `Projection` `out` with k sums of others, side by side, and return the number of its places.

    The others are the `parts`, end to end. `order` sorts their rows by place, `owners` says whose each row is, and
    `factors` (owner, k) with what it enters each sum.
    """
    places, starts, columns, values = parts
    out_places, out_starts, out_columns, out_values = out
    size, ncomp = factors.shape[1], values.shape[1]
    sums = np.zeros((ncomp, rank, size), np.float32)
    seen = np.zeros(rank, np.bool_)
    count = entries = 0
    out_starts[0] = 0
    for position in range(len(order)):
        row = order[position]
        owner = owners[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = columns[entry]
            seen[column] = True
            for component in range(ncomp):
                for term in range(size):
                    sums[component, column, term] += factors[owner, term] * values[entry, component]
        if position + 1 < len(order) and places[order[position + 1]] == places[row]:
            continue

        for term in range(size):
            for column in range(rank):
                if seen[column]:
                    out_columns[entries] = term * rank + column
                    for component in range(ncomp):
                        out_values[entries, component] = sums[component, column, term]
                        sums[component, column, term] = 0
                    entries += 1
        seen[:] = False
        out_places[count] = places[row]
        count += 1
        out_starts[count] = entries
    return count


@kernel
def densify(rows: NDArray, places: NDArray, starts: NDArray, columns: NDArray, values: NDArray, out: NDArray) -> None:
    """Overwrite each of `out` (n, rank, LANES) with the transpose of some `rows` (n, 2) of a `Projection`.

    Those are given by the first and the end, and lie in one strip.
    """
    ncomp = values.shape[1]
    width = LANES // ncomp
    for item in range(len(out)):
        for column in range(out.shape[1]):
            _store(out, item * out.shape[1] + column, _zeros())
        for row in range(rows[item, 0], rows[item, 1]):
            lane = np.uint32(places[row] % width)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                out[item, columns[entry], lane] = values[entry, 0]
                if ncomp == 2:
                    out[item, columns[entry], lane + np.uint32(width)] = values[entry, 1]


@kernel
def couple(first: int, starts: NDArray, targets: NDArray, factors: NDArray, amplitudes: NDArray) -> None:
    """Subtract from rows of each of the `amplitudes` (n, rank, LANES) multiples of its rows from `first` on.

    Each of those has a row in a CSR matrix, whose columns are the `targets` and whose values are the `factors`.
    """
    rank = amplitudes.shape[1]
    for item in range(len(amplitudes)):
        for source in range(len(starts) - 1):
            filled = False
            for lane in range(LANES):
                filled |= amplitudes[item, np.uint32(first + source), lane] != 0
            if not filled:
                continue
            strip = _load(amplitudes, item * rank + first + source)
            for entry in range(np.uint32(starts[source]), np.uint32(starts[source + 1])):
                row = item * rank + targets[entry]
                _store(amplitudes, row, _plus(_load(amplitudes, row), -factors[entry], strip))


@kernel
def subtract_products(
    strips: NDArray,
    rows: NDArray,
    weights: NDArray,
    amplitudes: NDArray,
    places: NDArray,
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    table: NDArray,
    used: NDArray,
    pool: NDArray,
) -> None:
    """Subtract from some `strips` (n,) of the sums the products of `rows` (n, 2) of a `Projection` with `amplitudes`.

    The rows are given by the first and the end. The amplitudes are (n, rank, LANES), and the `weights` (n, plane).
    """
    nplanes, polarised = weights.shape[1], values.shape[1] == 2
    flat = values.reshape(-1)
    one = np.uint64(1)
    for item in range(len(strips)):
        own = amplitudes[item]
        for row in range(np.uint64(rows[item, 0]), np.uint64(rows[item, 1])):
            target = _row_of(table, used, strips[item], places[row]) * nplanes
            a = b = _zeros()
            entry, stop = np.uint64(starts[row]), np.uint64(starts[row + one])
            if polarised:
                while entry < stop:
                    strip = _load(own, columns[entry])
                    a = _plus(a, flat[entry + entry], strip)
                    b = _plus(b, flat[entry + entry + one], strip)
                    entry += one
                for plane in range(nplanes):
                    weight, at = -weights[item, plane], 2 * (target + plane)
                    if weight != 0:
                        _store(pool, at, _plus(_load(pool, at), weight, a))
                        _store(pool, at + 1, _plus(_load(pool, at + 1), weight, b))
            else:
                while entry + one < stop:  # two sums, as one would wait for each addition to finish
                    a = _plus(a, flat[entry], _load(own, columns[entry]))
                    b = _plus(b, flat[entry + one], _load(own, columns[entry + one]))
                    entry += one + one
                if entry < stop:
                    a = _plus(a, flat[entry], _load(own, columns[entry]))
                a = _plus(a, np.float32(1), b)
                for plane in range(nplanes):
                    weight, at = -weights[item, plane], target + plane
                    if weight != 0:
                        _store(pool, at, _plus(_load(pool, at), weight, a))


@kernel
def add_unfiltered(
    binned: tuple[NDArray, ...],
    read: tuple[NDArray, ...],
    weights: NDArray,
    diagonal: NDArray,
    table: NDArray,
    used: NDArray,
    pool: NDArray,
) -> None:
    """Add what is `read` along some runs and `binned` along others, both as their places, ends and response.

    Where the two have one place it goes to the `diagonal` (place, plane, component, component), in float64.
    """
    row_places, row_ends, row_response = binned
    places, ends, response = read
    nrows, ncolumns = max(1, len(row_response)), max(1, len(response))
    width = LANES // ncolumns
    sums = np.empty((2, 2))
    start = row_run = run = 0
    while run < len(ends):
        stop = np.int64(min(row_ends[row_run], ends[run]))
        row_place, place = row_places[row_run], places[run]
        if row_place >= 0 and place >= 0:
            qq = qu = uq = uu = 0.0
            if nrows + ncolumns == 2:
                qq = float(stop - start)
            else:
                for sample in range(np.uint32(start), np.uint32(stop)):
                    a, b, c, d = 1.0, 0.0, 1.0, 0.0
                    if nrows == 2:
                        a, b = np.float64(row_response[0, sample]), np.float64(row_response[1, sample])
                    if ncolumns == 2:
                        c, d = np.float64(response[0, sample]), np.float64(response[1, sample])
                    qq, qu, uq, uu = qq + a * c, qu + a * d, uq + b * c, uu + b * d
            sums[0, 0], sums[0, 1], sums[1, 0], sums[1, 1] = qq, qu, uq, uu

            if row_place == place:
                for plane in range(len(weights)):
                    for row in range(nrows):
                        for column in range(ncolumns):
                            value = weights[plane] * sums[row, column]
                            diagonal[np.uint32(place), plane, nrows - 1 + row, ncolumns - 1 + column] += value
            else:
                slot, own = divmod(_row_of(table, used, place // width, row_place), TILE)
                for plane in range(len(weights)):
                    for row in range(nrows):
                        for column in range(ncolumns):
                            value = weights[plane] * sums[row, column]
                            pool[slot, own, plane, row, column * width + place % width] += value
        row_run += row_ends[row_run] == stop
        run += ends[run] == stop
        start = stop


@kernel
def add_rows(
    strip: int, places: NDArray, rows: NDArray, weights: NDArray, table: NDArray, used: NDArray, pool: NDArray
) -> None:
    """Move some `places` of `rows` (place, component, LANES) to one `strip` of the sums, and leave zeros there."""
    ncomp = rows.shape[1]
    for place in places:
        filled = False
        for component in range(ncomp):
            for lane in range(LANES):
                filled |= rows[place, component, lane] != 0
        if not filled:
            continue
        target = _row_of(table, used, strip, place) * len(weights)
        for component in range(ncomp):
            values = _load(rows, place * ncomp + component)
            _store(rows, place * ncomp + component, _zeros())
            for plane in range(len(weights)):
                at = (target + plane) * ncomp + component
                if weights[plane] != 0:
                    _store(pool, at, _plus(_load(pool, at), weights[plane], values))


@kernel
def add_entries(
    rows: NDArray, columns: NDArray, values: NDArray, plane: int, table: NDArray, used: NDArray, pool: NDArray
) -> None:
    """Add `values` (row, column) to one `plane` of the sums.

    The `rows` (2, row) are given by place and component, and the `columns` (3, column) by strip, lane and position in
    `values`.
    """
    for row in range(rows.shape[1]):
        strip = -1
        target = pool[0, 0, 0, 0]
        for column in range(columns.shape[1]):
            value = values[row, columns[2, column]]
            if value == 0:
                continue
            if columns[0, column] != strip:
                strip = columns[0, column]
                slot, own = divmod(_row_of(table, used, strip, rows[0, row]), TILE)
                target = pool[slot, own, plane, rows[1, row]]
            target[columns[1, column]] += value


@kernel
def gather_tiles(slots: NDArray, plane: int, pool: NDArray, out: NDArray) -> None:
    """Copy one `plane` of the tiles `slots` (strip, tile), which are zero where that is -1, to `out`.

    That is (component, tile · TILE, strip, LANES).
    """
    ncomp, nrows, nstrips, _ = out.shape
    for strip in range(nstrips):
        for row in range(nrows):
            slot = np.int64(slots[strip, row // TILE])
            for component in range(ncomp):
                values = _zeros()
                if slot >= 0:
                    values = _load(pool, ((slot * TILE + row % TILE) * pool.shape[2] + plane) * ncomp + component)
                _store(out, (component * nrows + row) * nstrips + strip, values)


@kernel
def cut_runs(places: NDArray, ends: NDArray, firsts: NDArray, nchunks: int, pieces: NDArray, starts: NDArray) -> None:
    """Fill `pieces` with the good runs of some channels, sorted by chunk, and `starts` with each chunk's first.

    The runs' `places` and `ends` come end to end, and each channel's begin at its value in `firsts`.
    """
    runs = firsts.copy()
    count = 0
    for chunk in range(nchunks):
        starts[chunk] = count
        for channel in range(len(runs)):
            run, sample = runs[channel], chunk * CHUNK
            chunk_end = min(sample + CHUNK, ends[-1])
            while sample < chunk_end:
                stop = min(chunk_end, ends[run])
                if places[run] >= 0:
                    pieces[count, 0], pieces[count, 1] = sample, stop
                    pieces[count, 2], pieces[count, 3] = places[run], channel
                    count += 1
                run += ends[run] == stop
                sample = stop
            runs[channel] = run
    starts[nchunks] = count


@kernel
def scan_strip(pieces: NDArray, factors: NDArray, responses: NDArray, series: NDArray, active: NDArray) -> None:
    """Add to a `series` what the `pieces` in its strip read of each column, times their channels' `factors` (n, k).

    `responses` are (channel, 2, samples), or (channel, 0, 0) for T.
    """
    polarised = responses.shape[1] == 2
    half = np.uint32(LANES // 2)
    for piece in range(len(pieces)):
        start, stop, channel = pieces[piece, 0], pieces[piece, 1], pieces[piece, 3]
        lane = np.uint32(pieces[piece, 2] % (half if polarised else LANES))
        active[start // CHUNK] = True
        for sample in range(start, stop):
            for term in range(series.shape[1]):
                if polarised:
                    series[sample, term, lane] += factors[channel, term] * responses[channel, 0, sample]
                    series[sample, term, lane + half] += factors[channel, term] * responses[channel, 1, sample]
                else:
                    series[sample, term, lane] += factors[channel, term]


@kernel
def mix(matrices: NDArray, series: NDArray, active: NDArray, kept: float, out: NDArray) -> None:
    """Set `out` (samples, n, LANES) to `kept` times itself plus each sample's own of the `matrices` times a `series`.

    The matrices are (samples, n, k). `out` may be the series itself. Only the active chunks are altered.
    """
    _, nrows, size = matrices.shape
    products = np.empty((nrows, LANES), np.float32)
    for chunk in np.flatnonzero(active):
        for sample in range(chunk * CHUNK, min(len(series), (chunk + 1) * CHUNK)):
            for row in range(nrows):
                total = _plus(_zeros(), np.float32(kept), _load(out, sample * nrows + row))
                for term in range(size):
                    total = _plus(total, matrices[sample, row, term], _load(series, sample * size + term))
                _store(products, row, total)
            for row in range(nrows):
                _store(out, sample * nrows + row, _load(products, row))


@kernel
def clear(series: NDArray, active: NDArray) -> None:
    """Set a `series` to zero."""
    for chunk in np.flatnonzero(active):
        for row in range(chunk * CHUNK * series.shape[1], min(len(series), (chunk + 1) * CHUNK) * series.shape[1]):
            _store(series, row, _zeros())
        active[chunk] = False


@kernel
def project_series(
    starts: NDArray, columns: NDArray, values: NDArray, series: NDArray, active: NDArray, out: NDArray
) -> None:
    """Add to `out` (k, rank, LANES) the transpose of a CSR basis (samples, rank) times each stream of a `series`."""
    size, rank, _ = out.shape
    for chunk in np.flatnonzero(active):
        for sample in range(chunk * CHUNK, min(len(series), (chunk + 1) * CHUNK)):
            for term in range(size):
                strip = _load(series, sample * size + term)
                for entry in range(np.uint64(starts[sample]), np.uint64(starts[sample + 1])):
                    row = term * rank + columns[entry]
                    _store(out, row, _plus(_load(out, row), values[entry], strip))


@kernel
def subtract_templates(
    starts: NDArray, columns: NDArray, values: NDArray, amplitudes: NDArray, series: NDArray
) -> None:
    """Subtract from each stream of a `series` a CSR basis (samples, rank) times its `amplitudes` (k, rank, LANES)."""
    size, rank, _ = amplitudes.shape
    for sample in range(len(series)):
        for term in range(size):
            total = _load(series, sample * size + term)
            for entry in range(np.uint64(starts[sample]), np.uint64(starts[sample + 1])):
                total = _plus(total, -values[entry], _load(amplitudes, term * rank + columns[entry]))
            _store(series, sample * size + term, total)


@kernel
def bin_series_t(
    pieces: NDArray, starts: NDArray, factors: NDArray, series: NDArray, active: NDArray, rows: NDArray
) -> None:
    """Add to `rows` (place, 1, LANES) the sums over `pieces` of a `series` times their channels' `factors` (n, k).

    `starts` has each chunk's first piece. A piece's sum is the difference of two running sums over its chunk.
    """
    size = series.shape[1]
    spare = np.zeros((CHUNK + 2) * size * LANES, np.float32)
    running = spare[-np.int64(spare.ctypes.data) % (4 * WIDTH) // 4 :]  # on a cache line
    for chunk in np.flatnonzero(active):
        first = chunk * CHUNK
        for row in range(min(CHUNK, len(series) - first) * size):
            _store(running, row + size, _plus(_load(running, row), np.float32(1), _load(series, first * size + row)))

        before = _zeros()
        last_stop = first
        for piece in range(np.uint64(starts[chunk]), np.uint64(starts[chunk + 1])):
            start, stop, place, channel = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
            # A channel's pieces mostly follow each other from the chunk's start, which spares half of the sums.
            if (start != first) & ((start != last_stop) | (channel != pieces[piece - np.uint64(1), 3])):
                before = _zeros()
                for term in range(size):
                    before = _plus(before, factors[channel, term], _load(running, (start - first) * size + term))
            after = _zeros()
            for term in range(size):
                after = _plus(after, factors[channel, term], _load(running, (stop - first) * size + term))
            change = _plus(after, -np.float32(start != first), before)
            _store(rows, place, _plus(_load(rows, place), np.float32(1), change))
            before, last_stop = after, stop


@kernel
def bin_series_qu(
    pieces: NDArray,
    starts: NDArray,
    factors: NDArray,
    responses: NDArray,
    series: NDArray,
    active: NDArray,
    rows: NDArray,
) -> None:
    """Do what `bin_series_t` does for `rows` (place, 2, LANES), with the channels' `responses` (n, 2, samples)."""
    size = series.shape[1]
    for chunk in np.flatnonzero(active):
        for piece in range(np.uint64(starts[chunk]), np.uint64(starts[chunk + 1])):
            row, channel = 2 * np.int64(pieces[piece, 2]), pieces[piece, 3]
            q, u = _load(rows, row), _load(rows, row + 1)
            for sample in range(pieces[piece, 0], pieces[piece, 1]):
                value = _zeros()
                for term in range(size):
                    value = _plus(value, factors[channel, term], _load(series, sample * size + term))
                q = _plus(q, responses[channel, 0, sample], value)
                u = _plus(u, responses[channel, 1, sample], value)
            _store(rows, row, q)
            _store(rows, row + 1, u)
