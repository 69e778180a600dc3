"""From a window's recipe to the weights of each map's T, and of its Q and U.

A window is a shape (masks, ellipses, holes and tapers) times a weight by depth. Both are slow to make on a large map,
so each is given a key that is the same wherever the result must be, and is made once.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.analysis import Holes, WindowRecipe
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError, about
from cmbmaster.inputs import source_for
from cmbmaster.inputs.grids import frames_between, pixelisation_of, read_mask, usable_pixels
from cmbmaster.job import Inputs
from cmbmaster.spectra.windows import Window, apodise, ellipse, holes
from cmbmaster.sphere.frames import rotate
from cmbmaster.store.windows import read_windows


@dataclass(frozen=True)
class _Use:
    """What a window is for: one map's T, or with `polarised` its Q and U."""

    index: int
    polarised: bool


@dataclass(frozen=True)
class _Part:
    """A recipe, or one nested in it under a `key`, with all that it serves and where (npix,) these have data."""

    key: str
    recipe: WindowRecipe
    served: tuple[_Use, ...]
    observed: NDArray

    @property
    def indices(self) -> list[int]:
        return [use.index for use in self.served]


@dataclass(frozen=True)
class _Weighting:
    """A weight by depth: its `kind`, which is hits or inverse_noise, and whose depth it is."""

    kind: str
    like: _Use


