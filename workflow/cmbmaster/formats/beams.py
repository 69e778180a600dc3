"""Beams from files: b_ell, its square, a radial profile or harmonic coefficients."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import ELL_NAMES, Vocabulary, plain, words
from cmbmaster.formats.doubts import agreed, doubt, required
from cmbmaster.formats.opening import is_fits
from cmbmaster.formats.tables import (
    Table,
    column_index,
    first_multipole,
    from_table,
    listing,
    look_alikes,
    multipoles,
    table_with,
)
from cmbmaster.formats.units import DEGREES, angle_unit, is_stated, require_unscaled_angle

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


# The plain names of columns.
_ANGLE = re.compile(r"(theta|θ|angle|radius|r|offset)(deg|rad|arcmin|arcsec)?|arcmin|arcsec|deg(rees)?")
_BL = re.compile(r"b(l|ell)t?")
_WL = re.compile(r"w(l|ell)(tt?)?|b(l|ell)(2|sq|squared)|tt2tt")
_BEAM = re.compile(r"beam|b|t|temperature|nominal|profile|response|amplitude")
_BEAM_SQUARED = re.compile(r"b(eam)?(l|ell)?t?(2|sq|sqr|squared?)")
_OF_FIELD = r"(?:[bw](?:l|ell)?|beam)?(?:{})(?:beam|[bw](?:l|ell))?"
_FIELDS = {
    "T": re.compile(_OF_FIELD.format("tt?|i|int|intensity|temp|temperature|tt2tt")),
    "E": re.compile(_OF_FIELD.format("ee?|grad|gradient|ee2ee")),
    "B": re.compile(_OF_FIELD.format("bb?|curl|bb2bb")),
    "P": re.compile(_OF_FIELD.format("p|pol|polar|polari[sz]ation")),
}
_ERRORS = {"err", "error", "errors", "sigma", "std", "uncertainty", "eigen", "eigenmode", "variance"}

_SQUARED = re.compile(r"(\^|\*\*)\{?2|²|(?<![a-z])sq(r|uared?)?(?![a-z])", re.IGNORECASE)
_SQUARE_IN_PROSE = re.compile(r"\bW_?(l|ell)\b|\bb\W?_?(l|ell)\)?(\^|\*\*)2|(?<!be )(?<!\w not )squared", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class BeamFile:
    """A file's beams, and what the file says of them.

    Attributes
    ----------
    bl
        b_ell (nfields, lmax + 1).
    has_pixel_window
        Whether the file says that its beams include the pixel window.
    by_header
        Whether the header overruled the plain reading: the first named column, as b_ell, from ell 0.
    """

    bl: NDArray
    has_pixel_window: bool
    by_header: bool = field(compare=False)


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
    """The temperature's b_ell (lmax + 1,) in a text or FITS table. `read_beams` describes the parameters."""
    beams = read_beams(path, lmax=lmax, kind=kind, column=column, angle_units=angle_units, hdu=hdu, normalise=normalise)
    return beams.bl[0]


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
    """The beams in a text or FITS table.

    Parameters
    ----------
    path
        The file.
    lmax
        The beams are given from ell 0 to this.
    nfields
        1 for T, or 3 for T, E and B.
    kind
        What the table holds, if its header does not say: b_ell (the default), b_ell² or a radial profile.
    column
        The column of T's beam, by name or by number from 0.
    polarisation_columns
        The columns of E and B, or one for both. By default those named so, or else T's.
    angle_units
        The unit of a profile's angles, if the header has none.
    hdu
        The FITS table, by number or EXTNAME.
    normalise
        Unless false, all beams are divided by T's value at ell 0. None warns if that value may be meant.
    """
    if kind not in (None, "bl", "wl", "profile") or angle_units not in (None, *DEGREES):
        raise InputError(
            f"{path}: `kind` or `angle_units` is not known. Use bl, wl or profile, and one of {', '.join(DEGREES)}."
        )
    interpret = partial(
        beams_in,
        lmax=lmax,
        nfields=nfields,
        kind=kind,
        column=column,
        polarisation_columns=polarisation_columns,
        angle_units=angle_units,
        normalise=normalise,
    )
    return from_table(path, beam_vocabulary(path, column), hdu, interpret)


