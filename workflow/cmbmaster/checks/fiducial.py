"""Whether the data know a fitted fiducial sky well enough for the error bars that it gives.

A fitted sky is near the estimate by construction, so their distance cannot show that both are far from the truth. Where
modes are few only the theory can vouch for an error bar, and it does so only if the fit has kept to it.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, error_bar
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import auto_slice
from cmbmaster.spectra.estimator import BinnedEstimator

_TITLE = "Modes behind the error bars"
_SIGMAS = 2.0  # how far from the fit the true sky may be
_LOOSE = 0.3  # the fraction by which that must change an error bar for the data not to fix it
_REFUTED = 3.0  # in σ: a smooth fit that is so far from the theory in a band has not followed its scatter
_NAMED = 6  # how many bands the text lists


def few_modes(result: Bandpowers, system: BinnedEstimator, fiducial: NDArray, theory: NDArray) -> Check:
    """Check that each error bar is fixed either by the data, or by a multiple of the theory that fits them.

    Where neither does, the result is a note and no failure, as most skies with foregrounds would fail though their
    errors are right. `result` has every spectrum that the `system` gives. The skies are as its `predict` takes them.
    """
    bands = result.select(pairs=[(name, name) for name in system.calibration.map_names])
    fiducial, theory = map(system.calibration.sky_spectra, (fiducial, theory))
    loose = _error_ratios(bands, system, fiducial, _raised(system, fiducial)).max(axis=0) > 1 + _LOOSE
    if not loose.any():
        return Check(_TITLE, True, 0.0, f"The data fix every error bar to {_LOOSE:.0%}.")

    multiple = _rescaled(system, theory, fiducial)
    ratios = _error_ratios(bands, system, fiducial, multiple)
    departs = (np.abs(1 - ratios) > _LOOSE * ratios).any(axis=0)
    if not (loose & (departs | _has_refuted_field(bands, system, multiple))).any():
        text = (
            f"The data alone do not fix the error bars of {_listed(bands, loose)} to {_LOOSE:.0%}. They hold if the "
            "sky has the shape of sky.spectrum there, as the data allow."
        )
        return Check(_TITLE, True, 0.0, text)
    text = (
        f"The fitted sky is unlike sky.spectrum, and too few modes fix the error bars of {_listed(bands, loose)}, "
        f"which may be over {_LOOSE:.0%} off. Give a sky.spectrum nearer the data, with any foregrounds, or set "
        "monte_carlo.fiducial: theory if you trust it. Otherwise start the bins higher, taper the window, and stop the "
        "bins before the beam leaves only leaked power."
    )
    return Check(_TITLE, None, float(loose.sum()), text)


def _listed(bands: Bandpowers, chosen: NDArray) -> str:
    """The names of the `chosen` bands (band,), the lowest first."""
    indices = sorted(np.flatnonzero(chosen), key=lambda index: bands.ell_min[index])
    names = ", ".join(band_name(bands, index) for index in indices[:_NAMED])
    if len(indices) > _NAMED:
        names += f" and {len(indices) - _NAMED} more up to ℓ = {bands.ell_max[chosen].max()}"
    return names


def _raised(system: BinnedEstimator, cl: NDArray) -> NDArray:
    """The sky `cl` (pair, spectrum, ell), with as much more power in TT, EE and BB as the data cannot rule out.

    A smooth curve has the sample variance of about an octave. Noise and leaked power scatter each bin besides.
    """
    calibration = system.calibration
    ell = np.maximum(np.arange(cl.shape[-1]), 2)
    modes_in_octave = 1.5 * ell**2 * calibration.mode_fractions[..., None]
    others = np.maximum(system.with_leakage(cl) - system.predict(cl), 0)
    scatter = np.hypot(cl * np.sqrt(2 / modes_in_octave), (others * np.sqrt(2 / system.dof)) @ system.bins.Q.T)

    autos = auto_slice(calibration.coupling.nfields)
    raised = cl.copy()
    raised[:, autos] += _SIGMAS * scatter[:, autos]
    return raised


def _rescaled(system: BinnedEstimator, theory: NDArray, cl: NDArray) -> NDArray:
    """The `theory` (pair, spectrum, ell) at the level of the sky `cl`, for each pair whose data measure that.

    All spectra share the factor, as they would a gain. Excess power in one alone has a source of unknown shape.
    """
    autos = auto_slice(system.calibration.coupling.nfields)
    of_bin = np.abs(system.with_leakage(cl)) * np.sqrt(2 / system.dof)
    error = np.maximum(of_bin, system.predict(_raised(system, cl) - cl) / _SIGMAS)  # more, if its lowest modes dominate
    error = np.where(of_bin > 0, error, np.inf)
    shape, sky = ((system.predict(each) / error)[:, autos] for each in (theory, cl))
    weight, overlap = np.sum(shape**2, axis=(1, 2)), np.sum(shape * sky, axis=(1, 2))
    is_measured = _LOOSE * overlap > _SIGMAS * np.sqrt(weight)
    return theory * np.divide(overlap, weight, out=np.ones_like(weight), where=is_measured)[:, None, None]


def _places(bands: Bandpowers, system: BinnedEstimator) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """For each of the maps' own `bands`, the indices (band,) of its pair, its two fields and its bin."""
    calibration = system.calibration
    own_pairs = {calibration.map_names[a]: place for place, (a, b) in enumerate(calibration.pairs) if a == b}
    pair = np.array([own_pairs[name] for name in bands.map_a], int)
    first, second = (np.array(["TEB".index(name[side]) for name in bands.spectrum], int) for side in (0, 1))
    return pair, first, second, np.searchsorted(system.bins.edges, bands.ell_min)


def _has_refuted_field(bands: Bandpowers, system: BinnedEstimator, theory: NDArray) -> NDArray:
    """The `bands` (band,) with a field whose auto-spectrum is clearly unlike the `theory` at some multipoles."""
    pair, first, second, place = _places(bands, system)
    expected = system.predict(theory)[:, auto_slice(system.calibration.coupling.nfields)]
    of_band = expected[pair, first, place]
    allowed = np.maximum(_LOOSE * np.abs(of_band), _REFUTED * error_bar(bands))
    is_far = (first == second) & (np.abs(bands.fiducial - of_band) > allowed)
    refuted = np.zeros(expected.shape[:2], bool)
    refuted[pair[is_far], first[is_far]] = True
    return refuted[pair, first] | refuted[pair, second]


def _error_ratios(bands: Bandpowers, system: BinnedEstimator, cl: NDArray, other: NDArray) -> NDArray:
    """Two estimates (2, band) of the errors that an `other` sky gives the `bands`, over those from their sky `cl`.

    An error goes as all the power in its two fields, leakage included. But what E leaks into B hardly scatters EB, so
    the second estimate, which is 1 for an auto-spectrum, changes only the part that is due to the fields' own power.
    """
    pair, first, second, place = _places(bands, system)

    def product(power: NDArray) -> NDArray:
        of_fields = np.maximum(power[:, auto_slice(system.calibration.coupling.nfields)], 0)
        return of_fields[pair, first, place] * of_fields[pair, second, place]

    own, own_other = (product(system.predict(sky) + system.held_noise) / bands.dof for sky in (cl, other))
    rest = np.maximum(error_bar(bands) ** 2 - own, 0)
    before = np.array([product(system.with_leakage(cl)), np.where(first == second, 0, own + rest)])
    after = np.array([product(system.with_leakage(other)), own_other + rest])
    return np.sqrt(np.divide(after, before, out=np.ones_like(before), where=before > 0))
