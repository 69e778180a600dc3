"""Whether the data can give their own noise realisations."""

import numpy as np

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.store.stores import Store
from cmbmaster.store.windows import read_windows

FEWEST_SEGMENTS = 16
MOST_LOST, DOUBTFUL_LOST = 0.02, 0.003  # of the noise's variance, in pixels that one sign sees
DOUBTFUL_RESTORED = 0.03
DOUBTFUL_SCATTER = 1.1  # 5% in an error bar


def require_enough_segments(timeline: Timeline) -> None:
    """With fewer, the errors of noisy bands would be far too small."""
    for name, count in zip(timeline.experiment.map_names, timeline.segments_in_maps(), strict=True):
        if count < FEWEST_SEGMENTS:
            raise InputError(
                f"sign_flips: the map {name} has {count} segments, and random signs need {FEWEST_SEGMENTS} or more, "
                "better 64. Add observations or cut them into shorter segments, or give a noise model instead."
            )


def require_even_coverage(data: Store, coupling: Store, window: str) -> None:
    """The noise in a pixel is known only if segments of both signs see it. `data` has the sums of their groups."""
    from cmbmaster.inputs.streams.flipped_noise import sign_flips_of

    names, pixels, windows = data.labels("map"), data["pixel"], read_windows(coupling)
    importance = np.zeros((len(names), len(pixels)))
    for index, row in enumerate(importance):
        for each in windows.of(index):
            row[np.searchsorted(pixels, each.pixels)] += each.weights**2
    flips, remedy = sign_flips_of(data, importance), "Keep to the part that most segments see, as with min_hits"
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
