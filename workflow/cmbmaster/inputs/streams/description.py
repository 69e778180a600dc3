"""Many detectors in a few lines, for `cmbmaster check` and the report."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cmbmaster.config.instrument import Detector
from cmbmaster.errors import some

MOST_LISTED = 8  # more detectors than this are summarised
Rows = Iterator[tuple[str, str]]


def spread(values: Iterable[float], unit: str = "") -> str:
    """Such as "10 to 14 arcmin, median 13"."""
    low, median, high = (f"{each:.4g}" for each in np.percentile(list(values), [0, 50, 100]))
    return f"{low} {unit}".strip() if low == high else f"{low} to {high} {unit}".strip() + f", median {median}"


def described(detectors: Mapping[str, Detector], *, placed: bool) -> Rows:
    """Labelled lines on all the `detectors`. Their offsets count if they are `placed` in a mock scan."""
    each = list(detectors.values())
    yield "detectors", f"{len(each):,}: {some(detectors, 3)}"
    if placed:
        places = {one.offset_deg for one in each}
        yield "positions", f"{len(places):,}, up to {max(np.hypot(*at) for at in places):.3g} deg from the boresight"
    angles = sorted({one.angle_deg % 180 for one in each})
    shown = f"{', '.join(f'{angle:.4g}' for angle in angles)} deg" if len(angles) <= 6 else f"{len(angles):,} angles"
    if placed or any(angles):
        yield "angles", shown
    yield "efficiency", spread(one.efficiency for one in each)
    yield from _beams(each)
    yield from _noise(each)
    counts = Counter(
        key for one in each for key in ("glitches", "pickup", "hwp_signal", "pointing_error") if getattr(one, key)
    )
    if counts:
        yield "systematics", ", ".join(f"{key.replace('_', ' ')} in {count:,}" for key, count in counts.items())


def _share(count: int, total: int) -> str:
    return "" if count == total else f" ({count:,} of them)"


def _beams(detectors: Sequence[Detector]) -> Rows:
    beams, total = [one.beam for one in detectors if one.beam], len(detectors)
    if widths := [beam.fwhm_arcmin for beam in beams if beam.fwhm_arcmin is not None]:
        yield "beam FWHM", spread(widths, "arcmin") + _share(len(widths), total)
    if ratios := [beam.ellipticity for beam in beams if beam.ellipticity != 1]:
        yield "ellipticity", spread(ratios) + _share(len(ratios), total)
    if files := [beam.file for beam in beams if beam.file]:
        yield "beam files", some(dict.fromkeys(files), 3) + _share(len(files), total)
    if len(beams) < total:
        yield "no beam", f"{total - len(beams):,} of them"


def _noise(detectors: Sequence[Detector]) -> Rows:
    noises, total = [one.noise for one in detectors if one.noise], len(detectors)
    if levels := [noise.net_uk_sqrt_s for noise in noises if noise.net_uk_sqrt_s]:
        together = f"; together {np.sum(np.power(levels, -2.0)) ** -0.5:.4g}" if len(levels) == total else ""
        yield "NET", spread(levels, "uK sqrt(s)") + _share(len(levels), total) + together
    if red := [noise for noise in noises if noise.knee_hz]:
        yield "knee", spread((noise.knee_hz for noise in red), "Hz") + _share(len(red), total)
        yield "slope", spread(noise.slope for noise in red)
    if sources := [source for noise in noises if (source := noise.file or noise.plugin)]:
        yield "noise from", some(dict.fromkeys(sources), 3) + _share(len(sources), total)
    if estimated := sum(noise.estimate for noise in noises):
        yield "noise", "estimated from the data" + _share(estimated, total)
    if len(noises) < total:
        yield "noiseless", f"{total - len(noises):,} of them"


def abridged(settings: Any, where: str) -> Any:
    """A config as JSON, with each long list of detectors replaced by their number, and `where` they are listed."""
    if not isinstance(settings, dict):
        return settings
    return {
        key: f"{len(value):,} of them, listed in {where}"
        if key == "detectors" and isinstance(value, dict | list) and len(value) > MOST_LISTED
        else abridged(value, where)
        for key, value in settings.items()
    }
