"""Bandpowers and other tables as CSV files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cmbmaster.atomic import replacing
from cmbmaster.spectra.bandpowers import COLUMNS, Bandpowers


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write `rows` of text and numbers, each as long as `header`. Numbers keep ten digits."""
    import pandas as pd

    frame = pd.DataFrame(list(rows), columns=list(header)).map(_defused)
    with replacing(path) as scratch:
        frame.to_csv(scratch, index=False, float_format="%.10g", na_rep="nan", lineterminator="\n", compression=None)


def write_columns(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write a table that is given as its `columns`, by their headings."""
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_bandpowers_csv(path: Path, result: Bandpowers) -> None:
    """Write one row for each band of `result`, with COLUMNS. Powers are Dl in µK²."""
    write_columns(path, {name: getattr(result, name) for name in COLUMNS})


def _defused(value: Any) -> Any:
    """A cell's value, with a quote before a label that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
