"""The transfer function F: the fraction of the sky's power at each ell that filters and map-making let through.

It is defined by ⟨pseudo-spectrum⟩ = M F B² C, and solved for from noiseless realisations (Hivon et al. 2002, eqs. 15
and 18). Filters also turn one spectrum into another, so F is a matrix at each ell, indexed [sky spectrum, map spectrum,
ell]. For temperature it is 1×1.

An argument `power` is B² C (sky spectrum, ell): the beam-smoothed spectra of the simulated skies.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.coupling import Coupling

_DIRECTIONS = 512  # of a wave to the scan, over a quarter of a turn


def identity(nspectra: int, diagonal: NDArray) -> NDArray:
    """Return the F (nspectra, nspectra, ell) that scales each spectrum by `diagonal` (ell,) and mixes none."""
    return np.eye(nspectra)[:, :, None] * diagonal


def parallel_scan_transfer(gain: Callable[[NDArray], NDArray], speed_rad_s: float, lmax: int) -> NDArray:
    """Return the F (lmax + 1,) of a Fourier filter on parallel scans at one speed: the paper's eq. B4.

    A wave at an angle θ to the scan appears at the frequency ell · speed · cos θ / 2π. F is the mean over θ of the
    squared gain there.

    Parameters
    ----------
    gain
        The filter's factor on amplitudes, as a function of an array of frequencies in Hz.
    speed_rad_s
        The speed of the scan across the sky.
    """
    angles = (np.arange(_DIRECTIONS) + 0.5) * (np.pi / 2 / _DIRECTIONS)
    frequencies_hz = np.outer(np.arange(lmax + 1), np.cos(angles)) * speed_rad_s / (2 * np.pi)
    return (gain(frequencies_hz) ** 2).mean(axis=1)


def running_mean(values: NDArray, width: int, *, narrowing: bool = True) -> NDArray:
    """Return the running mean of `values` (..., ell) over `width` multipoles. Those below 2 are left out, and get 0.

    With `narrowing` the width is at most ⅔ ell, so that the steep rise of F at low ell is not smeared.
    """
    ell = np.arange(values.shape[-1])
    half = np.minimum(width // 2, ell // 3) if narrowing else width // 2
    low = np.clip(ell - half, 2, None)
    high = np.clip(ell + half + 1, 3, len(ell))
    sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)
    return (sums[..., high] - sums[..., low]) / (high - low) * (ell >= 2)


def unfiltered_mean(coupling: Coupling, power: NDArray) -> NDArray:
    """Return M B² C, (sky spectrum, map spectrum, ell): what each row of `power` gives if F is 1."""
    return coupling.apply(identity(len(power), power[:, None]))


def remove_sample_variance(pseudo: NDArray, control: NDArray, known_mean: NDArray, width: int = 50) -> NDArray:
    """Return pseudo-spectra with the same expectation and less scatter, by the method of control variates.

    A sky that has too much power by chance has it both with and without the filters. So each realisation loses what is
    predicted by the departure of its unfiltered twin from the known mean.

    Parameters
    ----------
    pseudo, control
        (realisation, ..., ell): the pseudo-spectra of the filtered skies, and of their unfiltered twins.
    known_mean
        (..., ell): the expectation of the twins.
    width
        The number of multipoles over which the slope of `pseudo` against `control` is smoothed.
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
    """Return a smooth F (sky spectrum, map spectrum, ell), by iterating eq. 18 of Hivon et al. (2002).

    As printed, that equation is F += (smoothed pseudo - M F B² C) / (B² C fsky w2). It smooths the simulated spectrum
    but not the model, which smears the acoustic peaks into F. The `residual` form smooths their difference instead, and
    divides it by the coupled spectrum: then no step can overshoot, however steep the spectrum.

    Parameters
    ----------
    pseudo
        (sky spectrum, map spectrum, ell): the mean pseudo-spectra of noiseless skies, in the units of `power`.
    coupling
        The window's M.
    power
        (sky spectrum, ell): B² C of those skies.
    first_guess
        F (ell,) for every spectrum. By default it is the smoothed ratio to the unfiltered spectra.
    form
        "residual" or "printed".
    smoothing
        The width in ell.
    iterations
        By default 5 for the residual form with no first guess, and otherwise 1.
    """
    # The solution is linear in the spectra, so the deviations are solved for alongside the mean, after it on one axis.
    measured = np.concatenate([pseudo.mean[None], pseudo.deviations])
    guess = None
    if first_guess is not None:
        guess = np.zeros_like(measured)
        guess[0] = identity(len(power), first_guess)

    if iterations is None:
        iterations = 5 if form != "printed" and guess is None else 1
    iterate = _iterate_as_printed if form == "printed" else _iterate_on_residuals
    transfer = iterate(measured, coupling, power, guess, smoothing, iterations)
    transfer[..., :2] = 0
    return Average(transfer[0], transfer[1:])


