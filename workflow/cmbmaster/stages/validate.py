"""The checks that need the inputs read. No simulation starts until they pass."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

from cmbmaster.analysis.stored.inspection import StoredMaps
from cmbmaster.analysis.stored.optimal import require_fit, stored_size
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


@dataclass(frozen=True)
class Settings(StageSettings):
    config: Config
    counts: dict[str, int]  # of realisations, by kind
    corrected: list[str]

    def identity(self) -> dict[str, Any]:
        # The focal plane's rows are among the detectors, and the fits have checks of their own.
        config = self.config.model_copy(update={"focal_plane": None, "fits": {}})
        names = list(dict.fromkeys(name for *_, name in references(config)))
        return {"config": config, "inputs": names, "corrected": self.corrected}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    config = settings.config
    check_set_up(inputs, config)

    maps = StoredMaps(inputs, config)
    checks = maps.checks(list(_binnings(config).values()))
    warn_of(checks)
    for message in maps.slips_of_units():
        warnings.warn(message, InputWarning, stacklevel=2)
    if not config.covariance.is_modelled:
        _check_joint_covariance(config, settings.counts["signal_noise"])

    with output.write() as store:
        store.attrs["config"] = config.model_dump(mode="json", exclude_unset=True, exclude={"fits"})
        # So that a later run knows of files that are no longer there, and of the corrections that they called for.
        store.attrs.update(inputs=inputs.files.found, folders=inputs.files.folders, corrections=settings.corrected)
        store.attrs.update(windows=list(config.windows), binnings=list(config.all_binnings))
        store.attrs["checks"] = [asdict(check) for check in checks]


def check_set_up(inputs: Inputs, config: Config) -> None:
    """Make the checks that need no map of the data."""
    warn_about(config)
    source_for(config).check_set_up(inputs, config)
    for window, coupling in inputs.by_window("coupling").items():
        if (recipe := config.windows[window]).is_optimal:  # its keys may have changed since the coupling was made
            with about(f"windows.{window}"):
                require_fit(stored_size(coupling.attrs, recipe), recipe)
        for kernel in scalar_kernels(coupling):
            for name, bins in _binnings(config).items():
                with about(f"binnings.{name} with windows.{window}"):
                    require_resolved(kernel, bins)


def _binnings(config: Config) -> dict[str, Bins]:
    lmax = config.lmax
    return {name: Bins.covering(binning.edges_to(lmax), lmax) for name, binning in config.all_binnings.items()}


def _check_joint_covariance(config: Config, count: int) -> None:
    """Warn if `count` signal+noise realisations cannot give a binning a covariance that can be inverted."""
    spectra = sum(len(reported_spectra(config.nfields, same_map=a == b)) for a, b in config.pairs)
    for name, bins in _binnings(config).items():
        bands = spectra * int(bins.reported.sum())
        if 0 < count < bands + 3:
            warnings.warn(
                f"monte_carlo.signal_noise: {count} realisations give error bars, but are too few to invert the "
                f"joint covariance of the {bands} bands of binnings.{name}. A likelihood can use only some of them.",
                InputWarning,
                stacklevel=2,
            )
