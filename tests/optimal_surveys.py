"""The surveys on which the optimal estimator is held to the Fisher bound, and their realisations.

Each can be made `coarser`: its pixels, beam, noise and bands then grow by that factor, and its sky shrinks in ell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from cmbmaster.spectra.optimal import forecast, moments
from cmbmaster.spectra.optimal.model import BINNED, MapModel
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, cross_spectra
from quadratic import (
    Bands,
    binned_scans,
    fisher_bound,
    gaussian_beam,
    observed,
    polynomial_filter,
    random_alm,
    survey,
    wide_sky,
)

_AT_ONCE = 250  # realisations


@dataclass(eq=False)
class Survey:
    """A map's `model`, its sky's `cl` (field, ell), and the `edges` of its bands, of which those `reported` count.

    `noise_root` (pixel, pixel) makes the noise of each component of white noise with the model's variance.
    """

    model: MapModel
    cl: np.ndarray
    edges: list
    reported: slice
    noise_root: np.ndarray | None = None

    @cached_property
    def bands(self):
        return Bands(self.model, self.cl, self.edges)

    def bound(self):
        """The Fisher bound (field, reported band)."""
        noise = None
        if self.noise_root is not None:
            one = self.noise_root * self.model.variance[-1] @ self.noise_root.T
            noise = np.kron(np.eye(min(self.model.ncomp, 2)), one)
        return fisher_bound(self.model, self.cl, self.edges, noise)[:, self.reported]

    def white(self, rng, count):
        """Maps of the model's noise."""
        noise = rng.standard_normal((count, *self.model.variance.shape)) * np.sqrt(self.model.variance)
        return noise if self.noise_root is None else np.tensordot(noise, self.noise_root, (2, 1))

    def drifts(self, rng, count):
        """Maps of noise that is 1/f along the rings, with its knee at 20 pixels."""
        modes = np.fft.rfft(self.white(rng, count))
        return np.fft.irfft(
            modes * np.sqrt(1 + len(modes.T) / 10 / np.arange(1, len(modes.T) + 1)), len(self.model.pixels)
        )

    def realisations(self, rng, count, cl=None, noise=None, *, splits=False):
        """The Dl (count, field, reported band) of a sky and some noise, which is kept out only by crossing `splits`."""
        cl, noise, found = self.cl if cl is None else cl, noise or self.white, []
        for _ in range(count // _AT_ONCE):
            skies = observed(self.model, random_alm(rng, cl, _AT_ONCE))
            found.append(self.bands.of_maps(*(skies + noise(rng, _AT_ONCE) for _ in range(1 + splits))))
        return np.concatenate(found)[..., self.reported]

    def forecast(self, rng):
        """The errors (field, reported band) from counting modes, with a transfer function from a few skies."""
        model = self.model
        ((beam, operator),) = model.terms
        transfer = np.ones(beam.shape)
        if operator is not None:
            patch = Patch(model.pixelisation, model.pixels)
            skies = patch.synthesise(random_alm(rng, 1.0 * (self.cl > 0), 16), model.lmax)
            alms = [patch.analyse(maps, model.lmax)[:, -1] for maps in (operator(skies), skies)]
            after, before = (np.einsum("iil->l", cross_spectra(alm, alm, model.lmax)) for alm in alms)
            transfer[:, 2:] = after[2:] / before[2:]
        areas = model.pixelisation.areas(model.pixels)
        depths = model.variance * areas
        noise = depths.mean(axis=1)[:, None] / np.maximum(beam, 1e-9) ** 2
        fraction, edges = areas.sum() / (4 * np.pi), np.array(self.edges)
        errors = forecast.fisher_errors(self.cl, noise, transfer, fraction, edges, depths[-1] / depths[-1].mean())
        return errors[model.used.any(axis=1), self.reported]


def _without_t(model):
    return replace(model, used=model.used & np.array([[False], [True], [True]]))


def disc(sky, kind, coarser=1):
    """A disc of 22° at dec -55°, at nside 64 with a beam of 100′ and 2 µK′, and its variations. `sky` takes lmax."""
    rng = np.random.default_rng(0)
    grid = Healpix(64 // coarser)
    if kind == "CAR":
        step = 1.25 * coarser
        grid = Car(round(360 / step), step, -30.0, 320.0, round(50 / step), round(80 / step))
    lmax = 192 // coarser - 1
    pixels = grid.disc(0, -55, np.radians(22))
    cl = sky(lmax * coarser)[:, ::coarser] * coarser**2 * (np.arange(lmax + 1) > 1)
    beam = gaussian_beam(100 * coarser, lmax)
    edges = [2, *(edge // coarser for edge in (20, 45, 70, 95, 120, 145, 192))]
    depth = (0.1 if kind == "deep" else 2.0) * coarser
    if kind == "holes":
        for centre in rng.choice(grid.centres(pixels), 12):
            pixels = pixels[grid.centres(pixels) @ centre < np.cos(np.radians(1.5))]
        depth = depth * np.exp(1.5 * grid.centres(pixels)[:, 1] + 0.3 * rng.normal(size=len(pixels)))

    matrix = None if kind == "plain" else polynomial_filter(grid.centres(pixels), 3 if coarser == 1 else 1)
    options, noise_root = {}, None
    if kind == "holes":
        options, noise_root = {"noise_filtered": 1.0}, matrix.toarray()
    if kind == "scans":
        matrix, hits = binned_scans(grid, pixels, rng, 3 if coarser == 1 else 1)
        depth = 3 * depth / np.sqrt(hits)
        values, vectors = np.linalg.eigh(matrix.toarray() * np.sqrt(hits[:, None] / hits))
        noise_root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T * np.sqrt(hits / hits[:, None])
        options = {"noise_filtered": BINNED}
    if kind == "T":
        dipole = np.vstack([np.ones(len(pixels)), grid.centres(pixels).T])[:, None]
        model = survey(grid, pixels, beam[:1], 100 * depth, matrix, templates=dipole)
        return Survey(model, cl[:1], edges, slice(1, 5))
    return Survey(_without_t(survey(grid, pixels, beam, depth, matrix, **options)), cl, edges, slice(1, 5), noise_root)


def wide(sky, coarser=1):
    """69% of the sky at nside 16, with a beam of 440′ and 2 µK′."""
    grid, lmax = Healpix(16 // coarser), 48 // coarser - 1
    edges = [edge for edge in (2, 6, 10, 16, 24, 32, 40) if edge < lmax] + [lmax + 1]
    model = survey(grid, wide_sky(grid), gaussian_beam(440 * coarser, lmax), 2.0)
    return Survey(_without_t(model), sky(lmax), edges, slice(0, 4 if coarser == 1 else 3))


def wrong_assumptions(case, tensors, rng, count):
    """Yield the name of each way in which the weights are wrong, and the bands' offsets (count, band) from the truth.

    `tensors` (field, ell) is what r = 0.1 adds to the sky.
    """
    ell = np.maximum(np.arange(case.model.lmax + 1), 1)
    dust = (case.cl[2] > 0) * 10 * case.cl[2, 20] * (ell / 20) ** -2.4 * np.array([[0], [2], [1]])
    louder = replace(case.model, variance=4 * case.model.variance)
    noise, more_noise = (moments.white_noise(case.bands.weights, model) for model in (case.model, louder))

    def doubled(rng, count):
        return 2 * case.white(rng, count)

    for name, cl, options, statistic in (
        ("r = 0.1", case.cl + tensors, {}, noise),
        ("dust", case.cl + dust, {}, noise),
        ("twice the noise", case.cl, {"noise": doubled}, more_noise),
        ("1/f noise, in splits", case.cl, {"noise": case.drifts, "splits": True}, 0 * noise),
    ):
        expected = (case.bands.expected(cl) + case.bands.of_statistic(statistic))[:, case.reported]
        yield name, (case.realisations(rng, count, cl, **options) - expected).reshape(count, -1)


def chance(offsets):
    """The χ² of the mean of `offsets` (realisation, band) on their full covariance, and the chance of a greater one."""
    mean = offsets.mean(axis=0)
    chi2 = len(offsets) * mean @ np.linalg.solve(np.cov(offsets.T), mean)
    return chi2, stats.chi2.sf(chi2, len(mean))
