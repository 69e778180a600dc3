"""The checks that need the inputs read. No simulation starts until they pass."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.inspection import expected_sky, inspect_maps, inspect_mock
from cmbmaster.checks.base import warn_of
from cmbmaster.config.load import references, warn_about
from cmbmaster.config.model import Config
from cmbmaster.errors import InputWarning, about
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.bins import Bins, require_resolved
from cmbmaster.spectra.components import reported_spectra
from cmbmaster.store.windows import scalar_kernels

REVISION = 3
OFTEN_LIGHT = True
SUSPECT_FACTOR = 100.0  # the smallest slip of units, Dl for Cl, is larger; calibration and filters are smaller


@dataclass(frozen=True)
class Settings(StageSettings):
    config: Config
    counts: dict[str, int]  # of realisations, by kind
    corrected: list[str]

    def identity(self) -> dict[str, Any]:
        config = self.config.model_copy(update={"focal_plane": None})  # its rows are among the detectors
        names = list(dict.fromkeys(name for *_, name in references(config)))
        return {"config": config, "inputs": names, "corrected": self.corrected}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    config = settings.config
    check_set_up(inputs, config)
    warn_of(checks := (inspect_mock if config.data.simulate else inspect_maps)(inputs, config))
    if not config.data.simulate:
        _compare_with_theory(inputs, config, next(iter(config.windows)))
    if not config.covariance.is_modelled:
        _check_joint_covariance(config, settings.counts["signal_noise"])
    with output.write() as store:
        store.attrs["config"] = config.model_dump(mode="json", exclude_unset=True)
        # So that a later run knows of files that are no longer there, and of the corrections that they called for.
        store.attrs.update(inputs=inputs.files.found, folders=inputs.files.folders, corrections=settings.corrected)
        store.attrs.update(windows=list(config.windows), binnings=list(config.all_binnings))
        store.attrs["checks"] = [asdict(check) for check in checks]


def check_set_up(inputs: Inputs, config: Config) -> None:
    """The checks that need no map of the data."""
    warn_about(config)
    source_for(config).check_set_up(inputs, config)
    for window, store in inputs.by_window("coupling").items():
        for coupling, (name, binning) in ((k, b) for k in scalar_kernels(store) for b in config.all_binnings.items()):
            with about(f"binnings.{name} with windows.{window}"):
                require_resolved(coupling, Bins.covering(binning.edges_to(config.lmax), config.lmax))


def _compare_with_theory(inputs: Inputs, config: Config, window: str) -> None:
    data = inputs.at("spectra", window=window)
    pseudo = data["pseudo_cl"] + (data["measured_noise"] if config.has_splits else 0)  # as that of a whole map
    for index, name in enumerate(config.map_names):
        pair = config.pairs.index((index, index))
        expected, beam = expected_sky(inputs, config, window, index)
        resolved = np.flatnonzero((beam**2 > 0.3) & (expected > 0))[2:]
        if len(resolved) < 2:
            continue
        ell = resolved[len(resolved) // 4 :]  # above what filters remove
        ratio = float(np.median(pseudo[pair, 0, ell] / expected[ell]))
        if not 1 / SUSPECT_FACTOR < ratio < SUSPECT_FACTOR:
            warnings.warn(
                f"The map {name} has {ratio:.2g} times the power of sky.spectrum. Unless noise or foregrounds "
                "explain that, check the units of both (K, mK, uK) and whether the spectrum is Dl or Cl.",
                InputWarning,
                stacklevel=2,
            )


def _check_joint_covariance(config: Config, count: int) -> None:
    spectra = sum(len(reported_spectra(config.nfields, same_map=a == b)) for a, b in config.pairs)
    for name, binning in config.all_binnings.items():
        if 0 < count < (bands := spectra * (len(binning.edges_to(config.lmax)) - 1)) + 3:
            warnings.warn(
                f"monte_carlo.signal_noise: {count} realisations give error bars, but are too few to invert the "
                f"joint covariance of the {bands} bands of binnings.{name}. A likelihood can use only some of them.",
                InputWarning,
                stacklevel=2,
            )
