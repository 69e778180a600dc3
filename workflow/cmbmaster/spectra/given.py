"""Bandpowers that a user gives as arrays: their checks, and the attributes of `Bandpowers` that they make."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.spectra.components import REVERSED, THEORY, dl_factor, ordered_spectra

_ASYMMETRY = 1e-4  # of a correlation matrix: more is not a table's rounding


def attributes(
    labels: Any, dl: Any, covariance: Any, windows: Any, bins: Any, windows_on: str, optional: Mapping[str, Any]
) -> dict[str, Any]:
    """The keywords of `Bandpowers` for the arguments of `Bandpowers.from_arrays`, which describes them."""
    labels = list(labels)
    if not labels or any(np.shape(label) != (3,) for label in labels):
        raise InputError("labels: give each band the names of two maps and a spectrum, such as ('a', 'b', 'TE')")
    map_a, map_b, spectrum = np.array(labels, str).T
    unknown = sorted(set(spectrum.tolist()) - set(ordered_spectra(3)))
    if unknown:
        raise InputError(f"labels: {unknown} are not among the spectra {ordered_spectra(3)}")
    count = len(labels)

    ell_min, ell_max = _finite(bins, "bins", count, 2).T
    if np.any((ell_min % 1 != 0) | (ell_max % 1 != 0) | (ell_min > ell_max)):
        raise InputError("bins: give each band's first and last multipoles, as whole numbers in that order")
    seen = set()
    for (a, b, name), start in zip(labels, ell_min, strict=True):
        key = frozenset({(a, name[0]), (b, name[1])}), start
        if key in seen:
            raise InputError(f"labels: {name} of {a} × {b} from ell {start:.0f} is there twice. Give each band once.")
        seen.add(key)

    covariance = _finite(covariance, "covariance", count, count)
    if np.diag(covariance).min() <= 0:
        raise InputError(f"covariance: band {np.diag(covariance).argmin()} has no variance. Leave it out.")
    error = np.sqrt(np.diag(covariance))
    if np.abs((covariance - covariance.T) / np.outer(error, error)).max() > _ASYMMETRY:
        raise InputError("covariance: it is not symmetric. Give both of its triangles.")

    columns = {name: np.full(count, np.nan) for name in (*optional, "theory", "transfer")}
    columns |= {name: _finite(values, name, count) for name, values in optional.items() if values is not None}
    return {
        **columns,
        **_windows(windows, spectrum, windows_on),
        "map_a": map_a,
        "map_b": map_b,
        "spectrum": spectrum,
        "ell_min": ell_min.astype(int),
        "ell_max": ell_max.astype(int),
        "ell_eff": (ell_min + ell_max) / 2,
        "constrained": np.ones(count, bool),
        "Dl": _finite(dl, "Dl", count),
        "error_analytic": error,
        "error_transfer": np.zeros(count),
        "error_noise": np.zeros(count),
        "realisations": np.zeros((0, count)),
        "covariance_kind": "analytic",
        "modelled_covariance": (covariance + covariance.T) / 2,
    }


def _windows(windows: Any, spectrum: NDArray, windows_on: str) -> dict[str, Any]:
    """The attributes that hold the `windows` of bands of each `spectrum` (band,)."""
    if windows_on not in ("Dl", "Cl"):
        raise InputError(f"windows_on is 'Dl' or 'Cl', not {windows_on!r}")
    first = next(iter(windows.values()), ()) if isinstance(windows, Mapping) else windows
    shape = len(spectrum), np.shape(first)[-1] if np.ndim(first) else 0
    if isinstance(windows, Mapping):
        if not windows or not set(windows) <= set(ordered_spectra(3)):
            raise InputError(f"windows: the keys {list(windows)} are not among {ordered_spectra(3)}")
        by_name = {name: _finite(values, f"windows[{name!r}]", *shape) for name, values in windows.items()}
    else:
        own = _finite(windows, "windows", *shape)
        by_name = {str(name): own * (spectrum == name)[:, None] for name in np.unique(spectrum)}

    factor = dl_factor(np.arange(shape[1])) if windows_on == "Dl" else np.ones(shape[1])
    factor[:2] = 0
    names = ("TT",) if {*by_name, *spectrum} == {"TT"} else THEORY
    folded = np.zeros((shape[0], len(names), shape[1]))
    for name, values in by_name.items():
        folded[:, names.index(name if name in names else name[::-1])] += values * factor
    empty = ~folded.any(axis=(1, 2))
    if empty.any():
        raise InputError(f"windows: that of band {empty.argmax()} is zero from ell 2. Leave the band out.")

    reversed_windows = None
    if isinstance(windows, Mapping) and set(windows) & set(REVERSED):
        reversed_windows = np.stack([by_name.get(name, np.zeros(shape)) * factor for name in REVERSED], axis=1)
    return {"windows": folded, "theory_spectra": names, "reversed_windows": reversed_windows}


def _finite(values: Any, name: str, *shape: int) -> NDArray:
    """The argument `name` as finite numbers of this `shape`."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: it is not an array of numbers. Give one of shape {shape}.") from None
    if array.shape != shape:
        raise InputError(f"{name}: it has shape {array.shape}, and the {shape[0]} labels need {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: it is not finite everywhere. Leave out the bands that are not measured.")
    return array
