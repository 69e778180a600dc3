"""Images of maps: the counterpart of the paper's first figure.

healpy's projectors give the direction of each point of an image, and the map's own pixelisation the pixel there. So CAR
maps are drawn like HEALPix ones, and the cost is set by the image: a partial map is never spread over the sphere.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from healpy.projector import AzimuthalProj, MollweideProj, SphericalProj
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.sphere.pixelisation import Pixelisation

MAX_PATCH_DEG = 80.0  # pixels further than this from their centre are shown on the whole sky
PATCH_SHAPE = (330, 440)  # the rows and columns of an image
WHOLE_SKY_SHAPE = (330, 660)


@dataclass(frozen=True, eq=False)
class Projection:
    """An equal-area view of the sky, with longitude growing to the left and rows from the bottom up."""

    pixel: NDArray  # (row, column): the pixel seen there; -1 off the sphere, and npix beyond a cut-out
    extent_deg: tuple[float, float, float, float]  # left, right, bottom and top
    centre_deg: tuple[float, float] | None  # the longitude and latitude of a Lambert view; None for Mollweide's

    @property
    def description(self) -> str:
        """The kind of view and its centre, in words."""
        if self.centre_deg is None:
            return "Mollweide projection, centred on longitude 0°"
        lon_deg, lat_deg = self.centre_deg
        latitude = f"{lat_deg:z.1f}".replace("-", "−")
        return f"Equal-area projection about longitude {round(lon_deg, 1) % 360:.1f}°, latitude {latitude}°"

    def image(self, pixels: NDArray, values: NDArray) -> NDArray:
        """An image (row, column) of `values` (pixel,) at the sorted `pixels` (pixel,), with NaN elsewhere."""
        index = np.minimum(np.searchsorted(pixels, self.pixel), len(pixels) - 1)
        return np.where(pixels[index] == self.pixel, values[index], np.nan)


def projection_of(pixelisation: Pixelisation, pixels: NDArray) -> Projection:
    """The view that shows all the `pixels` (pixel,) of a map: Lambert's for a patch, and otherwise Mollweide's."""
    sample = np.array(pixels[:: 1 + len(pixels) // 50_000], np.int64)
    vectors = pixelisation.centres(sample)
    mean = vectors.mean(axis=0)
    length = np.linalg.norm(mean)  # zero for the whole sky, but for rounding
    if (vectors @ mean).min() > np.cos(np.radians(MAX_PATCH_DEG)) * length + 1e-9:
        return _patch_view(pixelisation, vectors, mean / length)
    pixel = _pixels_seen(pixelisation, MollweideProj(), (-2, 2, -1, 1), WHOLE_SKY_SHAPE)
    return Projection(pixel, (180, -180, -90, 90), None)


def _patch_view(pixelisation: Pixelisation, vectors: NDArray, centre: NDArray) -> Projection:
    """Lambert's view about the unit vector `centre`, just wide enough for the pixels at `vectors` (pixel, 3)."""
    lon_deg = float(np.degrees(np.arctan2(centre[1], centre[0])) % 360)
    lat_deg = float(np.degrees(np.arctan2(centre[2], np.hypot(centre[0], centre[1]))))
    projector = AzimuthalProj(rot=(lon_deg, lat_deg), lamb=True)

    # With the centre there are at least two points, which healpy needs.
    plane = np.array(projector.vec2xy(*np.vstack([vectors, centre]).T))
    middle = (plane.max(axis=1) + plane.min(axis=1)) / 2
    half = 0.52 * np.ptp(plane, axis=1) + pixelisation.pixel_rad
    aspect = PATCH_SHAPE[1] / PATCH_SHAPE[0]
    half = np.maximum(half, [half[1] * aspect, half[0] / aspect])
    left, bottom = middle - half
    right, top = middle + half

    pixel = _pixels_seen(pixelisation, projector, (left, right, bottom, top), PATCH_SHAPE)
    extent_deg = tuple(np.degrees([-left, -right, bottom, top]))  # healpy's x grows to the west
    return Projection(pixel, extent_deg, (lon_deg, lat_deg))


