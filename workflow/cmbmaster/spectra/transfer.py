"""The transfer function F (`eq:model_rsht`), from noiseless realisations.

It is a matrix between spectra at each ell, indexed [sky spectrum, map spectrum, ell]: 1×1 for temperature.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.coupling import Coupling


def identity(nspectra: int, diagonal: NDArray) -> NDArray:
    """The transfer function that scales each of `nspectra` spectra by `diagonal` (ell,) and mixes none."""
    return np.eye(nspectra)[:, :, None] * diagonal


def parallel_scan_transfer(gain: Callable[[NDArray], NDArray], speed_rad_s: float, lmax: int) -> NDArray:
    """F (lmax + 1,) of `eq:approx_transfer`, for a filter's `gain` as a function of frequency in Hz."""
    angles = (np.arange(512) + 0.5) * (np.pi / 1024)
    frequencies = np.outer(np.arange(lmax + 1), np.cos(angles)) * speed_rad_s / (2 * np.pi)
    return (gain(frequencies) ** 2).mean(axis=1)


def running_mean(values: NDArray, width: int, *, narrowing: bool = True) -> NDArray:
    """The mean of `values` (..., ell) over `width` multipoles from ell 2, or at most ⅔·ell of them if `narrowing`."""
    ell = np.arange(values.shape[-1])
    half = np.minimum(width // 2, ell // 3) if narrowing else width // 2
    low, high = np.clip(ell - half, 2, None), np.clip(ell + half + 1, 3, len(ell))
    sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)
    return (sums[..., high] - sums[..., low]) / (high - low) * (ell >= 2)


def _smooth(values: NDArray, width: int) -> NDArray:
    """A triangle with the spread of a running mean. That turns some ripples over, and iterating grows them."""
    return running_mean(running_mean(values, round(0.7 * width)), round(0.7 * width))


def unfiltered_mean(coupling: Coupling, power: NDArray) -> NDArray:
    """The mean pseudo-spectra [sky spectrum, map spectrum, ell] of skies whose B²·C is `power` (nspectra, nell)."""
    return coupling.apply(identity(len(power), power[:, None]))


def _reach(coupling: Coupling, power: NDArray) -> NDArray:
    """The most that a unit change in F can move each pseudo-spectrum."""
    reach = np.zeros((len(power), *power.shape))
    for target, _, _, block in coupling.terms:
        reach[:, target] += power @ np.abs(coupling.blocks[block]).T
    return reach


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    return top / np.where(bottom > 0, bottom, np.inf)


def remove_sample_variance(pseudo: NDArray, control: NDArray, known_mean: NDArray, width: int = 50) -> NDArray:
    """Control variates: take from each realisation (first axis) what its unfiltered twin predicts.

    `pseudo` and its twins `control` are (realisation, ..., ell), and `known_mean` (..., ell) is the twins'
    expectation. The slope between them is smoothed over `width` multipoles.
    """
    scatter = control - control.mean(axis=0, dtype=float)
    variance = (scatter**2).mean(axis=0)
    slope = _ratio((pseudo * scatter).mean(axis=0), variance)
    return pseudo - running_mean(slope, width) * (control - known_mean)


def solve_transfer(
    pseudo: Average,
    coupling: Coupling,
    power: NDArray,
    *,
    first_guess: NDArray | None = None,
    form: str = "residual",
    smoothing: int = 50,
    iterations: int | None = None,
) -> Average:
    """Iterate `eq:transfer_iter` on the mean pseudo-spectra of skies whose B²·C is `power` (nspectra, nell).

    As printed, that equation smooths the simulated spectrum but not the model, which smears the acoustic
    peaks into F. The `residual` form smooths their difference, and divides it by the coupled spectrum: then
    no step can overshoot, however steep the spectrum.

    Parameters
    ----------
    pseudo
        [sky spectrum, map spectrum, ell], in the units of `power`.
    first_guess
        F (nell,) for every spectrum. By default it is the smoothed ratio to the unfiltered spectra.
    form
        "residual" or "printed".
    smoothing
        The width in ell.
    iterations
        By default 5 for the residual form with no first guess, and otherwise 1.
    """
    printed = form == "printed"
    diagonal = np.eye(len(power))[..., None]
    if printed:
        scale = reach = coupling.blocks[0][0].sum() * power[:, None]  # a row of M sums to fsky·w2
    else:
        scale, reach = unfiltered_mean(coupling, power), _reach(coupling, power)
    # The solution is linear in the spectra, so the deviations can be solved for alongside the mean.
    measured = np.concatenate([pseudo.mean[None], pseudo.deviations])
    if first_guess is None:
        ratio = _ratio(measured, scale) * diagonal
        transfer = running_mean(ratio, smoothing, narrowing=False) if printed else _smooth(ratio, smoothing)
    else:
        transfer = np.zeros_like(measured)
        transfer[0] = diagonal * first_guess
    if printed:
        measured = running_mean(measured, smoothing, narrowing=False)
    if iterations is None:
        iterations = 5 if first_guess is None and not printed else 1
    for _ in range(iterations):
        correction = _ratio(measured - coupling.apply(transfer * power[:, None]), reach)
        transfer += correction if printed else _smooth(correction, smoothing)
    transfer[..., :2] = 0
    return Average(transfer[0], transfer[1:])


def remainder(pseudo: Average, transfer: Average, coupling: Coupling, power: NDArray) -> Average:
    """R: what a smooth F leaves unexplained of the pseudo-spectra, per unit of B²·C at the same ell.

    With M F + R in place of M F the model holds at every ell for the skies that measured it. So smoothing
    biases no bin, however narrow or close to a filter's cut, and other skies err only by R times their difference.

    The arguments are those of `solve_transfer`, with its result as `transfer`.
    """
    mean, deviations = (
        _ratio(measured - coupling.apply(solved * power[:, None]), power[:, None])
        for measured, solved in ((pseudo.mean, transfer.mean), (pseudo.deviations, transfer.deviations))
    )
    return Average(mean, deviations)
