"""The Gaussian covariance of all bins, spectra and pairs of maps, with no realisations and no transforms.

Call the T, E or B of one map a *component*. By Wick's theorem the spectra of components have
Cov(ab, cd) = <ac><bd> + <ad><bc>, and each bracket is a *contraction*. It is a sum over the *sources* of scatter: the
sky, the noise, and the E that leaks into B at a window's edges. Each source is a spectrum S on a product u of two
windows (see `products`), with S the source's mean pseudo-spectrum over the mean of u. If spectra are smooth across the
coupling of the window, two contractions give

    ½ (S_l S'_l' + S_l' S'_l) Ξ_ll'(u, u'),    Ξ = M / (2 l' + 1),

where M is the coupling matrix of u with u'. Ξ is never formed. It is an integral of the correlation function of u and
u' times two Wigner functions, so each spectrum is first summed over its bins at the nodes of a quadrature, which is
exact. docs/covariance.md says where the approximation holds.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.optimal_rows import optimal_covariance
from cmbmaster.covariance.products import EDGE, NOISE, SKY, Products
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BB, EE
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.sphere.wigner import ORDERS, gauss_legendre, wigner_runs

TABLE_BYTES = 200 << 20  # for the nodes of the quadrature that are taken at once
_FEWEST_NODES = 256  # that are taken at once, however large their tables
_RUN = 128  # multipoles whose Wigner functions are held at once
_E, _B = 1, 2  # on an axis of fields

# Only the slope across a wave leaks. That weights directions by sin², and <sin⁴> / <sin²>² is 3/2.
_EDGE_ANISOTROPY = 1.5

# Each Ξ as weights on the Wigner functions, by their places in ORDERS. Contractions of even parity take Ξ^00, Ξ^0+ or
# Ξ^++, according to how many of the two are polarised. Those of odd parity take Ξ^--.
_EVEN_WEIGHTS = ({0: 1.0}, {1: 1.0}, {2: 0.5, 3: 0.5})
_ODD_WEIGHTS = {2: 0.5, 3: -0.5}

# Two components in increasing order, each numbered map · nfields + field.
_Contraction = tuple[int, int]
# Matrices (bin, bin), by two contractions in increasing order, and then by whether they are odd and are both noise.
_Sums = dict[tuple[_Contraction, _Contraction], dict[tuple[bool, bool], NDArray]]


@dataclass(frozen=True, eq=False)
class Scatter:
    """What the maps hold on average, and where on the sky. The scatter of their spectra follows from that.

    Attributes
    ----------
    products
        The products of the maps' windows.
    signal, noise
        Mean pseudo-spectra (pair, spectrum, ell) in µK². For a map in splits the noise is that of their mean.
    cross_factors
        (pair,): the factor on the variance of noise times noise. It is n / (n - 1) if each of n splits is not
        multiplied by itself, and otherwise 1.
    """

    products: Products
    signal: NDArray
    noise: NDArray
    cross_factors: NDArray


class _Term(NamedTuple):
    """One source's part in one contraction."""

    between: _Contraction
    source: int  # SKY, NOISE or EDGE
    odd: bool  # in parity, which makes the term change sign with the order of its two components
    polarised: bool  # neither component is T
    product: int  # the number of u in `Products`
    spectrum: NDArray  # S (ell,)


def gaussian_covariance(estimator: BinnedEstimator, scatter: Scatter) -> NDArray:
    """Return the covariance (pair, spectrum, bin, pair, spectrum, bin) of an estimator's Dl, in µK⁴.

    The covariance of the binned pseudo-spectra follows from the `scatter`, and then goes through the estimator's K⁻¹.
    Any optimal multipoles have terms of their own.
    """
    calibration = estimator.calibration
    nfields = calibration.beams.shape[1]
    npairs, nspectra, nbins = shape = estimator.constrained.shape
    size = nspectra * nbins
    sums = _binned_products(_terms(calibration, scatter), scatter.products.spectra, estimator.bins)
    of_optimal_rows = None
    if calibration.optimal:
        of_optimal_rows = optimal_covariance(estimator, scatter.signal, scatter.noise, scatter.cross_factors)

    components = [_components_of_spectra(a, b, nfields) for a, b in calibration.pairs]
    inverse = estimator.inverse.reshape(npairs, size, size)
    covariance = np.empty((npairs, size, npairs, size))
    for p, q in combinations_with_replacement(range(npairs), 2):
        noise_factor = scatter.cross_factors[[p, q]].min()
        pseudo = np.zeros((nspectra, nbins, nspectra, nbins))
        for s, t in product(range(nspectra), repeat=2):
            a, b = components[p][s]
            c, d = components[q][t]
            _add_contractions(pseudo[s, :, t], sums, (a, c), (b, d), noise_factor)
            _add_contractions(pseudo[s, :, t], sums, (a, d), (b, c), noise_factor)
        if of_optimal_rows is not None:
            pseudo += of_optimal_rows[p, :, :, q]
        covariance[p, :, q] = inverse[p] @ pseudo.reshape(size, size) @ inverse[q].T
        covariance[q, :, p] = covariance[p, :, q].T
    return covariance.reshape(*shape, *shape)


