"""Maps against each other. All hold the same CMB, so its amplitude and angle in each give their relative calibration.

The CMB's sample variance cancels, and what limits the comparison is foregrounds. No model of them is used. If a
fraction x of one map's power is a foreground that is 1 + δ times as bright in the other, the slope of the other map
on the first is too large by δx, and the fraction r = δ² x (1 − x) of power is left over. Each band measures r, and
the theory and BB bound x, so the fit allows for a bias of that size. docs/calibration.md has the method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check
from cmbmaster.checks.broad_bands import (
    DETECTED,
    B,
    BroadBands,
    CalibrationAdvice,
    E,
    Fit,
    T,
    Term,
    allowance,
    limit_for,
)
from cmbmaster.instrument.map_calibration import MapCalibration, wrapped_deg
from cmbmaster.spectra.bandpowers import Bandpowers

# The σ of each bias, in all bands together and in each apart, as `allowance` takes them.
_BY_RESIDUAL = 1.2, 0.4  # times r. The bias is r / δ, and bands are seldom so close that δ < 0.25
_BY_FRACTION = 0.5, 0.5  # times √(r x / (1 − x)), which is the largest bias for any δ
_BY_BB = 0.8, 0.8  # times the bias of BB, which is left in EE − 2 BB as far as a foreground's EE is not twice its BB
_BY_NOISE = 0.03, 0.0  # times the noise that a model has subtracted
_BY_THEORY = 1.0, 0.3  # times the bias that the theory itself has
_BY_MISALIGNMENT = 0.05, 0.2  # times the largest angle that foregrounds with unlike patterns could make

_MOST_FOREGROUND = 0.5  # the largest x of a band that is used
_EE_PER_BB = 3.0  # of foregrounds: dust has 2, and synchrotron 3
_TT_PER_BB = 50.0  # and both have this or more
_ABOVE_THE_CMB = (30, 200, 300, 2000), (2000, 6000, 6000, 500)  # ell, and Dl in µK², for want of a theory
_PLAUSIBLE_FACTOR = 1.5  # a larger one may be a foreground's, unless one of the maps has the theory's power
_LARGEST_FACTOR = 10.0  # that `calibration` takes. Beyond it, units are wrong
_NEAR_THEORY, _FAINT_FOREGROUND = 0.25, 0.1
_LEAST_ERROR = {"gain": 0.001, "polarisation_efficiency": 0.003, "angle_deg": 0.05}

_TITLE = "Maps against each other"


@dataclass(frozen=True)
class Offset:
    """One quantity of one map's calibration against another's: the logarithm of a factor, or an angle in degrees.

    Attributes
    ----------
    value, error
        What was measured, and its σ.
    declared
        The σ that the user's declared errors give it.
    drifts
        Whether it changes with ell, as no calibration does.
    """

    value: float
    error: float
    declared: float = 0.0
    drifts: bool = False

    @property
    def pull(self) -> float:
        """The size of the value, in σ of both kinds."""
        return float(abs(self.value) / np.hypot(self.error, self.declared))

    def after(self, other: "Offset") -> "Offset":
        """This offset against a map that itself has the `other`."""
        error, declared = np.hypot(self.error, other.error), np.hypot(self.declared, other.declared)
        return Offset(self.value + other.value, error, declared, self.drifts)


Links = Mapping[tuple[str, str], Offset]  # of the second map against the first, for both orders of the maps


def relative_calibration(
    result: Bandpowers, own_angles: Mapping[str, tuple[float, float]], advice: CalibrationAdvice
) -> Check:
    """Check that the user's maps agree in gain, polarisation efficiency and angle.

    `own_angles` has the angle and σ in degrees that EB and TB give some of them. It tells which of two maps is turned.
    """
    names = list(advice.applied)
    links: dict[str, dict[tuple[str, str], Offset]] = {key: {} for key in _LEAST_ERROR}
    for a, b in combinations(names, 2):
        for key, offset in compare(result, a, b).items():
            links[key][a, b] = offset
            links[key][b, a] = replace(offset, value=-offset.value)
    links = {key: of_key for key, of_key in links.items() if of_key}
    if not links:
        return Check(_TITLE, None, None, "No band has a CMB that stands clear of the noise and the foregrounds.")

    limit = limit_for(sum(map(len, links.values())) // 2)
    found: dict[str, dict[str, float]] = {}
    differences, agreements, offsets = [], [], []
    for key, of_key in links.items():
        order = _by_trust(names, of_key, limit, own_angles if key == "angle_deg" else {})
        chain = _chained(order, of_key, limit)
        offsets += [offset for _, offset in chain.values()]
        wrong = {name: link for name, link in chain.items() if link[1].pull > limit}
        for name, (anchor, offset) in wrong.items():
            differences.append(f"{name} has {_in_words(key, offset)} against {anchor}")
            found.setdefault(name, {})[key] = offset.value if key == "angle_deg" else np.exp(offset.value)
        agreements += [f"{_in_words(key, offset)} in {name}" for name, (_, offset) in chain.items()]

        # If even the least turned map is turned, name the angles that the check of EB and TB names.
        angle, error = own_angles.get(order[0], (0.0, 1.0))
        if key == "angle_deg" and wrong and abs(angle) > limit_for(len(own_angles)) * error:
            for name in names:
                found.setdefault(name, {})[key] = found.get(name, {}).get(key, 0.0) + angle

    worst = max(offset.pull for offset in offsets)
    if not found:
        return Check(_TITLE, True, worst, f"They agree, within any declared errors: {'; '.join(agreements)}.")
    remedy = advice.remedy({name: MapCalibration(**found[name]) for name in names if name in found})
    text = f"{'; '.join(differences)}. {remedy}"
    if any(offset.drifts and offset.pull > limit for offset in offsets):
        text += " But the difference changes with ℓ, so check the beams first."
    return Check(_TITLE, False, worst, text)


def _in_words(key: str, offset: Offset) -> str:
    if key == "angle_deg":
        return f"angle {wrapped_deg(offset.value):.2f}° ± {offset.error:.2f}°"
    factor = np.exp(offset.value)
    return f"{key.replace('_', ' ')} {factor:.4f} ± {factor * offset.error:.4f}"


def _by_trust(
    names: Sequence[str], links: Links, limit: float, own_angles: Mapping[str, tuple[float, float]]
) -> list[str]:
    """The maps, from the one that is most likely right. Nothing tells two gains apart, so then it is the first."""

    def doubt(name: str) -> tuple[bool, float, float]:
        pulls = np.array([offset.pull for pair, offset in links.items() if pair[0] == name])
        angle, error = own_angles.get(name, (0.0, 90.0))
        disagreeing = float(np.mean(pulls > limit)) if len(pulls) else 1.0
        return not len(pulls), abs(angle) + error, disagreeing

    return sorted(names, key=doubt)


def _chained(order: Sequence[str], links: Links, limit: float) -> dict[str, tuple[str, Offset]]:
    """Each map's offset against the first in `order` that links reach, with that one's name.

    Maps are added one by one, each by the best link to those before it. So two far frequencies meet through a third.
    """
    exact = Offset(0.0, 0.0)
    placed: dict[str, tuple[str, Offset]] = {}
    chain = {}
    while len(placed) < len(order):
        candidates = [
            (b, placed[a][0], link.after(placed[a][1]))
            for (a, b), link in links.items()
            if a in placed and b not in placed
        ]
        if not candidates:
            anchor = next(name for name in order if name not in placed)
            placed[anchor] = anchor, exact
            continue
        name, anchor, offset = min(candidates, key=lambda each: np.hypot(each[2].error, each[2].declared))
        chain[name] = anchor, offset
        placed[name] = anchor, offset
    return chain


def compare(result: Bandpowers, a: str, b: str) -> dict[str, Offset]:
    """The calibration of the map `b` against `a`, by the keys of `calibration`. What cannot be told is left out."""
    bands = BroadBands(result, [a, b])
    offsets: dict[str, Offset] = {}
    if not len(bands):
        return offsets

    gain = _slope(bands, T)
    if gain:
        offsets["gain"] = gain.offset(result)
    if bands.nfields == 3:
        angle = _angle(bands)
        if angle:
            offsets["angle_deg"] = angle
        slopes = [slope for slope in (_slope(bands, E), _slope(bands, E, less_bb=2)) if slope]
        if slopes:
            of_e = min(slopes, key=lambda slope: slope.error)
            offsets["polarisation_efficiency"] = (of_e.over(gain) if gain else of_e).offset(result)
    return {key: replace(each, error=np.hypot(each.error, _LEAST_ERROR[key])) for key, each in offsets.items()}


@dataclass(frozen=True, eq=False)
class _LogRatio:
    """The logarithm of a ratio of amplitudes: its value, its σ, and its `gradient` (band,) in a result's bands."""

    value: float
    error: float
    gradient: NDArray
    drifts: bool

    def over(self, other: "_LogRatio") -> "_LogRatio":
        """This ratio divided by the `other`."""
        error = np.hypot(self.error, other.error)
        return _LogRatio(self.value - other.value, error, self.gradient - other.gradient, self.drifts)

    def offset(self, result: Bandpowers) -> Offset:
        """The ratio, with the error that those which are declared in the `result` give it."""
        declared = np.sqrt(np.abs(_declared(result, self.gradient[None]).item()))
        return Offset(self.value, self.error, declared, self.drifts)


