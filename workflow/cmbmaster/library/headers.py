"""What a FITS header that is given as `wcs` says of a map's values. The workflow's own readers interpret it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.maps.images import Image
from cmbmaster.formats.maps.keywords import convention_of
from cmbmaster.formats.maps.sky import scale_of
from cmbmaster.formats.opening import header_cards
from cmbmaster.library.arguments import warn

_BEAM_KEYS = ("FWHM", "BEAMFWHM", "BEAMSIZE", "BMAJ")
_TO_ARCMIN = np.array([1 / 60, 1, 60, 60 * 180 / np.pi])  # headers seldom say which unit a beam's width is in


class MapHeader:
    """The unit, the sign of U and the order of the planes of images, as their header states them.

    Parameters
    ----------
    wcs
        A FITS header, or a mapping like one. An astropy WCS is taken too, though it has dropped most of a header.
    shape
        (ny, nx) of the images.
    """

    def __init__(self, wcs: Any, shape: tuple[int, int]) -> None:
        self._is_only_wcs = hasattr(wcs, "to_header")
        header = wcs.to_header() if self._is_only_wcs else wcs
        cards = header_cards(header) if hasattr(header, "cards") else list(header.items())
        stated = dict(cards)
        if not stated.get("NAXIS"):  # it was written by hand, or from a WCS
            axes = max(axis for axis in range(1, 10) if f"CTYPE{axis}" in stated)
            sizes = {1: shape[1], 2: shape[0]}
            for axis in range(3, axes + 1):
                sizes[axis] = 3 if str(stated.get(f"CTYPE{axis}")).strip().upper() == "STOKES" else 1
            cards += [("NAXIS", axes), *((f"NAXIS{axis}", size) for axis, size in sizes.items())]
        self._image = Image("wcs", 0, cards, [])
        with _remedy("In the library, correct CTYPE1 and CTYPE2."):
            self._image.frame(None)  # which doubts an old equinox, and refuses a frame that contradicts the axes

    def to_cosmo(self, values: NDArray) -> NDArray:
        """Rows (row, ...) as the file has them, as T, Q and U in the COSMO convention. Two rows are Q and U."""
        if len(values) == 3 and self._order != [0, 1, 2]:
            values = values[self._order]
        if len(values) > 1 and self._is_iau:
            values[-1] *= -1
        return values

    def from_cosmo(self, values: NDArray) -> NDArray:
        """T, or T, Q and U (row, ...) in the COSMO convention, as the file would have them. It may change `values`."""
        if len(values) == 1:
            return values
        if self._is_iau:
            values[2] *= -1
        return values[np.argsort(self._order)]

    @cached_property
    def to_microkelvin(self) -> float:
        """The factor that turns the file's values into µK. It is 1 if the header has no unit."""
        if self._image.flag("WEIGHTED"):
            raise InputError("wcs has WEIGHTED = T, so the map is the sky times its weights. Remove them, and the key.")
        plane = self._image.planes[0]
        with _remedy("In the library, correct the header or give the map an astropy unit."):
            _, factor = scale_of(plane, plane, None if plane.unit else "uK")
        return factor

    def doubt_template(self, what: str) -> None:
        """Warn, if the header is IAU, that `what`, a template with Q and U but not of its map's type, stays COSMO."""
        if self._is_iau:
            warn(
                f"wcs is IAU, but the U of {what} is taken as COSMO, since only one of it and the map is pixell's. The "
                "wrong sign mixes E and B. Give both as arrays in the header's convention, or both as pixell's maps."
            )

    def doubt_beam(self, fwhm_arcmin: float) -> None:
        """Warn if the header states a beam's width, and `fwhm_arcmin` is not that in any unit."""
        for key in _BEAM_KEYS:
            width = self._image.value(key) or 0
            if width > 0:
                if not np.any(np.abs(width * _TO_ARCMIN - fwhm_arcmin) < 0.1 * fwhm_arcmin):
                    warn(f"wcs has {key} = {width:g}, but fwhm_arcmin is {fwhm_arcmin:g}. Check the beam.")
                return

    @cached_property
    def _is_iau(self) -> bool:
        with _remedy("In the library, correct POLCCONV in the header."):
            stated = convention_of(self._image, None)
        if stated or not self._image.stokes_axis:
            return stated == "IAU"
        if self._is_only_wcs:
            warn(
                "wcs has a STOKES axis, but a WCS does not keep the sign of U, which is taken as COSMO. The wrong sign "
                "mixes E and B. Give the FITS header itself, or wcs.celestial if U is COSMO."
            )
            return False
        warn(
            "wcs does not state the sign of U. It has a STOKES axis, so U is taken as IAU, as pixell takes it. The "
            "wrong sign mixes E and B. Set POLCCONV in the header to COSMO or IAU."
        )
        return True

    @cached_property
    def _order(self) -> list[int]:
        """Which of three planes hold T, Q and U."""
        stated = [plane.stokes for plane in self._image.planes]
        if len(stated) != 3 or None in stated:
            return [0, 1, 2]
        if set(stated) == {"T", "Q", "U"}:
            return [stated.index(field) for field in "TQU"]
        listed = ", ".join(map(str, stated))
        warn(f"the map's planes are taken as T, Q and U, but wcs says that they hold {listed}. Check CRVAL3.")
        return [0, 1, 2]


@contextmanager
def _remedy(sentence: str) -> Iterator[None]:
    """Add a `sentence` to the refusals of the readers of files, whose own remedies name config keys."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {sentence}") from None
