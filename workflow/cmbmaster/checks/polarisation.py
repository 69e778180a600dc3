"""One map's polarisation: the angle that EB and TB show, and whether its E has been lost or mixed with B."""

from collections.abc import Mapping

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, error_bar, verdict
from cmbmaster.checks.broad_bands import DETECTED, B, BroadBands, CalibrationAdvice, E, Fit, T, allowance, limit_for
from cmbmaster.instrument.map_calibration import MapCalibration, wrapped_deg
from cmbmaster.spectra.bandpowers import Bandpowers

# Galactic foregrounds have an EB and a TB of their own. These are the σ of their coefficients of correlation, in all
# bands together and in each apart. Planck finds about 0.05 for the TB of dust, and a patchy sky scatters much more.
_FOREGROUND_EB = 0.05, 0.3
_FOREGROUND_TB = 0.05, 0.15
_LEAST_ERROR_DEG = 0.1

_LEAST_E = 0.75  # of the theory's EE
_MOST_B = 0.8  # of EE. Dust has about a half
_NOISE_ERROR = 0.1  # of the noise that is subtracted


def own_angle(result: Bandpowers, name: str) -> tuple[float, float] | None:
    """The angle by which the polarisation of the map `name` is turned, and its σ, in degrees. None if it cannot tell.

    A turn by α makes EB = tan(4α) (EE − BB) / 2 and TB = tan(2α) TE, for any sky that has neither of its own.
    """
    bands = BroadBands(result, [name])
    sky = bands.sky
    pointer = sky[:, E, E] - sky[:, B, B] + 2j * sky[:, E, B]  # its phase is 4α
    scatter = bands.scatter((1, E, E), (-1, B, B))
    has_eb = np.abs(pointer) > DETECTED * scatter
    has_tb = np.hypot(sky[:, T, E], sky[:, T, B]) > DETECTED * bands.scatter((1, T, E))

    # More B than E means a large angle only if that B is what the theory has in E.
    is_turned_e = (sky[:, B, B] < 2 * bands.theory[:, E, E]) & (2 * sky[:, B, B] > bands.theory[:, E, E])
    has_eb &= (pointer.real > 0) | is_turned_e
    used = np.concatenate([has_eb, has_tb])
    if not used.any():
        return None

    first_deg = np.degrees(np.angle(np.sum((pointer * np.abs(pointer) / scatter**2)[has_eb]))) / 4
    bands.turn_back(0, first_deg)
    sky = bands.sky
    odd = np.concatenate([sky[:, E, B], sky[:, T, B]])
    even = np.concatenate([sky[:, E, E] - sky[:, B, B], sky[:, T, E]])
    fit = Fit.of(odd[used], even[used], _covariance_of_odd(bands)[np.ix_(used, used)])

    angle_deg = first_deg + np.degrees(np.arctan(fit.value)) / 2 + 90 * _te_is_reversed(bands)
    return wrapped_deg(angle_deg), float(np.hypot(np.degrees(fit.error) / 2, _LEAST_ERROR_DEG))


def _covariance_of_odd(bands: BroadBands) -> NDArray:
    """The covariance of one map's EB in every band and then its TB, with what foregrounds and the theory may add."""
    forms = bands.form((1, E, B)), bands.form((1, T, B))
    covariance = np.block([[np.diag(bands.covariance(one, other)) for other in forms] for one in forms])

    # The result's own errors know what filters leak into B.
    reported = bands.error(error_bar(bands.result))[:, [E, T], B].T.ravel()
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), reported**2))

    # The CMB has almost no B, so BB is the foregrounds'. Their EE is twice that.
    power = np.maximum(np.einsum("gii->ig", bands.sky), 0)
    eb = allowance(np.sqrt(2) * power[B], *_FOREGROUND_EB)
    tb = allowance(np.sqrt(power[T] * power[B]), *_FOREGROUND_TB)
    expected = np.nan_to_num(bands.theory)[:, [E, T], B].T.ravel()
    return covariance + scipy.linalg.block_diag(eb, tb) + allowance(expected, 1, 0)


