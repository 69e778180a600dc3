"""Beams from files: b_ell, its square, a radial profile or harmonic coefficients."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats import beam_columns as named
from cmbmaster.formats.doubts import agreed, doubt, required
from cmbmaster.formats.opening import is_fits
from cmbmaster.formats.tables import (
    ELL_NAMES,
    Table,
    column_index,
    first_multipole,
    from_table,
    multipoles,
    plain,
    table_with,
)
from cmbmaster.formats.units import DEGREES, angle_unit, is_stated

Kind = Literal["bl", "wl", "profile"]
AngleUnit = Literal["arcmin", "deg", "rad", "arcsec"]

_INTERPOLATION_TOLERANCE = 1e-3
_NORMALISED = 5e-4  # b_0 this close to 1 changes a spectrum by less than 0.1%
_PROFILE_REMEDY = "If the first column is an angle, set `kind: profile` and `angle_units`."
_WITH_PIXELS = re.compile(
    r"^pixel window$|(?<!not )\b(includ\w+|times|with) (the )?(healpix )?pix(el)?[ _-]?win"
    r"|pix(el)?[ _-]?win\w*( function)?( is)? included",
    re.IGNORECASE | re.MULTILINE,
)


@dataclass(frozen=True, eq=False)
class BeamFile:
    """A file's beams, and what it says of them."""

    bl: NDArray  # (nfields, lmax + 1)
    has_pixel_window: bool
    by_header: bool  # the header overruled the plain reading: the first named column, as b_ell, from ell 0


def read_beam(
    path: str | Path,
    *,
    lmax: int,
    kind: Kind | None = None,
    column: int | str | None = None,
    angle_units: AngleUnit | None = None,
    hdu: int | str | None = None,
    normalise: bool | None = None,
) -> NDArray:
    """The temperature's b_ell (lmax + 1,). The parameters are as for `read_beams`."""
    return read_beams(
        path, lmax=lmax, kind=kind, column=column, angle_units=angle_units, hdu=hdu, normalise=normalise
    ).bl[0]


def read_beams(
    path: str | Path,
    *,
    lmax: int,
    nfields: int = 1,
    kind: Kind | None = None,
    column: int | str | None = None,
    polarisation_columns: Sequence[int | str] | None = None,
    angle_units: AngleUnit | None = None,
    hdu: int | str | None = None,
    normalise: bool | None = None,
) -> BeamFile:
    """The beams in a text or FITS table, from ell 0 to `lmax`.

    Args:
        nfields: 1 for T, or 3 for T, E and B.
        kind: What the table holds, if its header does not say: b_ell (the default), b_ell² or a radial profile.
        column: T's, by name or by number from 0.
        polarisation_columns: Those of E and B, or one for both. By default those named so, or else T's.
        angle_units: Of a profile's angles, if the header has none.
        hdu: The FITS table, by number or EXTNAME.
        normalise: Unless false, all are divided by T's value at ell 0. None warns if that value may be meant.
    """
    if kind not in (None, "bl", "wl", "profile") or angle_units not in (None, *DEGREES):
        raise InputError(
            f"{path}: `kind` or `angle_units` is not known. Use bl, wl or profile, and one of {', '.join(DEGREES)}."
        )

    def interpret(table: Table) -> BeamFile:
        x = named.find_abscissa(table, kind)
        y = named.find_ordinate(table, x, column)
        resolved = agreed(path, "kind", named.stated_kind(table, x, y, kind), kind)
        if resolved == "profile" and normalise is False:
            raise InputError(f"{path} is a profile, which is always normalised by its solid angle. Remove `normalise`.")
        reader = _Reader(x, resolved, angle_units, lmax)
        rows = [reader.read(table, y)] * nfields
        named.doubt_choice(table, x, y, chosen=column is not None, kind=resolved)
        if nfields == 3 and polarisation_columns:
            given = [column_index(path, table.names, each, "polarisation_columns") for each in polarisation_columns]
            rows[1:] = [reader.beside(rows[0], table, i) for i in (given[0], given[-1])]
        elif nfields == 3:
            rows[1:] = _named_polarisation(reader, table, y, rows[0], chosen=column is not None)
        plainest = next((i for i, key in enumerate(table.keys) if i != x and named.is_beam(key)), y)
        by_header = (
            (column is None and y != plainest)
            or (kind is None and resolved == "wl" and named.says_squared(table, y) and not named.is_beam(table.keys[y]))
            or (x is None and first_multipole(table, y) > 0)
        )
        bl = np.array(rows) / _norm(path, rows[0], normalise)
        return BeamFile(bl, bool(_WITH_PIXELS.search(table.notes)), by_header)

    def known(key: str) -> bool:
        in_fits = not is_text and (key == plain(str(column)) or key == "intbeam")
        return named.is_axis(key) or named.is_beam(key) or in_fits

    is_text = not is_fits(path)
    return from_table(path, known, hdu, interpret)


