"""The compiled loops that store the atmosphere's screens and read them.

A grid is stored as vectors (rows + 1, columns + 1, WIDTH). Its first row and column are repeated after its last, so
that interpolation never has to wrap round. For one realisation alone, grids and streams have 1 in place of WIDTH.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import inline, kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, prefetch, store

BLOCK = 128  # samples
GROUP = 4  # lanes drawn between passes over a grid


@kernel
def set_lanes(planes: NDArray, first: int, nodes: NDArray) -> None:
    """Copy `planes` (GROUP or 1, rows, columns) to the lanes of a grid from `first` on."""
    _, rows, columns = planes.shape
    for row in range(rows + 1):
        source, target = row % rows, nodes[row]
        for column in range(columns + 1):
            inside = np.uint32(column if column < columns else 0)
            if len(planes) == 1:
                target[column, 0] = planes[0, source, inside]
                continue
            for lane in range(GROUP):
                target[column, np.uint32(first + lane)] = planes[lane, source, inside]


@inline
def _axis(track: NDArray, size: int, cos: float, sin: float, sample: int) -> tuple[np.float32, ...]:
    """Restate a track along one axis in cells, from one sample on, for `_cell`.

    The position is reduced in float64 here. Float32 will then do for the small changes within a block.
    """
    f = np.float32
    periods = track[0] * cos + track[1] * sin + track[2] * sample
    position = (periods - np.floor(periods)) * size
    cell = np.floor(position)
    return f(cell), f(position - cell), f(track[0] * size), f(track[1] * size), f(track[2] * size), f(size), f(1 / size)


@inline
def _cell(axis: tuple[np.float32, ...], cos: np.float32, sin: np.float32, samples: np.float32) -> tuple[Any, Any]:
    """Return the cell on one axis and the place within it, after the given changes in cosine, sine and sample."""
    origin, within, per_cos, per_sin, per_sample, size, inverse = axis
    position = within + per_cos * cos + per_sin * sin + per_sample * samples
    cell = origin + np.floor(position)
    cell -= size * np.floor((cell + np.float32(0.5)) * inverse)
    return np.int32(max(min(cell, size - np.float32(1)), np.float32(0))), position - np.floor(position)


@inline
def _add_block(nodes: NDArray, below: int, places: NDArray, shares: NDArray, coming: NDArray, part: NDArray) -> None:
    """Add one grid's bilinear interpolation to `part`, a block of a stream.

    `places` are the offsets in `nodes` of each sample's first corner, `below` is the offset of the next row, and
    `shares` are the weights of the four corners. The memory of the next block, whose places are `coming`, is asked for
    ahead of time. Such a request is harmless beyond the end of an allocation.
    """
    for sample in range(len(part)):
        at, soon = np.int64(places[sample]), np.int64(coming[sample]) + (sample & 1) * below
        prefetch(part, (BLOCK + sample) * WIDTH)
        prefetch(nodes, soon)
        prefetch(nodes, soon + WIDTH)
        value = add_scaled(load(part, sample * WIDTH), shares[sample], load(nodes, at))
        value = add_scaled(value, shares[BLOCK + sample], load(nodes, at + WIDTH))
        value = add_scaled(value, shares[2 * BLOCK + sample], load(nodes, at + below))
        value = add_scaled(value, shares[3 * BLOCK + sample], load(nodes, at + below + WIDTH))
        store(part, sample * WIDTH, value)


@inline
def _add_narrow_block(nodes: NDArray, below: int, places: NDArray, shares: NDArray, part: NDArray) -> None:
    """Do what `_add_block` does, for one lane."""
    right, down = np.uint32(1), np.uint32(below)
    for sample in range(len(part)):
        at = places[sample]
        upper = shares[sample] * nodes[at, 0] + shares[BLOCK + sample] * nodes[at + right, 0]
        lower = (
            shares[2 * BLOCK + sample] * nodes[at + down, 0] + shares[3 * BLOCK + sample] * nodes[at + down + right, 0]
        )
        part[sample, 0] += upper + lower


@kernel
def add_readings(
    nodes: NDArray, layout: NDArray, tracks: NDArray, cos: NDArray, sin: NDArray, gain: float, tod: NDArray
) -> None:
    """Add `gain` times the bilinear interpolation of every grid to a stream.

    Parameters
    ----------
    nodes
        (nodes, WIDTH): the grids, one after another.
    layout
        (grids, 3): each grid's first node, rows and columns.
    tracks
        (grids, 2, 3): the position on each axis in periods, as factors of `cos`, `sin` and the sample's number.
    cos, sin
        (samples,): of the boresight's azimuth.
    gain
        The µK that a screen's value of 1 stands for.
    tod
        Float32 (samples, WIDTH).
    """
    changes, scale, width = np.zeros(2 * BLOCK, np.float32), np.float32(gain), np.int32(tod.shape[1])
    offsets, weights = np.zeros((2, len(layout), BLOCK), np.uint32), np.zeros((2, len(layout), 4 * BLOCK), np.float32)
    for start in range(0, len(tod) + BLOCK, BLOCK):  # each turn locates one block, and reads the one before
        cosines, sines, turn = cos[start : start + BLOCK], sin[start : start + BLOCK], start // BLOCK % 2
        for sample in range(len(cosines)):
            changes[sample], changes[BLOCK + sample] = cosines[sample] - cosines[0], sines[sample] - sines[0]
        for grid in range(len(layout) if len(cosines) else 0):
            first, stride = np.int32(layout[grid, 0]), np.int32(layout[grid, 2] + 1)
            rows = _axis(tracks[grid, 0], layout[grid, 1], cosines[0], sines[0], start)
            columns = _axis(tracks[grid, 1], layout[grid, 2], cosines[0], sines[0], start)
            places, shares = offsets[turn, grid], weights[turn, grid]
            for sample in range(len(cosines)):
                row, down = _cell(rows, changes[sample], changes[BLOCK + sample], np.float32(np.int32(sample)))
                column, right = _cell(columns, changes[sample], changes[BLOCK + sample], np.float32(np.int32(sample)))
                places[sample] = (first + row * stride + column) * width
                upper, lower, left = scale - scale * down, scale * down, np.float32(1) - right
                shares[sample], shares[BLOCK + sample] = upper * left, upper * right
                shares[2 * BLOCK + sample], shares[3 * BLOCK + sample] = lower * left, lower * right
        for grid in range(len(layout) if start else 0):
            below, part = (layout[grid, 2] + 1) * width, tod[start - BLOCK : start]
            if width == 1:
                _add_narrow_block(nodes, below, offsets[1 - turn, grid], weights[1 - turn, grid], part)
            else:
                _add_block(nodes, below, offsets[1 - turn, grid], weights[1 - turn, grid], offsets[turn, grid], part)
