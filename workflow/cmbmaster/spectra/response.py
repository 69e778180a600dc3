"""How a pair of maps responds to the sky, from the pseudo-spectra of the skies of `sky.probes`."""

from dataclasses import dataclass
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
    """The mean pseudo-spectrum is (M F + R) B² C + S (w · C), and what `ranges` adds for power that moves far in ell.

    `docs/method.md` derives the model. F and R hold for a spectrum shaped like their probe, but no probe can be
    shaped like TE, which crosses zero.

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
    """

    transfer: Average
    remainder: Average | None = None
    te_remainder: Average | None = None
    te_weight: NDArray | None = None
    ranges: Ranges | None = None

    @classmethod
    def unfiltered(cls, nfields: int, lmax: int) -> "Response":
        """That of maps which nothing has filtered: F is the identity."""
        return cls(Average.exact(identity(nfields**2, np.ones(lmax + 1))))

    def local(self, coupling: Coupling, beam_power: NDArray, cl: NDArray, part: str = "mean") -> NDArray:
        """(M F + R) B² C (sky spectrum, map spectrum, ell), or with `part="deviations"` its deviations.

        `beam_power` is B² and `cl` is C in µK², both (sky spectrum, ell).
        """
        power = (beam_power * cl)[:, None]
        pseudo = coupling.apply(getattr(self.transfer, part) * power)
        return pseudo if self.remainder is None else pseudo + getattr(self.remainder, part) * power

    def pseudo(self, coupling: Coupling, beam_power: NDArray, cl: NDArray) -> Average:
        """The mean pseudo-spectra (map spectrum, ell) of a sky, with the arguments of `local`."""
        ranges, rest = self.ranges, cl
        if ranges is not None:
            amplitudes = ranges.amplitudes(cl)
            rest = cl - np.einsum("ik,ikl->il", amplitudes, ranges.spectra)
            gain = np.einsum("ik,kisl->isl", amplitudes, ranges.share)

        def from_signal(part: str) -> NDArray:
            pseudo = self.local(coupling, beam_power, rest, part)
            if self.te_remainder is not None:
                pseudo += getattr(self.te_remainder, part) * (cl @ self.te_weight)[:, None, None]
            if ranges is not None:
                pseudo += gain * self.local(coupling, beam_power, ranges.probe, part)
            return pseudo.sum(axis=-3)

        mean, deviations = from_signal("mean"), from_signal("deviations")
        if ranges is None:
            return Average(mean, deviations)
        excess = ranges.excess
        moved, moved_deviations = (
            np.einsum("ik,...kisl->...sl", amplitudes, x) for x in (excess.mean, excess.deviations)
        )
        return Average(mean + moved, np.concatenate([deviations, moved_deviations]))


@dataclass(frozen=True, eq=False)
class Probes:
    """What is common to all pairs of maps.

    Attributes
    ----------
    amplitudes
        The probe's √C_ell (nfields, ell) in µK.
    correlation
        (ell,): between T and E in odd realisations. None for temperature.
    control
        The realisations' unfiltered pseudo-spectra (realisation, sky spectrum, map spectrum, ell), if they were kept.
    control_beam
        (nfields, ell): the beam of those.
    """

    coupling: Coupling
    amplitudes: NDArray
    correlation: NDArray | None
    control: NDArray | None
    control_beam: NDArray

    @property
    def te(self) -> NDArray:
        """The spectra of odd realisations, in TE and ET alone."""
        return outer(self.amplitudes, self.amplitudes) * self.correlation * np.isin(range(9), (TE, ET))[:, None]

    def average(self, pseudo: NDArray, cl: NDArray, odd: bool = False) -> Average:
        """The mean over realisations of the sky spectra `cl`. With polarisation a sample is two of them.

        `pseudo` is shaped like `control`, and `cl` is (sky spectrum, ell). `odd` takes the cross-spectra from the odd
        realisations, and otherwise they are from the even ones.
        """
        control = self.control
        if self.correlation is not None:
            pseudo, control = _paired(pseudo, odd), None if control is None else _paired(control, odd)
        if control is not None:
            known = unfiltered_mean(self.coupling, outer(self.control_beam, self.control_beam) * cl)
            # Where purification leaves only the errors of pixels, they are signal to F and not sample variance.
            pseudo = remove_sample_variance(pseudo, control * known.any(axis=-1, keepdims=True), known)
        return Average.of(pseudo)


def _paired(spectra: NDArray, odd: bool) -> NDArray:
    pairs = spectra[: len(spectra) // 2 * 2].reshape(-1, 2, *spectra.shape[1:])
    chosen = pairs[:, int(odd)].copy()
    chosen[:, [TT, EE, BB]] = pairs[:, :, [TT, EE, BB]].mean(axis=1)
    return chosen


def measure_response(probes: Probes, pseudo: NDArray, beam_power: NDArray, *, form: str, **options: Any) -> Response:
    """From one pair's pseudo-spectra (realisation, sky spectrum, map spectrum, ell). See `solve_transfer`.

    `beam_power` is the pair's B² (sky spectrum, ell). `form` and `options` go to `solve_transfer`.
    """
    coupling, cl = probes.coupling, outer(probes.amplitudes, probes.amplitudes)
    mean = probes.average(pseudo, cl)
    solved = solve_transfer(mean, coupling, beam_power * cl, form=form, **options)
    if form == "printed":
        return Response(solved)
    local = Response(solved, remainder(mean, solved, coupling, beam_power * cl))
    if probes.correlation is None or not probes.correlation.any():
        return local
    te = probes.te
    measured, crossed = probes.average(pseudo, te, odd=True), np.reshape(te.any(axis=1), (-1, 1, 1))
    missed = (
        crossed * (getattr(measured, part) - local.local(coupling, beam_power, te, part))
        for part in ("mean", "deviations")
    )
    weight = (2 * np.arange(cl.shape[1]) + 1) * beam_power[TE] * probes.correlation / np.where(cl[TE] > 0, cl[TE], 1)
    return Response(local.transfer, local.remainder, Average(*missed), weight / (weight @ te[TE]))


def measure_ranges(probes: Probes, pseudo: NDArray, beam_power: NDArray, te_weight: NDArray | None) -> Ranges:
    """From one pair's pseudo-spectra (draw, range, sky spectrum, map spectrum, ell).

    `beam_power` is the pair's B² (sky spectrum, ell), and `te_weight` is that of its `Response`.
    """
    probe = outer(probes.amplitudes, probes.amplitudes)
    weights = range_weights(range_profiles(pseudo.shape[1], probes.coupling.lmax), probe, beam_power)
    if te_weight is not None:  # S already holds all that is shaped like the theory's TE
        weights -= np.einsum("ikl,il->ik", weights, probes.te)[..., None] * te_weight
    return Ranges.measure(pseudo, probe, weights)