@dataclass(frozen=True)
class _Reader:
    """Turns a column into b_ell (lmax + 1,) on the file's own scale."""

    abscissa: int | None
    kind: str | None
    angle_units: str | None
    lmax: int

    def read(self, table: Table, column: int) -> NDArray:
        path, x = table.path, self.abscissa
        values = table.numbers(column) if x is None else table.pair(x, column)[1]
        if self.kind == "profile":
            if re.search(r"(?<![a-z])dbi?\b", table.label(column).lower()):
                values = 10 ** (values / 10)
            return _from_profile(path, self._angles(table), values, self.lmax)
        if self.angle_units is not None:
            raise InputError(f"{path}: `angle_units` is set, but the table is read as multipoles. {_PROFILE_REMEDY}")
        if x is None:
            ell = first_multipole(table, column) + np.arange(values.size)
        else:
            ell = multipoles(table, x, _PROFILE_REMEDY)
        beam = _on_every_multipole(path, ell, values, self.lmax)
        if self.kind != "wl":
            return beam
        if beam.min() < 0:
            raise InputError(f"{path} is negative at ell {np.argmax(beam < 0)}, so it is not b_ell². Check `kind`.")
        return np.sqrt(beam)

    def beside(self, temperature: NDArray, table: Table, column: int) -> NDArray:
        """A beam of polarisation, which must be on the scale of the temperature's."""
        beam = self.read(table, column)
        if not 0.5 < (ratio := beam[0] / temperature[0]) < 2:
            raise InputError(
                f"{table.path}: {table.mention(column)} starts at {ratio:.3g} times the temperature's beam. "
                "Put them on one scale, or check `polarisation_columns`."
            )
        return beam

    def _angles(self, table: Table) -> NDArray:
        path, x = table.path, self.abscissa
        if x is None or table.keys[x] in ELL_NAMES:
            raise InputError(f"{path} has no column of angles, but the config has `kind: profile`. Use bl or wl.")
        stated = angle_unit(table.label(x))
        unit = required(path, "angle_units", stated, self.angle_units, "arcsec, arcmin, deg or rad")
        if stated is None and is_stated(table.units[x]):
            doubt(f"{path}: the unit of {table.mention(x)} is not understood; using `angle_units: {unit}`.")
        return np.radians(table.numbers(x) * DEGREES[unit])


def _named_polarisation(
    reader: _Reader, table: Table, column: int, temperature: NDArray, *, chosen: bool
) -> list[NDArray]:
    """The beams of E and B where the file names them beside T's, and otherwise T's."""
    found = [(table, i) for i in named.polarised_columns(table)]
    if not found and not table.text and table.keys[column] == "tt2tt":  # Planck gives each a table of its own
        tables = {key: table_with(table.path, key) for key in ("ee2ee", "bb2bb")}
        found = [(each, each.keys.index(key)) for key, each in tables.items() if each]
    if not found:
        return [temperature] * 2
    problem = f"{table.path} has a beam for polarisation, {found[0][0].mention(found[0][1])}."
    if not chosen:
        try:
            beams = [reader.beside(temperature, *each) for each in (found[0], found[-1])]
        except InputError as error:
            problem = str(error)
        else:
            if abs((ratio := beams[0][0] / temperature[0]) - 1) > 0.02:
                doubt(
                    f"{table.path}: the beam of E starts at {ratio:.3f} times T's, which acts as a polarisation "
                    "efficiency. If that is meant, name its column in `polarisation_columns`."
                )
            return beams
    doubt(f"{problem} E and B are given the beam of {table.mention(column)}; set `polarisation_columns` to choose.")
    return [temperature] * 2


