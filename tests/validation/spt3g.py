"""ΛCDM and the CMB-only bandpowers from SPT-3G's bands of 2018, against the published ones.

OMP_NUM_THREADS=1 PYTHONPATH=workflow:tests python tests/validation/spt3g.py REFERENCE-FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from likelihood.spt3g import LCDM, Spt

H0, H0_ERROR = 68.3, 1.5  # Balkenhol et al. 2023
ALLOWED_SIGMA = 0.3


def cosmology(posterior):
    """Print a `posterior` of ΛCDM, and return whether its H0 is the published one."""
    print(posterior.summary()[: len(LCDM)].to_string(index=False))
    print(f"{posterior.convergence}.\n{posterior.exactness}.")
    print(f"χ² is {posterior.best.chi2:.1f} for {posterior.best.dof:.1f} degrees of freedom.")
    distance = (posterior.mean[0] - H0) / H0_ERROR
    print(f"H0 is {distance:+.2f} σ from the published {H0} ± {H0_ERROR}.", flush=True)
    return abs(distance) < ALLOWED_SIGMA and not posterior.doubts


def cmb_only(spt):
    """Print how far our CMB-only bands are from SPT's "lite" ones, and return whether they agree.

    Theirs still hold the aberration and the calibration of 150 GHz, so ours are made likewise.
    """
    found = replace(spt, aberration=0.0).fit(relative=True, cosmology=[], spectrum=spt.test_cl).cmb_only()
    bands, error = found.bandpowers, np.sqrt(np.diag(spt.arrays["lite_covariance"]))
    order = np.concatenate([np.flatnonzero(bands.spectrum == name) for name in ("TT", "TE", "EE")])
    distances = (bands.Dl[order] - spt.arrays["lite_bandpowers"]) / error
    ratios, rms = bands.error[order] / error, np.sqrt(np.mean(distances**2))
    print(f"{found.convergence}.")
    print(f"The {len(order)} CMB-only bands differ by {rms:.3f} σ rms, and by {np.abs(distances).max():.2f} σ at most.")
    print(f"Their errors are {ratios.min():.3f} to {ratios.max():.3f} of SPT's.")
    return rms < ALLOWED_SIGMA and found.convergence.converged


if __name__ == "__main__":
    data = Spt(Path(sys.argv[1]) / "spt3g_2018")
    sys.exit(not all([cosmology(data.fit().sample()), cmb_only(data)]))
