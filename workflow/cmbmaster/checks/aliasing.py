"""Scales finer than HEALPix's pixels, which look like larger ones in a map and which no realisation has."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import MAX_LEAK, Check, Leak, verdict
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix

# The pixels act as square lattices, with four reciprocal vectors of these lengths in nside. Their area gives 6.14, and
# their shapes vary over the sky. A test holds the values to degraded maps.
LATTICES = np.array([5.4, 6.14, 6.14, 7.0])


def aliased(nside: int, lmax: int, beam: float) -> NDArray:
    """What a sky adds (ell,) to a map's spectrum from beyond `lmax`, over that spectrum at `lmax`.

    `beam` is b_ell with any pixel window, at `lmax`. It is continued as a Gaussian, and the sky as flat in Dl.
    """
    angles = np.linspace(0, np.pi, 33)[1::2]
    ell, cosine, lattice = np.ix_(np.arange(lmax + 1), np.cos(angles), LATTICES)
    origin = (ell**2 + (lattice * nside) ** 2 - 2 * ell * lattice * nside * cosine) / lmax**2  # (ell' / lmax)²
    power = min(abs(beam), 1.0) ** (2 * np.maximum(origin - 1, 0)) / origin
    return 4 * np.mean((origin > 1) * power, axis=(1, 2))


class Aliasing:
    """The aliased power in one HEALPix map's TT.

    Parameters
    ----------
    name
        The map's name.
    window
        The window of T.
    signal, total
        (ell,), in µK²: the sky's part of the pseudo-spectrum of T, and all of it.
    beam
        b_ell with any pixel window, at lmax.
    """

    def __init__(self, name: str, window: Window, signal: NDArray, total: NDArray, beam: float) -> None:
        assert isinstance(window.pixelisation, Healpix)
        self._name = name
        self._nside = window.pixelisation.nside
        self._lmax = len(signal) - 1
        self._beam = beam
        last_level = max(float(signal[-max(2, self._lmax // 32) :].mean()), 0)
        self._leak = Leak(last_level * aliased(self._nside, self._lmax, beam), total, window.mode_fraction)

    def checks(self, binnings: Sequence[Bins], remedy: str) -> list[Check]:
        """The check "Aliasing" in these `binnings`, or none if there is nothing to say.

        Up to 2·nside a large effect is only noted: a map that was made from harmonics has none, and looks the same.
        One with neither a beam nor a pixel window must be such a map.
        """
        size, where = self._leak.in_sigma(binnings)
        effect = f"scales finer than the pixels add about {size:.2g} σ (TT {where}; limit {MAX_LEAK})."
        if self._lmax > 2 * self._nside:
            text = f"{self._name}: lmax {self._lmax} is above 2*nside = {2 * self._nside}, and through this beam"
            return [verdict("Aliasing", size <= MAX_LEAK, size, f"{text} {effect}", remedy)]
        if size > MAX_LEAK and self._beam < 1:
            text = f"{self._name}: unless the map was made from harmonics, {effect} {remedy}"
            return [Check("Aliasing", None, size, text)]
        return []
