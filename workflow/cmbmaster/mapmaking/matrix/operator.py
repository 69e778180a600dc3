"""The observation matrix as an operator on many skies at once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_PANEL_ROWS = 128  # enough for a product to take longer than gathering its columns
_CONVERTED_VALUES = 5e6  # are made sparse at a time
_LEAST_FILL = 1 / 4  # of a panel that is held dense, which then takes at most twice the memory of float32 CSR


class Panel(NamedTuple):
    """Some rows and columns of a matrix. Both are numbered as component · pixels + place, and neither repeats.

    Attributes
    ----------
    values
        (row, column): an array of any real type, or a SciPy sparse array.
    scale
        (row,): a factor on the values, which may then be small integers.
    """

    rows: NDArray
    columns: NDArray
    values: Any
    scale: NDArray | None = None


@dataclass(frozen=True, eq=False)
class ObservationMatrix:
    """What makes one map of a sky that has been through one beam: map = R @ sky.

    Float32 skies are multiplied in single precision, and float64 ones in double.

    Attributes
    ----------
    pixels, sky_pixels
        The sorted pixels of the rows and of the columns, as RING or CAR numbers.
    ncomp
        1 for T, or 3 for T, Q and U in the COSMO convention.
    panels
        The parts that add up to the matrix. They are gone through once in each product, and may come from a file.
    blocks
        (component, component): false where the panels hold only zeros.
    inverse
        (pixel, component, component): the inverse weights that multiply the panels' sum, if there are any.
    """

    pixels: NDArray
    sky_pixels: NDArray
    ncomp: int
    panels: Iterable[Panel]
    blocks: NDArray
    inverse: NDArray | None = None

    def __call__(self, skies: NDArray) -> NDArray:
        """Return the maps (..., component, pixel) of `skies` (..., component, sky pixel)."""
        vectors = self._as_columns(skies, len(self.sky_pixels))
        sums = np.zeros((self.ncomp * len(self.pixels), vectors.shape[1]), vectors.dtype)
        for panel in self.panels:
            product = panel.values.astype(vectors.dtype, copy=False) @ vectors.take(panel.columns, axis=0)
            if panel.scale is not None:
                product *= panel.scale[:, None]
            sums[panel.rows] += product
        if self.inverse is not None:
            sums = _times_each_pixel(self.inverse, sums)
        return np.ascontiguousarray(sums.T).reshape(*skies.shape[:-1], len(self.pixels))

    def transposed(self, maps: NDArray) -> NDArray:
        """Return Rᵀ @ `maps` (..., component, pixel), as (..., component, sky pixel)."""
        vectors = self._as_columns(maps, len(self.pixels))
        if self.inverse is not None:
            vectors = _times_each_pixel(self.inverse.transpose(0, 2, 1), vectors)
        skies = np.zeros((self.ncomp * len(self.sky_pixels), vectors.shape[1]), vectors.dtype)
        for panel in self.panels:
            part = vectors.take(panel.rows, axis=0)
            if not part.any():  # a few rings of a map reach few panels
                continue
            if panel.scale is not None:
                part *= panel.scale[:, None]
            skies[panel.columns] += panel.values.astype(vectors.dtype, copy=False).T @ part
        return np.ascontiguousarray(skies.T).reshape(*maps.shape[:-1], len(self.sky_pixels))

    def _as_columns(self, maps: NDArray, npix: int) -> NDArray:
        """Return `maps` (..., component, pixel) as the columns of one array."""
        if maps.shape[-2:] != (self.ncomp, npix):
            raise ValueError(f"the matrix takes (..., {self.ncomp}, {npix}), not {maps.shape}")
        flat = maps.reshape(math.prod(maps.shape[:-2]), self.ncomp * npix)
        return np.ascontiguousarray(flat.T, np.result_type(maps, np.float32))

    def mixes(self, row_component: int, column_component: int) -> bool:
        """Return whether a component of the sky reaches a component of the map."""
        if self.inverse is None:
            return bool(self.blocks[row_component, column_component])
        return bool((self.inverse[:, row_component].any(axis=0) & self.blocks[:, column_component]).any())

    def divided(self, inverse: NDArray) -> "ObservationMatrix":
        """Return the matrix that makes maps of these sums, given the `inverse` weights (pixel, ncomp, ncomp)."""
        return replace(self, inverse=inverse)

    def in_memory(self) -> "ObservationMatrix":
        """Return the same matrix with all its panels read, so that further products read nothing."""
        return replace(self, panels=list(self.panels))

    @classmethod
    def from_sparse(cls, matrix: Any, pixels: NDArray, sky_pixels: NDArray, ncomp: int) -> "ObservationMatrix":
        """Return the operator of a SciPy sparse `matrix`, which is indexed as component · len(pixels) + place."""
        from scipy import sparse

        matrix = sparse.csr_array(matrix)
        npix, nsky = len(pixels), len(sky_pixels)
        if matrix.shape != (ncomp * npix, ncomp * nsky):
            raise ValueError(f"{ncomp} components of {npix} by {nsky} pixels do not make a matrix of {matrix.shape}")

        panels = []
        blocks = np.zeros((ncomp, ncomp), bool)
        for component in range(ncomp):
            for first in range(0, npix, _PANEL_ROWS):
                rows = component * npix + np.arange(first, min(first + _PANEL_ROWS, npix))
                values = matrix[rows]
                values.eliminate_zeros()
                used = np.zeros(matrix.shape[1], bool)
                used[values.indices] = True
                columns = np.flatnonzero(used)
                if len(columns) == 0:
                    continue
                blocks[component] |= used.reshape(ncomp, nsky).any(axis=1)
                values = values[:, columns]
                if values.nnz >= _LEAST_FILL * len(rows) * len(columns):
                    values = values.toarray()
                panels.append(Panel(rows, columns, values))
        return cls(np.asarray(pixels), np.asarray(sky_pixels), ncomp, panels, blocks)

    def to_sparse(self, dtype: type = np.float64) -> Any:
        """Return R as a SciPy CSR array, which is indexed as component · len(pixels) + place."""
        from scipy import sparse

        shape = self.ncomp * len(self.pixels), self.ncomp * len(self.sky_pixels)
        division = sparse.eye_array(shape[0], format="csr") if self.inverse is None else pixel_matrices(self.inverse)
        panels = list(self.panels)
        step = math.ceil(shape[0] / (1 + sum(panel.values.size for panel in panels) / _CONVERTED_VALUES))
        values, columns, counts = [], [], [np.zeros(1, int)]
        for first in range(0, shape[0], step):
            rows = _sparse_product(division[first : first + step], panels, shape[1])
            values.append(rows.data.astype(dtype))
            columns.append(rows.indices.astype(np.int32))
            counts.append(np.diff(rows.indptr))

        # Each list is freed as it is joined, so that the matrix is never there twice.
        del panels
        starts = np.cumsum(np.concatenate(counts))
        starts = starts.astype(sparse.get_index_dtype(maxval=int(starts[-1])))
        columns = [np.concatenate(columns)]
        return sparse.csr_array((np.concatenate(values), columns[0], starts), shape=shape)


def _sparse_product(left: Any, panels: Iterable[Panel], ncolumns: int) -> Any:
    """Return a CSR matrix `left` times the sum of some `panels`, in float64 CSR. Only needed rows are converted."""
    from scipy import sparse

    needed = np.zeros(left.shape[1], bool)
    needed[left.indices] = True
    stacked, rows, scales = [sparse.csr_array((0, ncolumns))], [np.zeros(0, int)], [np.zeros(0)]
    for panel in panels:
        chosen = np.flatnonzero(needed[panel.rows])
        if len(chosen) == 0:
            continue
        own = sparse.csr_array(panel.values[chosen].astype(float))
        columns = panel.columns.astype(own.indices.dtype)[own.indices]
        stacked.append(sparse.csr_array((own.data, columns, own.indptr), shape=(len(chosen), ncolumns)))
        rows.append(panel.rows[chosen])
        scales.append(np.ones(len(chosen)) if panel.scale is None else panel.scale[chosen])

    product = (left[:, np.concatenate(rows)] * np.concatenate(scales)).tocsr() @ sparse.vstack(stacked, format="csr")
    return product.tocsc().tocsr()  # the quickest way to sort the columns


def pixel_matrices(matrices: NDArray) -> Any:
    """Return the SciPy CSR array that multiplies each pixel by its own of the `matrices` (pixel, ncomp, ncomp)."""
    from scipy import sparse

    npix, ncomp, _ = matrices.shape
    pixel, row, column = np.nonzero(matrices)
    places = row * npix + pixel, column * npix + pixel
    return sparse.csr_array((matrices[pixel, row, column], places), shape=(ncomp * npix, ncomp * npix))


def _times_each_pixel(matrices: NDArray, vectors: NDArray) -> NDArray:
    """Return the `vectors` (component · pixel, n) times each pixel's own of the `matrices` (pixel, ncomp, ncomp)."""
    return np.asarray(pixel_matrices(matrices).astype(vectors.dtype) @ vectors)
