"""The arguments of the library's functions, held to what the workflow asks of its config and its files."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.load import parse_config
from cmbmaster.config.model import Config
from cmbmaster.config.sky import MAX_ITERATIONS
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.cleaning import BLANK_ABOVE, clean_weights, missing_as_nan
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

_KEYS = re.compile(r"\b(sky|data\.maps\.map\.beam|binnings\.bins)(\.|: )")


def plain(value: Any, unit: str, what: str) -> NDArray:
    """Float64 numbers, NaN where they are missing.

    A quantity is converted to `unit`, which may be empty, or "any" to ignore it. `what` names it in messages.
    """
    if isinstance(value, list | tuple) and any(np.ndim(each) or hasattr(each, "unit") for each in value):
        rows = [plain(each, unit, what) for each in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what} has rows of different lengths. Give them all at one nside.")
        return np.array(rows)
    inner, factor = np.ma.getdata(value) if np.ma.isMaskedArray(value) else value, 1.0
    if (given := getattr(inner, "unit", None)) is not None:
        factor = _factor(given, unit, what)
        inner = np.where(getattr(inner, "mask", False), np.nan, np.asarray(inner))  # astropy has masks of its own
    if np.asarray(inner).dtype.kind not in "biuf":
        raise InputError(f"{what} is not made of real numbers. Give an array of them.")
    clean = missing_as_nan(np.ma.array(np.atleast_1d(inner), mask=np.ma.getmask(value))).reshape(np.shape(inner))
    return clean if factor == 1 else clean * factor


def _factor(given: Any, unit: str, what: str) -> float:
    if unit == "any":
        return 1.0
    if unit == "uK":
        from cmbmaster.formats.units import to_microkelvin

        try:
            return to_microkelvin(str(given))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
    if not given.is_equivalent(unit):
        raise InputError(f"{what} is in {given}. Give it {f'in {unit}' if unit else 'without a unit'}.")
    return float(given.to(unit))


def number(value: Any, unit: str, what: str, most: float, least: float = 0) -> float:
    """One number from `least` to `most`, in `unit`."""
    found = plain(value, unit, what)
    if found.ndim or not least <= found <= most:
        raise InputError(f"{what} must be one number from {least:g} to {most:g}")
    return float(found)


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    """An integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def at_pixels(given: Any, unit: str, what: str, npix: int, pixels: NDArray, rows: Sequence[int]) -> NDArray:
    """A whole map with one of these numbers of `rows`, at `pixels`: (row, n), as `plain` gives it but for float32."""
    has_rows = len(given) and np.ndim(given[0]) if isinstance(given, list | tuple) else np.ndim(given) > 1
    each = list(given) if has_rows else [given]
    if len(each) not in rows or any(np.shape(row) != (npix,) for row in each):
        shapes = " and ".join(dict.fromkeys(str(np.shape(row)) for row in each))
        count = " or ".join(map(str, dict.fromkeys(rows)))
        raise InputError(f"{what} is {len(each)} × {shapes}; give {count} × the mask's {npix} pixels")
    single = all(getattr(row, "dtype", np.dtype(float)).char == "f" for row in each)
    values = np.empty((len(each), len(pixels)), np.float32 if single else np.float64)
    for target, row in zip(values, each, strict=True):
        part = np.asanyarray(row)[pixels]
        bare = type(part) is np.ndarray and part.dtype.kind == "f"
        target[:] = part if bare and -BLANK_ABOVE < part.min() <= part.max() < BLANK_ABOVE else plain(part, unit, what)
    return values


def window_of(mask: Any) -> Window:
    """The window of a HEALPix map of weights (npix,). Masked and missing pixels have none."""
    return Window.from_map(clean_weights(plain(mask, "", "the mask"), "the mask"))


def values_under(window: Window, sky_map: Any) -> NDArray:
    """T, or T, Q and U, in µK at the window's pixels (ncomp, n), from a whole map (npix,) or (3, npix)."""
    full, npix = np.atleast_2d(plain(sky_map, "uK", "the map")), window.pixelisation.npix
    if full.shape not in ((1, npix), (3, npix)):
        raise InputError(f"the map has shape {full.shape}; give one or three rows of the mask's {npix} pixels")
    warn_if_nested(full, window.pixelisation)
    values = full[:, window.pixels]
    if bad := np.count_nonzero(np.isnan(values).any(axis=0)):
        raise InputError(f"{bad} pixels under the mask are NaN or UNSEEN; set the mask to zero there")
    return values


