"""The guard bins, which are solved for on either side of the user's and are not reported.

Decoupling takes from a band what its neighbours would leak into it if they were flat. One wide neighbour is far from
flat, so the guards go on at the width of the user's first and last bins, as if those had been listed further.

A flat C_ell is a poor model of a bin that starts at ell 2, whose mean is nearly all that of its first few multipoles.
It passes their scatter on to the bins above, many times over. Where that would reach the first band, the guards are
made finer, and if that is not enough they take Dl to be flat.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bins import MAX_CONDITION, Bins, condition

# So many guards on each side have the width of the user's bins. The bands hardly feel those further away.
_ALIKE_BELOW = 8
_ALIKE_ABOVE = 4

_LOWEST_CUT = 8  # guards that shrink with ell stop here
_STEEP = -2.5  # the slope of dust's C_ell
_SPOILT = 1.25  # the factor on the first band's error, for that sky, above which other guards are taken

# Guards may raise the condition number of the user's bins by this factor, or to this value.
_CONDITION_GROWTH = 4.0
_HARMLESS_CONDITION = 10.0


def guarded(bins: Bins, kernels: Sequence[NDArray]) -> Bins:
    """Return the `bins` of `Bins.covering` with their guards divided, as far as all `kernels` (ell, ell) resolve."""
    if not may_be_divided(bins):
        return bins
    above = _resolved(bins, kernels, _cuts_above)
    below = _resolved(bins, kernels, _cuts_below)
    alike = _cut(bins, below + above)
    if not _has_wide_lowest_guard(alike):
        return alike

    finer = _cut(bins, _resolved(bins, kernels, partial(_cuts_below, finer=True)) + above)
    safest = replace(finer, dl_below=int(bins.edges[1]))
    for choice in (alike, finer):
        if all(_first_error(kernel, choice) <= _SPOILT * _first_error(kernel, safest) for kernel in kernels):
            return choice
    return safest


def may_be_divided(bins: Bins) -> bool:
    """Whether some window would make `guarded` differ from the `bins` of `Bins.covering`."""
    return bool(_cuts_below(bins, 1) or _cuts_above(bins, 1)) or _has_wide_lowest_guard(bins)


def most_solved(bins: Bins) -> int:
    """Return about the largest number of bins that `guarded` can make of those of `Bins.covering`."""
    return len(bins) + len(_cuts_below(bins, 1, finer=_has_wide_lowest_guard(bins))) + len(_cuts_above(bins, 1))


def _has_wide_lowest_guard(bins: Bins) -> bool:
    return bool(bins.flat == "Cl" and not bins.reported[0] and bins.edges[1] >= 2 * _LOWEST_CUT)


def _cuts_below(bins: Bins, least: int, *, finer: bool = False) -> list[int]:
    """The edges of the guards below the user's bins, in falling order. No guard is narrower than `least`."""
    first = np.flatnonzero(bins.reported)[0]
    edge, following = bins.edges[first : first + 2].tolist()
    width = following - edge

    cuts: list[int] = []
    while True:
        if len(cuts) >= _ALIKE_BELOW:
            step, lowest = edge // 2, _LOWEST_CUT
        elif finer:
            step, lowest = min(width, max(edge // 3, _LOWEST_CUT)), _LOWEST_CUT
        else:
            step, lowest = width, 2
        edge -= max(step, least)
        if edge < max(lowest, 2 + least):
            return cuts
        cuts.append(edge)


def _cuts_above(bins: Bins, least: int) -> list[int]:
    """The edges of the guards above the user's bins. None is narrower than `least`, but for the remainder."""
    last = np.flatnonzero(bins.reported)[-1]
    previous, edge = bins.edges[last : last + 2].tolist()
    width = max(edge - previous, least)
    highest = bins.edges[-1] - math.ceil(width / 2)  # a short remainder joins its neighbour
    return list(range(edge + width, highest + 1, width)[:_ALIKE_ABOVE])


def _resolved(bins: Bins, kernels: Sequence[NDArray], cuts_of: Callable[[Bins, int], list[int]]) -> list[int]:
    """The cuts on one side, with guards that are widened until all the `kernels` tell them apart. There may be none."""
    least = 1
    tried: list[int] = []
    while cuts := cuts_of(bins, least):
        if cuts != tried and all(_resolves(kernel, bins, cuts) for kernel in kernels):
            break
        tried = cuts
        least = math.ceil(1.25 * least)
    return cuts


def _resolves(kernel: NDArray, bins: Bins, cuts: Sequence[int]) -> bool:
    """Whether a `kernel` resolves the user's `bins` together with the guards that the `cuts` make on one side."""
    divided = _cut(bins, cuts)
    above = np.logical_or.accumulate(divided.reported) & ~divided.reported
    is_below = min(cuts) < bins.edges[np.argmax(bins.reported)]
    side = ~above if is_below else divided.reported | above
    limit = np.clip(_CONDITION_GROWTH * condition(kernel, bins), _HARMLESS_CONDITION, MAX_CONDITION)
    return bool(condition(kernel, replace(divided, reported=side)) <= limit)


def _cut(bins: Bins, cuts: Sequence[int]) -> Bins:
    """The `bins` with further edges at the `cuts`, which are within their guards."""
    edges = np.union1d(bins.edges, np.array(cuts, int))
    within = np.searchsorted(bins.edges, edges[:-1], side="right") - 1
    return Bins(edges, bins.reported[within], bins.flat)


def _first_error(kernel: NDArray, bins: Bins) -> float:
    """The sample error, up to a constant, of the first of the user's `bins` for a steep sky under a `kernel`."""
    binned = bins.P @ kernel
    bandpower_window = np.linalg.pinv(binned @ bins.Q)[np.argmax(bins.reported)] @ binned
    ell = np.arange(2, len(kernel), dtype=float)
    return float(np.linalg.norm(bandpower_window[2:] * ell**_STEEP / np.sqrt(2 * ell + 1)))
