"""How the pseudo-spectra of a pair of maps respond to the sky, as measured on the noiseless skies of `sky.probes`.

Filters, the map-maker and the window are linear, so the mean pseudo-spectrum is a linear function of the sky's spectrum
C. Hivon et al. (2002, eq. 15) take it to be M F B² C, with M the window's coupling, F a smooth transfer function and B
the beam. `Response` adds three terms for what that misses. `docs/method.md` derives them.

A `sky spectrum` axis runs over the spectra of the sky, and a `map spectrum` axis over the pseudo-spectra that they
give. Both are TT alone, or the nine from TT to BB.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.components import BB, EE, ET, TE, TT, outer
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.ranges import Ranges, range_profiles, range_weights
from cmbmaster.spectra.transfer import identity, remainder, remove_sample_variance, solve_transfer, unfiltered_mean


@dataclass(frozen=True, eq=False)
class Response:
    """The linear map from a sky's spectra C to the mean pseudo-spectra of one pair of maps.

    It is (M F + R) B² C + S (w · C), plus what `ranges` adds. F and R hold for a spectrum shaped like the probe's. No
    probe can be shaped like TE, which crosses zero, and S makes up for that. A term that is None is zero.

    Attributes
    ----------
    transfer
        F (sky spectrum, map spectrum, ell), which is smooth in ell.
    remainder
        R, in the same shape: what the smoothing of F leaves unexplained.
    te_remainder
        S, in the same shape and in µK²: what F and R miss of the pseudo-spectra of the theory's TE.
    te_weight
        w (ell,) in 1/µK²: w · C is the amplitude of a sky's TE relative to the theory's.
    ranges
        The response to broad ranges of ell, for power that the processing moves far from its own multipole.
    """

    transfer: Average
    remainder: Average | None = None
    te_remainder: Average | None = None
    te_weight: NDArray | None = None
    ranges: Ranges | None = None

    @classmethod
    def unfiltered(cls, nfields: int, lmax: int) -> "Response":
        """Return the response of maps that nothing has filtered: F is the identity, and there is no other term."""
        return cls(Average.exact(identity(nfields**2, np.ones(lmax + 1))))

    def local(self, coupling: Coupling, beam_power: NDArray, cl: NDArray, *, deviations: bool = False) -> NDArray:
        """Return (M F + R) B² C, the response of power that stays near its ell, as (sky spectrum, map spectrum, ell).

        Parameters
        ----------
        coupling
            The pair's M.
        beam_power, cl
            (sky spectrum, ell): B², and C in µK².
        deviations
            Whether to return the result's Monte Carlo deviations (see `Average`) instead, along a new first axis.
        """
        power = (beam_power * cl)[:, None]
        pseudo = coupling.apply(_part(self.transfer, deviations) * power)
        if self.remainder is None:
            return pseudo
        return pseudo + _part(self.remainder, deviations) * power

    def pseudo(self, coupling: Coupling, beam_power: NDArray, cl: NDArray) -> Average:
        """Return a sky's mean pseudo-spectra (map spectrum, ell) from every term, with their Monte Carlo error.

        `coupling` is the pair's M. `beam_power` is B² and `cl` is the sky's C in µK², both (sky spectrum, ell).
        """
        ranges = self.ranges
        unresolved = cl
        if ranges is not None:
            amplitudes = ranges.amplitudes(cl)
            unresolved = cl - np.einsum("ik,ikl->il", amplitudes, ranges.spectra)
            gain_on_probe = np.einsum("ik,kisl->isl", amplitudes, ranges.fraction)

        def from_signal_realisations(deviations: bool) -> NDArray:
            pseudo = self.local(coupling, beam_power, unresolved, deviations=deviations)
            if self.te_remainder is not None:
                pseudo += _part(self.te_remainder, deviations) * (cl @ self.te_weight)[:, None, None]
            if ranges is not None:
                pseudo += gain_on_probe * self.local(coupling, beam_power, ranges.probe, deviations=deviations)
            return pseudo.sum(axis=-3)

        signal = Average(from_signal_realisations(deviations=False), from_signal_realisations(deviations=True))
        if ranges is None:
            return signal

        # The ranges are other realisations, so their deviations are listed after the signal's and not added to them.
        moved = np.einsum("ik,...kisl->...sl", amplitudes, ranges.excess.mean)
        moved_deviations = np.einsum("ik,...kisl->...sl", amplitudes, ranges.excess.deviations)
        return Average(signal.mean + moved, np.concatenate([signal.deviations, moved_deviations]))


def _part(average: Average, deviations: bool) -> NDArray:
    """Return the deviations of an `average`, or else its mean. A linear function treats the two alike."""
    return average.deviations if deviations else average.mean


@dataclass(frozen=True, eq=False)
class Probes:
    """The noiseless skies on which a response is measured (see `sky.probes`), as one window sees them.

    Attributes
    ----------
    coupling
        The window's M.
    amplitudes
        The probe's √C_ell (nfields, ell) in µK.
    correlation
        (ell,): the correlation coefficient of T and E in odd realisations. None for temperature.
    control
        The pseudo-spectra (realisation, sky spectrum, map spectrum, ell) of the same skies with no filters, if they
        were kept. Their mean is known, so they show the sample variance of each realisation.
    control_beam
        (nfields, ell): the beam of those unfiltered skies.
    """

    coupling: Coupling
    amplitudes: NDArray
    correlation: NDArray | None
    control: NDArray | None
    control_beam: NDArray

    @property
    def cl(self) -> NDArray:
        """The C_ell (sky spectrum, ell) of even realisations in µK², in which all fields are fully correlated."""
        return outer(self.amplitudes, self.amplitudes)

    @property
    def te(self) -> NDArray:
        """The theory's TE and ET, as odd realisations have them: C_ell (sky spectrum, ell) with 0 in the other rows."""
        is_te = np.isin(range(9), (TE, ET))
        return self.cl * self.correlation * is_te[:, None]

    def average(self, pseudo: NDArray, cl: NDArray, odd: bool = False) -> Average:
        """Return the mean pseudo-spectra (sky spectrum, map spectrum, ell), less the sample variance of the controls.

        Parameters
        ----------
        pseudo
            (realisation, sky spectrum, map spectrum, ell). With polarisation an even and an odd one make one sample.
        cl
            (sky spectrum, ell): the spectra of the skies that are averaged.
        odd
            Whether the responses to cross-spectra such as TE come from the odd realisations, or from the even ones.
        """
        control = self.control
        if self.correlation is not None:
            pseudo = _paired(pseudo, odd)
            if control is not None:
                control = _paired(control, odd)

        if control is not None:
            known = unfiltered_mean(self.coupling, outer(self.control_beam, self.control_beam) * cl)
            # Where purification leaves only the errors of pixels, they are signal to F and not sample variance.
            pseudo = remove_sample_variance(pseudo, control * known.any(axis=-1, keepdims=True), known)
        return Average.of(pseudo)


