"""Lock-in detection behind a turning half-wave plate.

A detector reads T + Re(P* g u), where P = Q + iU, the carrier u turns four times with the plate, and g changes only as
the telescope moves. So a low-pass of its stream is T, and a low-pass of 2u times it is P g*. The carrier's phase is
that of the boresight, so that all detectors' Q, and all their U, are alike over the focal plane.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.arrays.channels import Channel
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, aligned, load, store, zeros

_STOP_DB = 80.0  # from 1.5 cutoffs on; the pass band is flat up to half of one
_KEPT_PER_CUTOFF = 3  # so that the end of the transition is the new Nyquist frequency


@dataclass(frozen=True)
class Demodulation:
    """A filter that demodulates. Its low-pass has a gain of a half at `cutoff_hz`, by default the plate's frequency."""

    cutoff_hz: float | None = None

    def prepare(self, pointing: Pointing, earlier: "Demodulator | None") -> "Demodulator":
        """Return the demodulator of a stream, or refuse a cutoff that does not suit its plate and its sample rate.

        `earlier` is that of the stream before. It is used again if it has the same angles, as it mostly has.
        """
        plate_deg = pointing.plate_deg
        assert plate_deg is not None
        if earlier and (earlier.plate_deg is plate_deg or np.array_equal(earlier.plate_deg, plate_deg)):
            return earlier

        rate_hz = pointing.sample_rate_hz
        plate_hz = _plate_frequency_hz(plate_deg, pointing.good, rate_hz)
        cutoff_hz = self.cutoff_hz or plate_hz
        if not 0 < cutoff_hz <= 2 * plate_hz:
            raise InputError(
                f"demodulate: the plate turns at {plate_hz:g} Hz, so a cutoff of {cutoff_hz:g} Hz cannot part T from Q "
                "and U. Lower cutoff_hz to twice that at most, or leave out the segments in which the plate stands."
            )
        if 8 * plate_hz + 1.5 * cutoff_hz > rate_hz:
            raise InputError(
                f"demodulate: samples at {rate_hz:g} Hz do not hold the band about 4 × {plate_hz:g} Hz. They need "
                "8 times the plate's frequency, and 1.5 times the cutoff more. Lower cutoff_hz, or do not demodulate."
            )
        return Demodulator(plate_deg, cutoff_hz / rate_hz)


def _plate_frequency_hz(plate_deg: NDArray, good: NDArray, sample_rate_hz: float) -> float:
    """Return the plate's median turns per second, to three digits so that segments mostly get the same low-pass."""
    steps_deg = ((np.diff(plate_deg) + 180) % 360 - 180)[good[1:] & good[:-1]]
    if len(steps_deg) == 0:
        return 0.0
    frequency_hz = abs(np.median(steps_deg)) / 360 * sample_rate_hz
    return float(f"{frequency_hz:.3g}")


@lru_cache(maxsize=8)
def _lowpass(cutoff: float) -> NDArray:
    """Return the taps, an odd number, of a Kaiser low-pass whose `cutoff` is in cycles per sample."""
    from scipy import signal

    count, beta = signal.kaiserord(_STOP_DB, 2 * cutoff)
    return np.asarray(signal.firwin(count | 1, 2 * cutoff, window=("kaiser", beta)))


