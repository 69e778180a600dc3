"""The Gaussian covariance of the optimal multipoles of a statistic, with each other and with those above them.

Weighted alm z = Yᵀ Rᵀ C⁻¹ d correlate with any linear function y of the map as Yᵀ Rᵀ C⁻¹ C y. That is just the
response of y to the sky. So by Wick's theorem the covariance of the optimal statistic at ell with any band is that
band's response to C_ell, times 2 / (2 ell + 1), and the kernel has it. Where the maps hold other power than the weights
assume, each of the two factors is scaled by the ratio ρ at that ell. docs/optimal.md says how well that holds.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import auto_slice
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration


def optimal_covariance(estimator: BinnedEstimator, signal: NDArray, noise: NDArray, cross_factors: NDArray) -> NDArray:
    """Return all the terms (pair, spectrum, bin, pair, spectrum, bin) that optimal multipoles add to a covariance.

    It is that of the binned statistic in µK⁴, before K⁻¹. The arguments after the `estimator` are those of `Scatter`.
    """
    calibration = estimator.calibration
    assert calibration.optimal is not None
    pairs, nrows = calibration.pairs, calibration.optimal.top + 1
    nfields, nbins = calibration.coupling.nfields, len(estimator.bins)
    of_total = _ratios(calibration, _between_all_maps(calibration, signal, noise))
    of_noise = _ratios(calibration, _between_all_maps(calibration, 0 * signal, noise))
    binning = estimator.optimal_binning / (2 * np.arange(nrows) + 1)

    half = np.zeros((*estimator.constrained.shape,) * 2)
    for q, (c, d) in enumerate(pairs):
        # Two optimal multipoles are met in both orders, as the result is this plus its transpose.
        response = estimator.response(q, optimal_share=0.5)[..., :nrows]
        for p, (a, b) in enumerate(pairs):
            extra = cross_factors[[p, q]].min() - 1
            wick = _wick(of_total, a, b, c, d) + extra * _wick(of_noise, a, b, c, d)
            by_row = np.einsum("sil,tcil->sltc", wick, response, optimize=True).reshape(nfields**2, nrows, -1)
            half[p, :, :, q] = (binning[p] @ by_row).reshape(nfields**2, nbins, nfields**2, nbins)
    return half + half.transpose(3, 4, 5, 0, 1, 2)


def _wick(ratios: NDArray, a: int, b: int, c: int, d: int) -> NDArray:
    """Return the factors (spectrum of a and b, sky spectrum of c and d, row) of both pairings of four maps."""
    both = np.einsum("xil,yjl->xyijl", ratios[a, c], ratios[b, d])
    both += np.einsum("xjl,yil->xyijl", ratios[a, d], ratios[b, c])
    return both.reshape(len(both) ** 2, len(both) ** 2, -1)


def _between_all_maps(calibration: Calibration, signal: NDArray, noise: NDArray) -> NDArray:
    """Return the mean statistic (map, map, field, field, ell) of every two maps, from that of the pairs.

    A coadd is not paired with the maps that it is made of. If it is their best mean, it shares its own noise with each.
    """
    beams, pairs = calibration.beams, calibration.pairs
    nmaps, nfields, nell = beams.shape
    signal, noise = (each.reshape(-1, nfields, nfields, nell) for each in (signal, noise))
    between = np.zeros((nmaps, nmaps, nfields, nfields, nell))
    for a, b in zip(*np.triu_indices(nmaps), strict=True):
        if (a, b) in pairs:
            between[a, b] = signal[pairs.index((a, b))] + noise[pairs.index((a, b))]
        else:
            other_beam = np.divide(beams[b], beams[a], out=np.ones_like(beams[a]), where=beams[a] > 0)
            between[a, b] = signal[pairs.index((a, a))] * other_beam + noise[pairs.index((a, a))]
        between[b, a] = between[a, b].transpose(1, 0, 2)
    return between


def _ratios(calibration: Calibration, between: NDArray) -> NDArray:
    """Return ρ (map, map, field, field, row): the statistic `between` two maps, over the response of the second's alm.

    A transfer function that was measured is not in the weights. It takes its fraction of the modes, as from a
    pseudo-spectrum, which dividing by it here brings about.
    """
    rows = calibration.optimal
    assert rows is not None
    nmaps, nfields, nrows = rows.scales.shape
    ratios = np.zeros((nmaps, nmaps, nfields, nfields, nrows))
    for a, c in product(range(nmaps), repeat=2):
        assumed = rows.assumed[c].reshape(nfields, nfields, nrows)
        size = np.sqrt(np.maximum(rows.assumed[c, auto_slice(nfields)], 0))
        per_size = 1 / np.where(size > 0, size, np.inf)  # T and B differ by many orders of magnitude
        correlation = assumed * per_size[:, None] * per_size
        inverse = np.linalg.pinv(correlation.transpose(2, 0, 1), rcond=1e-6)
        ratios[a, c] = np.einsum("xyl,lyi->xil", between[a, c, ..., :nrows] * per_size, inverse)
        ratios[a, c] *= per_size * rows.scales[c]
        if not rows.is_exact:
            ratios[a, c] /= _kept_in_rows(calibration, c)
    return ratios


def _kept_in_rows(calibration: Calibration, index: int) -> NDArray:
    """Return the transfer function (field, row) of the map `index`, averaged over the kernel of each row."""
    assert calibration.optimal is not None
    pair, autos = calibration.pairs.index((index, index)), auto_slice(calibration.coupling.nfields)
    own = np.einsum(
        "flfk,fk->flk", calibration.optimal.kernels[pair, autos, :, autos], calibration.beam_power[pair, autos]
    )
    kept = np.einsum("flk,fk->fl", own, calibration.kept_modes[index])
    return np.divide(kept, own.sum(axis=-1), out=np.ones_like(kept), where=kept > 0)