def _te_is_reversed(bands: BroadBands) -> bool:
    """Whether TE is the theory's with the other sign. Nothing else shows a turn by 90°."""
    scatter = bands.scatter((1, T, E))
    seen, expected = bands.sky[:, T, E] / scatter, np.nan_to_num(bands.theory[:, T, E]) / scatter
    overlap, size = seen @ expected, np.linalg.norm(expected)
    has_its_shape = -overlap > size * max(DETECTED, 0.8 * np.linalg.norm(seen))
    return bool(has_its_shape and size**2 / 2 < -overlap < 2 * size**2)  # dust alone may have that shape by chance


def parity(angles: Mapping[str, tuple[float, float]], advice: CalibrationAdvice) -> Check:
    """Check that no map's EB and TB show a turn. `angles` has the `own_angle` of each map that can tell."""
    title = "EB and TB"
    if not angles:
        return Check(title, None, None, "Neither EE nor TE is clear enough to show an error of the angle.")
    pulls = {name: abs(angle) / error for name, (angle, error) in angles.items()}
    turned = {
        name: MapCalibration(angle_deg=angles[name][0]) for name in angles if pulls[name] > limit_for(len(angles))
    }

    sizes = ", ".join(f"{angles[name][0]:.2f}° ± {angles[name][1]:.2f}° in {name}" for name in turned or angles)
    text = f"They show the polarisation turned by {sizes}."
    remedy = f"{advice.remedy(turned)} That would also remove any such turn that is the sky's own."
    return verdict(title, not turned, max(pulls.values()), text, remedy)


def e_against_the_theory(result: Bandpowers, name: str, angle_deg: float, advice: CalibrationAdvice) -> list[Check]:
    """A failed check if the E of the map `name` is lost or mixed with B, once `angle_deg` is undone. Otherwise none.

    A mirrored angle shares E equally between E and B, and a plate's angle that runs at the wrong rate averages it away.
    """
    bands = BroadBands(result, [name])
    if not advice.polarisation or not len(bands) or not (bands.theory[:, [T, E], [T, E]] > 0).all():
        return []
    bands.turn_back(0, angle_deg)
    theory = bands.theory

    def amplitude(field: int, values: NDArray, shape: NDArray, sky: NDArray) -> tuple[float, float]:
        """The amplitude of a `shape` in some `values` of a field's spectrum, and its σ for this `sky`."""
        weights = shape / bands.scatter((1, min(field, E), min(field, E)), sky=theory) ** 2
        weights /= weights @ shape
        statistical = np.linalg.norm(weights * bands.scatter((1, field, field), sky=sky))
        return weights @ values, np.hypot(statistical, _NOISE_ERROR * weights @ bands.subtracted[:, field, field])

    t, _ = amplitude(T, bands.sky[:, T, T], theory[:, T, T], theory)
    e, e_error = amplitude(E, bands.sky[:, E, E], theory[:, E, E], theory)
    b, b_error = amplitude(B, bands.sky[:, B, B] - theory[:, B, B], theory[:, E, E], bands.sky)

    expected = min(t, 1.0)  # a sky that is faint in T too is only unlike the theory
    is_lost = e < _LEAST_E * expected and expected - e > DETECTED * e_error
    has_b = b > DETECTED * b_error
    if advice.applied:  # a given map may be of another sky, or hold noise that nobody described
        failed = is_lost and has_b and (expected - e) / 2 < b < 2 * (expected - e)
    else:
        failed = is_lost or (has_b and b > _MOST_B * e)
    if not failed:
        return []
    text = (
        f"{name}: EE is {e:.2f} ± {e_error:.2f} times the theory's, and BB exceeds the theory's by {b:.2f} ± "
        f"{b_error:.2f} times that EE, while TT is {t:.2f} times the theory's. {advice.polarisation}"
    )
    return [Check("E lost or mixed with B", False, float(e), text)]
