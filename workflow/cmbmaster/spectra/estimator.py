"""The binned estimator (`eq:Cb_estim`) and its bandpower windows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BE, BT, EE, ET, TE, TT, outer, unfolding
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.response import Response

MIN_TRANSFER = 0.02  # below this a bin holds mostly its neighbours' power, and F is not measured well enough
MIN_BEAM_POWER = 1e-9  # below this float32 maps hold only rounding


@dataclass(frozen=True, eq=False)
class Calibration:
    """Everything in `eq:model_rsht` but the sky, for one of a run's windows. None of it is binned.

    Attributes
    ----------
    map_names
        The maps' names.
    pairs
        Indices into `map_names`, in the order of every `pair` axis.
    coupling, mode_fraction
        The coupling, and the fraction of the sky's modes, of the first pair of maps. They serve every pair unless the
        maps have windows of their own.
    beams
        (map, nfields, lmax + 1), with the pixel window.
    responses
        The response of each pair to the sky.
    noise
        The mean pseudo-spectra of the noise (pair, spectrum, lmax + 1) in µK², which are subtracted.
    own_couplings, own_mode_fractions
        Where windows differ: each pair's coupling, and `windows.shared_mode_fraction` as (pair, spectrum).
    split_noise
        The noise (pair, spectrum, lmax + 1) of the means of splits. Their cross-spectra hold none of it, but scatter
        with it.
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
        """The coupling of each pair of maps."""
        return self.own_couplings or (self.coupling,) * len(self.pairs)

    @property
    def mode_fractions(self) -> NDArray:
        """The fraction (pair, spectrum) of the sky's modes that each spectrum has."""
        if self.own_mode_fractions is not None:
            return self.own_mode_fractions
        shape = len(self.pairs), self.coupling.nfields**2
        return np.full(shape, self.mode_fraction)

    @property
    def held_noise(self) -> NDArray:
        """The pseudo-spectra (pair, spectrum, ell) of all the noise in the maps, whether or not it is subtracted."""
        return self.noise.mean if self.split_noise is None else self.noise.mean + self.split_noise

    @property
    def cross_factors(self) -> NDArray:
        """The factor (pair,) on the variance of noise by noise, from leaving out each split's product with itself."""
        return np.ones(len(self.pairs)) if self.split_factors is None else self.split_factors

    def sky_spectra(self, cl: NDArray) -> NDArray:
        """The C_ell (pair, spectrum, ell) of a sky `cl`, which has that shape or is (theory spectrum, ell)."""
        spectra = cl if cl.ndim == 3 else unfolding(self.coupling.nfields) @ cl
        return np.broadcast_to(spectra, self.beam_power.shape)

    def signals(self, cl: NDArray) -> list[Average]:
        """The pseudo-spectra (spectrum, ell) that each pair has of the sky `cl`, with their Monte Carlo errors."""
        terms = zip(self.responses, self.couplings, self.beam_power, self.sky_spectra(cl), strict=True)
        return [response.pseudo(coupling, beam_power, sky) for response, coupling, beam_power, sky in terms]

    def signal(self, cl: NDArray) -> NDArray:
        """The mean pseudo-spectra (pair, spectrum, ell) of the sky `cl`, in µK²."""
        return np.array([signal.mean for signal in self.signals(cl)])

    @cached_property
    def beam_power(self) -> NDArray:
        """The product B² (pair, spectrum, ell) of each pair's beams."""
        return np.array([outer(self.beams[a], self.beams[b]) for a, b in self.pairs])


