"""Spherical harmonic transforms of partial maps: the one wrapper round ducc0's.

Maps have COSMO polarisation. The alm are in healpy's order: by m from 0, and within each m by ell from m to lmax.
Precision follows the input, so float32 maps go with complex64 alm.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation, Rings

THREADS = 0  # all of ducc0's pool: a job's threads, or outside the workflow OMP_NUM_THREADS, or every core
RING_PIXELS = 1 << 25  # a narrow cut-out is padded to whole rings only so many pixels at a time
_LARGEST_SORTED = 1536  # lmax: beyond it a sorted copy of the alm saves little time, and takes much memory


def use_threads(count: int) -> int:
    """Set how many threads this process's transforms and coupling matrices use, and return how many they got."""
    if count != ducc0.misc.thread_pool_size():
        ducc0.misc.resize_thread_pool(count)
    return int(ducc0.misc.thread_pool_size())


def alm_size(lmax: int) -> int:
    """Return nalm, the number of coefficients with 0 <= m <= ell <= lmax."""
    return (lmax + 1) * (lmax + 2) // 2


def alm_degrees(lmax: int) -> NDArray:
    """Return the ell of each alm, (nalm,)."""
    ell = np.arange(lmax + 1)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


def real_type(values: NDArray) -> type[np.floating]:
    """Return the precision in which maps or alm are transformed: float32 if `values` are single, else float64."""
    return np.float32 if values.dtype.char in "fF" else np.float64


def complex_type(values: NDArray) -> np.dtype:
    """Return the type of the alm of `values`: complex64 if they are in single precision, else complex128."""
    return np.result_type(real_type(values), np.complex64)


def cross_spectra(a: NDArray, b: NDArray, lmax: int) -> NDArray:
    """Return the spectrum of every row of alm in `a` with every row in `b`: eq. 13 of Hivon et al. (2002).

    `a` is (na, nalm) and `b` is (nb, nalm). The result is (na, nb, lmax + 1), and is summed in float64.
    """
    if a.ndim != 2 or b.ndim != 2 or not a.shape[1] == b.shape[1] == alm_size(lmax):
        raise ValueError(f"alm of shapes {a.shape} and {b.shape} are not (n, {alm_size(lmax)})")

    sums = np.empty((lmax + 1, len(a), len(b)))
    degrees_of_b = _each_degree(b, lmax)
    for total, left in zip(sums, _each_degree(a, lmax), strict=True):
        right = left if b is a else next(degrees_of_b)
        np.dot(left, right.T, out=total)

    # Each m stands for -m too, so all but m = 0 count twice.
    zonal = np.einsum("il,jl->ijl", a[:, : lmax + 1], b[:, : lmax + 1].conj(), dtype=np.complex128).real
    return (2 * sums.transpose(1, 2, 0) - zonal) / (2 * np.arange(lmax + 1) + 1)


@lru_cache(maxsize=2)
def _by_degree(lmax: int) -> tuple[NDArray, NDArray]:
    """Return the order that sorts alm by ell and then m, and where each ell starts in it (lmax + 2 entries)."""
    ell, m = np.tril_indices(lmax + 1)
    return m * (2 * lmax + 1 - m) // 2 + ell, np.cumsum(np.arange(lmax + 2))


def _each_degree(alm: NDArray, lmax: int) -> Iterator[NDArray]:
    """Yield, for each ell, the real and imaginary parts (n, 2 ell + 2) of `alm` (n, nalm) in float64."""
    if lmax > _LARGEST_SORTED:
        m = np.arange(lmax + 1)
        offsets = m * (2 * lmax + 1 - m) // 2
        parts = (np.ascontiguousarray(alm[:, offsets[: ell + 1] + ell]) for ell in range(lmax + 1))
    else:
        order, starts = _by_degree(lmax)
        ordered = np.take(alm, order, axis=1)
        parts = (ordered[:, lo:hi] for lo, hi in pairwise(starts.tolist()))
    for part in parts:
        yield part.astype(np.complex128).view(np.float64)


