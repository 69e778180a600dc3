"""BB's errors and σ(r) through each window of a finished run: python compare_windows.py results/NAME.

It prints tables of docs/optimal.md. σ(r) is that of the first map's BB alone, at r = 0, with all else fixed.
"""

import sys
from pathlib import Path

import numpy as np

import cmbmaster
from cmbmaster.config.sky import PLANCK_2018
from cmbmaster.sky.theory import camb_parts
from cmbmaster.store.stores import Store


def error_of_r(bands, tensor):
    """The Fisher error, with the inverse of a covariance from realisations made unbiased."""
    template = bands.windows[:, bands.theory_spectra.index("BB")] @ tensor[: bands.windows.shape[-1]]
    information = template @ np.linalg.solve(bands.covariance, template)
    if bands.modelled_covariance is None:
        information *= (bands.worth - len(bands) - 2) / (bands.worth - 1)
    return information**-0.5


def main(root):
    run = cmbmaster.load(root)
    results = {window: run.bandpowers(window, run.binnings[0]) for window in run.windows}
    first = next(iter(results.values()))
    lmax, name = first.windows.shape[-1] - 1, first.map_a[0]
    (tensor,) = camb_parts(dict(PLANCK_2018) | {"r": 1.0, "nt": 0.0, "WantTensors": True}, lmax, ["tensor"])

    for number, (window, result) in enumerate(results.items()):
        bands = result.select(spectra=["BB"], pairs=[(name, name)])
        if number == 0:
            ranges = [f"{low}–{high}" for low, high in zip(bands.ell_min, bands.ell_max, strict=True)]
            print("| Error of BB, 10⁻³ µK², at ℓ |", " | ".join(ranges), "| σ(r) |")
        errors = " | ".join(f"{1e3 * error:.3g}" for error in bands.error)
        print(f"| {window} | {errors} | {error_of_r(bands, tensor['BB']):.2g} |")
    for check in Store(root / "checks.zarr").attrs["checks"]:
        if check["name"] == "Optimal estimator" or check["passed"] is False:
            print(f"{check['name']} ({check['window']}): {check['text']}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
