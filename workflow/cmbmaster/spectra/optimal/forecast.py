"""The errors that optimal weights would reach, by counting modes. It takes milliseconds, and needs no matrix."""

import math

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import dl_factor

_DEPTHS = 16  # quantiles of the noise's variance that stand for all pixels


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

    # A cap's perimeter over its area sets how far its edge couples multipoles, and how many modes are both E and B.
    edge = math.sqrt(max(1 - sky_fraction, 0) / sky_fraction)
    kept = transfer.copy()
    if len(cl) == 3:
        # Edges and filters leave modes that are ambiguous. They are lost to B where E is above it, and E has them.
        ratio = totals[:, 2].mean(axis=0) / totals[:, 1].mean(axis=0)
        lost = np.clip(1 - np.sqrt(ratio), 0, 1)
        kept[2] *= (transfer[2] * (ell + 0.5) / (ell + 0.5 + edge)) ** lost
        kept[1] **= 1 - lost / 2
    by_ell = (ell + 0.5) * sky_fraction * kept * np.mean(totals**-2.0, axis=0) / dl_factor(np.maximum(ell, 1)) ** 2
    information = np.add.reduceat(by_ell, edges[:-1], axis=1)

    # The tails of a sharp edge are a Lorentzian's. They correlate neighbouring bins, and undoing that costs variance.
    width = max(edge / np.pi, 1e-6)
    apart = edges[:, None] - edges
    integral = (apart * np.arctan(apart / width) - width / 2 * np.log1p((apart / width) ** 2)) / np.pi
    shared = -np.diff(np.diff(integral, axis=0), axis=1) / np.sqrt(np.outer(np.diff(edges), np.diff(edges)))
    with np.errstate(divide="ignore"):
        return np.asarray(np.sqrt(np.diag(np.linalg.inv(shared)) / information))
