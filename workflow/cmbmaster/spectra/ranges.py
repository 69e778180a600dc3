"""The response to power that the processing moves far in ell, measured in a few broad ranges.

A transfer function takes what appears at ell to come from near ell. That is wrong where a filter scatters power, or
leaks the large scales of T into B. So the spectrum p of the probe (see `sky.probes`) is cut into *ranges*, p = Σ h_k p,
where the h_k are overlapping triangles that add up to 1, and each range is simulated by itself. Any sky C is then
resolved into ranges, C ≈ Σ a_k h_k p, and only what is left over is taken to stay near its own ell.

`docs/method.md` has the whole model, in which these are the terms X and v.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.transfer import running_mean

_GROUPS = 8  # of draws, for the Monte Carlo error: each is as large in a store as the mean


def range_profiles(count: int, lmax: int) -> NDArray:
    """Return the ranges' profiles h (count, lmax + 1): triangles at even steps in ell^¼ that add up to 1 from ell 2."""
    root = np.arange(lmax + 1) ** 0.25
    peaks = np.linspace(root[2], root[-1], count)
    triangles = np.array([np.interp(root, peaks, unit) for unit in np.eye(count)])
    return triangles * (root >= root[2])


def range_weights(profiles: NDArray, probe: NDArray, beam_power: NDArray) -> NDArray:
    """Return the weights v (sky spectrum, range, ell) that resolve a sky C into ranges.

    v_k · C are the amplitudes a_k for which Σ a_k h_k · probe best fits C. The fit is weighted by the variance of the
    beam-smoothed probe, times ell. Without that factor the first few multipoles of a sky far redder than the probe, as
    dust is in BB, would set all the amplitudes ringing.

    Parameters
    ----------
    profiles
        (range, ell): h, from `range_profiles`.
    probe, beam_power
        (sky spectrum, ell): the probe's C_ell in µK², and B².
    """
    ell = np.arange(probe.shape[1])
    weighted = ell * (2 * ell + 1) * beam_power[:, None] * profiles
    normal_matrix = weighted @ (probe[:, None] * profiles).transpose(0, 2, 1)

    # A beam spreads the diagonal over many orders of magnitude. So it is scaled to 1, and hidden ranges are dropped.
    size = np.sqrt(np.einsum("ikk->ik", normal_matrix))[..., None]
    visible = size > 1e-12 * size.max(axis=1, keepdims=True)
    scale = np.divide(1, size, out=np.zeros_like(size), where=visible)
    inverse = np.linalg.pinv(scale * normal_matrix * scale.transpose(0, 2, 1), hermitian=True)
    return scale * (inverse @ (scale * weighted))


@dataclass(frozen=True, eq=False)
class Ranges:
    """The mean pseudo-spectra that each range of ell of the probe gives one pair of maps.

    They are held as `excess + fraction · total`, where the total is that of the whole probe. That is known far better
    from the signal realisations than from the few draws of the ranges. Taking it from there cancels the sample variance
    of all the power that stays near its own ell.

    Attributes
    ----------
    probe
        (sky spectrum, ell): the whole probe's C_ell in µK².
    weights
        (sky spectrum, range, ell): from `range_weights`, to resolve a sky into ranges.
    fraction
        (range, sky spectrum, map spectrum, ell): each range's smoothed fraction of the total. They add up to 1.
    excess
        The same shape, in µK²: what each range gives beyond its fraction. They add up to 0.
    """

    probe: NDArray
    weights: NDArray
    fraction: NDArray
    excess: Average

    @classmethod
    def measure(cls, pseudo: NDArray, probe: NDArray, weights: NDArray) -> "Ranges":
        """Return the mean of the `pseudo`-spectra (draw, range, sky spectrum, map spectrum, ell) of the ranges.

        `probe` and `weights` become the attributes of those names.
        """
        # Any fractions that add up to 1 would be unbiased. Those of the rms leave little scatter.
        rms = np.sqrt(np.mean(np.square(pseudo, dtype=float), axis=0))
        total = rms.sum(axis=0)
        fraction = running_mean(rms / np.where(total > 0, total, np.inf), pseudo.shape[-1] // 16)
        fraction += (1 - fraction.sum(axis=0)) / len(fraction)

        excess = pseudo - fraction.astype(pseudo.dtype) * pseudo.sum(axis=1, keepdims=True)
        return cls(probe, weights, fraction, Average.of(excess, _GROUPS))

    @property
    def spectra(self) -> NDArray:
        """The probe's C_ell in each range, h_k p, as (sky spectrum, range, ell)."""
        return self.probe[:, None] * range_profiles(len(self.fraction), self.probe.shape[1] - 1)

    def amplitudes(self, cl: NDArray) -> NDArray:
        """Return the amplitudes (sky spectrum, range) on `spectra` that best fit a sky's `cl` (sky spectrum, ell)."""
        return np.einsum("ikl,il->ik", self.weights, cl)
