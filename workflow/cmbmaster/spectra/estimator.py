"""The binned estimator (`eq:Cb_estim`) and its bandpower windows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import EE, ET, TE, TT, outer, unfolding
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.response import Response

MIN_TRANSFER = 0.02  # below this a bin holds mostly its neighbours' power, and F is not measured well enough
MIN_BEAM_POWER = 1e-9  # below this float32 maps hold only rounding


@dataclass(frozen=True, eq=False)
class Calibration:
    """Everything in `eq:model_rsht` but the sky, for one of a run's windows. None of it is binned.

    Attributes
    ----------
    pairs
        Indices into `map_names`, in the order of every `pair` axis.
    coupling, mode_fraction
        Those of the first pair of maps, and of every pair unless the maps have windows of their own.
    beams
        (map, nfields, lmax + 1), with the pixel window.
    responses
        One for each pair.
    noise
        The mean pseudo-spectra of the noise (pair, spectrum, lmax + 1) in µK², which are subtracted.
    own_couplings, own_mode_fractions
        Where windows differ: each pair's coupling, and `windows.shared_mode_fraction` as (pair, spectrum).
    split_noise
        Like `noise`: that of the means of splits. Their cross-spectra hold none of it, but scatter with it.
    split_factors
        (pair,): see `cross_factors`.
    """

    map_names: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]
    coupling: Coupling
    mode_fraction: float
    beams: NDArray
    responses: tuple[Response, ...]
    noise: Average
    own_couplings: tuple[Coupling, ...] | None = None
    own_mode_fractions: NDArray | None = None
    split_noise: NDArray | None = None
    split_factors: NDArray | None = None

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """One for each pair."""
        return self.own_couplings or (self.coupling,) * len(self.pairs)

    @property
    def mode_fractions(self) -> NDArray:
        """The fraction (pair, spectrum) of the sky's modes that each spectrum has."""
        shape = len(self.pairs), self.coupling.nfields**2
        return np.full(shape, self.mode_fraction) if self.own_mode_fractions is None else self.own_mode_fractions

    @property
    def held_noise(self) -> NDArray:
        """The pseudo-spectra (pair, spectrum, ell) of all the noise in the maps, whether or not it is subtracted."""
        return self.noise.mean if self.split_noise is None else self.noise.mean + self.split_noise

    @property
    def cross_factors(self) -> NDArray:
        """(pair,): by what leaving out each split's product with itself multiplies the variance of noise by noise."""
        return np.ones(len(self.pairs)) if self.split_factors is None else self.split_factors

    def sky_spectra(self, cl: NDArray) -> NDArray:
        """Each pair's C_ell (pair, spectrum, ell), from those or from one sky's (theory spectrum, ell)."""
        spectra = cl if cl.ndim == 3 else unfolding(self.coupling.nfields) @ cl
        return np.broadcast_to(spectra, self.beam_power.shape)

    def signals(self, cl: NDArray) -> list[Average]:
        """The pseudo-spectra (spectrum, ell) that the sky `cl`, as for `sky_spectra`, gives each pair."""
        terms = zip(self.responses, self.couplings, self.beam_power, self.sky_spectra(cl), strict=True)
        return [response.pseudo(*rest) for response, *rest in terms]  # type: ignore[arg-type]

    def signal(self, cl: NDArray) -> NDArray:
        """The means of `signals`, as (pair, spectrum, ell) in µK²."""
        return np.array([each.mean for each in self.signals(cl)])

    @cached_property
    def beam_power(self) -> NDArray:
        """B² (pair, spectrum, ell)."""
        return np.array([outer(self.beams[a], self.beams[b]) for a, b in self.pairs])


