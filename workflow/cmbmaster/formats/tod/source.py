"""Files of any format as one SampleSource, in µK and degrees."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import doubt_theta, file_frame, in_hours
from cmbmaster.formats.doubts import doubt, required
from cmbmaster.formats.tod.chronology import Span, Stamped, in_time_order
from cmbmaster.formats.tod.plausibility import (
    COLATITUDE_KEY,
    check_roles,
    degrees_per_unit,
    time_problems,
    unused_plate,
)
from cmbmaster.formats.tod.recording import (
    ANGLES,
    RATE_TOLERANCE,
    Recording,
    Track,
    convention_name,
    distinct_bands,
    is_waived,
    stem,
)
from cmbmaster.formats.units import angle_unit, file_units, is_stated
from cmbmaster.formats.user_files import natural_key
from cmbmaster.instrument.samples import Chronology, Samples
from cmbmaster.spectra.cleaning import BLANK_ABOVE


class FileSource:
    """Some files' `recordings` as one SampleSource. `open_tod` makes one, and describes the other parameters.

    Attributes
    ----------
    segments
        The names of the segments, in the order of `chronology`.
    chronology
        What the time stamps tell of the segments' order. Unless `by_time`, they are not looked at.
    units
        The files' own units of signal.
    labels
        For each file, what comes before the names of its segments. Empty if the files share those names.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        *,
        sample_rate_hz: float | None,
        frame: str | None,
        units: str | None,
        angle_units: str,
        convention: str,
        labels: Mapping[Path, str] | None = None,
        ignore: Sequence[str] = (),
        by_time: bool = True,
    ) -> None:
        if labels is None:
            paths = [recording.path for recording in recordings]
            labels = {} if _names_are_shared(recordings) else dict(zip(paths, _file_labels(paths), strict=True))
        self.labels = labels
        self._index = _segment_index(recordings, labels)
        self._ignore = ignore
        self._angle_units = angle_units
        self._convention = convention
        self._scales: dict[str | None, tuple[str, float]] = {}  # the name and the factor to µK of each stated unit
        self._doubted: set[object] = set()

        first = recordings[0]
        self.sample_rate_hz = _rate(first, sample_rate_hz)
        self.frame = _frame(first, frame)
        converted = needs_conversion(first)
        for recording in recordings:
            rate = _rate(recording, sample_rate_hz)
            own_frame = _frame(recording, frame)
            if own_frame != self.frame or not math.isclose(rate, self.sample_rate_hz, rel_tol=RATE_TOLERANCE):
                raise InputError(
                    f"{recording.path} is {own_frame} at {rate:g} Hz, but {first.path} is {self.frame} at "
                    f"{self.sample_rate_hz:g} Hz. All files must share one `frame` and `sample_rate_hz`."
                )
            self._check_tracks(recording, units)
            self._check_convention(recording)
            if not converted and needs_conversion(recording):
                raise InputError(
                    f"{recording.path} has longitudes in hours or values with a scale factor, but {first.path} "
                    "has not. Write all the files alike."
                )
        self.units = ", ".join(dict.fromkeys(name for name, _ in self._scales.values()))
        self._doubt_bands(recordings)

        self.chronology = Chronology(tuple(self._index))
        if by_time:
            self.chronology = in_time_order({name: self._span(name) for name in self._index}, self._index)
        self.segments = self.chronology.segments

    def _span(self, segment: str) -> Span | None:
        """When a segment was observed, by the first of its detectors that tells."""
        for detector, (recording, name) in self._index[segment].items():
            track = recording.tracks[name, detector]
            if track.start_s is not None:
                return Span(track.start_s, track.start_s + track.length / self.sample_rate_hz)
            span = recording.span(name, detector) if isinstance(recording, Stamped) else None
            if span:
                return span
        return None

    def _doubt_bands(self, recordings: Sequence[Recording]) -> None:
        bands = distinct_bands(track.band for recording in recordings for track in recording.tracks.values())
        if len(bands) > 1 and not is_waived("band", self._ignore):
            doubt(
                f"The detectors are in the bands {', '.join(bands)}, but all go into one map of one sky. Keep one, "
                "by `focal_plane.select` or `detectors`. If the mixture is meant, list `band` under `data.tod.ignore`."
            )

    def _heeded(self, track: Track) -> Track:
        """A `track` without those of its unused columns that the config ignores."""
        return replace(track, unused=tuple(name for name in track.unused if not is_waived(name, self._ignore)))

    def _check_tracks(self, recording: Recording, units: str | None) -> None:
        """Settle the unit of each track's signal, and hold its labels against how it is read."""
        tracks = recording.tracks.values()
        for stated in dict.fromkeys(track.units for track in tracks):
            self._scales[stated] = file_units(recording.path, stated, units)
        for track in tracks:
            if track.refusal:
                raise InputError(f"{recording.path}: {track.refusal}.")
            layout = (track.units, *track.labels.items(), track.unused)
            if layout not in self._doubted:  # thousands of tracks are laid out alike
                self._doubted.add(layout)
                unit, _ = self._scales[track.units]
                check_roles(
                    recording.path, self._heeded(track), frame=self.frame, units=unit, angle_units=self._angle_units
                )

    def _check_convention(self, recording: Recording) -> None:
        has_psi = any("psi" in track.labels for track in recording.tracks.values())
        if self._convention == "IAU" and not any(track.labels for track in recording.tracks.values()):
            self._doubt_once(
                "IAU", "`convention: IAU` is not used, as the files' format fixes their angles. Remove it."
            )
        named = convention_name(recording.convention)
        if has_psi and is_stated(recording.convention) and named != self._convention:
            remedy = f"Set `convention: {named}`" if named else "Correct that to COSMO or IAU, as in `convention`"
            raise InputError(f"{recording.path} gives its angles as {named or recording.convention}. {remedy}.")

    def _doubt_once(self, kind: str, message: str) -> None:
        """Warn only the first time of each `kind`: what is amiss in one segment usually is in all."""
        if kind not in self._doubted:
            self._doubted.add(kind)
            doubt(message)

    def efficiency(self, segment: str, detector: str) -> float | None:
        """A detector's polarisation efficiency, if its file has a focal plane. Then psi includes its angle."""
        recording, name = self._locate(segment, detector)
        return recording.tracks[name, detector].efficiency

    def fwhm_arcmin(self, segment: str, detector: str) -> float | None:
        """The width of a detector's beam, if its file gives one."""
        recording, name = self._locate(segment, detector)
        return recording.tracks[name, detector].fwhm_arcmin

    def has_angles(self, segment: str, detector: str) -> bool:
        """Whether `read` can give a detector's psi and half-wave plate angle in a segment."""
        recording, name = self._locate(segment, detector)
        return not recording.tracks[name, detector].no_angles

    def paths(self, segment: str) -> tuple[Path, ...]:
        """The files that hold a segment."""
        return tuple(dict.fromkeys(recording.path for recording, _ in self._index[segment].values()))

    def _locate(self, segment: str, detector: str) -> tuple[Recording, str]:
        """The file that holds a detector's segment, and the segment's name inside it."""
        if detector not in self._index.get(segment, {}):
            raise InputError(f"The time-ordered data have no {detector} in segment {segment}. Check `detectors`.")
        return self._index[segment][detector]

    def detectors(self, segment: str) -> tuple[str, ...]:
        """The detectors that have samples in a segment."""
        return tuple(self._index[segment])

    def length(self, segment: str, detector: str) -> int:
        """The number of a detector's samples in a segment, found without reading them."""
        recording, name = self._locate(segment, detector)
        return int(recording.tracks[name, detector].length)

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        """Read a detector's samples in a segment: all finite, in µK and COSMO degrees.

        With `angles` false, `psi_deg` and `hwp_deg` are left out. The flags are the same either way.
        """
        recording, name = self._locate(segment, detector)
        track = recording.tracks[name, detector]
        where = f"{recording.path} ({name}, {detector})"
        if angles and track.no_angles:
            raise InputError(f"{where}: the polarisation angle is not known, as {track.no_angles}.")

        raw = recording.load(name, detector)
        if "time" in raw:
            for kind, problem in time_problems(raw.pop("time"), track.labels["time"], self.sample_rate_hz).items():
                self._doubt_once(kind, f"{where}: {problem}")
        values, flags = _numbers(where, raw, track.length)
        self._convert(values, track)

        if track.labels and not flags.all():
            self._doubt_pointing(recording.path, track, values, ~flags)
        plate = unused_plate(self._heeded(track)) if angles and "psi" in track.labels else None
        if plate:
            message = f"{plate} is not used. If it is the half-wave plate's angle, name it as `hwp` under `columns`."
            self._doubt_once("plate", f"{recording.path}: {message}")

        if "colatitude" in values:
            values["lat"] = 90 - values["colatitude"]
        _check_latitude(where, values["lat"], flags)
        return Samples(
            lon_deg=values["lon"],
            lat_deg=np.clip(values["lat"], -90, 90),
            signal=values["signal"],
            flags=flags,
            psi_deg=values.get("psi") if angles else None,
            azimuth_deg=values.get("azimuth"),
            hwp_deg=values.get("hwp") if angles else None,
        )

    def _convert(self, values: dict[str, NDArray], track: Track) -> None:
        """Turn a track's `values` into µK and COSMO degrees, in place. Angles with no label are in those already."""
        _, microkelvin = self._scales[track.units]
        values["signal"] *= microkelvin
        for key in set(ANGLES) & set(track.labels):
            values[key] *= degrees_per_unit(key, track, self._angle_units)
        if self._convention == "IAU":  # from the north through the east, which is the opposite sense
            for key, origin_deg in (("psi", 180), ("hwp", 0)):
                if key in track.labels:
                    values[key] = origin_deg - values[key]

    def _doubt_pointing(self, path: Path, track: Track, degrees: dict[str, NDArray], good: NDArray) -> None:
        """Warn of positions that state no unit, and keep within the range of radians or of hours."""
        labels = track.labels
        lon = degrees["lon"][good]
        if "lat" in labels:
            lat = degrees["lat"][good]
            doubt_theta(path, labels["lat"].name, lat.min(), COLATITUDE_KEY)
        else:
            lat = degrees["colatitude"][good]

        hours = in_hours(*labels["lon"])
        if hours and np.abs(lon).max() > 720:
            raise InputError(f"{path}: {labels['lon']} goes far past 24, so it is not in hours. Correct its unit.")
        if hours or self._angle_units != "deg" or angle_unit(str(labels["lon"])):
            return

        fits_radians = np.abs(lon).max() <= 2 * np.pi + 1e-5 and np.abs(lat).max() <= np.pi + 1e-5
        # Hours read as degrees make a patch 15 times too narrow, or a whole circle just 24 wide.
        oddly_shaped = np.ptp(lat) > 3 * np.ptp(lon) or np.ptp(lon) > 23.5
        if fits_radians:
            doubt(f"{path}: the pointing, read as degrees, fits the range of radians. Check `angle_units`.")
        elif self.frame == "equatorial" and lon.min() >= 0 and lon.max() <= 24 and oddly_shaped:
            self._doubt_once(
                "hours",
                f"{path}: {labels['lon'].name} is read in `angle_units: deg`, but fits the range of hours. "
                "Give its unit, deg or h, in the file, or end its name with _deg or _hours.",
            )


