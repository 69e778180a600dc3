"""Monte Carlo means that keep their error, correlations between multipoles included."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.draws import Draws

MAX_GROUPS = 32


@dataclass(frozen=True, eq=False)
class Average:
    """A mean, and deviations (groups, ...) whose sum of squares is its variance, after any linear map too."""

    mean: NDArray
    deviations: NDArray

    @classmethod
    def of(cls, realisations: NDArray, max_groups: int = MAX_GROUPS, draws: Draws | None = None) -> "Average":
        """The mean over the first axis, with its error from the scatter of up to `max_groups` groups of whole draws."""
        if draws is not None and draws.are_shared:
            parts = (np.split(each, draws.groups(max_groups)[1:]) for each in (draws.weight, realisations))
            shares, means = [], []
            for weights, group in zip(*parts, strict=True):
                shares.append(weights.sum() / draws.weight.sum())
                means.append(np.tensordot(weights / weights.sum(), group, axes=1))
            mean, dof = np.tensordot(shares, means, axes=1), max(1, len(means) - 1)
            return cls(mean, np.array([(m - mean) * np.sqrt(s / dof) for s, m in zip(shares, means, strict=True)]))
        groups = np.array_split(realisations, min(max_groups, len(realisations)))
        mean = realisations.mean(axis=0, dtype=float)
        scale = len(realisations) * max(1, len(groups) - 1)
        deviations = [(each.mean(axis=0, dtype=float) - mean) * np.sqrt(len(each) / scale) for each in groups]
        return cls(mean, np.array(deviations))

    @classmethod
    def exact(cls, value: NDArray) -> "Average":
        """A value with no error."""
        return cls(value, np.zeros((0, *value.shape)))

    @classmethod
    def stack(cls, parts: list["Average"]) -> "Average":
        """Averages of one shape and number of groups, along a new first axis of the mean."""
        return cls(np.stack([each.mean for each in parts]), np.stack([each.deviations for each in parts], axis=1))

    def __getitem__(self, index: int) -> "Average":
        return Average(self.mean[index], self.deviations[:, index])

    @property
    def error(self) -> NDArray:
        """The standard error, in the shape of the mean."""
        return np.sqrt((self.deviations**2).sum(axis=0))
