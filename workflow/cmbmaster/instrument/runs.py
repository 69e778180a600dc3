"""Pointing reduced to pixels, which is all that most realisations need.

A *run* is a stretch of consecutive samples that fall in one pixel, or that are all flagged. A *gap* is a flagged run.
A *sweep* is the motion from one turn of the scan to the next.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation, unit_vectors

NO_RESPONSE = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Pointing:
    """Where one detector looks during one segment, as runs of consecutive samples in one pixel.

    Attributes
    ----------
    sample_rate_hz
        The rate of the samples.
    run_pixels
        Int32 (runs,): each run's pixel, or -1 if it is flagged.
    run_ends
        Int32 (runs,): one past each run's last sample.
    response
        Float32 (2, samples): what each sample reads of Q and of U. It is NO_RESPONSE if only T is mapped.
    azimuth_deg, plate_deg
        (samples,): the azimuth and the half-wave plate's angle, where something needs them.
    turns
        The first sample of every sweep but the first.
    position_deg
        (3, samples): longitude, latitude and psi, where the sky is read between the pixels' centres.
    """

    sample_rate_hz: float
    run_pixels: NDArray
    run_ends: NDArray
    response: NDArray
    azimuth_deg: NDArray | None = None
    turns: NDArray | None = None
    position_deg: NDArray | None = None
    plate_deg: NDArray | None = None

    def __len__(self) -> int:
        return int(self.run_ends[-1])

    @property
    def runs(self) -> tuple[NDArray, NDArray, NDArray]:
        """The `run_pixels`, `run_ends` and `response`: the pointing matrix P as the compiled loops take it."""
        return self.run_pixels, self.run_ends, self.response

    @property
    def run_lengths(self) -> NDArray:
        """The number of samples in each run."""
        lengths = self.run_ends.copy()
        lengths[1:] -= self.run_ends[:-1]
        return lengths

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any sample is flagged."""
        return bool(self.run_pixels.min() < 0)

    @cached_property
    def good(self) -> NDArray:
        """(samples,): true where a sample is not flagged."""
        return np.repeat(self.run_pixels >= 0, self.run_lengths)

    @cached_property
    def good_samples(self) -> int:
        """The number of samples that are not flagged."""
        return len(self) - int(self.run_lengths[self.run_pixels < 0].sum())

    def at(self, position_deg: NDArray) -> "Pointing":
        """Return a copy that holds the positions (3, samples).

        Flagged samples may point anywhere, so they take the position of the first good sample.
        """
        position = position_deg.astype(np.float32)
        position[:, ~self.good] = position[:, [np.argmax(self.good)]]
        return replace(self, position_deg=position)

    def reading(self, response: NDArray) -> "Pointing":
        """Return a copy with another `response`, which keeps the flags that are already worked out."""
        other = object.__new__(Pointing)  # several times quicker than `replace`, which each short stream would feel
        vars(other).update(vars(self), response=response, good=self.good, has_gaps=self.has_gaps)
        return other

    def sharing_flags(self, other: "Pointing") -> "Pointing":
        """Take `good` from another pointing that is known to have the same flags, and return this one."""
        vars(self).update(good=other.good, has_gaps=other.has_gaps)
        return self

    def flagged(self, good: NDArray) -> "Pointing":
        """Return this pointing with more flags: wherever `good` (samples,) is false."""
        if not (self.good & ~good).any():
            return self
        pixels, ends = to_runs(np.where(good, np.repeat(self.run_pixels, self.run_lengths), -1))
        return replace(self, run_pixels=pixels, run_ends=ends)

    def has_flags_of(self, other: "Pointing") -> bool:
        """Return whether the same samples are flagged here and in another pointing."""
        if self.run_pixels is other.run_pixels or not (self.has_gaps or other.has_gaps):
            return True
        return self.good is other.good or np.array_equal(self.good, other.good)

    def moves_with(self, other: "Pointing") -> bool:
        """Return whether filters see no difference in another pointing: in times, flags, sweeps, azimuth or plate."""
        return (
            len(self) == len(other)
            and self.sample_rate_hz == other.sample_rate_hz
            and self.has_gaps == other.has_gaps
            and _same_or_absent(self.turns, other.turns)
            and _same_or_absent(self.azimuth_deg, other.azimuth_deg)
            and _same_or_absent(self.plate_deg, other.plate_deg)
            and self.has_flags_of(other)
        )