def _iterate_as_printed(
    measured: NDArray, coupling: Coupling, power: NDArray, transfer: NDArray | None, smoothing: int, iterations: int
) -> NDArray:
    """Return F by the paper's iteration, from a first guess `transfer` shaped like `measured`, or from none."""
    scale = coupling.blocks[0][0].sum() * power[:, None]  # a row of M sums to fsky·w2
    if transfer is None:
        ratio = _ratio(measured, scale) * np.eye(len(power))[..., None]
        transfer = running_mean(ratio, smoothing, narrowing=False)

    smoothed = running_mean(measured, smoothing, narrowing=False)
    for _ in range(iterations):
        transfer += _ratio(smoothed - coupling.apply(transfer * power[:, None]), scale)
    return transfer


def _iterate_on_residuals(
    measured: NDArray, coupling: Coupling, power: NDArray, transfer: NDArray | None, smoothing: int, iterations: int
) -> NDArray:
    """Return F by smoothing each correction, from a first guess `transfer` shaped like `measured`, or from none."""
    if transfer is None:
        ratio = _ratio(measured, unfiltered_mean(coupling, power)) * np.eye(len(power))[..., None]
        transfer = _smooth(ratio, smoothing)

    reach = _reach(coupling, power)
    for _ in range(iterations):
        correction = _ratio(measured - coupling.apply(transfer * power[:, None]), reach)
        transfer += _smooth(correction, smoothing)
    return transfer


def remainder(pseudo: Average, transfer: Average, coupling: Coupling, power: NDArray) -> Average:
    """Return R = (pseudo - M F B² C) / (B² C): what a smooth F leaves unexplained at each ell.

    With M F + R in place of M F the model holds at every ell for the skies that measured it. So smoothing
    biases no bin, however narrow or close to a filter's cut, and other skies err only by R times their difference.

    Parameters
    ----------
    pseudo, transfer
        The mean pseudo-spectra of noiseless skies, and the F from them. Like R, (sky spectrum, map spectrum, ell).
    coupling, power
        The window's M, and B² C (sky spectrum, ell) of those skies.
    """

    def unexplained(measured: NDArray, solved: NDArray) -> NDArray:
        return _ratio(measured - coupling.apply(solved * power[:, None]), power[:, None])

    return Average(unexplained(pseudo.mean, transfer.mean), unexplained(pseudo.deviations, transfer.deviations))


def _smooth(values: NDArray, width: int) -> NDArray:
    """Smooth `values` (..., ell) with a triangle that has the spread of a running mean of this `width`.

    A single running mean turns some ripples upside down, and iterating would grow those.
    """
    return running_mean(running_mean(values, round(0.7 * width)), round(0.7 * width))


def _reach(coupling: Coupling, power: NDArray) -> NDArray:
    """Return the most (sky spectrum, map spectrum, ell) that a unit change in F can move each pseudo-spectrum."""
    reach = np.zeros((len(power), *power.shape))
    for term in coupling.terms:
        reach[:, term.target] += power @ np.abs(coupling.blocks[term.block]).T
    if coupling.lowest is not None:
        reach[..., : coupling.lowest.shape[1]] = np.tensordot(power, np.abs(coupling.lowest).sum(axis=2), axes=(1, 2))
    return reach


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    """Return `top` / `bottom`, and 0 wherever `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)
