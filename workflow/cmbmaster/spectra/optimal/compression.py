"""The combinations of a map's pixels that get optimal weights.

Where pixels are few, they are the pixels themselves. Otherwise they are sums under Gaussians on an even lattice, which
together make up any function that is smooth on the lattice's scale. The covariance of those sums is exact, with the sky
up to its last multipole, so only what finer patterns could tell of the large scales is lost.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.model import PARTS, MapModel
from cmbmaster.spectra.optimal.sizes import lattice_points

# In units of the lattice's spacing:
_WIDTH = 0.8  # the Gaussians' σ. Wider ones are smoother, but more alike
_REACH = 5 * _WIDTH  # where they are cut off
_OUTSIDE = 1.0  # how far from any pixel their centres may lie


def combinations(model: MapModel, part: int, top: int, fine_power: float) -> Any:
    """Return the combinations of one part of a map, as a float32 SciPy CSR array (combination, component · pixel).

    Neighbours in it lie near each other on the sky. `fine_power` is the C_ell in µK² of the sky that they do not
    resolve. It leaks wherever they are rough, so they shun only pixels whose noise is above it.
    """
    from scipy import sparse

    usable = np.flatnonzero(model.usable(part))
    pixels = model.pixels[usable]
    columns = usable[:, None] + len(model.pixels) * np.arange(3)[PARTS[part]]
    size = model.used.size
    fraction = model.pixelisation.sky_fraction(pixels)
    points = lattice_points(len(pixels), fraction, top)
    entries = np.ones(columns.size, np.float32), (np.arange(columns.size), columns.ravel())
    each_pixel = sparse.csr_array(entries, shape=(columns.size, size))
    if points == len(pixels):
        return each_pixel

    directions = model.pixelisation.centres(pixels)
    centres, centre, pixel, values = _gaussians(directions, round(points / fraction))
    if len(centres) >= len(pixels):  # a window that is nearly all edge
        return each_pixel
    areas = model.pixelisation.areas(pixels)
    weights = areas / (model.variance[PARTS[part], usable].mean(axis=0) * areas + fine_power)
    values *= (weights / weights.max())[pixel]
    if part == 0:
        return sparse.csr_array((values.astype(np.float32), (centre, columns[pixel, 0])), shape=(len(centres), size))

    # Q + iU keeps its direction on the sky across a Gaussian, while north turns, and near a pole does so quickly.
    turn = np.einsum("ni,ni->n", _tangents(centres).conj()[centre], _tangents(directions)[pixel]) ** 2 / 4
    turned = values * turn
    data = np.concatenate([turned.real, turned.imag, -turned.imag, turned.real]).astype(np.float32)
    rows = np.concatenate([2 * centre, 2 * centre, 2 * centre + 1, 2 * centre + 1])
    return sparse.csr_array((data, (rows, np.tile(columns[pixel].T.ravel(), 2))), shape=(2 * len(centres), size))


def _gaussians(directions: NDArray, count: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the Gaussians that cover some pixels' `directions` (pixel, 3), of `count` on the whole sphere.

    The result is their centres (n, 3), and for each value that is not 0 the centre's index, the pixel's and the value.
    """
    from scipy.spatial import KDTree

    spacing = math.sqrt(4 * math.pi / count)
    heights = directions[:, 2].min() - 2 * spacing, directions[:, 2].max() + 2 * spacing
    index = np.arange(max(0, int((1 - heights[1]) * count / 2)), min(count, int((1 - heights[0]) * count / 2) + 1))
    z = 1 - (2 * index + 1) / count
    longitude = index * math.pi * (3 - math.sqrt(5))  # Fibonacci's lattice
    lattice = np.stack([np.sqrt(1 - z**2) * np.cos(longitude), np.sqrt(1 - z**2) * np.sin(longitude), z], axis=1)

    tree = KDTree(directions)
    centres = lattice[np.isfinite(tree.query(lattice, distance_upper_bound=_OUTSIDE * spacing)[0])]
    near = KDTree(centres).sparse_distance_matrix(tree, _REACH * spacing, output_type="ndarray")
    return centres, near["i"], near["j"], np.exp(-0.5 * (near["v"] / (_WIDTH * spacing)) ** 2)


def _tangents(directions: NDArray) -> NDArray:
    """Return south + i east (n, 3) at some `directions` (n, 3)."""
    x, y, z = directions.T
    longitude = np.arctan2(y, x)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    return np.stack([z * cosine - 1j * sine, z * sine + 1j * cosine, -np.hypot(x, y)], axis=1)