class Estimator:
    """Solves each pair of maps for all its spectra at once. Results are (..., pair, spectrum, bin).

    A bin that the filters or the beam leave nearly empty is taken out of the system, where it would amplify
    the errors of F. It then holds 0 here, and what leaks from it into the others is in their windows.

    Results are Dl in µK². An argument `cl` is a sky's C_ell (theory spectrum, lmax + 1) in µK², or with several
    frequencies each pair's (pair, spectrum, lmax + 1).

    Attributes
    ----------
    transfer, constrained
        (pair, spectrum, bin): the mean of F over each bin, and whether the bin is solved for.
    kernel, inverse
        K of `eq:binkernel` and its inverse on the constrained bins, (pair, spectrum, bin, spectrum, bin).
    """

    def __init__(self, calibration: Calibration, bins: Bins) -> None:
        self.calibration, self.bins = calibration, bins
        self._binned_blocks = {each: bins.P @ each.blocks for each in set(calibration.couplings)}
        self.transfer = (
            np.array([np.einsum("ssl->sl", each.transfer.mean) for each in calibration.responses]) @ bins.mean.T
        )
        self._response = np.array([self._pair_response(pair) for pair in range(len(calibration.pairs))])
        self.kernel = self._response @ bins.Q
        self.constrained = (
            (self.transfer > MIN_TRANSFER)
            & (calibration.beam_power @ bins.mean.T > MIN_BEAM_POWER)
            & (np.einsum("psbsb->psb", self.kernel) > 0)
        )
        self.inverse = np.array([_invert(*each) for each in zip(self.kernel, self.constrained, strict=True)])

    def _pair_response(self, pair: int) -> NDArray:
        """P times the pair's `Response`, as (map spectrum, bin, sky spectrum, ell)."""
        given, beam_power = self.calibration.responses[pair], self.calibration.beam_power[pair][:, None]
        coupling, filtered = self.calibration.couplings[pair], given.transfer.mean * beam_power
        response = np.zeros((len(filtered), len(self.bins), *filtered.shape[::2]))
        for target, source, sign, block in coupling.terms:
            response[target] += sign * self._binned_blocks[coupling][block][:, None] * filtered[:, source]
        if given.remainder is not None:
            response += np.einsum("bl,isl->sbil", self.bins.P, given.remainder.mean * beam_power)
        if (ranges := given.ranges) is not None:
            total = given.local(coupling, beam_power[:, 0], ranges.probe)
            measured = (ranges.excess.mean + ranges.share * total) @ self.bins.P.T
            missed = measured.transpose(2, 3, 1, 0) - np.einsum("sbil,ikl->sbik", response, ranges.spectra)
            response += np.einsum("sbik,ikl->sbil", missed, ranges.weights)
        if given.te_remainder is not None and given.te_weight is not None:
            response += np.einsum("isb,l->sbil", given.te_remainder.mean @ self.bins.P.T, given.te_weight)
        return response

    def decouple(self, pseudo: NDArray) -> NDArray:
        """K⁻¹ P of pseudo-spectra (..., pair, spectrum, ell)."""
        return np.einsum("psbtc,...ptc->...psb", self.inverse, pseudo @ self.bins.P.T, optimize=True)

    def estimate(self, pseudo: NDArray) -> NDArray:
        """The bandpowers of pseudo-spectra (..., pair, spectrum, ell), less the noise."""
        return self.decouple(pseudo) - self.noise

    @cached_property
    def noise(self) -> NDArray:
        """The noise on the sky, `eq:Nb_estim`."""
        return self.decouple(self.calibration.noise.mean)

    @cached_property
    def held_noise(self) -> NDArray:
        """As `noise`, with that of splits, which is not subtracted."""
        return self.decouple(self.calibration.held_noise)

    @cached_property
    def windows(self) -> NDArray:
        """K⁻¹ P times the response, as (pair, spectrum, bin, theory spectrum, ell). They are not normalised."""
        folded = np.einsum("ptcil,ij->ptcjl", self._response, unfolding(self.calibration.coupling.nfields))
        folded[..., :2] = 0
        return np.array([np.tensordot(*each, axes=2) for each in zip(self.inverse, folded, strict=True)])

    def predict(self, cl: NDArray) -> NDArray:
        """The mean estimate for a sky."""
        if cl.ndim == 2:
            return np.tensordot(self.windows, cl, axes=2)
        binned = np.einsum("ptcil,pil->ptc", self._response[..., 2:], cl[..., 2:])
        return np.einsum("psbtc,ptc->psb", self.inverse, binned)

    def transfer_deviations(self, cl: NDArray) -> NDArray:
        """The deviations (see `Average`) that the error of the response gives the estimate of that sky."""
        return self.decouple(np.stack([each.deviations for each in self.calibration.signals(cl)], axis=1))

    def beyond_lmax(self, cl: NDArray) -> NDArray:
        """The bias if the map's spectrum goes on above lmax as it ends, which the realisations cannot show.

        A spectrum that falls further gives less. Each row of the whole kernel would sum to fsky · w2.
        """
        calibration = self.calibration
        ell = np.arange(calibration.coupling.lmax + 1)
        missing = np.maximum(self._row_sums[..., :1] - self._row_sums, 0) * (ell > ell[-1] / 2)
        last = (calibration.beam_power * calibration.sky_spectra(cl))[..., -1]
        return self.decouple((last * self.transfer[..., -1])[..., None] * missing)

    def with_leakage(self, cl: NDArray) -> NDArray:
        """The power (pair, spectrum, bin) of a sky and the noise, as the scatter of each band sees it.

        Decoupling removes the mean of what leaks into a band from other multipoles and spectra, but not its scatter.
        """
        calibration, bins = self.calibration, self.bins
        unmixed = (calibration.beam_power * self._row_sums) @ bins.mean.T * self.transfer
        pseudo = calibration.signal(cl) + calibration.held_noise
        return pseudo @ bins.P.T / np.where(self.constrained, unmixed, np.inf)

    @cached_property
    def _row_sums(self) -> NDArray:
        """(pair, spectrum, ell): what the windows of each spectrum make of a flat C_ell of 1 that stops at lmax."""
        calibration = self.calibration
        if calibration.own_mode_fractions is None:
            return calibration.coupling.blocks[0].sum(axis=1)[None, None]
        return np.array([row_sums(each) for each in calibration.couplings])

    @property
    def dof(self) -> NDArray:
        """The degrees of freedom (pair, spectrum, bin), `eq:approx_nutrans`."""
        return self.bins.modes * self.calibration.mode_fractions[..., None] * np.maximum(self.transfer, MIN_TRANSFER)


def row_sums(coupling: Coupling) -> NDArray:
    """The sums (spectrum, ell) along the rows of the kernel of each spectrum's two windows, with no purification.

    At ell 0 they are the mean product of the windows, which every row would sum to if it did not stop at lmax.
    """
    sums = coupling.blocks.sum(axis=2)
    if coupling.nfields == 1:
        return sums
    rows = np.zeros((9, coupling.lmax + 1))
    for target, _, _, block in coupling.terms:
        rows[target] += sums[block]
    rows[1:, :2] = rows[1:, 2 : coupling.lmax // 2 + 2].max(axis=1, keepdims=True)
    return rows[[TT, TE, TE, ET, EE, EE, ET, EE, EE]]


def _invert(kernel: NDArray, keep: NDArray) -> NDArray:
    square = kernel.reshape(keep.size, keep.size)
    kept = np.ix_(keep.ravel(), keep.ravel())
    scale = np.diag(square[kept])  # the beam makes the columns differ by many orders of magnitude
    inverse = np.zeros_like(square)
    inverse[kept] = np.linalg.inv(square[kept] / scale) / scale[:, None]
    return inverse.reshape(kernel.shape)
