"""Bandpowers in stores and CSV files."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmbmaster.io.atomic import replacing
from cmbmaster.io.store import Store, Writer
from cmbmaster.spectra.bandpowers import PER_BAND, Bandpowers

COLUMNS = (
    *("map_a", "map_b", "spectrum", "ell_min", "ell_max", "ell_eff"),
    *("Dl", "error", "error_analytic", "noise", "theory"),
)
_LABELS = ("map_a", "map_b", "spectrum")
_POWERS = ("Dl", "noise", "theory", "fiducial", "error", "error_analytic", "error_transfer", "error_noise")


def put_bandpowers(writer: Writer, result: Bandpowers) -> None:
    for name in (*PER_BAND, "error"):
        writer.put(name, "band", getattr(result, name), "uK2" if name in _POWERS else None)
    writer.put("covariance", "band band_2", result.covariance, "uK4")
    writer.put("realisations", "realisation band", result.realisations, "uK2")
    writer.put("windows", "band theory_spectrum ell", result.windows)
    writer.put("theory_spectrum", "theory_spectrum", result.theory_spectra)
    writer.put("ell", "ell", np.arange(result.windows.shape[-1]))


def read_bandpowers(path: str | Path) -> Bandpowers:
    """Open a `bandpowers.zarr` or a `cross_only.zarr`."""
    store = Store(path)
    columns = {name: np.array(store.labels(name)) if name in _LABELS else store[name] for name in PER_BAND}
    return Bandpowers(
        **columns,
        windows=store["windows"],
        theory_spectra=tuple(store.labels("theory_spectrum")),
        realisations=store["realisations"],
    )


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a label that starts like a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{value:.10g}"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(header)
        table.writerows([_cell(value) for value in row] for row in rows)


def write_bandpowers_csv(path: Path, result: Bandpowers) -> None:
    write_csv(path, COLUMNS, zip(*(getattr(result, name) for name in COLUMNS), strict=True))
