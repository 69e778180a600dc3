"""A window's unbinned results, from which any binning is made."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

from numpy.typing import NDArray

from cmbmaster.covariance import monte_carlo
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.split_nulls import NullSpectra, split_nulls
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import Combination, cross_only, differences, every_spectrum
from cmbmaster.spectra.estimator import Calibration, Estimator
from cmbmaster.store.draws import read_draws, read_noise_worth
from cmbmaster.store.layout import UNBINNED
from cmbmaster.store.splits import read_split_noise, read_splits
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_average, read_fiducial, read_mode_fraction, read_ranges, read_responses
from cmbmaster.store.windows import read_couplings, read_mode_fractions


class Stores(Protocol):
    """By the names in `layout.UNBINNED`."""

    def __getitem__(self, name: str, /) -> Store: ...

    def get(self, name: str, /) -> Store | None: ...


class WindowResults:
    """All that a binning needs."""

    def __init__(self, stores: Stores, errors: ErrorModel | None = None) -> None:
        self._stores, self._scattering, self.errors = stores, stores.get("scattering"), errors or ErrorModel()

    @classmethod
    def in_folder(cls, root: Path, window: str, *, scattering: bool) -> "WindowResults":
        """Of the run in `root`. `scattering` is whether it has that stage, which those of release 1.0 do not."""
        names = [name for name in UNBINNED if scattering or name != "scattering"]
        return cls({name: Store(root / UNBINNED[name].format(window=window)) for name in names})

    @cached_property
    def calibration(self) -> Calibration:
        coupling, transfer = self._stores["coupling"], self._stores["transfer"]
        responses = read_responses(transfer)
        if self._scattering is not None and "excess" in self._scattering:
            pairs = zip(responses, read_ranges(self._scattering), strict=True)
            responses = tuple(replace(response, ranges=ranges) for response, ranges in pairs)
        couplings = read_couplings(coupling, len(responses))
        return Calibration(
            tuple(transfer.attrs["maps"]),
            tuple((a, b) for a, b in transfer.attrs["pairs"]),
            couplings[0],
            read_mode_fraction(coupling),
            transfer["beam"],
            responses,
            read_average(self._stores["noise"], "N"),
            couplings if len(set(couplings)) > 1 else None,
            read_mode_fractions(coupling),
            *read_split_noise(self._stores["data"]),
        )

    @cached_property
    def data(self) -> NDArray:
        return self._stores["data"]["pseudo_cl"]

    @cached_property
    def material(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The pseudo-spectra of the data and of the realisations, the theory, and the fiducial."""
        ensemble, fiducial = self._stores["ensemble"]["pseudo_cl"], self._stores["fiducial"]
        if not len(ensemble):  # its fingerprint is then that of any run, so it may have an earlier config's axes
            ensemble = self.data[None][:0]
        return self.data, ensemble, self._stores["sky"]["cl"], read_fiducial(fiducial)

    @property
    def _sky_of(self) -> list[int]:
        """The number of each map's frequency."""
        return list(self._stores["fiducial"].attrs.get("sky_of", [0] * len(self.calibration.map_names)))

    @property
    def templates(self) -> list[int]:
        """How many are deprojected from each map."""
        users = self._stores["coupling"].attrs.get("template_maps", ())
        return [sum(name in maps for maps in users) for name in self.calibration.map_names]

    def tilted(self, estimator: Estimator) -> Bandpowers | None:
        """The bands of the tilted skies. Control variates have taken most of the scatter from their `realisations`."""
        if self._scattering is None or "tilted_cl" not in self._scattering:
            return None
        cl, combinations = self._scattering["tilted_cl"], every_spectrum(self.calibration)
        pseudo = self._scattering["tilted_pseudo_cl"]
        return monte_carlo.bandpowers(
            estimator, combinations, pseudo.mean(axis=0), pseudo, cl, cl, subtract_noise=False
        )

    def _bands(self, estimator: Estimator, combinations: list[Combination], subtract_noise: bool = True) -> Bandpowers:
        result = monte_carlo.bandpowers(estimator, combinations, *self.material, subtract_noise=subtract_noise)
        draws, worth = read_draws(self._stores["ensemble"]), read_noise_worth(self._stores["noise"])
        result = replace(result, draws=draws, noise_worth=worth)
        return self.errors.applied(result, combinations, estimator, self.material[-1], subtract_noise=subtract_noise)

    def bandpowers(self, estimator: Estimator) -> Bandpowers:
        """Every spectrum of every pair of maps, in the bins of the `estimator`."""
        return self._bands(estimator, every_spectrum(self.calibration))

    def cross_only(self, estimator: Estimator) -> Bandpowers | None:
        """The mean cross-spectrum of the maps whose noise is independent, with no noise subtracted.

        Spectra of different frequencies have no mean.
        """
        independent = self._stores["noise"]["independent"]
        pairs = [pair for pair, keep in zip(self.calibration.pairs, independent, strict=True) if keep]
        if len({frozenset(self._sky_of[index] for index in pair) for pair in pairs}) != 1:
            return None
        combinations = cross_only(self.calibration, pairs)
        return self._bands(estimator, combinations, subtract_noise=False)

    def differences(self, estimator: Estimator) -> Bandpowers | None:
        """The spectra of half the difference of each two maps of one sky. Without noise there is nothing to test."""
        pairs = [(a, b) for a, b in self.calibration.pairs if a != b and self._sky_of[a] == self._sky_of[b]]
        if not pairs or not self.calibration.held_noise.any():
            return None
        return self._bands(estimator, differences(self.calibration, pairs))

    def split_nulls(self, estimator: Estimator) -> Iterator[Bandpowers]:
        """The null spectra between the splits of each map that has some."""
        data = self._stores["data"]
        if splits := read_splits(data):
            drawn = self._stores["ensemble"].get("null_cl")
            drawn = data["null_cl"][None][:0] if drawn is None else drawn
            spectra = NullSpectra(splits, data["shares"], data["null_cl"], drawn)
            yield from split_nulls(estimator, spectra, self.material[-1], self.errors)
