"""From the pointing of samples to its store: a boresight where detectors are many, and else each one's pixels."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tod.recording import is_waived
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.inputs.streams.shares import Share, chronology_of
from cmbmaster.instrument.boresight import Boresight, Mount, Mounting
from cmbmaster.instrument.runs import (
    NO_RESPONSE,
    Pointing,
    find_turns,
    median_step,
    pixel_runs,
    polarisation_response,
    scan_speed,
    speed_samples,
)
from cmbmaster.instrument.samples import Samples, SampleSource
from cmbmaster.instrument.scans.source import ScanSource
from cmbmaster.sphere.frames import rotate
from cmbmaster.store.reduced_pointing import PointingWriter, overrides_of
from cmbmaster.store.stores import Writer

_MOST_OVERRIDDEN = 0.01  # of the good samples of a detector that follows the boresight
_MOST_OUTSIDE = 0.1  # of a stream's samples, beyond a CAR rectangle, without a warning

log = logging.getLogger(__name__)


def put_pointing(store: Writer, experiment: Experiment, files: UserFiles, share: Share | None = None) -> int:
    """Write the pointing of all the data, or of a `share`, and return the number of streams with a good sample."""
    reader = open_samples(experiment, files, share)
    writer = PointingWriter(store, reader.sample_rate_hz)
    reduction = _Reduction(experiment, reader, writer, share.elapsed if share else 0)
    segments = share.segments if share else reader.segments
    for number, segment in enumerate(segments, 1):
        reduction.add(segment)
        log.info("segment %d of %d", number, len(segments))

    store.attrs["frame"] = reduction.frame
    simultaneous = (share or chronology_of(experiment, reader)).simultaneous
    if simultaneous:
        store.attrs["simultaneous"] = simultaneous
    extras = experiment.pointing_extras
    if experiment.nfields == 3:
        extras = [*extras, "response"]
    return writer.finish(extras)


class _Reduction:
    """Adds consecutive segments to a `writer`. `elapsed` is the number of a mock's samples before the first."""

    def __init__(self, experiment: Experiment, reader: SampleSource, writer: PointingWriter, elapsed: int) -> None:
        self._experiment = experiment
        self._reader = reader
        self._writer = writer
        self._elapsed = elapsed
        self._extras = experiment.pointing_extras
        self._pixelisation = experiment.sky.pixelisation
        self._rate = reader.sample_rate_hz
        self.frame = experiment.sky.frame or reader.frame

    def add(self, segment: str) -> None:
        """Reduce and write the next segment."""
        present = set(self._reader.detectors(segment))
        names = [name for name in self._experiment.detectors if name in present]
        if not self._experiment.keeps_boresight:
            for name, _, pointing, speed in self._one_by_one(segment, names):
                self._writer.add(segment, name, pointing, speed)
        elif isinstance(self._reader, ScanSource):
            self._add_mock_array(segment, names, self._reader)
        else:
            self._add_recorded_array(segment, names)
        self._elapsed += self._reader.length(segment, names[-1])

    def _one_by_one(self, segment: str, names: Sequence[str]) -> Iterator[tuple[str, Samples, Pointing, float]]:
        """Yield each detector's name, its samples, its reduced pointing and its speed in rad/s."""
        previous = None
        for name in names:
            read = self._read(segment, name)
            if read is not previous:  # a mock gives the same object for the detectors of a horn
                previous = read
                samples = self._prepared(read)
                with about(f"data: detector {name} in segment {segment}"):
                    reduced = self._reduced(samples)
                speed = scan_speed(samples.lon_deg, samples.lat_deg, reduced.good, self._rate)

            response = NO_RESPONSE
            if samples.psi_deg is not None and self._experiment.nfields == 3:
                detector = self._experiment.detectors[name]
                response = polarisation_response(
                    samples.psi_deg, samples.hwp_deg, detector.angle_deg, detector.efficiency
                )
            yield name, samples, reduced.reading(response), speed

    def _read(self, segment: str, name: str) -> Samples:
        """Read one stream, with its angles only if they are of use."""
        experiment = self._experiment
        reader = self._reader
        if experiment.nfields == 3 and hasattr(reader, "efficiency"):
            _doubt_focal_plane(experiment, name, reader.efficiency(segment, name))
        if name.startswith("demod0_") and hasattr(reader, "efficiency"):
            _check_demodulated(experiment, name)
        angles = experiment.nfields == 3 or not {"position", "plate", "places"}.isdisjoint(self._extras)
        if experiment.keeps_boresight and hasattr(reader, "has_angles"):
            angles |= reader.has_angles(segment, name)
        return reader.read(segment, name, angles=angles)

    def _prepared(self, samples: Samples) -> Samples:
        """Return the `samples` with a mock's plate, cut to their final length, and in the run's frame."""
        from cmbmaster.numerics import fourier

        length = len(samples.lon_deg)
        mock = self._experiment.data.simulate
        if mock and mock.hwp_hz:
            turns = (self._elapsed + np.arange(length)) * (mock.hwp_hz / self._rate)
            samples = replace(samples, hwp_deg=360 * (turns % 1))

        if self._experiment.cuts_to_fast_lengths:
            length = fourier.shorter_fast_length(length)
        kept = replace(samples, **{name: row[:length] for name, row in vars(samples).items() if row is not None})

        if self.frame == self._reader.frame:
            return kept
        lon, lat, psi = rotate(kept.lon_deg, kept.lat_deg, kept.psi_deg, self._reader.frame, self.frame)
        return replace(kept, lon_deg=lon, lat_deg=lat, psi_deg=psi)

    def _require_columns(self, samples: Samples) -> None:
        """Refuse `samples` that lack an angle which the run needs."""
        extras = self._extras
        if samples.psi_deg is None and (self._experiment.nfields == 3 or "position" in extras):
            raise InputError("it has no psi_deg, which polarisation, real beams and pointing errors need. Add it.")
        if samples.psi_deg is None and "places" in extras:
            raise InputError("it has no psi_deg, which gives its place for the atmosphere and the common mode. Add it.")
        if samples.azimuth_deg is None and "azimuth" in extras:
            raise InputError(
                "it has no azimuth_deg, which pickup, the atmosphere and the azimuth template need. Add it."
            )
        if samples.hwp_deg is None and "plate" in extras:
            raise InputError("it has no hwp_deg, which hwp_synchronous, demodulate and hwp_signal need. Add it.")

    def _reduced(self, samples: Samples) -> Pointing:
        """Return the pixels of the `samples` and the extras that the run keeps, but no response to polarisation."""
        self._require_columns(samples)
        lon, lat = samples.lon_deg, samples.lat_deg
        reduced = Pointing(self._rate, *pixel_runs(self._pixelisation, lon, lat, samples.flags), NO_RESPONSE)
        flagged = 0 if samples.flags is None else np.count_nonzero(samples.flags)
        if reduced.good_samples < (1 - _MOST_OUTSIDE) * (len(lon) - flagged):
            doubt(f"sky.car: over {_MOST_OUTSIDE:.0%} of some segments fall outside it, and are left out. Widen it.")

        if "position" in self._extras and reduced.good.any():
            reduced = reduced.at(np.stack([lon % 360, lat, np.asarray(samples.psi_deg) % 360]))
        azimuth = turns = plate = None
        if "azimuth" in self._extras:
            azimuth = np.asarray(samples.azimuth_deg, np.float32)
        if "turns" in self._extras:
            # A mock's azimuths hold where it is flagged too, so that its sweeps part within the turnarounds.
            tracked = np.ones(len(lon), bool) if self._experiment.data.simulate else reduced.good
            turns = find_turns(lon, lat, samples.azimuth_deg, tracked)
        if "plate" in self._extras:
            plate = np.asarray(samples.hwp_deg) % 360
        return replace(reduced, azimuth_deg=azimuth, turns=turns, plate_deg=plate)

    def _polarisation(self, name: str, samples: Samples) -> complex:
        """Return a detector's efficiency times exp(2i angle). A plate mirrors the angle."""
        detector = self._experiment.detectors[name]
        sign = 1 if samples.hwp_deg is None else -1
        return complex(detector.efficiency * np.exp(2j * sign * np.radians(detector.angle_deg)))

    def _add_mock_array(self, segment: str, names: Sequence[str], scan: ScanSource) -> None:
        """Write a mock scan's boresight, and the place of each detector against it."""
        centre = self._prepared(scan.centre(segment))
        common = self._reduced(centre)
        position = np.array([centre.lon_deg, centre.lat_deg, centre.psi_deg])
        boresight = Boresight(position, common.azimuth_deg, centre.hwp_deg)
        mounts = [Mount.at(scan.offsets_deg[name], self._polarisation(name, centre)) for name in names]
        good = np.ones(len(boresight), bool) if centre.flags is None else ~centre.flags  # wherever the centre looks
        if not good.any():
            return

        overrides = overrides_of(np.zeros(len(boresight), int), good - 1)
        first = speed_samples(good)
        steps = boresight.frames[..., first + 1] - boresight.frames[..., first]
        offset = None
        for name, mount in zip(names, mounts, strict=True):
            if scan.offsets_deg[name] != offset:  # the detectors of a horn have the same pixels
                offset = scan.offsets_deg[name]
                runs = boresight.runs(mount, self._pixelisation, overrides)
                pointing = Pointing(self._rate, *runs, NO_RESPONSE, turns=common.turns)
                speed = median_step(np.tensordot(mount.sight, steps, 1).T) * self._rate
            self._writer.add(segment, name, pointing, speed, mount, overrides)
        self._add_boresight(segment, boresight, mounts, good)

    def _add_recorded_array(self, segment: str, names: Sequence[str]) -> None:
        """Write the first detector as the boresight. Any that do not keep their place against it go by themselves."""
        mounting = None
        mounts = []
        first_good = np.zeros(0, bool)
        for name, samples, pointing, speed in self._one_by_one(segment, names):
            if not pointing.good.any():
                continue
            if not len(first_good):
                first_good = pointing.good
            if len(pointing) != len(first_good) and "together" in self._extras:
                raise InputError(
                    f"data: detector {name} has {len(pointing)} samples in segment {segment}, and another has "
                    f"{len(first_good)}. Filters across detectors and the atmosphere need them sampled together."
                )

            if mounting is None and samples.psi_deg is not None:
                mounting = Mounting(samples, pointing.good, azimuth="azimuth" in self._extras)
            mount = overrides = None
            if mounting and mounting.suits(samples):
                mount, rigid = mounting.mount(samples, pointing.good, self._polarisation(name, samples))
                if mount and rigid:
                    overrides = self._overrides(mounting.boresight(), mount, pointing)
            if mount:
                mounts.append(mount)
            elif "places" in self._extras:
                raise InputError(
                    f"data: the place of detector {name} in segment {segment} is not known, as it is flagged wherever "
                    "those before it are not. List one with few flags first under `detectors`."
                )
            self._writer.add(segment, name, pointing, speed, mount, overrides)

        if mounting and mounts:
            self._add_boresight(segment, mounting.boresight(), mounts, first_good)

    def _overrides(self, boresight: Boresight, mount: Mount, pointing: Pointing) -> NDArray | None:
        """Return the corrections that give a detector exactly the pixels of its file, or None if they are many."""
        expanded = boresight.pixels(mount, self._pixelisation)
        overrides = overrides_of(expanded, np.repeat(pointing.run_pixels, pointing.run_lengths))
        if np.count_nonzero(overrides[2] >= 0) > _MOST_OVERRIDDEN * pointing.good.sum():
            return None
        return overrides

    def _add_boresight(self, segment: str, boresight: Boresight, mounts: Sequence[Mount], good: NDArray) -> None:
        if "horizon" in self._extras:
            with about(f"atmosphere: in segment {segment}"):
                boresight.against_horizon(np.array([mount.sight for mount in mounts]), good)
        self._writer.add_boresight(boresight)


