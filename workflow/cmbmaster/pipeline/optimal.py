"""How large a window's optimal weights will be, as far as a plan can tell."""

import math
from dataclasses import replace

from cmbmaster.analysis.optimal_windows import WeightingSize, default_top
from cmbmaster.analysis.stored.optimal import may_mix_t, may_spread, require_fit, stored_size
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.model import Config
from cmbmaster.errors import about
from cmbmaster.pipeline.request import Request
from cmbmaster.pipeline.sizes import SKY_DEG2, Size, foreseen_size


def weighting_size(config: Config, window: str, size: Size) -> WeightingSize:
    """The size of an optimal `window`'s weights: as its coupling found it, or else from its shape or the coverage."""
    recipe = config.windows[window]
    if window in size.couplings:
        return stored_size(size.couplings[window], recipe)
    covered = size.pixels / size.sphere * size.area_deg2 / SKY_DEG2
    fraction = _shape_fraction(recipe) or covered
    belt = max(fraction, covered) if may_spread(config) else fraction
    top = recipe.optimal_lmax or default_top(fraction, config.lmax)
    npix = math.ceil(size.pixels * fraction / covered)
    return WeightingSize(npix, fraction, belt, top, config.lmax, size.fields, size.maps, size.pairs, may_mix_t(config))


def require_room(request: Request) -> None:
    """Refuse optimal weights that are sure not to fit, before any data are read. The coupling judges the others."""
    config = request.config
    for name, recipe in config.windows.items():
        is_plain_shape = len(recipe.parts) == 1 and not (recipe.given("file", "min_hits", "holes") or recipe.times)
        if not (recipe.is_optimal and is_plain_shape and _shape_fraction(recipe)):
            continue
        likely = weighting_size(config, name, foreseen_size(config, request.files))
        least = replace(likely, belt=likely.sky_fraction)
        if least.memory_bytes > 1e9 * recipe.optimal_memory_gb:
            with about(f"windows.{name}"):
                require_fit(likely if config.data.simulate else least, recipe)


def _shape_fraction(recipe: WindowRecipe) -> float | None:
    """About the fraction of the sky in a window's disc or ellipse, or None if it has neither or both."""
    if recipe.disc and not recipe.ellipse:
        return math.sin(math.radians(recipe.disc.radius_deg) / 2) ** 2
    if recipe.ellipse and not recipe.disc:
        return math.sin(math.radians(recipe.ellipse.a_deg) / 2) * math.sin(math.radians(recipe.ellipse.b_deg) / 2)
    return None
