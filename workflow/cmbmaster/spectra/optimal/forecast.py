"""The errors that optimal weights would reach, by counting modes. It takes milliseconds, and needs no matrix."""

import math

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import dl_factor

_DEPTHS = 16  # quantiles of the noise's variance that stand for all pixels

# How much B loses to filters and to edges. With these the forecast is within 30% of the Fisher bound on the surveys of
# tests/validation/optimal.py, and within 10% in most bands.
_FILTER_LOSS = 0.3
_EDGE_LOSS = 5.0


def fisher_errors(
    cl: NDArray,
    noise: NDArray,
    transfer: NDArray,
    sky_fraction: float,
    edges: NDArray,
    variances: NDArray | None = None,
) -> NDArray:
    """Return about the least errors (field, bin) that the Dl of TT, or of TT, EE and BB, can have, in µK².

    Parameters
    ----------
    cl, noise
        (field, ell): the C_ell in µK² of the sky, and of the noise once the beam and the `transfer` are divided out.
    transfer
        (field, ell): the fraction of the sky's power that the processing leaves.
    sky_fraction
        The share of the sphere that has any weight, with no taper.
    edges
        (bin + 1,): the first multipole of each bin, and the one after the last.
    variances
        (pixel,): each pixel's noise variance over that for which `noise` holds, if the noise is uneven.
    """
    ell = np.arange(edges[-1])
    cl, noise, transfer = (each[:, : len(ell)] for each in (cl, noise, np.clip(transfer, 0, 1)))
    depths = np.ones(1) if variances is None else np.quantile(variances, (np.arange(_DEPTHS) + 0.5) / _DEPTHS)
    totals = np.maximum(cl + depths[:, None, None] * noise, 1e-30)

    kept = transfer.copy()
    if len(cl) == 3:
        # Edges and filters leave modes that could be E or B. Where E is far above B, they are lost to B.
        perimeter_by_area = math.sqrt(max(1 - sky_fraction, 0) / sky_fraction)  # of a cap
        pure = transfer[2] ** _FILTER_LOSS * np.exp(-_EDGE_LOSS * perimeter_by_area / (ell + 0.5))
        kept[2] *= pure ** np.clip(1 - np.sqrt(totals[:, 2].mean(axis=0) / totals[:, 1].mean(axis=0)), 0, 1)

    by_ell = (ell + 0.5) * sky_fraction * kept * np.mean(totals**-2.0, axis=0) / dl_factor(np.maximum(ell, 1)) ** 2
    with np.errstate(divide="ignore"):
        return np.asarray(np.add.reduceat(by_ell, edges[:-1], axis=1) ** -0.5)
