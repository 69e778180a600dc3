"""Bins of multipoles, with the operators P and Q of Hivon et al. (2002, eqs. 20 and 21).

A window mixes neighbouring multipoles, so it can tell bins apart only if they are wide enough. `condition` measures
that.
"""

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
    """Bins that cover ell 2 to lmax: the user's, and guard bins at either end where those stop short.

    A guard bin is solved for but not reported, so that the power there does not leak into the user's bins.

    Attributes
    ----------
    edges
        (bin + 1,): a bin runs from one edge to just before the next.
    reported
        (bin,): false for the guard bins.
    flat
        Which of "Dl" and "Cl" is taken to be constant across a bin.
    dl_below
        The bins below this edge are guards that take Dl to be constant, whatever `flat` is.
    """

    edges: NDArray
    reported: NDArray
    flat: str = "Dl"
    dl_below: int = 0

    @classmethod
    def covering(cls, edges: Sequence[int], lmax: int, flat: str = "Dl") -> "Bins":
        """Return the user's bins with one guard at either end, which `guards.guarded` divides for a given window.

        Their `edges` increase from 2 or more to lmax + 1 or less.
        """
        given = np.asarray(edges)
        are_integers = given.ndim == 1 and len(given) > 1 and np.all(given == np.round(given))
        if not (are_integers and np.all(np.diff(given) > 0) and given[0] >= 2 and given[-1] <= lmax + 1):
            raise InputError(f"edges must be two or more increasing integers from 2 to lmax + 1 = {lmax + 1}")
        if flat not in ("Dl", "Cl"):
            raise InputError(f"flat must be 'Dl' or 'Cl', not {flat!r}")

        all_edges = np.union1d(given.astype(int), [2, lmax + 1])
        reported = (all_edges[:-1] >= given[0]) & (all_edges[1:] <= given[-1])
        return cls(all_edges, reported, flat)

    def __len__(self) -> int:
        """Return the number of bins, guard bins included."""
        return len(self.edges) - 1

    @property
    def centres(self) -> NDArray:
        """The middle multipole (bin,) of each bin."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def modes(self) -> NDArray:
        """The number of modes (bin,) in each bin on the whole sky: the sum of 2 ell + 1."""
        return np.diff(self.edges**2)

    @cached_property
    def members(self) -> NDArray:
        """The matrix (bin, lmax + 1) that is 1 where a bin holds a multipole, and 0 elsewhere."""
        ell = np.arange(self.edges[-1])
        return ((ell >= self.edges[:-1, None]) & (ell < self.edges[1:, None])).astype(float)

    @cached_property
    def mean(self) -> NDArray:
        """The matrix (bin, lmax + 1) that takes a plain mean over each bin."""
        return self.members / np.diff(self.edges)[:, None]

    @cached_property
    def P(self) -> NDArray:
        """The matrix (bin, lmax + 1) that takes C_ell to each bin's Dl: the paper's eq. 20."""
        return self.mean * self._to_dl

    @cached_property
    def Q(self) -> NDArray:
        """The matrix (lmax + 1, bin) that takes each bin's Dl to a C_ell in steps: the paper's eq. 21. P Q is 1."""
        return (self.members / self._to_dl).T

    @cached_property
    def _to_dl(self) -> NDArray:
        """The factor (lmax + 1,) from C_ell to its bin's Dl. With a flat Cl it is that of the bin's centre."""
        factor = dl_factor(np.arange(self.edges[-1]))
        if self.flat == "Cl":
            of_bins = dl_factor(self.centres) @ self.members
            factor[self.dl_below :] = of_bins[self.dl_below :]
        return np.where(self.members.any(axis=0), factor, 1.0)  # Q divides by it, also below ell 2


def condition(coupling: NDArray, bins: Bins) -> float:
    """Return how far a window mixes the reported bins: 1 for not at all, and large once it cannot tell them apart.

    This is the condition number of the window's TT coupling matrix M, `coupling` (lmax + 1, lmax + 1), once that is
    summed over the modes of each bin and made symmetric.
    """
    members = bins.members[bins.reported]
    scale = np.sqrt(bins.modes[bins.reported])
    modes = members * (2 * np.arange(len(coupling)) + 1)
    mixing = modes @ coupling @ members.T / np.outer(scale, scale)
    eigenvalues = np.linalg.eigvalsh(mixing)
    return float(eigenvalues[-1] / max(eigenvalues[0], 1e-16 * eigenvalues[-1]))


def narrowest_width(coupling: NDArray, limit: float = MAX_CONDITION) -> int:
    """Return the width of the narrowest equal bins whose `condition` is within `limit`, found by bisection.

    `coupling` is the window's TT coupling matrix (lmax + 1, lmax + 1).
    """
    lmax = len(coupling) - 1
    too_narrow = 0
    wide_enough = lmax - 1
    while wide_enough - too_narrow > 1:
        width = (too_narrow + wide_enough) // 2
        if condition(coupling, Bins.covering(range(2, lmax + 2, width), lmax)) <= limit:
            wide_enough = width
        else:
            too_narrow = width
    return wide_enough


def require_resolved(coupling: NDArray, bins: Bins) -> None:
    """Refuse bins that are too narrow for the window with this TT `coupling` matrix, and say how wide they must be."""
    found = condition(coupling, bins)
    if found > MAX_CONDITION:
        raise InputError(
            f"the bins are too narrow for the window: their kernel has condition number {found:.3g}, above "
            f"{MAX_CONDITION:g}. Make them at least {narrowest_width(coupling)} wide, or use a larger window"
        )