def warn_if_nested(sky_map: Any, pixelisation: Pixelisation) -> None:
    """Judged by T, which is the whole map (npix,) or its first row."""
    full = sky_map[0] if np.ndim(sky_map[0]) else sky_map
    if isinstance(pixelisation, Healpix) and _looks_nested(np.asanyarray(full), pixelisation):
        message = (
            "the map is smoother in NESTED order than in RING. If it is NESTED, use healpy.reorder(map, n2r=True)."
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def _looks_nested(full: NDArray, healpix: Healpix) -> bool:
    if healpix.nside < 8 or healpix.nside.bit_count() > 1:
        return False
    pixels = np.random.default_rng(0).integers(len(full), size=4000)
    groups = np.column_stack([pixels, healpix.neighbours(pixels)])
    groups = groups[(groups >= 0).all(axis=1)]
    samples = (plain(full[each], "any", "the map") for each in (groups, healpix.nested_numbers(groups)))
    bumps = (np.abs(each @ np.r_[8, -np.ones(8)]) for each in samples)
    as_ring, as_nested = (each[each > 0] for each in bumps)
    return min(len(as_ring), len(as_nested)) > 500 and bool(as_nested.mean() < 0.7 * as_ring.mean())


def config_of(
    pixelisation: Pixelisation, edges: Any, lmax: Any, *, flat: Any, fwhm_arcmin: Any, remove: Any, **sky: Any
) -> Config:
    """The config of the run that `estimate`'s arguments describe. `sky` holds keys of the config's `sky`."""
    if remove not in (None, "monopole", "dipole"):
        raise InputError(f"remove must be None, 'monopole' or 'dipole', not {remove!r}")
    edges = plain(list(edges) if np.iterable(edges) else edges, "", "edges")
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all():
        raise InputError("edges must be two or more increasing integers")
    sky = {key: np.asarray(value).tolist() for key, value in sky.items()}
    if isinstance(sky["iterations"], int):
        sky["iterations"] = min(sky["iterations"], MAX_ITERATIONS)  # the library has no such limit
    lmax = np.asarray(lmax).tolist() or max(2 * pixelisation.nyquist_ell // 3, int(edges.max()) - 1)
    if isinstance(pixelisation, Healpix):
        sky["nside"] = pixelisation.nside
    else:
        whole_number(lmax, "lmax", 3, pixelisation.nyquist_ell - 1)
    raw = {
        "sky": {"lmax": lmax, **sky},
        "data": {
            "maps": {
                "map": {"file": "map", "beam": {"fwhm_arcmin": plain(fwhm_arcmin, "arcmin", "fwhm_arcmin").tolist()}}
            }
        },
        "filters": [{"kind": remove}] if remove else [],
        "binnings": {"bins": {"edges": edges.tolist(), "flat": flat}},
    }
    try:
        return parse_config(raw)
    except InputError as error:
        raise InputError(_KEYS.sub("", str(error)).replace("the config is", "the arguments are")) from None


def resolution(pixelisation: Pixelisation, lmax: Any, iterations: Any) -> tuple[int, int]:
    """A workspace's `lmax`, which is 2·nside by default, and its `iterations`."""
    limit = pixelisation.nyquist_ell
    usual = 2 * limit // 3
    lmax = whole_number(usual if lmax is None else lmax, "lmax", 2, limit - 1)
    iterations = whole_number(iterations, "iterations", 0, MAX_ITERATIONS)
    if iterations and not isinstance(pixelisation, Healpix):
        raise InputError("iterations are for HEALPix, as the rings of CAR have exact weights. Leave them out.")
    if iterations and lmax > 1.25 * usual:
        message = f"Iterations do not converge with lmax above 2.5*nside = {1.25 * usual:.0f}. Set them to 0."
        warnings.warn(message, InputWarning, stacklevel=3)
    return lmax, iterations


def bins_of(edges: Any, lmax: int, flat: str) -> Bins:
    """From edges, or from those up to `lmax` in a file."""
    if isinstance(edges, str | os.PathLike):
        from cmbmaster.formats.bins import read_bin_edges

        given = read_bin_edges(os.fspath(edges))
        if len(within := sorted({max(edge, 2) for edge in given if edge <= lmax + 1})) < 2:
            raise InputError(f"{edges} has no whole bin up to lmax = {lmax}. Raise lmax, or give narrower bins.")
        return Bins.covering(within, lmax, flat)
    return Bins.covering(plain(list(edges) if np.iterable(edges) else edges, "", "edges").tolist(), lmax, flat)
