"""A focal plane's table is read with the config, and from then on its detectors are like any that are listed."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmbmaster.config.instrument import Detector
from cmbmaster.config.load import parse_config, parse_detector
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, about, some
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles, find_files

if TYPE_CHECKING:
    from cmbmaster.formats.focal_plane import Row, Rows

# For each section of a detector, the keys of which it has exactly one.
_SOURCES = {"beam": ("fwhm_arcmin", "file"), "noise": ("net_uk_sqrt_s", "file", "plugin", "estimate")}
_NEEDED = {  # the columns whose blanks are pointed out, each with its key and what a blank means
    **dict.fromkeys(("along_deg", "across_deg", "distance_deg", "bearing_deg"), ("offset_deg", "0")),
    "angle_deg": ("angle_deg", "0"),
    "efficiency": ("efficiency", "1"),
    "leakage": ("efficiency", "0"),
    "fwhm_arcmin": ("beam", "no beam"),
    "net_uk_sqrt_s": ("noise", "no noise"),
}
_PATTERN = re.compile(r"[*?[]")
Keys = dict[str, Any]  # of one detector, or of one of its sections, as they would be written in a config


def with_focal_plane_read(config: Config, folders: Sequence[Path]) -> Config:
    """The config with all of its `detectors`. The table is looked for in each of `folders` in turn."""
    if not config.awaits_focal_plane:
        return config
    rows = _rows(config, folders)
    _check_bands(config, rows)
    unused = _unused_keys(config, rows)
    listed = {name: _keys_of_row(row, unused, folders) for name, row in rows.kept.items()}
    changed = _apply(config.written_detectors, listed, rows.left_out)
    detectors = {name: _detector(name, keys, rows.kept.get(name), name in changed) for name, keys in listed.items()}
    _doubt_blanks(rows, listed, unused)
    _doubt_additions(rows, detectors)

    raw = config.model_dump(mode="json", exclude_unset=True)
    _expand_patterns(raw, detectors)
    return parse_config({**raw, "detectors": detectors}, whole=True)


def _rows(config: Config, folders: Sequence[Path]) -> "Rows":
    """The rows of the tables that `focal_plane` names."""
    from cmbmaster.formats.focal_plane import Layout, read_focal_plane
    from cmbmaster.formats.focal_plane_columns import Source

    given = config.focal_plane
    assert given is not None
    files = UserFiles.locate([("focal_plane.file", "pattern", name) for name in given.file], folders, None, {})
    columns = {key: Source(each.column, each.units, each.factor) for key, each in given.columns.items()}
    layout = Layout(columns=columns, **given.model_dump(exclude={"file", "columns"}))
    if config.data.tod and config.data.tod.flag_masks:
        layout = replace(layout, detector_mask=config.data.tod.flag_masks.detector)
    with about("focal_plane"):
        return read_focal_plane(files.paths(given.file), layout)


def _check_bands(config: Config, rows: "Rows") -> None:
    """Refuse to coadd data of several bands unless that is asked for. A mock has one sky, so there it only warns."""
    from cmbmaster.formats.tod.recording import is_waived

    assert config.focal_plane is not None
    tod = config.data.tod
    if len(rows.bands) < 2 or {"band", "bandcenter"} & set(config.focal_plane.select):
        return
    if tod and is_waived("band", tod.ignore):
        return
    first = rows.bands[0]
    example = f"bandcenter: {first.removesuffix(' GHz')}" if first.endswith(" GHz") else f"band: {first}"
    message = (
        f"focal_plane: its detectors are in the bands {', '.join(rows.bands)}, but all would go into one map of one "
        f"sky. Make a run for each band, with `select: {{{example}}}` or by any other of its columns."
    )
    if tod:
        raise InputError(f"{message} If the mixture is meant, list `band` under `data.tod.ignore`.")
    doubt(f"{message} If the mixture is meant, select them all.")


def _unused_keys(config: Config, rows: "Rows") -> tuple[str, ...]:
    """The table's keys that the data overrule: files hold each detector's own pointing, and TOAST's its angle too."""
    if not config.data.tod:
        return ()
    if rows.from_toast:
        return "offset_deg", "angle_deg"
    return ("offset_deg",)


def _keys_of_row(row: "Row", unused: Collection[str], folders: Sequence[Path]) -> Keys:
    """A row's keys. A file of a beam or of noise that is in none of `folders` may lie beside the table."""
    keys = {key: value for key, value in row.keys.items() if key not in unused}
    for section in _SOURCES:
        if "file" not in keys.get(section, ()):
            continue
        name = keys[section]["file"]
        beside_table = row.path.parent / name
        if not find_files(name, folders, pattern=False) and beside_table.exists():
            keys[section] = {**keys[section], "file": str(beside_table)}
    return keys