def _components_of_spectra(a: int, b: int, nfields: int) -> list[tuple[int, int]]:
    """Return the numbers of the two components that each spectrum of the maps `a` and `b` crosses."""
    return [(a * nfields + x, b * nfields + y) for x, y in np.ndindex(nfields, nfields)]


def _add_contractions(
    total: NDArray, sums: _Sums, one: tuple[int, int], other: tuple[int, int], noise_factor: float
) -> None:
    """Add to `total` (bin, bin) the product of two contractions, whose components may be in either order."""
    swaps = int(one[0] > one[1]) + int(other[0] > other[1])
    first, second = sorted([(min(one), max(one)), (min(other), max(other))])
    for (odd, only_noise), matrix in sums.get((first, second), {}).items():
        factor = noise_factor if only_noise else 1.0
        if odd and swaps == 1:
            factor = -factor
        total += factor * matrix


def _terms(calibration: Calibration, scatter: Scatter) -> list[_Term]:
    """Return every term of every contraction that is not zero, in the order of their components."""
    nmaps, nfields, nell = calibration.beams.shape

    # These arrays are (source, map, field, map, field), and then ell if they have it. E and B have the same windows.
    spin = np.minimum(np.arange(nfields), 1)
    index = scatter.products.index[:, :, spin][..., spin].copy()
    means = np.where(index >= 0, scatter.products.means[index], 0.0)[..., None]
    even = np.zeros((*index.shape, nell))
    for source, pseudo in ((SKY, scatter.signal), (NOISE, scatter.noise)):
        for spectra, (a, b) in zip(pseudo.reshape(-1, nfields, nfields, nell), calibration.pairs, strict=True):
            even[source, a, :, b] = spectra
            even[source, b, :, a] = spectra.transpose(1, 0, 2)
    even /= np.where(means > 0, means, np.inf)
    _fill_in_coadd(calibration, even, index)

    if nfields == 3:
        _move_leakage_to_edges(calibration, even, means)
        odd = _odd_spectra(even, scatter.products.pure)
    else:
        odd = np.zeros_like(even)

    gain = calibration.kept_modes**-0.25  # on each of four components, so that variances grow by 1 / F
    if calibration.optimal:
        gain[..., : calibration.optimal.top + 1] = 0
    terms = []
    for i, j in combinations_with_replacement(range(nmaps * nfields), 2):
        a, x = divmod(i, nfields)
        b, y = divmod(j, nfields)
        polarised = x > 0 and y > 0
        for source in (SKY, NOISE, EDGE):
            number = index[source, a, x, b, y]
            for is_odd, of_parity in ((False, even), (True, odd)):
                spectrum = of_parity[source, a, x, b, y]
                if number >= 0 and spectrum.any():
                    terms.append(_Term((i, j), source, is_odd, polarised, number, spectrum * gain[a, x] * gain[b, y]))
    return terms


def _fill_in_coadd(calibration: Calibration, spectra: NDArray, index: NDArray) -> None:
    """Write the `spectra` and the product `index` between a coadd and the maps that it is made of.

    The estimator does not pair those. If the coadd is their best mean, the noise that it has in common with each is
    its own noise.
    """
    beams = calibration.beams
    for a, b in combinations_with_replacement(range(len(beams)), 2):
        if (a, b) in calibration.pairs:
            continue
        spectra[:, a, :, b] = spectra[:, a, :, a]
        spectra[SKY, a, :, b] *= np.divide(beams[b], beams[a], out=np.ones_like(beams[a]), where=beams[a] > 0)
        spectra[:, b, :, a] = spectra[:, a, :, b].transpose(0, 2, 1, 3)
        index[NOISE, a, :, b] = index[NOISE, a, :, a]
        index[NOISE, b, :, a] = index[NOISE, a, :, a]