def _declared(result: Bandpowers, gradients: NDArray) -> NDArray:
    """The covariance (n, n) that declared errors give some quantities, from their `gradients` (n, band)."""
    if result.added_covariance is None:
        return np.zeros((len(gradients), len(gradients)))
    used = gradients.any(axis=0)
    return gradients[:, used] @ result.added_covariance[np.ix_(used, used)] @ gradients[:, used].T


def _quieter_first(bands: BroadBands, field: int) -> tuple[int, int]:
    """The two maps' components of a `field`. The first has less noise and foreground in most bands."""
    i, j = field, bands.nfields + field
    total = bands.sky + bands.noise
    return (i, j) if np.mean(total[:, i, i] <= total[:, j, j]) >= 0.5 else (j, i)


def _slope(bands: BroadBands, field: int, less_bb: float = 0.0) -> _LogRatio | None:
    """The amplitude of the CMB's T or E in the second map over that in the first. None if it cannot be told.

    `less_bb` times BB is taken from each EE. That removes most of a foreground's, at the cost of more noise.
    """
    i, j = _quieter_first(bands, field)
    sky = bands.sky

    def terms(k: int, factor: NDArray | float = 1.0) -> list[Term]:
        """The spectrum between the quieter map's component and the component `k`, times a `factor`."""
        of_bb = [(-less_bb * factor, i + 1, k + 1)] if less_bb else []
        return [(factor, i, k), *of_bb]

    def spectrum(matrices: NDArray, k: int) -> NDArray:
        return np.sum(bands.form(*terms(k)) * matrices, axis=(1, 2))

    is_clear = spectrum(sky, i) > DETECTED * bands.scatter(*terms(i))
    power = np.where(is_clear, spectrum(sky, i), np.inf)
    fraction = _foreground_fraction(bands, field, i, j)
    is_too_faint = 2 * np.maximum(sky[:, i, i], sky[:, j, j]) < bands.theory[:, i, i]  # to hold the theory's CMB
    used = is_clear & ~is_too_faint & (fraction < _MOST_FOREGROUND)
    if not used.any():
        return None

    slope = spectrum(sky, j) / power
    fraction = np.minimum(fraction, _MOST_FOREGROUND)
    expected = _of_perfect_maps(bands, field)
    expected_bias = (spectrum(expected, j) - spectrum(expected, i)) / _positive(spectrum(expected, i))
    covariance = (
        np.diag((bands.scatter(*terms(j), *terms(i, -slope)) / power) ** 2)
        + allowance(bands.unshared[:, field] * fraction, *_BY_FRACTION)
        + allowance(spectrum(bands.subtracted, i) / power, *_BY_NOISE)
        + allowance(expected_bias, *_BY_THEORY)
    )
    if less_bb:
        covariance += allowance((sky[:, i + 1, j + 1] - slope * sky[:, i + 1, i + 1]) / power, *_BY_BB)
    else:
        residual = (sky[:, j, j] - slope * sky[:, i, j]) / power
        most = np.maximum(residual, 0) + bands.scatter((1, j, j), (-2 * slope, i, j), (slope**2, i, i)) / power
        covariance += allowance(residual, *_BY_RESIDUAL)
        covariance += allowance(np.sqrt(most * fraction / (1 - fraction)), *_BY_FRACTION)

    # Declared errors are fractions of the fiducial sky, and the same in EE and BB.
    fiducial = _positive(bands.mean(bands.result.fiducial))
    gradients = bands.gradient(i, j) / fiducial[:, i, j, None] - bands.gradient(i, i) / fiducial[:, i, i, None]
    declared = _declared(bands.result, gradients[used])
    fit = Fit.of(slope[used], np.ones(used.sum()), covariance[np.ix_(used, used)], declared)

    distance = min(abs(np.median((sky[:, k, k] / _positive(bands.theory[:, i, i]))[used]) - 1) for k in (i, j))
    is_cmb = distance < _NEAR_THEORY and np.median(fraction[used]) < _FAINT_FOREGROUND
    largest = _LARGEST_FACTOR if is_cmb else _PLAUSIBLE_FACTOR
    if not 1 / largest < fit.value < largest or fit.error > fit.value / DETECTED:
        return None
    sign = 1 if i < j else -1
    return _LogRatio(sign * np.log(fit.value), fit.error / fit.value, sign * fit.weights @ gradients[used], fit.is_poor)


