"""Scan models: where a simulated telescope points, segment by segment.

balloon, ground, raster, satellite   the four models, each of which gives its segments
source                               those segments, read like time-ordered data
attitude                             from a chain of rotations to sky coordinates
earth                                from a site's horizon to the sky
"""

from collections.abc import Mapping
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.balloon import balloon_segments
from cmbmaster.instrument.scans.ground import Schedule, field_schedule, ground_segments
from cmbmaster.instrument.scans.raster import raster_segments
from cmbmaster.instrument.scans.satellite import satellite_segments
from cmbmaster.instrument.scans.source import ScanSource

__all__ = ["make_scan"]


def make_scan(
    settings: Mapping[str, Any],
    offsets_deg: Mapping[str, tuple[float, float]],
    frame: str,
    schedule: Schedule | None = None,
) -> ScanSource:
    """Return the pointing of a scan model.

    Parameters
    ----------
    settings
        Every config key of the scan, with its `kind`.
    offsets_deg
        By name, each detector's place along the telescope's x axis and across it (towards psi + 90°). The x axis is
        the direction of increasing `azimuth_deg`, before any boresight rotation.
    frame
        The frame in which a raster is laid out. A satellite's is always ecliptic, and the others' equatorial.
    schedule
        The observations that a ground scan follows. Without one it observes the `field` of its settings.
    """
    match settings["kind"]:
        case "balloon":
            segments = balloon_segments(settings)
            frame = "equatorial"
        case "ground":
            segments = ground_segments(settings, schedule or field_schedule(settings["field"]))
            frame = "equatorial"
        case "raster":
            segments = raster_segments(settings)
        case "satellite":
            segments = satellite_segments(settings)
            frame = "ecliptic"
        case kind:
            raise InputError(f"scan.kind: there is no scan called {kind!r}. Use balloon, ground, raster or satellite.")
    return ScanSource(float(settings["sample_rate_hz"]), frame, segments, dict(offsets_deg))
