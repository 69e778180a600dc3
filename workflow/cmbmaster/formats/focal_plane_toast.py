"""The focal plane of TOAST 3's observations as a table, with their beams and noise."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, some
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import existing, open_group
from cmbmaster.formats.tables import Table
from cmbmaster.formats.tod.recording import distinct_bands, is_array, scalar
from cmbmaster.formats.tod.toast_contents import Masks, bands, detector_table
from cmbmaster.instrument.noise import ParametricNoise

_USUAL_MODEL = "noise_model"
# TOAST's columns for the noise, with the units that we give them.
_NOISE = {"psd_net": "uK s(1/2)", "psd_fknee": "Hz", "psd_alpha": "", "psd_fmin": "Hz"}
_USUAL_COLUMNS = {
    "name": "name",
    "along_deg": "along_deg",
    "across_deg": "across_deg",
    "angle_deg": "angle_deg",
    "leakage": "pol_leakage",
    "efficiency": "pol_efficiency",
    "fwhm_arcmin": "fwhm",
    "net_uk_sqrt_s": "psd_net",
    "knee_hz": "psd_fknee",
    "slope": "psd_alpha",
    "plateau_hz": "psd_fmin",
}
_ALIKE = 0.1  # the relative difference in noise power that passes without a word
# Likewise for the columns that are taken from the first observation: each one's tolerance, and the key that sets it.
_STEADY = {"fwhm": (0.01, "beam"), "psd_fknee": (_ALIKE, "noise"), "psd_alpha": (_ALIKE, "noise")}


@dataclass(frozen=True)
class _Observation:
    """An observation of some number of `samples`, with the `columns` and `units` by name of its detectors in use."""

    columns: dict[str, NDArray]
    units: dict[str, str]
    samples: int


def is_hdf5(path: Path) -> bool:
    """Whether a file starts as HDF5 does."""
    with existing(path).open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"


def usual_columns(table: Table) -> dict[str, str]:
    """The column of each key that a table from `read_table` has."""
    spelt = {name.lower(): name for name in table.names}
    found = {key: spelt[name] for key, name in _USUAL_COLUMNS.items() if name in spelt}
    if "leakage" in found:
        found.pop("efficiency", None)
    return found


def bands_of(table: Table, rows: Sequence[int]) -> list[str]:
    """The different bands of some `rows` of a table from `read_table`."""
    from astropy.table import Table as Columns

    columns = dict(zip(table.names, table.arrays, strict=True))
    units = {name: unit for name, unit in zip(table.names, table.units, strict=True) if name == "bandcenter" and unit}
    return distinct_bands(bands(Columns(columns, units=units)[list(rows)]))


def read_table(paths: Sequence[Path], noise_model: str | None = None, mask: int = Masks.detector) -> Table:
    """The detectors of the observations at `paths` that `mask` does not cut, with the noise of the model so named.

    Each detector is as the first observation that has it gives it, but with the rms of its NET over all samples.
    """
    observations = [_read_observation(path, noise_model, mask) for path in paths]
    first = observations[0]
    columns = {}
    for name, unit in first.units.items():
        if all(each.units.get(name) == unit for each in observations):
            columns[name] = np.concatenate([each.columns[name] for each in observations])
        elif name.lower() in _USUAL_COLUMNS.values():
            raise InputError(f"{paths[0]} has {name}, which other observations lack or have in another unit. Name one.")
    if not len(columns["name"]):
        raise InputError(f"{paths[0]}: every detector is cut. Name another observation.")

    _, firsts, detector = np.unique(columns["name"], return_index=True, return_inverse=True)
    _doubt_changes(paths[0], columns, firsts[detector])
    if "psd_net" in columns:
        net = columns["psd_net"]
        if len(paths) > 1:
            samples = np.concatenate([np.full(len(each.columns["name"]), each.samples) for each in observations])
            net = _rms_net(paths[0], net, detector, samples)
        columns["psd_net"] = np.array([float(f"{each:.9g}") for each in net])
    arrays = tuple(column[np.sort(firsts)] for column in columns.values())
    return Table(paths[0], tuple(columns), tuple(first.units[name] for name in columns), arrays)


def _doubt_changes(path: Path, columns: Mapping[str, NDArray], first_row: NDArray) -> None:
    """Warn of detectors that change between observations. `first_row` is the first of each row's detector."""
    for name, (tolerance, key) in _STEADY.items():
        if name not in columns or columns[name].dtype.kind not in "iuf":
            continue
        values = columns[name]
        changed = np.abs(values - values[first_row]) > tolerance * np.abs(values[first_row])
        if changed.any():
            detectors = some(dict.fromkeys(columns["name"][changed].tolist()), 3)
            doubt(
                f"{path} and the others differ in the {name} of {detectors}, and each detector is given its first. "
                f"Set their `{key}` under `detectors`, and name just one observation as `focal_plane.file`."
            )


