"""From a window's recipe to the weights of each map's T, and of its Q and U."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import warn_of
from cmbmaster.checks.rectangles import sharp_border
from cmbmaster.config.analysis import Holes, WindowRecipe
from cmbmaster.config.data import MapNoise
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, about
from cmbmaster.inputs.grids import frames_between, pixelisation_of, read_mask
from cmbmaster.job import Inputs
from cmbmaster.spectra.windows import Window, apodise, ellipse, holes
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.frames import rotate
from cmbmaster.store.windows import read_windows


@dataclass(frozen=True)
class _Use:
    """What a window is for: one map's T, or with `polarised` its Q and U."""

    index: int
    polarised: bool


class WindowBuilder:
    """`inputs` are those of the rule `coupling`. `noises` are the user's maps', and empty for time-ordered data."""

    def __init__(self, inputs: Inputs, sky: Sky, labels: Sequence[str], noises: Sequence[MapNoise | None]) -> None:
        self._inputs, self._grid, self._fields = inputs, pixelisation_of(sky, inputs["coverage"]), sky.fields
        self._labels, self._noises, self._divides_pixel_window = labels, noises, sky.is_car and sky.pixel_window
        self._coverage, self._noise = inputs["coverage"], inputs["noise_model"]
        self._pixels, self._frame = self._coverage["pixel"], self._coverage.attrs["frame"]
        self._last_shape: tuple[object, NDArray] | None = None

    def build(self, name: str, recipe: WindowRecipe) -> tuple[list[Window], list[tuple[int, int]]]:
        """The distinct windows, and for each map the numbers of that for T and of that for Q and U."""
        parts = (False, True) if self._fields == "TQU" else (False,)
        uses: dict[str, list[_Use]] = {}
        for use in (_Use(index, polarised) for index in range(len(self._labels)) for polarised in parts):
            uses.setdefault(recipe.key_for(self._labels[use.index], polarised=use.polarised), []).append(use)
        windows: list[Window] = []
        made: dict[object, int] = {}
        numbers: dict[_Use, int] = {}
        for key, served in uses.items():
            chosen = recipe.parts[key]
            with about(f"windows.{name}{key}"):
                observed = self._observed(served)
                for use in served:
                    shape, depth = self._shape_key(chosen, served, use), self._depth_key(key, chosen, served, use)
                    if (shape, depth) not in made:
                        if self._last_shape is None or self._last_shape[0] != shape:
                            self._last_shape = shape, self._shape(chosen, served, use, observed)
                        self._require_observed(self._last_shape[1] != 0, observed)
                        window = self._weighted(self._last_shape[1], depth)
                        if self._divides_pixel_window:
                            warn_of([sharp_border(f"windows.{name}{key}", window, observed)])
                        made[shape, depth] = next((i for i, x in enumerate(windows) if x.equals(window)), len(windows))
                        windows += [window] * (made[shape, depth] == len(windows))
                    elif use == served[0]:
                        self._require_observed(windows[made[shape, depth]].to_map() != 0, observed)
                    numbers[use] = made[shape, depth]
        self._last_shape = None
        return windows, [(numbers[_Use(i, False)], numbers[_Use(i, parts[-1])]) for i in range(len(self._labels))]

    def _full(self, values: NDArray) -> NDArray:
        full = np.zeros(self._grid.npix, values.dtype)
        full[self._pixels] = values
        return full

    def _observed(self, served: Sequence[_Use]) -> NDArray:
        """Where all that a recipe serves has data, and a noise level."""
        usable = np.ones(len(self._pixels), bool)
        for use in served:
            own = use.polarised and "usable_polarisation" in self._coverage
            usable &= self._coverage.read("usable_polarisation" if own else "usable", use.index)
            if self._noises and (noise := self._noises[use.index]) and noise.file:
                part = slice(1, 3) if use.polarised else slice(0, 1)
                usable &= np.isfinite(self._noise.read("rms", (use.index, part))).all(axis=0)
        return self._full(usable)

    def _factor(self, other: str, use: _Use) -> int:
        return read_windows(self._inputs.at("factors", window=other)).indices(use.index)[use.polarised]

    def _shape_key(self, chosen: WindowRecipe, served: Sequence[_Use], use: _Use) -> object:
        """It is the same for shapes that must be."""
        settings = chosen.model_dump_json(exclude={"weight", "polarisation", "maps", "purify_b", "coupling"})
        from_coverage = chosen.min_hits or not (chosen.ellipse or chosen.disc or chosen.file or chosen.times)
        return settings, tuple(self._factor(other, use) for other in chosen.times), from_coverage and tuple(served)

    def _depth_key(self, key: str, chosen: WindowRecipe, served: Sequence[_Use], use: _Use) -> tuple[str, _Use] | None:
        """The kind of weight and whose it is, or None if it is even. The first of the maps that are alike stands."""
        polarised = key.endswith(".polarisation")
        if chosen.weight != "inverse_noise" or not self._noises:  # splits of samples share their coadd's weights
            return (chosen.weight, _Use(served[0].index, polarised)) if chosen.weight else None
        if not any((noise := self._noises[each.index]) and not noise.spectrum for each in served):
            raise InputError("weight: inverse_noise needs the map's noise. Give it as hits or a variance.")
        sources = [noise and noise.file and noise.model_dump(exclude={"rms_uk"}) for noise in self._noises]
        return (chosen.weight, _Use(sources.index(sources[use.index]), polarised)) if sources[use.index] else None

    def _shape(self, chosen: WindowRecipe, served: Sequence[_Use], use: _Use, observed: NDArray) -> NDArray:
        shapes = self._shapes(chosen, use)
        if chosen.min_hits == 1 and self._noises and not ((noise := self._noises[served[0].index]) and noise.hits):
            shapes.append(observed)
        elif chosen.min_hits:
            indices = [served[0].index] if self._noises else {each.index for each in served}
            shapes.append(observed & (self._full(np.min([self._hits(i) for i in indices], axis=0)) >= chosen.min_hits))
        weights = np.prod(shapes or [observed], axis=0, dtype=float)
        if chosen.apodise_deg:
            weights = apodise(self._grid, weights, chosen.apodise_deg)
        if chosen.holes:
            weights *= self._holes(chosen.holes)
        return weights

    def _weighted(self, weights: NDArray, depth: tuple[str, _Use] | None) -> Window:
        if depth:
            kind, use = depth
            weights = weights * self._full(self._hits(use.index) if kind == "hits" else self._inverse_variance(use))
            weights /= weights.max() or 1
        return Window.from_map(weights, self._grid)

    def _shapes(self, chosen: WindowRecipe, use: _Use) -> list[NDArray]:
        shapes = [
            read_windows(self._inputs.at("factors", window=other)).window(self._factor(other, use)).to_map()
            for other in chosen.times
        ]
        if e := chosen.ellipse:
            shapes.append(ellipse(self._grid, e.lon_deg, e.lat_deg, e.a_deg, e.b_deg, e.angle_deg, chosen.apodisation))
        if d := chosen.disc:
            shapes.append(ellipse(self._grid, d.lon_deg, d.lat_deg, d.radius_deg, d.radius_deg, 0, chosen.apodisation))
        if chosen.file:
            path, frames = (
                self._inputs.files.path(chosen.file),
                partial(frames_between, file=chosen.file, run_frame=self._frame),
            )
            shapes.append(read_mask(path, self._grid, frames, self._fields, chosen.column, chosen.hdu, chosen.frame))
        return shapes

    def _holes(self, given: Holes) -> NDArray:
        from cmbmaster.formats.catalogues import read_catalogue

        path = self._inputs.files.path(given.file)
        lon, lat, frame = read_catalogue(path, **given.table_options)
        lon, lat, _ = rotate(lon, lat, None, *frames_between(frame, given.file, self._frame))
        return holes(self._grid, lon, lat, given.radius_arcmin, given.taper_arcmin)

    def _hits(self, index: int) -> NDArray:
        if not self._noises:
            return self._coverage.read("hits", index)
        if not ((noise := self._noises[index]) and noise.hits):
            which = f"the map {self._labels[index]}" if index else "the first map"
            raise InputError(f"it uses hits, and {which} has none. Give that map noise: {{hits: ..., rms_uk: ...}}.")
        return np.round(np.nan_to_num((noise.rms_uk or 1.0) / self._noise.read("rms", (index, 0))) ** 2, 2)

    def _inverse_variance(self, use: _Use) -> NDArray:
        components = [1, 2] if use.polarised else [0]
        if self._noises:
            variance = np.mean([self._noise.read("rms", (use.index, i)).astype(float) ** 2 for i in components], axis=0)
        else:
            variance = self._coverage.read("inverse", use.index)[:, components, components].mean(axis=1)
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)

    def _require_observed(self, used: NDArray, observed: NDArray) -> None:
        if missing := np.count_nonzero(used & ~observed):
            of_maps = bool(self._noises)
            what = "not finite (NaN or UNSEEN) in a map or its noise" if of_maps else "unobserved"
            if isinstance(self._grid, Car):
                what = what.replace("not finite (NaN or UNSEEN)", "empty (0 or NaN) or missing")
            if gaps := self._coverage.attrs.get("splits_with_gaps"):
                what += f" ({', '.join(gaps)} {'have' if len(gaps) > 1 else 'has'} fewer than the other splits)"
            if not of_maps and self._fields == "TQU":
                what += ", or seen at too few angles for Q and U (mapmaker.max_condition),"
            if not of_maps and len(self._labels) > 1:
                what += " in at least one split"
            raise InputError(
                f"{missing} of its {np.count_nonzero(used)} pixels are {what}. Add min_hits: 1 to leave them out, or "
                "move or shrink it; check also that it is in the frame of the data."
            )
