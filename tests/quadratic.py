"""Surveys for the optimal estimator, and their Fisher bound by dense algebra that shares nothing with it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import interpolate, linalg, sparse, special

from cmbmaster.sky.theory import camb_spectra
from cmbmaster.spectra.optimal import moments
from cmbmaster.spectra.optimal.model import MapModel
from cmbmaster.spectra.optimal.modes import common_axis
from cmbmaster.spectra.optimal.weights import solve
from cmbmaster.sphere.transforms import Patch, alm_degrees

ARCMIN = np.radians(1 / 60)


def rough_sky(lmax, stretch=1.0):
    """TT, EE and BB (field, ell) like the lensed sky's, with every multipole taken to be `stretch` times higher."""
    ell = np.maximum(np.arange(lmax + 1), 1) * stretch
    ee = 0.02 * np.exp(-ell / 8) + 0.003 + 1.1 * (ell / 140) ** 2 * np.exp(1 - (ell / 140) ** 2) + (ell / 200) ** 4
    dl = np.array([900 + 4800 * np.exp(-(((ell - 220) / 130) ** 2)), ee, 3e-7 * ell**2])
    return 2 * np.pi * dl / (ell * (ell + 1)) * (np.arange(lmax + 1) > 1)


@cache
def _camb(r):
    arguments = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649}
    return camb_spectra(arguments | ({"r": r, "WantTensors": True} if r else {}), 400)


def lensed_sky(lmax, r=0.0):
    """CAMB's TT, EE and BB (field, ell), to an `lmax` of 400 or less."""
    return np.array([_camb(r)[name][: lmax + 1] for name in ("TT", "EE", "BB")])


def wide_sky(grid):
    """The pixels of the 69% of the sky that is furthest from a plane."""
    return np.flatnonzero(np.abs(grid.centres(np.arange(grid.npix))[:, 2]) > 0.31)


def gaussian_beam(fwhm_arcmin, lmax, nfields=3):
    ell = np.arange(lmax + 1)
    return np.tile(np.exp(-ell * (ell + 1) * (fwhm_arcmin * ARCMIN) ** 2 / (16 * np.log(2))), (nfields, 1))


@dataclass(frozen=True, eq=False)
class SparseOperator:
    """The least that the weights need of some processing, round a SciPy array indexed component · pixels + place."""

    matrix: sparse.csr_array
    pixels: np.ndarray
    sky_pixels: np.ndarray

    def __call__(self, skies):
        return (self.matrix @ skies.reshape(len(skies), -1).T).T.reshape(len(skies), -1, len(self.pixels))

    def transposed(self, maps):
        rows = maps.reshape(len(maps), -1)
        used = np.flatnonzero(rows.any(axis=0))
        skies = (self.matrix[used].T @ rows[:, used].T).T.astype(maps.dtype, order="C")
        return skies.reshape(len(maps), -1, len(self.sky_pixels))

    def mixes(self, row, column):
        npix, nsky = len(self.pixels), len(self.sky_pixels)
        return self.matrix[row * npix : (row + 1) * npix, column * nsky : (column + 1) * nsky].count_nonzero() > 0


def polynomial_filter(directions, order, tilt_deg=0.0, width_rad=None, weights=None):
    """The sparse (pixel, pixel) matrix that removes a polynomial from each ring, or from stripes at a tilt to them."""
    centre = directions.mean(axis=0)
    east = np.cross([0, 0, 1], centre)
    east /= np.linalg.norm(east)
    pole = np.cos(np.radians(tilt_deg)) * np.array([0, 0, 1]) + np.sin(np.radians(tilt_deg)) * east
    east = np.cross(pole, centre)
    along = np.arctan2(directions @ east, directions @ np.cross(east, pole))
    lines = np.floor(np.arccos(directions @ pole) / (width_rad or 1e-7) + 0.318)
    roots = np.ones(len(lines)) if weights is None else np.sqrt(weights)

    members = [np.flatnonzero(lines == line) for line in np.unique(lines)]
    blocks = []
    for inside in members:
        basis = linalg.orth(np.vander(along[inside], order + 1) * roots[inside, None])
        blocks.append((np.eye(len(inside)) - basis @ basis.T) * roots[inside] / roots[inside, None])
    back = np.argsort(np.concatenate(members))
    return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]