def _rate(recording: Recording, declared: float | None) -> float:
    """A file's sample rate in Hz. The config's `declared` one is preferred if the two agree to `RATE_TOLERANCE`."""
    try:
        stated = None if recording.sample_rate_hz is None else float(str(recording.sample_rate_hz))
    except ValueError:
        stated = math.nan
    if stated and declared and math.isclose(stated, declared, rel_tol=RATE_TOLERANCE):
        return float(declared)

    rate, as_given = (declared, declared) if stated is None else (stated, recording.sample_rate_hz)
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"{recording.path}: `sample_rate_hz` is {as_given!r}. Give a positive number.")
    return float(required(recording.path, "sample_rate_hz", stated, declared, "samples per second"))


def _frame(recording: Recording, declared: str | None) -> str:
    frame = file_frame(recording.path, recording.frame, declared)
    return required(recording.path, "frame", frame, None, "equatorial, galactic or ecliptic")


def _numbers(where: str, raw: dict[str, NDArray], length: int) -> tuple[dict[str, NDArray], NDArray]:
    """Finite float64 copies of a track's `raw` values, and its flags.

    A sample that lacks any value is flagged. A missing signal becomes 0, and a missing angle becomes a neighbour's.
    """
    for key, array in raw.items():
        if array.dtype.kind not in "biuf" or array.shape != (length,):
            raise InputError(f"{where}: {key} is {array.dtype} {array.shape}. It needs {length} real numbers.")
    flags = raw["flags"] != 0 if "flags" in raw else np.zeros(length, dtype=bool)
    if "good" in raw:
        flags |= (raw["good"] == 0) | np.isnan(raw["good"])
    values = {key: array.astype(float) for key, array in raw.items() if key not in ("flags", "good")}
    for key, array in values.items():
        good = np.abs(array) < BLANK_ABOVE
        if good.all():
            continue
        flags |= ~good
        if key in ANGLES and good.any():
            last_good = np.maximum.accumulate(np.where(good, np.arange(length), good.argmax()))
            values[key] = array[last_good]
        else:
            array[~good] = 0
    return values, flags


