"""A finished run, and its spectra in new bins."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmbmaster.analysis.stored.inspection import StoredMaps, calibration_advice, stored_checks
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.checks.advice import WORKFLOW
from cmbmaster.checks.base import Check
from cmbmaster.config.load import parse_config
from cmbmaster.config.model import Config
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.job import Inputs, Upstream
from cmbmaster.library.arguments import bins_of, warn_of_failures
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.store import layout
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.error_model import read_error_model
from cmbmaster.store.fits import read_record
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.stores import Store

if TYPE_CHECKING:
    from cmbmaster.likelihood.results import Posterior

# The stores that the checks of the maps read, by their names in the rule `validate`.
_MAP_STORES = {
    "sky": layout.UNBINNED["sky"],
    "coverage": layout.COVERAGE,
    "noise_model": layout.NOISE_MODEL,
    "maps": layout.DATA_MAPS,
    "coupling": layout.UNBINNED["coupling"],
    "spectra": layout.UNBINNED["data"],
}


class Run:
    """A finished run. A window, binning or fit may be left out where the run has only one.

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
        self._validated = Store(self.folder / layout.VALIDATED)
        self.windows: list[str] = self._validated.attrs["windows"]
        self.binnings: list[str] = self._validated.attrs["binnings"]

    def bandpowers(self, window: str | None = None, binning: str | None = None) -> Bandpowers:
        """The bandpowers that the run wrote, for the `window` and the `binning` of these names in its config."""
        window = _choose(window, self.windows, "window")
        return read_bandpowers(self._bandpowers_path(window, _choose(binning, self.binnings, "binning")))

    @property
    def fits(self) -> list[str]:
        """The names of the fits that the run has finished."""
        return sorted(path.parent.name for path in self.folder.glob(f"{layout.FITTED.format(fit='*')}/fit.zarr"))

    def posterior(self, fit: str | None = None) -> "Posterior":
        """The samples and the best point of the `fit` of this name in the run's config."""
        from cmbmaster.likelihood.results import Posterior

        return read_record(self._fit_store(fit), Posterior)

    def cmb_only(self, fit: str | None = None) -> Bandpowers:
        """The CMB's bandpowers from the `fit` of this name, with its foregrounds and calibration marginalised."""
        store = self._fit_store(fit)
        path = store.path.with_name("cmb_only.zarr")
        if path.relative_to(self.folder).as_posix() not in store.attrs["upstream"]:
            raise InputError(f"{store.path.parent} has no CMB-only bandpowers. Remove cmb_only: false, and run again.")
        if obstacle := Store(path).attrs.get("obstacle"):
            raise InputError(obstacle)
        return read_bandpowers(path)

    def _fit_store(self, fit: str | None) -> Store:
        if not self.fits:
            raise InputError(f"{self.folder} has no finished fit. Add `fits` to its config, and run it again.")
        store = Store(self.folder / layout.FITTED.format(fit=_choose(fit, self.fits, "fit")) / "fit.zarr")
        changed = self._changed(store.attrs["upstream"])
        if changed:
            raise InputError(f"{changed[0]} is newer than the fit. Let the workflow finish.")
        return store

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

        Returns
        -------
        Bandpowers
            Dl in µK², with the kind of covariance that the run has.

        Raises
        ------
        InputError
            If the window cannot resolve the bins, they hold no signal, or the realisations are too few for them.

        Warns
        -----
        InputWarning
            For each check of the run's report that fails in these bins.
        """
        window = _choose(window, self.windows, "window")
        written = Store(self._bandpowers_path(window, self.binnings[0])).attrs
        changed = self._changed(written["upstream"])
        if changed:
            raise InputError(f"{changed[0]} is newer than the bandpowers. Let the workflow finish.")

        has_scattering = layout.UNBINNED["scattering"].format(window=window) in written["upstream"]
        results = WindowResults.in_folder(self.folder, window, scattering=has_scattering)
        bins = bins_of(edges, results.calibration.coupling.lmax, flat)
        binned = results.solve(bins, self._error_model(written, window))
        result = binned.cross_only if cross_only else binned.bandpowers
        if result is None:
            raise InputError(
                f"{self.folder} has no two maps with independent noise, or their mean would mix frequencies. Add "
                "splits or more maps, or leave out cross_only."
            )
        if result.covariance_kind == "monte_carlo" and 0 < len(result.realisations) < bins.reported.sum() + 3:
            raise InputError(f"{len(result.realisations)} realisations are too few for so many bins. Use fewer.")

        warn_of_failures(self._map_checks(window, bins))
        if cross_only:
            warn_of_failures(binned.cross_only_checks())
        else:
            warn_of_failures(binned.checks(WORKFLOW, calibration_advice(self._config)))
        return result

    @cached_property
    def _config(self) -> Config:
        return parse_config(self._validated.attrs["config"], whole=True)

    def _bandpowers_path(self, window: str, binning: str) -> Path:
        return self.folder / layout.BANDPOWERS.format(window=window, binning=binning)

    def _error_model(self, written: Mapping[str, Any], window: str) -> ErrorModel:
        """What the errors are made of in the bandpowers whose attributes are `written`."""

        def used(name: str) -> Store | None:
            return Store(self.folder / name) if name in written["upstream"] else None

        return read_error_model(
            written.get("covariance_kind", "monte_carlo"),
            written.get("monte_carlo_errors", False),
            used(layout.PRODUCTS.format(window=window)),
            used(layout.INSTRUMENT),
        )

    def _changed(self, upstream: Mapping[str, str]) -> list[Path]:
        """The stores that no longer have their fingerprints in `upstream`, as after an interrupted rerun."""
        changed = []
        for name, fingerprint in upstream.items():
            found = read_attributes(self.folder / name)
            if name != layout.VALIDATED and found and found["fingerprint"] != fingerprint:
                changed.append(self.folder / name)
        return changed

    def _map_checks(self, window: str, bins: Bins) -> list[Check]:
        """The checks of the maps through a `window`, for these `bins`.

        The run's own verdicts stand, unless the bins reach beyond its first binning. Only then are the maps
        read again, if they are still there.
        """
        checks = [check for check in stored_checks(self._validated) if check.window in (None, window)]
        judged = Store(self._bandpowers_path(window, self.binnings[0]))
        starts, stops = bins.edges[:-1][bins.reported], bins.edges[1:][bins.reported]
        if starts[0] >= judged["ell_min"].min() and stops[-1] <= judged["ell_max"].max() + 1:
            return checks

        inputs = self._map_inputs(window)
        if inputs is None:
            return checks
        fresh = StoredMaps(inputs, self._config).checks_in(bins, window)
        remade = {check.name for check in fresh}
        return [check for check in checks if check.name not in remade] + fresh

    def _map_inputs(self, window: str) -> Inputs | None:
        """The stores that the maps were checked from. None if one has been deleted or made again since."""
        upstream = self._validated.attrs["upstream"]
        paths = {key: pattern.format(window=window) for key, pattern in _MAP_STORES.items()}
        used = {key: path for key, path in paths.items() if path in upstream}
        if self._changed(upstream) or not all((self.folder / path).exists() for path in used.values()):
            return None
        stores = {key: [Upstream(self.folder / path, upstream[path], {"window": window})] for key, path in used.items()}
        return Inputs(stores, UserFiles({}, []))


def _choose(name: str | None, names: list[str], what: str) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise InputError(f"name a {what} of this run: {', '.join(names)}")
    return name


def load(folder: str | Path) -> Run:
    """Open a run that the workflow has finished, to read its bandpowers or to put them in other bins.

    Parameters
    ----------
    folder : str or pathlib.Path
        The run's `results/<name>`.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        If `folder` holds no run.

    Examples
    --------
    >>> run = cmbmaster.load("results/demo")
    >>> result = run.rebin([25, 125, 225, 325, 425], window="cosine")
    """
    return Run(folder)