def beam_vocabulary(path: str | Path, column: int | str | None) -> Vocabulary:
    """The names of the columns in the table of beams at `path`, of which the config may choose a `column`."""
    # These also mark the table of beams among the several of a FITS file.
    in_fits = {plain(str(column)), "intbeam"} if is_fits(path) else set()
    return Vocabulary(
        is_axis=_is_axis,
        is_value=lambda key: is_beam(key) or key in in_fits,
        is_related=lambda key: any(pattern.fullmatch(key) for pattern in (*_FIELDS.values(), _BEAM_SQUARED)),
        keys="`column`",
        chosen=() if column is None else (column,),
    )


def beams_in(
    table: Table,
    *,
    lmax: int,
    nfields: int,
    kind: Kind | None,
    column: int | str | None,
    polarisation_columns: Sequence[int | str] | None,
    angle_units: AngleUnit | None,
    normalise: bool | None,
) -> BeamFile:
    """The beams in a `table`. `read_beams` describes the parameters."""
    path, is_chosen = table.path, column is not None
    axis = _axis_column(table, kind)
    beam = _beam_column(table, axis, column)
    held = agreed(path, "kind", _stated_kind(table, axis, beam, kind), kind)
    if held == "profile" and normalise is False:
        raise InputError(f"{path} is a profile, which is always normalised by its solid angle. Remove `normalise`.")

    reader = _ColumnReader(axis, held, angle_units, lmax)
    temperature = reader.read(table, beam)
    _doubt_heading(table, beam, held)
    if not is_chosen:
        _doubt_rivals(table, axis, beam)

    polarisation = []
    if nfields == 3 and polarisation_columns:
        given = [column_index(path, table.names, each, "polarisation_columns") for each in polarisation_columns]
        polarisation = [reader.beside(temperature, table, each) for each in (given[0], given[-1])]
    elif nfields == 3:
        polarisation = _named_polarisation(reader, table, beam, temperature, is_chosen=is_chosen)

    plainest = next((each for each in table.columns_named(is_beam) if each != axis), beam)
    other_column = not is_chosen and beam != plainest
    square = kind is None and held == "wl" and _says_squared(table, beam) and not is_beam(table.keys[beam])
    by_header = other_column or square or (axis is None and first_multipole(table, beam) > 0)
    bl = np.array([temperature, *polarisation]) / _norm(path, temperature, normalise)
    return BeamFile(bl, bool(_WITH_PIXELS.search(table.notes)), by_header)


# What the columns hold


def is_beam(key: str) -> bool:
    """Whether a `plain` column name is one for b_ell, its square or a profile."""
    return any(pattern.fullmatch(key) for pattern in (_BL, _WL, _BEAM))


def _is_axis(key: str) -> bool:
    """Whether a `plain` column name is one for ell or for an angle."""
    return key in ELL_NAMES or bool(_ANGLE.fullmatch(key))


def _columns_of(table: Table, sky_field: str) -> list[int]:
    """The columns that are named for `sky_field`: T, E, B, or P, which is both E and B."""
    return table.columns_named(_FIELDS[sky_field].fullmatch)


def _temperature_beside_polarisation(table: Table) -> int | None:
    """The one column that is named for T, in a table that names others for polarisation."""
    temperature = _columns_of(table, "T")
    if len(temperature) == 1 and (_columns_of(table, "E") or _columns_of(table, "P")):
        return temperature[0]
    return None


def _polarised_columns(table: Table) -> list[int]:
    """The columns of E and of B, if the names leave no doubt, and otherwise none. A lone B is just a beam."""
    e, b, both = (_columns_of(table, sky_field) for sky_field in "EBP")
    if len(e) == 1 and len(b) == 1 and _columns_of(table, "T"):
        return [e[0], b[0]]
    for shared in (e, both):
        if len(shared) == 1:
            return [shared[0], shared[0]]
    return []


