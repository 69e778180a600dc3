"""SPT-3G's likelihood of 2018, at a spectrum that comes with it. tests/validation/spt3g.py fits ΛCDM."""

import numpy as np
import pytest

from likelihood.spt3g import Spt


def test_the_likelihood_is_that_of_candl(reference):
    spt = Spt(reference / "spt3g_2018")
    fit = spt.fit(cosmology=[], spectrum=spt.test_cl)
    found = fit.log_likelihood(spt.test_values) + len(fit.bandpowers) / 2 * np.log(2 * np.pi)
    # For TE between two maps SPT divides by the mean of two calibrations, where we take the mean of their inverses.
    assert found == pytest.approx(spt.read("expected")["test_logl"], abs=0.02)