def _named(key: str, entry: str, names: Collection[str]) -> list[str]:
    """The `names` that an entry under `key` fits, if it is a pattern. Any other entry stands for itself."""
    if entry in names or not _PATTERN.search(entry):
        return [entry]
    found = [name for name in names if fnmatchcase(name, entry)]
    if not found:
        raise InputError(f"{key}: no detector matches {entry!r}. There are {some(names)}.")
    return found


def _patterns_first(entries: Collection[str], names: Collection[str]) -> list[str]:
    """The order in which changes are made, so that a detector's own entry overrules any pattern."""
    return sorted(entries, key=lambda entry: entry in names)


def _apply(changes: Mapping[str, Keys], listed: dict[str, Keys], left_out: Collection[str]) -> set[str]:
    """Lay the config's `detectors` over those `listed`, in place. Returns the names of the detectors that changed."""
    for name in changes:
        if name in left_out and name not in listed:
            raise InputError(f"detectors.{name}: focal_plane's `select` or `exclude` leaves it out. Remove one.")
        if not _PATTERN.search(name):
            listed.setdefault(name, {})
    changed = set()
    for entry in _patterns_first(changes, listed):
        for name in _named("detectors", entry, listed):
            listed[name] = _overlaid(listed[name], changes[entry])
            changed.add(name)
    return changed


def _overlaid(keys: Keys, changes: Keys, section: str = "") -> Keys:
    """Keys with changes merged in key by key. A beam or a noise from another kind of source replaces the whole."""
    old_sources, new_sources = _sources_in(keys, section), _sources_in(changes, section)
    if old_sources and new_sources and old_sources != new_sources:
        return changes
    merged = {**keys, **changes}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(keys.get(key), dict):
            merged[key] = _overlaid(keys[key], value, key)
    return merged


def _sources_in(keys: Any, section: str) -> set[str]:
    """Which of a section's `_SOURCES` have a value among its `keys`."""
    if not isinstance(keys, dict):
        return set()
    return {key for key in _SOURCES.get(section, ()) if keys.get(key) is not None and keys[key] is not False}


def _detector(name: str, keys: Keys, row: "Row | None", is_changed: bool) -> Detector:
    """The validated detector. A refusal names its row, if it has one."""
    try:
        return parse_detector(name, keys)
    except InputError as error:
        if row is None:
            raise
        changes = ", with the changes under `detectors`" if is_changed else ""
        raise InputError(f"focal_plane: {row.place}{changes}: {error}") from None


def _doubt_blanks(rows: "Rows", listed: Mapping[str, Keys], unused: Collection[str]) -> None:
    """Warn of blank cells that the config does not fill in. Their defaults may be far from any real detector."""
    lacking: dict[tuple[Path, str], list[str]] = {}
    for name, row in rows.kept.items():
        for column in row.blanks:
            if column not in _NEEDED:
                continue
            key, _ = _NEEDED[column]
            if key in _SOURCES:
                stays_blank = not _sources_in(listed[name].get(key), key)
            else:
                stays_blank = key not in unused and listed[name].get(key) == row.keys.get(key)
            names = lacking.setdefault((row.path, column), [])
            if stays_blank:
                names.append(name)
    for (path, column), names in lacking.items():
        if names:
            _, meaning = _NEEDED[column]
            doubt(
                f"{path}: {column} is blank for {some(names)}, which is read as {meaning}. "
                "Fill it in, or `exclude` them."
            )


def _doubt_additions(rows: "Rows", detectors: Mapping[str, Detector]) -> None:
    """Warn of added detectors with no noise or beam: a slip in a name adds one where it was to change one."""
    for section in ("noise", "beam"):
        bare = [name for name, each in detectors.items() if not getattr(each, section)]
        if bare and rows.kept.keys().isdisjoint(bare):
            doubt(f"detectors: {some(bare)}: not in the focal plane's table, so added with no {section}. Check it.")
            return


def _expand_patterns(raw: Keys, names: Collection[str]) -> None:
    """Replace patterns by the `names` that they fit, in place, in the sections of a config that name detectors."""
    for section in ("splits", "correlated_noise"):
        for label, keys in raw.get(section, {}).items():
            if not keys.get("detectors"):
                continue
            found = []
            for entry in keys["detectors"]:
                found += _named(f"{section}.{label}.detectors", entry, names)
            keys["detectors"] = list(dict.fromkeys(found))

    simulate = raw["data"].get("simulate") or {}
    changes = simulate.get("actual", {}).get("detectors")
    if changes:
        by_name: dict[str, Keys] = {}
        for entry in _patterns_first(changes, names):
            for name in _named("data.simulate.actual.detectors", entry, names):
                by_name[name] = _overlaid(by_name.get(name, {}), changes[entry])
        simulate["actual"]["detectors"] = by_name