def survey(grid, pixels, beam, depth_uk_arcmin, matrix=None, **others):
    """A map's model with this depth in Q and U, which may vary by pixel. `matrix` acts alike on each component."""
    ncomp = len(beam)
    variance = (depth_uk_arcmin * ARCMIN) ** 2 / grid.areas(pixels) * np.array([[0.5], [1], [1]])[:ncomp]
    operator = None
    if matrix is not None:
        operator = SparseOperator(sparse.block_diag([matrix] * ncomp, format="csr"), pixels, pixels)
    return MapModel(grid, pixels, np.ones(variance.shape, bool), [(beam, operator)], variance, **others)


def all_spectra(cl):
    """The (spectrum, ell) of a sky that has only the TT, EE and BB in `cl` (field, ell)."""
    return (np.eye(len(cl))[..., None] * cl).reshape(-1, cl.shape[1])


def observed(model, alm):
    """The maps (n, component, pixel) of the skies with these `alm` (n, field, nalm)."""
    maps = 0
    for beam, operator in model.terms:
        pixels = model.pixels if operator is None else operator.sky_pixels
        skies = Patch(model.pixelisation, pixels).synthesise(alm * beam[:, alm_degrees(model.lmax)], model.lmax)
        maps += skies if operator is None else operator(skies)[..., np.searchsorted(operator.pixels, model.pixels)]
    return maps


def random_alm(rng, cl, count):
    """The alm (count, field, nalm) of skies with the TT, EE and BB in `cl` (field, ell)."""
    lmax = cl.shape[1] - 1
    ell = alm_degrees(lmax)
    alm = rng.standard_normal((count, len(cl), len(ell), 2)).view(complex)[..., 0] / np.sqrt(2)
    alm[..., : lmax + 1] = np.sqrt(2) * alm[..., : lmax + 1].real
    return alm * np.sqrt(cl[:, ell])


def band_shapes(edges, lmax):
    """The C_ell (band, ell) of a Dl of 1 in each band. The last goes on to `lmax`."""
    ell = np.arange(lmax + 1)
    band = np.minimum(np.searchsorted(edges, ell, side="right") - 1, len(edges) - 2)
    return (band == np.arange(len(edges) - 1)[:, None]) * 2 * np.pi / np.maximum(ell * (ell + 1), 1)


def pixel_covariances(directions, spectra, polarised):
    """Yield the covariance of T, or of Q and U, for each of `spectra`: (ell,) of TT, or (2, ell) of EE and BB.

    It is from the correlation functions, with the Wigner functions as Jacobi polynomials.
    """
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(directions[:, None] - directions, axis=-1) / 2, 1))
    ell = np.arange(spectra[0].shape[-1])[:, None]
    grid = np.linspace(0, angles.max(), 60 * len(ell))
    x = np.cos(grid)
    norms = (2 * ell + 1) / (4 * np.pi)
    if not polarised:
        functions = norms * special.eval_legendre(ell, x)
        for cl in spectra:
            yield interpolate.CubicSpline(grid, cl @ functions)(angles)
        return

    plus = (norms * (ell > 1)) * special.eval_jacobi(np.maximum(ell - 2, 0), 0, 4, x) * (1 + x) ** 2 / 4
    minus = (norms * (ell > 1)) * special.eval_jacobi(np.maximum(ell - 2, 0), 4, 0, x) * (1 - x) ** 2 / 4
    east = np.cross([0, 0, 1], directions)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    tangents = np.cross(east, directions) + 1j * east
    # The phases of <P P*> and of <P P>. Each is undefined only where its Wigner function is 0.
    phase, other_phase = (np.exp(2j * np.angle(tangents @ each.T)) for each in (tangents.conj(), tangents))
    for ee, bb in spectra:
        a = interpolate.CubicSpline(grid, (ee + bb) @ plus)(angles) * phase / 2
        b = interpolate.CubicSpline(grid, (ee - bb) @ minus)(angles) * other_phase / 2
        yield np.block([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]])


