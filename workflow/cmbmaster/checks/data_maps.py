"""The data's maps against the model, which has a sky in every pixel, no dipole and no power beyond lmax."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.advice import Advice
from cmbmaster.checks.base import MAX_LEAK, Check, Leak, verdict
from cmbmaster.mapmaking.map_filters import multipole_filter
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BB, EE, TT
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix

FALSE_ALARM = 1e-4  # for the monopole and dipole, whose errors are only modelled
MAX_FILLED = 1e-3  # the fraction of the window's weight, and so of the power, that may be lost
MAX_MULTIPOLE_BIAS = 0.3  # in σ
SUSPECT_FACTOR = 100.0  # the smallest slip of units, Dl for Cl, is larger; calibration and filters are smaller
_FILL_VALUES = 3
_FEWEST_CELLS = 20
_MOST_CELLS = 400
_SAMPLED_PIXELS = 500_000

# The models of the cells' covariance.
_SLOPES = (0.0, -1.0)  # of Dl
_WIDTHS = (0.3, 0.8)  # of a smoothing, in cells
_WHITE_PARTS = (0.003, 0.05, 1.0)


def constant_regions(name: str, window: Window, values: NDArray, remedy: str) -> Check:
    """Check a map for a value far commoner than the others, which marks pixels with no data.

    `values` (component, pixel) are T, or Q and U, or all three, in µK at the window's pixels. A quantised map has many
    values that are as common, and passes. The map's `name` and the `remedy` go in the text.
    """
    step = -(-len(window.pixels) // _SAMPLED_PIXELS)
    weights = window.weights[::step] ** 2 * window.relative_areas[::step]
    letters = "QU" if len(values) == 2 else "TQU"
    for letter, row in zip(letters, values[:, ::step], strict=False):
        levels, counts = np.unique(row, return_counts=True)
        commonest = np.argsort(counts)[::-1][: _FILL_VALUES + 1]
        usual_count = counts[commonest[-1]] if len(commonest) > _FILL_VALUES else 0
        fill_values = levels[commonest[counts[commonest] > 5 * usual_count + 3]]
        lost = weights[np.isin(row, fill_values)].sum() / weights.sum()
        if lost > MAX_FILLED:
            text = (
                f"{name}: {letter} is exactly {levels[commonest[0]]:.6g} µK in {lost:.1%} of the window. Those pixels "
                f"are probably unobserved, and lower the power by as much. {remedy}"
            )
            return Check("Constant regions", False, float(lost), text)
    return Check("Constant regions", True, 0.0, f"{name}: there are none under the window.")


def slip_of_units(name: str, pseudo: NDArray, expected: NDArray, beam: NDArray, advice: Advice) -> list[str]:
    """A warning if the map `name` has so much more or less power than the theory that a unit must be wrong.

    `pseudo` is the map's pseudo-spectrum of T, `expected` the theory's, and `beam` is b_ell. All are (ell,).
    """
    resolved = np.flatnonzero((beam**2 > 0.3) & (expected > 0))[2:]
    if len(resolved) < 2:
        return []
    ell = resolved[len(resolved) // 4 :]  # above what filters remove
    ratio = float(np.median(pseudo[ell] / expected[ell]))
    if 1 / SUSPECT_FACTOR < ratio < SUSPECT_FACTOR:
        return []
    found = f"The map {name} has {ratio:.2g} times the power of {advice.theory}."
    return [f"{found} Unless noise or foregrounds explain that, {advice.units}"]


class PowerBeyondLmax:
    """The variance of a map that the multipoles to lmax do not hold, and of which the window brings some back.

    Parameters
    ----------
    name
        The map's name.
    window, values
        The window, and the filtered map (component, pixel) in µK at its pixels.
    pseudo
        The map's pseudo-spectra (spectrum, ell) in µK².
    split_noise
        Like `pseudo`, the noise of the mean of the map's splits. None for a map that comes whole.
    kernel
        The coupling (ell, ell) of TT.
    noise_variance
        (component, pixel), in µK²: the white noise that is modelled or, for a map in splits, all its noise.
    """

    def __init__(
        self,
        name: str,
        window: Window,
        values: NDArray,
        pseudo: NDArray,
        split_noise: NDArray | None,
        kernel: NDArray,
        noise_variance: NDArray,
    ) -> None:
        weights = window.weights**2 * window.relative_areas
        shrunk = np.average(window.relative_areas, weights=weights)  # the pixels under it, against the largest
        npix = round(4 * np.pi / window.pixelisation.pixel_area / shrunk)  # and so the number of modes
        weights /= shrunk
        power = 4 * np.pi * (values**2 @ weights) / npix
        noise = 4 * np.pi * (noise_variance @ weights) / npix

        total = pseudo
        if split_noise is not None:  # cross-spectra hold no noise, but scatter with it
            total = pseudo + split_noise
            power = power - noise
            noise = 0 * noise

        groups = {"TT": ([TT], [0])}
        if len(values) > 1:
            groups["EE and BB"] = ([EE, BB], [1, 2])
        gain = weights.sum() / npix
        self._name = name
        self._leaks = {}
        for label, (spectra, rows) in groups.items():
            mean_pseudo = pseudo[spectra].mean(axis=0)
            change = _leaked_back(mean_pseudo, kernel, gain, npix, power[rows].mean(), noise[rows].mean())
            self._leaks[label] = Leak(change, total[spectra].mean(axis=0), window.mode_fraction)

    def check(self, binnings: Sequence[Bins], remedy: str) -> Check:
        """The check "Power from beyond lmax" in these `binnings`."""
        size, where, label = max((*leak.in_sigma(binnings), label) for label, leak in self._leaks.items())
        text = (
            f"{self._name}: what the map holds beyond lmax adds about {size:.2g} σ ({label} {where}; limit {MAX_LEAK})."
        )
        return verdict("Power from beyond lmax", size <= MAX_LEAK, size, text, remedy)


def _leaked_back(pseudo: NDArray, kernel: NDArray, gain: float, npix: int, variance: float, noise: float) -> NDArray:
    """What power beyond lmax adds (ell,) to a pseudo-spectrum. `gain` is the sum of a whole row of the kernel.

    That power is taken as white, at the level that accounts for the windowed map's `variance`. If it falls
    instead, it is concentrated just past lmax, and there adds as much as the spectrum's last level would.
    """
    modes = 2 * np.arange(len(pseudo)) + 1.0
    inside = kernel.sum(axis=1)
    missing = np.maximum(gain - inside, 0)
    unexplained = variance - modes @ (pseudo * (1 + missing / inside))
    room = gain * (npix - modes.sum()) - modes @ (missing * (1 + missing / inside))

    white_noise = noise / (gain * npix)
    tail = slice(-max(2, len(pseudo) // 16), None)
    last_level = max(float(np.mean(pseudo[tail] / inside[tail])) - white_noise, 0)
    white_level = float(np.clip(unexplained / room - white_noise, 0, last_level))

    near_level = np.clip(10 * white_level - 0.3 * (last_level + white_noise), 0, last_level)
    missing_nearby = np.maximum(missing - missing[: len(missing) // 2].min(), 0)
    return np.maximum(white_level * missing, near_level * missing_nearby)


class MonopoleAndDipole:
    """The monopole and dipole of a map, if they are more than its own fluctuations explain.

    Parameters
    ----------
    name
        The map's name.
    window, temperature
        The window of T, and T (pixel,) in µK at its pixels.
    lmax
        The highest multipole analysed.
    monopole_removed
        Whether a filter has taken the monopole, so that only the dipole is tested.
    """

    def __init__(self, name: str, window: Window, temperature: NDArray, lmax: int, *, monopole_removed: bool) -> None:
        self._name = name
        self._fit = fit_multipoles(window, temperature, monopole=not monopole_removed)
        self._leak: Leak | None = None
        if self._fit is not None and self._fit.pte <= FALSE_ALARM:
            as_given = temperature[None, None]
            cleaned = multipole_filter(window, dipole=True)(as_given)
            both = WindowedField(window, lmax).with_map(np.concatenate([cleaned, as_given]))
            of_cleaned, of_given = both.temperature_spectra()
            self._leak = Leak(of_given - of_cleaned, of_cleaned, window.mode_fraction)

    def check(self, binnings: Sequence[Bins], remedy: str) -> Check:
        """The check "Monopole and dipole", which fails if they are large enough to move a band of the `binnings`."""
        title = "Monopole and dipole"
        if self._fit is None or self._leak is None:
            return Check(title, True, 0.0, f"{self._name}: none stands out from the sky.")
        size, where = self._leak.in_sigma(binnings)
        text = (
            f"{self._name}: a monopole of {self._fit.monopole:.3g} µK and a dipole of {self._fit.dipole:.3g} µK leak "
            f"through the window, by up to {size:.2g} σ (TT {where}; limit {MAX_MULTIPOLE_BIAS})."
        )
        return verdict(title, size <= MAX_MULTIPOLE_BIAS, size, text, remedy)


@dataclass(frozen=True)
class Multipoles:
    """A fitted monopole and the length of a fitted dipole, in µK."""

    monopole: float
    dipole: float
    pte: float  # the chance that a sky with neither gives a fit as far from zero


def fit_multipoles(window: Window, values: NDArray, *, monopole: bool = True) -> Multipoles | None:
    """Fit a monopole and a dipole to T, whose `values` (n,) are in µK at the window's pixels.

    The fit is by generalised least squares on the map's means in large cells, whose covariance is fitted too. Without
    `monopole` the chance is that of the dipole alone. Returns None if the window is too small.
    """
    directions, means, fill, cells = _cells(window, values)
    if len(means) < _FEWEST_CELLS or not np.ptp(means):
        return None

    # With the means as a fifth column, one QR decomposition gives the amplitudes and the residual.
    columns = np.column_stack([np.ones(len(means)), directions, means])
    dof = len(means) - 4
    fits = []
    for slope, width in product(_SLOPES, _WIDTHS):
        sky, small_scales = _sky_covariance(directions, cells, slope, width)
        for white in _WHITE_PARTS:
            root = np.linalg.cholesky(sky + np.diag(small_scales * (white / fill + 0.3 * (1 - fill))))
            whitened = scipy.linalg.solve_triangular(root, columns, lower=True)
            triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
            variance = triangle[4, 4] ** 2 / dof + 1e-300
            volume = 2 * np.log(np.diag(root)).sum() + 2 * np.log(np.abs(np.diag(triangle)[:4])).sum()
            fits.append((dof * np.log(variance) + volume, variance, triangle))

    _, variance, triangle = min(fits, key=lambda fit: fit[0])
    amplitudes = np.linalg.solve(triangle[:4, :4], triangle[:4, 4])
    first_tested = 0 if monopole else 1
    tested = triangle[first_tested:4, 4]
    pte = scipy.special.fdtrc(len(tested), dof, np.mean(tested**2) / variance)
    return Multipoles(float(amplitudes[0]), float(np.linalg.norm(amplitudes[1:])), float(pte))


def _cells(window: Window, values: NDArray) -> tuple[NDArray, NDArray, NDArray, Healpix]:
    """The centres and means of the finest HEALPix cells that are few enough, how full each is, and their grid."""
    step = -(-len(values) // _SAMPLED_PIXELS)
    pixelisation = window.pixelisation
    weights = window.weights[::step]
    areas = window.relative_areas[::step]
    directions = pixelisation.centres(window.pixels[::step])

    nside = max(1, int(np.sqrt(_MOST_CELLS / 12 / window.fsky)))
    cells = Healpix(min(pixelisation.nyquist_ell // 3, nside))
    while True:
        occupied, cell_of_pixel = np.unique(cells.pixels_towards(directions), return_inverse=True)
        if len(occupied) <= _MOST_CELLS:
            break
        cells = Healpix(int(0.8 * cells.nside))

    def summed(quantity: NDArray | float) -> NDArray:
        return np.bincount(cell_of_pixel, areas * weights * quantity)

    weight = summed(1)
    centres = np.array([summed(axis) for axis in directions.T]) / weight
    fill = np.minimum(1, weight**2 / summed(weights) * step * pixelisation.pixel_area / cells.pixel_area)
    return centres.T, summed(values[::step]) / weight, fill, cells


def _sky_covariance(directions: NDArray, cells: Healpix, slope: float, width: float) -> tuple[NDArray, float]:
    """The covariance between the cells of a power law from ell 2, and its variance in the octave of their size."""
    ell = np.arange(2, 8 * cells.nside + 1)
    terms = (2 * ell + 1) / (ell * (ell + 1)) * ell**slope * np.exp(-((ell * width * cells.pixel_rad) ** 2))
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    chords = np.sqrt(np.maximum(2 - 2 * unit @ unit.T, 0))
    grid = np.linspace(0, chords.max(), 5000)
    correlation = np.polynomial.legendre.legval(1 - grid**2 / 2, np.pad(terms, (2, 0)))
    return np.interp(chords, grid, correlation), float(2 * cells.nside) ** slope
