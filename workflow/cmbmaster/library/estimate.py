"""A map to bandpowers, with no workflow and no realisations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks import data_maps as map_checks
from cmbmaster.checks.aliasing import aliasing
from cmbmaster.checks.base import warn_of
from cmbmaster.checks.realisations import conditioning, unconstrained
from cmbmaster.config.load import warn_about
from cmbmaster.config.model import Config
from cmbmaster.covariance.analytic import errors_with_leakage
from cmbmaster.covariance.monte_carlo import bandpowers
from cmbmaster.errors import InputError
from cmbmaster.library.arguments import config_of, plain, values_under, window_of
from cmbmaster.library.images import Images
from cmbmaster.library.inspection import ALIASED
from cmbmaster.mapmaking.map_filters import multipole_bias, multipole_filter
from cmbmaster.sky.beams import gaussian_beam
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins, condition, require_resolved
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.components import unfolding
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.estimator import Calibration, Estimator
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.sphere.pixelisation import Pixelisation

_BEYOND = "Raise lmax, stop the edges sooner, or smooth the mask. For noise, use the workflow, which subtracts it all."
_LEAKY = 1.2  # below this ratio the errors with leakage are no better than the paper's


def estimate(
    sky_map: NDArray,
    mask: NDArray,
    edges: Sequence[int],
    *,
    lmax: int | None = None,
    fwhm_arcmin: float = 0.0,
    pixel_window: bool = True,
    flat: str = "Dl",
    iterations: int = 0,
    remove: Literal["monopole", "dipole"] | None = None,
    wcs: Any = None,
) -> Bandpowers:
    """The bandpowers of an unfiltered map. No noise is subtracted and nothing is simulated.

    For CAR, read (ny, nx) for npix and 180° over the step for 3·nside, and give pixell's maps or a `wcs`.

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
    flat : {"Dl", "Cl"}, default "Dl"
        What is constant across a bin. The result is Dl in both cases.
    iterations : int, default 0
        Of the map analysis. 0 is the pixel sum, for which the coupling is exact.
    remove : {"monopole", "dipole"}, optional
        The highest multipole to fit and remove from T under the mask. What the fit takes from the sky is put back.
    wcs : astropy.wcs.WCS or FITS header, optional
        That of a CAR map which does not carry its own.

    Returns
    -------
    Bandpowers
        Dl in µK² for TT, or for TT, TE, TB, EE, EB and BB. Use `error_analytic`: with no realisations, `error` and
        `covariance` are NaN. So is `theory`.

    Raises
    ------
    InputError
        If an argument cannot be used, the map is missing pixels under the mask, or the mask cannot resolve the bins.

    Warns
    -----
    InputWarning
        If the map fails a check, such as for a dipole or for power beyond lmax, or seems to be NESTED.

    Examples
    --------
    >>> result = cmbmaster.estimate(sky, mask, edges=[2, 20, 40, 60], fwhm_arcmin=90)
    >>> result.ell_eff
    array([10.5, 29.5, 49.5])
    """
    if images := Images.of(sky_map, mask, wcs, pixel_window=bool(pixel_window)):
        window, whole = images.window(mask), np.atleast_2d(plain(images.flat(sky_map, "the map"), "uK", "the map"))
        warn_of(images.checks([window], whole[0]))
        sky_map = images.without_window(whole)
    else:
        window = window_of(mask)
    options = {"pixel_window": bool(pixel_window), "iterations": iterations}
    config = config_of(window.pixelisation, edges, lmax, flat=flat, fwhm_arcmin=fwhm_arcmin, remove=remove, **options)
    raw, lmax = values_under(window, sky_map), config.lmax
    warn_about(config)
    nfields, bins = len(raw), Bins.covering(config.binnings["bins"].edges_to(lmax), lmax, flat)
    field = WindowedField(
        window,
        lmax,
        polarised=nfields == 3,
        beam=_beam(config, window.pixelisation)[[0, 1, 1][:nfields]],
        iterations=int(iterations),
        filters=[multipole_filter(window, dipole=remove == "dipole")] if remove else [],
    ).with_map(raw)
    coupling = coupling_of(field, field)
    require_resolved(coupling.blocks[0], bins)
    data = pseudo_spectra(field, field)[None]
    unfiltered, noiseless = (Response.unfiltered(nfields, lmax),), Average.exact(np.zeros_like(data))
    calibration = Calibration(
        ("map",), ((0, 0),), coupling, window.mode_fraction, field.beam[None], unfiltered, noiseless
    )
    estimator, windowed = (
        Estimator(calibration, bins),
        map_checks.Windowed("map", window, field.values, data[0], [bins]),
    )
    if remove:  # the fit takes a little of the sky too
        sky = calibration.beam_power[0] * (unfolding(nfields) @ _stepped(estimator, data))
        data = data - multipole_bias(field, sky, dipole=remove == "dipole")
    result = _bandpowers(estimator, data)
    checks = [
        map_checks.constant_regions("map", window, raw, "Set the mask to zero there."),
        map_checks.beyond_lmax(windowed, coupling.blocks[0], np.zeros_like(raw), _BEYOND),
        *aliasing(windowed, windowed.pseudo[0], field.beam[0, -1], ALIASED),
        conditioning(condition(coupling.blocks[0], bins)),
        unconstrained(result),
    ]
    if remove != "dipole":
        checks.append(map_checks.monopole_and_dipole(windowed, "Pass remove='dipole'.", monopole_removed=bool(remove)))
    warn_of(checks)
    return result


def _beam(config: Config, pixelisation: Pixelisation) -> NDArray:
    """The beam times the pixel window, for spin 0 and spin 2."""
    given = config.maps["map"].beam
    beam = gaussian_beam(given.fwhm_arcmin if given and given.fwhm_arcmin else 0, config.lmax)
    return beam * pixelisation.pixel_window(config.lmax) if config.sky.pixel_window else beam


def _stepped(estimator: Estimator, data: NDArray) -> NDArray:
    """The estimate as a sky (theory spectrum, ell)."""
    folding = np.linalg.pinv(unfolding(estimator.calibration.coupling.nfields))
    return folding @ estimator.estimate(data)[0] @ estimator.bins.Q.T


def _bandpowers(estimator: Estimator, data: NDArray) -> Bandpowers:
    sky, spectra = _stepped(estimator, data), every_spectrum(estimator.calibration)
    result = bandpowers(estimator, spectra, data, data[None][:0], sky, sky)
    paper, leaky = result.error_analytic, errors_with_leakage(estimator, spectra, sky)
    error = np.where(leaky > _LEAKY * paper, leaky, paper)
    return replace(result, theory=np.full(len(result), np.nan), error_analytic=error)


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
    images = Images.of(mask, mask, None, pixel_window=False)
    field = WindowedField(images.window(mask) if images else window_of(mask), lmax)
    return coupling_of(field, field, flat_sky=True).blocks[0]
