"""The data's maps against the model, which has a sky in every pixel and no power beyond lmax."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import MAX_LEAK, Check
from cmbmaster.mapmaking.map_filters import multipole_filter
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BB, EE, TT
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix

FALSE_ALARM = 1e-4  # for the monopole and dipole, whose errors are only modelled
MAX_FILLED = 1e-3  # the fraction of the window's weight, and so of the power, that may be lost
MAX_MULTIPOLE_BIAS = 0.3  # in σ
_FILL_VALUES = 3
_CELLS = (20, 400)
_SAMPLED_PIXELS = 500_000
# The models of the cells' covariance: slopes of Dl, widths of a smoothing in cells, and white parts.
_SLOPES, _WIDTHS, _WHITE = (0.0, -1.0), (0.3, 0.8), (0.003, 0.05, 1.0)


@dataclass(frozen=True, eq=False)
class Windowed:
    """One map as it is analysed, after any filters on maps."""

    name: str
    window: Window
    values: NDArray  # (component, pixel), at the window's pixels
    pseudo: NDArray  # (spectrum, ell)
    binnings: Sequence[Bins]
    split_noise: NDArray | None = None  # like `pseudo`, which is then a cross-spectrum and scatters with this too

    def in_sigma(self, change: NDArray, pseudo: NDArray) -> tuple[float, str]:
        """The largest `change` of a spectrum `pseudo`, both (ell,), in a reported bin over its error, and where."""
        return max(self._in_sigma(change, pseudo, bins) for bins in self.binnings)

    def _in_sigma(self, change: NDArray, pseudo: NDArray, bins: Bins) -> tuple[float, str]:
        error = np.abs(bins.P @ pseudo) * np.sqrt(2 / (bins.modes * self.window.mode_fraction))
        size = bins.reported * np.abs(bins.P @ change) / np.where(error > 0, error, np.inf)
        worst = np.argmax(size)
        return float(size[worst]), f"ℓ = {bins.edges[worst]}–{bins.edges[worst + 1] - 1}"


def constant_regions(name: str, window: Window, values: NDArray, remedy: str) -> Check:
    """A value far commoner than the others marks pixels with no data. A quantised map has many as common.

    `values` (component, pixel) are T, Q and U, or both, in µK at the window's pixels.
    The map's `name` and the `remedy` go in the text.
    """
    step = -(-len(window.pixels) // _SAMPLED_PIXELS)
    weights = window.weights[::step] ** 2 * window.relative_areas[::step]
    for letter, row in zip("QU" if len(values) == 2 else "TQU", values[:, ::step], strict=False):
        levels, counts = np.unique(row, return_counts=True)
        order = np.argsort(counts)[::-1][: _FILL_VALUES + 1]
        usual = counts[order[-1]] if len(order) > _FILL_VALUES else 0
        filled = np.isin(row, levels[order[counts[order] > 5 * usual + 3]])
        if (lost := weights[filled].sum() / weights.sum()) > MAX_FILLED:
            text = (
                f"{name}: {letter} is exactly {levels[order[0]]:.6g} µK in {lost:.1%} of the window. Those pixels "
                f"are probably unobserved, and lower the power by as much. {remedy}"
            )
            return Check("Constant regions", False, float(lost), text)
    return Check("Constant regions", True, 0.0, f"{name}: there are none under the window.")


def monopole_and_dipole(data: Windowed, remedy: str, *, monopole_removed: bool = False) -> Check:
    """It fails if they are more than the map's own fluctuations explain, and large enough to move a band.

    The `remedy` is added to the text if so. With `monopole_removed` only the dipole is tested.
    """
    name, fit = "Monopole and dipole", fit_multipoles(data.window, data.values[0], monopole=not monopole_removed)
    if fit is None or fit.pte > FALSE_ALARM:
        return Check(name, True, 0.0, f"{data.name}: none stands out from the sky.")
    removed = multipole_filter(data.window, dipole=True)(data.values[None, :1])
    both = np.concatenate([removed, data.values[None, :1]])
    without = WindowedField(data.window, data.pseudo.shape[1] - 1).with_map(both).temperature_spectra()
    size, where = data.in_sigma(without[1] - without[0], without[0])
    text = (
        f"{data.name}: a monopole of {fit.monopole:.3g} µK and a dipole of {fit.dipole:.3g} µK leak through the "
        f"window, by up to {size:.2g} σ (TT {where}; limit {MAX_MULTIPOLE_BIAS})."
    )
    passed = size <= MAX_MULTIPOLE_BIAS
    return Check(name, passed, size, text if passed else f"{text} {remedy}")


def beyond_lmax(data: Windowed, coupling: NDArray, noise_variance: NDArray, remedy: str) -> Check:
    """The variance that the multipoles to lmax do not hold lies beyond them, and the window brings some back.

    `coupling` is the temperature kernel (ell, ell). `noise_variance` (component, pixel), in µK², is white noise that
    is modelled, or for a map in splits all its noise. The `remedy` is added to the text if it fails.
    """
    weights = data.window.weights**2 * data.window.relative_areas
    shrunk = np.average(data.window.relative_areas, weights=weights)  # the pixels under it, against the largest
    npix = round(4 * np.pi / data.window.pixelisation.pixel_area / shrunk)  # and so the number of modes
    weights /= shrunk
    power, noise = (4 * np.pi * (each @ weights) / npix for each in (data.values**2, noise_variance))
    total, sizes = data.pseudo, []
    if data.split_noise is not None:
        total, power, noise = total + data.split_noise, power - noise, 0 * noise
    for label, spectra, rows in (("TT", [TT], [0]), ("EE and BB", [EE, BB], [1, 2]))[: min(len(data.values), 2)]:
        pseudo, variance, white = data.pseudo[spectra].mean(axis=0), power[rows].mean(), noise[rows].mean()
        leak = _leak(pseudo, coupling, weights.sum() / npix, npix, variance, white)
        sizes.append((*data.in_sigma(leak, total[spectra].mean(axis=0)), label))
    size, where, label = max(sizes)
    text = f"{data.name}: what the map holds beyond lmax adds about {size:.2g} σ ({label} {where}; limit {MAX_LEAK})."
    return Check("Power from beyond lmax", size <= MAX_LEAK, size, text if size <= MAX_LEAK else f"{text} {remedy}")


def _leak(pseudo: NDArray, coupling: NDArray, gain: float, npix: int, variance: float, noise: float) -> NDArray:
    """What power beyond lmax adds to a pseudo-spectrum. `gain` is the sum of a whole row of the kernel.

    That power is taken as white, at the level that accounts for the windowed map's `variance`. If it falls
    instead, it is concentrated just past lmax, and there adds as much as the spectrum's last level would.
    """
    modes, inside = 2 * np.arange(len(pseudo)) + 1.0, coupling.sum(axis=1)
    missing = np.maximum(gain - inside, 0)
    unexplained = variance - modes @ (pseudo * (1 + missing / inside))
    room = gain * (npix - modes.sum()) - modes @ (missing * (1 + missing / inside))
    white, tail = noise / (gain * npix), slice(-max(2, len(pseudo) // 16), None)
    last = max(float(np.mean(pseudo[tail] / inside[tail])) - white, 0)
    level = float(np.clip(unexplained / room - white, 0, last))
    near = np.clip(10 * level - 0.3 * (last + white), 0, last) * np.maximum(
        missing - missing[: len(missing) // 2].min(), 0
    )
    return np.maximum(level * missing, near)


@dataclass(frozen=True)
class Multipoles:
    """A fitted monopole and the length of a fitted dipole, in µK."""

    monopole: float
    dipole: float
    pte: float  # the chance that a sky with neither gives a fit as far from zero


def fit_multipoles(window: Window, values: NDArray, *, monopole: bool = True) -> Multipoles | None:
    """Generalised least squares on the map's means in large cells, whose covariance is fitted too.

    None if the window is too small. Without `monopole` the chance is that of the dipole alone.

    `values` (n,) is T in µK at the window's pixels.
    """
    directions, means, fill, cells = _cells(window, values)
    if len(means) < _CELLS[0] or not np.ptp(means):
        return None
    templates = np.column_stack([np.ones(len(means)), directions, means])
    fits = []
    for slope, width in product(_SLOPES, _WIDTHS):
        sky, small_scales = _sky_covariance(directions, cells, slope, width)
        for white in _WHITE:
            root = np.linalg.cholesky(sky + np.diag(small_scales * (white / fill + 0.3 * (1 - fill))))
            whitened = scipy.linalg.solve_triangular(root, templates, lower=True)
            triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
            variance = triangle[4, 4] ** 2 / (len(means) - 4) + 1e-300
            volume = 2 * np.log(np.diag(root)).sum() + 2 * np.log(np.abs(np.diag(triangle)[:4])).sum()
            fits.append(((len(means) - 4) * np.log(variance) + volume, variance, triangle))
    _, variance, triangle = min(fits, key=lambda fit: fit[0])
    amplitudes, tested = np.linalg.solve(triangle[:4, :4], triangle[:4, 4]), triangle[0 if monopole else 1 : 4, 4]
    pte = scipy.special.fdtrc(len(tested), len(means) - 4, np.mean(tested**2) / variance)
    return Multipoles(float(amplitudes[0]), float(np.linalg.norm(amplitudes[1:])), float(pte))


def _cells(window: Window, values: NDArray) -> tuple[NDArray, NDArray, NDArray, Healpix]:
    """The centres and means of the finest HEALPix cells that are few enough, how full each is, and their grid."""
    step = -(-len(values) // _SAMPLED_PIXELS)
    pixelisation, weights, areas = window.pixelisation, window.weights[::step], window.relative_areas[::step]
    directions = pixelisation.centres(window.pixels[::step])
    cells = Healpix(min(pixelisation.nyquist_ell // 3, max(1, int(np.sqrt(_CELLS[1] / 12 / window.fsky)))))
    while len((found := np.unique(cells.pixels_towards(directions), return_inverse=True))[0]) > _CELLS[1]:
        cells = Healpix(int(0.8 * cells.nside))
    summed = (*directions.T, values[::step], 1, weights)
    sums = np.array([np.bincount(found[1], areas * weights * each) for each in summed])
    fill = np.minimum(1, sums[4] ** 2 / sums[5] * step * pixelisation.pixel_area / cells.pixel_area)
    return (sums[:3] / sums[4]).T, sums[3] / sums[4], fill, cells


def _sky_covariance(directions: NDArray, cells: Healpix, slope: float, width: float) -> tuple[NDArray, float]:
    """That of a power law from ell 2 between the cells, and the variance in the octave of their size."""
    ell, cell = np.arange(2, 8 * cells.nside + 1), cells.pixel_rad
    terms = (2 * ell + 1) / (ell * (ell + 1)) * ell**slope * np.exp(-((ell * width * cell) ** 2))
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    chords = np.sqrt(np.maximum(2 - 2 * unit @ unit.T, 0))
    grid = np.linspace(0, chords.max(), 5000)
    correlation = np.polynomial.legendre.legval(1 - grid**2 / 2, np.pad(terms, (2, 0)))
    return np.interp(chords, grid, correlation), float(2 * cells.nside) ** slope
