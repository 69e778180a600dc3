"""The skies that measure the transfer function.

With polarisation each realisation has a pure T, a pure E and a pure B sky, and the cross-spectrum of the maps of
two of them is the response to TE, TB or EB. In even realisations they share all their phases, so that those
spectra are smooth and nowhere zero. In odd ones T and E are correlated as in the theory.
"""

from collections.abc import Sequence

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.spectra.fields import THEORY, dl_factor


def probe_amplitudes(cl: Array) -> Array:
    """√C_ell (nfields, lmax + 1). B takes EE if the theory has no B modes, and a floor keeps every ell probed."""
    rows = [0] if len(cl) == 1 else [THEORY.index(name) for name in ("TT", "EE", "BB" if cl[-1].any() else "EE")]
    factor = dl_factor(np.arange(2, cl.shape[1]))
    dl = cl[rows, 2:] * factor
    floor = 1e-6 * np.where(dl.any(axis=1), dl.max(axis=1), dl.max())[:, None]
    return np.pad(np.sqrt(np.maximum(dl, floor) / factor), ((0, 0), (2, 0)))


def te_correlation(cl: Array) -> Array:
    t, e, _ = probe_amplitudes(cl)
    return np.clip(cl[THEORY.index("TE")] / np.where(t > 0, t * e, np.inf), -1, 1)


def probe_skies(cl: Array) -> SkyModel:
    amplitudes = probe_amplitudes(cl)
    shared = np.eye(len(amplitudes))[:, :, None, None] * amplitudes[:, None, :]
    if len(amplitudes) == 1:
        return SkyModel(shared)
    correlation, partly = te_correlation(cl), np.concatenate([shared, np.zeros_like(shared)], axis=2)
    partly[1, 1] = amplitudes[1] * np.array([correlation, np.sqrt(1 - correlation**2)])
    return _Alternating(shared, SkyModel(partly))


class _Alternating(SkyModel):
    def __init__(self, root: Array, odd: SkyModel) -> None:
        super().__init__(root)
        self._odd = odd

    def through(self, bl: Array) -> SkyModel:
        return _Alternating(self._root * bl[:, None], self._odd.through(bl))

    def draw(self, seeds: Sequence[Seed], *purpose: str) -> Array:
        models = [self._odd if seed.realisation % 2 else self for seed in seeds]
        return np.concatenate(
            [SkyModel.draw(model, [seed], *purpose) for model, seed in zip(models, seeds, strict=True)]
        )
