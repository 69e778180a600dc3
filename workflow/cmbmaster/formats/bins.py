"""Bins from a table: a list of edges, or each bin's first and last multipole."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import ELL_NAMES, Vocabulary
from cmbmaster.formats.tables import Table, are_multipoles, first_true, from_table, listing

_ELL = r"(?:bin|band)?(?:l|ell|multipole)?"
_LOW = re.compile(rf"{_ELL}(min|lo|low|lower|left|first|start|from)(?:l|ell|edge)?")
_HIGH = re.compile(rf"{_ELL}(max|hi|high|up|upper|right|last|end|stop|to)(?:l|ell|edge)?")
_CENTRE = re.compile(rf"{_ELL}(c|cen|cent|centres?|centers?|eff|mid|mean)(?:l|ell)?")
_EDGES = re.compile(rf"{_ELL}edges?")
_LAYOUT = "Give one column of edges, or a row for each bin with its first and its last multipole."


def read_bin_edges(path: str | Path) -> list[int]:
    """The edges of the bins [lo, hi) in a text or FITS table.

    The table has one column or one row of edges, or a row for each bin. A bin's upper limit is its last multipole or
    the first of the next bin: whichever makes the bins meet.
    """
    vocabulary = Vocabulary(
        is_axis=lambda key: key in ELL_NAMES or _LOW.fullmatch(key) or _HIGH.fullmatch(key),
        is_value=lambda key: _CENTRE.fullmatch(key) or _EDGES.fullmatch(key),
    )
    return from_table(path, vocabulary, None, _edges_in)


def _edges_in(table: Table) -> list[int]:
    """The edges in a table, found by the names of its columns or else by their values."""
    low, high, edges, centre = (table.first_named(form.fullmatch) for form in (_LOW, _HIGH, _EDGES, _CENTRE))
    if low is not None and high is not None:
        return _from_limits(table, *table.pair(low, high))
    if edges is not None and not _begins_with_limits(table):
        return _from_list(table, table.numbers(edges))
    if len(table.names) == 1:
        if (low, high, centre) != (None, None, None):
            raise InputError(f"{table.path} has only {table.mention(0)}, which does not fix every edge. {_LAYOUT}")
        return _from_list(table, table.numbers(0))

    columns = [table.numbers(i) for i in range(len(table.names))]
    if len(columns) == 2:
        return _from_limits(table, *columns)
    if len(columns[0]) == 1:
        row = np.concatenate(columns)
        if np.all(np.diff(row) > 0):
            return _from_list(table, row)
    for first, last in permutations(columns, 2):  # the limits may stand anywhere
        if _bins_meet(first, last):
            return _from_limits(table, first, last)
    if np.all((columns[0] <= columns[2]) & (columns[2] <= columns[1])):  # the third is the centre
        return _from_limits(table, *columns[:2])
    raise InputError(
        f"{table.path}: no two of the columns {listing(table.names)} are the limits of bins that follow each other. "
        "Head those two ell_min and ell_max."
    )


def _bins_meet(first: NDArray, last: NDArray) -> bool:
    """Whether two columns (rows,) are the limits of several bins, each of which begins where another ends."""
    steps = set(first[1:] - last[:-1])
    return bool(steps in ({0}, {1}) and np.all(last >= first) and np.all(first % 1 == 0))


def _begins_with_limits(table: Table) -> bool:
    """Whether a text table's first two columns are the limits of bins, so that `bin edges` above them is a title."""
    if not table.from_text or len(table.names) < 2 or table.holds_words(0) or table.holds_words(1):
        return False
    return _bins_meet(*table.pair(0, 1))


def _whole(table: Table, values: NDArray, *, in_one_row: bool = False) -> NDArray:
    """Some `values` of a table as integers. They are one column, unless they are `in_one_row`."""
    index = first_true(~are_multipoles(values) | (values < 0))
    if index is not None:
        where = table.place(0 if in_one_row else index)
        raise InputError(f"{where}: {values[index]:g} is not a multipole. {_LAYOUT} Centres do not fix the bins.")
    return np.rint(values).astype(int)


def _from_list(table: Table, values: NDArray) -> list[int]:
    """The edges that one column or one row of `values` lists."""
    in_one_row = len(table.arrays[0]) < len(values)
    edges = _whole(table, values, in_one_row=in_one_row)
    if len(edges) < 2:
        raise InputError(f"{table.path} has only one edge. {_LAYOUT}")
    index = first_true(np.diff(edges) <= 0)
    if index is not None:
        where = table.place(0 if in_one_row else index + 1)
        raise InputError(f"{where}: the edge {edges[index + 1]} follows {edges[index]}. Sort them, and give each once.")
    return edges.tolist()


def _from_limits(table: Table, low: NDArray, high: NDArray) -> list[int]:
    """The edges of the bins that have the limits `low` and `high` (rows,)."""
    limits = np.column_stack([_whole(table, low), _whole(table, high)])
    rows = np.sort(np.unique(limits, axis=0, return_index=True)[1])  # a table of bandpowers repeats its bins
    low, high = limits[rows].T
    includes_high = len(rows) == 1 or np.median(low[1:] - high[:-1]) > 0
    stop = high + 1 if includes_high else high

    i = first_true(stop <= low)
    if i is not None:
        raise InputError(f"{table.place(rows[i])}: the bin from {low[i]} to {high[i]} is empty. {_LAYOUT}")
    i = first_true(low[1:] != stop[:-1])
    if i is not None:
        fault = "leaves a gap after" if low[i + 1] > stop[i] else "overlaps or comes before"
        raise InputError(
            f"{table.place(rows[i + 1])}: the bin from {low[i + 1]} {fault} the one that ends at "
            f"{high[i]}. The bins must follow each other, with no multipole left out."
        )
    return [*low.tolist(), int(stop[-1])]
