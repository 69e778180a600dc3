"""Scan models: where a simulated telescope points, segment by segment."""

from collections.abc import Mapping
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.instrument.scans.balloon import balloon_segments
from cmbmaster.instrument.scans.raster import raster_segments
from cmbmaster.instrument.scans.satellite import satellite_segments
from cmbmaster.instrument.scans.source import ScanSource

__all__ = ["make_scan"]


def make_scan(settings: Mapping[str, Any], offsets_deg: Mapping[str, tuple[float, float]], frame: str) -> SampleSource:
    """The pointing of a scan model, from a complete set of its config keys.

    `offsets_deg` places each detector along the telescope's x axis and across it (towards psi + 90°). The x
    axis is the direction of increasing `azimuth_deg`. A raster is laid out in `frame`; a balloon's
    coordinates are always equatorial and a satellite's ecliptic.
    """
    match settings["kind"]:
        case "balloon":
            segments, frame = balloon_segments(settings), "equatorial"
        case "raster":
            segments = raster_segments(settings)
        case "satellite":
            segments, frame = satellite_segments(settings), "ecliptic"
        case kind:
            raise InputError(f"scan.kind: there is no scan called {kind!r}. Use balloon, raster or satellite.")
    return ScanSource(float(settings["sample_rate_hz"]), frame, segments, dict(offsets_deg))
