"""A field's `processing` acts on its noise as on its sky, and must be linear."""

import healpy
import numpy as np
import pytest

from cmbmaster import Field, InputError, InputWarning, Workspace
from support import assert_consistent, to_cl, toy_spectra

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

NSIDE, EDGES = 8, [2, 7, 12, 17]
NPIX = 12 * NSIDE**2
X, _, Z = healpy.pix2vec(NSIDE, np.arange(NPIX))
MASK, RMS = np.clip(Z + 0.3, 0, 1) ** 2, 100 * (1.2 + X)
THEORY = to_cl(toy_spectra(bb=10))
RNG = np.random.default_rng(0)
SKY = RNG.normal(0, 50, (3, NPIX))


def workspace_with(processing, sky=SKY, simulations=4, **options):
    return Workspace(Field(sky, MASK, processing=processing, **options), theory=THEORY, simulations=simulations)


def test_a_gain_leaves_the_noise_on_the_sky_as_it_is():
    """Both the sky and the noise are scaled, and the unprocessed twins of the draws take all their scatter away."""
    plain, scaled = (workspace_with(lambda x, k=k: k * x, rms_uk=RMS).bandpowers(EDGES) for k in (1, 0.5))
    np.testing.assert_allclose(scaled.noise / plain.error, plain.noise / plain.error, atol=1e-3)
    assert np.all(scaled.error_noise < 1e-3 * scaled.error)


def test_what_is_subtracted_is_the_mean_of_filtered_noise_from_inside_and_outside_the_mask():
    def filtered(values):
        return values - 0.6 * np.roll(values, 1) + 0.5 * values[::-1]

    workspace = workspace_with(filtered, SKY[0], simulations=32, rms_uk=RMS)
    rng, count = np.random.default_rng(1), 200
    noises = (filtered(rng.normal(0, RMS)) for _ in range(count))
    left = np.array([workspace.bandpowers(EDGES, maps=noise, covariance=None).Dl for noise in noises])
    result = workspace.bandpowers(EDGES)
    assert np.all(result.error_noise < 0.1 * result.noise)
    assert_consistent(left.mean(axis=0) / np.hypot(left.std(axis=0) / np.sqrt(count), result.error_noise))


@pytest.mark.parametrize("processing", [lambda x: np.clip(x, -80, 80), lambda x: x + 30])
def test_processing_that_is_not_linear_is_refused(processing):
    with pytest.raises(InputError, match="map: processing is not linear"):
        workspace_with(processing)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: workspace_with(lambda x: x + RNG.normal(0, 9, x.shape)), "another map each time"),
        (lambda: workspace_with(lambda x: x + 1e-6 * x**2), "departs from linearity"),
        (lambda: Field(SKY, MASK, rms_uk=RMS * (X > 0)), "rms_uk is 0 in"),
        (
            lambda: Workspace(
                Field(SKY[0], MASK, processing=np.negative), theory={"TT": THEORY["TT"][:17] * (np.arange(17) < 12)}
            ),
            "no TT at 5 multipoles",
        ),
    ],
)
def test_what_would_spoil_the_simulations_is_doubted(make, message):
    with pytest.warns(InputWarning, match=message):
        make()
