"""A window's unbinned results in a run's stores, as an `Analysis` from which any binning is made."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.master import Analysis, BinnedAnalysis, TiltedSkies
from cmbmaster.analysis.protocol import Statistics
from cmbmaster.analysis.stored.measuring import read_estimator
from cmbmaster.analysis.stored.weights import probed_couplings, read_rows
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.split_nulls import NullSpectra
from cmbmaster.job import Inputs
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.estimator import Calibration
from cmbmaster.spectra.splits import Splits
from cmbmaster.store.draws import read_draws, read_noise_worth
from cmbmaster.store.layout import UNBINNED
from cmbmaster.store.splits import read_split_noise, read_splits
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_average, read_fiducial, read_mode_fraction, read_ranges, read_responses
from cmbmaster.store.windows import read_couplings, read_mode_fractions, read_windows


class WindowResults:
    """The unbinned results of one window, from `stores` by their names in `layout.UNBINNED`.

    Those of the coupling, the data, the transfer function and the noise must be there, and the sky or the fiducial.
    An optimal window also needs that of its weights, which has the data's spectra through them.
    """

    def __init__(self, stores: Mapping[str, Store]) -> None:
        self._stores = dict(stores)
        if _is_optimal(stores["coupling"]):
            self._stores["data"] = stores["optimal"]

    @classmethod
    def of_job(cls, inputs: Inputs) -> Self:
        """The results among the `inputs` of a job."""
        return cls({name: inputs[name] for name in UNBINNED if inputs.declared.get(name)})

    @classmethod
    def in_folder(cls, root: Path, window: str, *, scattering: bool) -> Self:
        """The results of a `window` of the run in `root`. Only some runs have the stage `scattering`."""
        paths = {name: root / pattern.format(window=window) for name, pattern in UNBINNED.items()}
        has = {"scattering": scattering, "optimal": _is_optimal(Store(paths["coupling"]))}
        return cls({name: Store(path) for name, path in paths.items() if has.get(name, True)})

    def solve(self, bins: Bins, errors: ErrorModel | None = None) -> BinnedAnalysis:
        """The data and the realisations in these `bins`: see `Analysis.solve`."""
        return self.analysis.solve(self.statistics, bins, errors)

    @cached_property
    def calibration(self) -> Calibration:
        """M, F, B² and N."""
        coupling, transfer = self._stores["coupling"], self._stores["transfer"]
        responses = read_responses(transfer)
        scattering = self._stores.get("scattering")
        if scattering is not None and "excess" in scattering:
            of_pairs = zip(responses, read_ranges(scattering), strict=True)
            responses = tuple(replace(response, ranges=ranges) for response, ranges in of_pairs)
        optimal = read_rows(self._stores["data"])
        couplings = probed_couplings(read_couplings(coupling, len(responses)), optimal)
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
            optimal,
        )

    @cached_property
    def analysis(self) -> Analysis:
        """All that does not depend on the data."""
        stores, calibration = self._stores, self.calibration
        names = calibration.map_names
        splits = read_splits(stores["data"]) or Splits((1,) * len(names), (None,) * len(names))
        axes = SpectrumAxes(
            maps=list(names),
            pairs=list(calibration.pairs),
            nfields=calibration.coupling.nfields,
            lmax=calibration.coupling.lmax,
            splits=list(splits.counts),
            instruments=list(splits.instruments),
        )

        theory = stores["sky"]["cl"] if "sky" in stores else None
        fiducial, sky_of = theory, [0] * len(names)
        if "fiducial" in stores:
            fiducial = read_fiducial(stores["fiducial"])
            sky_of = stores["fiducial"].attrs.get("sky_of", sky_of)

        windows = read_windows(stores["coupling"])
        template_users = stores["coupling"].attrs.get("template_maps", ())
        return Analysis(
            read_estimator(stores["coupling"], axes),
            calibration,
            splits,
            has_polarisation_windows=any(t != qu for t, qu in map(windows.indices, range(len(names)))),
            theory=theory,
            fiducial=fiducial,
            is_fitted="fiducial" in stores and "spectrum" not in stores["fiducial"].attrs["settings"],
            sky_of=sky_of,
            independent=stores["noise"]["independent"].tolist(),
            counts={"signal": stores["transfer"].attrs["realisations"], "noise": stores["noise"].attrs["realisations"]},
            templates=[sum(name in users for users in template_users) for name in names],
            tilted=self._tilted(),
            noise_worth=read_noise_worth(stores["noise"]),
        )

    @cached_property
    def statistics(self) -> Statistics:
        """What was measured of the data, and of any signal+noise realisations."""
        data, ensemble = self._stores["data"], self._stores.get("ensemble")
        spectra = data["pseudo_cl"]
        realisations = _simulated(ensemble, "pseudo_cl", like=spectra)
        draws = None if ensemble is None else read_draws(ensemble)

        nulls = None
        splits = read_splits(data)
        if splits is not None:
            of_data = data["null_cl"]
            nulls = NullSpectra(splits, data["shares"], of_data, _simulated(ensemble, "null_cl", like=of_data))
        return Statistics(self.calibration, spectra, realisations, draws, nulls)

    def _tilted(self) -> TiltedSkies | None:
        scattering = self._stores.get("scattering")
        if scattering is None or "tilted_cl" not in scattering:
            return None
        return TiltedSkies(scattering["tilted_cl"], scattering["tilted_pseudo_cl"])


def _is_optimal(coupling: Store) -> bool:
    return "optimal_size" in coupling.attrs


def _simulated(ensemble: Store | None, name: str, like: NDArray) -> NDArray:
    """The array `name` of the signal+noise realisations, each shaped `like` the data's. There may be none."""
    spectra = None if ensemble is None else ensemble.get(name)
    # An empty ensemble has the fingerprint of any run's, so it may still have the axes of an earlier config.
    if spectra is None or not len(spectra):
        return np.empty((0, *like.shape))
    return spectra
