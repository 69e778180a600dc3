"""Bandpowers from a SACC file: ours in any layout, or another program's."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sacc
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.bandpasses import GIGAHERTZ, Passband
from cmbmaster.formats.sacc import LEAKAGE
from cmbmaster.spectra.bandpowers import Bandpowers, own_index
from cmbmaster.spectra.components import dl_factor

Key = tuple[str, str, str, float]  # a point's two maps, its spectrum and its ell
_CMB_TYPE = re.compile(r"cl_[0eb]{2}")
_ENOUGH = 10  # realisations for each band, with which a sample covariance taken as exact is 5% too tight


def read_sacc(
    path: str | Path, *, holds: str | None = None, noise: str | Path | None = None, fiducial: str | Path | None = None
) -> tuple[Bandpowers, dict[str, Passband]]:
    """The CMB spectra in a SACC file, and the passband of each map that has one.

    Parameters
    ----------
    holds
        "Dl" or "Cl": what its values are, and what its windows act on. SACC does not say, but our own files do.
    noise, fiducial
        Files with the same points, whose values are those of the noise and of the sky that the covariance is for.
    """
    file = _opened(path)
    with about(str(path)):
        rows = _rows(file)
        points = [file.data[row] for row in rows.values()]
        values_are, windows_on = _quantities(file, holds)
        if file.covariance is None:
            raise InputError("it has no covariance. Add one with the sacc package's add_covariance.")

        ell = np.array([key[3] for key in rows])
        scale = dl_factor(ell) if values_are == "Cl" else np.ones(len(ell))
        windows = scale[:, None] * _windows(points)
        if windows_on == "Dl":
            windows *= dl_factor(np.arange(windows.shape[1]))
        covariance = file.covariance.dense[np.ix_(*[list(rows.values())] * 2)] * np.outer(scale, scale)

    known = {name: _tags(points, name) for name in ("noise", "fiducial", "dof")}
    for name, other in {"noise": noise, "fiducial": fiducial}.items():
        if other is not None:
            known[name] = scale * _values_at(other, list(rows))
    with about(str(path)):
        dl = scale * np.array([point.value for point in points])
        labels, bins = [key[:3] for key in rows], _bins(points, ell, windows)
        result = Bandpowers.from_arrays(labels, dl, covariance, windows, bins=bins, windows_on="Cl", **known)
        passbands = _passbands(file)
    for doubt in _doubts(file, len(result)):
        warnings.warn(f"{path}: {doubt}", InputWarning, stacklevel=3)
    return _with_leakage(replace(result, split_noise=_tags(points, "split_noise")), file, points), passbands


def _opened(path: str | Path) -> sacc.Sacc:
    """The SACC file at `path`."""
    try:
        return sacc.Sacc.load_fits(str(path))
    except Exception as error:  # sacc and astropy raise many kinds, and all mean that they cannot read it
        raise InputError(f"{path} cannot be read as a SACC file in FITS: {error}. Check the path.") from None


def _map_name(tracer: str) -> str:
    return re.sub(r"_s[02]$", "", tracer)


def _rows(file: sacc.Sacc) -> dict[Key, int]:
    """The index of each point of a CMB spectrum in a `file`."""
    rows: dict[Key, int] = {}
    for row, point in enumerate(file.data):
        if not _CMB_TYPE.fullmatch(point.data_type):
            continue
        tracers = [file.tracers[name] for name in point.tracers]
        if any(re.match("gal|clu|cmb_conv|cmb_[tk]SZ", str(tracer.quantity)) for tracer in tracers):
            continue
        for tracer in tracers:
            if getattr(tracer, "map_unit", "none") not in ("none", "uK_CMB", "uK", "muK"):
                raise InputError(f"the tracer {tracer.name} is in {tracer.map_unit}. Convert the spectra to uK_CMB.")
        spectrum = point.data_type[3:].upper().replace("0", "T")
        if spectrum[0] == "T" and getattr(tracers[0], "spin", 0) == 2:  # mflike tells ET from TE by the tracers alone
            spectrum = spectrum[::-1]
        if point.tags.get("ell") is None or not isinstance(point.tags.get("window"), sacc.BandpowerWindow):
            raise InputError(f"point {row} lacks an ell or a BandpowerWindow. Give each point both.")
        key = _map_name(point.tracers[0]), _map_name(point.tracers[1]), spectrum, float(point.tags["ell"])
        if key in rows:
            raise InputError(f"points {rows[key]} and {row} are the same band, {key}. Give each band once.")
        rows[key] = row
    if not rows:
        raise InputError("it has no CMB spectra, whose data types are cl_00, cl_0e, cl_bb and so on")
    return rows


def _quantities(file: sacc.Sacc, holds: str | None) -> tuple[str, str]:
    """What a `file`'s values are, and what its windows act on: each "Dl" or "Cl"."""
    if str(file.metadata.get("creator")).startswith("cmbmaster"):
        values_are = f"{file.metadata['quantity'][0]}l"
        if holds not in (None, values_are):
            raise InputError(f"it says that it holds {values_are}, and holds is {holds!r}. Leave that out.")
        return values_are, "Cl" if "windows" in file.metadata else values_are
    if holds not in ("Dl", "Cl"):
        raise InputError(
            "SACC does not say whether values and windows are of D_ell, as mflike's are, or of C_ell. Set holds to "
            "'Dl' or 'Cl'."
        )
    return holds, holds


