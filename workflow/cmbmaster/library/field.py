"""A user's map, with all that describes it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.library.parts import Parts


class Field:
    """A HEALPix or CAR map, or its splits, with its masks, beam and noise. A `Workspace` takes their spectra.

    All maps have the COSMO convention, and are in µK unless they have an astropy unit. HEALPix ones are in RING order.
    For CAR, read (ny, nx) for npix below, and give pixell's maps or a `wcs`. A FITS header that is given as `wcs` may
    state another unit or convention.

    Parameters
    ----------
    sky_map : array_like
        T (npix,), or T, Q and U (3, npix). With `splits`, a sequence of such maps. Float32 is transformed as it is.
    mask : array_like
        The weights (npix,). Masked, NaN and UNSEEN pixels have none.
    name : str, optional
        Its label in the result. By default "map", or "map1", "map2" and so on.
    splits : bool, default False
        Whether `sky_map` holds two or more maps of one sky with independent noise. The bandpowers are then from their
        cross-spectra, and the noise is measured from their differences.
    polarisation_mask : array_like, optional
        The weights (npix,) of Q and U.
    apodise_deg : float, default 0
        Taper both masks over this distance from their zeros.
    purify_b : bool, default False
        Make B free of E. The mask of Q and U must fall smoothly to zero.
    fwhm_arcmin : float, default 0
        The full width at half maximum of a Gaussian beam.
    beam : array_like, optional
        In its place, b_ell from ell 0: (n,), or (2, n) for T and for Q and U. It is used as it is, with no rescaling.
    pixel_window : bool, default True
        Whether the map is smoothed by its pixel window too.
    calibration : mapping, optional
        The known "gain", "polarisation_efficiency" and "angle_deg" of a map that holds gain × (T, efficiency ×
        (Q + iU) exp(2i angle)). They are undone in the map, its splits and the noise of `rms_uk`, and in a workspace's
        `maps` and `realisations`. `templates` and `processing` must not hold them.
    remove : {"monopole", "dipole"}, optional
        The highest multipole to fit and remove from T.
    templates : sequence of array_like
        Maps to deproject, in any unit: each is T (npix,), Q and U (2, npix), or all three. What this and `remove` take
        from the sky is put back.
    rms_uk : float or array_like, optional
        For a map without splits, the white noise to subtract, in each pixel: a number or a map (npix,), or one of
        either for each of T, Q and U. One alone is T's, and Q and U have √2 times as much. It is the noise
        before any `processing`.
    hits : array_like, optional
        For splits, (npix,): what the inverse of the noise variance is proportional to. The noise is even by default.
    instrument : str, optional
        Fields that have the same one share noise between splits of the same number, so those are not multiplied.
        By default fields with as many splits have the same one.
    processing : callable, optional
        What was done to the map, as a linear function from a whole map to a whole map, shaped like one split and in
        its unit and convention. Pure T, E and B skies pass through it to measure the transfer matrix, and so does any
        noise of `rms_uk`.
    observation_matrix : mapping, optional
        In its place, for HEALPix, what was done to the sky as a sparse matrix over the whole of it, indexed
        component × npix + pixel: {"file": "R.npz", "ordering": "nested"} for TOAST's, with a pattern for its slices,
        or {"matrix": R, "ordering": "ring"} for SciPy's. Add "convention": "IAU" if it has that sign of U. It does not
        act on the noise of `rms_uk`.
    beam_modes : array_like, optional
        (mode, n): independent errors δb/b of the beam at 1σ, from ell 0.
    gain_error, polarisation_efficiency_error : float, default 0
        Relative rms errors of T, Q and U together, and of Q and U alone.
    wcs : astropy.wcs.WCS or FITS header, optional
        That of CAR maps which do not carry their own. A header is read as the workflow reads a file's: BUNIT gives
        the unit of maps that have none, and POLCCONV and a STOKES axis give the sign of U and the order of the planes.

    Raises
    ------
    InputError
        If an argument cannot be used, or a map is missing pixels under its mask.

    Warns
    -----
    InputWarning
        If an argument may not be what was meant, such as a map that seems to be NESTED or a coadd among splits.
    """

    def __init__(
        self,
        sky_map: NDArray | Sequence[NDArray],
        mask: NDArray,
        *,
        name: str | None = None,
        splits: bool = False,
        polarisation_mask: NDArray | None = None,
        apodise_deg: float = 0.0,
        purify_b: bool = False,
        fwhm_arcmin: float = 0.0,
        beam: NDArray | None = None,
        pixel_window: bool = True,
        calibration: Mapping[str, float] | None = None,
        remove: Literal["monopole", "dipole"] | None = None,
        templates: Sequence[NDArray] = (),
        rms_uk: float | NDArray | None = None,
        hits: NDArray | None = None,
        instrument: str | None = None,
        processing: Callable[[NDArray], NDArray] | None = None,
        observation_matrix: Mapping[str, Any] | None = None,
        beam_modes: NDArray | None = None,
        gain_error: float = 0.0,
        polarisation_efficiency_error: float = 0.0,
        wcs: Any = None,
    ) -> None:
        for key, value in (("name", name), ("instrument", instrument)):
            if value is not None and not (isinstance(value, str) and value):
                raise InputError(f"{key} must be some text, not {value!r}")
        if not isinstance(splits, bool | np.bool_):
            raise InputError("splits is True or False. Give the splits themselves as the first argument.")
        self.name = name
        self._parts = Parts(
            sky_map,
            mask,
            splits=bool(splits),
            polarisation_mask=polarisation_mask,
            apodise_deg=apodise_deg,
            purify_b=bool(purify_b),
            fwhm_arcmin=fwhm_arcmin,
            beam=beam,
            pixel_window=pixel_window,
            calibration=calibration,
            remove=remove,
            templates=templates,
            rms_uk=rms_uk,
            hits=hits,
            instrument=instrument,
            processing=processing,
            observation_matrix=observation_matrix,
            beam_modes=beam_modes,
            gain_error=gain_error,
            polarisation_efficiency_error=polarisation_efficiency_error,
            wcs=wcs,
        )

    def __repr__(self) -> str:
        parts = self._parts
        splits = f" in {len(parts.values)} splits" if parts.in_splits else ""
        return f"<Field {self.name or 'map'}: {'TQU'[: parts.ncomp]}{splits} at {parts.footprint.pixelisation}>"
