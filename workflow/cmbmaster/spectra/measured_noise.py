"""From the spectra of the differences of splits to a smooth noise spectrum, and to a model that can be drawn."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import joint_spectra
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.splits import Splits

_MODES = 5000  # that are averaged where the widths allow it, which measures the noise to 2%
_WIDTHS = ((1, 0.02), (2, 0.25))  # the least and the most rms width in ell, as a constant and a fraction of ell
_ITERATIONS = 8


def smoothed_noise(
    noise: NDArray, pairs: Sequence[tuple[int, int]], splits: Splits, mode_fractions: NDArray
) -> NDArray:
    """`SplitSpectra.noise` (pair, spectrum, ell), smoothed in ell. At each ell it is still a covariance.

    `mode_fractions` (pair, spectrum) are the windows', as in `Calibration`.
    """
    smooth, nfields = np.zeros_like(noise), round(noise.shape[1] ** 0.5)
    for group in splits.groups:
        fraction = min(mode_fractions[pairs.index((a, a))].min() for a in group) * (splits.counts[group[0]] - 1)
        matrix = smooth_spectra(joint_spectra(noise, pairs, group), fraction)[0]
        blocks = matrix.reshape(len(group), nfields, len(group), nfields, -1)
        for pair, (a, b) in enumerate(pairs):
            if a in group and b in group:
                smooth[pair] = blocks[group.index(a), :, group.index(b)].reshape(noise.shape[1:])
    return smooth


def smooth_spectra(spectra: NDArray, fraction: float) -> tuple[NDArray, NDArray]:
    """Smooth the `spectra` (n, n, ell) between some fields, each measured from `fraction` · (2 ell + 1) modes.

    A power law is fitted round each multipole and divided out first, so a steep spectrum keeps its level. Also
    returns the relative error (ell,) of the result. Below ell 2 both repeat that of ell 2.
    """
    ell = np.arange(2.0, spectra.shape[-1])
    modes = fraction * (2 * ell + 1)
    width = np.clip(_MODES / (2 * np.sqrt(np.pi) * modes), *(a + b * ell for a, b in _WIDTHS))
    kernel = np.exp(-0.5 * ((ell[:, None] - ell) / width) ** 2) * modes[:, None]  # (measured, smoothed)
    kernel /= kernel.sum(axis=0)
    power = np.einsum("iil->il", spectra)[:, 2:]
    logs, x = np.log(np.maximum(power, 1e-14 * power.max(axis=1, keepdims=True) + 1e-150)), np.log(ell)
    centre, level = x @ kernel, logs @ kernel
    slope = ((logs * x) @ kernel - level * centre) / (x**2 @ kernel - centre**2 + 1e-12)
    scale = np.exp((level + slope * (x - centre)) / 2)
    scale = scale[:, None] * scale
    smooth, error = (spectra[..., 2:] / scale) @ kernel * scale, np.sqrt(2 / modes @ kernel**2)
    return np.pad(smooth, ((0, 0), (0, 0), (2, 0)), "edge"), np.pad(error, (2, 0), "edge")


def stationary_noise(
    pseudo: NDArray, error: NDArray, gains: NDArray, couplings: Sequence[Coupling]
) -> tuple[NDArray, NDArray]:
    """Noise that has these smooth pseudo-spectra: white in the pixels, plus a part that stops at lmax.

    Parameters
    ----------
    pseudo, error
        From `smooth_spectra`, for the n fields of some maps: T, E and B of the first, then of the second, and so on.
    gains
        (n, n): the mean over the sphere of the product of each two fields' windows.
    couplings
        Of each map with itself.

    Returns
    -------
    tuple
        The white C_ell (n,), and a triangular root (n, n, ell) of the spectra of the rest.
    """
    nfields, level = couplings[0].nfields, pseudo / gains[..., None]
    power = np.einsum("iil->il", level)
    scale = np.sqrt(power) + 1e-150
    correlation = (level / (scale[:, None] * scale)).transpose(2, 0, 1)
    upper = slice(len(error) // 2, None)
    white = np.minimum((power * (1 + error)).min(axis=1), power[:, upper].mean(axis=1))
    white *= np.clip(np.linalg.eigvalsh(correlation[upper].mean(axis=0))[0], 0, 1)  # white noise is not shared
    if nfields == 3:
        white[1::3] = white[2::3] = np.minimum(white[1::3], white[2::3])
    wanted = np.maximum(power - white[:, None], 0) * (np.arange(len(error)) > 1)
    rest, own_gains, slack = wanted.copy(), np.diag(gains)[:, None], 0.05 * power + 1e-300
    for _ in range(_ITERATIONS):
        seen = [
            each.apply(_autos(part))
            for each, part in zip(couplings, rest.reshape(-1, nfields, len(error)), strict=True)
        ]
        rest *= (wanted + slack) / (np.concatenate([each[:: nfields + 1] for each in seen]) / own_gains + slack)
    left = correlation - np.eye(len(white)) * np.minimum(white[:, None] / scale**2, 1).T[:, None]
    return white, correlation_roots(left) * np.sqrt(rest)[:, None]


def _autos(power: NDArray) -> NDArray:
    """Spectra (nfields², ell) that have only these auto-spectra (nfields, ell)."""
    return (np.eye(len(power))[..., None] * power).reshape(-1, power.shape[-1])


def correlation_roots(matrices: NDArray) -> NDArray:
    """Triangular roots (n, n, ell) of the correlations of `matrices` (ell, n, n), once these are made positive."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.linalg.cholesky(vectors * np.maximum(values, 1e-10)[:, None] @ vectors.transpose(0, 2, 1))
    return (roots / np.linalg.norm(roots, axis=2, keepdims=True)).transpose(1, 2, 0)
