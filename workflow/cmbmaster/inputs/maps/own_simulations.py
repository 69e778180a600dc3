"""Finding and reading the user's own simulations of their maps. Runs are planned with this module."""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import SUPPLIED, Experiment
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps.calibration import calibration_of_simulations
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_windows


def key_of(name: str, kind: str) -> str:
    """Return the key in the config of the map `name`'s simulations of one `kind`."""
    return f"data.maps.{name}.simulations.{kind}"


def simulations(experiment: Experiment, files: UserFiles, name: str, kind: str) -> list[Path]:
    """Return the map `name`'s files of one `kind`, in order. Pure skies take turns: T, E and B of each realisation."""
    lists = [files.paths(patterns) for patterns in experiment.maps[name].simulations.lists(kind)]
    return list(chain(*zip(*lists, strict=False)))


def files_per_realisation(experiment: Experiment, kind: str) -> int:
    """Return the number of each map's files in one realisation of a `kind`: one, or three for polarised pure skies."""
    return experiment.nfields if kind == "signal" else 1


def supplied_count(experiment: Experiment, files: UserFiles, kind: str) -> int:
    """Return the number of realisations of a `kind` for which every map has its files."""
    lengths = []
    for given in experiment.maps.values():
        lengths += [len(files.paths(patterns)) for patterns in given.simulations.lists(kind)]
    return min(lengths)


def used_count(config: Config, files: UserFiles, kind: str) -> int:
    """Return how many of each map's files of a `kind` are read, by all the kinds of realisation that take them."""
    supplied = supplied_count(config, files, kind)
    wanted = 0
    for reader in SUPPLIED:
        if config.source_of(reader) == kind:
            asked = getattr(config.monte_carlo, reader)
            wanted = max(wanted, supplied if asked is None else asked)
    return min(supplied, wanted) * files_per_realisation(config, kind)


def used_simulations(config: Config, files: UserFiles, name: str, kind: str) -> list[Path]:
    """Return those of the map `name`'s files of one `kind` that are read."""
    return simulations(config, files, name, kind)[: used_count(config, files, kind)]


def read_simulation(
    experiment: Experiment,
    files: UserFiles,
    name: str,
    kind: str,
    number: int,
    coverage: Store,
    couplings: Mapping[str, Store],
) -> NDArray:
    """Read one of the user's simulations, and return it as (component, pixel of the coverage) in µK, calibrated.

    Parameters
    ----------
    name, kind, number
        The map, the kind of realisation, and the file's place among their `simulations`.
    couplings
        The store of each window, by name. The file may lack only pixels that none of these uses.
    """
    from cmbmaster.inputs.maps.files import read_again

    path = simulations(experiment, files, name, kind)[number]
    pixels = coverage["pixel"]
    values = read_again(experiment, name, path, coverage.attrs["frame"], read_pixelisation(coverage))[:, pixels]

    missing_t = pixels[np.isnan(values[0])]
    missing_qu = pixels[np.isnan(values[1:]).any(axis=0)]
    if len(missing_t) or len(missing_qu):
        for window, coupling in couplings.items():
            t, qu = read_windows(coupling).of(experiment.map_names.index(name))
            count = len(np.union1d(np.intersect1d(missing_t, t.pixels), np.intersect1d(missing_qu, qu.pixels)))
            if count:
                raise InputError(
                    f"{key_of(name, kind)}: {path} is NaN or UNSEEN in {count} pixels of windows.{window}. Mask them "
                    "in the window, or replace the file."
                )
    return calibration_of_simulations(experiment.maps[name], kind).undo(values)