def fisher_bound(model, cl, edges, noise=None):
    """The least errors (field, band) of the Dl of TT, or of EE and BB if the `model` is polarised.

    `noise` is the covariance of those components, if it is not the model's variance added after the processing.
    """
    ((beam, operator),) = model.terms
    polarised = model.ncomp == 3
    fields = slice(1, 3) if polarised else slice(0, 1)
    npix = len(model.pixels)
    own = slice(fields.start * npix, fields.stop * npix)
    matrix = np.eye(own.stop - own.start) if operator is None else operator.matrix[own, own].toarray()

    shapes = band_shapes(edges, model.lmax) * beam[-1] ** 2
    spectra = [(cl * beam**2)[fields].squeeze()]
    spectra += [np.outer(field, shape) for field in np.eye(2) for shape in shapes] if polarised else list(shapes)
    covariances = pixel_covariances(model.pixelisation.centres(model.pixels), spectra, polarised)

    noise = np.diag(model.variance[fields].ravel()) if noise is None else noise
    if model.templates is not None:
        keep = linalg.null_space(model.templates[:, fields].reshape(len(model.templates), -1)).T
        matrix, noise = keep @ matrix, keep @ noise @ keep.T
    values, vectors = np.linalg.eigh(matrix @ next(covariances) @ matrix.T + noise)
    held = values > 1e-12 * values[-1]  # filters leave neither sky nor noise in some modes
    whitened = (vectors[:, held] / np.sqrt(values[held])).T @ matrix
    inverse = whitened.T @ whitened

    weighted = [inverse @ each for each in covariances]
    fisher = np.zeros((len(weighted), len(weighted)))
    for i, one in enumerate(weighted):
        transposed = one.T.copy()
        fisher[i, i:] = fisher[i:, i] = [np.vdot(transposed, other) / 2 for other in weighted[i:]]
    return np.sqrt(np.diag(np.linalg.inv(fisher))).reshape(-1, len(shapes))


class Bands:
    """The optimal estimator of one map in bands with these `edges`, of which the last is a guard up to lmax.

    Its results have only the fields that the map measures.
    """

    def __init__(self, model, cl, edges, shapes=None):
        self.model = model
        self.top = min(edges[-1] - 1, model.lmax)
        self.weights, self.response = solve(model, cl, self.top, common_axis([model]))
        self.kernel = moments.kernel(self.response, self.response)

        shapes = band_shapes(edges, model.lmax) if shapes is None else shapes
        fields = np.flatnonzero(model.used.any(axis=1))
        spectra = (model.ncomp * fields[:, None] + fields).ravel()
        by_ell = shapes[:, : self.top + 1] * (2 * np.arange(self.top + 1) + 1)
        binning = np.kron(np.eye(len(self.kernel))[spectra], by_ell)
        binned = binning @ (self.kernel[:, :, spectra] @ shapes.T).reshape(binning.shape[1], -1)
        scale = np.diag(binned)[:, None]
        self.solver = np.linalg.solve(binned / scale, binning / scale)  # from the statistic to (spectrum · band)
        self.autos = np.arange(len(binning)).reshape(len(spectra), -1)[:: len(fields) + 1]
        # They hold if the sky and the noise are as assumed, the floor on the noise included.
        self.fisher_errors = np.sqrt(2 * np.diag(np.linalg.inv(binned / scale) / scale.T))[self.autos]

    def of_statistic(self, statistic):
        """The Dl (..., field, band) of TT, EE and BB for a `statistic` (..., spectrum, ell)."""
        return (statistic.reshape(*statistic.shape[:-2], -1) @ self.solver.T)[..., self.autos]

    def of_maps(self, maps, others=None):
        """The Dl (n, field, band) of `maps` (n, component, pixel), with themselves or with `others`."""
        alm = self.weights.alm(maps)
        other = alm if others is None else self.weights.alm(others)
        ell = alm_degrees(self.top)
        counts = np.where(np.arange(len(ell)) > self.top, 2, 1) / (2 * ell + 1)
        mean = sparse.csr_array((counts, (np.arange(len(ell)), ell)))
        products = (alm[:, :, None] * other[:, None].conj()).real
        return self.of_statistic((products.reshape(-1, len(ell)) @ mean).reshape(len(maps), len(self.kernel), -1))

    def expected(self, cl):
        """The mean Dl (field, band) of a noiseless sky with the TT, EE and BB in `cl` (field, ell)."""
        return self.of_statistic(np.tensordot(self.kernel, all_spectra(cl), 2))


def binned_scans(grid, pixels, rng, order=3, tilts_deg=(-25, 0, 30)):
    """Filter and bin of crossing scans with ragged hits: the sparse R (pixel, pixel), and the hits (pixel,) over 1."""
    directions = grid.centres(pixels)
    hits = rng.uniform(0.3, 1.7, (len(tilts_deg), len(pixels))) / len(tilts_deg)
    matrix = 0
    for tilt, own in zip(tilts_deg, hits, strict=True):
        scan = polynomial_filter(directions, order, tilt, grid.pixel_rad, own)
        matrix = matrix + sparse.diags_array(own / hits.sum(axis=0)) @ scan
    return sparse.csr_array(matrix), hits.sum(axis=0)
