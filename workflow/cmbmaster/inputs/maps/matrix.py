"""A user's observation matrix, as an operator on the run's pixels. The workflow and the library both read it here."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.observation_matrix import CHUNK, WholeSkyMatrix, indices_of
from cmbmaster.formats.observation_matrix_files import require_room
from cmbmaster.instrument.map_calibration import MapCalibration
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.sphere.healpix import Healpix

_COMPONENTS = {1: "T", 2: "two components", 3: "T, Q and U"}
_IAU = np.diag([1.0, 1.0, -1.0])


@dataclass(frozen=True)
class Numbering:
    """How a matrix numbers the pixels of a `healpix` grid: by the `ordering` "ring" or "nested"."""

    healpix: Healpix
    ordering: str

    def numbers(self, pixels: NDArray) -> NDArray:
        """Return the matrix's numbers of some RING `pixels`."""
        return self.healpix.nested_numbers(pixels) if self.ordering == "nested" else pixels

    def pixels(self, numbers: NDArray) -> NDArray:
        """Return the RING pixels that have some of the matrix's `numbers`."""
        return self.healpix.ring_numbers(numbers) if self.ordering == "nested" else numbers


@dataclass(frozen=True, eq=False)
class UserMatrix:
    """A matrix over the `whole` sky, and what the user says of it. One that cannot be so is refused.

    Attributes
    ----------
    numbering
        The map's pixels, and the matrix's ordering of them.
    ncomp
        The map's components: 1 for T, or 3 for T, Q and U.
    convention
        The matrix's sign of U. None is COSMO.
    calibration
        What is undone in the map.
    """

    whole: WholeSkyMatrix
    numbering: Numbering
    ncomp: int
    convention: str | None
    calibration: MapCalibration

    def __post_init__(self) -> None:
        healpix, ordering = self.numbering.healpix, self.numbering.ordering
        if self.whole.size != self.ncomp * healpix.npix:
            raise InputError(self._why_another_size())
        if ordering == "nested" and healpix.nside.bit_count() > 1:
            raise InputError(f"{healpix} is no power of two, so it has no nested ordering. Set ordering to ring.")
        said = {"ordering": ordering, "convention": self.convention or "COSMO"}
        for key, value in self.whole.slices[0].recorded.items():
            if value != said[key]:
                raise InputError(f"{self.whole.name} records its {key} as {value}, not {said[key]}. Set {key} to that.")

    def _why_another_size(self) -> str:
        name, size, healpix = self.whole.name, self.whole.size, self.numbering.healpix
        for ncomp, components in _COMPONENTS.items():
            own = None if size % ncomp else Healpix.with_npix(size // ncomp)
            if own and own != healpix:
                return (
                    f"{name} is for {components} at {own}, and the map is at {healpix}. A matrix cannot be regraded: "
                    "give the map that was made with it."
                )
            if own:
                return (
                    f"{name} is for {components}, and the map is read as {_COMPONENTS[self.ncomp]}. A matrix mixes "
                    "them, so they must be the same: give a matrix of the map's, or read the matrix's from the map."
                )
        return (
            f"{name} has {size:,} rows, which is no whole HEALPix sky. For {_COMPONENTS[self.ncomp]} at {healpix} give "
            f"one of {self.ncomp * healpix.npix:,}, whose unobserved rows are empty."
        )

    def rows_of(self, pixels: NDArray) -> NDArray:
        """Return the rows (component, pixel) of the whole matrix that make some RING `pixels`."""
        rows = indices_of(self.numbering.numbers(pixels), self.numbering.healpix.npix, self.ncomp)
        return rows.reshape(self.ncomp, -1)

    def observed(self, pixels: NDArray) -> NDArray:
        """Return those of some RING `pixels` that have a row in any component."""
        return pixels[self.whole.entries_in(self.rows_of(pixels)).any(axis=0)]

    def entries(self, pixels: NDArray) -> int:
        """Return the number of entries in the rows of some RING `pixels`."""
        return int(self.whole.entries_in(self.rows_of(pixels)).sum())

    def read(self, pixels: NDArray) -> Any:
        """Read the rows of some RING `pixels` as they are, as a CSR array (component · pixel, all columns)."""
        if self._to_sky is not None:
            require_room(2 * self.entries(pixels), f"{self.whole.name}, with its copy for the calibration or for IAU,")
        return self.whole.rows(self.rows_of(pixels).ravel())

    def operator(self, rows: Any, pixels: NDArray) -> ObservationMatrix:
        """Return what makes the calibrated map at some sorted `pixels` from the sky. It uses up their `rows`."""
        npix = self.numbering.healpix.npix
        chunks = [rows.indices[first : first + CHUNK] for first in range(0, rows.nnz, CHUNK)]
        is_seen = np.zeros(npix, bool)
        for columns in chunks:
            is_seen[columns % npix] = True
        sky_pixels = np.sort(self.numbering.pixels(np.flatnonzero(is_seen)))

        place_of = np.zeros(npix, np.int32)
        place_of[self.numbering.numbers(sky_pixels)] = np.arange(len(sky_pixels))
        for columns in chunks:
            components, numbers = np.divmod(columns, npix)
            columns[:] = components * len(sky_pixels) + place_of[numbers]
        shape = rows.shape[0], self.ncomp * len(sky_pixels)
        matrix = scipy.sparse.csr_array((rows.data, rows.indices, rows.indptr), shape)

        to_sky = self._to_sky
        if to_sky is not None:
            matrix = _in_each_pixel(to_sky, len(pixels)) @ matrix
            matrix = matrix @ _in_each_pixel(np.linalg.inv(to_sky), len(sky_pixels))
        return ObservationMatrix.from_sparse(matrix, pixels, sky_pixels, self.ncomp)

    @property
    def _to_sky(self) -> NDArray | None:
        """What turns the matrix's T, Q and U into the sky's, as (3, 3), or None if they are the same.

        The detectors saw a sky G s, with G the calibration, so the calibrated map is G⁻¹ R G s. A gain cancels.
        """
        is_iau = self.convention == "IAU"
        is_polarised = self.calibration != MapCalibration(self.calibration.gain)
        if self.ncomp == 1 or not (is_iau or is_polarised):
            return None
        to_sky = self.calibration.inverse * self.calibration.gain
        return to_sky @ _IAU if is_iau else to_sky


def _in_each_pixel(mixing: NDArray, count: int) -> Any:
    """Return the sparse matrix that applies a `mixing` (3, 3) of T, Q and U in each of `count` pixels."""
    unit = scipy.sparse.eye_array(count, dtype=np.float32)
    return scipy.sparse.kron(scipy.sparse.csr_array(mixing.astype(np.float32)), unit, format="csr")
