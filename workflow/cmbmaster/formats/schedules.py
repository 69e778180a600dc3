"""Observing schedules in TOAST's formats for the ground: concise or verbose text, and ECSV."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import dropwhile, pairwise
from pathlib import Path

from cmbmaster.errors import InputError, about
from cmbmaster.formats.column_names import is_sentence
from cmbmaster.formats.delimited_text import SPACES, Cells, filled, split_lines
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import read_text
from cmbmaster.instrument.scans.earth import DAY_S, Site
from cmbmaster.instrument.scans.ground import Observation, Schedule

_TYPOGRAPHY = str.maketrans("\xa0\u202f\u2009\u3000\u2212\u2013\u201c\u201d", '    --""')
_GAP = r"""[\s|;,"']"""
_COMMENT = re.compile(rf"{_GAP}*(?:[#%!]|//)")
_TIME = re.compile(
    rf"{_GAP}*(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)(?:T|{_GAP}+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?"
    rf"(?: ?([AP]M))?(?: ?(?:Z|UTC|GMT))?(?:([+-])(\d\d):?(\d\d))?(?={_GAP}|$)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?) ?(?:°|deg|m)?")
_SITE = "site, telescope, latitude, longitude and altitude"
_SCAN = "start, stop, rotation, patch, az min, az max, elevation, pass and sub-pass"
_HEADINGS = {  # the words that head the columns of each kind of line, in TOAST's order
    _SCAN: ("start", "stop", "rotation", "name", r"az\W*min", r"az\W*max", r"\bel(?:ev\w*)?\b"),
    _SITE: ("latitude", "longitude", "elevation"),
}
_ANGLES = ("rotation", "az min", "az max", "elevation")

_Entry = tuple[str, Observation]  # a line or row of the file, as a message names it, and its scan


def read_schedule(path: str | Path) -> Schedule:
    """The site and the sweeping scans of a schedule, in time order. Stares, such as a cooler's cycles, are left out."""
    lines = read_text(path).translate(_TYPOGRAPHY).split("\n")
    if "%ECSV" in next(filter(str.strip, lines), ""):
        site, entries = _read_ecsv(path, lines)
    else:
        site, entries = _read_text(path, lines)
    entries = [(where, scan) for where, scan in entries if "SPECIAL" not in scan.name]
    entries.sort(key=lambda entry: entry[1].start_s)

    sweeping = [(where, each) for where, each in entries if each.throw_deg]
    if not sweeping:
        raise InputError(f"{path} has no scan that sweeps in azimuth. Below the site, list each scan's {_SCAN}.")
    for where, each in sweeping:
        with about(f"{path}, {where}"):
            _require_possible(each)

    stares = [where for where, each in entries if not each.throw_deg]
    _doubt_first(path, stares, "has no sweep, and is left out")
    long = [where for where, each in sweeping if each.duration_s > DAY_S]
    _doubt_first(path, long, "lasts over a day. Check its dates")
    early = [where for (_, before), (where, each) in pairwise(sweeping) if each.start_s < before.stop_s]
    _doubt_first(path, early, "starts before another has stopped. Both are used: remove one if it is a repeat")
    return Schedule(site, tuple(each for _, each in sweeping))


def _doubt_first(path: str | Path, places: Sequence[str], what: str) -> None:
    """Say `what` is doubtful about the scans at some `places`, if there are any, and name the first."""
    if places:
        more = f" and {len(places) - 1} more" if len(places) > 1 else ""
        doubt(f"{path}, {places[0]}{more}: the scan {what}.")


def _require_possible(scan: Observation) -> None:
    """Refuse a scan that no telescope can make."""
    if scan.duration_s <= 0:
        raise InputError("the scan does not stop after it starts. Correct its times.")
    if not 0 < scan.elevation_deg < 90:
        raise InputError(f"the elevation is {scan.elevation_deg:g}°. Give one between 0° and 90°.")
    if not 0 < scan.throw_deg <= 360:
        raise InputError("az min and az max are over 360° apart. Correct them.")


def _observation(name: str, start_s: float, stop_s: float, angles_deg: Sequence[float]) -> Observation:
    """The scan between two Unix times, whose `angles_deg` are as in _ANGLES."""
    rotation, low, high, elevation = angles_deg
    if high < low:  # the sweep passes through north
        high += 360
    return Observation(name, start_s, stop_s, low, high, elevation, rotation)


def _site(lat_deg: float, lon_deg: float) -> Site:
    """The site at a latitude and longitude, which must be on the Earth."""
    if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 360):
        raise InputError(f"no site has latitude {lat_deg:g}° and longitude {lon_deg:g}°. Give its {_SITE}, in order.")
    return Site(lat_deg, lon_deg)