def _synthesis(alm: NDArray, rings: Rings, lmax: int, spin: int) -> NDArray:
    """Return the values (n, rings.npix) all round the `rings` of the field with these `alm` (n, nalm)."""
    if lmax < spin:
        return np.zeros((len(alm), rings.npix), real_type(alm))
    return ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=THREADS, **rings.geometry)


def _adjoint(maps: NDArray, rings: Rings, lmax: int, spin: int) -> NDArray:
    """Return the alm (n, nalm) of `maps` (n, rings.npix), as the sum over pixels weighted by their areas."""
    if lmax < spin:
        return np.zeros((len(maps), alm_size(lmax)), complex_type(maps))
    return ducc0.sht.adjoint_synthesis(
        map=maps, lmax=lmax, spin=spin, ringfactor=rings.area, nthreads=THREADS, **rings.geometry
    )


def _spins(batch: NDArray, size: int) -> list[tuple[slice, int]]:
    """Return the components and the spin of each field in a `batch` of maps or alm, (nbatch, 1 or 3, `size`)."""
    if batch.ndim != 3 or batch.shape[1] not in (1, 3) or batch.shape[2] != size:
        raise ValueError(f"expected shape (nbatch, 1 or 3, {size}), not {batch.shape}")
    spins = [(slice(0, 1), 0)]
    if batch.shape[1] == 3:
        spins.append((slice(1, 3), 2))
    return spins


class _Stretch(NamedTuple):
    """Some `rings` that are transformed together, the `part` of a patch's pixels on them, and their `positions`."""

    rings: Rings
    part: slice
    positions: NDArray


