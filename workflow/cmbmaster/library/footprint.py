"""The pixels that a field's masks keep, and a user's maps at those pixels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.rectangles import sharp_border
from cmbmaster.errors import InputError, about
from cmbmaster.library.arguments import at_pixels, axes_of, carries, number, plain, warn, warn_of_failures
from cmbmaster.library.images import Images
from cmbmaster.spectra.cleaning import clean_weights
from cmbmaster.spectra.windows import Window, among, apodise
from cmbmaster.sphere.healpix import Healpix

if TYPE_CHECKING:
    from cmbmaster.library.headers import MapHeader

_NARROWEST_TAPER = 1.5  # in pixels


class Footprint:
    """Where a field has weight, and how the user lays out its maps. The arguments are those of `Field`.

    Attributes
    ----------
    window, polarisation_window
        The weights of T, and of Q and U. They are one object if they are equal.
    pixels
        (pixel,), sorted: where either has weight.
    images
        The layout of CAR maps. None for HEALPix.
    header
        What `wcs` says of the maps' values. None if none was given.
    """

    def __init__(
        self,
        sky_map: Any,
        mask: Any,
        *,
        polarisation_mask: Any = None,
        apodise_deg: Any = 0.0,
        pixel_window: bool = False,
        wcs: Any = None,
    ) -> None:
        self.images = Images.of(sky_map, mask, wcs, pixel_window=pixel_window)
        self.header: MapHeader | None = None
        if self.images and wcs is not None and (hasattr(wcs, "items") or hasattr(wcs, "to_header")):
            from cmbmaster.library import headers

            self.header = headers.MapHeader(wcs, self.images.shape)
        self._is_as_in_file = not carries(sky_map, "wcs")  # pixell has made U COSMO as it read the file

        width_deg = number(apodise_deg, "deg", "apodise_deg", 180)
        self.window = self.polarisation_window = self._window(mask, width_deg)
        self.pixelisation = self.window.pixelisation
        self.pixels = self.window.pixels
        if polarisation_mask is not None:
            self._add_polarisation_window(polarisation_mask, width_deg)

        pixel_deg = np.degrees(self.pixelisation.pixel_rad)
        if 0 < width_deg < _NARROWEST_TAPER * pixel_deg:
            warn(
                f"apodise_deg: {width_deg:g}° tapers almost nothing, as the pixels are {pixel_deg:.2g}° wide. Make it "
                "several pixels, or leave it out."
            )

    def _window(self, mask: Any, width_deg: float) -> Window:
        if self.images:
            window = self.images.window(mask)
        else:
            window = Window.from_map(clean_weights(plain(mask, "", "the mask"), "the mask"))
            if _mask_looks_nested(window):
                warn("the mask is far more compact in NESTED order than in RING. Use healpy.reorder(mask, n2r=True).")
        if not width_deg:
            return window
        return Window.from_map(apodise(window.pixelisation, window.to_map(), width_deg), window.pixelisation)

    def _add_polarisation_window(self, mask: Any, width_deg: float) -> None:
        with about("polarisation_mask"):
            window = self._window(mask, width_deg)
        if window.pixelisation != self.pixelisation:
            raise InputError(f"the masks are at {self.pixelisation} and {window.pixelisation}. Use one nside.")
        if not window.equals(self.window):
            self.polarisation_window = window
            self.pixels = np.union1d(self.pixels, window.pixels)

    @property
    def own_polarisation_window(self) -> Window | None:
        """The window of Q and U, or None if it is that of T."""
        return None if self.polarisation_window is self.window else self.polarisation_window

    @property
    def map_axes(self) -> int:
        """How many axes one row of a user's map has."""
        return 2 if self.images else 1

    @property
    def divides_pixel_window(self) -> bool:
        """Whether the pixel window is taken out of the maps, which colours their noise, and is not part of the beam."""
        return bool(self.images and self.images.plane)

    def flat(self, given: Any, what: str) -> Any:
        """A user's map, which messages call `what`, with one axis of pixels."""
        return self.images.flat(given, what) if self.images else given

    def sky_values(self, given: Any, what: str, rows: Sequence[int], *, double: bool = False) -> NDArray:
        """A user's map of the sky as T, or T, Q and U (row, pixel), in µK and the COSMO convention.

        The arguments are those of `arguments.at_pixels`. Values are 0 where their row has no weight.
        """
        values = self._at_pixels(given, "uK", what, rows, double=double)
        return self._standard(values, what, scale=not carries(given, "unit"), turn=not carries(given, "wcs"))

    def template_values(self, given: Any, what: str, rows: Sequence[int]) -> NDArray:
        """A user's template as `sky_values` gives a map, but in any unit. Two rows are Q and U."""
        values = self._at_pixels(given, "any", what, rows)
        if self.header and len(values) > 1 and carries(given, "wcs") == self._is_as_in_file:
            self.header.doubt_template(what)
        return self._standard(values, what, scale=False, turn=not carries(given, "wcs"))

    def processed_values(self, given: Any, what: str, rows: int) -> NDArray:
        """As `sky_values`, for what a user's function has made of a map from `as_given`, whatever its type is now."""
        values = self._at_pixels(given, "uK", what, [rows])
        return self._standard(values, what, scale=not carries(given, "unit"), turn=True)

    def as_given(self, whole: NDArray) -> NDArray:
        """A copy of a `whole` map (row, npix) in µK, with the layout, unit and convention of the user's own."""
        values = whole.copy()
        if self.header:
            values /= self.header.to_microkelvin
            if self._is_as_in_file:
                values = self.header.from_cosmo(values)
        values = np.squeeze(values)
        return self.images.shaped(values) if self.images else values

    def blank_unweighted(self, values: NDArray) -> None:
        """Zero each row of `values` (row, pixel) where its own window has no weight. Two rows are Q and U."""
        if self.own_polarisation_window is None:
            return
        if len(values) != 2:
            values[0, ~among(self.pixels, self.window.pixels)] = 0
        if len(values) > 1:
            values[-2:, ~among(self.pixels, self.polarisation_window.pixels)] = 0

    def doubt_layout(self, given: Any) -> None:
        """Warn if a user's HEALPix map seems to be NESTED, or if the masks reach the border of a CAR map's data."""
        while axes_of(given) > self.map_axes:
            given = given[0]
        if isinstance(self.pixelisation, Healpix) and _looks_nested(np.asanyarray(given), self.pixelisation):
            warn(
                "the map is smoother in NESTED order than in RING. If it is NESTED, use healpy.reorder(map, n2r=True)."
            )
        if self.divides_pixel_window:
            observed = np.nan_to_num(plain(self.flat(given, "the map"), "any", "the map")) != 0
            windows = dict.fromkeys([self.window, self.polarisation_window])
            warn_of_failures(sharp_border("the mask", window, observed) for window in windows)

    def _at_pixels(self, given: Any, unit: str, what: str, rows: Sequence[int], *, double: bool = False) -> NDArray:
        whole, npix = self.flat(given, what), self.pixelisation.npix
        if not (self.images and self.images.plane):
            return at_pixels(whole, unit, what, npix, self.pixels, rows, double=double)
        smoothed = at_pixels(whole, unit, what, npix, np.arange(npix), rows, double=double)
        values = self.images.plane(smoothed)
        if unit == "uK":
            values[:, ~smoothed.any(axis=0)] = 0  # empty pixels stay so, for the checks to find
        return values.take(self.pixels, axis=1)

    def _standard(self, values: NDArray, what: str, *, scale: bool, turn: bool) -> NDArray:
        """Apply the header's unit if `scale`, and its conventions if `turn`, and refuse missing pixels."""
        if self.header and scale and self.header.to_microkelvin != 1:
            values *= self.header.to_microkelvin
        if self.header and turn and self._is_as_in_file:
            values = self.header.to_cosmo(values)
        self.blank_unweighted(values)
        missing = np.count_nonzero(np.isnan(values).any(axis=0))
        if missing:
            raise InputError(f"{missing} pixels of {what} under the mask are NaN or UNSEEN; set the mask to zero there")
        return values


