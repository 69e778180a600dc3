"""A user's own processing, which simulated skies and noise pass through as the data did."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.observed import Simulations
from cmbmaster.config.analysis import RANGES, Transfer
from cmbmaster.config.model import default_ranges, default_tilted
from cmbmaster.errors import InputError
from cmbmaster.library.arguments import warn
from cmbmaster.library.footprint import Footprint

_PROBE_RMS_UK = 100.0  # about the sky's, so that a threshold in the function acts as it would on that
_DOUBTED, _REFUSED = 1e-4, 1e-2  # departures from linearity. An iterative map-maker may leave some in between


def simulations_of(count: int, ncomp: int, *, ranges: bool) -> Simulations:
    """So many simulations of maps with `ncomp` components, with the workflow's defaults, and its `ranges` or none."""
    solver = Transfer().model_dump(include={"form", "smoothing", "iterations"})
    if not ranges:
        return Simulations(count, solver)
    return Simulations(count, solver, RANGES, default_ranges(count, ncomp), default_tilted(count))


class Processing:
    """A user's `function` from a whole map to a whole map, for maps with this `footprint`. None changes nothing."""

    def __init__(self, footprint: Footprint, function: Callable[[NDArray], NDArray] | None) -> None:
        if function is not None and not callable(function):
            raise InputError("processing must be a function from a map to a map")
        self._footprint = footprint
        self._function = function

    def __bool__(self) -> bool:
        return self._function is not None

    def of_sky(self, sky: NDArray) -> NDArray:
        """The map (component, pixel) that is made of a whole `sky` (component, npix) at the pixels' centres, in µK."""
        images = self._footprint.images
        return self._of_map(images.with_pixel_window(sky) if images else sky, self._function)

    def of_noise(self, rms: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """White noise of this `rms` (component, npix) in µK, as maps (component, pixel) with and without processing."""
        noise = rms * rng.standard_normal(rms.shape, np.float32)
        return self._of_map(noise, self._function), self._of_map(noise, None)

    def require_linear(self, ncomp: int) -> None:
        """Refuse a function that no transfer function describes, by trying it on maps of `ncomp` components."""
        if self._function is None:
            return
        shape = 2, ncomp, self._footprint.pixelisation.npix
        a, b = _PROBE_RMS_UK * np.random.default_rng(0).standard_normal(shape, np.float32)
        of_a, of_b, of_both = (self._of_map(values, self._function) for values in (a, b, a - 2 * b))
        size = np.abs(of_both).max() or _PROBE_RMS_UK
        departure = np.abs(of_a - 2 * of_b - of_both).max() / size
        if departure <= _DOUBTED:
            return
        if np.abs(self._of_map(a, self._function) - of_a).max() > _DOUBTED * size:
            warn(
                "processing gives another map each time. Any noise that it adds is taken for part of the sky's "
                "response, and lowers the bandpowers. Leave noise out of it, and give rms_uk or splits."
            )
        elif departure > _REFUSED:
            raise InputError(
                "processing is not linear, so no transfer function describes it. Leave out of it what it adds to a "
                "map, and mask what it clips."
            )
        else:
            warn(f"processing departs from linearity by {departure:.1g}, and the transfer function may err by as much.")

    def _of_map(self, whole: NDArray, function: Callable[[NDArray], NDArray] | None) -> NDArray:
        given = self._footprint.as_given(whole)  # a copy, which the function may change
        processed = given if function is None else function(given)
        return self._footprint.processed_values(processed, "the map that `processing` returns", len(whole))