def _axis_column(table: Table, kind: str | None) -> int | None:
    """The column of ell or of angle, given the config's `kind`. HEALPix FITS files and single columns have none."""
    named = table.first_named(_is_axis)
    if named is not None:
        return named
    if len(table.keys) == 1:
        if table.from_text and kind not in ("bl", "wl"):
            raise InputError(
                f"{table.path} has a single column. If it lists b_ell from ell 0, set `kind: bl`; "
                "otherwise put ell or the angle in a column before it."
            )
        return None

    first, named_as_beam = table.numbers(0), is_beam(table.keys[0])
    if kind == "profile" or (table.from_text and not named_as_beam):
        return 0
    if not table.from_text and (named_as_beam or 0 in _columns_of(table, "T")) and (np.diff(first) < 0).any():
        return None  # a beam, though it may end above its zeros at ell 0 and 1
    return 0 if first[-1] > first[0] else None


def _beam_column(table: Table, axis: int | None, column: int | str | None) -> int:
    """The column of the temperature's beam: the config's `column`, else the likeliest besides the `axis`."""
    index = _likeliest_beam(table, axis)
    if column is not None:
        index = column_index(table.path, table.names, column, "column")
    if index is None or index == axis:
        raise InputError(
            f"{table.path}: cannot tell which column holds the beam. Set `column` from these, "
            f"leaving out ell or the angle: {listing(table.names)}."
        )
    return index


def _likeliest_beam(table: Table, axis: int | None) -> int | None:
    """The column that is named as the temperature's beam, or else the one after the `axis`."""
    temperature = _temperature_beside_polarisation(table)
    if temperature is not None:
        return temperature
    for column in table.columns_named(is_beam):
        if column != axis:
            return column

    later = list(range(0 if axis is None else axis + 1, len(table.names)))
    if table.from_text and axis is not None and _is_axis(table.keys[axis]) and len(later) > 1:
        later = [column for column in later if not words(table.names[column]) & _ERRORS]
        if len(later) > 1:  # a header such as `ell f090 f150` offers a choice
            return None
    return later[0] if later else None


def _stated_kind(table: Table, axis: int | None, beam: int, kind: str | None) -> str | None:
    """bl, wl or profile, if the headings of the columns `axis` and `beam` tell. `kind` is the config's."""
    if axis is not None and (_ANGLE.fullmatch(table.keys[axis]) or angle_unit(table.units[axis])):
        return "profile"
    if _WL.fullmatch(table.keys[beam]) or (kind != "profile" and _says_squared(table, beam)):
        return "wl"
    if _BL.fullmatch(table.keys[beam]):
        return "bl"
    return None


def _says_squared(table: Table, column: int) -> bool:
    """Whether a column has a name such as B^2 or beam_squared."""
    return bool(_SQUARED.search(table.names[column]) and _BEAM_SQUARED.fullmatch(table.keys[column]))


def _doubt_heading(table: Table, beam: int, kind: str | None) -> None:
    """Point out a heading of the column `beam` that does not fit the temperature's beam, read as this `kind`."""
    where, name = f"{table.path}: {table.mention(beam)}", words(table.names[beam])
    if name & _ERRORS:
        doubt(f"{where} is read as the beam, though it is named as an error. Check `column`.")
    if beam in _polarised_columns(table) and _columns_of(table, "T"):
        doubt(f"{where} is named for polarisation, but is read as the temperature's beam. Check `column`.")
    window = name & {"w", "window", "wf"} and not name & {"b", "bl"}
    square = _SQUARED.search(table.names[beam]) or (table.from_text and _SQUARE_IN_PROSE.search(table.notes))
    if kind is None and (window or square):
        doubt(f"{where} is read as b_ell, but the header suggests that it may be b_ell². Set `kind` to bl or wl.")
    if kind != "profile" and words(table.label(beam)) & {"db", "dbi", "log", "ln"}:
        doubt(f"{where} is read as b_ell, but is headed as a logarithm. Give plain values, or check `column`.")


