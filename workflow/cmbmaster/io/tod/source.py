"""Files of any format as one SampleSource, in µK and degrees."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.instrument.samples import Samples
from cmbmaster.io.metadata import required
from cmbmaster.io.tod.names import segment_index
from cmbmaster.io.tod.recording import ANGLES, Recording
from cmbmaster.io.units import BLANK_ABOVE, DEGREES, angle_unit, file_frame, file_units, is_stated

_RATE_TOLERANCE = 1e-4  # rates measured from time stamps differ a little from file to file


class FileSource:
    """A SampleSource. `units` names the files' own unit of signal."""

    def __init__(
        self,
        recordings: Sequence[Recording],
        *,
        sample_rate_hz: float | None,
        frame: str | None,
        units: str | None,
        angle_units: str,
        convention: str,
    ) -> None:
        self._index = segment_index(recordings)
        self._angle_units, self._convention = angle_units, convention
        self._scales: dict[str | None, tuple[str, float]] = {}
        self.segments = tuple(self._index)
        first = recordings[0]
        self.sample_rate_hz, self.frame = _rate(first, sample_rate_hz), _frame(first, frame)
        for recording in recordings:
            rate, own_frame = _rate(recording, sample_rate_hz), _frame(recording, frame)
            if own_frame != self.frame or not math.isclose(rate, self.sample_rate_hz, rel_tol=_RATE_TOLERANCE):
                raise InputError(
                    f"{recording.path} is {own_frame} at {rate:g} Hz, but {first.path} is {self.frame} at "
                    f"{self.sample_rate_hz:g} Hz. All files must share one `frame` and `sample_rate_hz`."
                )
            self._check_units(recording, units)
        self.units = ", ".join(dict.fromkeys(name for name, _ in self._scales.values()))

    def _check_units(self, recording: Recording, units: str | None) -> None:
        streams = recording.streams.values()
        for stated in dict.fromkeys(stream.units for stream in streams):
            self._scales[stated] = file_units(recording.path, stated, units)
        for label in {label for stream in streams for label in stream.labels.values()}:
            if angle_unit(label) not in (None, self._angle_units):
                raise InputError(
                    f"{recording.path}: {label.strip()} is in {angle_unit(label)}, but `angle_units` is "
                    f"{self._angle_units}. All angles must be in `angle_units`, which is deg or rad."
                )
        if is_stated(recording.convention) and any("psi" in stream.labels for stream in streams):
            stated = str(recording.convention).strip().upper()
            if stated != self._convention:
                raise InputError(f"{recording.path} gives its angles as {stated}. Set `convention: {stated}`.")

    def _locate(self, segment: str, detector: str) -> tuple[Recording, str]:
        if detector not in self._index.get(segment, {}):
            raise InputError(f"The time-ordered data have no {detector} in segment {segment}. Check `detectors`.")
        return self._index[segment][detector]

    def detectors(self, segment: str) -> tuple[str, ...]:
        return tuple(self._index[segment])

    def length(self, segment: str, detector: str) -> int:
        recording, name = self._locate(segment, detector)
        return int(recording.streams[name, detector].length)

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        """The samples, all finite. The flags are the same whatever `angles` is."""
        recording, name = self._locate(segment, detector)
        where, stream = f"{recording.path} ({name}, {detector})", recording.streams[name, detector]
        values, flags = _numbers(where, recording.load(name, detector), stream.length)
        values["signal"] *= self._scales[stream.units][1]
        for key in stream.labels:
            values[key] *= DEGREES[self._angle_units]
        if self._convention == "IAU":  # from the north through the east, which is the opposite sense
            for key in {"psi", "hwp"} & set(stream.labels):
                values[key] = (180 if key == "psi" else 0) - values[key]
        _check_latitude(where, values["lat"], flags)
        if stream.labels and self._angle_units == "deg" and not angle_unit(stream.labels["lon"]):
            _doubt_degrees(str(recording.path), values["lon"], values["lat"])
        return Samples(
            lon_deg=values["lon"],
            lat_deg=np.clip(values["lat"], -90, 90),
            signal=values["signal"],
            flags=flags,
            psi_deg=values.get("psi") if angles else None,
            azimuth_deg=values.get("azimuth"),
            hwp_deg=values.get("hwp") if angles else None,
        )


def _rate(recording: Recording, declared: float | None) -> float:
    try:
        stated = None if recording.sample_rate_hz is None else float(str(recording.sample_rate_hz))
    except ValueError:
        stated = math.nan
    if stated and declared and math.isclose(stated, declared, rel_tol=_RATE_TOLERANCE):
        return float(declared)
    rate = declared if stated is None else stated
    if rate is not None and not 0 < rate < math.inf:
        given = declared if stated is None else recording.sample_rate_hz
        raise InputError(f"{recording.path}: `sample_rate_hz` is {given!r}. Give a positive number.")
    return float(required(recording.path, "sample_rate_hz", stated, declared, "samples per second"))


def _frame(recording: Recording, declared: str | None) -> str:
    frame = file_frame(recording.path, recording.frame, declared)
    return required(recording.path, "frame", frame, None, "equatorial, galactic or ecliptic")


def _numbers(where: str, raw: dict[str, Array], length: int) -> tuple[dict[str, Array], Array]:
    """Finite float64 copies, and the flags. A missing signal becomes 0; a missing angle, a neighbour's."""
    for key, array in raw.items():
        if array.dtype.kind not in "biuf" or array.shape != (length,):
            raise InputError(f"{where}: {key} is {array.dtype} {array.shape}. It needs {length} real numbers.")
    flags = raw["flags"] != 0 if "flags" in raw else np.zeros(length, dtype=bool)
    values = {key: array.astype(float) for key, array in raw.items() if key != "flags"}
    for key, array in values.items():
        good = np.abs(array) < BLANK_ABOVE
        if good.all():
            continue
        flags |= ~good
        if key in ANGLES and good.any():
            values[key] = array[np.maximum.accumulate(np.where(good, np.arange(length), good.argmax()))]
        else:
            array[~good] = 0
    return values, flags


def _check_latitude(where: str, lat: Array, flags: Array) -> None:
    latitude = np.where(flags, 0, np.abs(lat))
    if latitude.max() > 90 + 1e-5:  # π/2 in single precision is a little over
        sample = latitude.argmax()
        raise InputError(
            f"{where}: the latitude is {lat[sample]:g}° at sample {sample}. Check `angle_units`, and that "
            "lat is neither a colatitude nor swapped with lon."
        )


def _doubt_degrees(path: str, lon: Array, lat: Array) -> None:
    if np.abs(lon).max() <= 2 * np.pi + 1e-5 and np.abs(lat).max() <= np.pi / 2 + 1e-5:
        message = f"{path}: the pointing, read as degrees, fits the range of radians. Check `angle_units`."
        warnings.warn(message, InputWarning, stacklevel=3)
