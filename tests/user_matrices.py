"""Observation matrices built plainly, and files of them as TOAST writes those."""

import healpy
import numpy as np
from scipy import sparse


def patch(nside, radius_deg=60, lon_deg=20, lat_deg=-35):
    return np.sort(healpy.query_disc(nside, healpy.ang2vec(lon_deg, lat_deg, lonlat=True), np.radians(radius_deg)))


def ring_filter(nside, pixels, ncomp=1, degree=2):
    """The RING matrix that removes a polynomial in longitude from the `pixels` of each ring, in each component."""
    npix = 12 * nside**2
    theta, phi = healpy.pix2ang(nside, pixels)
    rows, columns, values = [], [], []
    for ring in np.unique(theta):
        own, x = pixels[theta == ring], (phi[theta == ring] + np.pi) % (2 * np.pi) - np.pi
        basis = np.vander(x, min(degree + 1, len(own) // 2))
        values.append((np.eye(len(own)) - basis @ np.linalg.pinv(basis)).ravel())
        rows.append(np.repeat(own, len(own)))
        columns.append(np.tile(own, len(own)))
    one = sparse.coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (npix, npix))
    return sparse.csr_array(sparse.block_diag([one] * ncomp))


def mixing(nside, pixels, ncomp=3, seed=0):
    """A RING matrix with no symmetry, whose rows at the `pixels` take from all components and from anywhere."""
    npix = 12 * nside**2
    size = ncomp * npix
    others = sparse.random_array((size, size), density=6 / size, rng=np.random.default_rng(seed))
    is_seen = sparse.diags_array(np.tile(np.isin(np.arange(npix), pixels), ncomp).astype(float))
    return sparse.csr_array(is_seen @ (0.8 * sparse.eye_array(size) - 0.1 * others))


def as_nested(matrix, nside):
    npix = 12 * nside**2
    ring = healpy.nest2ring(nside, np.arange(npix))
    order = np.concatenate([ring + start for start in range(0, matrix.shape[0], npix)])
    return matrix[order][:, order]


def applied(matrix, sky):
    return (matrix @ sky.ravel()).reshape(sky.shape)


def saved(path, matrix, ordering="ring", **keys):
    """Write a matrix, and return the key `observation_matrix` for it."""
    sparse.save_npz(path, matrix)
    return {"file": str(path), "ordering": ordering, **keys}


def in_slices(stem, matrix, count=16):
    """Write those of `count` slices that are not empty, and return the paths that their files start with."""
    size = matrix.shape[0]
    labels = []
    for start in range(0, size, size // count):
        part = matrix[start : start + size // count]
        if part.nnz:
            labels.append(f"{stem}.{start:012}.{start + size // count:012}.{size:012}")
            for name in ("data", "indices", "indptr"):
                np.save(f"{labels[-1]}.{name}.npy", getattr(part, name))
    return labels
