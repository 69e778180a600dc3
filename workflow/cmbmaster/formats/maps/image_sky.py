"""CAR maps of the sky, in and out: which planes hold T, Q and U, and what must be done to their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu
from cmbmaster.formats.maps.images import Image, Plane, first_image, image_at, map_images, plane_at
from cmbmaster.formats.maps.keywords import convention_of
from cmbmaster.formats.maps.sky import SkyMap, scale_of
from cmbmaster.formats.maps.templates import BY_COUNT, TemplateMap, template_fields
from cmbmaster.formats.maps.wcs import keywords_of
from cmbmaster.sphere.car import Car

Columns = Sequence[int | str] | None


@dataclass(frozen=True)
class ImageLayout:
    """What the headers say of a map. Its `columns` are the planes that hold T, or T, Q and U."""

    columns: list[Plane]
    scales: list[tuple[str, float]]  # each one's unit, and the factor to µK
    car: Car
    frame: str
    convention: str | None

    def read(self, car: Car) -> SkyMap:
        """The values on a cut-out of the same grid. The file must still be open."""
        values = np.empty((len(self.columns), car.npix))
        for row, plane, (_, factor) in zip(values, self.columns, self.scales, strict=True):
            np.multiply(plane.on(car), factor, out=row)
            if np.isnan(row).all():
                raise InputError(
                    f"{plane} has no value in the run's pixels, {car}. Check `columns`, and where it lies."
                )
        if self.convention == "IAU":
            values[2] *= -1
        return SkyMap(values, None, self.frame, ", ".join(dict.fromkeys(name for name, _ in self.scales)))


def _offered(images: Sequence[Image], hdu: Hdu | Sequence[Hdu] | None) -> list[Plane]:
    """The planes of one cube, or of one image for each field."""
    if hdu is not None:
        listed = [hdu] if isinstance(hdu, int | str) else hdu
        return [plane for each in listed for plane in image_at(images, each).planes]
    single = [each.planes[0] for each in images if len(each.planes) == 1]
    named = sorted(
        (each for each in single if each.stokes in ("T", "Q", "U")), key=lambda x: "TQU".index(x.stokes or "")
    )
    if "".join(each.stokes or "" for each in named) in ("TQU", "QU"):
        return named
    if len(single) == len(images) == 3 and not any(each.stokes for each in single):
        doubt(f"{images[0].path}: its three images are taken as T, Q and U in that order. Set `hdu` to say so.")
        return single
    return first_image(images, None).planes


def _chosen(planes: Sequence[Plane], fields: str, columns: Columns) -> list[Plane]:
    path, said = planes[0].image.path, [each.stokes for each in planes]
    if columns is not None:
        found = [plane_at(planes, column, "columns") for column in columns]
        if len(set(found)) != len(found) or len(found) not in (len(fields), 3):
            raise InputError(f"{path}: `columns` must name one plane for each of {', '.join(fields)}.")
    elif all(said.count(field) == 1 for field in fields):
        found = [planes[said.index(field)] for field in fields]
    elif len(planes) in (len(fields), 3):
        found = list(planes)
    else:
        raise InputError(
            f"{path}: cannot tell which of its {len(planes)} planes hold {', '.join(fields)}. Set `columns` or `hdu`"
            + (", or use `fields: T` if it is not polarised." if fields == "TQU" else ".")
        )
    for plane, field in zip(found, fields, strict=False):
        if plane.stokes not in (None, field):
            doubt(f"{plane} is taken as {field}, but the file says that it holds {plane.stokes}. Check `columns`.")
        if plane.image.flag("WEIGHTED"):
            raise InputError(f"{path} has WEIGHTED = T, so it holds the sky times its weights. Remove them first.")
    return found[: len(fields)]


def _convention(u: Image, declared: str | None) -> str:
    """Where nothing states it, it is what pixell takes it to be."""
    if known := convention_of(u, declared):
        return known
    taken, axis = ("IAU", "a") if u.stokes_axis else ("COSMO", "no")
    doubt(
        f"{u.path} does not state the sign of U. It has {axis} STOKES axis, so it is taken as {taken}, as pixell takes "
        "it. The wrong sign mixes E and B. Set `convention` to COSMO or IAU."
    )
    return taken


def image_layout(
    images: Sequence[Image],
    *,
    fields: str = "T",
    units: str | None = None,
    columns: Columns = None,
    frame: str | None = None,
    convention: str | None = None,
    hdu: Hdu | Sequence[Hdu] | None = None,
) -> ImageLayout:
    """As `sky_layout`, for a file's `images`. `columns` count the planes of a cube from 0."""
    chosen = _chosen(_offered(images, hdu), fields, columns)
    car = chosen[0].image.grid.car
    for image in dict.fromkeys(each.image for each in chosen):
        frame = image.frame(frame)
        if image.grid.car != car:
            raise InputError(f"{image.path}: the images of T, Q and U have different pixels. Check `hdu`.")
    scales = [scale_of(each, chosen[0], units) for each in chosen]
    convention = _convention(chosen[2].image, convention) if fields == "TQU" else None
    return ImageLayout(chosen, scales, car, chosen[0].image.frame(frame), convention)


def read_image_template(
    path: str | Path,
    car: Car,
    *,
    polarised: bool,
    fields: str | None = None,
    columns: Columns = None,
    hdu: Hdu | None = None,
    frame: str | None = None,
    convention: str | None = None,
) -> TemplateMap:
    """As `read_template`, for a CAR file on a cut-out of its grid."""
    with map_images(path) as images:
        planes = _offered(images, hdu)
        held = BY_COUNT.get(len(columns or planes), "TQU")
        found = dict(zip(held, _chosen(planes, held, columns), strict=True))
        wanted = template_fields(path, held, "its planes", polarised=polarised, fields=fields, named=bool(columns))
        values = np.array([found[field].on(car) for field in wanted])
        if "U" in wanted and _convention(found["U"].image, convention) == "IAU":
            values[-1] *= -1
        return TemplateMap(values, wanted, None, found[wanted[0]].image.frame(frame))


def write_image(
    path: str | Path,
    values: NDArray,
    pixels: NDArray,
    car: Car,
    *,
    frame: str | None,
    units: str = "uK",
    dtype: type[np.floating] = np.float64,
) -> None:
    """As `write_map`, for a CAR map laid out as pixell's are. Where there is no finite value it is 0."""
    from astropy.io import fits

    full = np.zeros((len(values), car.npix), dtype)
    full[:, pixels] = np.where(np.isfinite(values), values, 0)
    cube = full.reshape(-1, car.rows, car.columns)[:, ::-1, ::-1]
    hdu = fits.PrimaryHDU(np.ascontiguousarray(cube if len(cube) > 1 else cube[0]))
    hdu.header.update(keywords_of(car, frame), BUNIT=units)
    if len(cube) > 1:
        hdu.header.update(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0, POLCCONV="COSMO")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        hdu.writeto(path, overwrite=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Check the permissions and free space.") from None