def _read_text(path: str | Path, lines: Sequence[str]) -> tuple[Site, list[_Entry]]:
    """The site and the scans in the `lines` of a concise or verbose schedule."""
    site = None
    timed = []  # each scan's place, its start and stop, and the rest of its line
    for number, whole in enumerate(lines, start=1):
        line, where = re.sub(r"\s#\s.*", "", whole), f"line {number}"
        if _COMMENT.match(whole) or not re.search(r"\d", line):
            _check_order(f"{path}, {where}", whole)
            continue
        if "SPECIAL" in line:  # TOAST's mark for what is not an observation
            continue
        with about(f"{path}, {where}"):
            found = _site_in(line)
            if found:
                if site not in (None, found):
                    raise InputError("this is a second site. Give each site a schedule and a run of its own.")
                site = found
            elif site:
                start_s, rest = _time_in(line, "start")
                stop_s, rest = _time_in(rest, "stop")
                timed.append((where, start_s, stop_s, rest))
            elif len(re.findall(r"\d:\d\d\b(?!:)", line)) > 1:
                raise InputError(f"a scan comes before any site. Above it, give the {_SITE} on one line.")
    if site is None:
        raise InputError(f"{path} names no site, so it is not a ground schedule. Begin it with the {_SITE}.")

    entries = []
    split = _split([rest for *_, rest in timed], least=7)
    for (where, start_s, stop_s, _), cells in zip(timed, split, strict=True):
        with about(f"{path}, {where}"):
            entries.append((where, _scan(start_s, stop_s, cells)))
    return site, entries


def _check_order(where: str, line: str) -> None:
    """Refuse headings in another order than TOAST's, as columns are known by their places. A sentence only warns."""
    if re.search(r"\d", line):  # it states values, as in "latitude -23, elevation 5200 m"
        return
    text = line.lower().replace("_", " ")
    for order, names in _HEADINGS.items():
        found = [re.search(name, text) for name in names]
        places = [match.start() for match in found if match]
        if len(places) < len(names) or places == sorted(places):
            continue
        if not is_sentence(re.sub(r"^\W*columns:| in \w+", "", text).split()):
            raise InputError(f"{where}: the columns are not in TOAST's order. Arrange them as {order}.")
        doubt(f"{where} speaks of the columns in another order than they are read in: {order}. Check them.")


def _split(texts: Sequence[str], least: int) -> list[Cells]:
    """The cells of each of `texts`, without empty ones at either end. A sound line has `least` or more.

    The site's line and the scans' differ in their columns, and a schedule that was pieced together in its separators.
    """
    separators = [_separator(text, least) for text in texts]
    split = {}
    for separator in set(separators):
        having = [text for text, own in zip(texts, separators, strict=True) if own == separator]
        split[separator] = iter(split_lines(having, separator))
    rows = [filled(next(split[separator])) for separator in separators]
    return [tuple(dropwhile(lambda cell: not cell, cells)) for cells in rows]


def _separator(text: str, least: int) -> str:
    """The first separator that gives a line `least` cells or more, or else SPACES."""
    for separator in "|;\t":
        if text.count(separator) >= least - 1:
            return separator
    may_be_decimal = len(text.split()) >= least and not re.search(r"\D,|,\D", text)
    if text.count(",") >= least - 1 and not may_be_decimal:
        return ","
    return SPACES


def _bare(cell: str) -> str:
    """A cell without the quotes and spaces round it."""
    return cell.strip("\"' \t")


def _number(cell: str, what: str) -> float:
    """The number in a cell, which may have a decimal comma or a unit. `what` names the cell in a message."""
    match = _NUMBER.fullmatch(_bare(cell))
    value = float(match[1].replace(",", ".")) if match else math.nan
    if not math.isfinite(value):
        raise InputError(f"the {what} is {_bare(cell)[:40]!r}. Write a decimal number there.")
    return value


