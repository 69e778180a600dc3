"""What is settled about an optimal window before any weights are solved for: its taper, its reach and its size."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Pairs
from cmbmaster.errors import InputError
from cmbmaster.spectra.optimal import sizes
from cmbmaster.spectra.optimal.frame import belt_fraction
from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.windows import Window, apodise, joint_pixels

_MODES = 1000  # ell² fsky, at which a patch is some ten wavelengths across and a taper costs little
_KEPT = 0.8  # of a window's modes, by its taper
_WIDEST_DEG = 10.0
_PIXELS_FOR_PURE_B = 7
_NARROWER = 0.75  # each width that is tried, over the one before


def tapered(window: Window, *, for_pure_b: bool) -> Window:
    """Return a window for the pseudo-spectra above the hand-over, with the same pixels.

    Unless it is tapered already, it gets the widest taper that costs no more than a fifth of its modes. One
    `for_pure_b` may cost more, as purification needs it to be several pixels wide.
    """
    if is_apodised(window):
        return window
    grid, weights = window.pixelisation, window.to_map()
    least_deg = np.degrees(grid.pixel_rad) * (_PIXELS_FOR_PURE_B if for_pure_b else 1)
    width_deg = _WIDEST_DEG
    while True:
        smooth = Window.from_map(apodise(grid, weights, max(width_deg, least_deg)), grid)
        if width_deg <= least_deg or smooth.mode_fraction >= _KEPT * window.mode_fraction:
            return smooth
        width_deg *= _NARROWER


def default_top(sky_fraction: float, lmax: int) -> int:
    """Return the multipole above which optimal weights gain little, for a window on this fraction of the sky."""
    return min(lmax, round(math.sqrt(_MODES / sky_fraction)))


@dataclass(frozen=True)
class WeightingSize:
    """How large a task the optimal weights of some maps are.

    Attributes
    ----------
    npix, sky_fraction
        The number of pixels that have weight, and their fraction of the sky.
    belt
        The fraction of the sky in the cap or belt that holds all the sky which reaches them.
    top, lmax
        The last multipole that is optimal, and the last of the sky.
    nfields, nmaps, npairs
        The numbers of fields, of maps and of their pairs.
    mixed
        Whether the processing may put some T into Q and U, so that all three are weighted together.
    """

    npix: int
    sky_fraction: float
    belt: float
    top: int
    lmax: int
    nfields: int
    nmaps: int
    npairs: int
    mixed: bool

    @property
    def kernel_bytes(self) -> int:
        """The size of all the kernels, as they are stored."""
        return 4 * self.npairs * self.nfields**4 * (self.top + 1) * (self.lmax + 1)

    @property
    def of_one_map(self) -> sizes.Cost:
        """What the weights of one map cost."""
        return sizes.cost(self.npix, self.nfields, self.sky_fraction, self.belt, self.top, self.lmax, mixed=self.mixed)

    @property
    def memory_bytes(self) -> float:
        """The peak memory of solving for all the weights, and then for their kernels."""
        one = self.of_one_map
        held = one.weights_bytes + one.response_bytes
        return (self.nmaps - 1) * held + max(one.solve_bytes, 2 * held + 4 * self.kernel_bytes)

    def require_within(self, limit_gb: float, top_key: str, lmax_key: str, other_remedy: str = "") -> None:
        """Refuse a size that needs more memory than `limit_gb`, and say which value of which key would fit."""

        def is_too_large(size: "WeightingSize") -> bool:
            return size.memory_bytes > limit_gb * 1e9

        if not is_too_large(self):
            return
        top = bisect_left(range(self.top), True, 2, key=lambda top: is_too_large(replace(self, top=top))) - 1
        lmax = bisect_left(
            range(self.lmax), True, 2, key=lambda lmax: is_too_large(replace(self, lmax=lmax, top=min(self.top, lmax)))
        )
        remedies = []
        if top >= 2:
            remedies.append(f"{top_key} to {top}")
        if lmax > 2:
            remedies.append(f"{lmax_key} to {lmax - 1}")
        lower = f"Lower {', or '.join(remedies)}" if remedies else "Use a smaller window, or coarser pixels"
        raise InputError(
            f"optimal weights to ell {self.top} need {self.memory_bytes / 1e9:,.3g} GB, and the limit is "
            f"{limit_gb:.3g} GB. {lower}{other_remedy}."
        )


def weighting_size(
    windows: Sequence[Window],
    sky_pixels: NDArray | None,
    top: int | None,
    lmax: int,
    nfields: int,
    pairs: Pairs,
    *,
    mixed: bool,
) -> WeightingSize:
    """Return the size of the weights within some `windows`, for these `pairs` of maps.

    `sky_pixels` are those that reach the maps, if they are not just the windows' own. A `top` of None is the default.
    """
    grid, pixels = windows[0].pixelisation, joint_pixels(*windows)
    fraction = grid.sky_fraction(pixels)
    belt = belt_fraction(grid, pixels if sky_pixels is None else sky_pixels)
    nmaps = 1 + max(b for _, b in pairs)
    top = top or default_top(fraction, lmax)
    return WeightingSize(len(pixels), fraction, belt, top, lmax, nfields, nmaps, len(pairs), mixed)
