"""The compiled loops that give a detector's pointing from the boresight's.

`frames` are the boresight's axes, as (own axis, component on the sky, sample).
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import inline, kernel

IN_DOUBT = -2  # no pixel's number, nor the -1 of a flagged sample


@kernel
def rotate(frames: NDArray, x: float, y: float, z: float, sights: NDArray) -> None:
    """Fill `sights` (samples, 3) with the direction that is (x, y, z) on the boresight's axes."""
    for sample in range(len(sights)):
        for axis in range(3):
            sights[sample, axis] = (
                x * frames[0, axis, sample] + y * frames[1, axis, sample] + z * frames[2, axis, sample]
            )


@kernel
def respond(
    frames: NDArray, axis: NDArray, across: NDArray, plate: NDArray, real: float, imag: float, out: NDArray
) -> None:
    """Fill `out` (2, samples) with what a detector reads of Q and of U.

    `axis` and `across` (3,) are the detector's x and y axes on the boresight's. `plate` (2, samples) holds the cosine
    and the sine of four times the plate's angle, and `real` and `imag` are the parts of `Mount.polarisation`.

    Psi is the angle of the x axis from the south, so it follows from how far the two axes tilt towards the pole.
    """
    a0, a1, a2, b0, b1, b2 = axis[0], axis[1], axis[2], across[0], across[1], across[2]
    for sample in range(out.shape[1]):
        x, y, z = frames[0, 2, sample], frames[1, 2, sample], frames[2, 2, sample]
        cos, sin = -(a0 * x + a1 * y + a2 * z), b0 * x + b1 * y + b2 * z
        scale = 1 / max(cos * cos + sin * sin, 1e-300)
        cos, sin = (cos * cos - sin * sin) * scale, 2 * cos * sin * scale
        cos, sin = cos * real - sin * imag, cos * imag + sin * real
        out[0, sample] = cos * plate[0, sample] - sin * plate[1, sample]
        out[1, sample] = cos * plate[1, sample] + sin * plate[0, sample]


@inline
def _quarter_turns(x: float, y: float) -> float:
    """Return the angle of (x, y) in right angles, from 0 to 4, to 1e-11. The C library's would not vectorise."""
    low, high = min(abs(x), abs(y)), max(abs(x), abs(y))
    far = low > 0.41421356 * high  # beyond half an octant the angle is taken from its end, where the series is short
    tangent = (low - high if far else low) / max(low + high if far else high, 1e-300)
    t = tangent * tangent
    series = 1 / 13 - t * (1 / 15 - t * (1 / 17 - t * (1 / 19 - t * (1 / 21 - t * (1 / 23)))))
    series = 1 - t * (1 / 3 - t * (1 / 5 - t * (1 / 7 - t * (1 / 9 - t * (1 / 11 - t * series)))))
    angle = tangent * series * (2 / np.pi) + (0.5 if far else 0.0)
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    return 4 - angle if y < 0 else angle


@kernel
def healpix_pixels(frames: NDArray, a: float, b: float, c: float, nside: float, pixels: NDArray) -> None:
    """Fill the int32 `pixels` (samples,) with the RING pixel of the direction (a, b, c) on the boresight's axes.

    A pixel lies between two of the lines that rise to the east, and two that fall (Górski et al. 2005). Samples that
    are so near a line or a pole that rounding might decide get IN_DOUBT.
    """
    for sample in range(len(pixels)):
        x = a * frames[0, 0, sample] + b * frames[1, 0, sample] + c * frames[2, 0, sample]
        y = a * frames[0, 1, sample] + b * frames[1, 1, sample] + c * frames[2, 1, sample]
        z = a * frames[0, 2, sample] + b * frames[1, 2, sample] + c * frames[2, 2, sample]
        turns = _quarter_turns(x, y)
        in_cap = abs(z) > 2 / 3
        from_pole = nside * np.sqrt(3 * abs(1 - abs(z)))
        in_face = turns - np.floor(turns)
        rising = in_face * from_pole if in_cap else nside * (0.5 + turns - 0.75 * z)
        falling = (1 - in_face) * from_pole if in_cap else nside * (0.5 + turns + 0.75 * z)
        up, down = np.floor(rising), np.floor(falling)

        ring = up + down + 1
        first = 2 * ring * (ring - 1) if z > 0 else 12 * nside * nside - 2 * ring * (ring + 1)
        of_cap = first + np.floor(turns * ring)

        ring = nside + up - down  # counted from the belt's first
        place = np.floor((up + down - nside + 1 + ring - 2 * np.floor(ring / 2)) / 2)
        place = place - 4 * nside if place >= 4 * nside else place
        of_belt = 2 * nside * (nside - 1) + 4 * nside * ring + place

        off_centre = max(abs(rising - up - 0.5), abs(falling - down - 0.5))
        is_sure = (off_centre < 0.5 - 1e-6) & (abs(z) < 1 - 1e-8)
        pixels[sample] = np.int32((of_cap if in_cap else of_belt) if is_sure else float(IN_DOUBT))


@kernel
def overridden_runs(pixels: NDArray, overrides: NDArray, ends: NDArray) -> int:
    """Put `overrides` (3, n) into `pixels` (samples,), and compress these into runs, in place. Returns their number.

    An override is a start, a stop and a pixel. `ends` (samples,) gets one past the last sample of each run.
    """
    for index in range(overrides.shape[1]):
        for sample in range(overrides[0, index], overrides[1, index]):
            pixels[sample] = overrides[2, index]
    run, last = np.uint64(0), pixels[0]
    for sample in range(len(pixels)):  # with no branch, as runs are short and of random length
        pixel = pixels[sample]
        run += np.uint64(pixel != last)
        pixels[run], ends[run], last = pixel, sample + 1, pixel
    return int(run) + 1
