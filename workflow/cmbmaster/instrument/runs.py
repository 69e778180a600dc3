"""Pointing reduced to pixels, which is all that most realisations need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation, unit_vectors

NO_RESPONSE = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Pointing:
    """One detector in one segment, as runs of consecutive samples in one pixel."""

    sample_rate_hz: float
    run_pixels: NDArray  # int32, and -1 where flagged
    run_ends: NDArray  # int32: one past each run's last sample
    response: NDArray  # float32 (2, samples): what a sample reads of Q and of U; NO_RESPONSE for T
    azimuth_deg: NDArray | None = None
    turns: NDArray | None = None  # the first sample of every sweep but the first
    position_deg: NDArray | None = None  # (3, samples): lon, lat and psi
    plate_deg: NDArray | None = None  # the half-wave plate's angle

    def __len__(self) -> int:
        return int(self.run_ends[-1])

    @property
    def run_lengths(self) -> NDArray:
        """The number of samples in each run."""
        return np.diff(self.run_ends, prepend=np.int32(0))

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
        """Their number."""
        return int(self.run_lengths[self.run_pixels >= 0].sum())

    def at(self, position_deg: NDArray) -> "Pointing":
        """With these positions. Flagged samples may point anywhere, so they take a good one's."""
        position = position_deg.astype(np.float32)
        position[:, ~self.good] = position[:, [np.argmax(self.good)]]
        return replace(self, position_deg=position)

    def reading(self, response: NDArray) -> "Pointing":
        """With another `response`, and the flags that are already worked out."""
        other = replace(self, response=response)
        vars(other).update(good=self.good, has_gaps=self.has_gaps)
        return other

    def flagged(self, good: NDArray) -> "Pointing":
        """With the samples flagged too where `good` (samples,) is false."""
        if not (self.good & ~good).any():
            return self
        pixels, ends = to_runs(np.where(good, np.repeat(self.run_pixels, self.run_lengths), -1))
        return replace(self, run_pixels=pixels, run_ends=ends)

    def has_flags_of(self, other: "Pointing") -> bool:
        """Whether the same samples are flagged in the two."""
        if self.run_pixels is other.run_pixels or not (self.has_gaps or other.has_gaps):
            return True
        return np.array_equal(self.good, other.good)

    def moves_with(self, other: "Pointing") -> bool:
        """Whether the two have the same times, flags, sweeps, azimuths and plate: all that filters see."""
        if (len(self), self.sample_rate_hz, self.has_gaps) != (len(other), other.sample_rate_hz, other.has_gaps):
            return False
        pairs = [(self.turns, other.turns), (self.azimuth_deg, other.azimuth_deg), (self.plate_deg, other.plate_deg)]
        same = all(a is b or (a is not None and b is not None and np.array_equal(a, b)) for a, b in pairs)
        return same and self.has_flags_of(other)


def pixel_runs(
    pixelisation: Pixelisation, lon_deg: NDArray, lat_deg: NDArray, flags: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """The pixel and the end of each run, for positions (samples,). The pixel is -1 where `flags` is true."""
    pixels = pixelisation.pixels_at(lon_deg, lat_deg)
    if flags is not None:
        pixels[flags] = -1
    return to_runs(pixels)


def to_runs(pixels: NDArray) -> tuple[NDArray, NDArray]:
    """The pixel and the end of each run, as int32, from the pixel of each sample."""
    ends = np.append(np.flatnonzero(pixels[1:] != pixels[:-1]) + 1, len(pixels))
    return pixels[ends - 1].astype(np.int32), ends.astype(np.int32)


def polarisation_response(psi_deg: NDArray, hwp_deg: NDArray | None, angle_deg: float, efficiency: float) -> NDArray:
    """What a detector reads of Q and of U, as float32 (2, samples).

    `psi_deg` (samples,) gives its x axis, and `angle_deg` and `hwp_deg` (samples,) are from there. A half-wave plate
    mirrors the detector's axis about its own. `efficiency` is 1 for a perfect polariser.
    """
    angle = psi_deg + angle_deg if hwp_deg is None else psi_deg + 2 * hwp_deg - angle_deg
    twice = 2 * np.radians(angle)
    return (efficiency * np.stack([np.cos(twice), np.sin(twice)])).astype(np.float32)


def scan_speed(lon_deg: NDArray, lat_deg: NDArray, good: NDArray, sample_rate_hz: float) -> float:
    """The median speed on the sky in radians per second, from positions (samples,) where `good` is true."""
    first = speed_samples(good)
    steps = unit_vectors(lon_deg[first + 1], lat_deg[first + 1]) - unit_vectors(lon_deg[first], lat_deg[first])
    return median_step(steps) * sample_rate_hz


def speed_samples(good: NDArray) -> NDArray:
    """Some of the samples that are `good` (samples,), as is the next."""
    first = np.arange(0, len(good) - 1, max(1, len(good) // 2000))
    return first[good[first] & good[first + 1]]  # type: ignore[no-any-return]


def median_step(steps: NDArray) -> float:
    """The median length of vectors (n, 3), or 0 if there are none."""
    return float(np.median(np.linalg.norm(steps, axis=1))) if len(steps) else 0.0


def find_turns(lon_deg: NDArray, lat_deg: NDArray, azimuth_deg: NDArray | None, good: NDArray) -> NDArray:
    """The samples at which the scan turns round: in azimuth if that is known, and otherwise on the sky.

    All arguments are (samples,), and only those where `good` is true are looked at.
    """
    index = np.flatnonzero(good)
    if len(index) < 3:
        return np.zeros(0, np.int32)
    if azimuth_deg is not None:
        return index[_reversals(np.unwrap(azimuth_deg[index], period=360))].astype(np.int32)
    vectors = unit_vectors(lon_deg[index], lat_deg[index])
    steps = np.diff(vectors, axis=0)
    steps /= np.maximum(np.linalg.norm(steps, axis=1), 1e-30)[:, None]
    along = np.linalg.eigh(steps.T @ steps)[1][:, -1]
    return index[_reversals(vectors @ along)].astype(np.int32)


def _reversals(position: NDArray) -> NDArray:
    """The extremes after which `position` goes back by more than jitter would."""
    steps = np.diff(position)
    moving = np.flatnonzero(steps)
    rising = steps[moving] > 0
    candidates = np.append(moving[1:][rising[1:] != rising[:-1]], len(position) - 1)
    margin = 0.05 * np.ptp(position)
    turns, extreme, direction = [], 0, 0.0
    for candidate in candidates:
        change = position[candidate] - position[extreme]
        if change * direction > 0:
            extreme = candidate
        elif abs(change) > margin:
            if direction:
                turns.append(extreme)
            extreme, direction = candidate, np.sign(change)
    return np.array(turns, dtype=int)