def _paired(spectra: NDArray, odd: bool) -> NDArray:
    """Merge each even realisation of `spectra` (realisation, sky spectrum, ...) with the odd one after it.

    The two have the same TT, EE and BB, whose responses are averaged. The rest come from the `odd` or the even one.
    """
    count = len(spectra) // 2
    couples = spectra[: 2 * count].reshape(-1, 2, *spectra.shape[1:])
    merged = couples[:, int(odd)].copy()
    merged[:, [TT, EE, BB]] = couples[:, :, [TT, EE, BB]].mean(axis=1)
    return merged


def measure_response(probes: Probes, pseudo: NDArray, beam_power: NDArray, *, form: str, **options: Any) -> Response:
    """Return the F, R and S of one pair of maps, from its signal realisations.

    Parameters
    ----------
    probes
        The skies of those realisations.
    pseudo
        Their pseudo-spectra (realisation, sky spectrum, map spectrum, ell) in µK².
    beam_power
        The pair's B² (sky spectrum, ell).
    form, options
        For `transfer.solve_transfer`. The form "printed" gives the paper's F alone.
    """
    cl = probes.cl
    mean = probes.average(pseudo, cl)
    transfer = solve_transfer(mean, probes.coupling, beam_power * cl, form=form, **options)
    if form == "printed":
        return Response(transfer)

    response = Response(transfer, remainder(mean, transfer, probes.coupling, beam_power * cl))
    if probes.correlation is None or not probes.correlation.any():
        return response

    te = probes.te
    measured = probes.average(pseudo, te, odd=True)
    is_te = np.reshape(te.any(axis=1), (-1, 1, 1))
    missed = Average(
        is_te * (measured.mean - response.local(probes.coupling, beam_power, te)),
        is_te * (measured.deviations - response.local(probes.coupling, beam_power, te, deviations=True)),
    )

    # A matched filter for the theory's TE, scaled to give 1 for it.
    modes = 2 * np.arange(cl.shape[1]) + 1
    weight = modes * beam_power[TE] * probes.correlation / np.where(cl[TE] > 0, cl[TE], 1)
    return replace(response, te_remainder=missed, te_weight=weight / (weight @ te[TE]))


def measure_ranges(probes: Probes, pseudo: NDArray, beam_power: NDArray, te_weight: NDArray | None) -> Ranges:
    """Return the response of one pair of maps to each range of ell of the probe.

    Parameters
    ----------
    pseudo
        The pseudo-spectra (draw, range, sky spectrum, map spectrum, ell) of the `ranges` realisations, in µK².
    beam_power
        The pair's B² (sky spectrum, ell).
    te_weight
        That of the pair's `Response`.
    """
    probe = probes.cl
    profiles = range_profiles(pseudo.shape[1], probes.coupling.lmax)
    weights = range_weights(profiles, probe, beam_power)
    if te_weight is not None:  # S already holds all that is shaped like the theory's TE
        weights -= np.einsum("ikl,il->ik", weights, probes.te)[..., None] * te_weight
    return Ranges.measure(pseudo, probe, weights)
