"""The argument `observation_matrix`, read and checked as the workflow does its key."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.observation_matrix import WholeSkyMatrix
from cmbmaster.formats.observation_matrix_files import slice_of_sparse, slices_of
from cmbmaster.formats.user_files import find_files
from cmbmaster.inputs.maps.matrix import Numbering, UserMatrix
from cmbmaster.inputs.maps.matrix_checks import Target, read_suitable
from cmbmaster.instrument.map_calibration import MapCalibration
from cmbmaster.library.footprint import Footprint
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.sphere.healpix import Healpix

_ORDERINGS = {"ring": "ring", "nested": "nested", "nest": "nested"}
_KEYS = ("file", "matrix", "ordering", "convention")


def matrix_of(
    given: Any, footprint: Footprint, ncomp: int, calibration: MapCalibration, temperature: Callable[[], NDArray]
) -> ObservationMatrix:
    """Return the operator that is `given`, at the pixels of a field's `footprint`.

    The field has `ncomp` components and this `calibration`, and `temperature` reads its whole T (npix,).
    """
    if not isinstance(given, Mapping) or not set(given) <= set(_KEYS) or ("file" in given) == ("matrix" in given):
        raise InputError(
            'give {"file": "R.npz", "ordering": "nested"}, or {"matrix": R, "ordering": "ring"} for a SciPy sparse '
            'matrix. The only other key is "convention".'
        )
    ordering = _ORDERINGS.get(str(given.get("ordering")).lower())
    if not ordering:
        raise InputError('a matrix does not record its ordering. Give "ordering": "ring", or "nested" as for TOAST\'s.')
    convention = str(given.get("convention") or "COSMO").upper()
    if convention not in ("COSMO", "IAU"):
        raise InputError(f'its convention must be "COSMO" or "IAU", not {given["convention"]!r}')
    if not isinstance(footprint.pixelisation, Healpix):
        raise InputError("it needs a HEALPix map. For CAR, apply the matrix in a function, as a Field's processing.")

    slices = slices_of(_paths(given["file"])) if "file" in given else [slice_of_sparse(given["matrix"], "the matrix")]
    numbering = Numbering(footprint.pixelisation, ordering)
    matrix = UserMatrix(WholeSkyMatrix(slices), numbering, ncomp, convention, calibration)
    windows = {"the mask": (footprint.window.pixels, footprint.polarisation_window.pixels)}
    target = Target(windows, temperature, None, "Set the mask to zero there.")
    return matrix.operator(read_suitable(matrix, footprint.pixels, target), footprint.pixels)


def _paths(given: Any) -> list[Path]:
    """The files that a name, a pattern or a list of them stands for."""
    paths = []
    for name in given if isinstance(given, list | tuple) and given else [given]:
        if not isinstance(name, str | os.PathLike):
            raise InputError('"file" must be a path or a pattern, or a list of them. A SciPy matrix goes in "matrix".')
        found = find_files(os.fspath(name), [Path.cwd()], pattern=True)
        if not found:
            raise InputError(f"{name} does not exist. Correct the path; relative ones start from {Path.cwd()}.")
        paths += found
    return paths