def _doubt_rivals(table: Table, axis: int | None, beam: int) -> None:
    """Point out another column that might be meant in place of `beam`."""
    if beam == _temperature_beside_polarisation(table):
        return
    used = {axis, beam, *_polarised_columns(table)}
    rivals = look_alikes(table, beam, [column for column in range(len(table.names)) if column not in used])
    if rivals:
        doubt(
            f"{table.path}: {table.mention(beam)} is read, but {table.mention(rivals[0])} looks like a beam too. "
            "Set `column` to say which."
        )


# From columns to b_ell


@dataclass(frozen=True)
class _ColumnReader:
    """Turns the columns of one `kind`, which lie along the column `axis`, into b_ell up to `lmax`."""

    axis: int | None
    kind: str | None
    angle_units: str | None
    lmax: int

    def read(self, table: Table, column: int) -> NDArray:
        """A column as b_ell (lmax + 1,), on the file's own scale."""
        path = table.path
        values = table.numbers(column) if self.axis is None else table.pair(self.axis, column)[1]
        if self.kind == "profile":
            if re.search(r"(?<![a-z])dbi?\b", f"{table.label(column)} {table.common_unit}".lower()):
                values = 10 ** (values / 10)
            return _from_profile(path, self._angles(table), values, self.lmax)
        if self.angle_units is not None:
            raise InputError(f"{path}: `angle_units` is set, but the table is read as multipoles. {_PROFILE_REMEDY}")
        if self.axis is None:
            ell = first_multipole(table, column) + np.arange(values.size)
        else:
            ell = multipoles(table, self.axis, _PROFILE_REMEDY)
        beam = _on_every_multipole(path, ell, values, self.lmax)
        if self.kind != "wl":
            return beam
        if beam.min() < 0:
            raise InputError(f"{path} is negative at ell {np.argmax(beam < 0)}, so it is not b_ell². Check `kind`.")
        return np.sqrt(beam)

    def beside(self, temperature: NDArray, table: Table, column: int) -> NDArray:
        """A column as a beam of polarisation, which must be on the scale of the `temperature`'s b_ell."""
        beam = self.read(table, column)
        ratio = beam[0] / temperature[0]
        if not 0.5 < ratio < 2:
            raise InputError(
                f"{table.path}: {table.mention(column)} starts at {ratio:.3g} times the temperature's beam. "
                "Put them on one scale, or check `polarisation_columns`."
            )
        return beam

    def _angles(self, table: Table) -> NDArray:
        """A profile's angles (rows,) in radians."""
        path, axis = table.path, self.axis
        if axis is None or table.keys[axis] in ELL_NAMES:
            raise InputError(f"{path} has no column of angles, but the config has `kind: profile`. Use bl or wl.")
        require_unscaled_angle(path, table.names[axis], table.units[axis])
        stated = angle_unit(table.label(axis))
        if stated is None and self.angle_units is None:
            stated = angle_unit(table.common_unit)
        unit = required(path, "angle_units", stated, self.angle_units, "arcsec, arcmin, deg or rad")
        if stated is None and is_stated(table.units[axis]):
            doubt(f"{path}: the unit of {table.mention(axis)} is not understood; using `angle_units: {unit}`.")
        return np.radians(table.numbers(axis) * DEGREES[unit])


