"""A model of the noise of maps in splits, measured from their differences, for the signal+noise realisations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.measuring import field_of, splits_of
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import KspaceFilter, MapFilter
from cmbmaster.config.sky import Sky
from cmbmaster.inputs.grids import Preparation
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.numerics.draws import Seed
from cmbmaster.spectra.components import joint_spectra
from cmbmaster.spectra.coupling import couplings_of
from cmbmaster.spectra.estimator import MIN_TRANSFER
from cmbmaster.spectra.measured_noise import smooth_spectra, stationary_noise
from cmbmaster.spectra.splits import Splits, split_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import alm_size, cross_spectra
from cmbmaster.store.splits import read_noise_shape

REVISION = 1
INTERMEDIATE = True
_DRAWS = 4  # of white noise, which show what the filters leave of it


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    recipe: WindowRecipe
    map_filters: list[MapFilter]
    sky: Sky
    kspace: KspaceFilter | None

    def identity(self) -> dict[str, Any]:
        return {"map_filters": self.map_filters}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    splits = splits_of(settings.axes)
    with output.write() as store:
        for number, group in enumerate(splits.groups):
            white, root = _model(inputs, settings, group, splits)
            store.put(f"white_{number}", f"field_{number}", white)
            store.put(f"root_{number}", f"field_{number} unit_{number} ell", root)
        store.put("shares", "map split", inputs["spectra"]["shares"])


def _model(inputs: Inputs, settings: Settings, group: Sequence[int], splits: Splits) -> tuple[NDArray, NDArray]:
    """Of one instrument's maps. Their noise over its shape is stationary, so the shape goes with the window."""
    count, lmax = splits.counts[group[0]], settings.axes.lmax
    fields, alms, kept = zip(*(_measured(inputs, settings, index, splits) for index in group), strict=True)
    pairs = [(a, b) for a in range(len(group)) for b in range(a, len(group))]
    noise = split_spectra(alms, pairs, Splits((count,) * len(group), (0,) * len(group)), lmax).noise
    windows = [window for each in fields for window in (each.window, *[each.polarisation_window] * (each.ncomp - 1))]
    fraction = (count - 1) * min(window.mode_fraction for window in set(windows))
    pseudo, error = smooth_spectra(joint_spectra(noise, pairs, range(len(group))), fraction)
    amplitude = np.sqrt(np.concatenate(kept))
    products = {(a, b): _mean_product(a, b) for a in set(windows) for b in set(windows)}
    gains = np.array([[products[a, b] for b in windows] for a in windows])
    couplings = couplings_of([(each, each) for each in fields])
    return stationary_noise(pseudo / (amplitude[:, None] * amplitude), error, gains, couplings)


def _measured(inputs: Inputs, settings: Settings, index: int, splits: Splits) -> tuple[WindowedField, NDArray, NDArray]:
    """A map's field with its noise's shape in the windows, the alm of its differences, and what filters keep."""
    axes, maps = settings.axes, inputs["maps"]
    field = field_of(inputs["coupling"], index, axes, 0, settings.map_filters)
    pixels, shape = maps["pixel"], read_noise_shape(inputs["noise_model"], index)
    t, qu = (
        Window(each.pixelisation, each.pixels, each.weights * row[np.searchsorted(pixels, each.pixels)])
        for each, row in ((field.window, shape[0]), (field.polarisation_window, shape[-1]))
    )
    shaped = WindowedField(
        t, axes.lmax, polarised=axes.nfields == 3, polarisation_window=qu if axes.nfields == 3 else None
    )
    inside = np.searchsorted(pixels, field.pixels)
    prepared = Preparation(settings.sky, settings.kspace, inputs.files, inputs["coverage"])
    everywhere = shape if prepared.filter else None
    shape, sides = np.where(shape[:, inside] > 0, shape[:, inside], np.float32(1)), t.pixelisation.relative_sides

    def white_noise(rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """At the field's pixels, after and before what is done to whole maps."""
        if everywhere is None:
            return (shape / sides(field.pixels) * rng.standard_normal(shape.shape, np.float32),) * 2
        drawn = everywhere / sides(pixels) * rng.standard_normal(everywhere.shape, np.float32)
        return prepared(drawn, index)[:, inside], drawn[:, inside]

    def transformed(values: NDArray, *, filtered: bool = True) -> NDArray:
        return shaped.transform(field.with_map(values, filtered=filtered).values / shape)

    alm = np.zeros((splits.counts[index], axes.nfields, alm_size(axes.lmax)), np.complex64)
    for row, place in zip(alm[1:], splits.differences(index), strict=True):
        row[:] = transformed(maps.read("differences", place)[:, inside])
    kept = np.ones((2, axes.nfields, axes.nfields, axes.lmax + 1))
    if settings.map_filters or prepared.filter:  # the realisations are filtered in their turn
        kept[:] = 0
        for draw in range(_DRAWS):
            both = white_noise(Seed(0, "filtered noise", draw).rng())
            for spectra, white, filtered in zip(kept, both, (True, False), strict=True):
                seen = transformed(white, filtered=filtered)
                spectra += cross_spectra(seen, seen, axes.lmax)
        kept[:] = [smooth_spectra(each, _DRAWS * t.mode_fraction)[0] for each in kept]
    after, before = np.einsum("kiil->kil", kept)
    return shaped, alm, np.clip(after / before, MIN_TRANSFER, np.inf if prepared.filter else 1)


def _mean_product(a: Window, b: Window) -> float:
    return float((a.weights * b.to_map()[a.pixels]) @ a.pixelisation.areas(a.pixels) / (4 * np.pi))
