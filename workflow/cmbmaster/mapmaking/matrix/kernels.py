"""The compiled loops that build the matrix.

A *place* is a pixel's position in the order of `tiles`. The matrix's rows come in *strips* of LANES, which are the T
of as many places, or the Q and then the U of half as many. Dense arrays have a strip along their last axis. The loops
take these arguments:

table, used, pool
    The three parts of `Tiles.arrays`.
touched, sums
    The two parts of `Tiles.waiting`. A *group* is what goes to the planes with the same weights, such as the detectors
    of one beam. It is first added up there, so that the planes are written to less often.
weights
    Float32 (plane,): the factor with which something is added to each plane of the sums.
places, starts, columns, values
    The four parts of a `Projection`, or with no `places` a CSR matrix.
series, active
    (samples, k, LANES): k streams for each row of a strip. And (chunks,): false for each CHUNK samples that hold only
    zeros.
pieces, edges
    Runs that are cut where chunks end, as PIECE: `resumes` if a gap in its chunk comes just before.
    And (group, chunks + 1): the first of each group in each chunk.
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
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, prefetch, store, zeros

LANES = 4 * WIDTH
TILE = 16  # places in the columns of a tile
CHUNK = 32  # samples. Longer chunks cut fewer runs, but each sees more strips
PIECE = np.dtype(
    [("place", np.uint32), ("channel", np.uint32), ("start", np.uint8), ("stop", np.uint8), ("resumes", np.bool_)]
)

# A product: the rows from `first` to `stop` of a projection, times a `factor`, for one `strip` and `group`. `filled`
# has the bits of `set_apart` whose amplitudes are not zero.
ITEM = np.dtype(
    [
        *((name, np.uint64) for name in ("first", "stop", "filled")),
        *((name, np.int64) for name in ("strip", "group")),
        ("factor", np.float32),
        ("ends_group", np.bool_),
    ]
)

# Numba would count references to an array at each call of an `inline` function, which takes longer than the arithmetic
# of a column. So the loops' helpers are intrinsics, like those of `simd`.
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


@_intrinsic
def _any(_: Any, strip: Any) -> Any:
    """Return whether any value of a strip is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", arguments[0], ir.Constant(_STRIP, None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_strip), generate


@numba.njit(forceinline=True)
def _combination(factors: NDArray, row: int, series: NDArray, sample: int) -> Any:
    """Return the sum of the streams of a `series` at one `sample`, times one `row` of `factors` (n, k)."""
    size = series.shape[1]
    total = _plus(_zeros(), factors[row, 0], _load(series, sample * size))
    if size == 3:  # a plane over the focal plane, for which a loop would take as long as the arithmetic
        total = _plus(total, factors[row, 1], _load(series, sample * 3 + 1))
        return _plus(total, factors[row, 2], _load(series, sample * 3 + 2))
    for term in range(1, size):
        total = _plus(total, factors[row, term], _load(series, sample * size + term))
    return total


