"""Filters on maps, and their bias on spectra. They fit with a window's weights, so masked pixels play no part.

A filter takes maps (nbatch, ncomp, npix) and returns filtered copies. The pixels are those of a `WindowedField`: where
its `window` has weight or, if Q and U have a window of their own, its `polarisation_window`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.mapmaking.templates import RCOND, Templates
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, joint_pixels
from cmbmaster.sphere.transforms import Patch, alm_degrees, cross_spectra

MapFilter = Callable[[NDArray], NDArray]
T, QU, ALL = slice(0, 1), slice(1, 3), slice(None)  # parts of a map's components
_PART_OF_LENGTH = {1: T, 2: QU, 3: ALL}
_ROUNDING = 1e-6  # of a template in single precision: if earlier filters leave less of it, they have removed it


@dataclass(frozen=True, eq=False)
class _Fit:
    """A linear fit of k templates to one `part` of the maps' components.

    `templates` and `fitting` are both (k, components of the part, npix). The product of `fitting` with a map gives the
    templates' amplitudes.
    """

    part: slice
    templates: NDArray
    fitting: NDArray

    @classmethod
    def least_squares(cls, part: slice, templates: NDArray, weights: NDArray) -> "_Fit":
        """Return the fit that minimises the squared residual, with these `weights` (npix,)."""
        weighted = templates * weights
        inverse = np.linalg.pinv(_products(weighted, templates), rcond=RCOND, hermitian=True)
        return cls(part, templates, np.tensordot(inverse, weighted, axes=1))


class Projection:
    """A filter that subtracts the best fit of a few templates. `projection_bias` gives its effect on spectra."""

    def __init__(self, fits: Sequence[_Fit]) -> None:
        self.fits = fits

    def __call__(self, maps: NDArray) -> NDArray:
        """Return maps (nbatch, ncomp, npix) less the fit to each."""
        filtered = maps.copy()
        for fit in self.fits:
            for values in filtered[:, fit.part]:
                values -= _fitted(fit.fitting, values, fit.templates)
        return filtered


class _EachComponent:
    """A filter that fits each component of the maps on its own. Each part of the components has its `Templates`."""

    def __init__(self, parts: Sequence[tuple[slice, Templates]]) -> None:
        self.parts = parts

    def __call__(self, maps: NDArray) -> NDArray:
        filtered = maps.copy()
        for part, templates in self.parts:
            values = maps[:, part]
            if values.size:  # maps of T have no Q and U
                columns = values.reshape(-1, values.shape[-1]).T
                filtered[:, part] = templates(columns).T.reshape(values.shape)
        return filtered


def multipole_filter(window: Window, *, dipole: bool, polarisation_window: Window | None = None) -> Projection:
    """Return a filter that removes the monopole from T, and the dipole too if asked, as fitted over a window."""
    pixels, weights, _ = _fit_weights(window, polarisation_window)
    basis = np.ones((1, len(pixels)))
    if dipole:
        basis = np.vstack([basis, window.pixelisation.centres(pixels).T])
    return Projection([_Fit.least_squares(T, basis[:, None], weights)])


def template_filter(
    window: Window,
    templates: Sequence[NDArray],
    polarisation_window: Window | None = None,
    after: Sequence[MapFilter] = (),
) -> Projection:
    """Return a filter that deprojects templates, all in one fit. Each has an amplitude in T, and one in Q and U.

    Parameters
    ----------
    window, polarisation_window
        The weights of the fit. The second is for Q and U, if they have their own.
    templates
        Each is T (1, npix), Q and U (2, npix) or all three, in any unit. Values without weight may be NaN.
    after
        The filters that the maps have been through before this one. The templates go through them too, or a map that
        holds a template would be left with the part of it that they took.
    """
    _, t_weights, qu_weights = _fit_weights(window, polarisation_window)
    t_templates: list[NDArray] = []
    qu_templates: list[NDArray] = []
    parts = [(T, t_weights, t_templates), (QU, qu_weights, qu_templates)]

    for template in templates:
        given = np.zeros((3, template.shape[-1]))
        given[_PART_OF_LENGTH[len(template)]] = template
        given[T, t_weights == 0] = 0
        given[QU, qu_weights == 0] = 0
        filtered = given
        for step in after:
            filtered = step(filtered[None])[0]

        for part, weights, kept in parts:
            size = _norm(filtered[part], weights)
            if size > _ROUNDING * _norm(given[part], weights):
                kept.append(filtered[part] / size)
    return Projection([_Fit.least_squares(part, np.array(kept), weights) for part, weights, kept in parts if kept])


def stripes_filter(
    window: Window, angle_deg: float, width_arcmin: float | None, polarisation_window: Window | None = None
) -> MapFilter:
    """Return a filter that removes the mean of each stripe from each of T, Q and U.

    A stripe is a band of latitude about a pole that is 90° from the window's centre.

    Parameters
    ----------
    window, polarisation_window
        The weights of the means. The second is for Q and U, if they have their own.
    angle_deg
        The stripes run east-west at 0, and turn towards north as this grows.
    width_arcmin
        The width of a stripe. None is one pixel.
    """
    pixels, t_weights, qu_weights = _fit_weights(window, polarisation_window)
    directions = window.pixelisation.centres(pixels)
    centre = t_weights @ directions / t_weights.sum()
    if np.linalg.norm(centre) < 0.1:
        raise InputError("filters: stripes need a window with a centre, and this one surrounds the sky")

    lon = np.arctan2(centre[1], centre[0])
    lat = np.arcsin(centre[2] / np.linalg.norm(centre))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    pole = north * np.cos(np.radians(angle_deg)) - east * np.sin(np.radians(angle_deg))
    width_rad = np.radians(width_arcmin / 60) if width_arcmin else window.pixelisation.pixel_rad
    stripes = np.floor(np.arcsin(np.clip(directions @ pole, -1, 1)) / width_rad)

    constant = np.ones((len(stripes), 1))
    t_means = Templates(stripes, constant, t_weights)
    if qu_weights is t_weights:
        return _EachComponent([(ALL, t_means)])
    return _EachComponent([(T, t_means), (QU, Templates(stripes, constant, qu_weights))])


def removed_patterns(filters: Sequence[MapFilter], ncomp: int, npix: int) -> Iterator[NDArray]:
    """Yield maps (ncomp, npix) whose combinations are all that the `filters` can take from a map."""
    for step in filters:
        if isinstance(step, Projection):
            found = [(fit.part, template) for fit in step.fits for template in fit.templates]
        else:
            assert isinstance(step, _EachComponent)
            found = []
            for part, templates in step.parts:
                found += product([slice(row, row + 1) for row in range(ncomp)[part]], templates.patterns)
        for part, template in found:
            pattern = np.zeros((ncomp, npix), np.float32)
            pattern[part] = template
            yield pattern


def projection_bias(
    a: WindowedField, filters_a: Sequence[Projection], b: WindowedField, filters_b: Sequence[Projection], cl: NDArray
) -> NDArray:
    """Return the mean change (ncomp², lmax + 1) in µK² that two fields' filters make to their pseudo-spectra.

    A fit also takes whatever of the sky happens to look like its templates (Elsner, Leistedt & Peiris 2017).

    Parameters
    ----------
    a, b
        The two fields, which may be the same.
    filters_a, filters_b
        The filters of each, in order.
    cl
        (ncomp², lmax + 1): the spectra between the two maps in µK², beams included.
    """
    lmax = a.lmax
    cl = cl.reshape(a.ncomp, a.ncomp, -1)
    templates_a, fitting_a = _as_one_fit(a, filters_a)
    templates_b, fitting_b = _as_one_fit(b, filters_b)
    alm_a = a.transform(templates_a)
    alm_b = b.transform(templates_b)

    # (a - fit of a) × (b - fit of b) - a × b = fit of a × (fit of b - b) - a × fit of b
    bias = np.zeros(cl.shape)
    for template, fitting in zip(alm_a, fitting_a, strict=True):
        sky_b = _correlated_sky(a, fitting, b, cl)
        bias += cross_spectra(template, _fitted(fitting_b, sky_b, alm_b) - b.transform(sky_b), lmax)
    for template, fitting in zip(alm_b, fitting_b, strict=True):
        sky_a = _correlated_sky(b, fitting, a, cl.transpose(1, 0, 2))
        bias -= cross_spectra(a.transform(sky_a), template, lmax)
    return bias.reshape(a.ncomp**2, -1)


def white_noise_bias(field: WindowedField, filters: Sequence[Projection], variance: NDArray) -> NDArray:
    """Return the mean change (ncomp², lmax + 1) in µK² that a field's filters make to its pseudo-spectra of noise.

    The noise is white, with this `variance` (ncomp, npix) in µK².
    """
    templates, fitting = _as_one_fit(field, filters)
    alm = field.transform(templates)
    bias = np.zeros((field.ncomp, field.ncomp, field.lmax + 1))
    for template, own_fitting in zip(alm, fitting, strict=True):
        noise = own_fitting * variance  # the mean of the map times this template's amplitude
        half = cross_spectra(template, _fitted(fitting, noise, alm) / 2 - field.transform(noise), field.lmax)
        bias += half + half.transpose(1, 0, 2)
    return bias.reshape(field.ncomp**2, -1)


def _fit_weights(window: Window, polarisation_window: Window | None) -> tuple[NDArray, NDArray, NDArray]:
    """Return a field's pixels (npix,), and at those the weights of T and of Q and U. Equal weights are one object."""
    if polarisation_window is None or polarisation_window.equals(window):
        weights = window.weights * window.relative_areas
        return window.pixels, weights, weights
    pixels = joint_pixels(window, polarisation_window)
    both = np.zeros((2, len(pixels)))
    for row, each in zip(both, (window, polarisation_window), strict=True):
        row[np.searchsorted(pixels, each.pixels)] = each.weights * each.relative_areas
    return pixels, both[0], both[1]


