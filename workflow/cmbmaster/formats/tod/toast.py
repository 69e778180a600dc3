"""TOAST 3 observations in HDF5, one segment a file."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod import toast_unused
from cmbmaster.formats.tod.chronology import Span
from cmbmaster.formats.tod.recording import Track, common_units, even_rate_hz, is_array, require_keys, scalar
from cmbmaster.formats.tod.rotations import angles_deg, product
from cmbmaster.formats.tod.toast_contents import (
    BORESIGHT,
    Masks,
    bands,
    column_in,
    detector_table,
    factors_named,
    in_intervals,
)
from cmbmaster.formats.units import angle_unit, is_stated, require_unscaled_angle

# For each key of `columns`, the group in which a bare name lies, and the field that is read by default if it is there.
_FIELDS = {
    "signal": ("detdata", "signal"),
    "flags": ("detdata", "flags"),
    "good": ("intervals", None),
    "azimuth": ("shared", "azimuth"),
    "hwp": ("shared", "hwp_angle"),
    "boresight": ("shared", "boresight_radec"),
}
_FACTORS = {"calibration": 1, "gain": -1}  # the power of each that multiplies the signal
OWN_KEYS = ("boresight", *_FACTORS)  # of `columns`: no other format has them
_FRAMES = {"C": "equatorial", "E": "ecliptic", "G": "galactic"}


class ToastRecording:
    """The Recording of one of TOAST's observations.

    `columns`, `ignore` and `frame` are as for `open_tod`, and `masks` has the bits that make a flag count. Angles come
    from the quaternions, so they are in degrees and COSMO whatever the config says.
    """

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Sequence[str]],
        masks: Masks,
        ignore: Sequence[str] = (),
        frame: str | None = None,
    ) -> None:
        require_keys(path, columns, (*_FIELDS, *_FACTORS), "TOAST")
        for key in ("azimuth", *OWN_KEYS):
            if len(columns.get(key, ())) > 1:
                raise InputError(f"{path}: `columns` has a list for {key}. Give one name.")
        self.path = path
        self.convention: object = None
        self._masks = masks
        self._ignore = ignore
        with open_group(path) as root:
            if "observation_detectors" not in root.attrs:
                raise InputError(f"{path} is not a TOAST 3 observation. Check `format`.")
            self._require(root, "shared/times")
            self._require(root, "instrument/focalplane")
            self._fields = {key: self._chosen(root, key, columns) for key in _FIELDS}
            self._check_angles(root)
            self.frame: object = self._frame(root, frame)

            times = root["shared/times"][:]
            self.sample_rate_hz: object = even_rate_hz(times)
            if self.sample_rate_hz is None:
                raise InputError(f"{path}: the times are not evenly spaced. Fill and flag the gaps, or split it.")
            self._span = Span(float(times[0]), float(times[-1]))

            table = detector_table(root)
            self._rows = {name: row for row, name in enumerate(json.loads(root.attrs["observation_detectors"]))}
            self._focal_plane = _focal_plane(table)
            self._factors = self._calibration(root, table, columns)
            self.tracks = self._tracks(root, table, len(times))
            self._doubt_unused(root, table, columns)

    def _doubt_unused(self, root: Any, table: Any, columns: Mapping[str, Sequence[str]]) -> None:
        used = {name for names in self._fields.values() for name in names}
        used.update(name for key in _FACTORS for name in columns.get(key, ()))
        if columns.get("hwp") == []:
            used.update(toast_unused.plates(root))
        flags = self._shared_flags(root)
        for name in self._fields["flags"]:
            if name.startswith("shared/"):
                toast_unused.doubt_bits(name, root[name][:][~flags], self._masks, self._ignore)
        toast_unused.doubt_fields(root, used, flags, self._ignore)
        toast_unused.doubt_properties(root, table, used, self._masks, self._ignore)

    def _require(self, root: Any, name: str) -> None:
        if name not in root:
            others = ", ".join(root.get(name.split("/")[0], []))
            raise InputError(
                f"{self.path} has no {name}, only: {others}. Save the observation with that field, "
                "or name another under `columns`."
            )

    def _chosen(self, root: Any, key: str, columns: Mapping[str, Sequence[str]]) -> list[str]:
        """The paths in the file of the fields that are read for one `key` of `columns`."""
        group, default = _FIELDS[key]
        names = columns.get(key)
        if key in ("signal", "boresight"):
            names = names or [str(default)]
        elif names is None:
            names = [default] if default and f"{group}/{default}" in root else []

        groups = ("detdata", "shared", "intervals") if key in ("flags", "good") else (group,)
        paths = [name if name.split("/")[0] in groups else f"{group}/{name}" for name in names]
        for path in paths:
            self._require(root, path)
        if key == "flags" and "shared/flags" in root and "shared/flags" not in paths:
            paths.append("shared/flags")
        return paths

    def _check_angles(self, root: Any) -> None:
        """Refuse shared angles that are not in radians, and a boresight that is not on the sky."""
        for name in (*self._fields["azimuth"], *self._fields["hwp"]):
            unit = scalar(root[name].attrs.get("units"))
            if not is_stated(unit):
                continue
            require_unscaled_angle(self.path, name, str(unit))
            if angle_unit(str(unit)) != "rad":
                raise InputError(f"{self.path}: {name} is in {unit}, but TOAST's angles are radians. Convert it.")
        (boresight,) = self._fields["boresight"]
        if "azel" in boresight or root[boresight].shape[1:] != (4,):
            raise InputError(f"{self.path}: {boresight} has no quaternions on the sky. Name another as `boresight`.")

    def _frame(self, root: Any, declared: str | None) -> str | None:
        """The boresight's frame, if the file tells. Satellite simulations write boresight_radec in any frame.

        When TOAST turns a boresight from one frame into another, it keeps the result under a name that ends as _E2G.
        """
        (boresight,) = self._fields["boresight"]
        turned = re.search(r"_[CEG]2([CEG])$", boresight)
        if turned:
            return _FRAMES[turned[1]]
        if boresight == BORESIGHT and "boresight_azel" in root["shared"]:
            return "equatorial"
        for name in root["shared"]:
            source = re.fullmatch(rf"{re.escape(boresight)}_([CEG])2[CEG]", f"shared/{name}")
            if source and declared is None:
                return _FRAMES[source[1]]
            if source and declared != _FRAMES[source[1]]:
                doubt(
                    f"TOAST took {boresight} as {_FRAMES[source[1]]} for {name}, but `frame` is {declared}. Check it."
                )
        return None

    def _calibration(self, root: Any, table: Any, columns: Mapping[str, Sequence[str]]) -> dict[str, float]:
        """The factor on each detector's signal. As in TOAST, a detector that a calibration lacks is left out."""
        factors = dict.fromkeys(self._rows, 1.0)
        for key, power in _FACTORS.items():
            for name in columns.get(key, ()):
                given = factors_named(root, table, name)
                if given is None:
                    raise InputError(
                        f"{self.path} has no numbers called {name} in its metadata or its focal plane. "
                        f"Correct `{key}` under `columns`."
                    )
                usable = {detector for detector, value in given.items() if value and np.isfinite(value)}
                if factors.keys() - usable:
                    doubt(f"Detectors that have no {name}, or one of 0, are left out. Check `{key}` under `columns`.")
                factors = {each: factor * given[each] ** power for each, factor in factors.items() if each in usable}
        return factors

    def _tracks(self, root: Any, table: Any, length: int) -> dict[tuple[str, str], Track]:
        """The track of each detector that is not cut."""
        units = common_units(
            self.path, {name: scalar(root[name].attrs.get("units")) for name in self._fields["signal"]}
        )
        common = Track(length, units, efficiency=1.0)
        described = {}
        columns = zip(
            table["name"], _efficiencies(table), bands(table), column_in(table, "fwhm", "arcmin"), strict=True
        )
        for name, efficiency, band, fwhm in columns:
            described[scalar(name)] = replace(common, efficiency=float(efficiency), band=band, fwhm_arcmin=fwhm)

        segment = str(scalar(root.attrs["observation_name"]))
        cuts = json.loads(root.attrs.get("observation_detector_flags", "{}"))
        tracks = {}
        for name in self._factors:
            if not cuts.get(name, 0) & self._masks.detector:
                tracks[segment, name] = replace(described.get(name, common), refusal=_demodulated(name))
        return tracks

    def span(self, segment: str, detector: str) -> Span:
        return self._span

    def _detector_row(self, node: Any, detector: str) -> NDArray:
        """A detector's samples in a `node` of detdata, which is an array, or a group that flacarray compressed."""
        row = self._rows[detector]
        if is_array(node):
            return np.asarray(node[row])
        remedy = "save the observation again without compression"
        if "stream_starts" not in node:
            raise InputError(f"{self.path} is compressed in an early TOAST format: {remedy}.")
        try:
            from flacarray.hdf5 import read_array
        except ImportError:
            raise InputError(
                f"{self.path} is compressed, and reading it needs TOAST's decoder: `pip install toast`, or {remedy}."
            ) from None
        return np.ravel(read_array(node, keep=np.arange(len(self._rows)) == row))

    def _marks(self, root: Any, name: str, detector: str = "") -> NDArray:
        """The values (samples,) of a field of flags, or whether each sample is in some intervals."""
        if name.startswith("intervals/"):
            return in_intervals(root, name)
        values = root[name][:] if name.startswith("shared/") else self._detector_row(root[name], detector)
        if values.dtype.kind not in "biu" or values.shape != root["shared/times"].shape:
            raise InputError(f"{self.path}: {name} is not one whole number a sample. Correct `columns`.")
        return np.asarray(values)

    def _shared_flags(self, root: Any) -> NDArray:
        """The samples that are left out for all detectors (samples,)."""
        flags = np.zeros(len(root["shared/times"]), bool)
        for name in self._fields["flags"]:
            if name.startswith("intervals/"):
                flags |= self._marks(root, name)
            elif name.startswith("shared/"):
                flags |= (self._marks(root, name).astype(np.int64) & self._masks.shared) != 0
        for name in self._fields["good"]:
            if not name.startswith("detdata/"):
                flags |= self._marks(root, name) == 0
        return flags

    def _flags(self, root: Any, detector: str) -> NDArray:
        """The samples that are left out for one detector (samples,)."""
        flags = self._shared_flags(root)
        for name in self._fields["good"]:
            if name.startswith("detdata/"):
                flags |= self._marks(root, name, detector) == 0
        own = {name: self._marks(root, name, detector) for name in self._fields["flags"] if name.startswith("detdata/")}
        for values in own.values():
            flags |= (values.astype(np.int64) & self._masks.detector) != 0
        for name, values in own.items():
            toast_unused.doubt_bits(name, values[~flags], self._masks, self._ignore)
        return flags

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        if detector not in self._focal_plane:
            raise InputError(f"{self.path}: {detector} is not in the focal plane. Save the observation again.")
        quaternion, gamma = self._focal_plane[detector]
        fields = self._fields
        with open_group(self.path) as root:
            quaternions = product(root[fields["boresight"][0]][:], quaternion)
            values = angles_deg(quaternions)
            values["lat"][~quaternions.any(axis=-1)] = np.nan  # a null quaternion points nowhere, so it is flagged

            signal = np.sum([self._detector_row(root[name], detector) for name in fields["signal"]], 0, dtype=float)
            values["signal"] = signal * self._factors[detector]
            values["flags"] = self._flags(root, detector)
            for name in fields["azimuth"]:
                values["azimuth"] = np.degrees(root[name][:])
            for name in fields["hwp"]:  # TOAST measures the plate and gamma from the focal plane's x axis
                values["hwp"] = np.degrees(root[name][:] - gamma)

            efficiency = self.tracks[segment, detector].efficiency or 0.0
            response = np.array([1, efficiency, efficiency]) / self._factors[detector]
            toast_unused.doubt_expanded(root, self._rows[detector], quaternions, values, response, self._ignore)
        return values


