"""The differences of a map's splits against the model of their noise: a stationary field times a known shape."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix

MAX_MISJUDGED = 0.05  # the fraction by which errors that noise dominates may be wrong
_CHANCE = 5.0  # in σ
_SAMPLED, _PER_CELL, _FEWEST_CELLS = 1_000_000, 50, 16


@dataclass(frozen=True)
class Depth:
    """The noise of a map under a window, over its assumed shape.

    `level` is its mean variance, in arbitrary units. `excess` is the factor by which its unevenness raises the
    variance of a spectrum of the noise. The errors are relative.
    """

    level: float
    level_error: float
    excess: float
    excess_error: float


def measure_depth(window: Window, difference: NDArray, rms: NDArray) -> Depth | None:
    """From a `difference` (n,) of two splits and the assumed depth `rms` (n,), at the window's pixels. None if too few.

    Steps between neighbouring pixels are nearly white whatever the noise's spectrum, so their variance in a cell
    is well measured. Two interleaved halves give its square with no bias.
    """
    first = np.arange(0, len(window.pixels) - 1, 2 * (len(window.pixels) // (2 * _SAMPLED) + 1))
    first = first[window.pixels[first + 1] == window.pixels[first] + 1]
    variance = (rms[first].astype(float) ** 2 + rms[first + 1].astype(float) ** 2) / 2
    steps = (difference[first + 1].astype(float) - difference[first]) ** 2 / variance
    steps *= window.pixelisation.relative_sides(window.pixels[first]) ** 2
    if len(first) < _PER_CELL * _FEWEST_CELLS or not steps.any():
        return None
    cells = Healpix(max(1, int(np.sqrt(len(first) / _PER_CELL / 12 / window.fsky))))
    cell = np.unique(cells.pixels_towards(window.pixelisation.centres(window.pixels[first])), return_inverse=True)[1]
    place = 2 * cell + np.arange(len(first)) % 2
    counts, sums = (np.bincount(place, each, 2 * cell.max() + 2).reshape(-1, 2) for each in (None, steps))
    weights = window.weights[first] ** 2 * variance
    once, twice = (np.bincount(cell, weights**power) * counts.all(axis=1) for power in (1, 2))
    halves = sums / np.maximum(counts, 1)
    level = once @ halves.mean(axis=1) / once.sum()
    terms = twice * halves.prod(axis=1) / twice.sum() / level**2
    scatter = np.sqrt(2 / np.maximum(counts.sum(axis=1), 1))  # of a cell's variance
    level_error = float(np.linalg.norm(once * scatter) / once.sum())
    linear = 2 * scatter * (twice / twice.sum() - once / once.sum())  # the rest cancels in the ratio
    excess_error = np.hypot(np.linalg.norm(linear), 2 * np.linalg.norm(twice * scatter**2) / twice.sum())
    return Depth(float(level), level_error, float(terms.sum()), float(excess_error))


def evenness(name: str, depth: Depth | None, *, shaped: bool, remedy: str | None = None) -> Check:
    """Whether the noise of the map `name` has the shape that its errors assume. `shaped` is whether one was given."""
    title, assumed = "Shape of the noise", "follow its hits or variance" if shaped else "be even"
    if depth is None:
        return Check(title, None, None, f"{name}: not tested, as the window has too few pixels.")
    ratio = float(np.sqrt(max(depth.excess, 0)))
    if abs(ratio - 1) <= MAX_MISJUDGED or abs(depth.excess - 1) <= _CHANCE * depth.excess_error:
        return Check(title, True, ratio, f"{name}: it is taken to {assumed}, and the splits' differences agree.")
    remedy = remedy or ("Check that file" if shaped else f"Give data.maps.{name}.noise: {{hits: ...}}")
    text = (
        f"{name}: it is taken to {assumed}, but the differences of the splits do not. Where noise dominates, the true "
        f"errors are {ratio:.2f} times those given. {remedy}, or keep the window to where the depth is even."
    )
    return Check(title, False, ratio, text)


def same_level(name: str, depths: Mapping[str, Depth | None], modelled: str) -> list[Check]:
    """Whether the realisations' noise, which is measured through the window `modelled`, suits the other `depths`."""
    checks, model = [], depths[modelled]
    for window, depth in depths.items():
        if model and depth and window != modelled:
            ratio = depth.level / model.level
            chance = _CHANCE * np.hypot(depth.level_error, model.level_error)
            passed = bool(abs(np.log(ratio)) <= max(MAX_MISJUDGED, chance))
            text = f"{name}: it has {ratio:.2f} times the power of the realisations', measured through {modelled}."
            advice = " Their errors are then wrong: give a hit map, or set covariance.kind: analytic."
            checks.append(Check("Level of the noise", passed, ratio, text + advice * (not passed), window))
    return checks
