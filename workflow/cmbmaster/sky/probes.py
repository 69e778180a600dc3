"""The noiseless skies that measure how the processing responds to the sky, and those that check the result.

Probes
    A *probe* is a Gaussian sky with the theory's auto-spectra. Its mean pseudo-spectrum after filters and map-making
    gives the transfer function (Hivon et al. 2002, section 3.2). With polarisation each realisation is three skies, of
    pure T, pure E and pure B, and the cross-spectrum of the maps of two of them is the response to TE, TB or EB. In
    even realisations the three have the same phases, so that those spectra are smooth and nowhere zero. In odd ones T
    and E are correlated as in the theory.
Ranges
    The probe cut into a few broad *ranges* of ell, each of which is processed by itself. They show how much power the
    processing moves far in ell, which a transfer function cannot describe. See `spectra.ranges`.
Tilted skies
    A *tilted* sky has the theory's spectra times powers of ell. Nothing is fitted to those skies, so recovering their
    spectra shows that the response holds for a sky unlike the probe.

An argument `cl` is the theory's C_ell (theory spectrum, lmax + 1) in µK², in the order of `components.THEORY`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import ALL_ALM, SkyModel
from cmbmaster.spectra.components import THEORY, dl_factor, theory_spectra
from cmbmaster.spectra.ranges import range_profiles

_FLOOR = 1e-6  # of a probe's Dl, relative to its peak
_TILTS = {"T": -0.25, "E": 0.25, "B": -0.5}  # the power of ell that multiplies the alm of each field


def flat_spectra(nfields: int, lmax: int) -> NDArray:
    """Return the `cl` that stands in where there is no theory: Dl is 1 µK² in TT, and in any EE and BB."""
    flat = np.pad(1 / dl_factor(np.arange(2, lmax + 1)), (2, 0))
    return np.array([flat * (name[0] == name[1]) for name in theory_spectra(nfields)])


def probe_amplitudes(cl: NDArray) -> NDArray:
    """Return the probe's √C_ell (nfields, lmax + 1) in µK, for the theory `cl`.

    The B probe takes the theory's EE if that has no B modes. A floor keeps every multipole from 2 on probed.
    """
    if len(cl) == 1:
        names = ["TT"]
    elif cl[THEORY.index("BB")].any():
        names = ["TT", "EE", "BB"]
    else:
        names = ["TT", "EE", "EE"]
    rows = [THEORY.index(name) for name in names]

    factor = dl_factor(np.arange(2, cl.shape[1]))
    dl = cl[rows, 2:] * factor
    peaks = np.where(dl.any(axis=1), dl.max(axis=1), dl.max())
    amplitudes = np.sqrt(np.maximum(dl, _FLOOR * peaks[:, None]) / factor)
    return np.pad(amplitudes, ((0, 0), (2, 0)))


def te_correlation(cl: NDArray) -> NDArray:
    """Return the correlation coefficient TE / √(TT EE), (lmax + 1,), of a polarised theory `cl`."""
    t, e, _ = probe_amplitudes(cl)
    return np.clip(cl[THEORY.index("TE")] / np.where(t > 0, t * e, np.inf), -1, 1)


def probe_skies(cl: NDArray) -> SkyModel:
    """Return the model that draws the `signal` realisations: one sky each for temperature, and otherwise three."""
    amplitudes = probe_amplitudes(cl)
    even = _pure_skies_in_phase(amplitudes)
    if len(amplitudes) == 1:
        return SkyModel(even)

    # In odd realisations the E sky takes part of its power from a second unit field, which T and B do not have.
    correlation = te_correlation(cl)
    odd = np.concatenate([even, np.zeros_like(even)], axis=2)
    odd[1, 1] = amplitudes[1] * np.array([correlation, np.sqrt(1 - correlation**2)])
    return _RootsInTurn([even, odd], same_phases=False)


def range_skies(cl: NDArray, count: int) -> SkyModel:
    """Return the model that draws the `ranges` realisations.

    Each `count` realisations in a row are one draw of the probe, cut into that many ranges of ell.
    """
    root = _pure_skies_in_phase(probe_amplitudes(cl))
    profiles = range_profiles(count, cl.shape[1] - 1)
    return _RootsInTurn([root * np.sqrt(profile) for profile in profiles], same_phases=True)


def tilted_spectra(cl: NDArray) -> NDArray:
    """Return the spectra of the tilted sky, shaped like `cl`: redder than the theory in T and B, and bluer in E.

    With x about (ell + lmax/12) / (lmax/2), TT, EE and BB are multiplied by x^-½, x^½ and 1/x.
    """
    nell = cl.shape[1]
    x = (np.arange(nell) + nell / 12) / (nell / 2)
    tilts = [x ** (_TILTS[name[0]] + _TILTS[name[1]]) for name in THEORY[: len(cl)]]
    return cl * np.array(tilts)


def _pure_skies_in_phase(amplitudes: NDArray) -> NDArray:
    """Return the `SkyModel` root (sky, field, 1, ell) in which sky i has only field i, and all have the same phases."""
    return np.eye(len(amplitudes))[:, :, None, None] * amplitudes[:, None, :]


class _RootsInTurn(SkyModel):
    """A sky model whose realisations take several `roots` in turn.

    With `same_phases`, the realisations of one round through the roots are made from the same random numbers.
    """

    def __init__(self, roots: Sequence[NDArray], *, same_phases: bool) -> None:
        super().__init__(roots[0])
        self._roots = roots
        self._same_phases = same_phases
        self._models: dict[int, SkyModel] = {}

    def through(self, bl: NDArray) -> SkyModel:
        return _RootsInTurn([root * bl[:, None] for root in self._roots], same_phases=self._same_phases)

    def draw(self, seeds: Sequence[Seed], *purpose: str, part: slice = ALL_ALM) -> NDArray:
        skies = []
        for seed in seeds:
            round_number, turn = divmod(seed.realisation, len(self._roots))
            phases = replace(seed, realisation=round_number) if self._same_phases else seed
            skies.append(self._model(turn).draw([phases], *purpose, part=part))
        return np.concatenate(skies)

    def _model(self, turn: int) -> SkyModel:
        """Return the model of one root. Only those of temperature are kept, as polarised ones take more memory."""
        if self.nfields > 1:
            return SkyModel(self._roots[turn])
        if turn not in self._models:
            self._models[turn] = SkyModel(self._roots[turn])
        return self._models[turn]
