"""The windows of each map, their moments, and the coupling matrix of each pair."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from numpy.typing import NDArray

from cmbmaster.analysis import estimators
from cmbmaster.analysis.calibration import mode_fractions
from cmbmaster.analysis.optimal_windows import tapered
from cmbmaster.analysis.protocol import Fields
from cmbmaster.analysis.stored.optimal import planned_size, require_fit
from cmbmaster.checks.base import warn_of
from cmbmaster.checks.rectangles import sharp_border
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, about
from cmbmaster.inputs import identities
from cmbmaster.inputs.map_filters import put_templates
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.inputs.windows import WindowBuilder
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.store.variables import put_pixelisation
from cmbmaster.store.windows import put_couplings, put_windows

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    window: str
    recipe: WindowRecipe

    def identity(self) -> dict[str, Any]:
        sky = self.experiment.sky
        identity = {"window": self.recipe.without_optimal_keys, "lmax": sky.band_limit, "iterations": sky.iterations}
        kspace = None
        if self.experiment.deprojections:
            identity["templates"] = self.experiment.deprojections
            kspace = self.experiment.kspace  # only the templates pass through it here
        return identity | identities.preparation(sky, kspace)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment, recipe = settings.experiment, settings.recipe
    axes = experiment.axes
    key = f"windows.{settings.window}"
    builder = WindowBuilder(inputs, experiment, partial(_check_border, experiment.sky, recipe))
    windows, numbers = builder.build(settings.window, recipe)
    size = None
    if recipe.is_optimal:
        size = planned_size(windows, inputs["coverage"], experiment, recipe)
        with about(key):
            require_fit(size, recipe)
        if not recipe.has_taper:
            windows = [tapered(window, for_pure_b=recipe.purifies_any) for window in windows]

    # Maps that are analysed alike have one field, so that their pairs have one coupling matrix.
    uses = [(t, qu, recipe.purifies(name)) for (t, qu), name in zip(numbers, axes.maps, strict=True)]
    fields: dict[tuple[int, int, bool], WindowedField] = {}
    for name, (t, qu, purify_b) in zip(axes.maps, uses, strict=True):
        if (t, qu, purify_b) not in fields:
            with about(key + recipe.key_for(name, polarised=True)):
                fields[t, qu, purify_b] = _field(experiment, windows[t], windows[qu], purify_b=purify_b)
    of_maps = [fields[use] for use in uses]
    estimator = estimators.build_estimator(Fields.of(of_maps), axes.pairs, splits_of(axes))
    with about(key):
        fractions = mode_fractions(axes.maps, of_maps, axes.pairs)

    by_map = {name: (windows[t], windows[qu]) for name, (t, qu) in zip(axes.maps, numbers, strict=True)}
    with output.write() as store:
        with about(f"filters.templates with {key}"):
            put_templates(store, inputs, experiment, by_map)
        put_couplings(store, estimator.couplings(flat_sky=recipe.coupling == "flat"), fractions)
        put_windows(store, windows, uses)
        put_pixelisation(store, windows[0].pixelisation)
        if size:
            store.attrs["optimal_size"] = asdict(size)


def _check_border(sky: Sky, recipe: WindowRecipe, key: str, window: Window, observed: NDArray) -> None:
    will_be_tapered = recipe.is_optimal and not recipe.has_taper
    if sky.is_car and sky.pixel_window and not will_be_tapered:
        warn_of([sharp_border(key, window, observed)])


def _field(experiment: Experiment, t: Window, qu: Window, *, purify_b: bool) -> WindowedField:
    if purify_b and not is_apodised(qu):
        raise InputError(
            "purify_b needs weights and slopes that fall to zero at every edge. "
            "Set apodise_deg, and any holes' taper_arcmin, to six pixels or more."
        )
    polarised = experiment.nfields == 3
    return WindowedField(
        t,
        experiment.lmax,
        iterations=experiment.sky.iterations,
        polarised=polarised,
        polarisation_window=qu if polarised else None,
        purify_b=purify_b,
    )
