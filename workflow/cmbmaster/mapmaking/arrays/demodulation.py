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
    """The low-pass is a half at `cutoff_hz`, or by default at the plate's frequency."""

    cutoff_hz: float | None = None

    def prepare(self, pointing: Pointing, earlier: "Demodulator | None") -> "Demodulator":
        """For a stream. Those of a segment mostly have one plate, and share what `earlier` has worked out."""
        plate = pointing.plate_deg
        assert plate is not None
        if earlier and (earlier.plate_deg is plate or np.array_equal(earlier.plate_deg, plate)):
            return earlier
        steps = ((np.diff(plate) + 180) % 360 - 180)[pointing.good[1:] & pointing.good[:-1]]
        rate_hz = pointing.sample_rate_hz
        plate_hz = float(f"{abs(np.median(steps) if len(steps) else 0) / 360 * rate_hz:.3g}")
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
        return Demodulator(plate, cutoff_hz / rate_hz)


@lru_cache(maxsize=8)
def _lowpass(cutoff: float) -> NDArray:
    from scipy import signal

    count, beta = signal.kaiserord(_STOP_DB, 2 * cutoff)
    return np.asarray(signal.firwin(count | 1, 2 * cutoff, window=("kaiser", beta)))


class Demodulator:
    """For streams with the angles `plate_deg` (samples,), and a `cutoff` in cycles per sample.

    One sample in `step` is kept. The filter's half-length is lost at each end of the segment.
    """

    def __init__(self, plate_deg: NDArray, cutoff: float) -> None:
        self.plate_deg, self._taps = plate_deg, _lowpass(cutoff)
        self.step = max(1, int(1 / (_KEPT_PER_CUTOFF * cutoff) + 1e-6))
        self._kept = np.arange(len(self._taps) // 2, len(plate_deg) - len(self._taps) // 2, self.step)
        if len(self._kept) < 2:
            raise InputError(
                f"demodulate: a segment of {len(plate_deg)} samples is no longer than the low-pass, of "
                f"{len(self._taps)}. Raise cutoff_hz, or leave such segments out."
            )
        self._carrier = np.exp(4j * np.radians(plate_deg, dtype=float))
        self._single = np.array([self._carrier.real, self._carrier.imag], np.float32)

    def channels(self, channel: Channel) -> list[Channel]:
        """T, and the two parts of the polarisation."""
        whole, kept = channel.pointing, self._kept
        pointing = Pointing(
            whole.sample_rate_hz / self.step,
            *to_runs(whole.run_pixels[np.searchsorted(whole.run_ends, kept, side="right")]),
            NO_RESPONSE,
            None if whole.azimuth_deg is None else whole.azimuth_deg[kept],
            None if whole.turns is None else np.setdiff1d(np.searchsorted(kept, whole.turns), [0, len(kept)]),
        )
        slow = (whole.response[0, kept] + 1j * whole.response[1, kept]) / (self._carrier[kept] * _turn(channel))
        t = replace(channel, pointing=pointing, weight=channel.weight * self.step, fields="T", count=self.step)
        responses = (np.array([each.real, each.imag], np.float32) for each in (slow, 1j * slow))
        return [
            t,
            *(replace(t, pointing=pointing.reading(each), weight=t.weight / 2, fields="QU") for each in responses),
        ]

    def __call__(self, channel: Channel, tod: NDArray, *, vectors: bool) -> list[NDArray]:
        """The samples of the `channels`, from `tod` (samples, lanes), which may be overwritten."""
        if channel.pointing.has_gaps:
            kernels.fill_gaps(tod, channel.pointing.good)
        turn = 2 * _turn(channel)
        if vectors:
            parts = aligned((3, len(self._kept), WIDTH), zeroed=False)
            taps, factors = self._taps.astype(np.float32), (np.float32(turn.real), np.float32(turn.imag))
            _demodulate(tod, self._single, taps, self.step, *factors, *parts)
            return list(parts)
        carrier, centred = (turn * self._carrier)[:, None], tod - tod[0]
        t, q, u = (self._filtered(each) for each in (centred, centred * carrier.real, centred * carrier.imag))
        return [t + tod[0], q, u]

    def _filtered(self, tod: NDArray) -> NDArray:
        windows = np.lib.stride_tricks.sliding_window_view(tod, len(self._taps), axis=0)
        return np.einsum("slk,k->sl", windows[:: self.step], self._taps)  # type: ignore[no-any-return]


def _turn(channel: Channel) -> complex:
    return channel.member.mount.turn if channel.member.mount else 1 + 0j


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
    """The first sample is taken off all, as the stop band would let a little of a large offset into Q and U."""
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