def _norm(values: NDArray, weights: NDArray) -> float:
    """Return the root of the weighted sum of squares of `values` (components, npix)."""
    return float(np.sqrt(np.sum(values**2 @ weights)))


def _products(left: NDArray, right: NDArray) -> NDArray:
    """Return the scalar products (j, k) of maps (j, components, npix) with maps (k, components, npix)."""
    return np.tensordot(left, right, axes=([1, 2], [1, 2]))


def _fitted(fitting: NDArray, values: NDArray, templates: NDArray) -> NDArray:
    """Return the sum of k `templates`, as maps or as alm, with the amplitudes that `fitting` finds in one map."""
    amplitudes = np.tensordot(fitting, values, axes=2)
    return np.tensordot(amplitudes, templates, axes=1)


def _as_one_fit(field: WindowedField, filters: Sequence[Projection]) -> tuple[NDArray, NDArray]:
    """Return the `templates` and `fitting` (k, ncomp, npix) of one fit that does what the filters do in turn."""
    shape = field.ncomp, len(field.pixels)
    templates = np.zeros((0, *shape))
    fitting = np.zeros((0, *shape))
    for projection in filters:
        for fit in projection.fits:
            new_templates, new_fitting = np.zeros((2, len(fit.templates), *shape))
            new_templates[:, fit.part] = fit.templates
            new_fitting[:, fit.part] = fit.fitting
            # This fit sees the map only after the earlier ones were subtracted.
            new_fitting -= np.tensordot(_products(new_fitting, templates), fitting, axes=1)
            templates = np.concatenate([templates, new_templates])
            fitting = np.concatenate([fitting, new_fitting])
    return templates, fitting


def _correlated_sky(fitted: WindowedField, fitting: NDArray, other: WindowedField, cl: NDArray) -> NDArray:
    """Return the mean (ncomp, npix) of the `other` field's map times one amplitude of the `fitted` field's.

    That amplitude is the product of the map with `fitting` (ncomp, npix). `cl` is (fitted, other, ell).
    """
    lmax = fitted.lmax
    patch = Patch(fitted.window.pixelisation, fitted.pixels)
    alm = patch.analyse(fitting[None] / patch.areas, lmax)[0]
    correlated = np.einsum("xyn,xn->yn", cl[..., alm_degrees(lmax)], alm)
    return Patch(other.window.pixelisation, other.pixels).synthesise(correlated[None], lmax)[0]