class WindowBuilder:
    """Builds the windows of one entry of the config's `windows`.

    Parameters
    ----------
    inputs
        Those of the rule `coupling`.
    inspect
        Is called for each window as it is made, with its key in the config and the pixels (npix,) that have data.
    """

    def __init__(self, inputs: Inputs, experiment: Experiment, inspect: Callable[[str, Window, NDArray], None]) -> None:
        self._inputs = inputs
        self._inspect = inspect
        self._map_names = experiment.map_names
        self._fields = experiment.sky.fields
        self._coverage = inputs["coverage"]
        self._grid = pixelisation_of(experiment.sky, self._coverage)
        self._pixels = self._coverage["pixel"]
        self._frame = self._coverage.attrs["frame"]
        self._depth = source_for(experiment).depth(inputs)
        self._last_shape: tuple[Hashable, NDArray] | None = None  # only one is kept, as each is a whole map

    def build(self, name: str, recipe: WindowRecipe) -> tuple[list[Window], list[tuple[int, int]]]:
        """Build the windows of the entry `name`.

        Returns
        -------
        windows
            The distinct windows.
        numbers
            For each map, the places in `windows` of that for T and of that for Q and U.
        """
        windows: list[Window] = []
        made: dict[Hashable, int] = {}
        numbers: dict[_Use, int] = {}
        for key, served in self._uses_by_key(recipe).items():
            label = f"windows.{name}{key}"
            with about(label):
                part = _Part(key, recipe.parts[key], tuple(served), self._observed(served))
                for use in served:
                    weighting = self._weighting(part, use)
                    identity = self._shape_key(part, use), weighting
                    if identity not in made:
                        window = self._window(part, use, weighting)
                        self._inspect(label, window, part.observed)
                        made[identity] = _place_among(windows, window)
                    elif use == served[0]:  # it was made for another part, which may have had more data
                        self._require_observed(windows[made[identity]].to_map() != 0, part.observed)
                    numbers[use] = made[identity]
        self._last_shape = None

        polarised = self._fields == "TQU"
        indices = range(len(self._map_names))
        return windows, [(numbers[_Use(index, False)], numbers[_Use(index, polarised)]) for index in indices]

    def _uses_by_key(self, recipe: WindowRecipe) -> dict[str, list[_Use]]:
        """Return what each part of a `recipe` serves, by the part's key."""
        uses: dict[str, list[_Use]] = {}
        for index, name in enumerate(self._map_names):
            uses.setdefault(recipe.key_for(name, polarised=False), []).append(_Use(index, False))
            if self._fields == "TQU":
                uses.setdefault(recipe.key_for(name, polarised=True), []).append(_Use(index, True))
        return uses

    def _on_grid(self, values: NDArray) -> NDArray:
        """Spread `values` over the coverage's pixels onto all pixels (npix,), with zeros elsewhere."""
        whole = np.zeros(self._grid.npix, values.dtype)
        whole[self._pixels] = values
        return whole

    def _observed(self, served: Sequence[_Use]) -> NDArray:
        """Return where (npix,) all that is `served` has data and a noise level."""
        usable = np.ones(len(self._pixels), bool)
        for use in served:
            usable &= usable_pixels(self._coverage, use.index, polarised=use.polarised)
            usable &= self._depth.is_known(use.index, polarised=use.polarised)
        if not usable.any():
            raise InputError(
                f"no window can hold any data, as all pixels are {self._depth.why_unusable()}. Check the data, or "
                "leave out the map or split that shares no pixel with the others."
            )
        return self._on_grid(usable)

    def _require_observed(self, used: NDArray, observed: NDArray) -> None:
        missing = np.count_nonzero(used & ~observed)
        if missing and missing == np.count_nonzero(used):
            raise InputError(
                f"all its {missing} pixels are {self._depth.why_unusable()}. Move it to where the data are, and check "
                "that it is in their frame."
            )
        if missing:
            raise InputError(
                f"{missing} of its {np.count_nonzero(used)} pixels are {self._depth.why_unusable()}. Add min_hits: 1 "
                "to leave them out, or move or shrink it; check also that it is in the frame of the data."
            )

    def _window(self, part: _Part, use: _Use, weighting: _Weighting | None) -> Window:
        key = self._shape_key(part, use)
        if self._last_shape is None or self._last_shape[0] != key:
            self._last_shape = key, self._shape(part, use)
        weights = self._last_shape[1]
        self._require_observed(weights != 0, part.observed)
        if weighting:
            weights = weights * self._on_grid(self._weights_by_depth(weighting))
            weights /= weights.max() or 1
        return Window.from_map(weights, self._grid)

    def _weighting(self, part: _Part, use: _Use) -> _Weighting | None:
        """Return the weight by depth of one `use`, or None if it is even."""
        kind = part.recipe.weight
        if not kind:
            return None
        index: int | None = part.indices[0]
        if kind == "inverse_noise":
            index = self._depth.weighted_like(use.index, part.indices)
        if index is None:
            return None
        return _Weighting(kind, _Use(index, part.key.endswith(".polarisation")))

    def _weights_by_depth(self, weighting: _Weighting) -> NDArray:
        like = weighting.like
        if weighting.kind == "hits":
            return self._depth.hits(like.index)
        variance = self._depth.variance(like.index, [1, 2] if like.polarised else [0])
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)

    def _shape_key(self, part: _Part, use: _Use) -> Hashable:
        """Return a key that is equal for any two uses whose shapes must be."""
        recipe = part.recipe
        settings = recipe.model_dump_json(exclude={"weight", "polarisation", "maps", "purify_b", "coupling"})
        factors = tuple(self._factor_number(other, use) for other in recipe.times)
        has_outline = recipe.ellipse or recipe.disc or recipe.file or recipe.times
        if recipe.min_hits or not has_outline:  # it then follows the data of all that it serves
            return settings, factors, part.served
        return settings, factors

    def _factor_number(self, other: str, use: _Use) -> int:
        """Return the number of the window that the entry called `other` has for the same `use`."""
        return read_windows(self._inputs.at("factors", window=other)).indices(use.index)[use.polarised]

    def _shape(self, part: _Part, use: _Use) -> NDArray:
        """Return a window's weights (npix,) before any weight by depth."""
        recipe = part.recipe
        outlines = self._outlines(recipe, use)
        if recipe.min_hits:
            outlines.append(self._with_enough_hits(part, recipe.min_hits, outlines))
        weights = np.prod(outlines or [part.observed], axis=0, dtype=float)
        if recipe.apodise_deg:
            weights = apodise(self._grid, weights, recipe.apodise_deg)
        if recipe.holes:
            weights *= self._holes(recipe.holes)
        return weights

    def _with_enough_hits(self, part: _Part, min_hits: int, outlines: Sequence[NDArray]) -> NDArray:
        """Return the pixels (npix,) that have `min_hits`. If the `outlines` hold none of them, say why."""
        enough = part.observed & self._on_grid(self._depth.reaches(min_hits, part.indices))
        inside = np.ones(len(enough), bool)
        for outline in outlines:
            inside &= outline != 0
        if inside.any() and not (inside & enough).any():
            if (inside & part.observed).any():
                raise InputError(f"none of its pixels has {min_hits} hits. Lower min_hits.")
            self._require_observed(inside, part.observed)
        return enough

    def _outlines(self, recipe: WindowRecipe, use: _Use) -> list[NDArray]:
        """Return the weights (npix,) of each other window, ellipse, disc and mask that a `recipe` multiplies."""
        grid = self._grid
        outlines = []
        for other in recipe.times:
            factors = read_windows(self._inputs.at("factors", window=other))
            outlines.append(factors.window(self._factor_number(other, use)).to_map())
        if recipe.ellipse:
            given = recipe.ellipse
            axes_deg = given.a_deg, given.b_deg
            outlines.append(ellipse(grid, given.lon_deg, given.lat_deg, *axes_deg, given.angle_deg, recipe.apodisation))
        if recipe.disc:
            disc = recipe.disc
            axes_deg = disc.radius_deg, disc.radius_deg
            outlines.append(ellipse(grid, disc.lon_deg, disc.lat_deg, *axes_deg, 0, recipe.apodisation))
        if recipe.file:
            path = self._inputs.files.path(recipe.file)
            frames = partial(frames_between, file=recipe.file, run_frame=self._frame)
            outlines.append(read_mask(path, grid, frames, self._fields, recipe.column, recipe.hdu, recipe.frame))
        return outlines

    def _holes(self, given: Holes) -> NDArray:
        from cmbmaster.formats.catalogues import read_catalogue

        lon, lat, frame = read_catalogue(self._inputs.files.path(given.file), **given.table_options)
        lon, lat, _ = rotate(lon, lat, None, *frames_between(frame, given.file, self._frame))
        return holes(self._grid, lon, lat, given.radius_arcmin, given.taper_arcmin)


def _place_among(windows: list[Window], window: Window) -> int:
    """Return the place of a `window` among the distinct `windows`, to which it is added if it is new."""
    for place, other in enumerate(windows):
        if other.equals(window):
            return place
    windows.append(window)
    return len(windows) - 1
