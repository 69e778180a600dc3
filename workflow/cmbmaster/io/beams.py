"""Beam transfer functions, radial profiles and harmonic coefficients."""

import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.io.columns import ELL_NAMES, Table, column_index, listing, multipoles, read_table
from cmbmaster.io.fits_files import is_fits
from cmbmaster.io.metadata import agreed, required
from cmbmaster.io.units import DEGREES, angle_unit

_ANGLE = re.compile(r"(theta|θ|angle|radius|r|offset)(deg|rad|arcmin|arcsec)?|arcmin|arcsec|deg(rees)?")
_BL = re.compile(r"b(l|ell)t?")
_WL = re.compile(r"w(l|ell)(tt?)?|b(l|ell)(2|sq|squared)|tt2tt")
_BEAM = re.compile(r"beam|b|t|temperature|nominal|profile|response|amplitude")
_INTERPOLATION_TOLERANCE = 1e-3


def _is_beam(key: str) -> bool:
    return any(pattern.fullmatch(key) for pattern in (_BL, _WL, _BEAM))


def _abscissa(table: Table, kind: str | None) -> int | None:
    """The column of ell or of angle. HEALPix FITS files and single columns have none."""
    for i, key in enumerate(table.keys):
        if key in ELL_NAMES or _ANGLE.fullmatch(key):
            return i
    if len(table.keys) == 1:
        if table.text and kind not in ("bl", "wl"):
            raise InputError(
                f"{table.path} has a single column. If it lists b_ell from ell 0, set `kind: bl`; "
                "otherwise put ell or the angle in a column before it."
            )
        return None
    first = table.numbers(0)
    return 0 if kind == "profile" or (table.text and not _is_beam(table.keys[0])) or first[-1] > first[0] else None


def _ordinate(table: Table, abscissa: int | None, column: int | str | None) -> int:
    others = [i for i in range(len(table.names)) if i != abscissa]
    if column is None:
        later = [i for i in others if abscissa is None or i > abscissa]
        named = [i for i in others if _is_beam(table.keys[i])]
        unnamed = not table.text or abscissa is None or not _is_axis(table.keys[abscissa])
        index = next(iter(named or (later if len(later) == 1 or unnamed else [])), None)
    else:
        index = column_index(table.path, table.names, column, "column")
    if index is None or index == abscissa:
        raise InputError(
            f"{table.path}: cannot tell which column holds the beam. Set `column` from these, "
            f"leaving out ell or the angle: {listing(table.names)}."
        )
    return index


def _is_axis(key: str) -> bool:
    return key in ELL_NAMES or bool(_ANGLE.fullmatch(key))


def _stated_kind(table: Table, abscissa: int | None, ordinate: int) -> str | None:
    if abscissa is not None and (_ANGLE.fullmatch(table.keys[abscissa]) or angle_unit(table.units[abscissa])):
        return "profile"
    key = table.keys[ordinate]
    return "wl" if _WL.fullmatch(key) else "bl" if _BL.fullmatch(key) else None


def read_beam(
    path: str | Path,
    *,
    lmax: int,
    kind: Literal["bl", "wl", "profile"] | None = None,
    column: int | str | None = None,
    angle_units: Literal["arcmin", "deg", "rad", "arcsec"] | None = None,
) -> Array:
    """b_ell (lmax + 1,), equal to 1 at ell 0, from a table of b_ell, b_ell² (wl) or a radial profile."""
    if kind not in (None, "bl", "wl", "profile") or angle_units not in (None, *DEGREES):
        raise InputError(
            f"{path}: `kind` or `angle_units` is not known. Use bl, wl or profile, and one of {', '.join(DEGREES)}."
        )
    table = read_table(path, lambda key: _is_axis(key) or _is_beam(key))
    x = _abscissa(table, kind)
    y = _ordinate(table, x, column)
    values = table.numbers(y)
    resolved = agreed(path, "kind", _stated_kind(table, x, y), kind)
    if resolved == "profile":
        if x is None or table.keys[x] in ELL_NAMES:
            raise InputError(f"{path} has no column of angles, but the config has `kind: profile`. Use bl or wl.")
        stated = angle_unit(f"{table.names[x]} {table.units[x]}")
        unit = required(path, "angle_units", stated, angle_units, "arcsec, arcmin, deg or rad")
        if re.search(r"(?<![a-z])dbi?\b", f"{table.names[y]} {table.units[y]}".lower()):
            values = 10 ** (values / 10)
        return _from_profile(path, np.radians(table.numbers(x) * DEGREES[unit]), values, lmax)
    remedy = "If the first column is an angle, set `kind: profile` and `angle_units`."
    if angle_units is not None:
        raise InputError(f"{path}: `angle_units` is set, but the table is read as multipoles. {remedy}")
    ell = np.arange(values.size) if x is None else multipoles(table, x, remedy)
    beam = _on_every_multipole(path, ell, values, lmax)
    if resolved != "wl":
        return beam
    if beam.min() < 0:
        raise InputError(f"{path} is negative at ell {np.argmax(beam < 0)}, so it is not b_ell². Check `kind`.")
    return np.sqrt(beam)


