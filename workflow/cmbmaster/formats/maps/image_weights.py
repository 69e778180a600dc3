"""Masks, hits and variances that are images."""

from collections.abc import Sequence
from pathlib import Path

from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, is_temperature
from cmbmaster.formats.maps.column_meaning import POWERS, temperature_power
from cmbmaster.formats.maps.images import Image, Plane, first_image, map_images, one_plane, plane_at
from cmbmaster.formats.maps.keywords import convention_of
from cmbmaster.formats.maps.variance import Variance, VarianceLayout, as_variances, variance_scale
from cmbmaster.spectra.cleaning import clean_weights
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation

# The plane of each element, by the shape of the leading axes.
_ELEMENTS = {
    (): {"TT": 0},
    (3,): {"TT": 0, "QQ": 1, "UU": 2},
    (3, 3): {"TT": 0, "TQ": 1, "TU": 2, "QQ": 4, "QU": 5, "UU": 8},
}


def mask_weights(plane: Plane, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
    """A mask in CAR or CEA, on any `target`. `frames` are its and the target's."""
    weights = _cleaned(plane.image.grid.as_mask(plane.raw(), target, frames), plane, target)
    if is_temperature(plane) and abs(weights.max() - 1) > 0.01:
        doubt(f"{plane} is given as a mask, but is in {plane.unit}, like a map of the sky. Check `file`.")
    return weights


def _cleaned(values: NDArray, plane: Plane, target: Pixelisation) -> NDArray:
    weights = clean_weights(values, str(plane))
    if not weights.any():
        raise InputError(f"{plane} is nowhere above zero in the run's pixels ({target}). Check the file and its frame.")
    return weights


def read_image_hits(path: str | Path, car: Car, column: int | str | None, hdu: Hdu | None) -> tuple[NDArray, str]:
    """The hits (npix,) on a cut-out of the file's grid, 0 where missing, and their frame."""
    with map_images(path) as images:
        plane = one_plane(images, column, hdu)
        return _cleaned(plane.on(car), plane, car), plane.image.frame(None)


def _quantity(plane: Plane, declared: str | None, units: str | None) -> str:
    """Releases have inverse variances and seldom say so. A unit such as uK2 in the config could be either's."""
    in_file, in_config = (each and each[1] for each in map(temperature_power, (plane.unit, units)))
    if declared:
        if in_file and in_file != POWERS[declared]:
            doubt(f"{plane} is in {plane.unit}, but is taken as `quantity: {declared}`. Check that.")
        return declared
    if in_file == 2 or -2 in (in_file, in_config):
        return "variance" if in_file == 2 else "inverse_variance"
    raise InputError(f"{plane.image.path} does not say what it holds. Set `quantity` to one of {', '.join(POWERS)}.")


def image_variance_layout(
    images: Sequence[Image],
    *,
    relative: bool,
    column: int | str | None = None,
    units: str | None = None,
    quantity: str | None = None,
    hdu: Hdu | None = None,
) -> VarianceLayout:
    """As `variance_layout`. Values that are only `relative` need no unit."""
    image = first_image(images, hdu)
    planes, leading = image.planes, tuple(size for size in image.shape[:-2] if size > 1)
    if column is not None:
        found = {"TT": plane_at(planes, column, "column")}
    elif leading in _ELEMENTS:
        found = {pair: planes[index] for pair, index in _ELEMENTS[leading].items()}
    else:
        raise InputError(f"{image.path} has the shape {image.shape}. Set `column` to the plane of T, counting from 0.")
    first = found["TT"]
    quantity = _quantity(first, quantity, units)
    scale = ("uK2", 1.0) if relative and not (units or first.unit) else variance_scale(first, first, units)
    return VarianceLayout(dict(found), quantity, dict.fromkeys(found, scale))


def image_variance(layout: VarianceLayout, car: Car, *, polarised: bool) -> Variance:
    """As `read_variance`, on a cut-out of the file's grid. The file must still be open."""
    planes = {pair: each for pair, each in layout.columns.items() if isinstance(each, Plane)}
    image = planes["TT"].image
    elements = as_variances(layout, ((pair, each.on(car)) for pair, each in planes.items()))
    kept = elements if polarised else {"TT": elements["TT"]}
    return Variance(kept, image.frame(None), layout.scales["TT"][0], convention_of(image, None))
