"""Monte Carlo means that keep their error, correlations between multipoles included."""

from dataclasses import dataclass

import numpy as np

from cmbmaster.arrays import Array

MAX_GROUPS = 32


@dataclass(frozen=True, eq=False)
class Average:
    """A mean, and deviations (groups, ...) whose sum of squares is its variance, after any linear map too."""

    mean: Array
    deviations: Array

    @classmethod
    def of(cls, realisations: Array, max_groups: int = MAX_GROUPS) -> "Average":
        groups = np.array_split(realisations, min(max_groups, len(realisations)))
        mean = realisations.mean(axis=0, dtype=float)
        scale = len(realisations) * max(1, len(groups) - 1)
        deviations = [(each.mean(axis=0, dtype=float) - mean) * np.sqrt(len(each) / scale) for each in groups]
        return cls(mean, np.array(deviations))

    @classmethod
    def exact(cls, value: Array) -> "Average":
        return cls(value, np.zeros((0, *value.shape)))

    @classmethod
    def stack(cls, parts: list["Average"]) -> "Average":
        return cls(np.stack([each.mean for each in parts]), np.stack([each.deviations for each in parts], axis=1))

    def __getitem__(self, index: int) -> "Average":
        return Average(self.mean[index], self.deviations[:, index])

    @property
    def error(self) -> Array:
        return np.sqrt((self.deviations**2).sum(axis=0))
