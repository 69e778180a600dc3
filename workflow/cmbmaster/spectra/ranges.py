"""Broad, overlapping ranges of ell, and how a sky is resolved into them. `docs/method.md` has the model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.transfer import running_mean

_GROUPS = 8  # of draws, for the Monte Carlo error: each is as large in a store as the mean


def range_profiles(count: int, lmax: int) -> NDArray:
    """h (count, lmax + 1): triangles at even steps in the fourth root of ell, that add up to 1 from ell 2."""
    root = np.arange(lmax + 1) ** 0.25
    peaks = np.linspace(root[2], root[-1], count)
    return np.array([np.interp(root, peaks, unit) for unit in np.eye(count)]) * (root >= root[2])


def range_weights(profiles: NDArray, probe: NDArray, beam_power: NDArray) -> NDArray:
    """v (sky spectrum, range, ell): v · C are the amplitudes a for which Σ a h · probe best fits C.

    The fit is weighted by the variance of the beam-smoothed probe, times ell. Without that factor the first few
    multipoles of a sky far redder than the probe, as dust is in BB, would set all the amplitudes ringing.

    `profiles` is h (range, ell). `probe` in µK² and `beam_power` are (sky spectrum, ell).
    """
    ell = np.arange(probe.shape[1])
    weighted = ell * (2 * ell + 1) * beam_power[:, None] * profiles
    gram = weighted @ (probe[:, None] * profiles).transpose(0, 2, 1)
    size = np.sqrt(np.einsum("ikk->ik", gram))[..., None]  # a beam spreads these over many orders of magnitude
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-12 * size.max(axis=1, keepdims=True))
    return scale * (np.linalg.pinv(scale * gram * scale.transpose(0, 2, 1), hermitian=True) @ (scale * weighted))


@dataclass(frozen=True, eq=False)
class Ranges:
    """What each range of the probe gives the pseudo-spectra of one pair of maps: `excess + share · total`.

    The total is known far better from the signal realisations than from the few draws of the ranges. Taking it
    from there cancels the sample variance of all the power that stays near its own ell.
    """

    probe: NDArray  # (sky spectrum, ell)
    weights: NDArray  # (sky spectrum, range, ell)
    share: NDArray  # (range, sky spectrum, map spectrum, ell), adding up to 1
    excess: Average  # the same shape, adding up to 0

    @classmethod
    def measure(cls, pseudo: NDArray, probe: NDArray, weights: NDArray) -> "Ranges":
        """From pseudo-spectra (draw, range, sky spectrum, map spectrum, ell). Any shares would be unbiased.

        `probe` and `weights` are kept as they are given.
        """
        size = np.sqrt(np.mean(np.square(pseudo, dtype=float), axis=0))
        total = size.sum(axis=0)
        share = running_mean(size / np.where(total > 0, total, np.inf), pseudo.shape[-1] // 16)
        share += (1 - share.sum(axis=0)) / len(share)
        excess = pseudo - share.astype(pseudo.dtype) * pseudo.sum(axis=1, keepdims=True)
        return cls(probe, weights, share, Average.of(excess, _GROUPS))

    @property
    def spectra(self) -> NDArray:
        """The probe in each range, as (sky spectrum, range, ell)."""
        return self.probe[:, None] * range_profiles(len(self.share), self.probe.shape[1] - 1)

    def amplitudes(self, cl: NDArray) -> NDArray:
        """a (sky spectrum, range) of sky spectra (sky spectrum, ell)."""
        return np.einsum("ikl,il->ik", self.weights, cl)
