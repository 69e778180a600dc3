"""The Gaussian covariance of all bins, spectra and pairs of maps, with no realisations and no transforms.

By Wick's theorem Cov(ab, cd) = <ac><bd> + <ad><bc>. Each contraction is a sum over sources, and each source is a
spectrum S on a product u of two windows, with S the source's mean pseudo-spectrum over the mean of u. Two give

    ½ (S_l S'_l' + S_l' S'_l) Ξ_ll'(u, u'),    Ξ = M / (2 l' + 1).

Ξ is never formed. It is an integral of the correlation function of u and u' times two Wigner functions, so each
spectrum is first summed over its bins at the nodes of a quadrature, which is exact. docs/covariance.md has more.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.products import EDGE, NOISE, SKY, Products
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BB, EE
from cmbmaster.spectra.estimator import MIN_TRANSFER, Calibration, Estimator
from cmbmaster.sphere.wigner import ORDERS, gauss_legendre, wigner_runs

_E, _B = 1, 2
TABLE_BYTES = 200 << 20
_FEWEST_NODES = 256  # that are taken at once, however large their tables
_RUN = 128  # multipoles whose Wigner functions are held at once
# Only the slope across a wave leaks. That weights directions by sin², and <sin⁴> / <sin²>² is 3/2.
_EDGE_ANISOTROPY = 1.5
# The weights on ORDERS of Ξ^00, Ξ^0+ and Ξ^++, by how many contractions are between E or B and E or B; and of Ξ^--.
_EVEN, _ODD = ({0: 1.0}, {1: 1.0}, {2: 0.5, 3: 0.5}), {2: 0.5, 3: -0.5}


@dataclass(frozen=True, eq=False)
class Scatter:
    """What the maps hold on average, from which their scatter follows.

    Attributes
    ----------
    signal, noise
        Mean pseudo-spectra (pair, spectrum, ell) in µK². For a map in splits the noise is that of their mean.
    cross_factors
        (pair,): on noise times noise. It is n / (n - 1) if each of n splits is not multiplied by its own, and else 1.
    """

    products: Products
    signal: NDArray
    noise: NDArray
    cross_factors: NDArray


class _Term(NamedTuple):
    """One source's part in the contraction of two components, which are numbered map · nfields + field."""

    between: tuple[int, int]
    source: int
    odd: bool  # in parity, which makes it change sign with the order of the two
    polarised: bool  # neither is T
    product: int
    spectrum: NDArray


def gaussian_covariance(estimator: Estimator, scatter: Scatter) -> NDArray:
    """The covariance of the estimator's Dl in µK⁴, (pair, spectrum, bin, pair, spectrum, bin)."""
    calibration, bins = estimator.calibration, estimator.bins
    nfields, pairs, shape = calibration.beams.shape[1], calibration.pairs, estimator.constrained.shape
    sums = _binned_products(_terms(calibration, scatter), scatter.products.spectra, bins)
    components = [[(a * nfields + x, b * nfields + y) for x, y in np.ndindex(nfields, nfields)] for a, b in pairs]
    inverse = estimator.inverse.reshape(len(pairs), shape[1] * shape[2], -1)
    covariance = np.empty((*inverse.shape[:2],) * 2)
    for p, q in combinations_with_replacement(range(len(pairs)), 2):
        block, crossed = np.zeros(shape[1:] * 2), scatter.cross_factors[[p, q]].min()
        for (s, (a, b)), (t, (c, d)) in product(enumerate(components[p]), enumerate(components[q])):
            for one, other in (((a, c), (b, d)), ((a, d), (b, c))):
                sign = (-1) ** ((one[0] > one[1]) + (other[0] > other[1]))
                key = tuple(sorted([tuple(sorted(one)), tuple(sorted(other))]))
                for (odd, only_noise), matrix in sums.get(key, {}).items():
                    block[s, :, t] += (sign if odd else 1) * (crossed if only_noise else 1) * matrix
        covariance[p, :, q] = inverse[p] @ block.reshape(inverse.shape[1:]) @ inverse[q].T
        covariance[q, :, p] = covariance[p, :, q].T
    return covariance.reshape(shape * 2)


