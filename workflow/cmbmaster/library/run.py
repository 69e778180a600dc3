"""A finished run, and its spectra in new bins."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cmbmaster.checks.analytic import HYBRID, analytic_accuracy
from cmbmaster.checks.bandpowers import against_the_model
from cmbmaster.checks.base import warn_of
from cmbmaster.checks.realisations import conditioning, unconstrained
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.errors import InputError
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins, condition, require_resolved
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.store import layout
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.error_model import read_error_model
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.stores import Store
from cmbmaster.store.window_results import WindowResults
from cmbmaster.store.windows import scalar_kernels


class Run:
    """A finished run. A window or binning may be left out where the run has only one.

    Attributes
    ----------
    folder : pathlib.Path
        Its `results/<name>`.
    windows, binnings : list of str
        The names in its config.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        if not (self.folder / layout.VALIDATED).exists():
            raise InputError(f"{self.folder} holds no run. Give a folder such as results/demo.")
        given = Store(self.folder / layout.VALIDATED).attrs
        self.windows: list[str] = given["windows"]
        self.binnings: list[str] = given["binnings"]

    def bandpowers(self, window: str | None = None, binning: str | None = None) -> Bandpowers:
        """The bandpowers that the run wrote, for the `window` and the `binning` of these names in its config."""
        window, binning = _choose(window, self.windows, "window"), _choose(binning, self.binnings, "binning")
        return read_bandpowers(self.folder / layout.BANDPOWERS.format(window=window, binning=binning))

    def rebin(
        self, edges: Sequence[int], window: str | None = None, *, flat: str = "Dl", cross_only: bool = False
    ) -> Bandpowers:
        """The bandpowers and their covariance in other bins, from the stored spectra. Nothing is written.

        Parameters
        ----------
        edges
            Increasing multipoles, one more than there are bins. A bin is [lo, hi).
        window
            A window's name in the run's config.
        flat
            What is taken as constant across a bin: "Dl" or "Cl". The result is Dl in µK² in both cases.
        cross_only
            Give the mean cross-spectrum of the maps whose noise is independent, in place of every pair's spectra.
        """
        window = _choose(window, self.windows, "window")
        written = Store(self.folder / layout.BANDPOWERS.format(window=window, binning=self.binnings[0])).attrs
        self._require_consistent(upstream := written["upstream"])
        scattering = layout.UNBINNED["scattering"].format(window=window) in upstream
        results = WindowResults.in_folder(self.folder, window, scattering=scattering)
        results.errors = self._error_model(written, window)
        bins, worst = Bins.covering(edges, results.calibration.coupling.lmax, flat), 0.0
        for kernel in scalar_kernels(Store(self.folder / layout.UNBINNED["coupling"].format(window=window))):
            require_resolved(kernel, bins)
            worst = max(worst, condition(kernel, bins))
        estimator = Estimator(results.calibration, bins)
        result = results.cross_only(estimator) if cross_only else results.bandpowers(estimator)
        if result is None:
            raise InputError(
                f"{self.folder} has no two maps with independent noise, or their mean would mix frequencies. Add "
                "splits or more maps, or leave out cross_only."
            )
        if result.covariance_kind == "monte_carlo" and 0 < len(result.realisations) < len(edges) + 2:
            raise InputError(f"{len(result.realisations)} realisations are too few for so many bins. Use fewer.")
        warn_of([conditioning(worst), unconstrained(result), *against_the_model(result)])
        if not cross_only:
            warn_of(analytic_accuracy(result, estimator, results.material[-1], results.templates, HYBRID))
        return result

    def _error_model(self, written: Mapping[str, Any], window: str) -> ErrorModel:
        """That of the bandpowers whose attributes are `written`."""
        names = [layout.PRODUCTS.format(window=window), layout.INSTRUMENT]
        stores = (Store(self.folder / name) if name in written["upstream"] else None for name in names)
        kind, added = written.get("covariance_kind", "monte_carlo"), written.get("monte_carlo_errors", False)
        return read_error_model(kind, added, *stores)

    def _require_consistent(self, upstream: dict[str, str]) -> None:
        """An interrupted rerun leaves stores of two configs side by side."""
        for name, fingerprint in upstream.items():
            found = read_attributes(self.folder / name)
            if name != layout.VALIDATED and found and found["fingerprint"] != fingerprint:
                raise InputError(f"{self.folder / name} is newer than the bandpowers. Let the workflow finish.")


def _choose(name: str | None, names: list[str], what: str) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise InputError(f"name a {what} of this run: {', '.join(names)}")
    return name


def load(folder: str | Path) -> Run:
    """Open the finished run in `folder`, which is a `results/<name>`."""
    return Run(folder)
