import warnings

import healpy as hp
import numpy as np
import pytest

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.cleaning import clean_weights, missing_as_nan

NSIDE = 16
LAT = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
CUT = 1.0 * (abs(LAT) > 30)
NOISE = np.random.default_rng(0).uniform(-1, 1, CUT.size)


def test_every_mark_of_a_missing_pixel_becomes_nan():
    values = np.ma.array([1, hp.UNSEEN, 0.03 * hp.UNSEEN, -np.inf, np.nan, 5, -3e6], mask=[0, 0, 0, 0, 0, 1, 0])
    np.testing.assert_array_equal(missing_as_nan(values), [1, *[np.nan] * 5, -3e6])
    assert values.data[1] == hp.UNSEEN
    np.testing.assert_array_equal(clean_weights(values[:-1], "mask"), [1, 0, 0, 0, 0, 0])


def test_rounding_is_removed_in_silence_and_small_weights_are_kept():
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(clean_weights(CUT + 1e-15 * NOISE * (CUT == 0), "mask"), CUT)
        np.testing.assert_array_equal(clean_weights(CUT + 1e-15, "mask"), CUT + 1e-15)


@pytest.mark.parametrize("fwhm_deg", [2, 5, 10])
def test_a_mask_smoothed_by_healpy_keeps_its_cut(fwhm_deg):
    smooth = hp.smoothing(CUT, np.radians(fwhm_deg))
    with pytest.warns(InputWarning, match="my mask goes down to.*apodise_deg"):
        weights = clean_weights(smooth, "my mask")
    assert weights.min() == 0
    assert weights[abs(LAT) < 10].max() <= (0 if fwhm_deg > 2 else 0.05)
    kept = smooth > 0.01 * smooth.max()
    np.testing.assert_array_equal(weights[kept], smooth[kept])


@pytest.mark.parametrize("values", [NOISE, NOISE + 100 * (LAT == 0) * (NOISE > 0.5), -CUT, 2 * CUT - 1])
def test_what_is_no_mask_is_refused(values):
    with pytest.raises(InputError, match="my mask goes down to"):
        clean_weights(values, "my mask")