def _mask_looks_nested(window: Window) -> bool:
    """Whether a HEALPix `window` has several times less edge when it is taken as NESTED, at a sample of its pixels."""
    healpix, pixels = window.pixelisation, window.pixels
    assert isinstance(healpix, Healpix)
    if healpix.nside < 8 or healpix.nside.bit_count() > 1:
        return False

    def count_outside(some: NDArray) -> int:
        return int(np.count_nonzero(pixels.take(np.searchsorted(pixels, some), mode="clip") != some))

    centres = np.random.default_rng(0).choice(pixels, 4000)
    as_ring, as_nested = healpix.neighbours(centres), healpix.neighbours(healpix.ring_numbers(centres))
    ring_edge = count_outside(as_ring[as_ring >= 0])
    nested_edge = count_outside(healpix.nested_numbers(as_nested[as_nested >= 0]))
    if ring_edge < 2.5 * nested_edge + 200:
        return False
    return bool(np.count_nonzero(np.diff(pixels) > 1) >= healpix.nside)  # a few whole rings are compact as NESTED too


def _looks_nested(temperature: NDArray, healpix: Healpix) -> bool:
    """Whether a map (npix,) differs less from its neighbours when it is taken as NESTED, at a sample of pixels."""
    if healpix.nside < 8 or healpix.nside.bit_count() > 1:
        return False
    centres = np.random.default_rng(0).integers(len(temperature), size=4000)
    groups = np.column_stack([centres, healpix.neighbours(centres)])
    groups = groups[(groups >= 0).all(axis=1)]

    def bumps(pixels: NDArray) -> NDArray:
        sizes = np.abs(plain(temperature[pixels], "any", "the map") @ np.r_[8, -np.ones(8)])
        return sizes[sizes > 0]

    as_ring, as_nested = bumps(groups), bumps(healpix.nested_numbers(groups))
    return min(len(as_ring), len(as_nested)) > 500 and bool(as_nested.mean() < 0.7 * as_ring.mean())
