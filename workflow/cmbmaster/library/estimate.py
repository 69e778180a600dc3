"""A map to bandpowers, with no workflow and no covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis import estimators
from cmbmaster.analysis.fiducial import stepped_sky
from cmbmaster.analysis.master import Analysis
from cmbmaster.analysis.protocol import Fields, Maps
from cmbmaster.checks.advice import ESTIMATE
from cmbmaster.checks.catalogue import map_checks
from cmbmaster.config.load import warn_about
from cmbmaster.errors import InputError
from cmbmaster.library.arguments import carries, config_of, plain, warn_of_failures
from cmbmaster.library.footprint import Footprint
from cmbmaster.library.inspection import calibration_advice, inspect_map
from cmbmaster.library.parts import Parts
from cmbmaster.library.processing import simulations_of
from cmbmaster.library.workspace import SIMULATIONS
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.splits import Splits
from cmbmaster.spectra.windowed_field import WindowedField

_ONE_WHOLE_MAP = Splits((1,), (None,))
_LEAKY = 1.2  # below this ratio the errors with leakage are no better than the paper's


def estimate(
    sky_map: NDArray,
    mask: NDArray,
    edges: Sequence[int],
    *,
    lmax: int | None = None,
    fwhm_arcmin: float = 0.0,
    pixel_window: bool = True,
    calibration: Mapping[str, float] | None = None,
    observation_matrix: Mapping[str, Any] | None = None,
    flat: str = "Dl",
    iterations: int = 0,
    remove: Literal["monopole", "dipole"] | None = None,
    wcs: Any = None,
) -> Bandpowers:
    """The bandpowers of one map. No noise is subtracted, and nothing is simulated unless it has a matrix.

    For CAR, read (ny, nx) for npix and 180° over the step for 3·nside, and give pixell's maps or a `wcs`.

    Its errors are a quick guide. Against the scatter of simulated skies they are typically 5 to 20% too small, and by
    half where much power leaks into a band. `Workspace` gives the same bandpowers with errors nearer the truth, so use
    those to quote or fit. docs/library.md has the measurements.

    Parameters
    ----------
    sky_map : array_like or astropy.units.Quantity
        T (npix,), or T, Q and U (3, npix), in RING order and the COSMO convention. In µK unless it has a unit.
    mask : array_like
        The weights (npix,), in RING order. Masked, NaN and UNSEEN pixels have none.
    edges : sequence of int
        Of the bins [lo, hi), increasing from 2 or more.
    lmax : int, optional
        The highest multipole analysed, at most 3·nside − 1. By default 2·nside, or the last multipole of the bins
        if that is higher.
    fwhm_arcmin : float or astropy.units.Quantity, default 0
        The full width at half maximum of a Gaussian beam.
    pixel_window : bool, default True
        Whether the map is smoothed by its pixel window.
    calibration : mapping, optional
        The map's known "gain", "polarisation_efficiency" and "angle_deg", which are undone: see `Field`.
    observation_matrix : mapping, optional
        What filtering did to the sky: see `Field`. Skies of flat Dl measure its effect, whose Monte Carlo error is in
        `error_transfer`.
    flat : {"Dl", "Cl"}, default "Dl"
        What is constant across a bin. The result is Dl in both cases.
    iterations : int, default 0
        Of the map analysis. 0 is the pixel sum, for which the coupling is exact.
    remove : {"monopole", "dipole"}, optional
        The highest multipole to fit and remove from T under the mask. What the fit takes from the sky is put back.
    wcs : astropy.wcs.WCS or FITS header, optional
        That of a CAR map which does not carry its own. A header's BUNIT, POLCCONV and STOKES axis are honoured.

    Returns
    -------
    Bandpowers
        Dl in µK² for TT, or for TT, TE, TB, EE, EB and BB. The errors are in `error_analytic`: the paper's
        formula, with leaked power where that widens it by over 20%. `error`, `covariance` and `theory` are NaN.

    Raises
    ------
    InputError
        If an argument cannot be used, the map is missing pixels under the mask, or the bins are too narrow for the mask
        or hold no signal.

    Warns
    -----
    InputWarning
        If the map fails one of the workflow's checks, as for a dipole or power beyond lmax, or seems to be NESTED.

    Examples
    --------
    >>> result = cmbmaster.estimate(sky, mask, edges=[2, 20, 40, 60], fwhm_arcmin=90)
    >>> result.ell_eff
    array([10.5, 29.5, 49.5])
    """
    if wcs is None and not carries(sky_map, "wcs") and np.ndim(mask) == 1:
        sky_map = _healpix_rows(sky_map, len(mask))
    parts = Parts(
        sky_map,
        mask,
        fwhm_arcmin=fwhm_arcmin,
        pixel_window=pixel_window,
        calibration=calibration,
        observation_matrix=observation_matrix,
        remove=remove,
        wcs=wcs,
        double=True,
    )
    config = config_of(parts.footprint.pixelisation, edges, lmax, iterations, flat)
    warn_about(config)
    bins = Bins.covering(config.binnings["bins"].edges_to(config.lmax), config.lmax, flat)

    observation = parts.observation("map", config.lmax, int(iterations))
    simulations = SIMULATIONS if parts.matrix else 0
    planned = simulations_of(simulations, parts.ncomp, ranges=True)
    analysis = Analysis.calibrate([observation], _ONE_WHOLE_MAP, simulations=planned)
    analysis.require_resolved(bins)
    statistics = analysis.measure(Maps.of_splits([parts.values]), fit_bins=bins)
    binned = analysis.solve(statistics, bins)
    binned = replace(binned, fiducial=stepped_sky(binned.solution))  # each band's error is that of its own power

    findings = inspect_map(analysis, statistics, parts, observation, parts.values, ESTIMATE)
    warn_of_failures(map_checks([findings], [bins], ESTIMATE))
    warn_of_failures(binned.checks(ESTIMATE, calibration_advice({"map": parts}), papers_errors=False))

    paper, leaky = binned.bandpowers.error_analytic, binned.errors_with_leakage
    return replace(binned.bandpowers, error_analytic=np.where(leaky > _LEAKY * paper, leaky, paper))


def _healpix_rows(sky_map: Any, npix: int) -> NDArray:
    """A HEALPix map as one or three rows of `npix` values in µK."""
    rows = np.atleast_2d(plain(sky_map, "uK", "the map"))
    if rows.ndim != 2 or len(rows) not in (1, 3):
        raise InputError(f"the map has shape {rows.shape}; give one or three rows of the mask's {npix} pixels")
    return rows


def flat_sky_kernel(mask: NDArray, lmax: int) -> NDArray:
    """The temperature coupling matrix of a small window in the flat-sky limit, `eq:kernel_plane`.

    Parameters
    ----------
    mask : array_like
        The weights (npix,) of a HEALPix map in RING order, or a CAR map of pixell's. Missing pixels have none.
    lmax : int
        The highest multipole.

    Returns
    -------
    numpy.ndarray
        M (lmax + 1, lmax + 1), such that M @ C_ell is the mean pseudo-spectrum.

    Raises
    ------
    InputError
        If the mask is not a HEALPix map of weights, or `lmax` is not a whole number from 0.
    """
    if not isinstance(lmax, int | np.integer) or lmax < 0:
        raise InputError(f"lmax must be a whole number from 0, not {lmax!r}")
    fields = Fields.of([WindowedField(Footprint(mask, mask).window, lmax)])
    (coupling,) = estimators.build_estimator(fields, [(0, 0)], _ONE_WHOLE_MAP).couplings(flat_sky=True)
    return coupling.blocks[0]
