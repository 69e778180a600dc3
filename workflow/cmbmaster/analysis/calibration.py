"""What the estimate needs besides the data: the windows' modes, the transfer function and the mean noise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Pairs
from cmbmaster.errors import InputError
from cmbmaster.sky.probes import probe_amplitudes, te_correlation
from cmbmaster.spectra.averages import MAX_GROUPS, Average, Draws, NoiseWorth
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import EE, ordered_spectra, outer, unfolding
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.estimator import Calibration
from cmbmaster.spectra.measured_noise import smoothed_noise
from cmbmaster.spectra.nulls import is_shared
from cmbmaster.spectra.ranges import Ranges
from cmbmaster.spectra.response import Probes, Response, measure_ranges, measure_response
from cmbmaster.spectra.splits import Splits, SplitSpectra, cross_factors
from cmbmaster.spectra.transfer import remove_sample_variance
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, shared_mode_fraction

_WORTH_BANDS = 16  # in which the worth of siblings is measured


def mode_fractions(names: Sequence[str], fields: Sequence[WindowedField], pairs: Pairs) -> NDArray:
    """The fraction (pair, spectrum) of the sky's modes that each spectrum has. Windows that do not meet are refused."""
    ncomp = fields[0].ncomp
    windows = [(field.window, field.polarisation_window, field.polarisation_window) for field in fields]
    known: dict[frozenset[Window], float] = {}
    fractions = np.empty((len(pairs), ncomp, ncomp))
    for pair, i, j in np.ndindex(fractions.shape):
        a, b = pairs[pair]
        both = frozenset((windows[a][i], windows[b][j]))
        if both not in known:
            known[both] = shared_mode_fraction(windows[a][i], windows[b][j])
        if not known[both]:
            parts = "T", "Q and U", "Q and U"
            raise InputError(
                f"the windows of {names[a]}'s {parts[i]} and of {names[b]}'s {parts[j]} have no pixel in common. "
                "Windows that do not overlap have no cross-spectrum: check their frames, or analyse the maps apart."
            )
        fractions[pair, i, j] = known[both]
    return fractions.reshape(len(pairs), -1)


def scalar_kernels(couplings: Iterable[Coupling], *, polarisation: bool) -> list[NDArray]:
    """How each distinct coupling mixes multipoles, as (ell, ell).

    If the `polarisation` has windows of its own, its kernels are there too, for E and B together.
    """
    kernels = []
    for coupling in dict.fromkeys(couplings):
        kernels.append(coupling.blocks[0])
        if polarisation:
            into_ee = [term.block for term in coupling.terms if term.target == EE]
            kernels.append(coupling.blocks[into_ee].sum(axis=0))
    return kernels


