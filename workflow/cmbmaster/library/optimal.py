"""The optimal weights of a workspace's fields."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.observed import Observation
from cmbmaster.analysis.optimal_windows import tapered
from cmbmaster.analysis.weighting import MapToWeight, Weighting, find_weighting, size_of, variance_of_splits
from cmbmaster.errors import InputError
from cmbmaster.library.arguments import whole_number
from cmbmaster.library.parts import Parts
from cmbmaster.spectra.components import auto_slice
from cmbmaster.spectra.windowed_field import WindowedField


def is_optimal(estimator: Any, optimal_lmax: Any) -> bool:
    """Whether the arguments of these names ask for optimal weights."""
    if not isinstance(estimator, str) or estimator not in ("pseudo", "optimal"):
        raise InputError(f"estimator must be 'pseudo' or 'optimal', not {estimator!r}")
    if estimator == "pseudo" and optimal_lmax is not None:
        raise InputError("optimal_lmax needs estimator='optimal'. Pass that, or leave it out.")
    return estimator == "optimal"


def weighted(
    all_parts: Sequence[Parts], observations: Sequence[Observation], theory: NDArray | None, optimal_lmax: Any
) -> tuple[list[Observation], Weighting]:
    """The `observations` with windows that suit their pseudo-spectra, and their optimal weights.

    `theory` is (pair, spectrum, ell) in µK².
    """
    if theory is None:
        raise InputError("estimator='optimal' needs a theory, which the weights assume. Give one near the data.")
    pairs = list(combinations_with_replacement(range(len(observations)), 2))
    first = observations[0].field
    top = None if optimal_lmax is None else whole_number(optimal_lmax, "optimal_lmax", 2, first.lmax)
    is_exact = not any(parts.processing for parts in all_parts)

    maps = []
    for index, (parts, observation) in enumerate(zip(all_parts, observations, strict=True)):
        cl = theory[pairs.index((index, index)), auto_slice(first.ncomp)]
        maps.append(_map_to_weight(parts, observation, cl, is_exact=is_exact))
    size = size_of(maps, pairs, top)
    size.require_within(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9, "optimal_lmax", "lmax")

    observations = [
        each if parts.has_taper else _with_taper(each) for parts, each in zip(all_parts, observations, strict=True)
    ]
    maps = [replace(each, field=observation.field) for each, observation in zip(maps, observations, strict=True)]
    return observations, find_weighting(maps, pairs, size.top, is_exact=is_exact)


def _map_to_weight(parts: Parts, observation: Observation, cl: NDArray, *, is_exact: bool) -> MapToWeight:
    field = observation.field
    first, *others = parts.values
    variance = np.zeros(first.shape)
    if observation.noise is not None:
        variance = observation.noise.variance
    elif others:
        shape = variance if parts.rms is None else variance + parts.rms**2
        variance = variance_of_splits(shape, (split - first for split in others), field)

    terms = [(field.beam, observation.matrix)] if is_exact and observation.matrix else None
    # Where the data end is not known here, so the mask is taken to reach that far.
    covered = field.pixels if parts.footprint.divides_pixel_window else None
    mean = np.mean(parts.values, axis=0)
    return MapToWeight(field, observation.fits, mean, cl, field.beam, variance, terms, covered=covered)


def _with_taper(observation: Observation) -> Observation:
    """An `observation` with tapered windows. Its fits of templates keep their weights."""
    field = observation.field
    windows = {each: tapered(each, for_pure_b=False) for each in {field.window, field.polarisation_window}}
    smooth = WindowedField(
        windows[field.window],
        field.lmax,
        polarised=field.ncomp == 3,
        polarisation_window=windows[field.polarisation_window] if field.ncomp == 3 else None,
        beam=field.beam,
        purify_b=field.purify_b,
        iterations=field.iterations,
        filters=observation.fits,
    )
    return replace(observation, field=smooth)
