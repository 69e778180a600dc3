"""The optimal weights of a run's window: their size, what they are found from, and what they would gain."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.optimal_windows import WeightingSize, default_top, weighting_size
from cmbmaster.analysis.stored.measuring import filters_of
from cmbmaster.analysis.weighting import MapToWeight, Terms, variance_of_splits
from cmbmaster.checks.base import Check
from cmbmaster.checks.optimal import excess_over_bound, hand_over, optimal_gain
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.model import Config
from cmbmaster.inputs import source_for
from cmbmaster.inputs.grids import Preparation, usable_pixels
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.job import Inputs
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import auto_slice, unfolding
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, among
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_fiducial
from cmbmaster.store.windows import read_windows

_MOST_PIXELS = 1 << 21  # whose depths the report reads. More are taken to be even, which understates the gain


def planned_size(
    windows: Sequence[Window], coverage: Store, experiment: Experiment, recipe: WindowRecipe
) -> WeightingSize:
    """The size of the weights for a `recipe` that gave these `windows`, before any matrix is built or read."""
    sky_pixels = coverage["pixel"] if may_spread(experiment) else None
    shape = experiment.lmax, experiment.nfields, experiment.pairs
    return weighting_size(windows, sky_pixels, recipe.optimal_lmax, *shape, mixed=may_mix_t(experiment))


def may_spread(experiment: Experiment) -> bool:
    """Whether the weights will have a matrix of ours, which brings in the sky of all the coverage."""
    return experiment.knows_processing and bool(experiment.maps_need_matrices or experiment.kspace)


def may_mix_t(experiment: Experiment) -> bool:
    """Whether a matrix that the weights will have is likely to put some T into Q and U."""
    if not experiment.knows_processing or experiment.nfields == 1:
        return False
    if experiment.maps:
        return any(each.observation_matrix for each in experiment.maps.values())
    return experiment.beams_differ or (experiment.maps_need_matrices and not experiment.separation)


def stored_size(attrs: Mapping[str, Any], recipe: WindowRecipe) -> WeightingSize:
    """The size of an optimal window's weights, from the attributes of its coupling and today's `recipe`."""
    size = WeightingSize(**attrs["optimal_size"])
    return replace(size, top=recipe.optimal_lmax or default_top(size.sky_fraction, size.lmax))


def require_fit(size: WeightingSize, recipe: WindowRecipe) -> None:
    """Refuse a `size` that needs more memory than the `recipe` allows."""
    size.require_within(recipe.optimal_memory_gb, "its optimal_lmax", "sky.lmax", ", or raise its optimal_memory_gb")


def map_to_weight(
    inputs: Inputs, experiment: Experiment, index: int, field: WindowedField, beam: NDArray
) -> MapToWeight:
    """What the inputs of the rule `optimal` tell of the map `index`, which has this `field` and `beam`."""
    data, coverage = inputs["maps"], inputs["coverage"]
    inside = among(data["pixel"], field.pixels)
    splits = splits_of(experiment.axes)

    def differences() -> Iterator[NDArray]:
        for place in splits.differences(index):
            yield data.read("differences", place).compress(inside, axis=1)

    variance = source_for(experiment).noise_variance(inputs, index).compress(inside, axis=1)
    if splits.counts[index] > 1:
        variance = variance_of_splits(variance, differences(), field)

    terms = _terms(inputs, experiment, index, beam) if experiment.knows_processing else None
    covered = None
    if experiment.sky.is_car and experiment.sky.pixel_window:
        usable = [usable_pixels(coverage, index, polarised=each) for each in (False, True)]
        covered = np.arange(field.window.pixelisation.npix) if terms else coverage["pixel"][np.all(usable, axis=0)]
    name, nfields = experiment.map_names[index], experiment.nfields
    return MapToWeight(
        field,
        filters_of(inputs["coupling"], name, field.window, field.polarisation_window, experiment.map_filters),
        data.read("maps", index).compress(inside, axis=1),
        (unfolding(nfields) @ inputs["sky"]["cl"])[auto_slice(nfields)],
        beam,
        variance,
        terms,
        is_noise_filtered=bool(experiment.time_filters or experiment.kspace),
        covered=covered,
    )


def _terms(inputs: Inputs, experiment: Experiment, index: int, beam: NDArray) -> Terms | None:
    """All that the map `index` does to the sky before any window. None if that is only its `beam`."""
    observed = source_for(experiment).observation(inputs, index)
    if observed is None and not experiment.kspace:
        return None  # a CAR map's pixel window has been divided out again
    terms = [(bl, matrix.in_memory()) for bl, matrix in observed] if observed else [(beam, None)]

    coverage = inputs["coverage"]
    plane = Preparation.of(experiment, inputs.files, coverage).filter
    if plane is None:
        return terms

    from cmbmaster.mapmaking.plane_operator import PlaneOperator

    usable = np.array([usable_pixels(coverage, index, polarised=each != "T") for each in experiment.sky.fields])
    return [(bl, PlaneOperator(plane, coverage["pixel"], usable, matrix)) for bl, matrix in terms]


def optimal_notes(inputs: Inputs, config: Config, window: str, result: Bandpowers) -> list[Check]:
    """What the report says of optimal weights, for the `result` of a `window`. `inputs` are those of its rule."""
    coupling, recipe = inputs.at("coupling", window=window), config.windows[window]
    if recipe.is_optimal:
        return [hand_over(stored_size(coupling.attrs, recipe).top, config.lmax, has_matrix=config.knows_processing)]

    name, nfields = config.map_names[0], config.nfields
    bands = result.select(pairs=[(name, name)])
    sky = read_fiducial(inputs["fiducial"])
    cl = (sky[0] if sky.ndim == 3 else unfolding(nfields) @ sky)[auto_slice(nfields)]
    of_t, of_qu = read_windows(coupling).indices(0)
    moments = coupling.attrs.get("moments", [coupling.attrs])
    fractions = np.array([moments[number]["fsky"] for number in (of_t, of_qu, of_qu)[:nfields]])

    ratios = excess_over_bound(bands, cl, fractions, _relative_variances(inputs, config, coupling))
    top = default_top(fractions.max(), config.lmax)
    return optimal_gain(bands, ratios, top, has_matrix=config.knows_processing)


def _relative_variances(inputs: Inputs, experiment: Experiment, coupling: Store) -> NDArray | None:
    """The first map's noise for its area in each pixel of its last window, over the window's mean. None if even."""
    coverage = inputs["coverage"]
    if coverage.shape("pixel")[0] > _MOST_PIXELS:
        return None
    _, window = read_windows(coupling).of(0)
    variance = source_for(experiment).noise_variance(inputs, 0)[-1, among(coverage["pixel"], window.pixels)]
    levels = variance * window.relative_areas
    mean = np.average(levels, weights=window.weights**2 * window.relative_areas)
    return levels / mean if mean > 0 else None