def _move_leakage_to_edges(calibration: Calibration, spectra: NDArray, means: NDArray) -> None:
    """Move the BB that windows make of E from the SKY source of `spectra` to the EDGE source.

    That B lies where a window slopes. So it has few modes, and scatters the more.
    """
    nmaps, _, nell = calibration.beams.shape
    leaking = np.zeros((nmaps, nell))  # the EDGE source's BB over the sky's EE
    for a in range(nmaps):
        edge_mean = means[EDGE, a, _B, a, _B]
        if edge_mean > 0:
            ee = spectra[SKY, a, _E, a, _E]
            bb = spectra[SKY, a, _B, a, _B]
            excess = np.zeros((9, nell))
            excess[EE] = np.maximum(ee - bb, 0)  # as much leaks out of B as into it, if the two are equal
            coupling = calibration.couplings[calibration.pairs.index((a, a))]
            leaked = np.minimum(coupling.apply(excess)[BB], bb * means[SKY, a, _B, a, _B])
            np.divide(np.maximum(leaked, 0), ee * edge_mean, out=leaking[a], where=ee > 0)

    edge = spectra[SKY, :, _E, :, _E] * np.sqrt(leaking[:, None] * leaking)
    edge_means = means[EDGE, :, _B, :, _B]
    sky_means = means[SKY, :, _B, :, _B]
    spectra[EDGE, :, _B, :, _B] = edge
    spectra[SKY, :, _B, :, _B] -= edge * edge_means / np.where(sky_means > 0, sky_means, np.inf)


def _odd_spectra(even: NDArray, pure: NDArray) -> NDArray:
    """Return the spectra of odd parity that go with the `even` ones (source, map, field, map, field, ell).

    They arise as a window turns E into B, and B into minus E. The first is absent for a map whose B is `pure` (map,).
    """
    odd = np.zeros_like(even)
    for source in (SKY, NOISE):
        for a, is_pure in enumerate(pure):
            odd[source, a, _E] = -even[source, a, _B] / 2
            if not is_pure:
                odd[source, a, _B] = even[source, a, _E] / 2
    return odd - odd.transpose(0, 3, 4, 1, 2, 5)


def _binned_products(terms: Sequence[_Term], product_spectra: NDArray, bins: Bins) -> _Sums:
    """Return P ½ (S S' + S' S) Ξ Pᵀ, (bin, bin), summed over the terms of every two contractions.

    `product_spectra` (product, product, ell) are those of the windows' products.
    """
    if not terms:
        return {}
    orders = len(ORDERS) if any(term.polarised or term.odd for term in terms) else 1
    term_spectra = np.array([term.spectrum for term in terms])
    cosines, weights = gauss_legendre(product_spectra.shape[-1])
    bytes_per_node = 8 * (orders * len(terms) * len(bins) + len(product_spectra) ** 2)
    step = max(_FEWEST_NODES, TABLE_BYTES // bytes_per_node)

    def no_sums() -> dict[tuple[bool, bool], NDArray]:
        return defaultdict(lambda: np.zeros((len(bins), len(bins))))

    sums: _Sums = defaultdict(no_sums)
    for start in range(0, len(cosines), step):
        nodes = slice(start, start + step)
        correlations = _correlation_functions(product_spectra, cosines[nodes]) * weights[nodes]
        tables = _tables(term_spectra, bins, cosines[nodes], orders)
        for (i, one), (j, other) in combinations_with_replacement(enumerate(terms), 2):
            if one.odd != other.odd:
                continue
            factor = _EDGE_ANISOTROPY if one.source == other.source == EDGE else 1.0
            if i != j and one.between == other.between:  # the two terms come in either order
                factor *= 2

            only_noise = one.source == other.source == NOISE
            total = sums[one.between, other.between][one.odd, only_noise]
            by_order = _ODD_WEIGHTS if one.odd else _EVEN_WEIGHTS[one.polarised + other.polarised]
            for order, weight in by_order.items():
                weighted = tables[order, i] * (factor * weight / 2 * correlations[one.product, other.product])
                half = weighted @ tables[order, j].T
                total += half + half.T
    return sums


def _runs(edges: NDArray) -> list[int]:
    """Return `edges` in ell with more between them, so that no run from one to the next is longer than _RUN."""
    return np.union1d(edges, np.arange(edges[0], edges[-1], _RUN)).tolist()


def _correlation_functions(spectra: NDArray, cosines: NDArray) -> NDArray:
    """Return Σ (2 l + 1) / 4π C_l P_l at the `cosines`, (product, product, node), for each C_l of `spectra`."""
    count, _, nell = spectra.shape
    series = (spectra * (2 * np.arange(nell) + 1) / (4 * np.pi)).reshape(-1, nell)
    functions = np.zeros((count**2, len(cosines)))
    for ell, wigner in wigner_runs(cosines, _runs(np.array([0, nell])), 1):
        functions += series[:, ell] @ wigner[0]
    return functions.reshape(count, count, -1)


def _tables(spectra: NDArray, bins: Bins, cosines: NDArray, orders: int) -> NDArray:
    """Return Σ_l P_bl S_l d^l at the `cosines`, (order, term, bin, node), for each S of `spectra` (term, ell)."""
    tables = np.zeros((orders, len(spectra), len(bins), len(cosines)))
    for ell, wigner in wigner_runs(cosines, _runs(bins.edges), orders):
        row = np.searchsorted(bins.edges, ell.start, side="right") - 1  # a run lies within one bin
        tables[:, :, row] += (spectra[:, ell] * bins.P[row, ell]) @ wigner
    return tables
