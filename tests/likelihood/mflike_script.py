"""Given a Cobaya input and a sky's Dl as JSON, prints mflike's χ² and the Dl of its foregrounds from ell 2."""

import json
import sys

import numpy as np
from cobaya.model import get_model
from cobaya.theory import Theory

info, dl = json.load(sys.stdin)


class FixedSky(Theory):
    params = {"unused": 1}  # noqa: RUF012 - Cobaya refuses a theory that has none

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        assert ell_factor
        return {name: np.array(each) for name, each in dl.items()}


info["theory"]["sky"] = FixedSky
model = get_model(info)
middles = dict(zip(model.parameterization.sampled_params(), model.prior.bounds().mean(axis=1), strict=True))
log_likelihood = model.loglike(middles, return_derived=False)
chi2 = -2 * (log_likelihood - model.likelihood["mflike.TTTEEE"].logp_const)
print(json.dumps([chi2, np.array(model.provider.get_fg_totals()).tolist()]))
