"""The binned estimator (`eq:Cb_estim`) and its bandpower windows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import BE, BT, EE, ET, TE, TT, auto_slice, outer, unfolding
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.hand_over import OptimalRows
from cmbmaster.spectra.response import Response

MIN_TRANSFER = 0.02  # below this a bin holds mostly its neighbours' power, and F is not measured well enough
MIN_BEAM_POWER = 1e-9  # below this float32 maps hold only rounding
_FEWEST_MODES = 1e-6  # so that a bin which the optimal weights leave empty divides nothing by zero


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
    optimal
        The statistic's lowest multipoles, if they are optimal. "Pseudo-spectra" then stands for that whole statistic.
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
    optimal: OptimalRows | None = None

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

    @cached_property
    def kept_modes(self) -> NDArray:
        """F (map, field, ell), as the fraction of modes that the filters leave (Hivon et al. 2002, eq. 35)."""
        nmaps, nfields, _ = self.beams.shape
        transfers = [self.responses[self.pairs.index((a, a))].transfer.mean for a in range(nmaps)]
        diagonals = np.einsum("assl->asl", np.array(transfers))
        return np.clip(diagonals[:, auto_slice(nfields)], MIN_TRANSFER, 1)

    def alone(self, index: int) -> "Calibration":
        """The calibration of the map `index` by itself, with all its noise held but none subtracted."""
        pair = self.pairs.index((index, index))
        noise = self.held_noise[[pair]]
        return Calibration(
            map_names=(self.map_names[index],),
            pairs=((0, 0),),
            coupling=self.couplings[pair],
            mode_fraction=float(self.mode_fractions[pair, 0]),
            beams=self.beams[[index]],
            responses=(self.responses[pair],),
            noise=Average.exact(0 * noise),
            own_mode_fractions=self.mode_fractions[[pair]],
            split_noise=noise,
            optimal=self.optimal.only(index, pair) if self.optimal else None,
        )

    def sky_spectra(self, cl: NDArray) -> NDArray:
        """The C_ell (pair, spectrum, ell) of a sky `cl`, which has that shape or is (theory spectrum, ell)."""
        spectra = cl if cl.ndim == 3 else unfolding(self.coupling.nfields) @ cl
        return np.broadcast_to(spectra, self.beam_power.shape)

    def signals(self, cl: NDArray) -> list[Average]:
        """The pseudo-spectra (spectrum, ell) that each pair has of the sky `cl`, with their Monte Carlo errors."""
        terms = zip(self.responses, self.couplings, self.beam_power, self.sky_spectra(cl), strict=True)
        signals = [response.pseudo(coupling, beam_power, sky) for response, coupling, beam_power, sky in terms]
        if self.optimal and self.optimal.is_exact:
            rows = slice(self.optimal.top + 1)
            smoothed = self.beam_power * self.sky_spectra(cl)
            for signal, kernel, power in zip(signals, self.optimal.kernels, smoothed, strict=True):
                signal.mean[:, rows] = np.tensordot(kernel, power, axes=2)
                signal.deviations[..., rows] = 0
        return signals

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

    Optimal multipoles are summed over each bin with their own weights, and not with P alone.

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
        optimal = calibration.optimal
        self._optimal_rows = slice(optimal.top + 1 if optimal else 0)
        self._weights = optimal.weights(calibration.pairs, bins) if optimal else np.ones(calibration.beam_power.shape)

        of_pseudo_spectra = bins.P.copy()
        of_pseudo_spectra[:, self._optimal_rows] = 0
        self._binned_blocks = {each: of_pseudo_spectra @ each.blocks for each in set(calibration.couplings)}
        self._response = np.array([self.response(pair) for pair in range(len(calibration.pairs))])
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

    def response(self, pair: int, optimal_share: float = 1.0) -> NDArray:
        """What takes a pair's C_ell to its binned statistic: (map spectrum, bin, sky spectrum, ell).

        Any optimal multipoles are counted with the factor `optimal_share`.
        """
        optimal = self.calibration.optimal
        weights = self._weights[pair].copy()
        if optimal is None:
            return self._measured_response(pair, weights)

        kernel = optimal.kernels[pair]
        binned = optimal_share * self.optimal_binning[pair] @ kernel.reshape(*kernel.shape[:2], -1)
        binned = binned.reshape(*binned.shape[:2], *kernel.shape[2:])
        if optimal.is_exact:
            weights[:, self._optimal_rows] = 0
            return self._measured_response(pair, weights) + binned * self.calibration.beam_power[pair]
        weights[:, self._optimal_rows] *= optimal_share
        return self._measured_response(pair, weights, binned)

    @cached_property
    def optimal_binning(self) -> NDArray:
        """The sums (pair, spectrum, bin, row) over the optimal multipoles of each bin."""
        return self._weights[:, :, None, self._optimal_rows] * self.bins.P[:, self._optimal_rows]

    def _measured_response(self, pair: int, weights: NDArray, lowest: NDArray | None = None) -> NDArray:
        """P times the `weights` (map spectrum, ell) times the pair's `Response`. docs/method.md has its terms.

        `lowest` is the binned `Coupling.lowest`, if there is one.
        """
        response = self.calibration.responses[pair]
        coupling = self.calibration.couplings[pair]
        beam_power = self.calibration.beam_power[pair][:, None]

        # M F B²
        filtered = response.transfer.mean * beam_power
        nspectra, _, nell = filtered.shape
        binned = np.zeros((nspectra, len(self.bins), nspectra, nell))
        for target, origin, sign, block in coupling.terms:
            binned[target] += sign * self._binned_blocks[coupling][block][:, None] * filtered[:, origin]
        if lowest is not None:
            binned += np.einsum("sbtl,itl->sbil", lowest, filtered)

        # R, what the smoothing of F leaves
        if response.remainder is not None:
            binned += np.einsum("bl,isl->sbil", self.bins.P, response.remainder.mean * beam_power * weights)

        # X, the power that moves far in ell
        ranges = response.ranges
        if ranges is not None:
            total = response.local(coupling, beam_power[:, 0], ranges.probe)
            measured = ((ranges.excess.mean + ranges.fraction * total) * weights) @ self.bins.P.T
            missed = measured.transpose(2, 3, 1, 0) - np.einsum("sbil,ikl->sbik", binned, ranges.spectra)
            binned += np.einsum("sbik,ikl->sbil", missed, ranges.weights)

        # S, for TE
        if response.te_remainder is not None and response.te_weight is not None:
            missed = (response.te_remainder.mean * weights) @ self.bins.P.T
            binned += np.einsum("isb,l->sbil", missed, response.te_weight)
        return binned

    def _binned(self, pseudo: NDArray) -> NDArray:
        """The sums over each bin (..., pair, spectrum, bin) of pseudo-spectra (..., pair, spectrum, ell)."""
        if self.calibration.optimal:
            pseudo = pseudo * self._weights
        return pseudo @ self.bins.P.T

    def decouple(self, pseudo: NDArray) -> NDArray:
        """Bin and decouple pseudo-spectra (..., pair, spectrum, ell): K⁻¹ P, with no noise subtracted."""
        return np.einsum("psbtc,...ptc->...psb", self.inverse, self._binned(pseudo), optimize=True)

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
        added = (last * self.transfer[..., -1])[..., None] * missing
        if calibration.optimal:
            autos = last[:, auto_slice(calibration.coupling.nfields)]
            added[..., self._optimal_rows] = np.einsum("pf,pfsl->psl", autos, calibration.optimal.beyond)
        return self.decouple(added)

    def with_leakage(self, cl: NDArray) -> NDArray:
        """The power (pair, spectrum, bin) of a sky and the noise, as the scatter of each band sees it.

        Decoupling removes the mean of what leaks into a band from other multipoles and spectra, but not its scatter.
        """
        calibration = self.calibration
        unmixed = (calibration.beam_power * self._row_sums) @ self.bins.mean.T * self.transfer
        if calibration.optimal:  # those rows reach far only to where the sky is faint, which must not dilute them
            nearby = self._nearby
            unmixed = np.where((self.bins.edges[:-1] <= calibration.optimal.top) & (nearby > 0), nearby, unmixed)
        pseudo = calibration.signal(cl) + calibration.held_noise
        return self._binned(pseudo) / np.where(self.constrained, unmixed, np.inf)

    @property
    def _nearby(self) -> NDArray:
        """The response (pair, spectrum, bin) of each bin to a Dl of 1 in itself and its two neighbours."""
        number = np.arange(len(self.bins))
        return np.einsum("psbsc,bc->psb", self.kernel, np.abs(number[:, None] - number) <= 1)

    @property
    def exact_bins(self) -> NDArray:
        """Whether all multipoles of each bin (bin,) are optimal, with the processing in their weights."""
        optimal = self.calibration.optimal
        return np.asarray(self.bins.edges[1:] <= (optimal.top + 1 if optimal and optimal.is_exact else 0))

    @cached_property
    def _row_sums(self) -> NDArray:
        """What the windows make (pair, spectrum, ell) of a flat C_ell of 1 that stops at lmax."""
        calibration = self.calibration
        if calibration.own_mode_fractions is None:
            return calibration.coupling.blocks[0].sum(axis=1)[None, None]
        return np.array([row_sums(coupling) for coupling in calibration.couplings])

    @cached_property
    def dof(self) -> NDArray:
        """The degrees of freedom (pair, spectrum, bin), `eq:approx_nutrans`."""
        calibration, kept = self.calibration, np.maximum(self.transfer, MIN_TRANSFER)
        above = np.diff(np.maximum(self.bins.edges, self._optimal_rows.stop) ** 2)
        dof = above * calibration.mode_fractions[..., None] * kept
        if calibration.optimal:
            modes = calibration.optimal.modes(calibration.pairs, self.optimal_binning)
            # Sharp edges share modes with the next bins, and parting those again costs some.
            modes /= np.maximum(np.einsum("psbsb->psb", self.inverse) * self._nearby, 1)
            dof += np.maximum(modes if calibration.optimal.is_exact else modes * kept, _FEWEST_MODES)
        return dof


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