def _norm(path: str | Path, beam: NDArray, normalise: bool | None) -> float:
    """What to divide by. A beam that is 1 at another multipole may belong to maps calibrated there."""
    start = float(beam[0])
    plausible = 0.5 < start < 2 or bool(np.any(np.abs(beam[3:] - 1) < 1e-6))
    if normalise is False and (beam.max() < 0.1 or beam.min() > 10):
        raise InputError(f"{path} is {start:.3g} at ell 0, so it is in units of its own. Remove `normalise: false`.")
    if normalise is None and plausible and abs(start - 1) > _NORMALISED:
        doubt(
            f"{path} is {start:.4g} at ell 0 and is divided by that, which multiplies the spectra by {start**2:.4g}. "
            "Set `normalise: false` if the maps are calibrated with this beam as it stands, or `normalise: true`."
        )
    return 1.0 if normalise is False else start


def _on_every_multipole(path: str | Path, ell: NDArray, values: NDArray, lmax: int) -> NDArray:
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
    dense = ell.size > lmax and ell[lmax] == lmax
    beam = values[: lmax + 1] if dense else _interpolate(path, ell, values, lmax)
    if (rise := beam.max() / values[0]) > 2:
        raise InputError(f"{path} rises to {rise:.3g} times its value at ell 0, unlike a beam. Check `column`.")
    return beam


def _interpolate(path: str | Path, ell: NDArray, values: NDArray, lmax: int) -> NDArray:
    """A cubic spline, provided that one through every other row predicts the rows left out."""
    from scipy.interpolate import CubicSpline

    wanted = np.arange(lmax + 1)
    if ell.size >= 8:
        half = np.unique(np.r_[0 : ell.size : 2, ell.size - 1])
        beam, rough = (CubicSpline(ell[rows], values[rows])(wanted) for rows in (slice(None), half))
        smooth = np.all(np.abs(rough - beam) <= _INTERPOLATION_TOLERANCE * np.maximum(np.abs(beam), 0.01 * values[0]))
        if smooth and np.diff(ell)[ell[:-1] < lmax].max() <= max(lmax / 8, 2):
            return beam
    raise InputError(
        f"{path} has gaps of up to {np.diff(ell).max()} in ell, too wide to interpolate to "
        f"{_INTERPOLATION_TOLERANCE:.1%}. Supply more multipoles, or set `kind: profile` if these are angles."
    )


def _check_profile(path: str | Path, theta: NDArray, profile: NDArray) -> None:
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
        doubt(message)


def _from_profile(path: str | Path, theta: NDArray, profile: NDArray, lmax: int) -> NDArray:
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


def read_beam_alm(
    path: str | Path, *, lmax: int, hdu: int | str | None = None, normalise: bool | None = None
) -> tuple[NDArray, int]:
    """The complex b_lm of a HEALPix alm file, in healpy's order up to `lmax` and the file's mmax; and that mmax.

    `hdu` and `normalise` are as for `read_beams`. Normalised, b_00 is 1/√(4π).
    """
    if not is_fits(path):
        raise _not_alm(path)
    alm, mmax = from_table(path, lambda key: key.startswith("index"), hdu, lambda table: _alm(table, lmax))
    return alm / _norm(path, alm[:1].real * np.sqrt(4 * np.pi), normalise), mmax


def _not_alm(path: str | Path) -> InputError:
    return InputError(f"{path} is not a HEALPix alm file (index, real, imag). Write it with healpy.write_alm.")


def _alm(table: Table, lmax: int) -> tuple[NDArray, int]:
    path = table.path
    if len(table.names) < 3 or not table.keys[0].startswith("index") or table.keys[1].startswith("imag"):
        raise _not_alm(path)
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
    return alm, mmax
