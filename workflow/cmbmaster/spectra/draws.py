"""What realisations are worth when siblings share a draw. Errors come from the scatter between draws."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Draws:
    """Which realisations share a draw of the noise. Siblings lie side by side.

    Attributes
    ----------
    draw
        (realisation,): a label that siblings share.
    row
        (realisation,): its row of the Hadamard matrix.
    weight
        (realisation,): the number of independent realisations that it stands for, which is 1 or less.
    """

    draw: NDArray
    row: NDArray
    weight: NDArray

    @classmethod
    def independent(cls, numbers: range) -> "Draws":
        """A draw for each realisation."""
        return cls(np.array(numbers, int), np.zeros(len(numbers), int), np.ones(len(numbers)))

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        """One after another."""
        return cls(*(np.concatenate(columns) for columns in zip(*(vars(each).values() for each in parts), strict=True)))

    def __getitem__(self, chosen: slice) -> "Draws":
        return Draws(*(column[chosen] for column in vars(self).values()))

    @property
    def starts(self) -> NDArray:
        """The index of the first realisation of each draw."""
        return np.flatnonzero(np.diff(self.draw, prepend=-1))

    @property
    def are_shared(self) -> bool:
        """Whether these labels say more than `independent` would. A sibling may lie in another batch."""
        return bool(self.row.any() or np.any(self.weight < 1))

    @property
    def dof(self) -> float:
        """The degrees of freedom of the scatter between draws, in which larger ones count for more."""
        sizes = np.add.reduceat(self.weight, self.starts)
        return float(sizes.sum() ** 2 / (sizes @ sizes) - 1)

    def groups(self, most: int) -> NDArray:
        """The starts of up to `most` runs of whole draws, of about equal weight."""
        before = (np.cumsum(self.weight) - self.weight)[self.starts]
        return self.starts[np.unique((before * most / self.weight.sum() + 1e-9).astype(int), return_index=True)[1]]

    def worth_for_mean(self, values: NDArray) -> NDArray:
        """The independent realisations (...) whose mean would be as good as that of `values` (realisation, ...)."""
        weight = (self.weight / self.weight.sum()).reshape(-1, *[1] * (values.ndim - 1))
        offsets = values - (weight * values).sum(axis=0)
        between = (np.add.reduceat(weight * offsets, self.starts) ** 2).sum(axis=0) * (1 + 1 / max(self.dof, 1e-9))
        single = (weight * offsets**2).sum(axis=0) + between
        return np.divide(single, between, out=np.full(np.shape(single), self.weight.sum()), where=between > 0)

    def worth_for_covariance(self, values: NDArray) -> float:
        """The independent realisations whose covariance would be as good as that of `values` (realisation, band).

        For Gaussian bands, the variance of a covariance grows by the squared correlation of each pair of siblings.
        That depends on the exclusive or of their rows, and is pooled over draws and bands.
        """
        count, scatter = len(values), values.std(axis=0)
        pulls = (values - values.mean(axis=0))[:, scatter > 0] / scatter[scatter > 0]
        excess = 0.0
        for lag in range(1, 2 ** int(self.row.max(initial=0)).bit_length() if pulls.size else 0):
            partner = np.arange(count) + (self.row ^ lag) - self.row
            paired = np.flatnonzero((partner >= 0) & (partner < count))
            paired = paired[self.draw[partner[paired]] == self.draw[paired]]
            if len(paired):
                excess += len(paired) / count * float(np.mean(pulls[paired] * pulls[partner[paired]])) ** 2
        return count / (1 + excess)


@dataclass(frozen=True)
class NoiseWorth:
    """The mean noise came from so many `siblings` of so many `draws`, and its error from so many `groups` of these.

    It is as accurate as that of `typical` independent realisations in the median band, and of `lowest` at low ell.
    """

    siblings: int
    draws: int
    groups: int
    typical: float
    lowest: float
