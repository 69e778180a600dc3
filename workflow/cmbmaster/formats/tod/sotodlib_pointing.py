"""The boresight, the focal plane and the half-wave plate of one of sotodlib's observations."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.axis_manager import FIXED, SHARED, AxisManager, Field
from cmbmaster.formats.tod.horizon import SIMONS_OBSERVATORY, Observatory, on_the_sky
from cmbmaster.formats.tod.rotations import angles_deg, euler, product

_SAVE = "Save the observation with it"
_UNIX_S = (6e8, 4e9)  # from 1989 to 2096
_DEFAULT_SITE = {"so", "so_lat", "typical", "toco"}  # sotodlib's names for that place and its weather


class Detector(NamedTuple):
    """`xi` and `eta` are the sines of its offsets. `gamma` is in radians, and NaN if it is not known."""

    xi: float
    eta: float
    gamma: float
    gain: float  # its response to T
    efficiency: float


def read_focal_plane(path: Path, root: Any, manager: AxisManager) -> dict[str, Detector]:
    """The detectors that have a place in it, and see T."""
    names = list(manager.rows)

    def column(key: str, default: float | None = None) -> NDArray:
        if default is not None and f"focal_plane.{key}" not in manager.fields:
            return np.full(len(names), default)
        field = manager.require(f"focal_plane.{key}", FIXED, remedy=_SAVE)
        values = field.read(path, root) if key.isupper() else field.radians(path, root)
        return np.array([values[field.rows[name]] if name in field.rows else np.nan for name in names], float)

    xi, eta, gain, q, u = column("xi"), column("eta"), column("T", 1.0), column("Q", 1.0), column("U", 0.0)
    if np.any(np.hypot(xi, eta) >= 1):
        raise InputError(f"{path}: focal_plane.xi and eta reach past 1. Give them in radians.")
    gamma = column("gamma", 0.0 if "focal_plane.Q" in manager.fields else np.nan) + np.arctan2(u, q) / 2
    efficiency = column("P", 1.0) * np.hypot(q, u) / np.where(gain == 0, np.nan, gain)
    usable = np.isfinite(xi + eta + gain + efficiency)
    if not usable.all():
        doubt(
            f"{path}: {np.count_nonzero(~usable)} detectors, such as {names[np.argmin(usable)]}, have no place in "
            "the focal plane or no response to T, and are left out."
        )
    rows = np.column_stack([xi, eta, gamma, gain, efficiency]).tolist()
    return {name: Detector(*row) for name, row, kept in zip(names, rows, usable, strict=True) if kept}


class Telescope:
    """What the detectors share. As in sotodlib, `boresight_equ` comes before `boresight`, which needs the `site`."""

    def __init__(
        self, path: Path, root: Any, manager: AxisManager, site: Observatory | None, plate: Field | None
    ) -> None:
        def optional(name: str) -> Field | None:
            return manager.require(name, SHARED, remedy=_SAVE) if name in manager.fields else None

        self._path, self._plate, self._azimuth = path, plate, optional("boresight.az")
        equatorial = "boresight_equ.ra" in manager.fields
        names = "boresight_equ.ra", "boresight_equ.dec", "boresight_equ.psi"
        lon, lat, roll = names if equatorial else ("boresight.az", "boresight.el", "boresight.roll")
        self._lon, self._lat = (manager.require(name, SHARED, remedy=_SAVE) for name in (lon, lat))
        self._roll, self._times = optional(roll), manager.require("timestamps", SHARED, remedy=_SAVE)
        self.start_s, self.rate_hz = self._sampling(self._times.read(path, root).astype(float))
        self._site = None if equatorial else self._checked_site(root, manager, site)

    def _sampling(self, times: NDArray) -> tuple[float, float]:
        steps = np.diff(times)
        if not steps.size or not np.all(np.abs(steps - np.median(steps)) < 0.5 * np.median(steps)):
            raise InputError(f"{self._path}: its timestamps are not evenly spaced. Fill and flag gaps, or split it.")
        return float(times[0]), float(f"{steps.size / (times[-1] - times[0]):.7g}")

    def _checked_site(self, root: Any, manager: AxisManager, site: Observatory | None) -> Observatory:
        path = self._path
        if site is None:
            raise InputError(
                f"{path} has its boresight only in azimuth and elevation. Say where from: `site: so` for sotodlib's "
                "default, or `site: {lat_deg: ..., lon_deg: ..., pressure_mbar: ...}`."
            )
        if not _UNIX_S[0] < self.start_s < _UNIX_S[1]:
            raise InputError(f"{path}: its timestamps start at {self.start_s:g}. Pointing needs them in Unix seconds.")
        for key in ("site", "weather") if site is SIMONS_OBSERVATORY else ():
            stated = manager.fields[key].read(path, root) if key in manager.fields else manager.scalars.get(key, "so")
            for name in sorted(set(np.ravel(stated).astype(str)) - _DEFAULT_SITE):
                doubt(
                    f"`site: so` is used, though a file gives its {key} as {name}. For that one, give `site` in full."
                )
        return site

    def angles(self, detector: Detector) -> dict[str, NDArray]:
        """Its lon, lat and psi in degrees, and its azimuth and hwp if those are known."""
        xi, eta, gamma = detector.xi, detector.eta, np.nan_to_num(detector.gamma)
        boresight, azimuth_deg, plate = _motion(self)
        bearing = np.arctan2(-xi, -eta)
        values = angles_deg(product(boresight, euler(bearing, np.arcsin(np.hypot(xi, eta)), gamma - bearing)))
        if azimuth_deg is not None:
            values["azimuth"] = azimuth_deg
        if plate is not None:  # it and gamma are measured from the focal plane's x axis
            values["hwp"] = np.degrees(plate - gamma)
        return values

    def read_motion(self) -> tuple[NDArray, NDArray | None, NDArray | None]:
        """The boresight's quaternions, the azimuth in degrees and the plate's angle in radians."""
        path = self._path
        with open_group(path) as root:
            lon, lat, times = self._lon.radians(path, root), self._lat.radians(path, root), self._times.read(path, root)
            roll = self._roll.radians(path, root) if self._roll else 0.0
            azimuth_deg = np.degrees(self._azimuth.radians(path, root)) if self._azimuth else None
            plate = self._plate.radians(path, root) if self._plate else None
        if np.nanmedian(np.abs(lat)) > np.pi:
            raise InputError(f"{path}: {self._lat.name} reaches {np.nanmax(np.abs(lat)):g}. Give it in radians.")
        if self._site is None:
            return euler(lon, np.pi / 2 - lat, roll), azimuth_deg, plate
        return on_the_sky(self._site, times.astype(float), lon, lat, roll), azimuth_deg, plate


_motion = lru_cache(maxsize=1)(Telescope.read_motion)  # the detectors of one observation are read in a row
