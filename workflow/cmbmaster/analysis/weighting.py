"""The optimal weights of some maps: what they assume, and the kernel that follows.

The weights assume the theory, the white noise and the processing. Whatever is wrong in those costs variance and no
bias. Only a gross excess of power costs much, as of foregrounds or of noise that is not white. So where the data show
one, it is rounded to a power of two in each octave of ell, and the weights are solved for once more with that added.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.optimal_windows import WeightingSize, weighting_size
from cmbmaster.analysis.protocol import Pairs
from cmbmaster.errors import InputError
from cmbmaster.mapmaking.map_filters import MapFilter, removed_patterns
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.spectra.components import auto_slice, outer
from cmbmaster.spectra.hand_over import OptimalRows
from cmbmaster.spectra.optimal import moments
from cmbmaster.spectra.optimal.matrices import ModeMatrix
from cmbmaster.spectra.optimal.model import BINNED, MapModel, Operator, moved
from cmbmaster.spectra.optimal.modes import common_axis
from cmbmaster.spectra.optimal.weights import Weights, solve
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, among, outermost
from cmbmaster.sphere.transforms import Patch, cross_spectra

log = logging.getLogger(__name__)

_LEAST_B = 1e-4  # of EE: the B that is assumed of a theory with none
_WHITE_BEYOND = 0.25  # of TT, and of EE, at lmax: the white noise that stands for the sky above it
_ROUNDING = 3e-6  # of T. If a matrix puts less of it into Q and U, that is under a thousandth of any B's power
_BORDER_LAYERS = 2  # of a CAR map's pixels, from which the pixel window cannot be divided out

# The data exceed the weights' model if some octave has so many times its power, and exceeds it by so many σ.
_EXCESS_FACTOR = 2.0
_EXCESS_SIGMAS = 6.0
_LEAST_MODES = 8  # in the first octave

_SKIES_BEYOND = 4  # that show what power from above lmax does
_REACH_BEYOND = 1.5  # times lmax


class Processing(Operator, Protocol):
    """An `Operator` that can also be applied to skies."""

    def __call__(self, skies: NDArray) -> NDArray:
        """Return the maps (..., component, pixel) of `skies` (..., component, sky pixel)."""


Terms = Sequence[tuple[NDArray, Processing | None]]


@dataclass(frozen=True, eq=False)
class MapToWeight:
    """What is known of one map when its weights are found. Maps are (component, pixel) at the field's pixels.

    Attributes
    ----------
    field, filters
        Its windows, of which only the outlines matter, and its filters on maps, whose templates get no weight.
    values
        The map in µK, or the mean of its splits.
    cl, beam
        (field, ell): the theory's TT, EE and BB in µK², and b_ell with any pixel window.
    variance
        Its white noise in µK², which may be 0.
    terms
        What it does to the sky, as `MapModel.terms`. None if it is the sky through the `beam`, or if that is unknown.
    is_noise_filtered
        Whether the noise has been through the same filters.
    covered
        For a map whose pixel window was divided out, the sorted pixels that have data, or all pixels if the `terms`
        hold that division.
    """

    field: WindowedField
    filters: Sequence[MapFilter]
    values: NDArray
    cl: NDArray
    beam: NDArray
    variance: NDArray
    terms: Terms | None = None
    is_noise_filtered: bool = False
    covered: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Weighting:
    """The `weights` of each map, and the `rows` of the statistic that they give."""

    weights: Sequence[Weights]
    rows: OptimalRows


def size_of(maps: Sequence[MapToWeight], pairs: Pairs, top: int | None) -> WeightingSize:
    """Return how large a task `find_weighting` would be. A `top` of None is the default."""
    fields = [each.field for each in maps]
    operators = [operator for each in maps for _, operator in _terms_of(each) if operator is not None]
    windows = [window for field in fields for window in (field.window, field.polarisation_window)]
    sky_pixels = reduce(np.union1d, [each.sky_pixels for each in operators] + [field.pixels for field in fields])
    nfields = fields[0].ncomp
    mixed = any(operator.mixes(row, 0) for operator in operators for row in range(1, nfields))
    return weighting_size(windows, sky_pixels, top, fields[0].lmax, nfields, pairs, mixed=mixed)


def find_weighting(maps: Sequence[MapToWeight], pairs: Pairs, top: int, *, is_exact: bool) -> Weighting:
    """Solve for the weights of the `maps` up to the multipole `top`, and for the kernel of each of the `pairs`.

    `is_exact` says that the maps' `terms` and filters are all that was done to the sky.
    """
    models = [_model_of(each) for each in maps]
    axis = common_axis(models)
    solved = [_solved(each, model, top, axis) for each, model in zip(maps, models, strict=True)]
    weights = [each for each, _ in solved]
    kernels = []
    for a, b in pairs:
        kernels.append(moments.kernel(solved[a][1], solved[b][1]))
        log.info("%d of %d kernels", len(kernels), len(pairs))
    del solved

    autos = auto_slice(maps[0].field.ncomp)
    row_sums = np.array([np.einsum("slsk->sl", kernels[pairs.index((a, a))])[autos] for a in range(len(maps))])
    row_sums[..., :2] = 0
    per_row_sum = 1 / np.where(row_sums > 0, row_sums, np.inf)
    scales = np.sqrt([_pseudo_gain(each, top) for each in maps] * per_row_sum)

    for kernel, (a, b) in zip(kernels, pairs, strict=True):
        beam_power = outer(maps[a].beam, maps[b].beam)
        kernel *= outer(scales[a], scales[b])[..., None, None] / np.where(beam_power != 0, beam_power, np.inf)
    assumed = np.array([each.assumed for each in weights])
    rows = OptimalRows(
        kernels=np.array(kernels, np.float32),
        is_exact=is_exact,
        scales=scales,
        assumed=assumed * [outer(each, each) for each in scales],
        mode_fractions=assumed[:, autos] ** 2 * per_row_sum,
        beyond=_from_beyond_lmax(maps, models, weights, scales, pairs),
    )
    return Weighting(weights, rows)


def variance_of_splits(shape: NDArray, differences: Iterable[NDArray], field: WindowedField) -> NDArray:
    """Return the white noise (component, pixel) in µK² of the mean of some splits, whose variance has this `shape`.

    `differences` are those of the other splits from the first. A `shape` of zeros stands for even noise.
    """
    used = _within_windows(field)
    if not np.any(shape[used] > 0):
        shape = np.broadcast_to(1 / field.window.pixelisation.areas(field.pixels), used.shape)
    total, squares, count = np.zeros(used.shape), np.zeros(used.shape), 1
    for difference in differences:
        total += difference
        squares += difference**2
        count += 1
    measured = (squares - total**2 / count) / (count * (count - 1))
    levels = [np.mean(row[kept] / of[kept]) for row, of, kept in zip(measured, shape, used & (shape > 0), strict=True)]
    return np.asarray(np.reshape(levels, (-1, 1)) * shape)


def white_noise_of(field: WindowedField, weights: Weights, variance: NDArray) -> NDArray:
    """Return the mean spectra (spectrum, row) of the weighted alm of white noise with a `variance` at each pixel."""
    used = _within_windows(field)
    no_beam = [(np.ones((field.ncomp, field.lmax + 1)), None)]
    model = MapModel(field.window.pixelisation, field.pixels, used, no_beam, np.where(used, variance, 0))
    return moments.white_noise(weights, model)


def _within_windows(field: WindowedField) -> NDArray:
    """Return where (component, pixel) each component of a `field` has weight."""
    windows = [field.window, field.polarisation_window, field.polarisation_window]
    return np.array([among(field.pixels, window.pixels) for window in windows[: field.ncomp]])


def _terms_of(given: MapToWeight) -> Sequence[tuple[NDArray, Operator | None]]:
    """Return a map's `MapModel.terms`. T is weighted apart from Q and U if only rounding mixes them.

    Detectors at right angles cancel each other's T, and weighting all three together takes three times as long.
    """
    terms: list[tuple[NDArray, Operator | None]] = []
    for beam, operator in given.terms or [(given.beam, None)]:
        if operator is not None and given.field.ncomp == 3:
            skies = np.zeros((2, 3, len(operator.sky_pixels)))
            skies[0, 0], skies[1, 1] = Seed(0, "mixing", 0).rng().standard_normal(skies[:, 0].shape)
            of_t, of_q = moved(operator(skies), operator.pixels, given.field.pixels)
            if max(of_t[1:].std() - _ROUNDING * of_t[0].std(), of_q[0].std() - _ROUNDING * of_q[1].std()) <= 0:
                terms.append((beam, _Unmixed(operator)))
                continue
        terms.append((beam, operator))
    return terms


class _Unmixed:
    """An `operator` that is declared to keep T apart from Q and U."""

    def __init__(self, operator: Operator) -> None:
        self.pixels = operator.pixels
        self.sky_pixels = operator.sky_pixels
        self.transposed = operator.transposed

    def mixes(self, row_component: int, column_component: int) -> bool:
        """Return whether a component of the sky may reach a component of the map."""
        return (row_component == 0) == (column_component == 0)


def _model_of(given: MapToWeight) -> MapModel:
    """Return what the weights assume of a map, but for its sky."""
    field = given.field
    grid = field.window.pixelisation
    used = _within_windows(field)
    if given.covered is not None:
        inner = np.zeros(grid.npix, bool)
        inner[given.covered] = True
        for _ in range(_BORDER_LAYERS):
            inner[outermost(grid, inner)] = False
        used &= inner[field.pixels]
        if not used.any(axis=1).all():
            raise InputError(
                f"optimal weights leave out {_BORDER_LAYERS} pixels along the border of a CAR map's data, and the "
                "window has no others. Make it larger, or use finer pixels."
            )

    # Weights that knew the sky to end at lmax would be rough, and a real sky's finer scales would leak into every band.
    last = (given.cl * given.beam**2)[[0, 1, 1][: field.ncomp], -1:]
    variance = np.where(used, given.variance, 0.0) + _WHITE_BEYOND * last / grid.areas(field.pixels)

    templates = np.array(list(removed_patterns(given.filters, field.ncomp, len(field.pixels))))
    return MapModel(
        grid,
        field.pixels,
        used,
        _terms_of(given),
        variance,
        noise_filtered=BINNED if given.terms and given.is_noise_filtered else 0.0,
        templates=templates * used if len(templates) else None,
    )


def _solved(given: MapToWeight, model: MapModel, top: int, axis: NDArray) -> tuple[Weights, ModeMatrix]:
    """Return a map's weights and their response, with any gross excess of the data's power assumed as well."""
    cl = given.cl.copy()
    cl[2:] = np.maximum(cl[2:], _LEAST_B * cl[1:2])
    weights, response = solve(model, cl, top, axis)

    alm = weights.alm(np.where(model.used, given.values, 0))
    measured = np.einsum("ffl->fl", cross_spectra(alm, alm, top))
    assumed = weights.assumed[auto_slice(model.ncomp)]
    fractions = [model.pixelisation.sky_fraction(model.pixels[used]) for used in model.used]
    excess = np.array([_excess(*each, model.lmax) for each in zip(measured, assumed, fractions, strict=True)])
    if not excess.any():
        return weights, response

    log.info("The map has up to %.0f times the power that was assumed. Solving again.", 1 + excess.max())
    del weights, response
    levels = model.variance * model.pixelisation.areas(model.pixels)
    noise = np.array([[np.median(row[used])] for row, used in zip(levels, model.used, strict=True)])
    return solve(replace(model, noise_cl=excess * (cl * given.beam**2 + noise)), cl, top, axis)


def _excess(measured: NDArray, assumed: NDArray, sky_fraction: float, lmax: int) -> NDArray:
    """Return the fraction (lmax + 1,) by which a `measured` statistic (row,) exceeds the `assumed` one, coarsely.

    It is 0 unless the excess is gross, so that the weights of a map that is like the theory do not depend on it.
    """
    top = len(measured) - 1
    edges = [2]
    edge = max(4, round(np.sqrt(_LEAST_MODES / sky_fraction)))
    while edge < 0.75 * top:
        edges.append(edge)
        edge *= 2
    ratio_by_row = measured / np.where(assumed > 0, assumed, np.inf)

    centres, ratios, limits = [], [], []
    for start, stop in pairwise([*edges, top + 1]):
        ell = np.arange(start, stop)
        modes = 2 * ell + 1
        centres.append(np.average(np.log(ell), weights=modes))
        ratios.append(np.average(ratio_by_row[ell], weights=modes))
        limits.append(max(_EXCESS_FACTOR, 1 + _EXCESS_SIGMAS * np.sqrt(2 / (sky_fraction * modes.sum()))))
    if not np.any(np.greater(ratios, limits)):
        return np.zeros(lmax + 1)
    doublings = np.round(np.log2(np.maximum(ratios, 1)))
    return np.asarray(2 ** np.interp(np.log(np.maximum(np.arange(lmax + 1), 1)), centres, doublings) - 1)


def _pseudo_gain(given: MapToWeight, top: int) -> NDArray:
    """Return the pseudo-spectra (field, row) that a map's windows and beam make of a flat C_ell of 1."""
    field = given.field
    windows: list[Window] = [field.window, field.polarisation_window, field.polarisation_window]
    return np.array([[each.fsky * each.moment(2)] for each in windows[: field.ncomp]]) * given.beam[:, : top + 1] ** 2


