"""What the checks of calibration share: some maps' spectra as matrices in broad bands, and fits across those bands.

The errors come from the data's own power, by Wick's theorem. So they hold whatever the fiducial sky is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import error_bar, in_sigma
from cmbmaster.instrument.map_calibration import MapCalibration
from cmbmaster.spectra.bandpowers import Bandpowers, spectra_of

Term = tuple[NDArray | float, int, int]  # a factor, and the two components of a spectrum

T, E, B = range(3)
DETECTED = 4.5  # in σ: a band takes part in a fit only if the power that it is divided by is this clear
FALSE_ALARM = 0.001  # the chance that well calibrated maps fail one of these checks

_FEWEST_MODES = 100  # in a broad band
_LEAST_RATIO = 1.2  # of a broad band's last multipole to its first
_MARGIN = 1.2  # on errors from a count of modes
_LEAKED = 0.03  # the fraction of EE that is taken to leak into B and scatter it
_UNSHARED = 10.0  # times the spread of the pairs' modes: the fraction of the sky that two maps may not share


@dataclass(frozen=True)
class CalibrationAdvice:
    """What the checks of calibration know of the data besides their bandpowers, and the words of their remedies.

    Attributes
    ----------
    undo
        How to undo one map's calibration, as a clause. It may hold `{name}`, all the values as `{yaml}` or `{python}`,
        and `{angle}` in degrees.
    polarisation
        What to look at if E is lost, or mixed with B. If it is empty, that is not checked.
    applied
        What has already been undone in each map that the user gave. It is empty if the maps were made from samples.
    """

    undo: str
    polarisation: str
    applied: Mapping[str, MapCalibration]

    def remedy(self, found: Mapping[str, MapCalibration]) -> str:
        """A sentence on how to undo what has been `found` in some maps, on top of what is `applied`."""
        clauses = []
        for name, more in found.items():
            total = asdict(self.applied.get(name, MapCalibration()).followed_by(more))
            values = {key: round(float(value), 4) for key, value in total.items()}
            values["angle_deg"] = round(values["angle_deg"], 2)
            values = {key: value for key, value in values.items() if value != getattr(MapCalibration(), key)}
            yaml = str(values).replace("'", "")
            clauses.append(self.undo.format(name=name, yaml=yaml, python=values, angle=f"{more.angle_deg:.2f}"))
        return f"To undo that, {'; '.join(clauses)}."


class BroadBands:
    """The spectra between all components of the `maps` of these names in a `result`.

    A component is the T, E or B of one map, numbered map · nfields + field. Matrices are (broad band, component,
    component), of Dl in µK². There may be no broad band.

    Attributes
    ----------
    sky
        The estimate.
    theory
        The result's theory, which is NaN if it has none.
    subtracted
        The noise that a model has taken from the estimate.
    unshared
        (broad band, field): the fraction of their sky that the maps may not share, as under different windows.
    """

    def __init__(self, result: Bandpowers, maps: Sequence[str]) -> None:
        self.result = result
        self.nfields = 3 if len(result.theory_spectra) > 1 else 1
        rows = spectra_of(result)
        components = list(product(maps, "TEB"[: self.nfields]))

        def bands_between(a: str, x: str, b: str, y: str) -> NDArray:
            return rows[a, b, x + y] if (a, b, x + y) in rows else rows[b, a, y + x]

        index = np.array([[bands_between(*one, *other) for other in components] for one in components])
        self._index = index[..., result.constrained[index].all(axis=(0, 1))].transpose(2, 0, 1)  # (bin, n, n)
        dof = result.dof[self._index]
        self._weights = _merging(result.ell_min[self._index[:, 0, 0]], result.ell_max[self._index[:, 0, 0]], dof)

        split_noise = np.zeros(len(result)) if result.split_noise is None else result.split_noise
        self.sky, self.theory, self.subtracted = map(self.mean, (result.Dl, result.theory, result.noise))
        self._split_noise = self.mean(split_noise)
        self._monte_carlo = self.mean(np.hypot(result.error_transfer, result.error_noise))

        by_field = self.mean(result.dof).reshape(-1, len(maps), self.nfields, len(maps), self.nfields)
        of_pairs = np.einsum("gafbf->gfab", by_field)
        spread = 1 - of_pairs.min(axis=(2, 3)) / of_pairs.max(axis=(2, 3))
        self.unshared = np.minimum(_UNSHARED * spread, 1)
        self._map_of, self._field_of = np.divmod(np.arange(len(components)), self.nfields)
        self._modes = self._effective_modes(np.abs(result.Dl) + np.abs(result.noise + split_noise))

    def __len__(self) -> int:
        return len(self._weights)

    def mean(self, values: NDArray) -> NDArray:
        """The matrices of some `values` (band,) of the result."""
        return np.tensordot(self._weights, values[self._index], axes=1)

    def error(self, values: NDArray) -> NDArray:
        """The errors of the matrices, if the result's bands have the independent errors `values` (band,)."""
        return np.sqrt(np.tensordot(self._weights**2, values[self._index] ** 2, axes=1))

    def gradient(self, i: int, j: int) -> NDArray:
        """The weights (broad band, band) on the result's bands that give the spectrum of components `i` and `j`."""
        weights = np.zeros((len(self), len(self.result)))
        weights[:, self._index[:, i, j]] = self._weights
        return weights

    def turn_back(self, place: int, angle_deg: float) -> None:
        """Undo, in the `sky`, a rotation of the polarisation of the map at this `place` among the maps."""
        matrix = np.eye(self.sky.shape[1])
        matrix[3 * place : 3 * place + 3, 3 * place : 3 * place + 3] = MapCalibration(angle_deg=angle_deg).inverse
        self.sky = matrix @ self.sky @ matrix.T

    @property
    def noise(self) -> NDArray:
        """All the noise that the maps hold."""
        return self.subtracted + self._split_noise

    def form(self, *terms: Term) -> NDArray:
        """The symmetric matrices that weight a sum of `terms`."""
        form = np.zeros_like(self.sky)
        for factor, i, j in terms:
            form[:, i, j] += factor
        return (form + form.transpose(0, 2, 1)) / 2

    def covariance(self, one: NDArray, other: NDArray, sky: NDArray | None = None) -> NDArray:
        """The covariance (broad band,) of two sums of spectra, each from `form`, for this `sky` or else the data's."""
        values, vectors = np.linalg.eigh((self.sky if sky is None else sky) + self.noise)
        total = vectors * np.abs(values)[:, None] @ vectors.transpose(0, 2, 1)

        shared = np.sqrt(1 - self.unshared[:, self._field_of])
        total *= np.where(self._map_of[:, None] == self._map_of, 1, shared[:, :, None] * shared[:, None])
        for b in np.flatnonzero(self._field_of == B):
            total[:, b, b] += _LEAKED * np.abs(self.sky[:, b - 1, b - 1])

        # Two splits, which are not multiplied by themselves, double the variance of noise times noise.
        wick = sum(np.einsum("gij,gji->g", one @ power, other @ power) for power in (total, self._split_noise))
        return np.asarray(2 * wick / self._modes + 2 * np.sum(one * other * self._monte_carlo**2, axis=(1, 2)))

    def scatter(self, *terms: Term, sky: NDArray | None = None) -> NDArray:
        """The σ (broad band,) of a sum of `terms`, for this `sky` or else the data's."""
        form = self.form(*terms)
        return np.sqrt(np.maximum(self.covariance(form, form, sky), 1e-100))

    def _effective_modes(self, power: NDArray) -> NDArray:
        """The modes (broad band,) of the component that has fewest, given the `power` (band,) of sky plus noise.

        The result's covariance, if it has one, tells how many are lost to uneven noise and to leakage.
        """
        result = self.result
        widening = in_sigma(error_bar(replace(result, added_covariance=None)), result.error_analytic)
        widening = np.where(np.isin(result.spectrum, ["TT", "EE"]), np.maximum(widening, _MARGIN), _MARGIN)
        power = power + 1e-50
        modes = (self.mean(power) / self.error(power * widening / np.sqrt(result.dof))) ** 2
        return np.einsum("gii->gi", modes).min(axis=1)


