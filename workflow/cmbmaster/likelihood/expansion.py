"""CAMB's spectra as a polynomial in its parameters, which is some 10⁴ times as quick as CAMB.

Three things keep the polynomial's degree low. Densities, H0 and As enter by their logarithms. The multipoles are
stretched with the acoustic scale, so that the peaks stand still. And the *rows* that are expanded are the logarithms of
TT, EE and BB, and every other spectrum over the geometric mean of the two of those that it lies between.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.likelihood.boltzmann import Boltzmann
from cmbmaster.likelihood.priors import Prior, Values
from cmbmaster.likelihood.theories import Spectra

_IN_LOGARITHMS = ("H0", "cosmomc_theta", "thetastar", "ombh2", "omch2", "As")
_LEAST_CL = 1e-40  # in µK², for a sky with no BB
_CURVED_UP_TO = (
    8.0  # in σ of the region. Farther out the polynomial goes on as a straight line, and makes no false peak
)


@dataclass(frozen=True, eq=False)
class Region:
    """An ellipsoid: a `centre` (parameter,) and the triangular `root` of a covariance, both in `coordinates`."""

    names: tuple[str, ...]
    centre: NDArray
    root: NDArray

    def units(self, points: NDArray) -> NDArray:
        """Where (point, parameter) some `points` are, in independent σ from the centre."""
        return np.linalg.solve(self.root, (coordinates(self.names, points) - self.centre).T).T

    def points(self, units: NDArray) -> NDArray:
        """The points (point, parameter) that have these `units`."""
        points = self.centre + units @ self.root.T
        logarithmic = np.isin(self.names, _IN_LOGARITHMS)
        points[:, logarithmic] = np.exp(points[:, logarithmic])
        return points


def coordinates(names: tuple[str, ...], points: NDArray) -> NDArray:
    """Some `points` (point, parameter), with the logarithm of each parameter that the spectra follow as a power."""
    logarithmic = np.isin(names, _IN_LOGARITHMS)
    result = np.array(points, float)
    result[:, logarithmic] = np.log(np.maximum(result[:, logarithmic], 1e-30))
    return result


@cache
def _powers(size: int, degree: int) -> NDArray:
    """The factors (monomial, degree) of each monomial: indices of so many variables, or `size` for a 1."""
    return np.array(list(combinations_with_replacement(range(size, -1, -1), degree)))


def monomials(units: NDArray, degree: int) -> NDArray:
    """The monomials (point, monomial) up to a `degree`, at some `units` (point, parameter). The first is 1."""
    size = units.shape[1]
    factors = _powers(size, degree)
    plain = np.column_stack([units, np.ones(len(units))])[:, factors].prod(axis=-1)
    shrunk = _CURVED_UP_TO / np.maximum(np.linalg.norm(units, axis=1, keepdims=True), _CURVED_UP_TO)
    orders = np.sum(factors < size, axis=1)
    return plain * shrunk ** np.where(orders > 1, orders, 0)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A theory that stands for `camb` in a `region`.

    Attributes
    ----------
    degree, coefficients
        The polynomial (monomial, row, stretched multipole from 2).
    stretch
        The polynomial (monomial,), of one degree more, for the logarithm of the acoustic scale over the centre's.
    tested, errors
        Points (test, parameter) that the polynomial was not fitted to, and there exact CAMB's rows less its own, as
        (test, row, ell from 2).
    calls
        How many of CAMB's spectra were computed for it and its forerunners.
    is_corrected
        Whether the `errors` are added: a linear function that is fitted to them, and what that leaves at the nearest.
    """

    camb: Boltzmann
    region: Region
    degree: int
    coefficients: NDArray
    stretch: NDArray
    tested: NDArray
    errors: NDArray
    calls: int
    is_corrected: bool = False

    @classmethod
    def through(cls, camb: Boltzmann, region: Region, degree: int, points: NDArray, many: NDArray) -> Self:
        """The polynomial nearest to quick calls at some `points`. That of the acoustic scale is fitted at `many`."""
        scales = camb.log_acoustic_scale(many)
        stretch = np.linalg.lstsq(monomials(region.units(many), degree + 1), scales)[0]
        stretch[0] = 0

        units = region.units(points)
        factors = np.exp(monomials(units, degree + 1) @ stretch)
        rows = _rows_of(camb.parts(points, quickly=True))
        grid = np.arange(rows.shape[-1])
        stretched = [
            scipy.interpolate.CubicSpline(grid, each, axis=-1)(np.minimum(grid / factor, grid[-1]))
            for each, factor in zip(rows, factors, strict=True)
        ]
        coefficients = np.tensordot(np.linalg.pinv(monomials(units, degree)), stretched, 1)
        untested = points[:0], rows[:0, :, : camb.lmax - 1]
        return cls(camb, region, degree, coefficients, stretch, *untested, len(points))

    def anchored(self) -> Self:
        """The same with what accurate lensing adds at the centre, if the quick calls lacked that."""
        if self.camb.settings() == self.camb.settings(quickly=True):
            return self
        centre = self.region.points(np.zeros((1, len(self.camb.names))))
        coefficients = self.coefficients.copy()
        coefficients[0] += (_rows_of(self.camb.parts(centre)) - _rows_of(self.camb.parts(centre, quickly=True)))[0]
        return replace(self, coefficients=coefficients, calls=self.calls + 2)

    def tested_at(self, points: NDArray) -> Self:
        """The same, with its errors at some `points` (test, parameter)."""
        own = self._rows(self.region.units(points))
        errors = _rows_of(self.camb.parts(points))[..., : own.shape[-1]] - own
        return replace(self, tested=points, errors=errors, calls=self.calls + len(points))

    @property
    def priors(self) -> dict[str, Prior]:
        return self.camb.priors

    def __call__(self, values: Values) -> Spectra:
        units = self.region.units(np.transpose([values[name] for name in self.camb.names]))
        rows = self._rows(units)
        if self.is_corrected:
            tested, slopes, left = self._correction
            nearest = scipy.spatial.distance.cdist(units, tested).argmin(axis=1)
            rows += np.tensordot(monomials(units, 1), slopes, 1) + left[nearest]
        return self.camb.summed(_parts_of(rows), values)

    @cached_property
    def _correction(self) -> tuple[NDArray, NDArray, NDArray]:
        """The units of the `tested` points, the linear function that is nearest the `errors`, and what it leaves."""
        units = self.region.units(self.tested)
        linear = monomials(units, 1)
        # The tests do not spread along a parameter that the fit holds fixed.
        slopes = np.tensordot(np.linalg.pinv(linear, rtol=0.02), self.errors, 1)
        return units, slopes, self.errors - np.tensordot(linear, slopes, 1)

    def _rows(self, units: NDArray) -> NDArray:
        """The rows (point, row, ell from 2) at some `units` (point, parameter)."""
        terms = monomials(units, self.degree)
        factors = np.exp(np.clip(monomials(units, self.degree + 1) @ self.stretch, -1, 1))
        count, length = self.coefficients.shape[1:]
        grid, wanted = np.arange(length, dtype=float), np.arange(self.camb.lmax - 1.0)
        rows = np.empty((len(units), count, len(wanted)))
        for of_point, stretched, factor in zip(rows, np.tensordot(terms, self.coefficients, 1), factors, strict=True):
            places = wanted * factor
            for row, values in zip(of_point, stretched, strict=True):
                row[:] = np.interp(places, grid, values)
        return rows


def _rows_of(parts: NDArray) -> NDArray:
    """The rows (point, row, ell from 2) of some `parts` (point, part, spectrum, ell), as `Boltzmann` has them."""
    parts = parts[..., 2:]
    autos = np.maximum(parts[:, 0, :3], _LEAST_CL)
    sizes = np.concatenate([autos, np.sqrt(autos[:, :1] * autos[:, 1:2])], axis=1)
    rows = parts / sizes[:, None]
    rows[:, 0, :3] = np.log(autos)
    return rows.reshape(len(parts), -1, parts.shape[-1])


def _parts_of(rows: NDArray) -> NDArray:
    """The inverse of `_rows_of`."""
    rows = rows.reshape(len(rows), -1, 4, rows.shape[-1])
    parts = np.zeros((*rows.shape[:-1], rows.shape[-1] + 2))
    sizes = parts[:, 0, :, 2:]
    np.exp(np.minimum(rows[:, 0, :3], 100), out=sizes[:, :3])
    np.sqrt(sizes[:, 0] * sizes[:, 1], out=sizes[:, 3])
    parts[:, 1:, :, 2:] = rows[:, 1:] * sizes[:, None]
    sizes[:, 3] *= rows[:, 0, 3]
    return parts