def _same_or_absent(a: NDArray | None, b: NDArray | None) -> bool:
    if a is b:
        return True
    return a is not None and b is not None and np.array_equal(a, b)


def pixel_runs(
    pixelisation: Pixelisation, lon_deg: NDArray, lat_deg: NDArray, flags: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Return the pixel and the end of each run, from positions (samples,). The pixel is -1 where `flags` is true."""
    pixels = pixelisation.pixels_at(lon_deg, lat_deg)
    if flags is not None:
        pixels[flags] = -1
    return to_runs(pixels)


def to_runs(pixels: NDArray) -> tuple[NDArray, NDArray]:
    """Return the pixel and the end of each run, as int32, from the pixel (samples,) of each sample."""
    ends = np.append(np.flatnonzero(pixels[1:] != pixels[:-1]) + 1, len(pixels))
    return pixels[ends - 1].astype(np.int32), ends.astype(np.int32)


def polarisation_response(psi_deg: NDArray, hwp_deg: NDArray | None, angle_deg: float, efficiency: float) -> NDArray:
    """Return what a detector reads of Q and of U, as float32 (2, samples).

    Parameters
    ----------
    psi_deg
        (samples,): the angle of the detector's x axis, from the south towards the east.
    hwp_deg
        (samples,): the half-wave plate's angle from that axis, if there is a plate.
    angle_deg
        The angle of the detector's polarisation from that axis.
    efficiency
        1 for a perfect polariser.
    """
    # A half-wave plate mirrors the detector's polarisation about its own axis.
    on_sky_deg = psi_deg + angle_deg if hwp_deg is None else psi_deg + 2 * hwp_deg - angle_deg
    twice = 2 * np.radians(on_sky_deg)
    return (efficiency * np.stack([np.cos(twice), np.sin(twice)])).astype(np.float32)


def scan_speed(lon_deg: NDArray, lat_deg: NDArray, good: NDArray, sample_rate_hz: float) -> float:
    """Return the median speed on the sky in radians per second, from positions (samples,) where `good` is true."""
    first = speed_samples(good)
    steps = unit_vectors(lon_deg[first + 1], lat_deg[first + 1]) - unit_vectors(lon_deg[first], lat_deg[first])
    return median_step(steps) * sample_rate_hz


def speed_samples(good: NDArray) -> NDArray:
    """Choose a few thousand samples to measure speed at: each is `good` (samples,), and so is the next."""
    first = np.arange(0, len(good) - 1, max(1, len(good) // 2000))
    return first[good[first] & good[first + 1]]  # type: ignore[no-any-return]


def median_step(steps: NDArray) -> float:
    """Return the median length of vectors (n, 3), or 0 if there are none."""
    return float(np.median(np.linalg.norm(steps, axis=1))) if len(steps) else 0.0


def find_turns(lon_deg: NDArray, lat_deg: NDArray, azimuth_deg: NDArray | None, good: NDArray) -> NDArray:
    """Return the samples at which the scan turns round: in azimuth if that is known, and otherwise on the sky.

    All arguments are (samples,), and only those where `good` is true are looked at.
    """
    index = np.flatnonzero(good)
    if len(index) < 3:
        return np.zeros(0, np.int32)

    if azimuth_deg is not None:
        position = np.unwrap(azimuth_deg[index], period=360)
    else:
        vectors = unit_vectors(lon_deg[index], lat_deg[index])
        steps = np.diff(vectors, axis=0)
        steps /= np.maximum(np.linalg.norm(steps, axis=1), 1e-30)[:, None]
        main_direction = np.linalg.eigh(steps.T @ steps)[1][:, -1]
        position = vectors @ main_direction
    return index[_reversals(position)].astype(np.int32)


def _reversals(position: NDArray) -> NDArray:
    """Return the indices of the extremes after which `position` goes back by more than jitter would."""
    steps = np.diff(position)
    moving = np.flatnonzero(steps)
    rising = steps[moving] > 0
    candidates = np.append(moving[1:][rising[1:] != rising[:-1]], len(position) - 1)
    margin = 0.05 * np.ptp(position)

    turns = []
    extreme = 0  # the farthest sample so far in the present direction
    direction = 0.0  # unknown until the first large move
    for candidate in candidates:
        change = position[candidate] - position[extreme]
        if change * direction > 0:
            extreme = candidate
        elif abs(change) > margin:
            if direction:
                turns.append(extreme)
            extreme = candidate
            direction = np.sign(change)
    return np.array(turns, dtype=int)
