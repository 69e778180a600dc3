"""Time-ordered data from files: our HDF5 and Zarr layout, FITS and .npz tables, TOAST 3, sotodlib and litebird_sim."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from cmbmaster.errors import InputError
from cmbmaster.formats.opening import existing, is_fits, open_group
from cmbmaster.formats.tod.fits_npz import TableRecording
from cmbmaster.formats.tod.horizon import SIMONS_OBSERVATORY, Observatory
from cmbmaster.formats.tod.litebird import LitebirdRecording, components
from cmbmaster.formats.tod.native import NativeRecording
from cmbmaster.formats.tod.recording import QUANTITIES, Recording
from cmbmaster.formats.tod.sotodlib import SotodlibRecording, observations
from cmbmaster.formats.tod.source import FileSource, needs_conversion
from cmbmaster.formats.tod.toast import OWN_KEYS, ToastRecording
from cmbmaster.formats.tod.toast_contents import Masks

Columns = Mapping[str, str | Sequence[str]]


def format_of(path: Path) -> str:
    """The format of the file at `path`, judged by its content."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. List the files in it instead.")
        return "native"
    with existing(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"  # as an .npz file is
    if is_zip or is_fits(path):
        return "table"
    import h5py

    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not HDF5, Zarr, FITS or .npz. Convert the time-ordered data to one of them.")
    with open_group(path) as root:
        if "toast_format_version" in root.attrs or "detdata" in root:
            return "toast"
        if observations(root):
            return "sotodlib"
        if components(root):
            return "litebird_sim"
    return "native"


def _name_lists(path: Path, columns: Columns) -> dict[str, list[str]]:
    """The config's `columns` with a list for each key, for the formats that can add signals and join flags."""
    lists = {key: [names] if isinstance(names, str) else list(names) for key, names in columns.items()}
    if lists.get("signal") == [] or len(lists.get("hwp", ())) > 1:
        raise InputError(f"{path}: `columns` needs at least one name for signal, and at most one for hwp. Correct it.")
    for key, names in lists.items():
        if len(set(names)) < len(names):
            raise InputError(f"{path}: `columns` lists a name twice for {key}. List it once.")
    return lists


def _single_names(path: Path, columns: Columns) -> dict[str, str]:
    """The config's `columns`, for the formats that take one name for each key."""
    names = {}
    for key, name in columns.items():
        if not isinstance(name, str):
            raise InputError(f"{path}: `columns` has a list for {key}, which this format does not take. Give one name.")
        names[key] = name
    return names


def _open(
    path: Path,
    format: str | None,
    columns: Columns,
    detectors: Sequence[str],
    hdu: int | str | None,
    site: Observatory | None = None,
    *,
    flag_masks: Mapping[str, int] | None = None,
    ignore: Sequence[str] = (),
    frame: str | None = None,
    units: str | None = None,
) -> Recording:
    """The recording in one file. `open_tod` describes the parameters."""
    found = format_of(path)
    if format not in (None, found):
        raise InputError(f"{path} is in the {found} format, but the config has `format: {format}`. Remove that.")
    if hdu is not None and (path.is_dir() or not is_fits(path)):
        raise InputError(f"{path} is not a FITS file, so `hdu` does not apply. Remove it.")
    if site is not None and found != "sotodlib":
        raise InputError(f"{path} is in the {found} format, so `site` does not apply. Remove it.")
    if flag_masks is not None and found != "toast":
        raise InputError(f"{path} is in the {found} format, so `flag_masks` does not apply. Remove it.")
    for key in OWN_KEYS:
        if key in columns and found != "toast":
            raise InputError(f"{path} is in the {found} format, so `columns` cannot set {key}. Remove it.")

    match found:
        case "sotodlib":
            return SotodlibRecording(path, _name_lists(path, columns), site, ignore)
        case "litebird_sim":
            return LitebirdRecording(path, _name_lists(path, columns), units, ignore)
        case "table":
            return TableRecording(path, _single_names(path, columns), detectors, hdu)
        case "toast":
            return ToastRecording(path, _name_lists(path, columns), Masks(**flag_masks or {}), ignore, frame)
        case _:
            return NativeRecording(path, _single_names(path, columns))


def _select(recordings: list[Recording], detectors: Sequence[str], *, all_files: bool) -> list[Recording]:
    """Keep the tracks that have samples and, if `detectors` are listed, belong to one of those.

    If the `recordings` are `all_files` of a run, every listed detector must be in one.
    """
    present: dict[str, None] = {}  # a set that keeps its order
    for recording in recordings:
        for (_, detector), track in recording.tracks.items():
            if track.length:
                present[detector] = None

    files = str(recordings[0].path)
    if len(recordings) > 1:
        files += " and the other files"
    if not present:
        raise InputError(f"There are no usable samples in {files}. Check the files.")
    absent = [name for name in detectors if name not in present]
    if absent and all_files:
        raise InputError(
            f"No samples of {', '.join(absent)} in {files}, only of {', '.join(list(present)[:20])}. "
            "Correct `detectors`."
        )

    wanted = set(detectors or present)
    for recording in recordings:
        recording.tracks = {
            (segment, detector): track
            for (segment, detector), track in recording.tracks.items()
            if track.length and detector in wanted
        }
    return [recording for recording in recordings if recording.tracks]


def _distinct_files(paths: Sequence[str | Path]) -> list[Path]:
    """The `paths` as a list, which must have some file, and none twice."""
    files = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]
    if not files:
        raise InputError("No files of time-ordered data were given. Check the path or pattern.")
    seen = set()
    for file in files:
        resolved = file.resolve()
        if resolved in seen:
            raise InputError(f"{file} is listed twice, so its samples would count twice. List it once.")
        seen.add(resolved)
    return files