def _positive(values: NDArray) -> NDArray:
    """The `values` as a divisor: infinite where they are not positive."""
    return np.where(values > 0, values, np.inf)


def _foreground_fraction(bands: BroadBands, field: int, i: int, j: int) -> NDArray:
    """How much (broad band,) of the power of the component `i` is surely not the CMB's. `j` is the other map's."""
    cmb = bands.theory[:, i, i]
    if np.isnan(cmb).any():
        cmb = np.interp(bands.mean(bands.result.ell_eff)[:, i, i], *_ABOVE_THE_CMB)
    excess = bands.sky[:, i, i] - cmb - bands.scatter((1, i, i))
    if bands.nfields == 3:
        b, other = i - field + B, j - field + B
        own = bands.sky[:, b, b] - bands.scatter((1, b, b))
        shared = np.minimum(own, bands.sky[:, b, other] - bands.scatter((1, b, other)))  # free of undeclared noise
        excess = np.maximum(excess, _EE_PER_BB * own if field == E else _TT_PER_BB * shared)
    return np.maximum(excess, 0) / _positive(bands.sky[:, i, i])


def _of_perfect_maps(bands: BroadBands, field: int) -> NDArray:
    """The matrices of calibrated maps of the theory, or for want of one of a flat C_ell in this `field`.

    Even their slope is not 1: the theory may have foregrounds, and unlike beams weight a bin's multipoles differently.
    """
    if not np.isnan(bands.theory).any():
        return bands.theory
    result = bands.result
    return bands.mean(result.windows[:, result.theory_spectra.index(2 * "TE"[field])].sum(axis=1))


