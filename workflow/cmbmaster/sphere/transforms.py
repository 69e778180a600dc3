"""Spherical harmonic transforms of partial maps: the one wrapper round ducc0's.

Maps have COSMO polarisation, and alm are in healpy's order. Precision follows the input.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation, Rings

THREADS = 0  # all of ducc0's pool: a job's threads, or outside the workflow OMP_NUM_THREADS, or every core
RING_PIXELS = 1 << 25  # a narrow cut-out is padded to whole rings only so many pixels at a time
_LARGEST_SORTED = 1536  # lmax: beyond it a sorted copy of the alm saves little time, and takes much memory


def use_threads(count: int) -> int:
    """Set how many threads the transforms and the coupling matrices of this process use, and give how many they do."""
    if count != ducc0.misc.thread_pool_size():
        ducc0.misc.resize_thread_pool(count)
    return int(ducc0.misc.thread_pool_size())


def alm_size(lmax: int) -> int:
    """nalm: the number of coefficients with 0 <= m <= ell <= lmax."""
    return (lmax + 1) * (lmax + 2) // 2


def alm_degrees(lmax: int) -> NDArray:
    """The ell of each alm, (nalm,)."""
    ell = np.arange(lmax + 1)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


@lru_cache(maxsize=2)
def _by_degree(lmax: int) -> tuple[NDArray, NDArray]:
    """The order that sorts alm by ell and then m, and where each ell starts in it (lmax + 2 entries)."""
    ell, m = np.tril_indices(lmax + 1)
    return m * (2 * lmax + 1 - m) // 2 + ell, np.cumsum(np.arange(lmax + 2))


def _each_degree(alm: NDArray, lmax: int) -> Iterator[NDArray]:
    """The real and imaginary parts (n, 2 ell + 2) of each ell in turn, in float64."""
    if lmax > _LARGEST_SORTED:
        m = np.arange(lmax + 1)
        first = m * (2 * lmax + 1 - m) // 2
        parts = (np.ascontiguousarray(alm[:, first[: ell + 1] + ell]) for ell in range(lmax + 1))
    else:
        order, starts = _by_degree(lmax)
        ordered = np.take(alm, order, axis=1)
        parts = (ordered[:, lo:hi] for lo, hi in pairwise(starts.tolist()))
    for part in parts:
        yield part.astype(np.complex128).view(np.float64)


def cross_spectra(a: NDArray, b: NDArray, lmax: int) -> NDArray:
    """The spectra (n, m, lmax + 1), summed in float64, of every row of a (n, nalm) with every row of b."""
    if a.ndim != 2 or b.ndim != 2 or not a.shape[1] == b.shape[1] == alm_size(lmax):
        raise ValueError(f"alm of shapes {a.shape} and {b.shape} are not (n, {alm_size(lmax)})")
    sums, others = np.empty((lmax + 1, len(a), len(b))), _each_degree(b, lmax)
    for total, x in zip(sums, _each_degree(a, lmax), strict=True):
        np.dot(x, (x if b is a else next(others)).T, out=total)
    zonal = np.einsum("il,jl->ijl", a[:, : lmax + 1], b[:, : lmax + 1].conj(), dtype=np.complex128).real
    return (2 * sums.transpose(1, 2, 0) - zonal) / (2 * np.arange(lmax + 1) + 1)


def real_type(values: NDArray) -> type[np.floating]:
    """The precision in which `values` are transformed: single if they are single, else double."""
    return np.float32 if values.dtype.char in "fF" else np.float64


def complex_type(values: NDArray) -> np.dtype:
    """The type of the alm of `values`, in the precision of `real_type`."""
    return np.result_type(real_type(values), np.complex64)


def _synthesis(alm: NDArray, rings: Rings, lmax: int, spin: int) -> NDArray:
    if lmax < spin:
        return np.zeros((len(alm), rings.npix), real_type(alm))
    return ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=THREADS, **rings.geometry)


def _adjoint(maps: NDArray, rings: Rings, lmax: int, spin: int) -> NDArray:
    if lmax < spin:
        return np.zeros((len(maps), alm_size(lmax)), complex_type(maps))
    return ducc0.sht.adjoint_synthesis(
        map=maps, lmax=lmax, spin=spin, ringfactor=rings.area, nthreads=THREADS, **rings.geometry
    )


def _spins(data: NDArray, size: int) -> list[tuple[slice, int]]:
    """The components and spin of each field of a batch, whose shape is checked."""
    if data.ndim != 3 or data.shape[1] not in (1, 3) or data.shape[2] != size:
        raise ValueError(f"expected shape (nbatch, 1 or 3, {size}), not {data.shape}")
    return [(slice(0, 1), 0), (slice(1, 3), 2)] if data.shape[1] == 3 else [(slice(0, 1), 0)]


class Patch:
    """Transforms between alm and the values at `pixels` (npix,), which are sorted, on only the rings that hold them."""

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
        """The patch of every pixel."""
        return cls(pixelisation, np.arange(pixelisation.npix))

    @property
    def areas(self) -> NDArray:
        """The pixels' areas (npix,) in steradians."""
        return self.pixelisation.areas(self.pixels)

    @property
    def is_averaged(self) -> bool:
        """Whether `synthesise` applies a pixel window, as it does where that cannot be part of the alm."""
        return isinstance(self.pixelisation, Car) and self.pixelisation.averaged

    @cached_property
    def at_centres(self) -> "Patch":
        """The same pixels, with no such window."""
        grid = self.pixelisation
        return Patch(replace(grid, averaged=False), self.pixels) if isinstance(grid, Car) and grid.averaged else self

    @cached_property
    def _surroundings(self) -> tuple[Car, "Patch", NDArray]:
        assert isinstance(self.pixelisation, Car)
        part, inside = self.pixelisation.rows_round(self.pixels)
        return part, Patch.whole(part), inside

    @cached_property
    def _stretches(self) -> list[tuple[Rings, slice, NDArray]]:
        """Groups of rings, each with its part of the pixels and their positions in it."""
        grid = self.pixelisation
        if not isinstance(grid, Car) or self.rings.npix <= max(RING_PIXELS, 2 * len(self.pixels)):
            return [(self.rings, slice(None), self.positions)]
        step = max(1, RING_PIXELS // grid.around) * grid.around
        bounds = np.searchsorted(self.positions, np.arange(0, self.rings.npix + step, step)).tolist()
        found = [(slice(lo, hi), *grid.rings_of(self.pixels[lo:hi])) for lo, hi in pairwise(bounds)]
        return [(rings, part, positions) for part, rings, positions in found]

    def synthesise(self, alm: NDArray, lmax: int) -> NDArray:
        """T or TQU values (nbatch, ncomp, npix) from T or TEB alm (nbatch, ncomp, nalm)."""
        if self.is_averaged:
            car, whole, inside = self._surroundings
            return car.convolved(whole.synthesise(alm, lmax), *car.window_factors()).take(inside, axis=-1)
        spins = _spins(alm, alm_size(lmax))
        values = np.empty((*alm.shape[:2], len(self.pixels)), real_type(alm))
        for source, target in zip(alm, values, strict=True):
            for part, spin in spins:
                target[part] = self.synthesise_spin(source[part], lmax, spin)
        return values

    def analyse(self, values: NDArray, lmax: int, iterations: int = 0) -> NDArray:
        """T or TEB alm (nbatch, ncomp, nalm) of values (nbatch, ncomp, npix), with zero elsewhere."""
        spins = _spins(values, len(self.pixels))
        alm = np.empty((*values.shape[:2], alm_size(lmax)), complex_type(values))
        for source, target in zip(values, alm, strict=True):
            for part, spin in spins:
                target[part] = self.analyse_spin(source[part], lmax, spin, iterations)
        return alm

    def synthesise_spin(self, alm: NDArray, lmax: int, spin: int) -> NDArray:
        """Values (n, npix) from alm (n, nalm). n is 1 for spin 0, and otherwise 2: gradient and curl."""
        alm = np.asarray(alm, complex_type(alm))
        parts = [np.take(_synthesis(alm, rings, lmax, spin), at, axis=1) for rings, _, at in self._stretches]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def analyse_spin(self, values: NDArray, lmax: int, spin: int, iterations: int = 0) -> NDArray:
        """The alm (n, nalm) of values (n, npix), with n as in `synthesise_spin`.

        They are the sum over pixels by area, then Jacobi `iterations`, whose residuals cover the whole sky.
        """
        if iterations and isinstance(self.pixelisation, Car):
            raise ValueError("iterations need pixels all over the sphere, which a CAR map need not have")

        def summed(rings: Rings, part: slice, positions: NDArray) -> NDArray:
            maps = np.zeros((len(values), rings.npix), real_type(values))
            maps[:, positions] = values[:, part]
            return _adjoint(maps, rings, lmax, spin)

        alm = summed(*self._stretches[0])
        for stretch in self._stretches[1:]:
            alm += summed(*stretch)
        for _ in range(iterations):
            sky = self.pixelisation.rings()
            excess = _synthesis(alm, sky, lmax, spin)
            excess[:, self.pixels] -= values
            alm -= _adjoint(excess, sky, lmax, spin)
        return alm
