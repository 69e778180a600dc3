"""The windows of each map, their moments, and the coupling matrix of each pair."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.data import MapNoise
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import DeprojectFilter, KspaceFilter
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, about
from cmbmaster.inputs import identities
from cmbmaster.inputs.map_filters import put_templates
from cmbmaster.inputs.windows import WindowBuilder
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.coupling import couplings_of
from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, shared_mode_fraction
from cmbmaster.store.variables import put_pixelisation
from cmbmaster.store.windows import put_couplings, put_windows

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    sky: Sky
    window: str
    recipe: WindowRecipe
    axes: SpectrumAxes
    noises: list[MapNoise | None]  # of the user's maps
    deprojections: list[DeprojectFilter]
    kspace: KspaceFilter | None = None  # the templates pass through it

    def identity(self) -> dict[str, Any]:
        templates = {"templates": self.deprojections} if self.deprojections else {}
        templates |= identities.preparation(self.sky, self.kspace if self.deprojections else None)
        return {"window": self.recipe, "lmax": self.sky.band_limit, "iterations": self.sky.iterations} | templates


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    recipe, axes = settings.recipe, settings.axes
    windows, numbers = WindowBuilder(inputs, settings.sky, axes.maps, settings.noises).build(settings.window, recipe)
    of_maps = [(t, qu, recipe.purifies(label)) for (t, qu), label in zip(numbers, axes.maps, strict=True)]
    fields: dict[tuple[int, int, bool], WindowedField] = {}
    for label, (t, qu, pure) in zip(axes.maps, of_maps, strict=True):
        if (t, qu, pure) not in fields:
            with about(f"windows.{settings.window}{recipe.key_for(label, polarised=True)}"):
                fields[t, qu, pure] = _field(settings, windows[t], windows[qu], pure)
    with about(f"windows.{settings.window}"):
        fractions = _mode_fractions(axes, windows, numbers)
    pairs = [(fields[of_maps[a]], fields[of_maps[b]]) for a, b in axes.pairs]
    by_label = {label: (windows[t], windows[qu]) for label, (t, qu) in zip(axes.maps, numbers, strict=True)}
    with output.write() as store:
        with about(f"filters.templates with windows.{settings.window}"):
            put_templates(store, settings.deprojections, by_label, inputs, settings.sky, settings.kspace)
        put_couplings(store, couplings_of(pairs, flat_sky=recipe.coupling == "flat"), fractions)
        put_windows(store, windows, of_maps)
        put_pixelisation(store, windows[0].pixelisation)


def _field(settings: Settings, t: Window, qu: Window, pure: bool) -> WindowedField:
    if pure and not is_apodised(qu):
        raise InputError(
            "purify_b needs weights and slopes that fall to zero at every edge. "
            "Set apodise_deg, and any holes' taper_arcmin, to six pixels or more."
        )
    polarised = settings.axes.nfields == 3
    options = {"polarised": polarised, "polarisation_window": qu if polarised else None, "purify_b": pure}
    return WindowedField(t, settings.axes.lmax, iterations=settings.sky.iterations, **options)  # type: ignore[arg-type]


def _mode_fractions(axes: SpectrumAxes, windows: list[Window], numbers: list[tuple[int, int]]) -> np.ndarray:
    """(pair, spectrum). Windows that have no pixel in common are refused."""
    known: dict[frozenset[int], float] = {}
    fractions = np.empty((len(axes.pairs), axes.nfields, axes.nfields))
    for pair, x, y in np.ndindex(fractions.shape):
        a, b = axes.pairs[pair]
        first, second = numbers[a][x > 0], numbers[b][y > 0]
        if (key := frozenset((first, second))) not in known:
            known[key] = shared_mode_fraction(windows[first], windows[second])
        if not known[key]:
            sides = (f"{axes.maps[i]}'s {'Q and U' if field else 'T'}" for i, field in ((a, x), (b, y)))
            raise InputError(
                f"the windows of {' and of '.join(sides)} have no pixel in common, so they have no cross-spectrum. "
                "Check their frames, or analyse them in separate runs."
            )
        fractions[pair, x, y] = known[key]
    return fractions.reshape(len(axes.pairs), -1)
