"""The binning operators P and Q."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.spectra.components import dl_factor

MAX_CONDITION = 100.0


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins [lo, hi) that cover 2 to lmax: the user's, and a guard bin at either end where needed.

    `edges` is (bin + 1,), `reported` is (bin,), and `flat` is what is constant across a bin: "Dl" or "Cl".
    """

    edges: NDArray
    reported: NDArray  # false for the guard bins
    flat: str = "Dl"

    @classmethod
    def covering(cls, edges: Sequence[int], lmax: int, flat: str = "Dl") -> "Bins":
        """The bins that report those between `edges`, which increase from 2 or more to lmax + 1 or less."""
        given = np.asarray(edges)
        usable = given.ndim == 1 and len(given) > 1 and np.all(given == np.round(given))
        if not (usable and np.all(np.diff(given) > 0) and given[0] >= 2 and given[-1] <= lmax + 1):
            raise InputError(f"edges must be two or more increasing integers from 2 to lmax + 1 = {lmax + 1}")
        if flat not in ("Dl", "Cl"):
            raise InputError(f"flat must be 'Dl' or 'Cl', not {flat!r}")
        every = np.union1d(given.astype(int), [2, lmax + 1])
        return cls(every, (every[:-1] >= given[0]) & (every[1:] <= given[-1]), flat)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> NDArray:
        """The middle multipole of each bin."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def modes(self) -> NDArray:
        """The sum of 2·ell + 1 over each bin."""
        return np.diff(self.edges**2)

    @cached_property
    def members(self) -> NDArray:
        """1 where a bin (rows) holds a multipole (columns)."""
        ell = np.arange(self.edges[-1])
        return ((ell >= self.edges[:-1, None]) & (ell < self.edges[1:, None])).astype(float)

    @cached_property
    def mean(self) -> NDArray:
        """The matrix (bin, lmax + 1) that takes a plain mean over each bin."""
        return self.members / np.diff(self.edges)[:, None]

    @cached_property
    def _to_dl(self) -> NDArray:
        """The factor from C_ell to its bin's Dl. With a flat Cl it is that of the bin's centre."""
        factor = dl_factor(np.arange(self.edges[-1])) if self.flat == "Dl" else dl_factor(self.centres) @ self.members
        return np.where(self.members.any(axis=0), factor, 1.0)

    @cached_property
    def P(self) -> NDArray:
        """The matrix (bin, lmax + 1) from C_ell to each bin's Dl."""
        return self.mean * self._to_dl

    @cached_property
    def Q(self) -> NDArray:
        """The matrix (lmax + 1, bin) from each bin's Dl to the stepped C_ell."""
        return (self.members / self._to_dl).T


def condition(coupling: NDArray, bins: Bins) -> float:
    """How far the window mixes the reported bins: 1 for none, and large once it cannot tell them apart.

    `coupling` is the temperature kernel (lmax + 1, lmax + 1).
    """
    members = bins.members[bins.reported]
    scale = np.sqrt(bins.modes[bins.reported])
    mixing = (members * (2 * np.arange(len(coupling)) + 1)) @ coupling @ members.T / np.outer(scale, scale)
    eigenvalues = np.linalg.eigvalsh(mixing)
    return float(eigenvalues[-1] / max(eigenvalues[0], 1e-16 * eigenvalues[-1]))


def narrowest_width(coupling: NDArray, limit: float = MAX_CONDITION) -> int:
    """The width of the narrowest equal bins whose `condition` is within `limit`, for the same `coupling`."""
    lmax = len(coupling) - 1
    low, high = 0, lmax - 1
    while high - low > 1:
        width = (low + high) // 2
        resolved = condition(coupling, Bins.covering(range(2, lmax + 2, width), lmax)) <= limit
        low, high = (low, width) if resolved else (width, high)
    return high


def require_resolved(coupling: NDArray, bins: Bins) -> None:
    """Refuse bins whose `condition` is above MAX_CONDITION, and say how wide they must be."""
    if (found := condition(coupling, bins)) > MAX_CONDITION:
        raise InputError(
            f"the bins are too narrow for the window: their kernel has condition number {found:.3g}, above "
            f"{MAX_CONDITION:g}. Make them at least {narrowest_width(coupling)} wide, or use a larger window"
        )
