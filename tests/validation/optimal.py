"""The optimal estimator against the Fisher bound, and with wrong weights: optimal.py [bound|bias [SURVEY...]]

`bound` prints the scatter of 2,000 realisations over the bound from dense algebra, and the forecast over it too. `bias`
prints the χ² of the mean of 4,000 realisations of skies and noise that the weights do not expect.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from optimal_surveys import chance, disc, wide, wrong_assumptions
from quadratic import lensed_sky

KINDS = ("plain", "cubic", "wide", "holes", "scans", "deep", "CAR", "T")


def survey_of(kind):
    return wide(lensed_sky) if kind == "wide" else disc(lensed_sky, kind)


def bound(kinds=KINDS):
    for kind in kinds:
        case, rng = survey_of(kind), np.random.default_rng(1)
        least = case.bound()
        rows = {
            "bound, 1e-3 µK²": 1e3 * least,
            "scatter over it": case.realisations(rng, 2000).std(axis=0, ddof=1) / least,
            "formula over it": case.bands.fisher_errors[:, case.reported] / least,
            "forecast over it": case.forecast(rng) / least,
        }
        print(f"{kind}, {len(case.model.pixels)} pixels: TT, or EE and then BB")
        for name, values in rows.items():
            print(f"  {name:17}", *(f"{value:7.3f}" for value in values.ravel()), flush=True)


def bias(kinds=("cubic", "wide")):
    for kind in kinds:
        case = survey_of(kind)
        tensors = lensed_sky(case.model.lmax, 0.1) - case.cl
        for name, offsets in wrong_assumptions(case, tensors, np.random.default_rng(2), 4000):
            chi2, pte = chance(offsets)
            errors = offsets.std(axis=0)
            worst = np.abs(offsets.mean(axis=0) / errors).max()
            missed = max(chance(offsets - offsets.mean(axis=0) + 0.1 * shift)[1] for shift in np.diag(errors))
            print(
                f"{kind}, {name}: χ² {chi2:.1f} for {len(errors)} bands (chance {pte:.2f}), worst band {worst:.3f} σ; "
                f"0.1 σ in any one band would have a chance under {missed:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    for part in sys.argv[1:2] or ["bound", "bias"]:
        {"bound": bound, "bias": bias}[part](*([sys.argv[2:]] if sys.argv[2:] else []))