def _observatory(site: Literal["so"] | Mapping[str, float] | None) -> Observatory | None:
    if site is None:
        return None
    if isinstance(site, Mapping):
        return Observatory(**site)
    return SIMONS_OBSERVATORY


def open_tod(
    paths: Sequence[str | Path],
    *,
    format: Literal["native", "table", "toast", "sotodlib", "litebird_sim"] | None = None,
    columns: Columns | None = None,
    sample_rate_hz: float | None = None,
    frame: str | None = None,
    units: str | None = None,
    detectors: Sequence[str] = (),
    angle_units: Literal["deg", "rad"] = "deg",
    convention: Literal["COSMO", "IAU"] = "COSMO",
    hdu: int | str | None = None,
    site: Literal["so"] | Mapping[str, float] | None = None,
    flag_masks: Mapping[str, int] | None = None,
    ignore: Sequence[str] = (),
    by_time: bool = True,
    labels: Sequence[str] | None = None,
) -> FileSource:
    """Index files of time-ordered data without reading their samples.

    Parameters
    ----------
    paths
        The files, or Zarr folders.
    format
        The one that the files must have. Each file's own is told by its content.
    columns
        The files' name for any of `QUANTITIES` and for `segment`. In tables, {detector} stands for each one's name.
        For other programs' formats, a list of signals is added up and a list of flags is joined.
    sample_rate_hz, frame, units
        Needed where the files do not state them, and must agree where they do. `units` is the signal's, such as mK.
        It overrules the K_CMB that litebird_sim writes by default.
    detectors
        The ones to keep; by default all.
    angle_units
        Of all the files' angles, but for longitudes that are said to be in hours.
    convention
        Of the files' psi and half-wave plate angles.
    hdu
        The FITS table, by number or EXTNAME.
    site
        For sotodlib's azimuth and elevation: the Simons Observatory, or the fields of an `Observatory`.
    flag_masks
        For TOAST: the bits that count, of the `shared` and of the `detector` flags.
    ignore
        Patterns for the names of fields that are not used, and of which no warning is wanted.
    by_time
        Whether to sort the segments by their time stamps. sotodlib's and litebird_sim's are sorted either way.
    labels
        If the `paths` are only some of a run's files: their `labels` in the source of all.
    """
    files = _distinct_files(paths)
    columns = columns or {}
    unknown = sorted(set(columns) - {*QUANTITIES, "segment", *OWN_KEYS})
    if unknown:
        raise InputError(f"{files[0]}: `columns` has {unknown[0]!r}. Use {', '.join(QUANTITIES)} or segment.")
    if {"lat", "colatitude"} <= set(columns):
        raise InputError(f"{files[0]}: `columns` has both lat and colatitude. Remove one.")
    if angle_units not in ("deg", "rad") or convention not in ("COSMO", "IAU"):
        raise InputError(f"{files[0]}: `angle_units` must be deg or rad, and `convention` COSMO or IAU.")

    observatory = _observatory(site)
    recordings = [
        _open(
            file,
            format,
            columns,
            detectors,
            hdu,
            observatory,
            flag_masks=flag_masks,
            ignore=ignore,
            frame=frame,
            units=units,
        )
        for file in files
    ]
    return FileSource(
        _select(recordings, detectors, all_files=labels is None),
        sample_rate_hz=sample_rate_hz,
        frame=frame,
        units=units,
        angle_units=angle_units,
        convention=convention,
        labels=None if labels is None else dict(zip(files, labels, strict=False)),
        ignore=ignore,
        by_time=by_time,
    )


def is_converted(path: Path, *, columns: Columns | None, detectors: Sequence[str], hdu: int | str | None) -> bool:
    """Whether a file, opened as by `open_tod`, has longitudes in hours or values stored with a scale factor."""
    return format_of(path) in ("native", "table") and needs_conversion(_open(path, None, columns or {}, detectors, hdu))
