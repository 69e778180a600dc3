"""Rotations between the equatorial (ICRS), galactic and ecliptic (J2000) frames."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.sphere.pixelisation import Pixelisation

_CHUNK = 1 << 20  # pixels rotated at once, to bound the memory of their vectors


def _turn(axis: int, angle_deg: float) -> NDArray:
    """Return the matrix that gives a vector's coordinates in axes that are turned about `axis` (0 to 2)."""
    i = (axis + 1) % 3
    j = (axis + 2) % 3
    cos = np.cos(np.radians(angle_deg))
    sin = np.sin(np.radians(angle_deg))
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = cos, sin, -sin, cos
    return matrix


_FROM_EQUATORIAL = {
    "equatorial": np.eye(3),
    # The galactic pole is at (192.85948°, 27.12825°), and the celestial pole at longitude 122.93192°.
    "galactic": _turn(2, 90 - 122.93192) @ _turn(0, 90 - 27.12825) @ _turn(2, 90 + 192.85948),
    "ecliptic": _turn(0, 23.4392794),
}


def rotation_matrix(source: str, target: str) -> NDArray:
    """Return the matrix (3, 3) that takes a vector's coordinates in the frame `source` to those in `target`."""
    for frame in (source, target):
        if frame not in _FROM_EQUATORIAL:
            raise InputError(f"`frame` {frame!r} is not known. Use equatorial, galactic or ecliptic.")
    return _FROM_EQUATORIAL[target] @ _FROM_EQUATORIAL[source].T


def rotate(
    lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray | None, source: str, target: str
) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return longitudes, latitudes and position angles in another frame, all in degrees.

    Parameters
    ----------
    lon_deg, lat_deg, psi_deg
        Arrays that are broadcast together. psi turns from the local south towards the east. If it is None, so is the
        third result.
    source, target
        The frames from and to which to rotate: "equatorial", "galactic" or "ecliptic".
    """
    matrix = rotation_matrix(source, target)
    if source == target:
        return lon_deg, lat_deg, psi_deg

    lon, lat = np.broadcast_arrays(np.radians(lon_deg, dtype=float), np.radians(lat_deg, dtype=float))
    cos_lon, sin_lon = np.cos(lon), np.sin(lon)
    cos_lat, sin_lat = np.cos(lat), np.sin(lat)
    x, y, z = (a * cos_lat * cos_lon + b * cos_lat * sin_lon + c * sin_lat for a, b, c in matrix)
    new_lon = np.degrees(np.arctan2(y, x)) % 360
    new_lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    if psi_deg is None:
        return new_lon, new_lat, None

    # The bearing of the target's south pole is the new zero of psi.
    a, b, c = -matrix[2]
    south = sin_lat * (a * cos_lon + b * sin_lon) - c * cos_lat
    east = b * cos_lon - a * sin_lon
    return new_lon, new_lat, psi_deg - np.degrees(np.arctan2(east, south))


def rotate_mask(pixelisation: Pixelisation, values: NDArray, source_frame: str, target_frame: str) -> NDArray:
    """Return a whole map `values` (npix,) in another frame. Each pixel takes the value found under its centre."""
    matrix = rotation_matrix(source_frame, target_frame)
    if source_frame == target_frame:
        return values

    rotated = np.empty_like(values)
    for start in range(0, values.size, _CHUNK):
        pixels = np.arange(start, min(start + _CHUNK, values.size))
        in_source_frame = pixelisation.centres(pixels) @ matrix  # from the right, the matrix rotates backwards
        rotated[pixels] = values[pixelisation.pixels_towards(in_source_frame)]
    return rotated