class Demodulator:
    """Turns a detector's channel into three slower ones: T, and two parts of the polarisation.

    Half of the low-pass's length is lost at each end of the segment.

    Parameters
    ----------
    plate_deg
        (samples,): the plate's angle.
    cutoff
        Where the low-pass has a gain of a half, in cycles per sample.

    Attributes
    ----------
    step
        One sample in so many is kept.
    kept, taps, carrier
        The samples that are kept, the low-pass, and exp(4iχ) (samples,) for the plate's angle χ.
    """

    def __init__(self, plate_deg: NDArray, cutoff: float) -> None:
        self.plate_deg = plate_deg
        self.step = max(1, int(1 / (_KEPT_PER_CUTOFF * cutoff) + 1e-6))
        self.taps = _lowpass(cutoff)
        margin = len(self.taps) // 2
        self.kept = np.arange(margin, len(plate_deg) - margin, self.step)
        if len(self.kept) < 2:
            raise InputError(
                f"demodulate: a segment of {len(plate_deg)} samples is no longer than the low-pass, of "
                f"{len(self.taps)}. Raise cutoff_hz, or leave such segments out."
            )
        self.carrier = np.exp(4j * np.radians(plate_deg, dtype=float))
        self._carrier_parts = np.array([self.carrier.real, self.carrier.imag], np.float32)

    def channels(self, channel: Channel) -> list[Channel]:
        """Return the three channels that a detector's becomes: T, and the real and imaginary parts of P g*."""
        pointing = self._thinned(channel.pointing)
        t = replace(channel, pointing=pointing, weight=channel.weight * self.step, fields="T", count=self.step)

        # The detector's response without the carrier is g. Either part has twice the noise variance of T.
        of_q, of_u = channel.pointing.response[:, self.kept]
        slow = (of_q + 1j * of_u) / (self.carrier[self.kept] * polarisation_phase(channel))
        channels = [t]
        for part in (slow, 1j * slow):
            response = np.array([part.real, part.imag], np.float32)
            channels.append(replace(t, pointing=pointing.reading(response), weight=t.weight / 2, fields="QU"))
        return channels

    def _thinned(self, whole: Pointing) -> Pointing:
        """Return the pointing of the samples that are kept, with no response to Q and U."""
        kept = self.kept
        pixels = whole.run_pixels[np.searchsorted(whole.run_ends, kept, side="right")]
        azimuth_deg = None if whole.azimuth_deg is None else whole.azimuth_deg[kept]
        turns = None
        if whole.turns is not None:
            turns = np.setdiff1d(np.searchsorted(kept, whole.turns), [0, len(kept)])  # without those in the margins
        return Pointing(whole.sample_rate_hz / self.step, *to_runs(pixels), NO_RESPONSE, azimuth_deg, turns)

    def __call__(self, channel: Channel, tod: NDArray) -> list[NDArray]:
        """Return the samples (kept, lanes) of the three `channels`, from a detector's `tod` (samples, lanes).

        `tod` may be overwritten.
        """
        if channel.pointing.has_gaps:
            kernels.fill_gaps(tod, channel.pointing.good)
        factor = 2 * polarisation_phase(channel)
        if kernels.is_wide(tod):
            t, q, u = aligned((3, len(self.kept), WIDTH), zeroed=False)
            taps = self.taps.astype(np.float32)
            cos, sin = np.float32(factor.real), np.float32(factor.imag)
            _demodulate(tod, self._carrier_parts, taps, self.step, cos, sin, t, q, u)
            return [t, q, u]

        carrier = (factor * self.carrier)[:, None]
        centred = tod - tod[0]  # the stop band would let a little of a large offset into Q and U
        t = self._filtered(centred) + tod[0]
        return [t, self._filtered(centred * carrier.real), self._filtered(centred * carrier.imag)]

    def _filtered(self, tod: NDArray) -> NDArray:
        """Return the low-pass of `tod` (samples, lanes) at the samples that are kept."""
        windows = np.lib.stride_tricks.sliding_window_view(tod, len(self.taps), axis=0)
        return np.einsum("slk,k->sl", windows[:: self.step], self.taps)  # type: ignore[no-any-return]


def polarisation_phase(channel: Channel) -> complex:
    """Return exp(2iθ), where θ is the angle of the detector's polarisation from the boresight's x axis."""
    if channel.member.mount is None:
        return 1 + 0j
    return channel.member.mount.polarisation_phase


@kernel
def _demodulate(
    tod: NDArray,
    carrier: NDArray,
    taps: NDArray,
    step: int,
    cos: np.float32,
    sin: np.float32,
    t: NDArray,
    q: NDArray,
    u: NDArray,
) -> None:
    """Fill `t`, `q` and `u` (kept, WIDTH) with low-passes of `tod` (samples, WIDTH), which is overwritten.

    `t` is that of the stream itself. `q` + i `u` is that of the stream times the `carrier` (2, samples), whose rows are
    the real and imaginary parts, and times `cos` + i `sin`. One sample in `step` is kept.

    The first sample is taken off all, as the stop band would let a little of a large offset into Q and U.
    """
    offset, one = load(tod, 0), np.float32(1)
    for each in range(len(tod)):
        store(tod, each * WIDTH, add_scaled(load(tod, each * WIDTH), -one, offset))
    for kept in range(len(t)):
        mean = real = imaginary = zeros()
        for tap in range(np.uint32(len(taps))):
            sample = np.uint32(kept * step + tap)
            value = load(tod, sample * WIDTH)
            mean = add_scaled(mean, taps[tap], value)
            real = add_scaled(real, taps[tap] * carrier[0, sample], value)
            imaginary = add_scaled(imaginary, taps[tap] * carrier[1, sample], value)
        store(t, kept * WIDTH, add_scaled(mean, one, offset))
        store(q, kept * WIDTH, add_scaled(add_scaled(zeros(), cos, real), -sin, imaginary))
        store(u, kept * WIDTH, add_scaled(add_scaled(zeros(), sin, real), cos, imaginary))