def _pixels_seen(
    pixelisation: Pixelisation, projector: SphericalProj, extent: Sequence[float], shape: tuple[int, int]
) -> NDArray:
    """The `Projection.pixel` of an image of `shape`, whose edges in the plane of the `projector` are `extent`."""
    left, right, bottom, top = extent
    rows, columns = shape
    x = left + (right - left) * (np.arange(columns) + 0.5) / columns
    y = bottom + (top - bottom) * (np.arange(rows) + 0.5) / rows
    vectors = np.transpose(projector.xy2vec(np.tile(x, rows), np.repeat(y, columns)))

    on_sphere = np.isfinite(vectors[:, 0])
    seen = pixelisation.pixels_towards(vectors[on_sphere])
    pixel = np.full(rows * columns, -1)
    pixel[on_sphere] = np.where(seen < 0, pixelisation.npix, seen)
    return pixel.reshape(shape)


@dataclass(frozen=True, eq=False)
class MapPanel:
    """One panel: an `image` from `Projection.image`, whose colours are centred on zero if it is `signed`."""

    title: str
    image: NDArray
    signed: bool = True
    scale_of: NDArray | None = None  # another image, whose colour scale this one takes

    def limits(self, inside: NDArray) -> tuple[float, float]:
        """The ends of the colour scale. A signed map's are set by the points `inside` (row, column) the window."""
        scale = self.image if self.scale_of is None else self.scale_of
        counted = np.isfinite(scale)
        if self.signed:
            counted &= inside
        sizes = np.abs(scale[counted])
        limit = 1.0
        if sizes.any():
            limit = float(np.percentile(sizes, 99.5)) or float(sizes.max())
        if self.signed:
            return -limit, limit
        return 0.0, limit


def maps_figure(shown: Sequence[MapPanel], projection: Projection, window: NDArray, frame: str | None) -> Figure:
    """The maps `shown`, all in one `projection` of the coordinates called `frame`.

    `window` is an image of the weights. It is outlined, and what lies under it sets the colour scales.
    Neighbours in a row that have one scale have one colour bar.
    """
    whole_sky = projection.centre_deg is None
    columns = 2 if whole_sky or len(shown) in (2, 4) else 3
    figure, panels = _map_panels(len(shown), columns, whole_sky=whole_sky)

    inside = np.nan_to_num(window) != 0
    scales = [panel.limits(inside) for panel in shown]
    for index, (axes, panel) in enumerate(zip(panels, shown, strict=True)):
        image = _draw_map(axes, panel, projection, inside, scales[index])
        ends_row = (index + 1) % columns == 0 or index + 1 == len(shown)
        if ends_row or scales[index + 1] != scales[index]:
            style.colour_bar(axes, image)

        # All panels have the same coordinates, so only the outer ones are numbered.
        style.describe(axes, panel.title, "East [deg]", "North [deg]")
        axes.xaxis.set_visible(index + columns >= len(shown))
        axes.yaxis.set_visible(index % columns == 0)

    style.heading(figure, f"{projection.description} ({frame or 'frame not stated'})")
    return figure


def _map_panels(count: int, columns: int, *, whole_sky: bool) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in the shape of their images, each with room for a colour bar."""
    bar_in = 0.95
    width_in = (style.WIDTH_IN - style.LEFT_IN) / columns - bar_in
    image_rows, image_columns = WHOLE_SKY_SHAPE if whole_sky else PATCH_SHAPE
    height_in = width_in * image_rows / image_columns
    right_in = bar_in + (width_in + bar_in) * max(0, columns - count)
    below_in = 0.2 if whole_sky else 0.55  # the whole sky has no axes
    return style.panels(count, columns, height_in, right_in=right_in, gap_in=bar_in, below_in=below_in)


def _draw_map(
    axes: Axes, panel: MapPanel, projection: Projection, inside: NDArray, limits: tuple[float, float]
) -> AxesImage:
    """Draw one map between the colour `limits` and outline the points `inside` the window. Returns the image."""
    colours = style.colour_map("RdBu_r" if panel.signed else "viridis", style.PALE_GREY)
    image = axes.imshow(
        panel.image,
        colours,
        vmin=limits[0],
        vmax=limits[1],
        extent=projection.extent_deg,
        origin="lower",
        aspect="auto",
        interpolation="none",
        interpolation_stage="data",
    )

    off_sphere = projection.pixel < 0
    if inside.any() and not (inside | off_sphere).all():
        edge = np.ma.array(inside, mask=off_sphere)
        axes.contour(edge, [0.5], colors="k", linewidths=0.6, extent=projection.extent_deg, origin="lower")
    if projection.centre_deg is None:
        rim = Ellipse((0, 0), 360, 180, fill=False, edgecolor=style.GREY, linewidth=0.8, clip_on=False)
        axes.add_artist(rim)
        image.set_clip_path(rim)
        axes.set_axis_off()
    return image