def _named_polarisation(
    reader: _ColumnReader, table: Table, column: int, temperature: NDArray, *, is_chosen: bool
) -> list[NDArray]:
    """The beams of E and B where the file names them beside T's `column`, and otherwise T's beam twice."""
    found = [(table, each) for each in _polarised_columns(table)]
    if not found and not table.from_text and table.keys[column] == "tt2tt":  # Planck gives each a table of its own
        for key in ("ee2ee", "bb2bb"):
            other = table_with(table.path, key)
            if other:
                found.append((other, other.keys.index(key)))
    if not found:
        return [temperature, temperature]

    (e_table, e_column), (b_table, b_column) = found[0], found[-1]
    problem = f"{table.path} has a beam for polarisation, {e_table.mention(e_column)}."
    if not is_chosen:
        try:
            beams = [reader.beside(temperature, e_table, e_column), reader.beside(temperature, b_table, b_column)]
        except InputError as error:
            problem = str(error)
        else:
            ratio = beams[0][0] / temperature[0]
            if abs(ratio - 1) > 0.02:
                doubt(
                    f"{table.path}: the beam of E starts at {ratio:.3f} times T's, which acts as a polarisation "
                    "efficiency. If that is meant, name its column in `polarisation_columns`."
                )
            return beams
    doubt(f"{problem} E and B are given the beam of {table.mention(column)}; set `polarisation_columns` to choose.")
    return [temperature, temperature]


def _norm(path: str | Path, beam: NDArray, normalise: bool | None) -> float:
    """The number to divide `beam` by. One that is 1 at a multipole above 0 may belong to maps calibrated there."""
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
    """The `values` (rows,) that are given at `ell` (rows,), at every multipole from 0 to `lmax`."""
    if ell[-1] < lmax:
        raise InputError(f"{path} stops at ell {ell[-1]}, short of {lmax}. Extend the beam or lower `lmax`.")
    given = (ell >= 2) | (values != 0)  # some codes write zeros for the monopole and dipole
    ell, values = ell[given], values[given]
    if ell.size < 2 or ell[0] > 2:
        raise InputError(f"{path} does not start at ell 0, 1 or 2, so it cannot be normalised. Extend it.")
    if min(values[:2]) <= 0:
        raise InputError(f"{path}: the beam is not positive at ell {ell[0]} and {ell[1]}. Check `column`.")
    if ell[0] > 0:  # at low ell every beam is Gaussian: its logarithm is linear in ell(ell+1)
        first, second = ell[:2] * (ell[:2] + 1.0)
        at_zero = values[0] * (values[0] / values[1]) ** (first / (second - first))
        ell, values = np.r_[0, ell], np.r_[at_zero, values]

    has_every_multipole = ell.size > lmax and ell[lmax] == lmax
    beam = values[: lmax + 1] if has_every_multipole else _interpolate(path, ell, values, lmax)
    rise = beam.max() / values[0]
    if rise > 2:
        raise InputError(f"{path} rises to {rise:.3g} times its value at ell 0, unlike a beam. Check `column`.")
    return beam


def _interpolate(path: str | Path, ell: NDArray, values: NDArray, lmax: int) -> NDArray:
    """A cubic spline through `values` at `ell`, up to `lmax`, provided that one through every other row agrees."""
    from scipy.interpolate import CubicSpline

    wanted = np.arange(lmax + 1)
    if ell.size >= 8:
        half = np.unique(np.r_[0 : ell.size : 2, ell.size - 1])
        beam = CubicSpline(ell, values)(wanted)
        rough = CubicSpline(ell[half], values[half])(wanted)
        tolerance = _INTERPOLATION_TOLERANCE * np.maximum(np.abs(beam), 0.01 * values[0])
        is_smooth = np.all(np.abs(rough - beam) <= tolerance)
        if is_smooth and np.diff(ell)[ell[:-1] < lmax].max() <= widest_gap(lmax):
            return beam
    raise InputError(
        f"{path} has gaps of up to {np.diff(ell).max()} in ell, too wide to interpolate to "
        f"{_INTERPOLATION_TOLERANCE:.1%}. Supply more multipoles, or set `kind: profile` if these are angles."
    )


def widest_gap(lmax: int) -> float:
    """The largest step in ell across which a beam that is needed up to `lmax` is interpolated."""
    return max(lmax / 8, 2)