def _terms(calibration: Calibration, scatter: Scatter) -> list[_Term]:
    """All that are not zero, in the order of their components."""
    nmaps, nfields, nell = calibration.beams.shape
    spin = np.minimum(np.arange(nfields), 1)
    index = scatter.products.index[:, :, spin][..., spin].copy()  # (source, map, field, map, field)
    means = np.where(index >= 0, scatter.products.means[index], 0.0)[..., None]
    even = np.zeros((*index.shape, nell))
    for source, pseudo in ((SKY, scatter.signal), (NOISE, scatter.noise)):
        for spectra, (a, b) in zip(pseudo.reshape(-1, nfields, nfields, nell), calibration.pairs, strict=True):
            even[source, a, :, b], even[source, b, :, a] = spectra, spectra.transpose(1, 0, 2)
    even /= np.where(means > 0, means, np.inf)
    _fill_in_coadd(calibration, even, index)
    odd = np.zeros_like(even)
    if nfields == 3:
        _move_leakage_to_edges(calibration, even, means)
        for number, pure in enumerate(scatter.products.pure):  # a window turns E into B, and B into minus E
            odd[:EDGE, number, _E] = -even[:EDGE, number, _B] / 2
            odd[:EDGE, number, _B] = 0 if pure else even[:EDGE, number, _E] / 2
        odd = odd - odd.transpose(0, 3, 4, 1, 2, 5)
    gain = _kept_modes(calibration) ** -0.25
    terms = []
    for (i, (a, x)), (j, (b, y)) in combinations_with_replacement(enumerate(np.ndindex(nmaps, nfields)), 2):
        for source, is_odd in product(range(len(index)), (False, True)):
            spectrum, number = (odd if is_odd else even)[source, a, x, b, y], index[source, a, x, b, y]
            if number >= 0 and spectrum.any():
                terms.append(_Term((i, j), source, is_odd, x > 0 and y > 0, number, spectrum * gain[a, x] * gain[b, y]))
    return terms


def _fill_in_coadd(calibration: Calibration, spectra: NDArray, index: NDArray) -> None:
    """A coadd is not paired with its parts. If it is their best mean, it shares with each the noise that it has."""
    beams = calibration.beams
    for a, b in combinations_with_replacement(range(len(beams)), 2):
        if (a, b) not in calibration.pairs:
            spectra[:, a, :, b], index[NOISE, a, :, b] = spectra[:, a, :, a], index[NOISE, a, :, a]
            spectra[SKY, a, :, b] *= np.divide(beams[b], beams[a], out=np.ones_like(beams[a]), where=beams[a] > 0)
            spectra[:, b, :, a] = spectra[:, a, :, b].transpose(0, 2, 1, 3)
            index[NOISE, b, :, a] = index[NOISE, a, :, a]


def _move_leakage_to_edges(calibration: Calibration, spectra: NDArray, means: NDArray) -> None:
    """The B that a window makes of E lies where the window slopes. So it has few modes, and scatters the more."""
    shares = np.zeros(calibration.beams.shape[::2])
    for a, share in enumerate(shares):
        if means[EDGE, a, _B, a, _B] > 0:
            ee, bb, excess = spectra[SKY, a, _E, a, _E], spectra[SKY, a, _B, a, _B], np.zeros((9, len(share)))
            excess[EE] = np.maximum(ee - bb, 0)  # as much leaks out of B as into it, if the two are equal
            coupling = calibration.couplings[calibration.pairs.index((a, a))]
            leaked = np.minimum(coupling.apply(excess)[BB], bb * means[SKY, a, _B, a, _B])
            np.divide(np.maximum(leaked, 0), ee * means[EDGE, a, _B, a, _B], out=share, where=ee > 0)
    edge = spectra[EDGE, :, _B, :, _B] = spectra[SKY, :, _E, :, _E] * np.sqrt(shares[:, None] * shares)
    of_edge, of_sky = means[EDGE, :, _B, :, _B], means[SKY, :, _B, :, _B]
    spectra[SKY, :, _B, :, _B] -= edge * of_edge / np.where(of_sky > 0, of_sky, np.inf)


