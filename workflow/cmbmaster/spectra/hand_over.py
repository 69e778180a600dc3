"""A statistic that is the optimal one up to a multipole `top`, and the pseudo-spectrum above.

Up to `top` the pseudo-alm of a map are replaced by its weighted alm Yᵀ Rᵀ C⁻¹ d (see `spectra.optimal`), times *scales*
that give them the size of pseudo-alm. The statistic is then still one spectrum, smooth across `top`, with one kernel,
so any bins can be solved for. Binning undoes the scales, and so they change no band below the hand-over.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import auto_slice, outer
from cmbmaster.spectra.coupling import Coupling


@dataclass(frozen=True, eq=False)
class OptimalRows:
    """All that is needed to solve for the multipoles up to `top` of the statistic. A `row` axis runs over those.

    Attributes
    ----------
    kernels
        (pair, spectrum, row, sky spectrum, ell): what takes B² C to the mean statistic.
    is_exact
        Whether the kernels hold all that was done to the sky. If not, they stand where the coupling M does, and
        realisations measure a transfer function for them.
    scales
        (map, field, row): the factors on the weighted alm. They are 0 where those hold no sky.
    assumed
        (map, spectrum, row): each map's mean statistic in µK², if the sky and the noise were as its weights assume.
    mode_fractions
        (map, field, row): the fraction of the sky's modes that the weights keep.
    beyond
        (pair, sky field, spectrum, row): the mean statistic of a sky that starts above lmax, for a B² C of 1 there.
    """

    kernels: NDArray
    is_exact: bool
    scales: NDArray
    assumed: NDArray
    mode_fractions: NDArray
    beyond: NDArray

    @property
    def top(self) -> int:
        """The last multipole of the optimal statistic."""
        return int(self.scales.shape[-1]) - 1

    def couplings(self, of_windows: Sequence[Coupling]) -> tuple[Coupling, ...]:
        """Return each pair's coupling for the transfer function, given those of its windows.

        Exact kernels need no transfer function, so that is then the one of the pseudo-spectra.
        """
        if self.is_exact:
            return tuple(of_windows)
        return tuple(replace(each, lowest=kernel) for each, kernel in zip(of_windows, self.kernels, strict=True))

    def only(self, index: int, pair: int) -> "OptimalRows":
        """Return the rows of the map `index` alone, whose `pair` with itself is given."""
        return replace(
            self,
            kernels=self.kernels[[pair]],
            scales=self.scales[[index]],
            assumed=self.assumed[[index]],
            mode_fractions=self.mode_fractions[[index]],
            beyond=self.beyond[[pair]],
        )

    def weights(self, pairs: Sequence[tuple[int, int]], bins: Bins) -> NDArray:
        """Return the factors (pair, spectrum, ell) on the statistic that make P the best sum over each of the `bins`.

        That sum is the one of the likelihood's gradient, (2 ell + 1) Q times the unscaled statistic. The factors have
        a mean of 1 over the optimal multipoles of each bin, and are 1 above `top`.
        """
        rows = slice(2, self.top + 1)
        members = bins.members[:, rows]
        best = (2 * np.arange(2, self.top + 1) + 1) * bins.Q.sum(axis=1)[rows] / bins.P.sum(axis=0)[rows]
        scales = np.array([outer(self.scales[a], self.scales[b]) for a, b in pairs])[..., rows]
        factors = best / np.where(scales > 0, scales, np.inf)
        means = (factors @ members.T) @ members / (members.sum(axis=1) @ members)

        weights = np.ones((*scales.shape[:2], bins.edges[-1]))
        weights[..., rows] = factors / np.where(means > 0, means, np.inf)
        return weights

    def modes(self, pairs: Sequence[tuple[int, int]], binning: NDArray) -> NDArray:
        """Return how many modes (pair, spectrum, bin) of equal weight would scatter as the optimal rows of each bin do.

        `binning` (pair, spectrum, bin, row) is P times the `weights`.
        """
        nfields = self.scales.shape[1]
        amplitudes = np.sqrt(np.maximum(self.assumed[:, auto_slice(nfields)], 0))
        root_modes = np.sqrt((2 * np.arange(self.top + 1) + 1) * self.mode_fractions)
        power, modes = (np.array([outer(each[a], each[b]) for a, b in pairs]) for each in (amplitudes, root_modes))

        parts = binning * power[:, :, None]
        variance = np.sum(parts**2 / np.where(modes > 0, modes, np.inf)[:, :, None], axis=-1)
        return np.asarray(parts.sum(axis=-1) ** 2 / np.where(variance > 0, variance, np.inf))
