"""The noiseless skies that measure the response, and those that check it.

With polarisation each realisation has a pure T, a pure E and a pure B sky, and the cross-spectrum of the maps of
two of them is the response to TE, TB or EB. In even realisations they share all their phases, so that those
spectra are smooth and nowhere zero. In odd ones T and E are correlated as in the theory.

An argument `cl` is the theory's C_ell (theory spectrum, lmax + 1) in µK².
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import ALL_ALM, SkyModel
from cmbmaster.spectra.components import THEORY, dl_factor
from cmbmaster.spectra.ranges import range_profiles


def probe_amplitudes(cl: NDArray) -> NDArray:
    """√C_ell (nfields, lmax + 1) in µK. B takes EE if the theory has no B modes, and a floor keeps every ell probed."""
    rows = [0] if len(cl) == 1 else [THEORY.index(name) for name in ("TT", "EE", "BB" if cl[-1].any() else "EE")]
    factor = dl_factor(np.arange(2, cl.shape[1]))
    dl = cl[rows, 2:] * factor
    floor = 1e-6 * np.where(dl.any(axis=1), dl.max(axis=1), dl.max())[:, None]
    return np.pad(np.sqrt(np.maximum(dl, floor) / factor), ((0, 0), (2, 0)))


def te_correlation(cl: NDArray) -> NDArray:
    """The correlation coefficient (lmax + 1,) of T and E in a polarised theory."""
    t, e, _ = probe_amplitudes(cl)
    return np.clip(cl[THEORY.index("TE")] / np.where(t > 0, t * e, np.inf), -1, 1)


def _sharing_phases(amplitudes: NDArray) -> NDArray:
    return np.eye(len(amplitudes))[:, :, None, None] * amplitudes[:, None, :]


def probe_skies(cl: NDArray) -> SkyModel:
    """The skies of the signal realisations: one to a realisation for temperature, and otherwise three."""
    amplitudes = probe_amplitudes(cl)
    shared = _sharing_phases(amplitudes)
    if len(amplitudes) == 1:
        return SkyModel(shared)
    correlation, partly = te_correlation(cl), np.concatenate([shared, np.zeros_like(shared)], axis=2)
    partly[1, 1] = amplitudes[1] * np.array([correlation, np.sqrt(1 - correlation**2)])
    return _InTurn([shared, partly], same_phases=False)


def range_skies(cl: NDArray, count: int) -> SkyModel:
    """Each `count` realisations in a row are one draw of the probe, split into that many ranges of ell."""
    shared = _sharing_phases(probe_amplitudes(cl))
    return _InTurn([shared * np.sqrt(each) for each in range_profiles(count, cl.shape[1] - 1)], same_phases=True)


def tilted_spectra(cl: NDArray) -> NDArray:
    """A sky unlike the theory, to check the response on: redder in T and in B, and bluer in E."""
    nell = cl.shape[1]
    x = (np.arange(nell) + nell / 12) / (nell / 2)
    slopes = {"T": -0.25, "E": 0.25, "B": -0.5}
    return cl * np.array([x ** (slopes[name[0]] + slopes[name[1]]) for name in THEORY[: len(cl)]])


class _InTurn(SkyModel):
    """Realisations take these roots in turn. With `same_phases` those of one round share their random draws."""

    def __init__(self, roots: Sequence[NDArray], *, same_phases: bool) -> None:
        super().__init__(roots[0])
        self._roots, self._round = roots, len(roots) if same_phases else 1
        self._model = lru_cache(len(roots) if self.nfields == 1 else 0)(lambda turn: SkyModel(roots[turn]))

    def through(self, bl: NDArray) -> SkyModel:
        return _InTurn([root * bl[:, None] for root in self._roots], same_phases=self._round > 1)

    def draw(self, seeds: Sequence[Seed], *purpose: str, part: slice = ALL_ALM) -> NDArray:
        skies = []
        for seed in seeds:
            model = self._model(seed.realisation % len(self._roots))
            skies.append(model.draw([replace(seed, realisation=seed.realisation // self._round)], *purpose, part=part))
        return np.concatenate(skies)
