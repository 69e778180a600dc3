"""The report as one HTML page. Its images are inside it, and only its links to the PDFs lead to other files."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from cmbmaster.checks.base import Check
from cmbmaster.checks.realisations import null_fails
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.nulls import NullTest, ranked_among


@dataclass(frozen=True, eq=False)
class Section:
    """What the page shows of one window and binning: its bandpowers, null tests and figures."""

    window: str
    binning: str
    result: Bandpowers
    cross_only: Bandpowers | None
    nulls: Sequence[NullTest]
    images: Mapping[str, bytes]  # PNGs by the names of their files, without the ending
    differences: Bandpowers | None = None  # the bandpowers of the differences of maps, behind the null tests


@dataclass(frozen=True, eq=False)
class FitSection:
    """What the page shows of one fit. A table is its columns by their headings."""

    name: str
    facts: Sequence[str]  # the phrases under the fit's name
    parameters: Mapping[str, Sequence[Any]]  # the table of parameters.csv
    priors: Mapping[str, str]  # in words, for each free parameter
    fixed: Mapping[str, float | str]  # the value of each other one, or the name of the parameter that it equals
    images: Mapping[str, bytes]  # PNGs by the names of their files, without the ending
    cmb_only: Bandpowers | None = None
    trial: Mapping[str, Sequence[float]] | None = None  # the table of trial.csv
    tried: int = 0  # realisations


@dataclass(frozen=True, eq=False)
class Page:
    """All that the report shows of a run."""

    name: str
    facts: Sequence[str]  # the phrases under the run's name
    checks: Sequence[Check]
    images: Mapping[str, bytes]  # the PNGs that are in no section, by the names of their files without the ending
    windows: Mapping[str, Mapping[str, float]]  # each window's fsky, w2 and w4
    sections: Sequence[Section]
    settings: str  # the config as YAML
    inputs: Mapping[str, str] = field(default_factory=dict)  # the checksum of each of the user's files
    versions: Mapping[str, str] = field(default_factory=dict)  # by package
    detectors: Sequence[tuple[str, str]] = ()  # labelled lines that sum up the detectors, if there are many
    fits: Sequence[FitSection] = ()


def _grouped(checks: Sequence[Check]) -> list[tuple[str, list[Check]]]:
    """The `checks` in groups of one name. Groups with a failure come first."""
    groups: dict[str, list[Check]] = {}
    for check in checks:
        groups.setdefault(check.name, []).append(check)
    return sorted(groups.items(), key=lambda group: all(check.passed is not False for check in group[1]))


def _number(value: float) -> str:
    """A table's cell: five digits of `value`, or a dash for NaN."""
    return "–" if math.isnan(value) else f"{value:.5g}"


def _to_error(value: float, error: float) -> str:
    """A table's cell: `value`, to the second digit of its `error`."""
    if not (error > 0 and math.isfinite(value + error)):
        return _number(value)
    last = math.floor(math.log10(error)) - 1
    if last < -6:
        return f"{value:.{max(1, math.floor(math.log10(abs(value) or error)) - last)}e}"
    return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"


def render_page(page: Page) -> str:
    """The HTML of `page`, with its images inside and every label escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(base64=lambda data: base64.b64encode(data).decode(), number=_number, to_error=_to_error)
    return environment.get_template("page.html.j2").render(
        page=page,
        groups=_grouped(page.checks),
        passed=sum(check.passed is True for check in page.checks),
        failed=sum(check.passed is False for check in page.checks),
        null_fails=null_fails,
        ranked_among=ranked_among,
    )