@numba.njit
def _column_of(table: NDArray, used: NDArray, strip: int, place: int) -> Any:
    """Return where a place's column lies among those of the pool, and take a new tile for it if it has none."""
    if table[strip, place // TILE] < 0:
        table[strip, place // TILE] = min(used[0], used[1])  # `Tiles` notices an overflow by the count
        used[0] += 1
    return np.int64(table[strip, place // TILE]) * TILE + place % TILE


@numba.njit
def _spread(
    strip: int, weights: NDArray, touched: NDArray, sums: NDArray, table: NDArray, used: NDArray, pool: NDArray
) -> None:
    """Add the columns of `sums` that are `touched` to a `strip` of each plane, and leave both zero."""
    ncomp = sums.shape[1]
    for first in range(0, len(sums), TILE):
        target = -1
        for place in range(first, first + TILE):
            if not touched[np.uint32(place)]:
                continue
            touched[np.uint32(place)] = False
            if target < 0:
                target = _column_of(table, used, strip, first)
            for component in range(ncomp):
                total = _load(sums, place * ncomp + component)
                _store(sums, place * ncomp + component, _zeros())
                for plane in range(len(weights)):
                    at = ((target + place - first) * len(weights) + plane) * ncomp + component
                    if weights[plane] != 0:
                        _store(pool, at, _plus(_load(pool, at), weights[plane], total))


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
    order: NDArray,
    owners: NDArray,
    factors: NDArray,
    rank: int,
    places: NDArray,
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    out_starts: NDArray,
    out_columns: NDArray,
    out_values: NDArray,
) -> None:
    """Add up the rows of a `Projection` that have one place, in n ways. `out_values` is (n, entry, component).

    `order` sorts the rows by place, `owners` says whose each is, and float32 `factors` (owner, a multiple of WIDTH)
    with what it enters each sum.
    """
    ncomp, size = values.shape[1], factors.shape[1]
    sums = np.zeros((rank, ncomp, size), np.float32)
    seen = np.zeros(rank, np.bool_)
    count = entries = 0
    out_starts[0] = 0
    for position in range(len(order)):
        row = order[position]
        for lane in range(0, size, WIDTH):
            own = load(factors, owners[row] * size + lane)
            for component in range(ncomp):
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    seen[columns[entry]] = True
                    at = (columns[entry] * ncomp + component) * size + lane
                    store(sums, at, add_scaled(load(sums, at), values[entry, component], own))
        if position + 1 < len(order) and places[order[position + 1]] == places[row]:
            continue

        for column in range(rank):
            if seen[column]:
                seen[column] = False
                out_columns[entries] = column
                for component in range(ncomp):
                    for each in range(len(out_values)):
                        out_values[each, entries, component] = sums[column, component, each]
                        sums[column, component, each] = 0
                entries += 1
        count += 1
        out_starts[count] = entries


@kernel
def set_apart(
    first: int, rank: int, starts: NDArray, columns: NDArray, values: NDArray, middles: NDArray, masks: NDArray
) -> None:
    """Move the entries of each row whose columns are from `first` on to its end, and say where in `middles`.

    Each row's uint64 of the `masks` gets a bit for each 64th of those columns in which it has an entry.
    """
    bits = np.zeros(rank, np.uint64)
    for column in range(first, rank):
        bits[column] = np.uint64(1) << np.uint64(64 * (column - first) // (rank - first))
    one = np.uint64(1)
    for row in range(len(middles)):
        middle, mask = np.uint64(starts[row]), np.uint64(0)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = columns[entry]
            mask |= bits[column]
            if column < first:
                if entry != middle:
                    columns[entry], columns[middle] = columns[middle], column
                    for component in range(values.shape[1]):
                        value = values[entry, component]
                        values[entry, component] = values[middle, component]
                        values[middle, component] = value
                middle += one
        middles[row], masks[row] = middle, mask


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
            strip = _load(amplitudes, item * rank + first + source)
            if not _any(strip):
                continue
            for entry in range(np.uint32(starts[source]), np.uint32(starts[source + 1])):
                row = item * rank + targets[entry]
                _store(amplitudes, row, _plus(_load(amplitudes, row), -factors[entry], strip))


@kernel
def subtract_products(
    items: NDArray,
    weights: NDArray,
    amplitudes: NDArray,
    middles: NDArray,
    masks: NDArray,
    places: NDArray,
    starts: NDArray,
    columns: NDArray,
    values: NDArray,
    touched: NDArray,
    sums: NDArray,
    table: NDArray,
    used: NDArray,
    pool: NDArray,
) -> None:
    """Subtract from the sums the products of rows of a `Projection` with `amplitudes` (n, rank, LANES).

    `items` (n,) are ITEM, and `weights` (group, plane). `middles` and `masks` are from `set_apart`.
    """
    polarised = values.shape[1] == 2
    flat = values.reshape(-1)
    one = np.uint64(1)
    for number in range(len(items)):
        item, own = items[number], amplitudes[number]
        factor, filled = -item.factor, item.filled
        for row in range(item.first, item.stop):
            entry = np.uint64(starts[row])
            stop = np.uint64(starts[row + one] if masks[row] & filled else middles[row])
            if entry == stop:
                continue
            place = np.uint32(places[row])
            touched[place] = True
            a = b = _zeros()
            if polarised:
                while entry < stop:
                    amplitude = _load(own, columns[entry])
                    a = _plus(a, flat[entry + entry], amplitude)
                    b = _plus(b, flat[entry + entry + one], amplitude)
                    entry += one
                _store(sums, 2 * place, _plus(_load(sums, 2 * place), factor, a))
                _store(sums, 2 * place + 1, _plus(_load(sums, 2 * place + 1), factor, b))
            else:
                while entry + one < stop:  # two sums, as one would wait for each addition to finish
                    a = _plus(a, flat[entry], _load(own, columns[entry]))
                    b = _plus(b, flat[entry + one], _load(own, columns[entry + one]))
                    entry += one + one
                last = stop - one
                a = _plus(a, flat[last] * np.float32(entry < stop), _load(own, columns[last]))
                _store(sums, place, _plus(_plus(_load(sums, place), factor, a), factor, b))
        if item.ends_group:
            _spread(item.strip, weights[item.group], touched, sums, table, used, pool)


@kernel
def add_unfiltered(
    row_places: NDArray,
    row_ends: NDArray,
    row_response: NDArray,
    places: NDArray,
    ends: NDArray,
    response: NDArray,
    weights: NDArray,
    diagonal: NDArray,
    table: NDArray,
    used: NDArray,
    pool: NDArray,
) -> None:
    """Add what is read along some `Runs`, which come second, and binned along those that come first.

    Where the two have one place it goes to the `diagonal` (place, plane, component, component), in float64.
    """
    nrows, ncolumns = max(1, len(row_response)), max(1, len(response))
    width = LANES // nrows
    start = row_run = run = np.uint32(0)
    while run < len(ends):
        stop = np.uint32(min(row_ends[row_run], ends[run]))
        row_place, place = row_places[row_run], places[run]
        if row_place >= 0 and place >= 0:
            qq = qu = uq = uu = 0.0
            if nrows + ncolumns == 2:
                qq = float(stop - start)
            else:
                for sample in range(start, stop):
                    a, b, c, d = 1.0, 0.0, 1.0, 0.0
                    if nrows == 2:
                        a, b = np.float64(row_response[0, sample]), np.float64(row_response[1, sample])
                    if ncolumns == 2:
                        c, d = np.float64(response[0, sample]), np.float64(response[1, sample])
                    qq, qu, uq, uu = qq + a * c, qu + a * d, uq + b * c, uu + b * d

            if row_place == place:
                own, row, column = np.uint32(place), np.uint32(nrows - 1), np.uint32(ncolumns - 1)
                for plane in range(len(weights)):
                    diagonal[own, plane, row, column] += weights[plane] * qq
                    if ncolumns == 2:
                        diagonal[own, plane, row, 2] += weights[plane] * qu
                    if nrows == 2:
                        diagonal[own, plane, 2, column] += weights[plane] * uq
                    if nrows + ncolumns == 4:
                        diagonal[own, plane, 2, 2] += weights[plane] * uu
            else:
                slot, within = divmod(_column_of(table, used, row_place // width, place), TILE)
                for plane in range(len(weights)):
                    for i, j, value in ((0, 0, qq), (0, 1, qu), (1, 0, uq), (1, 1, uu)):
                        if i < nrows and j < ncolumns:
                            pool[slot, within, plane, j, i * width + row_place % width] += weights[plane] * value
        row_run = np.uint32(row_run + (row_ends[row_run] == stop))
        run = np.uint32(run + (ends[run] == stop))
        start = stop


@kernel
def add_entries(
    rows: NDArray, columns: NDArray, values: NDArray, plane: int, table: NDArray, used: NDArray, pool: NDArray
) -> None:
    """Add `values` (column, row) to one `plane` of the sums.

    The `columns` (2, column) are given by place and component. The `rows` (3, row) are given by strip, lane and
    position in `values`, and are sorted.
    """
    for column in range(columns.shape[1]):
        strip = slot = within = -1
        for row in range(rows.shape[1]):
            value = values[column, np.uint32(rows[2, row])]
            if value == 0:
                continue
            if rows[0, row] != strip:
                strip = rows[0, row]
                slot, within = divmod(_column_of(table, used, strip, columns[0, column]), TILE)
            pool[slot, within, plane, columns[1, column], np.uint32(rows[1, row])] += value


@kernel
def gather_columns(slots: NDArray, first_plane: int, pool: NDArray, out: NDArray, numbers: NDArray) -> int:
    """Copy the columns of the tiles `slots` (strip, tile) that are not zero in some planes, and return their count.

    `out` is (plane, column, strip, LANES), for one or two strips and the planes from `first_plane` on. `numbers`
    (column, 2) gets the place and the component of each.
    """
    nplanes, room, nstrips, _ = out.shape
    ncomp = pool.shape[3]
    count = 0
    for tile in range(slots.shape[1]):
        if max(slots[0, tile], slots[-1, tile]) < 0:
            continue
        for within in range(TILE):
            for component in range(ncomp):
                filled = False
                for plane in range(nplanes):
                    for strip in range(nstrips):
                        values = _zeros()
                        if slots[strip, tile] >= 0:
                            column = np.int64(slots[strip, tile]) * TILE + within
                            values = _load(pool, (column * pool.shape[2] + first_plane + plane) * ncomp + component)
                        _store(out, (plane * room + count) * nstrips + strip, values)
                        filled |= _any(values)
                numbers[count, 0], numbers[count, 1] = tile * TILE + within, component
                count += filled
    return count


@kernel
def cut_runs(places: NDArray, ends: NDArray, groups: NDArray, channel: int, cursors: NDArray, pieces: NDArray) -> None:
    """Cut the good runs of one `channel` into pieces. `groups` has each run's group.

    Each piece is put where the `cursors` (group, chunks + 1) say, which it advances. With no room in `pieces`, the
    cursors just count.
    """
    sample = np.uint32(0)
    for run in range(len(ends)):
        end = np.uint32(ends[run])
        while places[run] >= 0 and sample < end:
            chunk = sample // np.uint32(CHUNK)
            first = chunk * np.uint32(CHUNK)
            stop = min(end, first + np.uint32(CHUNK))
            group = np.uint32(groups[run])
            if len(pieces):
                piece = pieces[np.uint64(cursors[group, chunk])]
                piece.place, piece.channel, piece.start, piece.stop = places[run], channel, sample - first, stop - first
                piece.resumes = (sample > first) & (places[run - 1] < 0)
            cursors[group, chunk] += 1
            sample = np.uint32(stop)
        sample = end


@kernel
def scan_strip(
    pieces: NDArray, edges: NDArray, factors: NDArray, responses: NDArray, series: NDArray, active: NDArray
) -> None:
    """Add to a `series` the pieces of its strip, each in its row, times their channels' `factors` (n, k).

    `edges` (chunks + 1,) are those of the strip. `responses` are (channel, 2, samples), or (channel, 0, 0) for T.
    """
    polarised = responses.shape[1] == 2
    half = np.uint32(LANES // 2)
    for chunk in range(len(active)):
        active[chunk] |= edges[chunk + 1] > edges[chunk]
        first = np.uint32(chunk * CHUNK)
        for index in range(np.uint64(edges[chunk]), np.uint64(edges[chunk + 1])):
            piece = pieces[index]
            lane = np.uint32(piece.place & np.uint32((LANES // 2 if polarised else LANES) - 1))
            for term in range(series.shape[1]):
                factor = factors[piece.channel, term]
                for sample in range(first + piece.start, first + piece.stop):
                    if polarised:
                        series[sample, term, lane] += factor * responses[piece.channel, 0, sample]
                        series[sample, term, lane + half] += factor * responses[piece.channel, 1, sample]
                    else:
                        series[sample, term, lane] += factor


@kernel
def mix(matrices: NDArray, series: NDArray, active: NDArray, kept: float, out: NDArray) -> None:
    """Set `out` (samples, n, LANES) to `kept` times itself plus each sample's own of the `matrices` times a `series`.

    The matrices are (samples, n, k). `out` may be the series itself. Only the active chunks are altered.
    """
    _, nrows, size = matrices.shape
    products = np.empty((nrows, LANES), np.float32)
    for chunk in range(len(active)):
        for sample in range(chunk * CHUNK, min(len(series), (chunk + active[chunk]) * CHUNK)):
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
    size = series.shape[1]
    for chunk in range(len(active)):
        for row in range(chunk * CHUNK * size, min(len(series), (chunk + active[chunk]) * CHUNK) * size):
            _store(series, row, _zeros())
        active[chunk] = False


@kernel
def project_series(
    starts: NDArray, columns: NDArray, values: NDArray, series: NDArray, active: NDArray, out: NDArray
) -> None:
    """Add to `out` (k, rank, LANES) the transpose of a CSR basis (samples, rank) times each stream of a `series`."""
    size, rank, _ = out.shape
    for chunk in range(len(active)):
        for sample in range(chunk * CHUNK, min(len(series), (chunk + active[chunk]) * CHUNK)):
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
def run_on(series: NDArray, active: NDArray) -> None:
    """Turn a `series` into its running sums, which start anew with each chunk."""
    size = series.shape[1]
    for chunk in range(len(active)):
        for row in range((chunk * CHUNK + 1) * size, min(len(series), (chunk + active[chunk]) * CHUNK) * size):
            _store(series, row, _plus(_load(series, row), np.float32(1), _load(series, row - size)))


@kernel
def bin_series(
    strip: int,
    weights: NDArray,
    pieces: NDArray,
    edges: NDArray,
    factors: NDArray,
    responses: NDArray,
    series: NDArray,
    active: NDArray,
    touched: NDArray,
    sums: NDArray,
    table: NDArray,
    used: NDArray,
    pool: NDArray,
) -> None:
    """Add to a `strip`, in each piece's column, the sum of a `series` over it, times its channel's `factors` (n, k).

    The `weights` are (group, plane), and `responses` as for `scan_strip`. For T the series must be from `run_on`: a
    piece's sum is then the difference of two values.
    """
    size, ncomp = series.shape[1], sums.shape[1]
    for group in range(len(edges)):
        for chunk in range(len(active)):
            if not active[chunk]:
                continue
            first = chunk * CHUNK
            ahead = (first + CHUNK) * size * LANES
            before = _zeros()
            for index in range(np.uint64(edges[group, chunk]), np.uint64(edges[group, chunk + 1])):
                piece = pieces[index]
                start, stop, place, channel = piece.start, piece.stop, piece.place, piece.channel
                touched[place] = True
                if ncomp == 2:
                    q, u = _load(sums, 2 * place), _load(sums, 2 * place + 1)
                    for sample in range(np.uint32(first + start), np.uint32(first + stop)):
                        value = _combination(factors, channel, series, sample)
                        q = _plus(q, responses[channel, 0, sample], value)
                        u = _plus(u, responses[channel, 1, sample], value)
                    _store(sums, 2 * place, q)
                    _store(sums, 2 * place + 1, u)
                    continue

                prefetch(series, ahead)
                prefetch(series, ahead + WIDTH)
                prefetch(series, ahead + 2 * WIDTH)
                ahead += 3 * WIDTH
                # A channel's pieces mostly follow each other from the chunk's start, which spares half of the sums.
                if piece.resumes:
                    before = _combination(factors, channel, series, first + start - 1)
                after = _combination(factors, channel, series, first + stop - 1)
                change = _plus(after, -np.float32(start != 0), before)
                _store(sums, place, _plus(_load(sums, place), np.float32(1), change))
                before = after

        _spread(strip, weights[group], touched, sums, table, used, pool)
