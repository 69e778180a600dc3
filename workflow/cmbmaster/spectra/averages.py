"""Monte Carlo means that keep their errors, and what realisations are worth when they are not independent.

Drawing time-ordered noise is costly, so one *draw* can make several realisations, called *siblings*, by changing the
signs of its independent parts (see `instrument.siblings`). Each sibling is an exact realisation, but siblings are
slightly correlated. So errors come from the scatter between whole draws, and the *worth* of some realisations is the
number of independent ones that would be as accurate.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_GROUPS = 32  # of realisations, whose scatter gives the error of a mean to about 13%


@dataclass(frozen=True, eq=False)
class Average:
    """A Monte Carlo mean with its error, correlations between multipoles included.

    Attributes
    ----------
    mean
        Of any shape (...).
    deviations
        (group, ...): how far the mean of each group of realisations lies from `mean`, scaled so that the squares add
        up to the variance of `mean`. Any linear operation, such as binning, applies to both and keeps that true.
    """

    mean: NDArray
    deviations: NDArray

    @classmethod
    def of(cls, realisations: NDArray, max_groups: int = MAX_GROUPS, draws: "Draws | None" = None) -> "Average":
        """Return the mean of `realisations` (realisation, ...), with its error from up to `max_groups` groups of them.

        If `draws` says that some are siblings, they are weighted as it says, and each group holds whole draws.
        """
        if draws is not None and draws.are_shared:
            return cls._of_siblings(realisations, max_groups, draws)

        groups = np.array_split(realisations, min(max_groups, len(realisations)))
        mean = realisations.mean(axis=0, dtype=float)
        scale = len(realisations) * max(1, len(groups) - 1)
        deviations = [(group.mean(axis=0, dtype=float) - mean) * np.sqrt(len(group) / scale) for group in groups]
        return cls(mean, np.array(deviations))

    @classmethod
    def _of_siblings(cls, realisations: NDArray, max_groups: int, draws: "Draws") -> "Average":
        """Return the weighted mean of realisations, with its error from groups of whole draws."""
        bounds = draws.groups(max_groups)[1:]
        fractions = []
        means = []
        for weights, group in zip(np.split(draws.weight, bounds), np.split(realisations, bounds), strict=True):
            fractions.append(weights.sum() / draws.weight.sum())
            means.append(np.tensordot(weights / weights.sum(), group, axes=1))

        mean = np.tensordot(fractions, means, axes=1)
        dof = max(1, len(means) - 1)
        deviations = [
            (group_mean - mean) * np.sqrt(fraction / dof) for fraction, group_mean in zip(fractions, means, strict=True)
        ]
        return cls(mean, np.array(deviations))

    @classmethod
    def exact(cls, value: NDArray) -> "Average":
        """Return a `value` that has no Monte Carlo error, and so no deviations."""
        return cls(value, np.zeros((0, *value.shape)))

    @classmethod
    def stack(cls, parts: list["Average"]) -> "Average":
        """Join averages of one shape and one number of groups, along a new first axis of the mean."""
        mean = np.stack([part.mean for part in parts])
        deviations = np.stack([part.deviations for part in parts], axis=1)
        return cls(mean, deviations)

    def __getitem__(self, index: int) -> "Average":
        """Return the average at one `index` along the first axis of the mean."""
        return Average(self.mean[index], self.deviations[:, index])

    @property
    def error(self) -> NDArray:
        """The standard error of the mean, in the mean's shape."""
        return np.sqrt((self.deviations**2).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Draws:
    """Which of some realisations are siblings, made from one draw of the noise. Siblings lie side by side.

    Attributes
    ----------
    draw
        (realisation,): a number that labels each one's draw.
    row
        (realisation,): the row of the Hadamard matrix that gave each one's signs.
    weight
        (realisation,): the number of independent realisations that each one stands for, which is 1 or less.
    """

    draw: NDArray
    row: NDArray
    weight: NDArray

    @classmethod
    def independent(cls, numbers: range) -> "Draws":
        """Return the labels of realisations with these `numbers` that each have a draw of their own."""
        return cls(np.array(numbers, int), np.zeros(len(numbers), int), np.ones(len(numbers)))

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        """Return the labels of several batches of realisations, laid end to end."""
        return cls(
            np.concatenate([part.draw for part in parts]),
            np.concatenate([part.row for part in parts]),
            np.concatenate([part.weight for part in parts]),
        )

    def __getitem__(self, chosen: slice) -> "Draws":
        """Return the labels of a slice of the realisations."""
        return Draws(self.draw[chosen], self.row[chosen], self.weight[chosen])

    @property
    def starts(self) -> NDArray:
        """The index (draw,) of the first realisation of each draw."""
        return np.flatnonzero(np.diff(self.draw, prepend=-1))

    @property
    def are_shared(self) -> bool:
        """Whether any of the realisations has a sibling, which may lie in another batch."""
        return bool(self.row.any() or np.any(self.weight < 1))

    @property
    def dof(self) -> float:
        """The degrees of freedom of the scatter between draws: their number less 1, or fewer if they are unequal."""
        sizes = np.add.reduceat(self.weight, self.starts)
        return float(sizes.sum() ** 2 / (sizes @ sizes) - 1)

    def groups(self, most: int) -> NDArray:
        """Return the first realisation of each of up to `most` groups of whole draws, of about equal weight."""
        weight_before = (np.cumsum(self.weight) - self.weight)[self.starts]
        group_of_draw = (weight_before * most / self.weight.sum() + 1e-9).astype(int)
        _, first_draws = np.unique(group_of_draw, return_index=True)
        return self.starts[first_draws]

    def worth_for_mean(self, values: NDArray) -> NDArray:
        """Return how many independent realisations (...) would give as good a mean as `values` (realisation, ...).

        That is the variance of one realisation over the variance of their weighted mean.
        """
        weight = self.weight / self.weight.sum()
        weight = np.expand_dims(weight, tuple(range(1, values.ndim)))
        offsets = values - (weight * values).sum(axis=0)

        # Offsets from the sample's own mean are too small. The last term of each variance makes up for that.
        by_draw = np.add.reduceat(weight * offsets, self.starts)
        variance_of_mean = (by_draw**2).sum(axis=0) * (1 + 1 / max(self.dof, 1e-9))
        variance_of_one = (weight * offsets**2).sum(axis=0) + variance_of_mean

        worth = np.full(np.shape(variance_of_one), self.weight.sum())  # where nothing scatters
        return np.divide(variance_of_one, variance_of_mean, out=worth, where=variance_of_mean > 0)

    def worth_for_covariance(self, values: NDArray) -> float:
        """Return how many independent realisations would give as good a covariance as `values` (realisation, band).

        For N realisations of Gaussian bands that is N / (1 + Σ ρ²), summed over the correlations ρ of a realisation
        with its siblings. ρ depends on the exclusive or of the two rows, and is pooled over draws and bands.
        """
        count = len(values)
        scatter = values.std(axis=0)
        pulls = (values - values.mean(axis=0))[:, scatter > 0] / scatter[scatter > 0]
        if pulls.size == 0:
            return float(count)

        nrows = 2 ** int(self.row.max(initial=0)).bit_length()
        squared_correlations = 0.0
        for xor in range(1, nrows):
            partner = np.arange(count) + (self.row ^ xor) - self.row
            paired = np.flatnonzero((partner >= 0) & (partner < count))
            paired = paired[self.draw[partner[paired]] == self.draw[paired]]
            if len(paired):
                correlation = float(np.mean(pulls[paired] * pulls[partner[paired]]))
                squared_correlations += len(paired) / count * correlation**2
        return count / (1 + squared_correlations)


@dataclass(frozen=True)
class NoiseWorth:
    """How accurate a mean noise spectrum is that came from siblings, for the report.

    Attributes
    ----------
    siblings, draws
        The number of realisations, and of the independent draws that made them.
    groups
        The number of groups of draws whose scatter gave the error of the mean.
    typical, lowest
        The number of independent realisations that would be as accurate, in the median band and at low ell.
    """

    siblings: int
    draws: int
    groups: int
    typical: float
    lowest: float