class BinnedEstimator:
    """The linear system of one binning, which is solved for all the spectra of a pair of maps at once.

    A bin that the filters or the beam leave nearly empty is taken out of the system, where it would amplify
    the errors of F. It then holds 0 here, and what leaks from it into the others is in their windows.

    Results are Dl (..., pair, spectrum, bin) in µK². An argument `cl` is a sky's C_ell (theory spectrum, lmax + 1) in
    µK², or with several frequencies each pair's (pair, spectrum, lmax + 1).

    Attributes
    ----------
    transfer, constrained
        (pair, spectrum, bin): the mean of F over each bin, and whether the bin is solved for.
    kernel, inverse
        K of `eq:binkernel` and its inverse on the constrained bins, (pair, spectrum, bin, spectrum, bin).
    """

    def __init__(self, calibration: Calibration, bins: Bins) -> None:
        self.calibration = calibration
        self.bins = bins
        self._binned_blocks = {coupling: bins.P @ coupling.blocks for coupling in set(calibration.couplings)}
        self._response = np.array([self._pair_response(pair) for pair in range(len(calibration.pairs))])
        self.kernel = self._response @ bins.Q

        diagonals = [np.einsum("ssl->sl", response.transfer.mean) for response in calibration.responses]
        self.transfer = np.array(diagonals) @ bins.mean.T
        self.constrained = (
            (self.transfer > MIN_TRANSFER)
            & (calibration.beam_power @ bins.mean.T > MIN_BEAM_POWER)
            & (np.einsum("psbsb->psb", self.kernel) > 0)
        )
        inverses = [_invert(kernel, keep) for kernel, keep in zip(self.kernel, self.constrained, strict=True)]
        self.inverse = np.array(inverses)

    def _pair_response(self, pair: int) -> NDArray:
        """P times the pair's `Response`, as (map spectrum, bin, sky spectrum, ell). docs/method.md has its terms."""
        response = self.calibration.responses[pair]
        coupling = self.calibration.couplings[pair]
        beam_power = self.calibration.beam_power[pair][:, None]

        # M F B²
        filtered = response.transfer.mean * beam_power
        nspectra, _, nell = filtered.shape
        binned = np.zeros((nspectra, len(self.bins), nspectra, nell))
        for target, origin, sign, block in coupling.terms:
            binned[target] += sign * self._binned_blocks[coupling][block][:, None] * filtered[:, origin]

        # R, what the smoothing of F leaves
        if response.remainder is not None:
            binned += np.einsum("bl,isl->sbil", self.bins.P, response.remainder.mean * beam_power)

        # X, the power that moves far in ell
        ranges = response.ranges
        if ranges is not None:
            total = response.local(coupling, beam_power[:, 0], ranges.probe)
            measured = (ranges.excess.mean + ranges.fraction * total) @ self.bins.P.T
            missed = measured.transpose(2, 3, 1, 0) - np.einsum("sbil,ikl->sbik", binned, ranges.spectra)
            binned += np.einsum("sbik,ikl->sbil", missed, ranges.weights)

        # S, for TE
        if response.te_remainder is not None and response.te_weight is not None:
            binned += np.einsum("isb,l->sbil", response.te_remainder.mean @ self.bins.P.T, response.te_weight)
        return binned

    def decouple(self, pseudo: NDArray) -> NDArray:
        """Bin and decouple pseudo-spectra (..., pair, spectrum, ell): K⁻¹ P, with no noise subtracted."""
        return np.einsum("psbtc,...ptc->...psb", self.inverse, pseudo @ self.bins.P.T, optimize=True)

    def estimate(self, pseudo: NDArray) -> NDArray:
        """The bandpowers of pseudo-spectra (..., pair, spectrum, ell), less the noise."""
        return self.decouple(pseudo) - self.noise

    @cached_property
    def noise(self) -> NDArray:
        """The noise on the sky that is subtracted, `eq:Nb_estim`."""
        return self.decouple(self.calibration.noise.mean)

    @cached_property
    def held_noise(self) -> NDArray:
        """All the noise on the sky that the maps hold, including that of splits, which is not subtracted."""
        return self.decouple(self.calibration.held_noise)

    @cached_property
    def windows(self) -> NDArray:
        """The bandpower windows (pair, spectrum, bin, theory spectrum, ell): K⁻¹ P times the response, unnormalised."""
        folded = np.einsum("ptcil,ij->ptcjl", self._response, unfolding(self.calibration.coupling.nfields))
        folded[..., :2] = 0
        of_pairs = zip(self.inverse, folded, strict=True)
        return np.array([np.tensordot(inverse, response, axes=2) for inverse, response in of_pairs])

    def predict(self, cl: NDArray) -> NDArray:
        """The mean estimate for the sky `cl`."""
        if cl.ndim == 2:
            return np.tensordot(self.windows, cl, axes=2)
        binned = np.einsum("ptcil,pil->ptc", self._response[..., 2:], cl[..., 2:])
        return np.einsum("psbtc,ptc->psb", self.inverse, binned)

    def reversed_windows(self, weights: NDArray) -> NDArray:
        """The parts (bin, 3, ell) of the `windows` on TE, TB and EB that act on ET, BT and BE.

        They are those of a sum of the estimates with these `weights` (pair, spectrum).
        """
        windows = np.zeros((len(self.bins), 3, self._response.shape[-1]))
        for pair, spectrum in np.argwhere(weights):
            for index, origin in enumerate((ET, BT, BE)):
                part = np.tensordot(self.inverse[pair, spectrum], self._response[pair, :, :, origin, 2:], axes=2)
                windows[:, index, 2:] += weights[pair, spectrum] * part
        return windows

    def transfer_deviations(self, cl: NDArray) -> NDArray:
        """The deviations (see `Average`) that the error of the response gives the estimate of the sky `cl`."""
        return self.decouple(np.stack([signal.deviations for signal in self.calibration.signals(cl)], axis=1))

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
        calibration = self.calibration
        unmixed = (calibration.beam_power * self._row_sums) @ self.bins.mean.T * self.transfer
        pseudo = calibration.signal(cl) + calibration.held_noise
        return pseudo @ self.bins.P.T / np.where(self.constrained, unmixed, np.inf)

    @cached_property
    def _row_sums(self) -> NDArray:
        """What the windows make (pair, spectrum, ell) of a flat C_ell of 1 that stops at lmax."""
        calibration = self.calibration
        if calibration.own_mode_fractions is None:
            return calibration.coupling.blocks[0].sum(axis=1)[None, None]
        return np.array([row_sums(coupling) for coupling in calibration.couplings])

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
    """The inverse of one pair's `kernel` on the bins to `keep` (spectrum, bin), and zero on the others."""
    square = kernel.reshape(keep.size, keep.size)
    kept = np.ix_(keep.ravel(), keep.ravel())
    scale = np.diag(square[kept])  # the beam makes the columns differ by many orders of magnitude
    inverse = np.zeros_like(square)
    inverse[kept] = np.linalg.inv(square[kept] / scale) / scale[:, None]
    return inverse.reshape(kernel.shape)
