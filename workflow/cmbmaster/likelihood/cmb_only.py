"""The CMB's own bandpowers, with the foregrounds and the calibration marginalised (Dunkley et al. 2013).

The CMB is a reference spectrum plus a free offset for each spectrum and bin. For any value of the other parameters the
data are linear in the offsets, which so are integrated out exactly. The other parameters are then sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.likelihood.forms import SPARE_REALISATIONS, whitening
from cmbmaster.likelihood.model import Model
from cmbmaster.likelihood.priors import Parameters
from cmbmaster.likelihood.proposals import Proposal
from cmbmaster.likelihood.sampling import Convergence, sample
from cmbmaster.likelihood.search import find_peaks, log_posterior_of
from cmbmaster.likelihood.theories import Theory
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import THEORY, dl_factor

_POINTS_AT_ONCE = 256
_SEPARATE = 1e-6  # the least part of a change in the bands that tells it from the CMB


@dataclass(frozen=True, eq=False)
class CmbOnly:
    """The CMB's bandpowers, and the `convergence` of the chain behind them, which is None if none was needed."""

    bandpowers: Bandpowers
    convergence: Convergence | None


def marginalised(
    bands: Bandpowers, model: Model, theory: Theory, best: NDArray, *, seed: int, wanted: int, most_steps: int
) -> CmbOnly:
    """The CMB in some `bands`, whose `model` and `theory` fit best at the point `best`. The rest is as for `sample`."""
    at_best = model.parameters.values(best[None])
    reference = theory(at_best)
    labels = model.labels
    keys = list(zip(labels.of_the_sky.tolist(), labels.ell_min.tolist(), labels.ell_max.tolist(), strict=True))
    wanted_bands = sorted(set(keys), key=lambda key: (THEORY.index(key[0]), key[1:]))

    # A band responds to the offsets of its own bin as it does to a flat Dl.
    windows = model.cmb_windows(at_best)
    flat = windows.sum(axis=2)
    design = np.transpose(
        [
            flat[:, THEORY.index(name)] * (labels.ell_min == low) * (labels.ell_max == high)
            for name, low, high in wanted_bands
        ]
    )
    whiten = whitening(_covariance(bands, len(wanted_bands)), mute_repeats=True)[0]
    basis, triangle = np.linalg.qr(whiten @ design)
    solve = scipy.linalg.solve_triangular(triangle, basis.T @ whiten)  # (offset, band)
    project = whiten - basis @ (basis.T @ whiten)

    fixed = {name: float(at_best[name][0]) for name in model.cosmology}
    correlations = {pair: value for pair, value in model.parameters.correlations.items() if not set(pair) & set(fixed)}
    others = Parameters(model.parameters.priors | fixed, correlations)

    def residuals(points: NDArray) -> NDArray:
        return bands.Dl - model(others.values(points), lambda values: reference)

    start = np.array([at_best[name][0] for name in others.names])
    points, convergence = start[None], None
    if len(others):
        _require_separable(residuals, whiten, project, others)
        points, convergence = _sampled(residuals, project, others, start, seed, wanted, most_steps)
    chunks = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    offsets = np.concatenate([residuals(some) @ solve.T for some in chunks])
    root = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
    covariance = root @ root.T + np.cov(offsets, rowvar=False, ddof=0)

    ell = model.survey.ell
    combined = np.zeros((len(wanted_bands), len(THEORY), bands.windows.shape[-1]))
    combined[..., ell] = np.tensordot(solve, windows, 1)
    expected = np.zeros(len(wanted_bands))
    for index, name in enumerate(THEORY):
        if name in reference and name in model.needed_spectra:
            expected += combined[:, index, ell] @ (np.ravel(reference[name])[ell] * dl_factor(ell))
    result = Bandpowers.from_arrays(
        [("cmb", "cmb", name) for name, _, _ in wanted_bands],
        expected + offsets.mean(axis=0),
        covariance,
        {name: combined[:, THEORY.index(name)] for name in bands.theory_spectra},
        bins=[key[1:] for key in wanted_bands],
        windows_on="Dl",
    )
    return CmbOnly(replace(result, theory=expected), convergence)


def _sampled(
    residuals: Callable[[NDArray], NDArray],
    project: NDArray,
    others: Parameters,
    start: NDArray,
    seed: int,
    wanted: int,
    most_steps: int,
) -> tuple[NDArray, Convergence]:
    """Samples of the `others`, given the part of their `residuals` that no offsets explain, which `project` whitens."""

    def misfit(points: NDArray, sets: NDArray | None = None) -> NDArray:
        return np.hstack([residuals(points) @ project.T, others.pulls(points)])

    peaks = find_peaks(misfit, others, start[None], np.zeros(1, int))
    first = Proposal.about(peaks, others)
    points, _, convergence = sample(
        log_posterior_of(misfit, others), first, seed=seed, wanted=wanted, most_steps=most_steps
    )
    return points, convergence


def _require_separable(
    residuals: Callable[[NDArray], NDArray], whiten: NDArray, project: NDArray, others: Parameters
) -> None:
    """Refuse an amplitude with an open, flat prior whose whole effect the CMB's offsets can take up."""
    changes = residuals(others.start + np.eye(len(others) + 1, len(others), -1) * 1e-3)
    changes = changes[1:] - changes[0]
    left, most = np.linalg.norm(changes @ project.T, axis=1), np.linalg.norm(changes[:, None] * whiten, axis=(1, 2))
    is_open = ~others.gaussian & (others.flat_precision == 0)
    for name, is_lost in zip(others.names, is_open & (left <= _SEPARATE * most), strict=True):
        if is_lost:
            raise InputError(
                f"CMB-only bandpowers cannot be told from {name}, which has the CMB's colour in these maps. Give it a "
                "max, a Gaussian or a fixed value in priors."
            )


def _covariance(bands: Bandpowers, offsets: int) -> NDArray:
    """The covariance of the `bands`, widened so that so many `offsets` scatter as it says if it is of realisations."""
    if bands.modelled_covariance is not None:
        return bands.covariance
    if not bands.has_covariance:
        return np.diag(bands.error_analytic**2)
    count = bands.worth
    spare = max(count - len(bands), SPARE_REALISATIONS) + offsets
    return bands.covariance * (count - 1) * (count - 2) / ((spare - 1) * (spare - 2))