def _angle(bands: BroadBands) -> Offset | None:
    """The angle of the second map's polarisation against the first's, which is then undone in the `bands`.

    The mean of (E − iB) of the first times (E + iB) of the second has twice that angle for its phase.
    """
    e, b = E + 3, B + 3  # of the second map

    def product() -> NDArray:
        sky = bands.sky
        return sky[:, E, e] + sky[:, B, b] + 1j * (sky[:, E, b] - sky[:, B, e])

    scatter = np.maximum(bands.scatter((1, E, e), (1, B, b)), bands.scatter((1, E, b), (-1, B, e)))
    size = np.abs(product())
    used = size > DETECTED * scatter
    if not used.any():
        return None
    first_deg = np.degrees(np.angle(np.sum((product() * size / scatter**2)[used]))) / 2
    bands.turn_back(1, first_deg)

    # By Schwarz's inequality, with the foreground of the quieter map and what that map does not explain of the other.
    i, j = _quieter_first(bands, E)
    power = np.maximum(np.einsum("gii->ig", bands.sky), 1e-100)
    residual = np.maximum(power[j] + power[j + 1] - size**2 / (power[i] + power[i + 1]), 0)
    largest = np.sqrt((1 + _EE_PER_BB) * power[i + 1] * residual)
    expected = np.nan_to_num(bands.theory[:, E, b] - bands.theory[:, B, e])
    covariance = (
        np.diag(bands.scatter((1, E, b), (-1, B, e)) ** 2)
        + allowance(largest, *_BY_MISALIGNMENT)
        + allowance(expected, *_BY_THEORY)
    )
    fit = Fit.of(product().imag[used], product().real[used], covariance[np.ix_(used, used)])
    return Offset(wrapped_deg(first_deg + np.degrees(np.arctan(fit.value)) / 2), np.degrees(fit.error) / 2)
