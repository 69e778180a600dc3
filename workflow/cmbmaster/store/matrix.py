"""The store of observation matrices: the undivided sums of each map and each term of the beams, as dense panels.

A panel is kept as small integers, with a step for each row, wherever that is exact enough. So the later terms of the
beams, which are small, take little room. A matrix is read a panel at a time in each product, and so takes no memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.matrix.operator import ObservationMatrix, Panel, pixel_matrices
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import joint_pixels

if TYPE_CHECKING:
    from cmbmaster.mapmaking.matrix.tiles import MatrixSums, Terms

ROUNDING = 2e-7  # the rms error that integers may make in a pixel of the map of a white sky, against that pixel's rms
_TYPES = ("int8", "int16", "float32")


def put_matrix(store: Writer, sums: "MatrixSums") -> None:
    """Write the `sums` as the array `pixel` and arrays whose names begin with `matrix_`."""
    npix = len(sums.pixels)
    diagonal = sums.diagonal_by_pixel()
    store.put("pixel", "pixel", sums.pixels)
    store.put("matrix_diagonal", "map beam_term pixel row_component column_component", diagonal)

    blocks = np.asarray(diagonal.any(axis=(1, 2)))
    table = []
    for index in range(sums.nmaps):
        for panel in sums.panels(index):
            components = np.unique(panel.columns // npix)
            blocks[index][np.ix_(np.unique(panel.rows // npix), components)] = True
            on_diagonal = (diagonal[index][:, panel.rows % npix, panel.rows // npix][..., components] ** 2).sum((0, 2))
            types = _put_values(store, index, panel, on_diagonal)
            store.append("matrix_rows", "matrix_row", panel.rows.astype(np.int32))
            store.append("matrix_columns", "matrix_column", panel.columns.astype(np.int32))
            table.append([index, len(panel.rows), len(panel.columns), *types])
    store.put("matrix_panels", "matrix_panel matrix_value", np.reshape(table, (-1, 3 + sums.nterms)).astype(np.int64))
    store.put("matrix_blocks", "map row_component column_component", blocks)


def _values_name(index: int, term: int, kind: int) -> str:
    return f"matrix_{index}_{term}_{_TYPES[kind]}"


def _put_values(store: Writer, index: int, panel: "Terms", on_diagonal: NDArray) -> list[int]:
    """Append the values of a panel of the map `index`, and return for each term the index of its type in `_TYPES`.

    `on_diagonal` (row,) is the sum of the squares of what the diagonal adds to each row.
    """
    largest = np.maximum(panel.values.max(axis=1), -panel.values.min(axis=1))
    unit = np.maximum(largest.max(axis=0), np.finfo(np.float32).tiny)  # the squares of some weights would underflow
    scaled = panel.values[largest.sum(axis=1).argmax()] / unit
    norms = np.sqrt(on_diagonal + np.einsum("cr,cr->r", scaled, scaled) * unit.astype(float) ** 2)
    steps = np.where(norms > 0, ROUNDING * norms * np.sqrt(12 / len(panel.columns)), unit).astype(np.float32)
    store.append("matrix_steps", "matrix_row", steps)

    types = []
    for term, values in enumerate(panel.values):
        levels = (largest[term] / steps).max()
        kind = int(np.searchsorted([np.iinfo(np.int8).max, np.iinfo(np.int16).max], levels))
        if _TYPES[kind] != "float32":
            values /= steps
            values = np.rint(values, out=values)
        name = _values_name(index, term, kind)
        store.append(name, f"{name}_value", values.astype(_TYPES[kind]).ravel())
        types.append(kind)
    return types


@dataclass(frozen=True)
class _StoredPanels:
    """The panels of one `term` of the map `index` in a `store`. They are read anew each time they are gone through."""

    store: Store
    index: int
    term: int

    def __iter__(self) -> Iterator[Panel]:
        diagonal = pixel_matrices(self.store.read("matrix_diagonal", (self.index, self.term)))
        everything = np.arange(diagonal.shape[0])
        yield Panel(everything, everything, diagonal)
        yield from self.dense()

    def dense(self) -> Iterator[Panel]:
        """Yield all panels but the diagonal."""
        store = self.store
        row = column = 0
        read = [0] * len(_TYPES)
        for index, nrows, ncolumns, *types in store["matrix_panels"].tolist():
            if index == self.index:
                kind = types[self.term]
                values = store.stretch(_values_name(index, self.term, kind), read[kind], read[kind] + nrows * ncolumns)
                read[kind] += nrows * ncolumns
                steps = None if _TYPES[kind] == "float32" else store.stretch("matrix_steps", row, row + nrows)
                rows = store.stretch("matrix_rows", row, row + nrows)
                columns = store.stretch("matrix_columns", column, column + ncolumns)
                yield Panel(rows, columns, values.reshape(ncolumns, nrows).T, steps)
            row += nrows
            column += ncolumns
        store.forget()


def stored_matrices(store: Store, index: int) -> list[ObservationMatrix]:
    """Return the undivided sums of the map with this `index`, for each term of the beams."""
    _, nterms, _, ncomp, _ = store.shape("matrix_diagonal")
    pixels, blocks = store["pixel"], store["matrix_blocks"][index]
    panels = [_StoredPanels(store, index, term) for term in range(nterms)]
    return [ObservationMatrix(pixels, pixels, ncomp, of_term, blocks) for of_term in panels]


def added_matrices(stores: Sequence[Store], pixelisation: Pixelisation) -> "MatrixSums":
    """Return the sum of the matrices in the `stores` of some shares, on all the pixels that any of them has."""
    from cmbmaster.mapmaking.matrix.tiles import MatrixSums  # Numba is slow to import

    nmaps, nterms, _, ncomp, _ = stores[0].shape("matrix_diagonal")
    sums = MatrixSums(pixelisation, joint_pixels(stores), nmaps, nterms, ncomp)
    for store in stores:
        pixels = store["pixel"]
        places = sums.places[np.searchsorted(sums.pixels, pixels)]
        sums.diagonal[places] += store["matrix_diagonal"].reshape(-1, len(pixels), ncomp, ncomp).swapaxes(0, 1)
        for index, term in np.ndindex(nmaps, nterms):
            for panel in _StoredPanels(store, index, term).dense():
                sums.add(index, term, panel, places)
    return sums
