"""The sums Pᵀ W Z P in memory, as the tiles that are not zero.

Pixels are put in an order that keeps neighbours together, so that a detector touches few tiles. A *tile* has a strip
of rows and the columns of TILE places, of one field each. A *plane* is the matrix of one map and one term of the beams.
"""

import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.matrix.kernels import LANES, TILE
from cmbmaster.mapmaking.matrix.operator import Panel
from cmbmaster.numerics.simd import aligned
from cmbmaster.sphere.pixelisation import Pixelisation

T, QU = range(1), range(1, 3)  # the two fields, as their components


def compact_order(directions: NDArray) -> NDArray:
    """Return an order (n,) of `directions` (n, 3) in which every tile and every strip is a compact patch."""
    order = np.arange(len(directions))
    parts = [order]
    while parts:
        part = parts.pop()
        if len(part) <= TILE:
            continue
        own = directions[part]
        part[:] = part[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")]
        unit = next(size for size in (LANES, LANES // 2, TILE) if size < len(part))
        half = unit * math.ceil(len(part) / (2 * unit))
        parts += [part[:half], part[half:]]
    return order


class Tiles:
    """The part of the sums that takes one field of the sky, the `columns`, to one of the maps, the `rows`.

    Attributes
    ----------
    table
        (strip, places // TILE): each tile's slot in the pool, or -1 if it is zero.
    pool
        Float32 (slot, TILE, plane, component of the sky, LANES). Slots take no memory until they are written to.
    waiting
        Room for one plane of one strip: which places it holds (place,), and their columns (place, component, LANES).
    """

    def __init__(self, nplaces: int, nplanes: int, rows: range, columns: range) -> None:
        self.table = np.full((nplaces * len(rows) // LANES, nplaces // TILE), -1, np.int32)
        shape = TILE, nplanes, len(columns), LANES
        memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        slots = min(self.table.size, int(0.9 * memory_bytes / (4 * math.prod(shape))))
        self.pool = aligned((slots, *shape))
        self.waiting = np.zeros(nplaces, bool), aligned((nplaces, len(columns), LANES))
        self._used = np.array([0, slots - 1])

    @property
    def arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        """The table, the count of the slots in use beside the last slot, and the pool, for the compiled loops."""
        return self.table, self._used, self.pool

    @property
    def nbytes(self) -> int:
        """The memory of the tiles that are in use. It is an error if the pool had no room for them."""
        if self._used[0] > len(self.pool):
            raise MemoryError("the observation matrix does not fit in this machine's memory")
        return int(self._used[0]) * self.pool[0].nbytes


class Terms(NamedTuple):
    """A panel of one map's sums, with the float32 `values` (term, column, row) of all terms of the beams."""

    rows: NDArray
    columns: NDArray
    values: NDArray


class MatrixSums:
    """The sums Pᵀ W Z P of `nmaps` maps and `nterms` terms of the beams, which are zero at first.

    Parameters
    ----------
    pixelisation, pixels
        The sorted pixels of both the rows and the columns.
    ncomp
        1 for T, or 3 for T, Q and U.

    Attributes
    ----------
    places
        Int32 (pixel + 1,): each pixel's place. The last is -1, so that the pixel -1 of a flagged run stays so.
    diagonal
        (place, plane, component, component): what unfiltered samples add. Many like terms add up there, so it is
        float64. The tiles hold the rest.
    """

    def __init__(self, pixelisation: Pixelisation, pixels: NDArray, nmaps: int, nterms: int, ncomp: int) -> None:
        self.pixels = pixels
        self.nmaps = nmaps
        self.nterms = nterms
        self.ncomp = ncomp
        self._order = compact_order(pixelisation.centres(pixels))
        self.places = np.append(np.argsort(self._order), -1).astype(np.int32)
        self.nplaces = LANES * math.ceil(len(pixels) / LANES)
        self.diagonal = np.zeros((self.nplaces, nmaps * nterms, ncomp, ncomp))
        self._tiles: dict[tuple[range, range], Tiles] = {}

    @property
    def fields(self) -> tuple[range, ...]:
        """T, or T and QU."""
        return (T, QU) if self.ncomp == 3 else (T,)

    @property
    def nbytes(self) -> int:
        """The memory of the sums so far."""
        return self.diagonal.nbytes + sum(tiles.nbytes for tiles in self._tiles.values())

    def tiles(self, rows: range, columns: range) -> Tiles:
        """Return the tiles that take the field `columns` of the sky to the field `rows` of the maps."""
        if (rows, columns) not in self._tiles:
            self._tiles[rows, columns] = Tiles(self.nplaces, self.nmaps * self.nterms, rows, columns)
        return self._tiles[rows, columns]

    def weights(self, maps: tuple[int, ...], factors: NDArray) -> NDArray:
        """Return the weights (..., plane) that add something to some `maps`, with these `factors` (..., term)."""
        weights = np.zeros((*factors.shape[:-1], self.nmaps, self.nterms))
        weights[..., maps, :] = factors[..., None, :]
        return weights.reshape(*factors.shape[:-1], -1)

    def diagonal_by_pixel(self) -> NDArray:
        """Return the diagonal as (map, term, pixel, component, component)."""
        by_plane = self.diagonal[self.places[:-1]].swapaxes(0, 1)
        return by_plane.reshape(self.nmaps, self.nterms, *by_plane.shape[1:])

    def panels(self, index: int) -> Iterator[Terms]:
        """Yield what the tiles hold of the map with this `index`, by the rows of LANES places and without zero columns.

        The rows beyond the last pixel are left out.
        """
        npix = len(self.pixels)
        for (rows, columns), tiles in self._tiles.items():
            if tiles.nbytes == 0:
                continue
            strip, lane = np.divmod(np.arange(len(rows) * LANES), LANES)
            component, within = np.divmod(lane, LANES // len(rows))
            for number, slots in enumerate(tiles.table.reshape(-1, len(rows), tiles.table.shape[1])):
                room = TILE * len(columns) * int((slots >= 0).any(axis=0).sum())
                values = aligned((self.nterms, room, len(rows), LANES), zeroed=False)
                numbers = np.empty((room, 2), np.int64)
                count = kernels.gather_columns(slots, index * self.nterms, tiles.pool, values, numbers)
                if count == 0:
                    continue

                values = values[:, :count].reshape(self.nterms, count, -1)
                places = number * LANES + strip * (LANES // len(rows)) + within
                real = places < npix
                yield Terms(
                    (rows[0] + component[real]) * npix + self._order[places[real]],
                    (columns[0] + numbers[:count, 1]) * npix + self._order[numbers[:count, 0]],
                    values if real.all() else values[..., real],
                )

    def add(self, index: int, term: int, panel: Panel, places: NDArray) -> None:
        """Add a dense `panel` to one term of the map with this `index`. Its own pixels are at these `places`."""
        values = np.ascontiguousarray(panel.values.T, np.float32)
        if panel.scale is not None:
            values = values * panel.scale
        components, pixels = np.divmod(panel.rows, len(places))
        sky_components, sky_pixels = np.divmod(panel.columns, len(places))

        rows = QU if components[0] else T  # a panel of ours lies in one pair of fields
        columns = QU if sky_components[0] else T
        width = LANES // len(rows)
        strips, lanes = np.divmod(places[pixels], width)
        lanes += (components - rows[0]) * width
        by_row = np.array([strips, lanes, np.arange(len(strips))], np.int64).take(np.argsort(strips), axis=1)
        by_column = np.array([places[sky_pixels], sky_components - columns[0]], np.int64)
        kernels.add_entries(by_row, by_column, values, index * self.nterms + term, *self.tiles(rows, columns).arrays)