def _focal_plane(table: Any) -> dict[str, tuple[NDArray, float]]:
    """Each detector's quaternion, and the angle gamma of its x axis in radians."""
    quaternions = np.asarray(table["quat"], dtype=float)
    gamma = 2 * np.arctan2(quaternions[:, 2], quaternions[:, 3])
    if "gamma" in table.colnames:
        unit = table["gamma"].unit
        gamma = np.asarray(table["gamma"]) * (unit.to("rad") if unit else 1.0)
    return {scalar(name): (q, g) for name, q, g in zip(table["name"], quaternions, gamma, strict=True)}


def _efficiencies(table: Any) -> NDArray:
    """Each detector's polarisation efficiency, from its cross-polar leakage, as in TOAST's Stokes weights."""
    if "pol_leakage" in table.colnames:
        leakage = np.asarray(table["pol_leakage"])
        return (1 - leakage) / (1 + leakage)
    if "pol_efficiency" in table.colnames:
        return np.asarray(table["pol_efficiency"])
    return np.ones(len(table))


def _demodulated(name: str) -> str | None:
    """Why the detector of this `name` cannot be read, if TOAST's Demodulate made it of the plate's harmonics."""
    if not re.match(r"demod[24][ri]_", name):
        return None
    return (
        f"{name} is demodulated, and has no T. Use the observations from before Demodulate, with the filter "
        "`demodulate` if you wish. For T alone, keep only demod0_*, by `focal_plane.select` or `detectors`"
    )