class Patch:
    """A set of pixels, with the transforms between their values and alm.

    A transform visits only the rings that hold the pixels, so a small patch is cheap. The rest of the sky counts as 0.

    Parameters
    ----------
    pixelisation
        The grid to which the pixels belong.
    pixels
        (npix,): their numbers, sorted and without repeats.

    Attributes
    ----------
    rings
        The whole rings that hold the pixels.
    positions
        (npix,): where each pixel lies when those rings are laid end to end.
    """

    def __init__(self, pixelisation: Pixelisation, pixels: NDArray) -> None:
        self.pixelisation = pixelisation
        self.pixels = np.asarray(pixels, dtype=np.int64)
        if self.pixels.ndim != 1 or self.pixels.size == 0 or np.any(np.diff(self.pixels) <= 0):
            raise ValueError("a patch needs one or more pixels, sorted and without repeats")
        if self.pixels[0] < 0 or self.pixels[-1] >= pixelisation.npix:
            raise ValueError(f"pixels must lie between 0 and {pixelisation.npix - 1} at {pixelisation}")
        self.rings, self.positions = pixelisation.rings_of(self.pixels)

    @classmethod
    def whole(cls, pixelisation: Pixelisation) -> "Patch":
        """Return the patch of every pixel of a pixelisation."""
        return cls(pixelisation, np.arange(pixelisation.npix))

    @property
    def areas(self) -> NDArray:
        """The pixels' areas (npix,) in steradians."""
        return self.pixelisation.areas(self.pixels)

    @property
    def is_averaged(self) -> bool:
        """Whether `synthesise` applies the pixel window, as it must for CAR, where that is no function of ell."""
        return isinstance(self.pixelisation, Car) and self.pixelisation.averaged

    @cached_property
    def at_centres(self) -> "Patch":
        """A patch of the same pixels whose `synthesise` samples the sky at their centres, with no pixel window."""
        grid = self.pixelisation
        if isinstance(grid, Car) and grid.averaged:
            return Patch(replace(grid, averaged=False), self.pixels)
        return self

    def synthesise(self, alm: NDArray, lmax: int) -> NDArray:
        """Return T or TQU values (nbatch, ncomp, npix) from T or TEB `alm` (nbatch, ncomp, nalm)."""
        if self.is_averaged:
            car, whole, inside = self._surroundings
            return car.convolved(whole.synthesise(alm, lmax), *car.window_factors()).take(inside, axis=-1)

        spins = _spins(alm, alm_size(lmax))
        values = np.empty((*alm.shape[:2], len(self.pixels)), real_type(alm))
        for teb, tqu in zip(alm, values, strict=True):
            for components, spin in spins:
                tqu[components] = self.synthesise_spin(teb[components], lmax, spin)
        return values

    def analyse(self, values: NDArray, lmax: int, iterations: int = 0) -> NDArray:
        """Return T or TEB alm (nbatch, ncomp, nalm) of T or TQU `values` (nbatch, ncomp, npix), with 0 elsewhere.

        `iterations` is the number of Jacobi iterations that follow the plain sum over pixels.
        """
        spins = _spins(values, len(self.pixels))
        alm = np.empty((*values.shape[:2], alm_size(lmax)), complex_type(values))
        for tqu, teb in zip(values, alm, strict=True):
            for components, spin in spins:
                teb[components] = self.analyse_spin(tqu[components], lmax, spin, iterations)
        return alm

    def synthesise_spin(self, alm: NDArray, lmax: int, spin: int) -> NDArray:
        """Return the values (n, npix), at the pixels' centres, of one field of any `spin` from its `alm` (n, nalm).

        n is 1 for spin 0. Otherwise it is 2: the alm are the gradient and the curl, such as E and B, and the values
        are the real and the imaginary part, such as Q and U.
        """
        alm = np.asarray(alm, complex_type(alm))
        parts = [
            np.take(_synthesis(alm, stretch.rings, lmax, spin), stretch.positions, axis=1)
            for stretch in self._stretches
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=1)

    def analyse_spin(self, values: NDArray, lmax: int, spin: int, iterations: int = 0) -> NDArray:
        """Return the alm (n, nalm) of one field of any `spin` from its `values` (n, npix).

        n is 1 for spin 0, and otherwise 2, as for Q and U. The alm are the sum over pixels by area, eq. 12 of Hivon
        et al. (2002), refined by so many Jacobi `iterations`. The residuals of those cover the whole sky.
        """
        if iterations and isinstance(self.pixelisation, Car):
            raise ValueError("iterations need pixels all over the sphere, which a CAR map need not have")

        def pixel_sum(stretch: _Stretch) -> NDArray:
            maps = np.zeros((len(values), stretch.rings.npix), real_type(values))
            maps[:, stretch.positions] = values[:, stretch.part]
            return _adjoint(maps, stretch.rings, lmax, spin)

        alm = pixel_sum(self._stretches[0])
        for stretch in self._stretches[1:]:
            alm += pixel_sum(stretch)

        for _ in range(iterations):
            sky = self.pixelisation.rings()
            excess = _synthesis(alm, sky, lmax, spin)
            excess[:, self.pixels] -= values
            alm -= _adjoint(excess, sky, lmax, spin)
        return alm

    @cached_property
    def _surroundings(self) -> tuple[Car, "Patch", NDArray]:
        """The CAR rectangle that the pixel window reaches, the patch of all of it, and our pixels' numbers there."""
        assert isinstance(self.pixelisation, Car)
        rectangle, inside = self.pixelisation.rows_round(self.pixels)
        return rectangle, Patch.whole(rectangle), inside

    @cached_property
    def _stretches(self) -> list[_Stretch]:
        """The groups of rings to transform in turn. There is one, unless whole rings would take too much memory."""
        grid = self.pixelisation
        if not isinstance(grid, Car) or self.rings.npix <= max(RING_PIXELS, 2 * len(self.pixels)):
            return [_Stretch(self.rings, slice(None), self.positions)]

        step = max(1, RING_PIXELS // grid.around) * grid.around
        bounds = np.searchsorted(self.positions, np.arange(0, self.rings.npix + step, step)).tolist()
        stretches = []
        for lo, hi in pairwise(bounds):
            rings, positions = grid.rings_of(self.pixels[lo:hi])
            stretches.append(_Stretch(rings, slice(lo, hi), positions))
        return stretches
