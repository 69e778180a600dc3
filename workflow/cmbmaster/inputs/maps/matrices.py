"""The observation matrices that a config gives its maps."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputWarning, about
from cmbmaster.formats.observation_matrix import WholeSkyMatrix
from cmbmaster.formats.observation_matrix_files import require_room, slices_of
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps.calibration import calibration_of
from cmbmaster.inputs.maps.matrix import Numbering, UserMatrix
from cmbmaster.inputs.maps.matrix_checks import Target, read_suitable
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.store.windows import read_windows


def _key(name: str) -> str:
    return f"data.maps.{name}.observation_matrix"


def open_matrix(experiment: Experiment, files: UserFiles, name: str) -> UserMatrix:
    """Open the matrix of the map `name`, and read none of its rows."""
    given = experiment.maps[name]
    keys = given.observation_matrix
    assert keys is not None
    whole = WholeSkyMatrix(slices_of(files.paths(keys.file)))
    numbering = Numbering(Healpix(experiment.sky.nside or 0), keys.ordering)
    return UserMatrix(whole, numbering, experiment.nfields, keys.convention, calibration_of(given))


def is_here(experiment: Experiment, files: UserFiles, name: str) -> bool:
    """Return whether the map `name` has a matrix whose files are not gone since an earlier run read them."""
    keys = experiment.maps[name].observation_matrix
    return keys is not None and any(path.exists() for path in files.paths(keys.file))


def read_matrix(experiment: Experiment, inputs: Inputs, name: str) -> ObservationMatrix:
    """Read the matrix of the map `name`, for the pixels of the `coverage` that it has rows for."""
    with about(_key(name)):
        matrix = open_matrix(experiment, inputs.files, name)
        pixels = matrix.observed(inputs["coverage"]["pixel"])
        return matrix.operator(matrix.read(pixels), pixels)


def check_matrices(experiment: Experiment, inputs: Inputs) -> None:
    """Refuse any matrix that does not suit its map and windows. `inputs` are those of the rule `validate`."""
    held = {}
    for index, (name, given) in enumerate(experiment.maps.items()):
        if not is_here(experiment, inputs.files, name):
            continue
        with about(_key(name)):
            matrix = open_matrix(experiment, inputs.files, name)
            pixels = matrix.observed(inputs["coverage"]["pixel"])
            held[str(given.seen_through)] = matrix.entries(pixels)
            if len(held) > 1:  # a job holds them all
                require_room(sum(held.values()), f"{matrix.whole.name}, with the other maps' matrices,")
            rows = read_suitable(matrix, pixels, _target(experiment, inputs, index))

        path = inputs.files.path(given.files[0])
        if matrix.ncomp == 3 and not matrix.convention and not matrix.whole.slices[0].recorded and path.exists():
            is_u = np.repeat(np.arange(3) == 2, np.diff(rows.indptr[:: len(pixels)]))
            if np.any(is_u != (rows.indices >= 2 * matrix.numbering.healpix.npix)):  # or else the sign cancels
                _doubt_sign_of_u(experiment, name, path, matrix.whole.name)


def _target(experiment: Experiment, inputs: Inputs, index: int) -> Target:
    name = experiment.map_names[index]
    windows = {}
    for window, coupling in inputs.by_window("coupling").items():
        of_t, of_qu = read_windows(coupling).of(index)
        windows[f"windows.{window}"] = of_t.pixels, of_qu.pixels
    path = inputs.files.path(experiment.maps[name].files[0])
    temperature = partial(_temperature, experiment, name, path) if path.exists() else None
    narrow = (
        f"Leave those pixels out of the window. If the map is 0 there, as TOAST's are, data.maps.{name}.unobserved: 0 "
        "does that."
    )
    return Target(windows, temperature, inputs["coverage"].attrs["frame"], narrow)


def _temperature(experiment: Experiment, name: str, path: Path) -> NDArray:
    from cmbmaster.inputs.maps.files import read_again

    return read_again(experiment, name, path, None, experiment.sky.pixelisation)[0]


def _doubt_sign_of_u(experiment: Experiment, name: str, path: Path, matrix_name: str) -> None:
    """Warn if the map `name`, at `path`, is IAU, as its matrix may then be too."""
    from cmbmaster.formats.maps.keywords import doubt_unstated_convention
    from cmbmaster.inputs.maps.files import user_layout

    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the coverage has given them
        layout = user_layout(experiment, name, path)
    if layout.convention == "IAU":
        doubt_unstated_convention(matrix_name, path, f"{_key(name)}.convention")
