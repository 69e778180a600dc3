"""The workflow's checks of the data, for the library's fields."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.aliasing import aliasing
from cmbmaster.checks.bandpowers import power_over_fiducial
from cmbmaster.checks.base import Check, band_name
from cmbmaster.checks.data_maps import Windowed, beyond_lmax, constant_regions, monopole_and_dipole
from cmbmaster.checks.splits import evenness, measure_depth
from cmbmaster.library.parts import Parts
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.windowed_field import WindowedField

_BEYOND = "Raise lmax, stop the edges sooner, or set apodise_deg. For noise, give splits or rms_uk."
ALIASED = "Stop the edges sooner, or use a map of higher nside."
_UNOBSERVED = "Set the mask to zero there."


def map_checks(
    name: str, parts: Parts, field: WindowedField, total: NDArray, kernel: NDArray, bins: Bins
) -> Iterator[Check]:
    """`total` (spectrum, ell) is the pseudo-spectrum of the mean of its splits, and `kernel` its coupling of TT."""
    of_t, of_qu = (
        np.searchsorted(parts.pixels, each.pixels) if parts.has_two_windows else slice(None)
        for each in (parts.window, parts.polarisation_window)
    )
    rows = 1 if parts.has_two_windows else parts.ncomp
    for index, values in enumerate(parts.values):
        label = f"{name}, split {index}" if parts.splits else name
        yield constant_regions(label, parts.window, values[:rows, of_t], _UNOBSERVED)
        if parts.has_two_windows:
            yield constant_regions(label, parts.polarisation_window, values[1:, of_qu], _UNOBSERVED)
    first, *others = parts.values
    if others:
        rms = np.ones(len(parts.window.pixels)) if parts.rms is None else parts.rms[0, of_t]
        rms = rms if parts.rms is None else rms * parts.window.pixelisation.relative_sides(parts.window.pixels)
        depth = measure_depth(parts.window, (others[0][0] - first[0])[of_t], rms)
        yield evenness(name, depth, shaped=parts.rms is not None, remedy="Give the hits that the splits have")
    mean = field.with_map(sum(others, first) / len(parts.values) if others else first).values
    data = Windowed(name, parts.window, mean[:rows, of_t], total, [bins])
    if parts.remove != "dipole":
        yield monopole_and_dipole(data, "Pass remove='dipole'.", monopole_removed=bool(parts.remove))
    yield from aliasing(data, total[0], field.beam[0, -1], ALIASED)
    coloured = parts.rms is not None and parts.divides_pixel_window
    if not (parts.purify_b or parts.splits or coloured):  # the noise of splits is not in their cross-spectra
        variance = np.zeros_like(data.values) if parts.rms is None else parts.rms[:rows, of_t] ** 2
        yield beyond_lmax(data, kernel, variance, _BEYOND)


def theory_distance(result: Bandpowers) -> list[Check]:
    """The errors are those of the theory, and scale with its power."""
    if not len(bands := result.select(spectra=["TT", "EE", "BB"])):
        return []
    ratio, far = power_over_fiducial(bands)
    worst = np.argmax(far * np.abs(np.log(np.maximum(ratio, 1e-3))))
    text = (
        f"It is far from the estimate in {far.sum()} bands, whose errors are therefore wrong: "
        f"{band_name(bands, worst)} has {bands.Dl[worst]:.4g} µK² for its {bands.fiducial[worst]:.4g}. Check that it "
        "is C_ell in µK², give the fields' noise and beams, or leave the theory out."
    )
    return [Check("Theory", not far.any(), float(far.sum()), text)]