def _on_every_multipole(path: str | Path, ell: Array, values: Array, lmax: int) -> Array:
    if ell[-1] < lmax:
        raise InputError(f"{path} stops at ell {ell[-1]}, short of {lmax}. Extend the beam or lower `lmax`.")
    given = (ell >= 2) | (values != 0)  # some codes write zeros for the monopole and dipole
    ell, values = ell[given], values[given]
    if ell.size < 2 or ell[0] > 2:
        raise InputError(f"{path} does not start at ell 0, 1 or 2, so it cannot be normalised. Extend it.")
    if min(values[:2]) <= 0:
        raise InputError(f"{path}: the beam is not positive at ell {ell[0]} and {ell[1]}. Check `column`.")
    if ell[0] > 0:  # at low ell every beam is Gaussian: its logarithm is linear in ell(ell+1)
        a, b = ell[:2] * (ell[:2] + 1.0)
        ell, values = np.r_[0, ell], np.r_[values[0] * (values[0] / values[1]) ** (a / (b - a)), values]
    values = values / values[0]
    dense = ell.size > lmax and ell[lmax] == lmax
    beam = values[: lmax + 1] if dense else _interpolate(path, ell, values, lmax)
    if beam.max() > 2:
        raise InputError(f"{path} rises to {beam.max():.3g} times its value at ell 0, unlike a beam. Check `column`.")
    return beam


def _interpolate(path: str | Path, ell: Array, values: Array, lmax: int) -> Array:
    """A cubic spline, provided that one through every other row predicts the rows left out."""
    from scipy.interpolate import CubicSpline

    wanted = np.arange(lmax + 1)
    if ell.size >= 8:
        half = np.unique(np.r_[0 : ell.size : 2, ell.size - 1])
        beam, rough = (CubicSpline(ell[rows], values[rows])(wanted) for rows in (slice(None), half))
        smooth = np.all(np.abs(rough - beam) <= _INTERPOLATION_TOLERANCE * np.maximum(np.abs(beam), 0.01))
        if smooth and np.diff(ell)[ell[:-1] < lmax].max() <= max(lmax / 8, 2):
            return beam
    raise InputError(
        f"{path} has gaps of up to {np.diff(ell).max()} in ell, too wide to interpolate to "
        f"{_INTERPOLATION_TOLERANCE:.1%}. Supply more multipoles, or set `kind: profile` if these are angles."
    )


def _check_profile(path: str | Path, theta: Array, profile: Array) -> None:
    if theta.size < 8 or np.any(np.diff(theta) <= 0) or not 0 <= theta[0] <= np.diff(theta)[0]:
        raise InputError(f"{path}: a profile needs 8 or more angles that increase from 0. Supply one side, sorted.")
    if theta[-1] > np.pi * (1 + 1e-6):
        raise InputError(f"{path}: the angles reach {np.degrees(theta[-1]):g}°. Check `angle_units`.")
    peak = profile.max()
    if peak <= 0 or profile.min() < -0.1 * peak:
        raise InputError(f"{path}: the profile is negative. If it is in decibels, head its column `beam [dB]`.")
    if np.count_nonzero(profile > peak / 2) < 2:
        raise InputError(f"{path}: the angles are too far apart to resolve the main beam. Sample it more finely.")
    edge = abs(profile[-1]) / peak
    message = f"{path}: the profile ends at {edge:.2g} of its peak, and is taken as zero beyond. Extend it."
    if edge > 0.05:
        raise InputError(message)
    if edge > 1e-3:
        warnings.warn(message, InputWarning, stacklevel=4)


def _from_profile(path: str | Path, theta: Array, profile: Array, lmax: int) -> Array:
    """The Legendre transform of a spline through the profile, by Gaussian quadrature."""
    from scipy.interpolate import CubicSpline

    _check_profile(path, theta, profile)
    off_axis = theta > 0
    spline = CubicSpline(np.r_[-theta[off_axis][::-1], theta], np.r_[profile[off_axis][::-1], profile])
    edges = np.union1d(theta, np.arange(0, theta[-1], 2 / (lmax + 1)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half_widths = np.diff(edges)[:, None] / 2
    angles = (edges[:-1, None] + half_widths * (nodes + 1)).ravel()
    weighted = (half_widths * weights).ravel() * np.sin(angles) * spline(angles)
    cos, previous, legendre = np.cos(angles), np.zeros(angles.size), np.ones(angles.size)
    beam = np.empty(lmax + 1)
    for ell in range(lmax + 1):
        beam[ell] = weighted @ legendre
        previous, legendre = legendre, ((2 * ell + 1) * cos * legendre - ell * previous) / (ell + 1)
    if beam[0] <= 0:
        raise InputError(f"{path}: the profile's solid angle is not positive. Remove its offset.")
    return beam / beam[0]


def read_beam_alm(path: str | Path, *, lmax: int) -> tuple[Array, int]:
    """Complex b_lm in healpy's order up to lmax and mmax, with b_00 = 1/√(4π); and mmax."""
    table = read_table(path, bool) if is_fits(path) else None
    if table is None or len(table.names) < 3 or not table.keys[0].startswith("index"):
        raise InputError(f"{path} is not a HEALPix alm file (index, real, imag). Write it with healpy.write_alm.")
    index = np.rint(table.numbers(0)).astype(np.int64) - 1  # l² + l + m
    ell = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - ell * (ell + 1)
    if m.min() < 0 or np.unique(index).size < index.size:
        raise InputError(f"{path}: the index must be l² + l + m + 1 with m ≥ 0, each once. Write it again.")
    for absent in np.setdiff1d(np.arange(lmax + 1), ell[m == 0])[:1]:
        raise InputError(f"{path} has no b_l0 at ell {absent}, and {lmax} is needed. Extend it or lower `lmax`.")
    values = table.numbers(1) + 1j * table.numbers(2)
    keep = ell <= lmax
    mmax = int(m[keep].max())
    alm = np.zeros((mmax + 1) * (2 * lmax + 2 - mmax) // 2, dtype=complex)
    alm[(m * (2 * lmax + 1 - m) // 2 + ell)[keep]] = values[keep]
    if alm[0].real <= 0:
        raise InputError(f"{path}: b_00 is not positive, so the beam cannot be normalised. Check the file.")
    return alm / (alm[0].real * np.sqrt(4 * np.pi)), mmax
