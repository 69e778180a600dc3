"""Templates on maps, against plain least squares and a sum over every mode of the sky."""

import numpy as np
import pytest

from cmbmaster.mapmaking.map_filters import multipole_filter, projection_bias, stripes_filter, template_filter
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, alm_degrees

GRID, LMAX = Healpix(4), 6
X, Y, Z = GRID.centres(np.arange(GRID.npix)).T
WINDOWS = [Window.from_map(np.maximum(each, 0)) for each in (Z + 0.3, Z + 0.4 * X, Z + 0.5 * Y + 0.2)]
PIXELS = np.union1d(WINDOWS[0].pixels, WINDOWS[1].pixels)


def drawn(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, len(PIXELS)))


def test_t_and_polarisation_each_lose_their_weighted_least_squares_fit():
    (sky,), (whole, t, qu) = drawn(1, 1, 3), drawn(2, 3, 3)
    weights = [each.to_map()[PIXELS] for each in WINDOWS[:2]]
    holed = np.where(weights[0] > 0, 1e-9 * t[:1], np.nan)
    (found,) = template_filter(WINDOWS[0], [whole, holed, 1e9 * qu[1:], 2 * whole], WINDOWS[1])(sky[None])
    for part, basis, weight in ((slice(0, 1), [whole, t], weights[0]), (slice(1, 3), [whole, qu], weights[1])):
        design = np.array([(each[part] * np.sqrt(weight)).ravel() for each in basis]).T
        values = (sky[part] * np.sqrt(weight)).ravel()
        residual = values - design @ np.linalg.lstsq(design, values)[0]
        np.testing.assert_allclose((found[part] * np.sqrt(weight)).ravel(), residual, atol=1e-10)


def test_a_template_goes_whole_after_other_filters():
    template, sky = 3 + drawn(3, 3), drawn(4, 2, 3)
    filters = [multipole_filter(WINDOWS[0], dipole=True, polarisation_window=WINDOWS[1])]
    filters.append(stripes_filter(WINDOWS[0], 20, 1800, WINDOWS[1]))
    filters.append(template_filter(WINDOWS[0], [template, np.ones_like(template[:1])], WINDOWS[1], after=filters))
    field = WindowedField(WINDOWS[0], LMAX, polarised=True, polarisation_window=WINDOWS[1], filters=filters)
    dirty = sky + np.array([[50], [-20], [-20]]) * template + np.array([[100], [0], [0]])
    np.testing.assert_allclose(field.with_map(dirty).alm, field.with_map(sky).alm, atol=1e-10)


@pytest.mark.parametrize("same", [True, False])
def test_the_bias_is_the_sum_over_every_mode(same):
    rng, degrees = np.random.default_rng(5), alm_degrees(LMAX)
    roots = rng.normal(size=(2, 3, 3, LMAX + 1)) * (np.arange(LMAX + 1) >= 2)  # TE differs from ET
    fields, filters = [], []
    for window, polarisation in (WINDOWS[:2], WINDOWS[:0:-1]):
        size = len(np.union1d(window.pixels, polarisation.pixels))
        steps = [multipole_filter(window, dipole=True, polarisation_window=polarisation)]
        steps.append(template_filter(window, list(rng.normal(size=(2, 3, size))), polarisation))
        fields.append(WindowedField(window, LMAX, polarised=True, polarisation_window=polarisation, filters=steps))
        filters.append(steps)
    a, b = 0, int(not same)
    units = np.eye(len(degrees)) * np.where(np.arange(len(degrees)) > LMAX, 0.5**0.5, 1)
    units = np.vstack([units, 1j * units[LMAX + 1 :]])
    skies = []
    for side in (a, b):
        alm = np.einsum("xjn,un->juxn", roots[side][..., degrees], units).reshape(-1, 3, len(degrees))
        skies.append(Patch(GRID, fields[side].pixels).synthesise(alm, LMAX))
    change = sum(
        sign * pseudo_spectra(fields[a].with_map(left, filtered=on), fields[b].with_map(right, filtered=on))
        for left, right in zip(*skies, strict=True)
        for sign, on in ((1, True), (-1, False))
    )
    cl = np.einsum("xjl,yjl->xyl", roots[a], roots[b]).reshape(9, -1)
    bias = projection_bias(fields[a], filters[a], fields[b], filters[b], cl)
    np.testing.assert_allclose(bias, change, atol=1e-9 * np.abs(change).max())