def _doubt_focal_plane(experiment: Experiment, name: str, efficiency: float | None) -> None:
    """Hold a detector's keys against the focal plane in its file, which has one if it gives an `efficiency`."""
    if efficiency is None:
        return
    detector = experiment.detectors[name]
    key = f"detectors.{name}"
    if abs(efficiency - detector.efficiency) > 1e-3:
        doubt(f"{key}.efficiency is {detector.efficiency:g}, but the file's focal plane gives {efficiency:.4g}.")
    if detector.angle_deg:
        doubt(f"{key}.angle_deg is added to the angle in the file's focal plane. Remove it if it is that same angle.")


def _check_demodulated(experiment: Experiment, name: str) -> None:
    """Refuse polarisation from the stream that TOAST's Demodulate leaves of T, and point out its low-pass filter."""
    if experiment.nfields == 3 and experiment.detectors[name].efficiency:
        raise InputError(
            f"detectors.{name} is demodulated, and has no polarisation left in it. Set `sky.fields: T`, or use the "
            "observations from before Demodulate."
        )
    if not is_waived(name, experiment.data.tod.ignore if experiment.data.tod else ()):
        doubt(
            "TOAST's Demodulate has smoothed demod0_* along the scan, which the simulations do not repeat. "
            "Use the observations from before it; or if that is far beyond lmax, list demod0_* under `data.tod.ignore`."
        )
