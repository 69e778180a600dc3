"""The differences of a map's splits against the model of their noise: a stationary field times a known shape."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.base import Check, verdict
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix

MAX_MISJUDGED = 0.05  # the fraction by which errors that noise dominates may be wrong
_CHANCE = 5.0  # in σ
_SAMPLED_STEPS = 1_000_000
_STEPS_PER_CELL = 50
_FEWEST_CELLS = 16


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
    """Measure the noise of a map from the `difference` of two splits. Returns None if the pixels are too few.

    `difference` and the assumed depth `rms` are (n,), at the window's pixels. Steps between neighbouring pixels are
    nearly white whatever the noise's spectrum, so their variance in a cell is well measured. Two interleaved halves
    give its square with no bias.
    """
    pixelisation = window.pixelisation
    stride = 2 * (len(window.pixels) // (2 * _SAMPLED_STEPS) + 1)
    first = np.arange(0, len(window.pixels) - 1, stride)
    first = first[window.pixels[first + 1] == window.pixels[first] + 1]
    variance = (rms[first].astype(float) ** 2 + rms[first + 1].astype(float) ** 2) / 2
    steps = (difference[first + 1].astype(float) - difference[first]) ** 2 / variance
    steps *= pixelisation.relative_sides(window.pixels[first]) ** 2
    if len(first) < _STEPS_PER_CELL * _FEWEST_CELLS or not steps.any():
        return None

    cells = Healpix(max(1, int(np.sqrt(len(first) / _STEPS_PER_CELL / 12 / window.fsky))))
    cell = np.unique(cells.pixels_towards(pixelisation.centres(window.pixels[first])), return_inverse=True)[1]
    half_cell = 2 * cell + np.arange(len(first)) % 2
    counts = np.bincount(half_cell, None, 2 * cell.max() + 2).reshape(-1, 2)
    sums = np.bincount(half_cell, steps, 2 * cell.max() + 2).reshape(-1, 2)
    halves = sums / np.maximum(counts, 1)

    # A cell counts in the noise's spectrum by its weight, and in that spectrum's variance by the weight's square.
    weights = window.weights[first] ** 2 * variance
    in_mean = np.bincount(cell, weights) * counts.all(axis=1)
    in_variance = np.bincount(cell, weights**2) * counts.all(axis=1)
    level = in_mean @ halves.mean(axis=1) / in_mean.sum()
    excess = in_variance * halves.prod(axis=1) / in_variance.sum() / level**2

    scatter = np.sqrt(2 / np.maximum(counts.sum(axis=1), 1))  # of a cell's variance
    level_error = float(np.linalg.norm(in_mean * scatter) / in_mean.sum())
    linear = 2 * scatter * (in_variance / in_variance.sum() - in_mean / in_mean.sum())  # the rest cancels in the ratio
    quadratic = 2 * np.linalg.norm(in_variance * scatter**2) / in_variance.sum()
    return Depth(float(level), level_error, float(excess.sum()), float(np.hypot(np.linalg.norm(linear), quadratic)))


def evenness(name: str, depth: Depth | None, *, shaped: bool, advice: Advice = WORKFLOW) -> Check:
    """Check that the noise of the map `name` has the shape that its errors assume. `shaped` says if one was given."""
    title = "Shape of the noise"
    if depth is None:
        return Check(title, None, None, f"{name}: not tested, as the window has too few pixels.")

    if shaped:
        assumed = "follow its hits or variance"
        remedy = advice.wrong_noise_shape
    else:
        assumed = "be even"
        remedy = advice.uneven_noise.format(name=name)
    ratio = float(np.sqrt(max(depth.excess, 0)))
    if abs(ratio - 1) <= MAX_MISJUDGED or abs(depth.excess - 1) <= _CHANCE * depth.excess_error:
        return Check(title, True, ratio, f"{name}: it is taken to {assumed}, and the splits' differences agree.")
    text = (
        f"{name}: it is taken to {assumed}, but the differences of the splits do not. Where noise dominates, the true "
        f"errors are {ratio:.2f} times those given. {remedy}, or keep the window to where the depth is even."
    )
    return Check(title, False, ratio, text)


def same_level(name: str, depths: Mapping[str | None, Depth | None], modelled: str) -> list[Check]:
    """Check that the realisations' noise, which is measured through the window `modelled`, suits the other windows.

    `depths` are those of the map `name`, by window.
    """
    model = depths[modelled]
    remedy = "Their errors are then wrong: give a hit map, or set covariance.kind: analytic."
    checks = []
    for window, depth in depths.items():
        if model and depth and window != modelled:
            ratio = depth.level / model.level
            chance = _CHANCE * np.hypot(depth.level_error, model.level_error)
            passed = abs(np.log(ratio)) <= max(MAX_MISJUDGED, chance)
            text = f"{name}: it has {ratio:.2f} times the power of the realisations', measured through {modelled}."
            checks.append(replace(verdict("Level of the noise", passed, ratio, text, remedy), window=window))
    return checks
