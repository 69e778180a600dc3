"""From the stores of the rule `report` to the figures of bandpowers, and to the page's section for each result."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.config.model import Config
from cmbmaster.job import Inputs
from cmbmaster.report import style
from cmbmaster.report.calibration import kernel_figure
from cmbmaster.report.ensemble import distributions_figure, ensemble_figure
from cmbmaster.report.page import Section
from cmbmaster.report.spectra import null_figure, rows_figure, spectrum_figure, split_null_figure
from cmbmaster.spectra.bandpowers import Bandpowers, by_pair, of_realisations
from cmbmaster.spectra.nulls import NullBands, NullTest, null_tests
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.splits import read_split_nulls
from cmbmaster.store.stores import Store

_FIGURE_NAMES = ("spectra", "nulls", "nulls_of_splits", "ensemble", "distributions", "kernel")


def draw_binned(inputs: Inputs, config: Config, summary: Path, wanted: Sequence[Path]) -> tuple[bytes, list[Section]]:
    """Write the figures of a run's bandpowers, each with its PDF, and delete those of results that it no longer has.

    Parameters
    ----------
    summary
        The PNG of the spectrum that opens the report.
    wanted
        The PNGs of single results, as `<folder>/<window>/<binning>/<name>.png`. The name says what a figure shows.

    Returns
    -------
    The content of `summary`, and the page's section for each window and binning.
    """
    results = [_Result(inputs, window, binning) for window in config.windows for binning in config.all_binnings]
    draw_summary = partial(spectrum_figure, _summary_series(results, config), _named_spectra(inputs["sky"]))
    image = style.save(draw_summary, summary)
    sections = [result.draw(wanted) for result in results]
    _remove_stale(wanted)
    return image, sections


def _named_spectra(store: Store) -> dict[str, NDArray]:
    """The C_ell (ell,) in µK² in the theory's or the fiducial's store, by name."""
    return dict(zip(store.labels("theory_spectrum"), store["cl"], strict=True))


class _Result:
    """The bandpowers of one window and binning, with the cross-only estimate and the null tests that it may have."""

    def __init__(self, inputs: Inputs, window: str, binning: str) -> None:
        self.window = window
        self.binning = binning
        self._inputs = inputs
        self._store = inputs.at("bandpowers", window=window, binning=binning)

        self.bands = read_bandpowers(self._store.path)
        self._pairs = by_pair(self.bands)
        self.first_map = next(iter(self._pairs.values()))
        self.cross_only = self._read_beside("cross_only.zarr")

        self._differences = self._read_beside("differences.zarr")
        self._tests: Sequence[NullTest] = []
        if self._differences is not None:
            self._tests = null_tests(self._differences)

        self._split_nulls: Sequence[NullBands] = []
        self._split_tests: Sequence[NullTest] = []
        of_splits = self._store.path.with_name("split_nulls.zarr")
        if self._is_current(of_splits):
            self._split_nulls, self._split_tests = read_split_nulls(Store(of_splits))

    def _read_beside(self, name: str) -> Bandpowers | None:
        """The bandpowers in the store called `name` beside the main one, or None if this run made none."""
        path = self._store.path.with_name(name)
        return read_bandpowers(path) if self._is_current(path) else None

    def _is_current(self, path: Path) -> bool:
        """True if the store at `path`, which only some runs have, is there and was not left by other settings."""
        attributes = read_attributes(path) or {}
        return bool(attributes.get("fingerprint") == self._store.attrs["fingerprint"])

    def draw(self, wanted: Sequence[Path]) -> Section:
        """Write those `wanted` figures that are in the folder `<window>/<binning>`, and return the page's section."""
        realised = of_realisations(self.first_map)
        drawers: dict[str, Callable[[], Figure]] = {
            "spectra": self._spectra,
            "nulls": partial(null_figure, self._differences, self._tests),
            "nulls_of_splits": partial(split_null_figure, self._split_nulls, self._split_tests),
            "ensemble": partial(ensemble_figure, realised, _named_spectra(self._inputs["fiducial"])),
            "distributions": partial(distributions_figure, realised),
            "kernel": self._kernel,
        }
        images = {}
        for path in wanted:
            if path.parts[-3:-1] == (self.window, self.binning):
                images[path.stem] = style.save(drawers[path.stem], path)
        tests = [*self._tests, *self._split_tests]
        return Section(self.window, self.binning, self.bands, self.cross_only, tests, images, self._differences)

    def _spectra(self) -> Figure:
        """The figure of every pair of maps."""
        theory = _named_spectra(self._inputs["sky"])
        if len(self._pairs) > len(style.COLOURS):
            return rows_figure(self._pairs, theory)
        series = {f"{a} × {b}": bands for (a, b), bands in self._pairs.items()}
        if self.cross_only is not None:
            series["Cross-only"] = self.cross_only
        return spectrum_figure(series, theory)

    def _kernel(self) -> Figure:
        """The figure of the kernel of the first map's first spectrum."""
        estimator = self._inputs.at("estimator", window=self.window, binning=self.binning)
        bands = self.first_map.select(spectra=[self.first_map.spectrum[0]])
        pair = estimator.labels("pair").index(f"{bands.map_a[0]} x {bands.map_b[0]}")
        spectrum = estimator.labels("spectrum").index(bands.spectrum[0])
        block = (pair, spectrum, slice(None), spectrum)
        edges = np.append(estimator["ell_min"], estimator.shape("ell")[0])
        return kernel_figure(edges, estimator.read("kernel", block), estimator.read("inverse", block), bands)


def _summary_series(results: Sequence[_Result], config: Config) -> dict[str, Bandpowers]:
    """The bands of the report's first figure, by label. All are in the first binning.

    They are the first map through each window, and through the first window either a map of each other frequency
    or the cross-only estimate.
    """
    first = results[0]
    series = {}
    for result in results:
        if result.binning == first.binning:
            series[f"{result.first_map.map_a[0]}, {result.window}"] = result.first_map
    if config.has_frequencies:
        for sky in range(1, max(config.sky_of) + 1):
            name = config.map_names[config.sky_of.index(sky)]
            series[f"{name}, {first.window}"] = first.bands.select(pairs=[(name, name)])
    elif first.cross_only is not None:
        series[f"Cross-only, {first.window}"] = first.cross_only
    return series


def _remove_stale(wanted: Sequence[Path]) -> None:
    """Delete the figures of single results that are not `wanted`, and the folders that this empties."""
    folder = wanted[0].parents[2]
    for path in list(folder.glob("*/*/*")):
        png = path.with_suffix(".png")
        if path.suffix in (".png", ".pdf") and path.stem in _FIGURE_NAMES and png not in wanted:
            path.unlink()
    for path in [*folder.glob("*/*"), *folder.glob("*")]:
        with contextlib.suppress(OSError):  # it is not empty
            path.rmdir()