def _kept_modes(calibration: Calibration) -> NDArray:
    """F (map, field, ell). Filters are taken to remove some modes and leave the rest, as in `eq:approx_nutrans`."""
    nmaps, nfields, _ = calibration.beams.shape
    own = [calibration.responses[calibration.pairs.index((a, a))].transfer.mean for a in range(nmaps)]
    return np.clip(np.einsum("assl->asl", np.array(own))[:, :: nfields + 1], MIN_TRANSFER, 1)


def _binned_products(terms: Sequence[_Term], spectra: NDArray, bins: Bins) -> dict[tuple, dict[tuple, NDArray]]:
    """The binned products (bin, bin) of every two contractions.

    They are keyed by the components of the two, and then by whether they are odd and whether both are noise.
    """
    sums: dict[tuple, dict[tuple, NDArray]] = defaultdict(lambda: defaultdict(lambda: np.zeros((len(bins),) * 2)))
    orders = len(ORDERS) if any(term.polarised or term.odd for term in terms) else 1
    cosines, weights = gauss_legendre(spectra.shape[-1])
    step = max(_FEWEST_NODES, TABLE_BYTES // (8 * (orders * len(terms) * len(bins) + len(spectra) ** 2)))
    for nodes in (slice(start, start + step) for start in range(0, len(cosines) if terms else 0, step)):
        correlations = _correlation_functions(spectra, cosines[nodes]) * weights[nodes]
        tables = _tables(np.array([term.spectrum for term in terms]), bins, cosines[nodes], orders)
        for (i, one), (j, other) in combinations_with_replacement(enumerate(terms), 2):
            if one.odd != other.odd:
                continue
            factor = _EDGE_ANISOTROPY if one.source == other.source == EDGE else 1.0
            factor *= 2 if i != j and one.between == other.between else 1  # they come in either order
            total = sums[one.between, other.between][one.odd, one.source == other.source == NOISE]
            for order, weight in (_ODD if one.odd else _EVEN[one.polarised + other.polarised]).items():
                weighted = tables[order, i] * (factor * weight / 2 * correlations[one.product, other.product])
                half = weighted @ tables[order, j].T
                total += half + half.T
    return sums


def _runs(edges: NDArray) -> list[int]:
    return np.union1d(edges, np.arange(edges[0], edges[-1], _RUN)).tolist()


def _correlation_functions(spectra: NDArray, cosines: NDArray) -> NDArray:
    """(product, product, node), from their spectra (product, product, ell)."""
    scaled = spectra * (2 * np.arange(spectra.shape[-1]) + 1) / (4 * np.pi)
    flat, functions = scaled.reshape(-1, scaled.shape[-1]), np.zeros((len(spectra) ** 2, len(cosines)))
    for ell, wigner in wigner_runs(cosines, _runs(np.array([0, flat.shape[1]])), 1):
        functions += flat[:, ell] @ wigner[0]
    return functions.reshape(*spectra.shape[:2], -1)


def _tables(spectra: NDArray, bins: Bins, cosines: NDArray, orders: int) -> NDArray:
    """P times each spectrum (term, ell) times the Wigner functions: (order, term, bin, node)."""
    tables = np.zeros((orders, len(spectra), len(bins), len(cosines)))
    for ell, wigner in wigner_runs(cosines, _runs(bins.edges), orders):
        row = np.searchsorted(bins.edges, ell.start, side="right") - 1
        tables[:, :, row] += (spectra[:, ell] * bins.P[row, ell]) @ wigner
    return tables
