"""Noise realisations from the data themselves, by random signs on groups of segments, and whether the data allow it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.store.stores import Store
from cmbmaster.store.windows import read_windows

if TYPE_CHECKING:
    from cmbmaster.mapmaking.sign_flips import SignFlips

FEWEST_SEGMENTS = 16
MOST_LOST = 0.02  # of the noise's variance, in pixels that only one sign sees
DOUBTFUL_LOST = 0.003
DOUBTFUL_RESTORED = 0.03
DOUBTFUL_SCATTER = 1.1  # 5% in an error bar


def sign_flips_of(data: Store, importance: NDArray) -> "SignFlips":
    """Return the `SignFlips` of the groups in the store of the `data`, with an `importance` (map, pixel)."""
    from cmbmaster.mapmaking.sign_flips import SignFlips

    groups = [name.removeprefix("sums_") for name in data.attrs["shapes"] if name.startswith("sums_")]
    groups.sort(key=int)

    def stacked(kind: str, dtype: DTypeLike) -> NDArray:
        nmaps, *components, npix = data.shape(f"{kind}_{groups[0]}")
        stack = np.empty((len(groups), nmaps, npix, *components), dtype)
        for row, group in zip(stack, groups, strict=True):
            row[:] = np.moveaxis(data[f"{kind}_{group}"], -1, 1)
        return stack

    # A bright sky must cancel between the sums, so those stay in double precision.
    return SignFlips(stacked("sums", float), stacked("weights", np.float32), importance)


def by_depth(coverage: Store) -> NDArray:
    """Return an importance (map, pixel) that stands for any window, so that a new window changes no realisation."""
    return np.where(coverage["usable"], coverage["hits"].astype(float) ** 2, 0)


def require_enough_segments(timeline: Timeline) -> None:
    """Refuse a map of so few segments that random signs would give far too small errors in noisy bands."""
    for name, count in zip(timeline.experiment.map_names, timeline.segments_in_maps(), strict=True):
        if count < FEWEST_SEGMENTS:
            raise InputError(
                f"sign_flips: the map {name} has {count} segments, and random signs need {FEWEST_SEGMENTS} or more, "
                "better 64. Add observations or cut them into shorter segments, or give a noise model instead."
            )


def require_even_coverage(data: Store, coupling: Store, window: str) -> None:
    """Refuse or doubt a window whose pixels few segments see: a pixel's noise is known only if both signs reach it.

    Parameters
    ----------
    data
        The store of the data's maps, with the sums of the groups of segments.
    coupling, window
        The window's store and its name.
    """
    names = data.labels("map")
    pixels = data["pixel"]
    windows = read_windows(coupling)
    importance = np.zeros((len(names), len(pixels)))
    for index, row in enumerate(importance):
        for part in windows.of(index):
            row[np.searchsorted(pixels, part.pixels)] += part.weights**2
    flips = sign_flips_of(data, importance)

    remedy = "Keep to the part that most segments see, as with min_hits"
    for name, lost, restored, factor in zip(names, flips.lost(), flips.restored(), flips.scatter_factor(), strict=True):
        sparse = f"sign_flips: few segments see the pixels of windows.{window} in the map {name}, so its noise"
        if lost > MOST_LOST:
            raise InputError(f"{sparse} would come out {lost:.0%} low. {remedy}, or give a noise model instead.")
        if lost > DOUBTFUL_LOST or restored > DOUBTFUL_RESTORED:
            doubt(f"{sparse} may come out up to {lost + restored:.0%} low. {remedy}.")
        if factor > DOUBTFUL_SCATTER:
            doubt(
                f"sign_flips: the map {name} has few groups of segments, so where noise dominates its error bars are "
                f"{1 - factor**-0.5:.0%} too small. Use more segments and groups."
            )
