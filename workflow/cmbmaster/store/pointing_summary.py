"""What is known of all the pointing, when its streams are in the stores of shares.

A summary has the table of a pointing store, with one row for the streams of a segment that have the same speed.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import joint_pixels


def extent_of(store: Store) -> dict[str, int]:
    """How much a pointing store or a summary holds.

    Returns
    -------
    The numbers of `streams`, `samples` and `runs`, and the samples of the `shortest` and of the `longest` stream.
    """
    if "summary" in store.attrs:
        return dict(store.attrs["summary"])
    lengths = store["samples"].tolist()
    return {
        "streams": len(lengths),
        "samples": sum(lengths),
        "runs": store.attrs.get("runs", 0),
        "shortest": min(lengths, default=2**62),
        "longest": max(lengths, default=0),
    }


def put_summary(store: Writer, parts: Sequence[Store]) -> None:
    """Store the summary of some `parts`, which are pointing stores or summaries, in time order."""
    samples = Counter[tuple[str, float]]()  # by segment and speed
    good_samples = Counter[tuple[str, float]]()
    for part in parts:
        columns = (part[name].tolist() for name in ("speed_rad_s", "samples", "good_samples"))
        for segment, speed, count, good_count in zip(part.labels("segment"), *columns, strict=True):
            row = segment, float(f"{speed:.3g}")
            samples[row] += count
            good_samples[row] += good_count

    store.put("segment", "stream", np.array([segment for segment, _ in samples], str))
    store.put("detector", "stream", np.array([""] * len(samples), str))
    store.put("speed_rad_s", "stream", np.array([speed for _, speed in samples], float))
    store.put("samples", "stream", np.array(list(samples.values()), int))
    store.put("good_samples", "stream", np.array(list(good_samples.values()), int))
    store.put("pixel", "pixel", joint_pixels(parts))

    extents = [extent_of(part) for part in parts]
    summary = {name: sum(extent[name] for extent in extents) for name in ("streams", "samples", "runs")}
    summary["shortest"] = min(extent["shortest"] for extent in extents)
    summary["longest"] = max(extent["longest"] for extent in extents)
    simultaneous = {name: first for part in parts for name, first in part.attrs.get("simultaneous", {}).items()}
    if simultaneous:
        store.attrs["simultaneous"] = simultaneous
    first = parts[0].attrs
    store.attrs.update(summary=summary, format_version=2, frame=first["frame"], sample_rate_hz=first["sample_rate_hz"])