def _check_profile(path: str | Path, theta: NDArray, profile: NDArray) -> None:
    """Refuse a `profile` at the angles `theta`, in radians, that is too coarse, too short or no profile at all."""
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
    """b_ell (lmax + 1,) of a `profile` at the angles `theta`, in radians: the Legendre transform of its spline."""
    from scipy.interpolate import CubicSpline

    _check_profile(path, theta, profile)
    off_axis = theta > 0
    spline = CubicSpline(np.r_[-theta[off_axis][::-1], theta], np.r_[profile[off_axis][::-1], profile])

    # Gaussian quadrature, on intervals that are short beside the period of the highest Legendre polynomial.
    edges = np.union1d(theta, np.arange(0, theta[-1], 2 / (lmax + 1)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half_widths = np.diff(edges)[:, None] / 2
    angles = (edges[:-1, None] + half_widths * (nodes + 1)).ravel()
    weighted = (half_widths * weights).ravel() * np.sin(angles) * spline(angles)

    cos = np.cos(angles)
    previous, legendre = np.zeros(angles.size), np.ones(angles.size)
    beam = np.empty(lmax + 1)
    for ell in range(lmax + 1):
        beam[ell] = weighted @ legendre
        previous, legendre = legendre, ((2 * ell + 1) * cos * legendre - ell * previous) / (ell + 1)
    if beam[0] <= 0:
        raise InputError(f"{path}: the profile's solid angle is not positive. Remove its offset.")
    return beam / beam[0]


# Harmonic coefficients


def read_beam_alm(
    path: str | Path, *, lmax: int, hdu: int | str | None = None, normalise: bool | None = None
) -> tuple[NDArray, int]:
    """The harmonic coefficients of a beam, from a HEALPix alm file.

    Parameters
    ----------
    path
        The file.
    lmax
        The highest ell to keep.
    hdu
        The FITS table, by number or EXTNAME.
    normalise
        Unless false, b_00 is scaled to 1/√(4π). None warns if the file's own scale may be meant.

    Returns
    -------
    The complex b_lm in healpy's order, up to `lmax` and the file's mmax; and that mmax.
    """
    if not is_fits(path):
        raise _not_alm(path)
    vocabulary = Vocabulary(is_axis=lambda key: key.startswith("index"))
    alm, mmax = from_table(path, vocabulary, hdu, partial(_alm_in, lmax=lmax))
    return alm / _norm(path, alm[:1].real * np.sqrt(4 * np.pi), normalise), mmax


def _not_alm(path: str | Path) -> InputError:
    return InputError(f"{path} is not a HEALPix alm file (index, real, imag). Write it with healpy.write_alm.")


def _alm_in(table: Table, lmax: int) -> tuple[NDArray, int]:
    """The b_lm of a table of index, real and imaginary part, on its own scale; and their mmax."""
    path = table.path
    if len(table.names) < 3 or not table.keys[0].startswith("index") or table.keys[1].startswith("imag"):
        raise _not_alm(path)
    index = np.rint(table.numbers(0)).astype(np.int64) - 1  # l² + l + m
    ell = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - ell * (ell + 1)
    if m.min() < 0 or np.unique(index).size < index.size:
        raise InputError(f"{path}: the index must be l² + l + m + 1 with m ≥ 0, each once. Write it again.")
    absent = np.setdiff1d(np.arange(lmax + 1), ell[m == 0])
    if absent.size:
        raise InputError(f"{path} has no b_l0 at ell {absent[0]}, and {lmax} is needed. Extend it or lower `lmax`.")

    values = table.numbers(1) + 1j * table.numbers(2)
    keep = ell <= lmax
    mmax = int(m[keep].max())
    alm = np.zeros((mmax + 1) * (2 * lmax + 2 - mmax) // 2, dtype=complex)
    alm[(m * (2 * lmax + 1 - m) // 2 + ell)[keep]] = values[keep]
    if alm[0].real <= 0:
        raise InputError(f"{path}: b_00 is not positive, so the beam cannot be normalised. Check the file.")
    return alm, mmax