def _rms_net(path: Path, net: NDArray, detector: NDArray, samples: NDArray) -> NDArray:
    """Each row's `net` replaced by the rms of its `detector`'s, weighted by the rows' numbers of `samples`."""
    power = net**2
    mean = (np.bincount(detector, samples * power) / np.bincount(detector, samples))[detector]
    if np.any(np.abs(power - mean) > _ALIKE * mean):
        doubt(
            f"{path} and the others differ in their noise, and each detector is given its mean white power. "
            "To follow the changes, use `noise: {estimate: true, per_segment: true}`."
        )
    return np.sqrt(mean)


def _read_observation(path: Path, noise_model: str | None, mask: int) -> _Observation:
    """The observation at `path`. A file that holds only a table of detectors counts as one too."""
    with open_group(path) as root:
        table = detector_table(root, _detector_table(path, root))
        table = table[_in_use(root, [scalar(name) for name in table["name"]], mask)]
        columns = {name: np.asarray(table[name]) for name in table.colnames if table[name].ndim == 1}
        units = {name: str(table[name].unit or "") for name in columns}
        columns["name"] = np.array([scalar(name) for name in columns["name"]], str)
        geometry = _geometry(np.asarray(table["quat"], float))
        noise = _noise(path, root, _chosen_model(path, root, noise_model), table, columns["name"])
        samples = int(scalar(root.attrs.get("observation_samples", 1)))
    for name in geometry:
        units.setdefault(name, "")
    return _Observation(columns | geometry | noise, units | {name: _NOISE[name] for name in noise}, samples)


def _detector_table(path: Path, root: Any) -> str:
    """Where in an HDF5 file the detectors are: where TOAST puts them, or else in the only table that has them."""

    def has_detectors(name: str) -> bool:
        dtype = getattr(root.get(name), "dtype", None)
        return dtype is not None and {"name", "quat"} <= set(dtype.names or ())

    for usual in ("instrument/focalplane", "focalplane"):
        if has_detectors(usual):
            return usual
    everything: list[str] = []
    root.visit(everything.append)
    found = [name for name in everything if has_detectors(name)]
    if not found:
        raise InputError(
            f"{path} is HDF5, but has no focal plane of TOAST 3: no table has the columns `name` and `quat`. "
            "Give a CSV or FITS table."
        )
    if len(found) > 1:
        raise InputError(
            f"{path} has several tables of detectors: {some(found)}. Save the one that is meant as `focalplane`, or "
            "each in a file of its own, and list those as `file`."
        )
    return found[0]


def _in_use(root: Any, names: Sequence[str], mask: int) -> NDArray:
    """Which of the detectors with these `names` the observation `root` has data of, and does not cut."""
    listed = set(names)
    if "observation_detectors" in root.attrs:
        listed = set(json.loads(root.attrs["observation_detectors"]))
    cuts = json.loads(root.attrs.get("observation_detector_flags", "{}"))
    return np.array([name in listed and not cuts.get(name, 0) & mask for name in names], bool)


def _geometry(quaternions: NDArray) -> dict[str, NDArray]:
    """The columns along_deg, across_deg and angle_deg, from `quaternions` (detectors, 4).

    Each quaternion is Rz(phi) Ry(theta) Rz(psi) as (x, y, z, w). TOAST's x axis is our `across`, and its y axis is
    −`along`.
    """
    x, y, z, w = quaternions.T
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(-x, y)
    theta, phi = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w)), half_sum + half_difference
    radians = {"along_deg": -theta * np.sin(phi), "across_deg": theta * np.cos(phi), "angle_deg": 2 * half_sum}
    degrees = {key: np.round(np.degrees(values), 10) + 0.0 for key, values in radians.items()}
    return degrees | {"angle_deg": np.round((degrees["angle_deg"] + 90) % 180, 10)}


def _chosen_model(path: Path, root: Any, named: str | None) -> Any:
    """The group of the noise model that the config has `named`, or else of the usual one. None if that is absent."""
    metadata = root.get("metadata", {})
    models = [
        name for name, node in metadata.items() if not is_array(node) and {"mixing_matrix", "analytic"} & set(node)
    ]
    if named is not None and named not in models:
        raise InputError(f"{path} has no noise model {named}, only: {some(models) or 'none'}. Correct `noise_model`.")
    others = [name for name in models if name != _USUAL_MODEL]
    if named is None and others:
        taken = _USUAL_MODEL if _USUAL_MODEL in models else "the focal plane's nominal values"
        doubt(
            f"TOAST's noise is taken from {taken}, and not from {some(others)}. "
            "Name the model that describes the data as `focal_plane.noise_model`."
        )
    return metadata.get(named or _USUAL_MODEL)


