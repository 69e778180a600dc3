"""From a source's pointing to the pointing store: a boresight where detectors are many, and else each one's pixels."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.mounting import Mounting
from cmbmaster.instrument.runs import (
    NO_RESPONSE,
    Pointing,
    find_turns,
    median_step,
    pixel_runs,
    polarisation_response,
    scan_speed,
    speed_samples,
    to_runs,
)
from cmbmaster.instrument.samples import Samples, SampleSource
from cmbmaster.instrument.scans.source import ScanSource
from cmbmaster.sphere.frames import rotate
from cmbmaster.store.reduced_pointing import PointingWriter, overrides_of

_MOST_OVERRIDDEN = 0.01  # of a follower's good samples
_MOST_OUTSIDE = 0.1  # of a stream's, beyond a CAR rectangle, without a warning

log = logging.getLogger(__name__)


class Reduction:
    """Adds segments of a `source` to a `writer`. `elapsed` is the number of a mock's samples before the first."""

    def __init__(self, experiment: Experiment, source: SampleSource, writer: PointingWriter, elapsed: int = 0) -> None:
        self._experiment, self._source, self._writer, self._elapsed = experiment, source, writer, elapsed
        self._extras, self._pixelisation = experiment.pointing_extras, experiment.sky.pixelisation
        self.frame, self._rate = experiment.sky.frame or source.frame, source.sample_rate_hz

    def add(self, segments: Sequence[str]) -> None:
        """They follow each other."""
        for number, segment in enumerate(segments, 1):
            present = set(self._source.detectors(segment))
            names = [name for name in self._experiment.detectors if name in present]
            if not self._experiment.keeps_boresight:
                for name, _, pointing, speed in self._each(segment, names):
                    self._writer.add(segment, name, pointing, speed)
            elif isinstance(self._source, ScanSource):
                self._of_model(segment, names, self._source)
            else:
                self._of_files(segment, names)
            self._elapsed += self._source.length(segment, names[-1])
            log.info("segment %d of %d", number, len(segments))

    def _prepared(self, samples: Samples) -> Samples:
        """With a mock's plate, cut to its final length, and in the run's frame."""
        from cmbmaster.numerics import fourier

        length, mock = len(samples.lon_deg), self._experiment.data.simulate
        if mock and mock.hwp_hz:
            turns = (self._elapsed + np.arange(length)) * (mock.hwp_hz / self._rate)
            samples = replace(samples, hwp_deg=360 * (turns % 1))
        length = fourier.shorter_fast_length(length) if self._experiment.cuts_to_fast_lengths else length
        kept = replace(samples, **{name: row[:length] for name, row in vars(samples).items() if row is not None})
        if self.frame == self._source.frame:
            return kept
        lon, lat, psi = rotate(kept.lon_deg, kept.lat_deg, kept.psi_deg, self._source.frame, self.frame)
        return replace(kept, lon_deg=lon, lat_deg=lat, psi_deg=psi)

    def _read(self, segment: str, name: str) -> Samples:
        experiment, source = self._experiment, self._source
        if experiment.nfields == 3 and hasattr(source, "efficiency"):
            _doubt_focal_plane(experiment, name, source.efficiency(segment, name))
        angles = experiment.nfields == 3 or not {"position", "plate", "places"}.isdisjoint(self._extras)
        if experiment.keeps_boresight and hasattr(source, "has_angles"):
            angles |= source.has_angles(segment, name)
        return source.read(segment, name, angles=angles)

    def _each(self, segment: str, names: Sequence[str]) -> Iterator[tuple[str, Samples, Pointing, float]]:
        """Each detector by itself, with its speed."""
        previous = None
        for name in names:
            if (read := self._read(segment, name)) is not previous:  # a mock gives the same for the detectors of a horn
                kept, previous = self._prepared(read), read
                with about(f"data: detector {name} in segment {segment}"):
                    reduced = self._reduced(kept)
                speed = scan_speed(kept.lon_deg, kept.lat_deg, reduced.good, self._rate)
            detector, response = self._experiment.detectors[name], NO_RESPONSE
            if kept.psi_deg is not None and self._experiment.nfields == 3:
                response = polarisation_response(kept.psi_deg, kept.hwp_deg, detector.angle_deg, detector.efficiency)
            yield name, kept, reduced.reading(response), speed

    def _reduced(self, samples: Samples) -> Pointing:
        """All but the response."""
        lon, lat, psi, extras = samples.lon_deg, samples.lat_deg, samples.psi_deg, self._extras
        if psi is None and (self._experiment.nfields == 3 or "position" in extras):
            raise InputError("it has no psi_deg, which polarisation, real beams and pointing errors need. Add it.")
        if psi is None and "places" in extras:
            raise InputError("it has no psi_deg, which gives its place for the atmosphere and the common mode. Add it.")
        if samples.azimuth_deg is None and "azimuth" in extras:
            raise InputError(
                "it has no azimuth_deg, which pickup, the atmosphere and the azimuth template need. Add it."
            )
        if samples.hwp_deg is None and "plate" in extras:
            raise InputError("it has no hwp_deg, which hwp_synchronous, demodulate and hwp_signal need. Add it.")
        reduced = Pointing(self._rate, *pixel_runs(self._pixelisation, lon, lat, samples.flags), NO_RESPONSE)
        flagged = 0 if samples.flags is None else np.count_nonzero(samples.flags)
        if reduced.good_samples < (1 - _MOST_OUTSIDE) * (len(lon) - flagged):
            doubt(f"sky.car: over {_MOST_OUTSIDE:.0%} of some segments fall outside it, and are left out. Widen it.")
        if "position" in extras and reduced.good.any():
            reduced = reduced.at(np.stack([lon % 360, lat, np.asarray(psi) % 360]))
        # A mock's azimuths hold where it is flagged too, so that its sweeps part within the turnarounds.
        tracked = np.ones(len(lon), bool) if self._experiment.data.simulate else reduced.good
        return replace(
            reduced,
            azimuth_deg=np.asarray(samples.azimuth_deg, np.float32) if "azimuth" in extras else None,
            turns=find_turns(lon, lat, samples.azimuth_deg, tracked) if "turns" in extras else None,
            plate_deg=np.asarray(samples.hwp_deg) % 360 if "plate" in extras else None,
        )

    def _polarisation(self, name: str, samples: Samples) -> complex:
        """A plate mirrors the detector's angle."""
        detector = self._experiment.detectors[name]
        sign = 1 if samples.hwp_deg is None else -1
        return complex(detector.efficiency * np.exp(2j * sign * np.radians(detector.angle_deg)))

    def _end(self, segment: str, boresight: Boresight, mounts: Sequence[Mount], good: NDArray) -> None:
        if "horizon" in self._extras:
            with about(f"atmosphere: in segment {segment}"):
                boresight.against_horizon(np.array([each.sight for each in mounts]), good)
        self._writer.add_boresight(boresight)

    def _of_model(self, segment: str, names: Sequence[str], source: ScanSource) -> None:
        centre = self._prepared(source.centre(segment))
        shared = self._reduced(centre)
        position = np.array([centre.lon_deg, centre.lat_deg, centre.psi_deg])
        boresight = Boresight(position, shared.azimuth_deg, centre.hwp_deg)
        mounts = [Mount.at(source.offsets_deg[name], self._polarisation(name, centre)) for name in names]
        good = np.ones(len(boresight), bool) if centre.flags is None else ~centre.flags  # wherever the centre looks
        if not good.any():
            return
        overrides, place = overrides_of(np.zeros(len(boresight), int), good - 1), None
        first = speed_samples(good)
        steps = boresight.frames[..., first + 1] - boresight.frames[..., first]
        for name, mount in zip(names, mounts, strict=True):
            if source.offsets_deg[name] != place:
                place, pixels = source.offsets_deg[name], self._pixelisation.pixels_towards(boresight.sights(mount))
                pointing = Pointing(self._rate, *to_runs(np.where(good, pixels, -1)), NO_RESPONSE, turns=shared.turns)
                speed = median_step(np.tensordot(mount.sight, steps, 1).T) * self._rate
            self._writer.add(segment, name, pointing, speed, mount, overrides)
        self._end(segment, boresight, mounts, good)

    def _of_files(self, segment: str, names: Sequence[str]) -> None:
        """Those that do not keep their place against the first are stored by themselves."""
        mounting, mounts, first = None, [], np.zeros(0, bool)
        for name, samples, pointing, speed in self._each(segment, names):
            if not pointing.good.any():
                continue
            first = first if len(first) else pointing.good
            if len(pointing) != len(first) and "together" in self._extras:
                raise InputError(
                    f"data: detector {name} has {len(pointing)} samples in segment {segment}, and another has "
                    f"{len(first)}. Filters across detectors and the atmosphere need them sampled together."
                )
            if mounting is None and samples.psi_deg is not None:
                mounting = Mounting(samples, pointing.good, azimuth="azimuth" in self._extras)
            mount, overrides = None, None
            if mounting and mounting.suits(samples):
                mount, rigid = mounting.mount(samples, pointing.good, self._polarisation(name, samples))
                overrides = self._overrides(mounting.boresight(), mount, pointing) if mount and rigid else None
            if mount is None and "places" in self._extras:
                raise InputError(
                    f"data: the place of detector {name} in segment {segment} is not known, as it is flagged wherever "
                    "those before it are not. List one with few flags first under `detectors`."
                )
            mounts += [mount] if mount else []
            self._writer.add(segment, name, pointing, speed, mount, overrides)
        if mounting and mounts:
            self._end(segment, mounting.boresight(), mounts, first)

    def _overrides(self, boresight: Boresight, mount: Mount, pointing: Pointing) -> NDArray | None:
        """What gives a follower exactly the pixels of its file, if that is little."""
        expanded = self._pixelisation.pixels_towards(boresight.sights(mount))
        overrides = overrides_of(expanded, np.repeat(pointing.run_pixels, pointing.run_lengths))
        return overrides if np.count_nonzero(overrides[2] >= 0) <= _MOST_OVERRIDDEN * pointing.good.sum() else None


def _doubt_focal_plane(experiment: Experiment, name: str, efficiency: float | None) -> None:
    """Hold a detector's keys against the focal plane in its file, if there is one."""
    if efficiency is None:
        return
    detector, key = experiment.detectors[name], f"detectors.{name}"
    if abs(efficiency - detector.efficiency) > 1e-3:
        doubt(f"{key}.efficiency is {detector.efficiency:g}, but the file's focal plane gives {efficiency:.4g}.")
    if detector.angle_deg:
        doubt(f"{key}.angle_deg is added to the angle in the file's focal plane. Remove it if it is that same angle.")
    if name.startswith("demod"):
        doubt(f"{key} is named as demodulated, but is read as seeing T, Q and U. Use the data before demodulation.")
