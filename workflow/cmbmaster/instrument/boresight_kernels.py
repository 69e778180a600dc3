"""The compiled loops that give a detector's pointing from the boresight's.

`frames` are the boresight's axes, as (own axis, component on the sky, sample).
"""

from numpy.typing import NDArray

from cmbmaster.numerics.compiled import kernel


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