def _site_in(line: str) -> Site | None:
    """The site, if a line is names followed by a latitude, a longitude and an altitude."""
    if re.search(r"\d:\d\d", line):
        return None
    cells = [_bare(cell) for cell in _split([line], least=5)[0]]
    if len(cells) < 4:
        return None
    *names, latitude, longitude, altitude = cells
    has_position = _NUMBER.fullmatch(latitude) and _NUMBER.fullmatch(longitude)
    has_altitude = re.fullmatch(r"[+-]?\d[\d.,' eE+]*m?", altitude)
    has_more_numbers = len(names) > 2 and _NUMBER.fullmatch(names[-1])
    if not has_position or not has_altitude or has_more_numbers:
        return None
    return _site(_number(latitude, "latitude"), _number(longitude, "longitude"))


def _time_in(text: str, what: str) -> tuple[float, str]:
    """The Unix seconds of the date and time that `text` begins with, and the rest of `text`."""
    match = _TIME.match(text)
    if not match:
        shown = re.sub(rf"^{_GAP}+", "", text)[:24]
        raise InputError(f"the {what} time reads {shown!r}. Write it year first and in UTC, as 2030-04-02 01:51:00.")
    year, month, day, hour, minute = map(int, match.groups()[:5])
    seconds, half_of_day, sign, zone_hours, zone_minutes = match.groups()[5:]
    if half_of_day:
        hour = hour % 12 + {"AM": 0, "PM": 12}[half_of_day.upper()]
    try:
        time = datetime(year, month, day, hour, minute, tzinfo=UTC)
    except ValueError as error:
        raise InputError(f"the {what} time {_bare(match[0])!r} does not exist: {error}. Correct it.") from None
    if float(seconds or 0) >= 61 or not 1900 <= year < 2200:
        raise InputError(f"the {what} time {_bare(match[0])!r} is out of range. Correct it.")
    if sign:
        time -= timedelta(hours=int(sign + zone_hours), minutes=int(sign + zone_minutes))
    return time.timestamp() + float(seconds or 0), text[match.end() :].lstrip("\"'")


def _scan(start_s: float, stop_s: float, cells: Cells) -> Observation:
    """The scan between two Unix times, from the `cells` that follow those on its line."""
    # The verbose form has two MJDs before ours, and after them R or S, the Sun, the Moon and the counts of passes.
    marks = [index for index, cell in enumerate(cells[:-9]) if index >= 7 and _bare(cell).upper() in ("R", "S")]
    if marks:
        used, counts = cells[2 : marks[-1]], cells[:0]
    else:
        used, counts = cells[:-2], cells[-2:]

    # Unless it is set off, a name may not end in a number: that is how a column too many would look.
    name = [_bare(cell) for cell in used[1:-3]]
    if len(used) < 5 or any(_NUMBER.fullmatch(word) or not word for word in name[1:]):
        raise InputError(
            f"{len(cells) + 2} columns do not make a scan. Give its {_SCAN}, and quote a name with spaces."
        )
    if not all(_number(cell, "pass or sub-pass").is_integer() for cell in counts):
        raise InputError(f"the last two columns are not whole numbers. Give the scan's {_SCAN}.")
    angles = [_number(cell, what) for cell, what in zip([used[0], *used[-3:]], _ANGLES, strict=True)]
    return _observation(" ".join(name) or "scan", start_s, stop_s, angles)


def _read_ecsv(path: str | Path, lines: Sequence[str]) -> tuple[Site, list[_Entry]]:
    """The site and the scans in the `lines` of a schedule in ECSV, whose columns are known by their names."""
    from astropy import units
    from astropy.table import Table

    try:
        table = Table.read([line for line in lines if line.strip()], format="ascii.ecsv")
        place = [units.Quantity(table.meta[key], "deg").value for key in ("site_lat", "site_lon")]
        columns = [table[key] for key in ("name", "start_time", "stop_time", "boresight_angle", "azmin", "azmax", "el")]
        to_degrees = [float(units.Unit(column.unit or "deg").to("deg")) for column in columns[3:]]
    except KeyError as error:
        raise InputError(f"{path} has no {error}, so it is not a ground schedule. Write it with TOAST.") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read as ECSV ({error}). Write it again with TOAST.") from None
    with about(str(path)):
        site = _site(*map(float, place))

    entries = []
    for number, row in enumerate(zip(*columns, strict=True), start=1):
        name, start, stop, *cells = map(str, row)
        with about(f"{path}, row {number}"):
            angles = [f * _number(cell, what) for f, cell, what in zip(to_degrees, cells, _ANGLES, strict=True)]
            scan = _observation(name, _time_in(start, "start")[0], _time_in(stop, "stop")[0], angles)
        entries.append((f"row {number}", scan))
    return site, entries
