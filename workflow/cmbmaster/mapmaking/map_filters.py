"""Filters on maps. They fit over a window with its weights, so that masked pixels play no part.

A filter takes maps (nbatch, ncomp, npix) at the pixels of a `WindowedField`: those where its `window` or, if Q and U
have their own, its `polarisation_window` has weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.mapmaking.templates import RCOND, Templates
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, joint_pixels
from cmbmaster.sphere.transforms import Patch, alm_degrees, cross_spectra

MapFilter = Callable[[NDArray], NDArray]
T, QU = slice(0, 1), slice(1, 3)
_ROUNDING = 1e-6  # of a template in single precision: if earlier filters leave less of it, they have removed it


def _fit_weights(window: Window, polarisation_window: Window | None) -> tuple[NDArray, NDArray, NDArray]:
    """The field's pixels, and at those the weights of T and of Q and U."""
    if polarisation_window is None or polarisation_window.equals(window):
        weights = window.weights * window.relative_areas
        return window.pixels, weights, weights
    pixels = joint_pixels(window, polarisation_window)
    both = np.zeros((2, len(pixels)))
    for row, each in zip(both, (window, polarisation_window), strict=True):
        row[np.searchsorted(pixels, each.pixels)] = each.weights * each.relative_areas
    return pixels, both[0], both[1]


@dataclass(frozen=True, eq=False)
class _Fit:
    """The amplitudes `fitting` · map of some `templates`, both (k, components, npix), in one `part` of the maps."""

    part: slice
    templates: NDArray
    fitting: NDArray

    @classmethod
    def least_squares(cls, part: slice, templates: NDArray, weights: NDArray) -> "_Fit":
        weighted = templates * weights
        gram = np.tensordot(weighted, templates, axes=([1, 2], [1, 2]))
        return cls(part, templates, np.tensordot(np.linalg.pinv(gram, rcond=RCOND, hermitian=True), weighted, axes=1))


class Projection:
    """Subtracts the best fit of a few templates. Its effect on a sky's spectra is known: see `projection_bias`."""

    def __init__(self, fits: Sequence[_Fit]) -> None:
        self.fits = fits

    def __call__(self, maps: NDArray) -> NDArray:
        filtered = maps.copy()
        for fit in self.fits:
            for values in filtered[:, fit.part]:
                values -= np.tensordot(np.tensordot(fit.fitting, values, axes=2), fit.templates, axes=1)
        return filtered


class _EachComponent:
    """Removes templates from each component in some parts of the maps, one component at a time."""

    def __init__(self, parts: Sequence[tuple[slice, Templates]]) -> None:
        self._parts = parts

    def __call__(self, maps: NDArray) -> NDArray:
        filtered = maps.copy()
        for part, templates in self._parts:
            if (values := maps[:, part]).size:
                filtered[:, part] = templates(values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)
        return filtered


def multipole_filter(window: Window, *, dipole: bool, polarisation_window: Window | None = None) -> Projection:
    """Removes the monopole, and the dipole if asked, from the temperature."""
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
    """Deprojects templates, all in one fit. Each has one amplitude in T, and another in Q and U together.

    Parameters
    ----------
    templates
        Each is T (1, npix), Q and U (2, npix) or all three, in any unit. Values without weight may be NaN.
    after
        The filters that the maps have been through before this one. The templates go through them too, or a map that
        holds a template would be left with the part of it that they took.
    """
    _, *weights = _fit_weights(window, polarisation_window)
    kept: tuple[list[NDArray], list[NDArray]] = [], []
    for template in templates:
        given = np.zeros((3, template.shape[-1]))
        given[{1: T, 2: QU, 3: slice(None)}[len(template)]] = template
        given[T, weights[0] == 0], given[QU, weights[1] == 0] = 0, 0
        filtered = given[None]
        for step in after:
            filtered = step(filtered)
        for found, part, weight in zip(kept, (T, QU), weights, strict=True):
            before, size = (np.sqrt(np.sum(each[part] ** 2 @ weight)) for each in (given, filtered[0]))
            if size > _ROUNDING * before:
                found.append(filtered[0, part] / size)
    parts = zip((T, QU), kept, weights, strict=True)
    return Projection([_Fit.least_squares(part, np.array(found), weight) for part, found, weight in parts if found])


def _as_one_fit(field: WindowedField, filters: Sequence[Projection]) -> tuple[NDArray, NDArray]:
    """Templates and fitting vectors (k, ncomp, npix) with which all the filters act at once, on the unfiltered map."""
    templates = fitting = np.zeros((0, field.ncomp, len(field.pixels)))
    for fit in (fit for each in filters for fit in each.fits):
        more = np.zeros((2, len(fit.templates), *templates.shape[1:]))
        more[:, :, fit.part] = fit.templates, fit.fitting
        more[1] -= np.tensordot(np.tensordot(more[1], templates, axes=([1, 2], [1, 2])), fitting, axes=1)
        templates, fitting = np.concatenate([templates, more[0]]), np.concatenate([fitting, more[1]])
    return templates, fitting