def _check_latitude(where: str, lat: NDArray, flags: NDArray) -> None:
    latitude = np.where(flags, 0, np.abs(lat))
    if latitude.max() > 90 + 1e-5:  # π/2 in single precision is a little over
        sample = latitude.argmax()
        raise InputError(
            f"{where}: the latitude is {lat[sample]:g}° at sample {sample}. Check `angle_units`, and that "
            f"lat is not swapped with lon. Name a colatitude as {COLATITUDE_KEY}."
        )


def needs_conversion(recording: Recording) -> bool:
    """Whether any of a file's values must be converted from hours, or by a scale factor."""
    tracks = recording.tracks.values()
    return any(track.packed or (track.labels and in_hours(*track.labels["lon"])) for track in tracks)


def _file_labels(paths: Sequence[Path]) -> list[str]:
    """The files' stems, or if those repeat, their paths below the folder that they share."""
    stems = [stem(path) for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    full = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath(full)
    return [":".join(path.relative_to(root).parts) for path in full]


def _names_are_shared(recordings: Sequence[Recording]) -> bool:
    """Whether files that use the same segment name hold different detectors of the same stretch of time."""
    detectors: set[tuple[str, str]] = set()
    lengths: dict[str, set[int]] = {}
    for recording in recordings:
        own: dict[str, set[int]] = {}
        for (segment, detector), track in recording.tracks.items():
            if (segment, detector) in detectors:
                return False
            detectors.add((segment, detector))
            own.setdefault(segment, set()).add(track.length)
        for segment, sizes in own.items():
            if lengths.setdefault(segment, sizes) != sizes:
                return False
    return True


def _segment_index(
    recordings: Sequence[Recording], labels: Mapping[Path, str]
) -> dict[str, dict[str, tuple[Recording, str]]]:
    """For each segment in order and each of its detectors, the file and the segment's name inside it.

    The order is that of the files' names, unless all tracks have a `start_s`. It is released: stores depend on it.
    """
    labelled = zip(_file_labels([recording.path for recording in recordings]), recordings, strict=True)
    index: dict[str, dict[str, tuple[Recording, str]]] = {}
    starts: dict[str, float | None] = {}
    for _, recording in sorted(labelled, key=lambda pair: natural_key(pair[0])):
        for segment, detector in recording.tracks:
            name = f"{labels[recording.path]}:{segment}" if labels else segment
            index.setdefault(name, {})[detector] = recording, segment
            starts[name] = recording.tracks[segment, detector].start_s
    if None in starts.values():
        return index
    return {name: index[name] for name in sorted(index, key=lambda name: starts[name] or 0.0)}
