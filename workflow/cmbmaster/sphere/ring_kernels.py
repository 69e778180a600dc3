"""Compiled loops of the transforms that take a batch of maps at once.

They are apart from those transforms so that importing the transforms does not import Numba. Complex arrays arrive as
float32 views, in which real and imaginary parts alternate: those are called *interleaved*.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, store, zeros
from cmbmaster.sphere.legendre import LIFT, NEGLIGIBLE


@kernel
def tabulate(m: int, degrees: NDArray, cosine: NDArray, current: NDArray, table: NDArray) -> None:
    """Write Y_lm(θ, 0) of one order `m`, without the sign (-1)^m, to `table` (degree, ring).

    Rows are those of the increasing `degrees`, and any below m are left alone. `cosine` (ring,) is cos θ. `current`
    (ring,) is from `legendre.lifted_diagonal`, and is overwritten. The recurrence in ell runs in float64.
    """
    older, step, wanted = np.zeros(len(cosine)), 0.0, 0
    while wanted < len(degrees) and degrees[wanted] < m:
        wanted += 1
    for ell in range(m, degrees[-1] + 1):
        if ell == degrees[wanted]:
            row, wanted = table[wanted], wanted + 1
            for ring in range(len(cosine)):
                row[ring] = (current[ring] if abs(current[ring]) > NEGLIGIBLE * LIFT else 0.0) * (1 / LIFT)
        following = np.sqrt(((ell + 1.0) ** 2 - m * m) / (4 * (ell + 1.0) ** 2 - 1))
        gain, loss, step = 1 / following, step / following, following
        for ring in range(len(cosine)):
            current[ring], older[ring] = gain * cosine[ring] * current[ring] - loss * older[ring], current[ring]


@kernel
def separate(alm: NDArray, first: int, parts: NDArray) -> None:
    """Copy the interleaved `alm` (batch, 2 nalm), from coefficient `first` on, to `parts` (2 batch, degree).

    The rows of `parts` take the batch's real parts, and then its imaginary ones.
    """
    for sky in range(len(alm)):
        source, real, imaginary = alm[sky, 2 * first :], parts[sky], parts[len(alm) + sky]
        for index in range(len(real)):
            real[index], imaginary[index] = source[2 * index], source[2 * index + 1]


@kernel
def fold(modes: NDArray, ring: int, phases: NDArray, length: int, folded: NDArray) -> None:
    """Add each m of one `ring` of `modes`, and -m, to the frequency that it aliases to on a ring of `length` pixels.

    `modes` (m, ring, 2 batch) hold the batch's real parts and then its imaginary ones, and are multiplied by the
    complex `phases` (m,). `folded` (frequency, 2 batch) is interleaved.
    """
    batch = folded.shape[1] // 2
    for m in range(len(phases)):
        real, imaginary, cos, sin = modes[m, ring, :batch], modes[m, ring, batch:], phases[m].real, phases[m].imag
        for frequency, sign in ((m % length, np.float32(1)), (-m % length if m else length, np.float32(-1))):
            if frequency < len(folded):
                row = folded[frequency]
                for sky in range(batch):
                    row[2 * sky] += cos * real[sky] - sin * imaginary[sky]
                    row[2 * sky + 1] += sign * (sin * real[sky] + cos * imaginary[sky])


@kernel
def unfold(sums: NDArray, length: int, phases: NDArray, modes: NDArray, ring: int) -> None:
    """Write the interleaved Fourier `sums` (frequency, 2 batch) of a `ring` of `length` pixels to every m of `modes`.

    They are multiplied by the complex `phases` (m,), and higher m get 0. This is the transpose of `fold`.
    """
    batch = sums.shape[1] // 2
    modes[len(phases) :, ring] = 0
    for m in range(len(phases)):
        real, imaginary, cos, sin = modes[m, ring, :batch], modes[m, ring, batch:], phases[m].real, phases[m].imag
        aliased = m % length >= len(sums)
        row, sign = sums[-m % length if aliased else m % length], np.float32(-1 if aliased else 1)
        for sky in range(batch):
            real[sky] = cos * row[2 * sky] - sin * sign * row[2 * sky + 1]
            imaginary[sky] = sin * row[2 * sky] + cos * sign * row[2 * sky + 1]


@kernel
def spread(
    columns: NDArray,
    start: int,
    stop: int,
    ring: int,
    first_rings: NDArray,
    across: NDArray,
    first_points: NDArray,
    along: NDArray,
    row: NDArray,
) -> None:
    """Add what the pixels from `start` up to `stop` give one `ring` to its points, `row` (point, lanes).

    `columns` (pixel, lanes) are the maps, in whole vectors. A pixel has the weights `across` (pixel, tap) on the rings
    from its entry in `first_rings` on, and the weights `along` on the points from its entry in `first_points` on.
    """
    lanes = columns.shape[1]
    for pixel in range(start, stop):
        weight, first, taps = across[pixel, ring - first_rings[pixel]], first_points[pixel], along[pixel]
        for block in range(lanes // WIDTH):
            lane = block * WIDTH
            values = add_scaled(zeros(), weight, load(columns, pixel * lanes + lane))
            for tap in range(len(taps)):
                offset = (first + tap) * lanes + lane
                store(row, offset, add_scaled(load(row, offset), taps[tap], values))


@kernel
def tabulate_spin(m: int, spin: int, cosine: NDArray, current: NDArray, table: NDArray) -> None:
    """Write the harmonics of one order `m` and any `spin`, at longitude 0, to `table` (degree, ring).

    Rows are every degree from the lowest, max(m, |spin|). `cosine` (ring,) is cos θ. `current` (ring,) is from
    `legendre.lifted_first_degrees`, and is overwritten.
    """
    older, step = np.zeros(len(cosine)), 0.0
    for index in range(len(table)):
        row, ell = table[index], max(m, abs(spin)) + index
        for ring in range(len(cosine)):
            row[ring] = (current[ring] if abs(current[ring]) > NEGLIGIBLE * LIFT else 0.0) * (1 / LIFT)
        square = (ell + 1.0) ** 2
        following = np.sqrt((square - m * m) * (square - spin * spin) / (square * (4 * square - 1)))
        gain, loss, step, shift = 1 / following, step / following, following, m * spin / max(ell * (ell + 1.0), 1.0)
        for ring in range(len(cosine)):
            newer = gain * (cosine[ring] + shift) * current[ring] - loss * older[ring]
            current[ring], older[ring] = newer, current[ring]


@kernel
def gather(sums: NDArray, count: int, first: int, alm: NDArray) -> None:
    """Write `count` degrees of `sums` to the interleaved `alm` (batch, n, 2 nalm), from coefficient `first` on.

    `sums` is (n, 2 batch, degree), with the real parts before the imaginary ones. If n is 2 its rows are the two signs
    of spin: their sum is the gradient, and their difference times -i the curl.
    """
    for sky in range(len(alm)):
        real, imaginary, out = sums[0, sky], sums[0, len(alm) + sky], alm[sky, 0, 2 * first :]
        if len(sums) == 1:
            for index in range(count):
                out[2 * index], out[2 * index + 1] = real[index], imaginary[index]
        else:
            real_2, imaginary_2, curl = sums[1, sky], sums[1, len(alm) + sky], alm[sky, 1, 2 * first :]
            for index in range(count):
                out[2 * index], out[2 * index + 1] = real[index] + real_2[index], imaginary[index] + imaginary_2[index]
            for index in range(count):
                curl[2 * index] = imaginary[index] - imaginary_2[index]
                curl[2 * index + 1] = real_2[index] - real[index]
