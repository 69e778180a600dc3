"""The arguments of a `Field`, checked before any transform and held as the physics takes them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import warn_of
from cmbmaster.covariance.instrument import MapError
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.library.arguments import at_pixels, number, plain, warn_if_nested, window_of
from cmbmaster.library.images import Images
from cmbmaster.mapmaking.map_filters import Projection, multipole_filter, template_filter
from cmbmaster.mapmaking.plane_filter import white_noise_gain
from cmbmaster.sky.beams import gaussian_beam
from cmbmaster.spectra import windowed_field as analysed
from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.splits import MAX_SPREAD_RATIO, nonzero_sample, robust_spread
from cmbmaster.spectra.windows import Window, apodise

_MOST_ERROR = 0.3  # beyond this a first-order, Gaussian error describes nothing
_ALIKE, _UNLIKE = 0.6, 5.0  # the correlation that T and Q never reach, and the ratio of rms that splits never do
_SAMPLED = 10_000  # pixels at which two fields' maps are compared


class Parts:
    """Maps are at `pixels`, and 0 where they have no weight."""

    processing: Callable[[NDArray], NDArray] | None

    def __init__(
        self, mask: Any, polarisation_mask: Any, apodise_deg: Any, images: Images | None, *, splits: bool
    ) -> None:
        width, self.splits, self.images = number(apodise_deg, "deg", "apodise_deg", 180), splits, images
        self.window = self.polarisation_window = _tapered(mask, width, images)
        self.pixels = self.window.pixels
        if polarisation_mask is not None:
            with about("polarisation_mask"):
                own = _tapered(polarisation_mask, width, images)
            if own.pixelisation != self.window.pixelisation:
                raise InputError(f"the masks are at {self.window.pixelisation} and {own.pixelisation}. Use one nside.")
            if not own.equals(self.window):
                self.polarisation_window, self.pixels = own, np.union1d(self.pixels, own.pixels)
        self._unused: list[Any] = [
            np.flatnonzero(~np.isin(self.pixels, each.pixels, kind="table")) if self.has_two_windows else []
            for each in (self.window, self.polarisation_window)
        ]

    @property
    def has_two_windows(self) -> bool:
        return self.polarisation_window is not self.window

    @property
    def divides_pixel_window(self) -> bool:
        """Whether that is taken out of the maps, which colours their noise, and is not part of the beam."""
        return bool(self.images and self.images.plane)

    def whole(self, given: Any, what: str) -> Any:
        """The user's maps with one axis of pixels, as the other methods take them."""
        return self.images.flat(list(given) if isinstance(given, Iterator) else given, what) if self.images else given

    def under_masks(self, given: Any, what: str, rows: Sequence[int], unit: str = "uK") -> NDArray:
        """A whole map of one of these numbers of `rows`, as (row, npix). Two rows are Q and U."""
        npix = self.window.pixelisation.npix
        if self.images and self.images.plane:
            values = at_pixels(given, unit, what, npix, np.arange(npix), rows)
            values = self.images.without_window(values, keep_zeros=unit == "uK").take(self.pixels, axis=1)
        else:
            values = at_pixels(given, unit, what, npix, self.pixels, rows)
        for row, field in zip(values, "QU" if len(values) == 2 else "TQU", strict=False):
            row[self._unused[field != "T"]] = 0
        if bad := np.count_nonzero(np.isnan(values).any(axis=0)):
            raise InputError(f"{bad} pixels of {what} under the mask are NaN or UNSEEN; set the mask to zero there")
        return values

    def maps(self, given: Any, rows: Sequence[int]) -> list[NDArray]:
        """Each split (ncomp, npix), or the one map."""
        if not self.splits:
            if isinstance(given, list | tuple | np.ndarray) and len(given) and np.ndim(given[0]) == 2:
                raise InputError("the map is a sequence of maps. If they are splits, pass splits=True.")
            return [self.under_masks(given, "the map", rows)]
        found: list[NDArray] = []
        for index, each in enumerate(given if np.iterable(given) else ()):
            if not np.ndim(each[0] if isinstance(each, list | tuple) and each else each):
                break
            found.append(self.under_masks(each, f"split {index}", [len(found[0])] if found else rows))
            for other in (i for i, earlier in enumerate(found[:-1]) if _same(earlier, found[-1])):
                raise InputError(f"splits {other} and {index} are the same map, so their noise is not independent")
        if len(found) < 2:
            raise InputError("with splits=True, give a sequence of two or more maps")
        return found

    def take_map(self, sky_map: Any) -> None:
        sky_map = self.whole(sky_map, "the map")
        self.values = self.maps(sky_map, (1, 3))
        self.ncomp = len(self.values[0])
        if self.splits:
            _require_one_sky(self.values)
        warn_if_nested(sky_map[0] if self.splits else sky_map, self.window.pixelisation)
        if self.images:
            first = sky_map[0] if self.splits else sky_map
            windows = list(dict.fromkeys([self.window, self.polarisation_window]))
            warn_of(self.images.checks(windows, first[0] if np.ndim(first[0]) else first), stacklevel=4)
        if len(self.values) * self.ncomp == 3:  # three rows can be taken in two ways
            sample = np.concatenate([each[:, :: 1 + len(self.pixels) // 50_000] for each in self.values]).astype(float)
            rms = sample.std(axis=1)
            if self.splits and rms[0] > _UNLIKE * rms[1:].max():
                _doubt("the first split is far larger than the other two. If they are T, Q and U, leave out splits.")
            if not self.splits and rms.all() and np.corrcoef(sample)[0, 1:].min() > _ALIKE:
                _doubt("the map's three rows look alike. If they are splits of T, pass splits=True.")

    def take_polarisation(self, has_own_mask: bool, *, purify_b: bool) -> None:
        self.purify_b = purify_b
        if self.ncomp == 1 and (has_own_mask or purify_b):
            raise InputError("polarisation_mask and purify_b need a map of T, Q and U. Leave them out.")
        if purify_b and not is_apodised(self.polarisation_window):
            raise InputError("purify_b needs a mask that falls smoothly to zero. Set apodise_deg to 6 pixels or more.")

    def take_beam(self, fwhm_arcmin: Any, beam: Any, *, pixel_window: bool) -> None:
        self._fwhm, self._pixel_window = number(fwhm_arcmin, "arcmin", "fwhm_arcmin", 10800), pixel_window
        self._beam = None if beam is None else np.atleast_2d(plain(beam, "", "beam"))
        if self._beam is not None:
            if self._fwhm:
                raise InputError("give fwhm_arcmin or beam, not both")
            if self._beam.ndim != 2 or len(self._beam) > 2 or not np.isfinite(self._beam).all():
                raise InputError("beam must be finite b_ell from ell 0: one row, or one for T and one for Q and U")
            if not 0.5 < (peak := self._beam.max(initial=0)) < 2:
                _doubt(f"the beam peaks at {peak:.3g}, and is used as it is. Divide it by its value at ell 0.")

    def take_filters(self, remove: str | None, templates: Any) -> None:
        own = self.polarisation_window if self.has_two_windows else None
        self.remove, self.filters = remove, list[Projection]()
        if remove:
            self.filters.append(multipole_filter(self.window, dipole=remove == "dipole", polarisation_window=own))
        if not isinstance(templates, list | tuple):
            raise InputError("templates must be a list of maps. For one, write templates=[template].")
        rows, found = (1,) if self.ncomp == 1 else (1, 2, 3), []
        for index, each in enumerate(templates):
            found.append(self.under_masks(self.whole(each, f"template {index}"), f"template {index}", rows, unit="any"))
            if not found[-1].any():
                raise InputError(f"template {index} is zero under the mask. Leave it out.")
        self.templates = len(found)
        if found:
            self.filters.append(template_filter(self.window, found, own, after=list(self.filters)))

    def take_noise(self, rms_uk: Any, hits: Any, instrument: str | None) -> None:
        self.instrument, self.rms = instrument, None
        if self.splits and rms_uk is not None:
            raise InputError("the noise of splits is measured, so leave out rms_uk. If it is uneven, give hits.")
        if not self.splits and (hits is not None or instrument):
            raise InputError(
                "hits and instrument describe splits. For one map, give its noise in each pixel as rms_uk."
            )
        npix = self.window.pixelisation.npix
        if hits is not None:
            counts = at_pixels(self.whole(hits, "hits"), "any", "hits", npix, self.pixels, (1,))
            if bad := np.count_nonzero(~(counts > 0)):
                raise InputError(f"{bad} pixels under the mask have no hits; set the mask to zero there")
            self.rms = counts**-0.5
        if rms_uk is not None:
            is_image = any(map(np.ndim, rms_uk)) if isinstance(rms_uk, list | tuple) else np.ndim(rms_uk) > 1
            given = plain(self.whole(rms_uk, "rms_uk") if is_image else rms_uk, "uK", "rms_uk")
            even = given.shape in ((), (self.ncomp,))
            rms = given.reshape(-1, 1) if even else at_pixels(given, "uK", "rms_uk", npix, self.pixels, (1, self.ncomp))
            if len(rms) < self.ncomp:
                rms = rms * np.sqrt([[1], [2], [2]])
            self.rms = rms = np.array(np.broadcast_to(rms, (self.ncomp, len(self.pixels))))
            for row, field in zip(rms, "TQU", strict=False):
                row[self._unused[field != "T"]] = 0
            if not (rms >= 0).all():
                raise InputError("rms_uk is negative, NaN or UNSEEN under the mask; set the mask to zero there")

    def take_errors(self, beam_modes: Any, gain: Any, efficiency: Any) -> None:
        self._modes = None if beam_modes is None else np.atleast_2d(plain(beam_modes, "", "beam_modes"))
        if self._modes is not None and (self._modes.ndim != 2 or not np.isfinite(self._modes).all()):
            raise InputError("beam_modes must be finite δb/b from ell 0, with a row for each mode")
        self._gain = number(gain, "", "gain_error", _MOST_ERROR)
        self._efficiency = number(efficiency, "", "polarisation_efficiency_error", _MOST_ERROR)
        if self._efficiency and self.ncomp == 1:
            raise InputError("polarisation_efficiency_error needs a map of T, Q and U. Leave it out.")

    def analysed(self, lmax: int, iterations: int) -> analysed.WindowedField:
        """How its maps are analysed to `lmax`."""
        beam = gaussian_beam(self._fwhm, lmax) if self._beam is None else _up_to(self._beam, lmax, "beam")[[0, -1]]
        return analysed.WindowedField(
            self.window,
            lmax,
            polarised=self.ncomp == 3,
            polarisation_window=self.polarisation_window if self.has_two_windows else None,
            beam=(beam * self.window.pixelisation.pixel_window(lmax) if self._pixel_window else beam)[
                [0, 1, 1][: self.ncomp]
            ],
            purify_b=self.purify_b,
            iterations=iterations,
            filters=self.filters,
        )

    def errors(self, name: str, lmax: int) -> Iterator[MapError]:
        """Those of the beam and the calibration, for a map of this `name`."""
        if self._modes is not None:
            yield MapError((name,), _up_to(self._modes, lmax, "beam_modes"))
        for size, polarisation_only in ((self._gain, False), (self._efficiency, True)):
            if size:
                yield MapError((name,), np.full((1, lmax + 1), size), polarisation_only)

    @property
    def variance(self) -> NDArray | None:
        """That (ncomp, npix) in µK² of the white noise that is subtracted, if any is."""
        return None if self.rms is None or self.splits else self.rms**2

    def noise_gain(self, lmax: int) -> NDArray | float:
        """By what (ncomp², lmax + 1) the pseudo-spectra of that noise exceed those of white noise."""
        if not (self.images and self.images.plane) or (variance := self.variance) is None:
            return 1.0
        car, gains = self.images.car, []
        for window, rows in ((self.window, variance[:1]), (self.polarisation_window, variance[-2:])):
            level = rows.mean(axis=0)[np.searchsorted(self.pixels, window.pixels)]
            power = (window.weights * window.relative_areas) ** 2 * level
            gains.append(white_noise_gain(car, window.pixels, power, lmax))
        return np.array(gains)[[0, *[1] * 8][: self.ncomp**2]]

    def maps_in_common(self, other: "Parts") -> list[tuple[int, int]]:
        """Which of its splits, or its one map, are also the `other`'s, judged by T at a sample of the pixels."""
        sample = self.window.pixels[:: len(self.window.pixels) // _SAMPLED + 1]
        theirs = other.window.pixels
        sample = sample[theirs.take(np.searchsorted(theirs, sample), mode="clip") == sample]
        ours, others = (
            [each[0, np.searchsorted(parts.pixels, sample)].astype(np.float32) for each in parts.values]
            for parts in (self, other)
        )
        return [(i, j) for i, a in enumerate(ours) for j, b in enumerate(others) if a.any() and np.array_equal(a, b)]


def _tapered(mask: Any, width_deg: float, images: Images | None) -> Window:
    window = images.window(mask) if images else window_of(mask)
    grid = window.pixelisation
    return Window.from_map(apodise(grid, window.to_map(), width_deg), grid) if width_deg else window


def _require_one_sky(splits: Sequence[NDArray]) -> None:
    spreads = np.array([robust_spread(nonzero_sample(each[0])) for each in splits])
    low, high = spreads.argmin(), spreads.argmax()
    if spreads[high] > MAX_SPREAD_RATIO * spreads[low]:
        raise InputError(
            f"split {high} varies by {spreads[high]:.3g} µK and split {low} by {spreads[low]:.3g} µK, so they are not "
            "one sky. Check their units, and that they are not T, Q and U or a difference of maps."
        )


def _same(a: NDArray, b: NDArray) -> bool:
    return np.array_equal(a[:, ::997], b[:, ::997]) and np.array_equal(a, b)


def _up_to(rows: NDArray, lmax: int, what: str) -> NDArray:
    if rows.shape[1] <= lmax:
        raise InputError(f"{what} stops at ell {rows.shape[1] - 1}, short of lmax {lmax}. Extend it, or lower lmax.")
    return rows[:, : lmax + 1]


def _doubt(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
