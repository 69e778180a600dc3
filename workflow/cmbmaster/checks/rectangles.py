"""What a Fourier filter on the whole of a CAR map brings into a window, and the realisations may not show."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, verdict
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.spectra.windows import Window, outermost

MAX_BORDER_WEIGHT = 0.05  # the rms along the border of the data, over the window's own
MAX_SPREAD = 3e-3  # of the power under the window
_BRIGHT = 6.0  # times the rms under the window


def sharp_border(name: str, window: Window, observed: NDArray) -> Check:
    """Check that the window called `name` has little weight at the border of the pixels `observed` (npix,).

    The pixel window cannot be divided out of a pixel whose neighbours have no data.
    """
    border = outermost(window.pixelisation, observed)
    ratio = 0.0
    if len(border):
        ratio = float(np.sqrt(np.mean(window.to_map()[border] ** 2) / window.moment(2)))
    if ratio <= MAX_BORDER_WEIGHT:
        return Check("Border of the data", True, ratio, f"{name} falls to zero before it.")
    text = (
        f"{name} has {ratio:.0%} of its weight in the last pixels with data, where the pixel window cannot be divided "
        "out. That biases bands in which leaked power matters. Taper it with apodise_deg."
    )
    return Check("Border of the data", False, ratio, text)


def spread_from_outside(name: str, plane: PlaneFilter, window: Window, pixels: NDArray, values: NDArray) -> Check:
    """Check what bright pixels outside the window, which still pass through the filter `plane`, add under it.

    `values` (n,) is the unfiltered T of the map `name`, in µK at the `pixels`.
    """
    car = plane.car
    weights = window.to_map()
    whole = np.zeros(car.npix)
    whole[pixels] = np.nan_to_num(values)
    mean = whole[window.pixels].mean()
    limit = _BRIGHT * whole[window.pixels].std()
    excess = (whole - np.clip(whole, mean - limit, mean + limit)) * (weights == 0)

    def powers(sky: NDArray) -> NDArray:
        """The filtered sky's power under the window: on large scales, and on small ones in each direction."""
        image = plane(sky).reshape(car.rows, car.columns)
        return np.array([part.ravel() ** 2 @ weights**2 for part in (image, *np.gradient(image))]) + 1e-300

    ratio = 0.0
    if excess.any():
        ratio = float((powers(excess) / powers(whole - excess)).max())
    text = f"{name}: bright or noisy pixels outside the window add {ratio:.2%} to the power of T under it."
    remedy = "Give the filter a `mask` that leaves them out."
    return verdict("Spread by kspace", ratio <= MAX_SPREAD, ratio, text, remedy)
