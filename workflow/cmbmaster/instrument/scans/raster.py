"""A raster of parallel rows at uniform speed: the scan for which the transfer function has closed forms.

In a frame whose equator runs through the middle of the rectangle, the rows are evenly spaced circles of
latitude. All have the same length on the sky, so the hits are uniform.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.attitude import Attitude, X, Y, Z, triangle
from cmbmaster.instrument.scans.source import ScanSegment, cut_into_segments


def raster_segments(settings: Mapping[str, Any]) -> dict[str, ScanSegment]:
    """Return the segments of all a raster's passes by name. `settings` holds every config key of a raster scan."""
    width_deg = settings["width_deg"]
    height_deg = settings["height_deg"]
    widest_deg = 360 * math.cos(math.radians(height_deg / 2))
    if width_deg > widest_deg:
        raise InputError(
            f"scan.width_deg: the outer rows of a raster {height_deg:g}° high close on themselves after "
            f"{widest_deg:.1f}°, but {width_deg:g}° were asked for. Lower width_deg or height_deg."
        )

    rows = max(1, math.ceil(60 * height_deg / settings["row_spacing_arcmin"] - 1e-9))  # rounding must not add a row
    duration_s = settings["passes"] * rows * width_deg / settings["speed_deg_s"]
    attitude = partial(_attitude, dict(settings), rows)
    return cut_into_segments("raster", duration_s, settings["sample_rate_hz"], settings["segment_samples"], attitude)


def _attitude(settings: Mapping[str, Any], rows: int, time_s: NDArray) -> Attitude:
    """Return the attitude of a telescope that goes back and forth along the rows, and up and down through them."""
    distance_deg = settings["speed_deg_s"] * time_s
    along_deg = triangle(distance_deg, settings["width_deg"])
    row = triangle(np.floor(distance_deg / settings["width_deg"]) + 0.5, rows)
    across = row * np.radians(settings["row_spacing_arcmin"] / 60)
    rotations = (
        (Y, -across),
        (Z, np.radians(along_deg) / np.cos(across)),  # so that the speed on the sky is the same in every row
        (X, np.radians(settings["angle_deg"])),
        (Y, -np.radians(settings["lat_deg"])),
    )
    return Attitude(rotations, np.radians(settings["lon_deg"]), along_deg)