def _with_amplitude(source: WindowedField, fitting: NDArray, target: WindowedField, cl: NDArray) -> NDArray:
    """The mean of `target`'s map times the amplitude `fitting` · `source`'s map. `cl` is (source, target, ell)."""
    patch, lmax = Patch(source.window.pixelisation, source.pixels), source.lmax
    alm = patch.analyse(fitting[None] / patch.areas, lmax)[0]
    correlated = np.einsum("xyn,xn->yn", cl[..., alm_degrees(lmax)], alm)
    return Patch(target.window.pixelisation, target.pixels).synthesise(correlated[None], lmax)[0]


def projection_bias(
    a: WindowedField, filters_a: Sequence[Projection], b: WindowedField, filters_b: Sequence[Projection], cl: NDArray
) -> NDArray:
    """The mean change (ncomp², lmax + 1) in µK² that two fields' filters make to their pseudo-spectra.

    A fit also takes whatever of the sky happens to look like its templates (Elsner, Leistedt & Peiris 2017).
    `cl` (ncomp², lmax + 1) is the spectrum between the two maps in µK², beams included.
    """
    lmax, cl = a.lmax, cl.reshape(a.ncomp, a.ncomp, -1)
    (templates_a, fitting_a), (templates_b, fitting_b) = _as_one_fit(a, filters_a), _as_one_fit(b, filters_b)
    alm_a, alm_b, bias = a.transform(templates_a), b.transform(templates_b), np.zeros(cl.shape)
    for template, fitting in zip(alm_a, fitting_a, strict=True):
        sky = _with_amplitude(a, fitting, b, cl)
        in_both = np.tensordot(np.tensordot(fitting_b, sky, axes=2), alm_b, axes=1)
        bias += cross_spectra(template, in_both - b.transform(sky), lmax)
    for template, fitting in zip(alm_b, fitting_b, strict=True):
        bias -= cross_spectra(a.transform(_with_amplitude(b, fitting, a, cl.transpose(1, 0, 2))), template, lmax)
    return bias.reshape(a.ncomp**2, -1)


def white_noise_bias(field: WindowedField, filters: Sequence[Projection], variance: NDArray) -> NDArray:
    """As `projection_bias`, for the auto-spectra of white noise with this `variance` (ncomp, npix) in µK²."""
    templates, fitting = _as_one_fit(field, filters)
    alm, bias = field.transform(templates), np.zeros((field.ncomp, field.ncomp, field.lmax + 1))
    for template, noise in zip(alm, (each * variance for each in fitting), strict=True):
        in_both = np.tensordot(np.tensordot(fitting, noise, axes=2), alm, axes=1)
        half = cross_spectra(template, in_both / 2 - field.transform(noise), field.lmax)
        bias += half + half.transpose(1, 0, 2)
    return bias.reshape(field.ncomp**2, -1)


def multipole_bias(field: WindowedField, cl: NDArray, *, dipole: bool) -> NDArray:
    """`projection_bias` for the auto-spectra of a field whose one filter is `multipole_filter`."""
    filters = [multipole_filter(field.window, dipole=dipole, polarisation_window=field.polarisation_window)]
    return projection_bias(field, filters, field, filters, cl)


def stripes_filter(
    window: Window, angle_deg: float, width_arcmin: float | None, polarisation_window: Window | None = None
) -> MapFilter:
    """Removes the mean of each stripe: a band of latitude about a pole 90° from the window's centre.

    They run east-west at `angle_deg` 0, and turn towards north as it grows. By default they are one pixel wide.
    """
    pixels, weights, polarisation_weights = _fit_weights(window, polarisation_window)
    directions = window.pixelisation.centres(pixels)
    centre = weights @ directions / weights.sum()
    if np.linalg.norm(centre) < 0.1:
        raise InputError("filters: stripes need a window with a centre, and this one surrounds the sky")
    lon, lat = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2] / np.linalg.norm(centre))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    pole = north * np.cos(np.radians(angle_deg)) - east * np.sin(np.radians(angle_deg))
    width = np.radians(width_arcmin / 60) if width_arcmin else window.pixelisation.pixel_rad
    stripes = np.floor(np.arcsin(np.clip(directions @ pole, -1, 1)) / width)
    ones = np.ones((len(stripes), 1))
    if polarisation_weights is weights:
        return _EachComponent([(slice(None), Templates(stripes, ones, weights))])
    return _EachComponent(
        [(T, Templates(stripes, ones, weights)), (QU, Templates(stripes, ones, polarisation_weights))]
    )
