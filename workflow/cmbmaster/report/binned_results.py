"""From the stores of one window and binning to its checks and its section of the report."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.atomic import write_bytes
from cmbmaster.checks import realisations
from cmbmaster.checks.base import Check
from cmbmaster.job import Inputs
from cmbmaster.report import style
from cmbmaster.report.ensemble import distributions_figure, ensemble_figure
from cmbmaster.report.kernel import kernel_figure
from cmbmaster.report.page import Section
from cmbmaster.report.spectra import by_pair, null_figure, rows_figure, spectrum_figure, split_null_figure
from cmbmaster.spectra.bandpowers import Bandpowers, of_realisations
from cmbmaster.spectra.nulls import null_tests
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.splits import read_split_nulls
from cmbmaster.store.stores import Store


def named_spectra(store: Store) -> dict[str, NDArray]:
    """The C_ell (ell,) in µK² of the theory's or the fiducial's store, by name."""
    return dict(zip(store.labels("theory_spectrum"), store["cl"], strict=True))


def stored_checks(store: Store) -> list[Check]:
    """Those that a job made and kept in its store."""
    return [Check(**each) for each in store.attrs["checks"]]


class BinnedResults:
    """What one window and binning gives the report."""

    def __init__(self, inputs: Inputs, window: str, binning: str) -> None:
        self._inputs, self.window, self.binning = inputs, window, binning
        self._estimator = inputs.at("estimator", window=window, binning=binning)
        self._store = inputs.at("bandpowers", window=window, binning=binning)
        self.result = read_bandpowers(self._store.path)
        self.cross_only, self._differences = self._beside("cross_only"), self._beside("differences")
        self._nulls = [] if self._differences is None else null_tests(self._differences)
        of_splits = self._store.path.with_name("split_nulls.zarr")
        self._split_nulls, self._split_tests = (
            read_split_nulls(Store(of_splits)) if self._is_current(of_splits) else ([], [])
        )
        self._pairs = by_pair(self.result)
        self.first = next(iter(self._pairs.values()))

    def _beside(self, name: str) -> Bandpowers | None:
        path = self._store.path.with_name(f"{name}.zarr")
        return read_bandpowers(path) if self._is_current(path) else None

    def _is_current(self, path: Path) -> bool:
        """Of a store that only some runs have. One that other settings left behind is passed over."""
        return bool((read_attributes(path) or {}).get("fingerprint") == self._store.attrs["fingerprint"])

    @cached_property
    def _axes(self) -> tuple[list[str], list[str], NDArray]:
        return self._estimator.labels("pair"), self._estimator.labels("spectrum"), self._estimator["ell_min"]

    def _position(self, bands: Bandpowers, band: int) -> tuple[int, int, int]:
        """A band's pair, spectrum and bin in the estimator's arrays."""
        pairs, spectra, starts = self._axes
        pair, first = f"{bands.map_a[band]} x {bands.map_b[band]}", bands.ell_min[band]
        return pairs.index(pair), spectra.index(bands.spectrum[band]), int(np.searchsorted(starts, first))

    def run_checks(self, counts: Mapping[str, int]) -> list[Check]:
        """`counts` are those of the realisations, by kind."""
        result, beyond = self.result, self._estimator["beyond_lmax"]
        sky_of = self._inputs["fiducial"].attrs.get("sky_of", [0] * len(self._estimator.attrs["maps"]))
        evidence = realisations.Evidence(
            self.window,
            self.binning,
            result,
            counts,
            self._estimator.attrs["condition"],
            np.array([beyond[self._position(result, band)] for band in range(len(result))]),
            self._nulls + self._split_tests if self._split_nulls or len(set(sky_of)) < len(sky_of) else None,
            self._differences,
        )
        return realisations.run_checks(evidence) + stored_checks(self._store)

    def _spectra(self) -> Figure:
        if len(self._pairs) > len(style.COLOURS):
            return rows_figure(self._pairs, named_spectra(self._inputs["sky"]))
        series = {f"{a} × {b}": bands for (a, b), bands in self._pairs.items()}
        series |= {} if self.cross_only is None else {"Cross-only": self.cross_only}
        return spectrum_figure(series, named_spectra(self._inputs["sky"]))

    def _kernel(self) -> Figure:
        pair, spectrum, _ = self._position(self.first, 0)
        block = pair, spectrum, slice(None), spectrum
        kernel, inverse = (self._estimator.read(name, block) for name in ("kernel", "inverse"))
        edges = np.append(self._axes[2], self._estimator.shape("ell")[0])
        return kernel_figure(edges, kernel, inverse, self.first.select(spectra=[self.first.spectrum[0]]))

    def draw(self, paths: Sequence[Path]) -> Section:
        """Draw those of `paths` that are in the folder `<window>/<binning>`. A name says what its figure shows."""
        drawers: dict[str, Callable[[], Figure]] = {
            "spectra": self._spectra,
            "nulls": partial(null_figure, self._differences, self._nulls),
            "nulls_of_splits": partial(split_null_figure, self._split_nulls, self._split_tests),
            "ensemble": partial(ensemble_figure, of_realisations(self.first), named_spectra(self._inputs["fiducial"])),
            "distributions": partial(distributions_figure, of_realisations(self.first)),
            "kernel": self._kernel,
        }
        mine = [path for path in paths if path.parts[-3:-1] == (self.window, self.binning)]
        images = {path.stem: style.render(drawers[path.stem]) for path in mine}
        for path in mine:
            write_bytes(path, images[path.stem])
        return Section(
            self.window,
            self.binning,
            self.result,
            self.cross_only,
            self._nulls + self._split_tests,
            images,
            self._differences,
        )