def _from_beyond_lmax(
    maps: Sequence[MapToWeight], models: Sequence[MapModel], weights: Sequence[Weights], scales: NDArray, pairs: Pairs
) -> NDArray:
    """Return `OptimalRows.beyond`, from a few skies of one field each, whose power falls on as it does at lmax.

    The weights shun all the E and T that they know of, so the kernel's last columns would understate this.
    """
    nfields, lmax, top = models[0].ncomp, models[0].lmax, weights[0].top
    seeds = [Seed(0, "beyond lmax", number) for number in range(_SKIES_BEYOND)]
    past = np.arange(round(_REACH_BEYOND * lmax) + 2) - lmax
    span = max(1, lmax // 8)

    alms = []
    for given, model, own in zip(maps, models, weights, strict=True):
        earlier, last = (given.cl * given.beam**2)[:, [lmax - span, lmax]].T
        fall = np.minimum(last / np.where(earlier > 0, earlier, np.inf), 1)
        amplitudes = fall[:, None] ** (np.maximum(past, 0) / (2 * span)) * (past > 0)
        skies = SkyModel(np.eye(nfields)[:, :, None, None] * amplitudes[:, None])
        patch = Patch(model.pixelisation, model.sky_pixels).at_centres
        seen = _observed(given, model, patch.synthesise(skies.draw(seeds, "sky"), skies.lmax))
        alms.append(own.alm(seen).reshape(len(seeds), nfields, nfields, -1))

    beyond = np.zeros((len(pairs), nfields, nfields**2, top + 1))
    for of_pair, (a, b) in zip(beyond, pairs, strict=True):
        for number, sky in np.ndindex(len(seeds), nfields):
            of_pair[sky] += cross_spectra(alms[a][number, sky], alms[b][number, sky], top).reshape(-1, top + 1)
        of_pair *= outer(scales[a], scales[b]) / len(seeds)
    return beyond


def _observed(given: MapToWeight, model: MapModel, skies: NDArray) -> NDArray:
    """Return the maps (n, component, pixel) of smoothed `skies` at the `model`'s sky pixels, with beams as at lmax."""
    per_beam = 1 / np.where(given.beam[:, -1:] != 0, given.beam[:, -1:], np.inf)
    maps = np.zeros((*skies.shape[:-1], len(model.pixels)))
    for beam, operator in given.terms or [(given.beam, None)]:
        if operator is None:
            seen = moved(skies, model.sky_pixels, model.pixels)
        else:
            seen = moved(operator(moved(skies, model.sky_pixels, operator.sky_pixels)), operator.pixels, model.pixels)
        maps += beam[:, -1:] * per_beam * seen
    return maps