def _merging(ell_min: NDArray, ell_max: NDArray, dof: NDArray) -> NDArray:
    """The weights (broad band, bin) that average neighbouring bins, by their `dof` (bin, component, component)."""
    modes = dof.min(axis=(1, 2))
    stops: list[int] = []
    start = 0
    for last in range(len(modes)):
        if modes[start : last + 1].sum() >= _FEWEST_MODES and ell_max[last] + 1 >= _LEAST_RATIO * ell_min[start]:
            start = last + 1
            stops.append(start)

    # The bins that are left over make a band of their own. If they are too few, nothing is detected in it.
    band_of_bin = np.searchsorted(stops, np.arange(len(modes)), side="right")
    weights = (band_of_bin == np.unique(band_of_bin)[:, None]) * modes
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Fit:
    """One number, fitted to some values.

    Attributes
    ----------
    value, error
        The number and its σ, which is widened if the values scatter by more than their covariance allows.
    weights
        The `value` is their product with the values.
    is_poor
        Whether the values are too far from the fit for chance.
    """

    value: float
    error: float
    weights: NDArray
    is_poor: bool

    @classmethod
    def of(cls, values: NDArray, shape: NDArray, covariance: NDArray, declared: NDArray | float = 0.0) -> "Fit":
        """Fit the amplitude of a `shape` to `values`. A `declared` covariance shifts the weights, but is not in σ."""
        whole = covariance + declared
        scale = np.sqrt(np.diag(whole))
        inverse = np.linalg.pinv(whole / np.outer(scale, scale), hermitian=True) / np.outer(scale, scale)
        weights = inverse @ shape / (shape @ inverse @ shape)
        value = weights @ values

        residual = values - value * shape
        chi2, dof = residual @ inverse @ residual, max(len(values) - 1, 1)
        error = np.sqrt(weights @ covariance @ weights * max(chi2 / dof, 1))
        return cls(float(value), float(error), weights, bool(scipy.special.chdtrc(dof, chi2) < FALSE_ALARM))


def allowance(size: NDArray, together: float, apart: float) -> NDArray:
    """The covariance (n, n) of an unknown bias shaped like `size` (n,).

    Its amplitude has the σ `together` in all bands at once, and besides that the σ `apart` in each.
    """
    return together**2 * np.outer(size, size) + np.diag((apart * size) ** 2)


def limit_for(count: int) -> float:
    """The number of σ that chance passes in none of `count` tests."""
    return float(-scipy.special.ndtri(FALSE_ALARM / (2 * max(count, 1))))