def _noise(path: Path, root: Any, model: Any, table: Any, names: NDArray) -> dict[str, NDArray]:
    """The columns of _NOISE for the detectors `names`: from the observation's noise `model`, or else from `table`."""
    if model is not None and "analytic" in model:
        rows = {}
        for name, _, plateau_hz, knee_hz, slope, net_k, *_ in model["analytic"][:]:
            rows[scalar(name)] = (1e6 * net_k, knee_hz, slope, plateau_hz)
        values = np.array([rows.get(name, [np.nan] * 4) for name in names], float).reshape(-1, 4)
    elif "psd_net" in table.colnames or model is not None:
        defaults = {"psd_net": np.nan, "psd_fknee": 0.0, "psd_alpha": 1.0, "psd_fmin": 0.0}
        values = np.transpose([_in_unit(path, table, name, default) for name, default in defaults.items()])
    else:
        return {}
    if model is not None and "mixing_matrix" in model:
        seconds = np.ptp(root["shared/times"][:]) if "shared/times" in root else 3600.0
        _scale_to_spectra(path, _spectra(path, model), names, values, 1 / seconds)
    return dict(zip(_NOISE, values.T, strict=True))


def _in_unit(path: Path, table: Any, name: str, default: float) -> NDArray:
    """The column `name` of an astropy `table` in its unit in _NOISE, or else `default` for every detector."""
    if name not in table.colnames:
        return np.full(len(table), default)
    values, unit, wanted = np.asarray(table[name], float), table[name].unit, _NOISE[name]
    if not wanted:
        return values
    if not unit or not unit.is_equivalent(wanted):
        raise InputError(f"{path}: {name} is in {unit or 'no unit'}, not in one like {wanted}. Correct it.")
    return values * unit.to(wanted)


def _spectra(path: Path, model: Any) -> dict[str, tuple[NDArray, NDArray]]:
    """For each detector of a noise `model`, the frequencies in Hz and its own power in µK² s."""
    from astropy.units import Unit

    unit = Unit(scalar(model.attrs.get("psd_units", "K2 s")))
    if not unit.is_equivalent("K2 s"):
        raise InputError(f"{path}: its noise model is in {unit}, not in K2 s. Calibrate the observation first.")

    streams = {}
    for keys_name in model:
        if keys_name.endswith("_keys"):
            frequency, *powers = model[keys_name.removesuffix("_keys")][:].astype(float)
            for key, power in zip(model[keys_name][:], powers, strict=True):
                streams[scalar(key)] = frequency, power

    mixing = [(scalar(name), scalar(key), float(weight)) for name, key, weight in model["mixing_matrix"][:] if weight]
    if any(name != key for name, key, _ in mixing):
        doubt(f"{path}: the noise that its detectors share is not read. Give it under `correlated_noise`.")
    spectra, factor = {}, unit.to("uK2 s")
    for name, key, weight in mixing:
        if name == key and key in streams:
            frequency, power = streams[key]
            spectra[name] = frequency, power * factor * weight**2
    return spectra


def _scale_to_spectra(
    path: Path, spectra: Mapping[str, tuple[NDArray, NDArray]], names: NDArray, values: NDArray, lowest_hz: float
) -> None:
    """Set each NET in `values` (detectors, 4) to the white level of its stored spectrum, from `lowest_hz` up.

    The stored `spectra` have the effect of elevation and weather, which the nominal NETs lack.
    """
    unlike = []
    for name, row in zip(names, values, strict=True):
        if name not in spectra:
            continue
        net, knee_hz, slope, plateau_hz = row
        frequency, power = spectra[name]
        used = frequency >= min(lowest_hz, frequency[-1])
        frequency, power = frequency[used], power[used]
        ratio = power / ParametricNoise(1.0, knee_hz, slope, (), plateau_hz).power(frequency)
        white = np.median(ratio[frequency >= frequency[-1] / 4])
        if not abs(white - net**2) < 1e-5 * white:  # the spectra are stored in single precision
            row[0] = np.sqrt(white)
        if np.any(np.abs(ratio - white) > _ALIKE * white):
            unlike.append(name)
    if unlike:
        doubt(
            f"{path}: the stored noise spectra of {len(unlike)} detectors, such as {unlike[0]}, do not follow their "
            "knee and slope. Only their white level is taken: use `noise: {estimate: true}`, or give a `file`."
        )
