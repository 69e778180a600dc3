"""From the spectra of the differences of splits to a smooth noise spectrum, and to a model that can be drawn.

The estimate from splits needs no noise model, but its errors do. The sky cancels in differences of splits, so those
measure the noise, though with the scatter of a single realisation.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import auto_slice, correlation_roots, joint_spectra
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.splits import Splits

_MODES = 5000  # that are averaged where the limits on the width allow it, which measures the noise to 2%
_ITERATIONS = 8  # that undo the window's coupling


def smoothed_noise(
    noise: NDArray, pairs: Sequence[tuple[int, int]], splits: Splits, mode_fractions: NDArray
) -> NDArray:
    """Return measured noise pseudo-spectra (pair, spectrum, ell), smoothed in ell and still a covariance at each ell.

    Parameters
    ----------
    noise
        (pair, spectrum, ell) in µK²: `SplitSpectra.noise`.
    pairs
        The indices of the two maps of each pair.
    splits
        How the maps are split. The result is 0 for maps that are whole, and between different instruments.
    mode_fractions
        (pair, spectrum): the fraction of the sky's modes that the windows leave.
    """
    nfields = round(noise.shape[1] ** 0.5)
    smooth = np.zeros_like(noise)
    for group in splits.groups:
        least_fraction = min(mode_fractions[pairs.index((a, a))].min() for a in group)
        differences = splits.counts[group[0]] - 1
        matrix, _ = smooth_spectra(joint_spectra(noise, pairs, group), least_fraction * differences)

        blocks = matrix.reshape(len(group), nfields, len(group), nfields, -1)
        for pair, (a, b) in enumerate(pairs):
            if a in group and b in group:
                smooth[pair] = blocks[group.index(a), :, group.index(b)].reshape(noise.shape[1:])
    return smooth


def smooth_spectra(spectra: NDArray, fraction: float) -> tuple[NDArray, NDArray]:
    """Smooth the spectra between n fields with a Gaussian in ell.

    A power law is fitted round each multipole and divided out first, so a steep spectrum keeps its level.

    Parameters
    ----------
    spectra
        (n, n, ell).
    fraction
        Each multipole was measured from `fraction` · (2 ell + 1) modes.

    Returns
    -------
    tuple
        The smooth spectra (n, n, ell), and their relative error (ell,). Below ell 2 both repeat their values there.
    """
    ell = np.arange(2.0, spectra.shape[-1])
    modes = fraction * (2 * ell + 1)
    narrowest = 1 + 0.02 * ell
    widest = 2 + 0.25 * ell
    rms_width = np.clip(_MODES / (2 * np.sqrt(np.pi) * modes), narrowest, widest)
    kernel = np.exp(-0.5 * ((ell[:, None] - ell) / rms_width) ** 2) * modes[:, None]  # (measured, smoothed)
    kernel /= kernel.sum(axis=0)

    power = np.einsum("iil->il", spectra)[:, 2:]
    amplitude = np.exp(_local_power_law(power, ell, kernel) / 2)
    scale = amplitude[:, None] * amplitude
    smooth = (spectra[..., 2:] / scale) @ kernel * scale
    error = np.sqrt(2 / modes @ kernel**2)
    return np.pad(smooth, ((0, 0), (0, 0), (2, 0)), "edge"), np.pad(error, (2, 0), "edge")


def _local_power_law(power: NDArray, ell: NDArray, kernel: NDArray) -> NDArray:
    """Return ln `power` (n, ell) at each ell, on the line in ln(ell) that fits it with that column of `kernel`."""
    x = np.log(ell)
    y = np.log(np.maximum(power, 1e-14 * power.max(axis=1, keepdims=True) + 1e-150))
    mean_x = x @ kernel
    mean_y = y @ kernel
    slope = ((y * x) @ kernel - mean_y * mean_x) / (x**2 @ kernel - mean_x**2 + 1e-12)
    return mean_y + slope * (x - mean_x)


def stationary_noise(
    pseudo: NDArray, error: NDArray, gains: NDArray, couplings: Sequence[Coupling]
) -> tuple[NDArray, NDArray]:
    """Model noise that has some smooth pseudo-spectra: as white noise in the pixels, plus a part that stops at lmax.

    The n fields are T, E and B of the first of some maps, then those of the second, and so on.

    Parameters
    ----------
    pseudo, error
        The pseudo-spectra (n, n, ell) and their relative error (ell,), from `smooth_spectra`.
    gains
        (n, n): the mean over the sphere of the product of each two fields' windows.
    couplings
        The coupling of each map with itself.

    Returns
    -------
    tuple
        The white C_ell (n,), and a triangular root (n, n, ell) of the spectra of the rest.
    """
    level = pseudo / gains[..., None]
    power = np.einsum("iil->il", level)
    scale = np.sqrt(power) + 1e-150
    correlation = (level / (scale[:, None] * scale)).transpose(2, 0, 1)

    white = _white_levels(power, error, correlation, couplings[0].nfields)
    rest = _coloured_power(power, white, np.diag(gains), couplings)
    white_fraction = np.minimum(white[:, None] / scale**2, 1)
    correlation_of_rest = correlation - np.eye(len(white)) * white_fraction.T[:, None]
    return white, correlation_roots(correlation_of_rest) * np.sqrt(rest)[:, None]


def _white_levels(power: NDArray, error: NDArray, correlation: NDArray, nfields: int) -> NDArray:
    """Return the most white noise (n,) that fits under the `power` (n, ell) of each field, within its `error`.

    White noise is independent between fields, so it is limited by their `correlation` (ell, n, n) too.
    """
    upper_half = slice(len(error) // 2, None)
    white = np.minimum((power * (1 + error)).min(axis=1), power[:, upper_half].mean(axis=1))
    independent_fraction = np.linalg.eigvalsh(correlation[upper_half].mean(axis=0))[0]
    white *= np.clip(independent_fraction, 0, 1)
    if nfields == 3:  # white noise in Q and U has equal E and B
        white[1::3] = white[2::3] = np.minimum(white[1::3], white[2::3])
    return white


def _coloured_power(power: NDArray, white: NDArray, gains: NDArray, couplings: Sequence[Coupling]) -> NDArray:
    """Return the C_ell (n, ell) that the windows couple into the part of `power` (n, ell) above `white` (n,).

    Each iteration multiplies by what is wanted over what is seen, so the result stays positive.
    """
    nfields = couplings[0].nfields
    nell = power.shape[1]
    wanted = np.maximum(power - white[:, None], 0) * (np.arange(nell) > 1)
    slack = 0.05 * power + 1e-300  # keeps the ratio near 1 where little is wanted

    rest = wanted.copy()
    for _ in range(_ITERATIONS):
        seen = []
        for coupling, autos in zip(couplings, rest.reshape(-1, nfields, nell), strict=True):
            spectra = np.zeros((nfields**2, nell))
            spectra[auto_slice(nfields)] = autos
            seen.append(coupling.apply(spectra)[auto_slice(nfields)])
        rest *= (wanted + slack) / (np.concatenate(seen) / gains[:, None] + slack)
    return rest