def _windows(points: list[Any]) -> NDArray:
    """The weights (point, ell from 0) of some `points`."""
    multipoles = [np.asarray(point.tags["window"].values) for point in points]
    if any(np.any(np.diff(ell) != 1) or ell[0] % 1 or ell[0] < 0 for ell in multipoles):
        raise InputError("a window skips multipoles. Give its weight at each whole ell.")
    windows = np.zeros((len(points), int(max(ell[-1] for ell in multipoles)) + 1))
    for window, ell, point in zip(windows, multipoles, points, strict=True):
        window[ell.astype(int)] = point.tags["window"].weight[:, point.tags["window_ind"]]
    return windows


def _tags(points: list[Any], name: str) -> NDArray | None:
    """The tag `name` of some `points`, or None unless all have it."""
    if any(point.tags.get(name) is None for point in points):
        return None
    return np.array([point.tags[name] for point in points], float)


def _bins(points: list[Any], ell: NDArray, windows: NDArray) -> NDArray:
    """The first and last multipoles (point, 2) of the bins: as tagged, or where the windows of an `ell` are at half."""
    first, last = _tags(points, "ell_min"), _tags(points, "ell_max")
    if first is not None and last is not None:
        return np.column_stack([first, last])
    shares = np.abs(windows) / dl_factor(np.maximum(np.arange(windows.shape[1]), 1))
    bins = np.zeros((len(points), 2))
    for centre in np.unique(ell):
        share = shares[ell == centre].sum(axis=0)
        bins[ell == centre] = np.flatnonzero(share >= share.max() / 2)[[0, -1]] if np.isfinite(share).all() else 0
    return bins


def _values_at(path: str | Path, keys: list[Key]) -> NDArray:
    """The values of the points with these `keys` in the file at `path`."""
    file = _opened(path)
    with about(str(path)):
        rows = _rows(file)
        for key in keys:
            if key not in rows:
                raise InputError(f"it lacks the data's point {key}. Give a file with the same points.")
    return file.mean[[rows[key] for key in keys]]


def _passbands(file: sacc.Sacc) -> dict[str, Passband]:
    """The passbands of a `file`'s maps. A map has none if those of its temperature and polarisation differ."""
    found: dict[str, list[NDArray]] = {}
    for name, tracer in file.tracers.items():
        if isinstance(tracer, sacc.tracers.NuMapTracer):
            if tracer.nu_unit not in GIGAHERTZ:
                raise InputError(f"the tracer {name} has frequencies in {tracer.nu_unit}. Give them in GHz.")
            table = np.array([tracer.nu * GIGAHERTZ[tracer.nu_unit], tracer.bandpass], float)
            found.setdefault(_map_name(name), []).append(table[:, table[0] > 0])
    agreed = {name: tables[0] for name, tables in found.items() if np.array_equal(tables[0], tables[-1])}
    return {
        name: Passband(*table) if table.shape[1] > 1 else Passband.at(table[0, 0]) for name, table in agreed.items()
    }


def _with_leakage(result: Bandpowers, file: sacc.Sacc, points: list[Any]) -> Bandpowers:
    """The `result`, with the windows on other spectra that our own layout keeps in a tracer."""
    if LEAKAGE not in file.metadata or LEAKAGE not in file.tracers:
        return result
    columns, leakage = [point.tags["band"] for point in points], file.tracers[LEAKAGE].beam_extra
    windows = np.stack([np.asarray(values, float)[:, columns].T for values in leakage.values()], axis=1)
    whole = replace(result, windows=windows, theory_spectra=tuple(leakage))
    for row, name in enumerate(result.spectrum):
        windows[row, own_index(whole, name)] = result.windows[row, own_index(result, name)]
    return whole


def _doubts(file: sacc.Sacc, count: int) -> list[str]:
    """A message for each way in which our own `file` of `count` bands says less than the store beside it."""
    description = str(file.metadata.get("covariance"))
    realisations = file.metadata.get("independent_realisations", file.metadata.get("realisations", 0))
    doubts = []
    if description.startswith("sample covariance") and realisations < _ENOUGH * count:
        doubts.append(f"its covariance is that of {realisations} realisations, and is taken as exact.")
    if "are first order" in description:
        doubts.append("its covariance holds errors of beams or calibration, which count twice if they are fitted too.")
    return [f"{doubt} Fit the run's bandpowers.zarr in its place." for doubt in doubts]
