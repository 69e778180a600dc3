"""The boresight, the focal plane and the half-wave plate of one of sotodlib's observations."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.axis_manager import FIXED, SHARED, AxisManager, SavedField
from cmbmaster.formats.tod.horizon import SIMONS_OBSERVATORY, Observatory, on_the_sky
from cmbmaster.formats.tod.recording import even_rate_hz
from cmbmaster.formats.tod.rotations import angles_deg, euler, product

_SAVE = "Save the observation with it"
_UNIX_S = (6e8, 4e9)  # from 1989 to 2096
_DEFAULT_SITE = {"so", "so_lat", "typical", "toco"}  # sotodlib's names for that place and its weather


class Detector(NamedTuple):
    """A detector in sotodlib's focal plane.

    Attributes
    ----------
    xi, eta
        The sines of its offsets from the boresight.
    gamma
        Its polarisation angle in radians. NaN if that is not known.
    gain, efficiency
        Its response to T, and its response to polarisation over that.
    """

    xi: float
    eta: float
    gamma: float
    gain: float
    efficiency: float


def read_focal_plane(path: Path, root: Any, manager: AxisManager) -> dict[str, Detector]:
    """The detectors of a `manager` that have a place in its focal plane and see T. `root` is the open file."""
    names = list(manager.rows)

    def column(key: str, default: float | None = None) -> NDArray:
        """One field of the focal plane (detectors,). Those in capitals are responses, and the others are angles."""
        if default is not None and f"focal_plane.{key}" not in manager.fields:
            return np.full(len(names), default)
        field = manager.require(f"focal_plane.{key}", FIXED, remedy=_SAVE)
        values = field.read(path, root) if key.isupper() else field.radians(path, root)
        return np.array([values[field.rows[name]] if name in field.rows else np.nan for name in names], float)

    xi = column("xi")
    eta = column("eta")
    gain = column("T", 1.0)
    q = column("Q", 1.0)
    u = column("U", 0.0)
    if np.any(np.hypot(xi, eta) >= 1):
        raise InputError(f"{path}: focal_plane.xi and eta reach past 1. Give them in radians.")
    default_gamma = 0.0 if "focal_plane.Q" in manager.fields else np.nan  # Q and U give the angle too
    gamma = column("gamma", default_gamma) + np.arctan2(u, q) / 2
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
    """What an observation's detectors share: the times, the boresight and the angle of the half-wave `plate`.

    As in sotodlib, `boresight_equ` comes before `boresight`, which needs the `site`.
    """

    def __init__(
        self, path: Path, root: Any, manager: AxisManager, site: Observatory | None, plate: SavedField | None
    ) -> None:
        def optional(name: str) -> SavedField | None:
            return manager.require(name, SHARED, remedy=_SAVE) if name in manager.fields else None

        self._path = path
        self._plate = plate
        self._azimuth = optional("boresight.az")
        equatorial = "boresight_equ.ra" in manager.fields
        if equatorial:
            lon, lat, roll = "boresight_equ.ra", "boresight_equ.dec", "boresight_equ.psi"
        else:
            lon, lat, roll = "boresight.az", "boresight.el", "boresight.roll"
        self._lon = manager.require(lon, SHARED, remedy=_SAVE)
        self._lat = manager.require(lat, SHARED, remedy=_SAVE)
        self._roll = optional(roll)

        self._times = manager.require("timestamps", SHARED, remedy=_SAVE)
        if self._times.unit not in (None, "", "s"):
            raise InputError(f"{path}: its timestamps are in {self._times.unit}. Convert them to Unix seconds.")
        times_s = self._times.read(path, root).astype(float)
        rate_hz = even_rate_hz(times_s)
        if rate_hz is None:
            raise InputError(f"{path}: its timestamps are not evenly spaced. Fill and flag gaps, or split it.")
        self.rate_hz = rate_hz
        self.start_s = float(times_s[0])
        self._site = None if equatorial else self._checked_site(root, manager, site)

    def _checked_site(self, root: Any, manager: AxisManager, site: Observatory | None) -> Observatory:
        """The config's `site`, which must be given, with a warning if it is the default and the file names another."""
        path = self._path
        if site is None:
            raise InputError(
                f"{path} has its boresight only in azimuth and elevation. Say where from: `site: so` for sotodlib's "
                "default, or `site: {lat_deg: ..., lon_deg: ..., pressure_mbar: ...}`."
            )
        if not _UNIX_S[0] < self.start_s < _UNIX_S[1]:
            raise InputError(f"{path}: its timestamps start at {self.start_s:g}. Pointing needs them in Unix seconds.")
        if site is not SIMONS_OBSERVATORY:
            return site
        for key in ("site", "weather"):
            stated = manager.fields[key].read(path, root) if key in manager.fields else manager.scalars.get(key, "so")
            for name in sorted(set(np.ravel(stated).astype(str)) - _DEFAULT_SITE):
                doubt(
                    f"`site: so` is used, though a file gives its {key} as {name}. For that one, give `site` in full."
                )
        return site

    def angles(self, detector: Detector) -> dict[str, NDArray]:
        """A `detector`'s lon, lat and psi (samples,) in degrees, and its azimuth and hwp if those are known."""
        gamma = np.nan_to_num(detector.gamma)
        boresight, azimuth_deg, plate = _motion(self)
        bearing = np.arctan2(-detector.xi, -detector.eta)
        distance = np.arcsin(np.hypot(detector.xi, detector.eta))
        values = angles_deg(product(boresight, euler(bearing, distance, gamma - bearing)))
        if azimuth_deg is not None:
            values["azimuth"] = azimuth_deg
        if plate is not None:  # the plate and gamma are measured from the focal plane's x axis
            values["hwp"] = np.degrees(plate - gamma)
        return values

    def read_motion(self) -> tuple[NDArray, NDArray | None, NDArray | None]:
        """Read the boresight's quaternions, the azimuth in degrees and the plate's angle in radians."""
        path = self._path
        with open_group(path) as root:
            lon = self._lon.radians(path, root)
            lat = self._lat.radians(path, root)
            times = self._times.read(path, root)
            roll = self._roll.radians(path, root) if self._roll else 0.0
            azimuth_deg = np.degrees(self._azimuth.radians(path, root)) if self._azimuth else None
            plate = self._plate.radians(path, root) if self._plate else None
        if np.nanmedian(np.abs(lat)) > np.pi:
            raise InputError(f"{path}: {self._lat.name} reaches {np.nanmax(np.abs(lat)):g}. Give it in radians.")
        if self._site is None:
            return euler(lon, np.pi / 2 - lat, roll), azimuth_deg, plate
        return on_the_sky(self._site, times.astype(float), lon, lat, roll), azimuth_deg, plate


_motion = lru_cache(maxsize=1)(Telescope.read_motion)  # the detectors of one observation are read in a row
