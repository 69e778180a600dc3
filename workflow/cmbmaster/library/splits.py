"""A user's map or its splits, and what shows that splits do not belong together."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.library.arguments import axes_of, warn
from cmbmaster.library.footprint import Footprint
from cmbmaster.spectra.splits import MAX_SPREAD_RATIO, nonzero_sample, robust_spread

_SAMPLED = 50_000  # pixels at which maps are compared
_ALIKE = 0.6  # a correlation that T and Q never reach
_UNLIKE = 5.0  # a ratio of rms that splits never reach
_DEPENDENT = 1e-6  # an eigenvalue of the correlations of splits' differences that only rounding keeps from zero


def read_maps(
    footprint: Footprint, given: Any, rows: Sequence[int], *, in_splits: bool, double: bool = False
) -> list[NDArray]:
    """Each split (component, pixel) in µK of what the user has `given`, or else the one map.

    `rows` and `double` are those of `arguments.at_pixels`. Splits that cannot be one sky with independent noise are
    refused.
    """
    if isinstance(given, Iterator):
        given = list(given)
    if not in_splits:
        if axes_of(given) == footprint.map_axes + 2:
            raise InputError("the map is a sequence of maps. If they are splits, pass splits=True.")
        return [footprint.sky_values(given, "the map", rows, double=double)]

    listed = list(given) if np.iterable(given) else []
    if len(listed) < 2 or axes_of(listed[0]) < footprint.map_axes:
        raise InputError("with splits=True, give a sequence of two or more maps")
    splits = [footprint.sky_values(listed[0], "split 0", rows)]
    for index, split in enumerate(listed[1:], start=1):
        splits.append(footprint.sky_values(split, f"split {index}", [len(splits[0])]))
    _require_different(splits)
    _require_one_sky(splits)
    return splits


def _require_different(splits: Sequence[NDArray]) -> None:
    for (i, one), (j, other) in combinations(enumerate(splits), 2):
        if np.array_equal(_sample(one), _sample(other)) and np.array_equal(one, other):
            raise InputError(f"splits {i} and {j} are the same map, so their noise is not independent")


def _require_one_sky(splits: Sequence[NDArray]) -> None:
    spreads = np.array([robust_spread(nonzero_sample(split[0])) for split in splits])
    low, high = spreads.argmin(), spreads.argmax()
    if spreads[high] > MAX_SPREAD_RATIO * spreads[low]:
        raise InputError(
            f"split {high} varies by {spreads[high]:.3g} µK and split {low} by {spreads[low]:.3g} µK, so they are not "
            "one sky. Check their units, and that they are not T, Q and U or a difference of maps."
        )


def doubt_maps(splits: Sequence[NDArray]) -> None:
    """Warn if the rows of a map, or its `splits`, seem not to be what they were given as. One alone is a whole map."""
    samples = [_sample(split).astype(float) for split in splits]
    if len(splits) * len(splits[0]) == 3:
        _doubt_three_rows(np.concatenate(samples), in_splits=len(splits) > 1)
    if len(splits) > 2:
        differences = np.array([(sample - samples[0]).ravel() for sample in samples[1:]])
        if differences.std(axis=1).all() and np.linalg.eigvalsh(np.corrcoef(differences))[0] < _DEPENDENT:
            warn(
                "one of the splits is a mean of others, as their coadd is. Its noise is then theirs, and stays in the "
                "cross-spectra. Give only splits with independent noise."
            )


def _doubt_three_rows(rows: NDArray, *, in_splits: bool) -> None:
    """Three rows may be T, Q and U, or three splits of T."""
    rms = rows.std(axis=1)
    if in_splits and rms[0] > _UNLIKE * rms[1:].max():
        warn("the first split is far larger than the other two. If they are T, Q and U, leave out splits.")
    if not in_splits and rms.all() and np.corrcoef(rows)[0, 1:].min() > _ALIKE:
        warn("the map's three rows look alike. If they are splits of T, give them to a Field with splits=True.")


def _sample(values: NDArray) -> NDArray:
    return values[:, :: 1 + values.shape[1] // _SAMPLED]
