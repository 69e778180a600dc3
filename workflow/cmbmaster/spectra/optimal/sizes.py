"""How large the optimal estimator's matrices are, and what they cost, from a few numbers."""

import math
from dataclasses import dataclass

# Modes with less than these fractions of their power on the patch are left out, of the sky and of the weighted alm.
# The first limits the kernel's accuracy. The second is part of the weights, and so biases nothing.
LEAST_SKY_POWER = 1e-12
LEAST_WEIGHTED_POWER = 1e-7

_POINTS_PER_MODE = 2.5
_LEAST_POINTS = 2000
_WORTHWHILE = 1.25  # times fewer than the pixels

# Speeds of one core. They shape no result.
_DOUBLE_FLOPS = 5e10
_SECONDS_PER_WEIGHT = 3e-8  # that is spread over the pixels and squared
_SECONDS_PER_ALM = 1.2e-8  # of one field, to transform and turn it
_SECONDS_PER_TERM = 5e-11  # and that times lmax


def lattice_points(npix: int, sky_fraction: float, top: int) -> int:
    """Return to how many values each component of a map of `npix` pixels is compressed. They may be the pixels."""
    points = max(_LEAST_POINTS, round(_POINTS_PER_MODE * sky_fraction * (top + 1) ** 2))
    return points if _WORTHWHILE * points < npix else npix


@dataclass(frozen=True)
class Cost:
    """What one map's optimal weights cost. Times are CPU seconds, and leave out the processing itself.

    Attributes
    ----------
    solve_seconds, solve_bytes
        The time and the peak memory of `weights.solve`.
    weights_bytes, response_bytes
        The sizes of its two results.
    kernel_seconds, noise_seconds
        The times of a `moments.kernel` between two maps, and of a `moments.white_noise`.
    map_seconds
        The time to weight a map, among many.
    """

    solve_seconds: float
    solve_bytes: float
    weights_bytes: float
    response_bytes: float
    kernel_seconds: float
    noise_seconds: float
    map_seconds: float


def mode_count(belt_fraction: float, lmax: int, least: float) -> float:
    """Return about how many amplitudes one field's `Modes` have in a belt with this fraction of the sphere."""
    # Besides the area's share, the edge adds a few to each order.
    orders = 2 * math.sqrt(belt_fraction) * lmax + 1
    edge = orders * math.log10(1 / least) * (0.7 + 0.12 * math.log(orders))
    return min(belt_fraction * (lmax + 1) ** 2 + edge, (lmax + 1) * (lmax + 2))


def cost(
    npix: int, nfields: int, sky_fraction: float, belt_fraction: float, top: int, lmax: int, *, mixed: bool = False
) -> Cost:
    """Return what the weights of one map cost, to about a third.

    Parameters
    ----------
    npix, sky_fraction
        The number of pixels that are weighted, and their share of the sphere.
    nfields
        1 for T, or 3 for T, E and B.
    belt_fraction
        The `frame.belt_fraction` of all the sky that reaches those pixels.
    top, lmax
        The last multipoles of the weighted alm and of the sky.
    mixed
        Whether the processing puts some T into Q and U, so that all three are weighted together.
    """
    points = lattice_points(npix, sky_fraction, top)
    if points < npix:
        points += round(4 * math.sqrt(points))  # just outside the edge
    sky = mode_count(belt_fraction, lmax, LEAST_SKY_POWER)
    weighted = mode_count(belt_fraction, top, LEAST_WEIGHTED_POWER)
    groups = [nfields] if mixed or nfields == 1 else [1, 2]  # how many fields are weighted together
    squares, cubes, largest = sum(n**2 for n in groups), sum(n**3 for n in groups), max(groups) ** 2

    # The covariance and its root are in double precision. The weights, the response and filtered noise are in single.
    double = cubes * points**2 * (sky + points / 3)
    single = cubes * points * (2 * points * weighted + 2 * weighted * sky + points * npix)
    transforms = squares * points * ((lmax + 1) ** 2 * (_SECONDS_PER_ALM + lmax * _SECONDS_PER_TERM) + 1e-4)
    orders = min(1.0, 2 * math.sqrt(belt_fraction) + 0.1)  # the share of the orders m that have modes
    entries = squares * (top + 1) ** 2 * (lmax + 1) ** 2 * (orders * (2 - orders)) ** 2  # between alm

    weights_bytes = 4 * squares * (points * weighted + 100 * npix * (points < npix))
    response_bytes = 4 * squares * weighted * sky
    results = weights_bytes + response_bytes
    working = largest * points * max(4 * (npix + points), 12 * points)
    rotation = (lmax + 1) ** 2 * (3 * orders * lmax + 8000)
    return Cost(
        solve_seconds=(double + single / 2) / _DOUBLE_FLOPS + transforms + 2,
        solve_bytes=4 * largest * points * sky + max(working + results / 5, results) + rotation + 3e8,
        weights_bytes=weights_bytes,
        response_bytes=response_bytes,
        kernel_seconds=entries * (sky / (orders * lmax) + 8 * squares) / _DOUBLE_FLOPS + 0.2,
        noise_seconds=_SECONDS_PER_WEIGHT * nfields**2 * weighted * npix,
        map_seconds=weights_bytes / _DOUBLE_FLOPS + 2e-8 * nfields * top**2,
    )
