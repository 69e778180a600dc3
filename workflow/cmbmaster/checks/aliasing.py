"""Scales finer than HEALPix's pixels, which look like larger ones in a map and which no realisation has."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import MAX_LEAK, Check
from cmbmaster.checks.data_maps import Windowed
from cmbmaster.sphere.healpix import Healpix

# The pixels act as square lattices, with four reciprocal vectors of these lengths in nside. Their area gives 6.14, and
# their shapes vary over the sky. A test holds the values to degraded maps.
LATTICES = np.array([5.4, 6.14, 6.14, 7.0])


def aliased(nside: int, lmax: int, beam: float) -> NDArray:
    """What a sky adds (ell,) to a map's spectrum from beyond `lmax`, over that spectrum at `lmax`.

    `beam` is b_ell with any pixel window, at `lmax`. It is continued as a Gaussian, and the sky as flat in Dl.
    """
    ell, cosine, lattice = np.ix_(np.arange(lmax + 1), np.cos(np.linspace(0, np.pi, 33)[1::2]), LATTICES)
    source = (ell**2 + (lattice * nside) ** 2 - 2 * ell * lattice * nside * cosine) / lmax**2  # (ell' / lmax)²
    power = min(abs(beam), 1.0) ** (2 * np.maximum(source - 1, 0)) / source
    return 4 * np.mean((source > 1) * power, axis=(1, 2))


def aliasing(data: Windowed, signal: NDArray, beam: float, remedy: str) -> list[Check]:
    """`signal` (ell,) is the sky's part of the pseudo-spectrum of T, and `beam` is as for `aliased`.

    Up to 2·nside a large effect is only noted: a map that was made from harmonics has none, and looks the same. One
    with neither a beam nor a pixel window must be such a map.
    """
    if not isinstance(pixelisation := data.window.pixelisation, Healpix):
        return []
    nside, lmax = pixelisation.nside, len(signal) - 1
    level = max(float(signal[-max(2, lmax // 32) :].mean()), 0)
    total = data.pseudo[0] + (0 if data.split_noise is None else data.split_noise[0])
    size, where = data.in_sigma(level * aliased(nside, lmax, beam), total)
    effect = f"scales finer than the pixels add about {size:.2g} σ (TT {where}; limit {MAX_LEAK})."
    if lmax <= 2 * nside:
        text = f"{data.name}: unless the map was made from harmonics, {effect} {remedy}"
        return [Check("Aliasing", None, size, text)] if size > MAX_LEAK and beam < 1 else []
    text = f"{data.name}: lmax {lmax} is above 2*nside = {2 * nside}, and through this beam {effect}"
    return [Check("Aliasing", size <= MAX_LEAK, size, text if size <= MAX_LEAK else f"{text} {remedy}")]