@dataclass(frozen=True, eq=False)
class ProbeSkies:
    """The simulated skies that measure how the maps respond to the sky. docs/method.md has the model.

    The methods take spectra in µK² for one pair of maps after another, so that only one pair's need be in memory.

    Attributes
    ----------
    cl
        (theory spectrum, ell), in µK²: the spectra that the skies are shaped like.
    pairs, couplings
        The pairs of maps, and the coupling of each.
    beams
        (map, field, ell): each map's, with the pixel window.
    control_beam
        (field, ell): the beam of the same skies unfiltered, which serve as control variates.
    """

    cl: NDArray
    pairs: Pairs
    couplings: Sequence[Coupling]
    beams: NDArray
    control_beam: NDArray

    def responses(
        self, processed: Iterable[NDArray], controls: Iterable[NDArray | None], solver: Mapping[str, Any]
    ) -> tuple[Response, ...]:
        """Solve for each pair's transfer function, `eq:transfer_iter`.

        Parameters
        ----------
        processed
            Each pair's spectra (realisation, sky spectrum, spectrum, ell) of the skies, treated as the data were.
        controls
            The spectra of the same skies through the windows alone, or None for each pair if they are not known.
        solver
            The options of `transfer.solve_transfer`, with its `form`.
        """
        responses = []
        for pair, (spectra, control) in enumerate(zip(processed, controls, strict=True)):
            responses.append(measure_response(self._probes(pair, control), spectra, self._beam_power(pair), **solver))
        return tuple(responses)

    def ranges(self, processed: Iterable[NDArray], te_weights: NDArray | None) -> list[Ranges]:
        """Measure the power that moves far in ell, from skies that each hold one range of it.

        `processed` has each pair's spectra (draw, range, sky spectrum, spectrum, ell). `te_weights` (pair, ell) are
        those of the pairs' responses, if they have any.
        """
        ranges = []
        for pair, spectra in enumerate(processed):
            te_weight = None if te_weights is None else te_weights[pair]
            ranges.append(measure_ranges(self._probes(pair), spectra, self._beam_power(pair), te_weight))
        return ranges

    def without_sample_variance(self, cl: NDArray, processed: NDArray, control: NDArray, *, purify_b: bool) -> NDArray:
        """The spectra of skies drawn from `cl`, less the scatter that they share with their unfiltered twins.

        `processed` and `control` are (realisation, pair, spectrum, ell).
        """
        nfields = len(self.control_beam)
        power = outer(self.control_beam, self.control_beam) * (unfolding(nfields) @ cl)
        known = np.array([coupling.apply(power) for coupling in self.couplings])
        # Pure B keeps a little E on pixels, so the mean of its unfiltered spectra is not known.
        is_known = np.array([[not (purify_b and "B" in name)] for name in ordered_spectra(nfields)])
        return remove_sample_variance(processed, control * is_known, known * is_known).astype(np.float32)

    def _probes(self, pair: int, control: NDArray | None = None) -> Probes:
        correlation = te_correlation(self.cl) if len(self.cl) > 1 else None
        return Probes(self.couplings[pair], probe_amplitudes(self.cl), correlation, control, self.control_beam)

    def _beam_power(self, pair: int) -> NDArray:
        a, b = self.pairs[pair]
        return outer(self.beams[a], self.beams[b])


def mean_noise(
    spectra: NDArray, draws: Draws | None, pairs: Pairs, independent: Sequence[bool], *, may_share: bool
) -> tuple[Average, list[bool]]:
    """The mean of noise realisations, and for each pair whether its two maps' noise is independent.

    Parameters
    ----------
    spectra
        (realisation, pair, spectrum, ell), in µK². Those of independent pairs are overwritten.
    draws
        Which realisations are siblings.
    independent
        For each pair, whether its noise is meant to be.
    may_share
        Whether such maps could still share noise, which the realisations are then tested for.
    """
    independent = list(independent)
    if may_share:
        for pair, meant in enumerate(independent):
            independent[pair] = meant and not is_shared(spectra, pairs, pair, draws)
    else:
        spectra[:, independent] = 0  # their mean is known to be zero, so its Monte Carlo error is not added
    return Average.of(spectra, draws=draws), independent


def noise_worth(auto_spectra: Iterable[NDArray], draws: Draws, nfields: int, lmax: int) -> NoiseWorth:
    """What noise realisations that are siblings are worth for their mean, in some bands of TT, EE and BB.

    `auto_spectra` has each map's own spectra (realisation, spectrum, ell).
    """
    edges = np.unique(np.linspace(2, lmax + 1, _WORTH_BANDS + 1).astype(int))
    bins = Bins.covering(edges.tolist(), lmax)
    worths = [draws.worth_for_mean(spectra[:, :: nfields + 1] @ bins.P[bins.reported].T) for spectra in auto_spectra]

    count = len(draws.draw)
    by_band = count / np.mean(count / np.array(worths), axis=(0, 1))  # variances are averaged, not worths
    groups = len(draws.groups(MAX_GROUPS))
    return NoiseWorth(count, len(draws.starts), groups, float(np.median(by_band)), float(by_band[0]))


def with_split_noise(calibration: Calibration, measured: SplitSpectra, splits: Splits) -> Calibration:
    """The `calibration` with the noise that the differences of the data's `splits` have `measured`."""
    pairs = calibration.pairs
    noise = smoothed_noise(measured.noise, pairs, splits, calibration.mode_fractions)
    return replace(calibration, split_noise=noise, split_factors=cross_factors(measured.noise_fractions, pairs, splits))
