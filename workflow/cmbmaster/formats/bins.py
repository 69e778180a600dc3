"""Bins from a table: a list of edges, or each bin's first and last multipole."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.tables import ELL_NAMES, Table, from_table, listing

_ELL = r"(?:bin|band)?(?:l|ell|multipole)?"
_LOW = re.compile(rf"{_ELL}(min|lo|low|lower|left|first|start|from)(?:l|ell|edge)?")
_HIGH = re.compile(rf"{_ELL}(max|hi|high|up|upper|right|last|end|stop|to)(?:l|ell|edge)?")
_CENTRE = re.compile(rf"{_ELL}(c|cen|cent|centres?|centers?|eff|mid|mean)(?:l|ell)?")
_EDGES = re.compile(rf"{_ELL}edges?")
_LAYOUT = "Give one column of edges, or a row for each bin with its first and its last multipole."


def read_bin_edges(path: str | Path) -> list[int]:
    """The edges of the bins [lo, hi) in a text or FITS table.

    It has one column or one row of edges, or a row for each bin. A bin's upper limit is its last multipole or the
    first of the next bin: whichever makes the bins meet.
    """

    def known(key: str) -> bool:
        return key in ELL_NAMES or any(form.fullmatch(key) for form in (_LOW, _HIGH, _CENTRE, _EDGES))

    return from_table(path, known, None, _edges)


def _named(table: Table, form: re.Pattern[str]) -> int | None:
    return next((i for i, key in enumerate(table.keys) if form.fullmatch(key)), None)


def _edges(table: Table) -> list[int]:
    low, high, edges = (_named(table, form) for form in (_LOW, _HIGH, _EDGES))
    if low is not None and high is not None:
        return _from_limits(table, *table.pair(low, high))
    if edges is not None:
        return _from_list(table, table.numbers(edges))
    if len(table.names) == 1:
        if _named(table, _CENTRE) is not None or low is not None or high is not None:
            raise InputError(f"{table.path} has only {table.mention(0)}, which does not fix every edge. {_LAYOUT}")
        return _from_list(table, table.numbers(0))
    columns = [table.numbers(i) for i in range(len(table.names))]
    if len(columns[0]) == 1 and len(columns) > 2 and np.all(np.diff(row := np.concatenate(columns)) > 0):
        return _from_list(table, row)
    if len(columns) == 2:
        return _from_limits(table, *columns)
    if len(columns[0]) > 1:  # the limits are the two columns that make the bins meet, wherever they stand
        for first, last in permutations(columns, 2):
            if np.all(last >= first) and set(first[1:] - last[:-1]) in ({0}, {1}) and np.all(first % 1 == 0):
                return _from_limits(table, first, last)
    if np.all((columns[0] <= columns[2]) & (columns[2] <= columns[1])):  # the third is the centre
        return _from_limits(table, *columns[:2])
    raise InputError(
        f"{table.path}: no two of the columns {listing(table.names)} are the limits of bins that follow each other. "
        "Head those two ell_min and ell_max."
    )


def _whole(table: Table, values: NDArray, *, one_row: bool = False) -> NDArray:
    for row in np.flatnonzero((np.abs(values - np.rint(values)) > 1e-6) | (values < 0) | (values > 1e9))[:1]:
        where = table.place(0 if one_row else row)
        raise InputError(f"{where}: {values[row]:g} is not a multipole. {_LAYOUT} Centres do not fix the bins.")
    return np.rint(values).astype(int)


def _from_list(table: Table, values: NDArray) -> list[int]:
    one_row = len(table.numbers(0)) < len(values)
    edges = _whole(table, values, one_row=one_row)
    if len(edges) < 2:
        raise InputError(f"{table.path} has only one edge. {_LAYOUT}")
    for row in np.flatnonzero(np.diff(edges) <= 0)[:1]:
        where = table.place(0 if one_row else row + 1)
        raise InputError(f"{where}: the edge {edges[row + 1]} follows {edges[row]}. Sort them, and give each once.")
    return edges.tolist()


def _from_limits(table: Table, low: NDArray, high: NDArray) -> list[int]:
    limits = np.column_stack([_whole(table, low), _whole(table, high)])
    rows = np.sort(np.unique(limits, axis=0, return_index=True)[1])  # a table of bandpowers repeats its bins
    low, high = limits[rows].T
    inclusive = int(len(rows) == 1 or np.median(low[1:] - high[:-1]) > 0)
    high = high + inclusive
    for i in np.flatnonzero(high <= low)[:1]:
        raise InputError(f"{table.place(rows[i])}: the bin from {low[i]} to {high[i] - inclusive} is empty. {_LAYOUT}")
    for i in np.flatnonzero(low[1:] != high[:-1])[:1]:
        fault = "leaves a gap after" if low[i + 1] > high[i] else "overlaps or comes before"
        raise InputError(
            f"{table.place(rows[i + 1])}: the bin from {low[i + 1]} {fault} the one that ends at "
            f"{high[i] - inclusive}. The bins must follow each other, with no multipole left out."
        )
    return [*low.tolist(), int(high[-1])]
