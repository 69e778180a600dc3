"""The arguments of a `Field`, checked before any transform and held as the analysis takes them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from cmbmaster.analysis.observed import Observation, WhiteNoise
from cmbmaster.config.load import width_in_radians
from cmbmaster.config.maps import Calibration
from cmbmaster.covariance.instrument import MapError
from cmbmaster.errors import InputError, about
from cmbmaster.instrument.map_calibration import MapCalibration
from cmbmaster.library.arguments import at_pixels, axes_of, number, plain, warn
from cmbmaster.library.footprint import Footprint
from cmbmaster.library.matrix import matrix_of
from cmbmaster.library.processing import Processing
from cmbmaster.library.splits import doubt_maps, read_maps
from cmbmaster.mapmaking.map_filters import Projection, multipole_filter, template_filter
from cmbmaster.mapmaking.plane_filter import white_noise_gain
from cmbmaster.sky.beams import gaussian_beam
from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.windowed_field import WindowedField

_MOST_ERROR = 0.3  # beyond this a first-order, Gaussian error describes nothing
_SAMPLED = 10_000  # pixels at which two fields' maps are compared


class Parts:
    """All that describes one map. The arguments are those of `Field`, and `double` makes a float32 map float64.

    Attributes
    ----------
    footprint
        The masks, and the layout of the user's arrays.
    values
        Each split (component, pixel) in µK, or the one map.
    calibration
        What has been undone in the `values` and in the noise.
    ncomp
        1 for T, or 3 for T, Q and U.
    matrix
        What makes the calibrated map from the sky, if the user has given that as a matrix.
    fits
        The filters that remove the monopole, the dipole and the templates.
    rms
        (component, pixel): the white noise in µK of a whole map, or what that of splits is proportional to. None if it
        was not given.
    """

    def __init__(
        self,
        sky_map: Any,
        mask: Any,
        *,
        splits: bool = False,
        polarisation_mask: Any = None,
        apodise_deg: Any = 0.0,
        purify_b: bool = False,
        fwhm_arcmin: Any = 0.0,
        beam: Any = None,
        pixel_window: bool = True,
        calibration: Any = None,
        remove: Any = None,
        templates: Any = (),
        rms_uk: Any = None,
        hits: Any = None,
        instrument: str | None = None,
        processing: Callable[[NDArray], NDArray] | None = None,
        observation_matrix: Any = None,
        beam_modes: Any = None,
        gain_error: Any = 0.0,
        polarisation_efficiency_error: Any = 0.0,
        wcs: Any = None,
        double: bool = False,
    ) -> None:
        if np.size(pixel_window) != 1:
            raise InputError("pixel_window is True or False. Multiply a window of your own into the beam of a Field.")
        pixel_window = bool(pixel_window)
        if isinstance(sky_map, Iterator):
            sky_map = list(sky_map)
        self.footprint = Footprint(
            sky_map,
            mask,
            polarisation_mask=polarisation_mask,
            apodise_deg=apodise_deg,
            pixel_window=pixel_window,
            wcs=wcs,
        )
        self.has_taper = bool(apodise_deg)
        self.in_splits = splits
        self.instrument = instrument
        self.processing = Processing(self.footprint, processing)

        self.values = read_maps(self.footprint, sky_map, (1, 3), in_splits=splits, double=double)
        self.ncomp = len(self.values[0])
        self.footprint.doubt_layout(sky_map)
        doubt_maps(self.values)
        self.calibration = _checked_calibration(calibration, self.ncomp)
        self.values = [self.calibration.undo(split) for split in self.values]

        self.purify_b = purify_b
        if self.ncomp == 1 and (polarisation_mask is not None or purify_b):
            raise InputError("polarisation_mask and purify_b need a map of T, Q and U. Leave them out.")
        if purify_b and not is_apodised(self.footprint.polarisation_window):
            raise InputError("purify_b needs a mask that falls smoothly to zero. Set apodise_deg to 6 pixels or more.")

        self._pixel_window = pixel_window
        self._fwhm_arcmin = number(fwhm_arcmin, "arcmin", "fwhm_arcmin", 10800)
        self._beam = None if beam is None else _checked_beam(beam, self._fwhm_arcmin)
        if self.footprint.header and beam is None:
            self.footprint.header.doubt_beam(self._fwhm_arcmin)

        self.remove = remove
        self.fits = self._fits(remove, templates)
        self._templates = len(templates)

        self.rms: NDArray | None = None
        self._whole_rms: NDArray | None = None
        self._take_noise(rms_uk, hits)

        self._beam_modes = None if beam_modes is None else _checked_beam_modes(beam_modes)
        self._gain_error = number(gain_error, "", "gain_error", _MOST_ERROR)
        self._efficiency_error = number(polarisation_efficiency_error, "", "polarisation_efficiency_error", _MOST_ERROR)
        if self._efficiency_error and self.ncomp == 1:
            raise InputError("polarisation_efficiency_error needs a map of T, Q and U. Leave it out.")

        self.matrix = None
        if observation_matrix is not None:
            if self.processing:
                raise InputError("observation_matrix and processing both say what became of the sky. Give only one.")
            temperature = partial(self._whole_temperature, next(iter(sky_map)) if splits else sky_map)
            with about("observation_matrix"):
                self.matrix = matrix_of(observation_matrix, self.footprint, self.ncomp, self.calibration, temperature)

    def __str__(self) -> str:
        return f"{'TQU'[: self.ncomp]} at {self.footprint.pixelisation}"

    def observation(self, name: str, lmax: int, iterations: int) -> Observation:
        """How the map of this `name` is analysed to `lmax`, with so many `iterations` of its transforms."""
        footprint = self.footprint
        field = WindowedField(
            footprint.window,
            lmax,
            polarised=self.ncomp == 3,
            polarisation_window=footprint.own_polarisation_window,
            beam=self._beam_to(lmax),
            purify_b=self.purify_b,
            iterations=iterations,
            filters=self.fits,
        )
        noise = None
        if self.rms is not None and not self.in_splits:
            variance = self.calibration.undo_in_variance(self.rms**2)
            draw = None if self._whole_rms is None else partial(self._draw_noise, self._whole_rms)
            noise = WhiteNoise(variance, self._noise_gain(variance, lmax), draw)
        return Observation(name, field, self.fits, self._templates, noise, self.processing.of_sky, self.matrix)

    def errors(self, name: str, lmax: int) -> list[MapError]:
        """The errors of the beam and the calibration to `lmax`, for a map of this `name`."""
        errors = []
        if self._beam_modes is not None:
            modes = _up_to(self._beam_modes, lmax, "beam_modes")
            _require_small(modes, self._beam_to(lmax)[0])
            errors.append(MapError((name,), modes))
        if self._gain_error:
            errors.append(MapError((name,), np.full((1, lmax + 1), self._gain_error)))
        if self._efficiency_error:
            errors.append(MapError((name,), np.full((1, lmax + 1), self._efficiency_error), polarisation_only=True))
        return errors

    def other_values(self, given: Any) -> list[NDArray]:
        """Other maps that are `given` in place of the field's own, as `values` has those."""
        values = read_maps(self.footprint, given, [self.ncomp], in_splits=self.in_splits)
        if len(values) != len(self.values):
            raise InputError(f"there are {len(values)} splits, and the field has {len(self.values)}")
        return [self.calibration.undo(split) for split in values]

    def maps_in_common(self, other: "Parts") -> list[tuple[int, int]]:
        """The places among `values`, here and in the `other`, of maps that are equal in T at a sample of pixels."""
        own_pixels, other_pixels = self.footprint.window.pixels, other.footprint.window.pixels
        sample = own_pixels[:: len(own_pixels) // _SAMPLED + 1]
        sample = sample[other_pixels.take(np.searchsorted(other_pixels, sample), mode="clip") == sample]

        def sampled(parts: Parts) -> list[NDArray]:
            places = np.searchsorted(parts.footprint.pixels, sample)
            return [parts.calibration.gain * values[0, places] for values in parts.values]  # as they were given

        theirs = sampled(other)
        common = []
        for i, ours in enumerate(sampled(self)):
            for j, values in enumerate(theirs):
                if ours.any() and np.allclose(ours, values, rtol=1e-6, atol=0):
                    common.append((i, j))
        return common

    def _whole_temperature(self, sky_map: Any) -> NDArray:
        npix = self.footprint.pixelisation.npix
        return at_pixels(sky_map, "any", "the map", npix, np.arange(npix), [self.ncomp])[0]

    def _draw_noise(self, rms: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """The two maps of `Processing.of_noise`, calibrated as the data are."""
        processed, unprocessed = self.processing.of_noise(rms, rng)
        return self.calibration.undo(processed), self.calibration.undo(unprocessed)

    def _beam_to(self, lmax: int) -> NDArray:
        """b_ell (component, ell), with any pixel window."""
        if self._beam is None:
            if message := width_in_radians(self._fwhm_arcmin, lmax):
                warn(message)
            by_spin = gaussian_beam(self._fwhm_arcmin, lmax)
        else:
            by_spin = _up_to(self._beam, lmax, "beam")[[0, -1]]
        if self._pixel_window:
            by_spin = by_spin * self.footprint.pixelisation.pixel_window(lmax)
        return by_spin[[0, 1, 1][: self.ncomp]]

    def _fits(self, remove: Any, templates: Any) -> list[Projection]:
        if remove not in (None, "monopole", "dipole"):
            raise InputError(f"remove must be None, 'monopole' or 'dipole', not {remove!r}")
        if not isinstance(templates, list | tuple):
            raise InputError("templates must be a list of maps. For one, write templates=[template].")
        window, polarisation_window = self.footprint.window, self.footprint.own_polarisation_window
        fits = []
        if remove:
            fits.append(multipole_filter(window, dipole=remove == "dipole", polarisation_window=polarisation_window))

        rows = (1,) if self.ncomp == 1 else (1, 2, 3)
        values = []
        for index, template in enumerate(templates):
            values.append(self.footprint.template_values(template, f"template {index}", rows))
            if not values[-1].any():
                raise InputError(f"template {index} is zero under the mask. Leave it out.")
        if values:
            fits.append(template_filter(window, values, polarisation_window, after=list(fits)))
        return fits

    def _take_noise(self, rms_uk: Any, hits: Any) -> None:
        if self.in_splits and rms_uk is not None:
            raise InputError("the noise of splits is measured, so leave out rms_uk. If it is uneven, give hits.")
        if not self.in_splits and (hits is not None or self.instrument):
            raise InputError(
                "hits and instrument describe splits. For one map, give its noise in each pixel as rms_uk."
            )
        footprint, npix = self.footprint, self.footprint.pixelisation.npix

        if hits is not None:
            counts = at_pixels(footprint.flat(hits, "hits"), "any", "hits", npix, footprint.pixels, (1,))
            unseen = np.count_nonzero(~(counts > 0))
            if unseen:
                raise InputError(f"{unseen} pixels under the mask have no hits; set the mask to zero there")
            self.rms = counts**-0.5

        if rms_uk is not None:
            self.rms = self._rms_at(rms_uk, footprint.pixels)
            zeros = (self.rms == 0).astype(np.int8)
            for values in (self.rms, zeros):
                footprint.blank_unweighted(values)
            if not (self.rms >= 0).all():
                raise InputError("rms_uk is negative, NaN or UNSEEN under the mask; set the mask to zero there")
            silent = np.count_nonzero(zeros[self.rms.any(axis=1)].any(axis=0))
            if silent:
                warn(
                    f"rms_uk is 0 in {silent} pixels under the mask, whose noise is then not subtracted. If they are "
                    "unobserved, set the mask to zero there."
                )
            if self.processing:  # a filter may bring noise in from outside the mask
                self._whole_rms = np.nan_to_num(self._rms_at(rms_uk, np.arange(npix))).astype(np.float32)

    def _rms_at(self, rms_uk: Any, pixels: NDArray) -> NDArray:
        """The argument `rms_uk` in any of its forms, as (component, pixel) at these `pixels`."""
        is_map = axes_of(rms_uk) > 1
        given = plain(self.footprint.flat(rms_uk, "rms_uk") if is_map else rms_uk, "uK", "rms_uk")
        if given.shape in ((), (self.ncomp,)):
            rms = given.reshape(-1, 1)
        else:
            rms = at_pixels(given, "uK", "rms_uk", self.footprint.pixelisation.npix, pixels, (1, self.ncomp))
        if len(rms) < self.ncomp:
            rms = rms * np.sqrt([[1], [2], [2]])
        return np.array(np.broadcast_to(rms, (self.ncomp, len(pixels))))

    def _noise_gain(self, variance: NDArray, lmax: int) -> NDArray | float:
        """By what (spectrum, ell) dividing out a pixel window multiplies the spectra of noise of this `variance`."""
        footprint = self.footprint
        if not (footprint.images and footprint.divides_pixel_window):
            return 1.0
        gains = []
        for window, rows in ((footprint.window, variance[:1]), (footprint.polarisation_window, variance[-2:])):
            level = rows.mean(axis=0)[np.searchsorted(footprint.pixels, window.pixels)]
            power = (window.weights * window.relative_areas) ** 2 * level
            gains.append(white_noise_gain(footprint.images.car, window.pixels, power, lmax))
        of_t, of_polarisation = gains
        return np.array([of_t] + [of_polarisation] * (self.ncomp**2 - 1))


def _checked_calibration(given: Any, ncomp: int) -> MapCalibration:
    """The argument `calibration`, held to what the workflow asks of that key."""
    if given is None:
        return MapCalibration()
    keys = list(Calibration.model_fields)
    if not isinstance(given, Mapping) or not set(given) <= set(keys):
        raise InputError(f"calibration must be a mapping with some of the keys {keys}, not {given!r}")
    numbers = {key: plain(value, "deg" if key == "angle_deg" else "", key).tolist() for key, value in given.items()}
    try:
        calibration = Calibration(**numbers)
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(f"calibration: {error['loc'][0]}: {error['msg'].removeprefix('Value error, ')}") from None
    if calibration.is_polarised and ncomp == 1:
        raise InputError("calibration: polarisation_efficiency and angle_deg need a map of T, Q and U. Leave them out.")
    return MapCalibration(**calibration.model_dump())


def _checked_beam(beam: Any, fwhm_arcmin: float) -> NDArray:
    """The argument `beam` as (1, ell) or (2, ell), held to what the workflow asks of a beam's file."""
    if fwhm_arcmin:
        raise InputError("give fwhm_arcmin or beam, not both")
    rows = np.atleast_2d(plain(beam, "", "beam"))
    if rows.ndim != 2 or len(rows) > 2 or rows.shape[1] < 3 or not np.isfinite(rows).all():
        raise InputError("beam must be finite b_ell from ell 0: one row, or one for T and one for Q and U")

    starts, peaks = rows[:, 2], rows.max(axis=1)  # some codes write zeros for the monopole and dipole
    rises = peaks > 2 * starts
    if peaks.min() <= 0:
        raise InputError("the beam is nowhere positive. Check that it is b_ell from ell 0.")
    if np.any(rises & (peaks > 2)):
        raise InputError(f"the beam rises to {peaks.max():.3g}, unlike a beam. Give b_ell alone, with no row of ell.")

    # The workflow refuses these two in a file. Here a filter or an efficiency may have been folded into the beam.
    if rises.any():
        warn("the beam more than doubles from ell 2, unlike a beam, and is used as it is. Check that it is b_ell.")
    elif not 0.5 < starts[-1] / starts[0] < 2:
        warn(f"the beam of Q and U starts at {starts[-1] / starts[0]:.3g} times that of T. Put them on one scale.")
    if not 0.5 < peaks.max() < 2:
        warn(f"the beam peaks at {peaks.max():.3g}, and is used as it is. Divide it by its value at ell 0.")
    return rows


def _checked_beam_modes(beam_modes: Any) -> NDArray:
    modes = np.atleast_2d(plain(beam_modes, "", "beam_modes"))
    if modes.ndim != 2 or not np.isfinite(modes).all():
        raise InputError("beam_modes must be finite δb/b from ell 0, with a row for each mode")
    if not modes.any():
        warn("beam_modes are all zero, so they add no error. Check them, or leave them out.")
    return modes


def _require_small(modes: NDArray, beam: NDArray) -> None:
    """Refuse errors (mode, ell) that are too large to be fractions, where the `beam` (ell,) is above a half."""
    main = beam[2:] > beam[2] / 2
    largest = np.abs(modes[:, 2:][:, main]).max()
    if largest > _MOST_ERROR:
        raise InputError(f"beam_modes would be an error of {largest:.0%} of the beam. Give δb/b, and not in per cent.")


def _up_to(rows: NDArray, lmax: int, what: str) -> NDArray:
    if rows.shape[1] <= lmax:
        raise InputError(f"{what} stops at ell {rows.shape[1] - 1}, short of lmax {lmax}. Extend it, or lower lmax.")
    return rows[:, : lmax + 1]
