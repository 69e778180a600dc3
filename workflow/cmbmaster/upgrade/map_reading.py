"""Corrections to how maps, masks and their noise are read.

The functions that tell whether each applies are in `map_files` and `wide_images`. Those import all the readers of maps,
so only a run that has such files loads them.
"""

import importlib
from collections.abc import Callable

from cmbmaster.config.experiment import SUPPLIED
from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction

_WIDE = "is wider than 360°, and what only its last columns hold was lost."


def _has_map_files(config: Config) -> bool:
    windows = [part for window in config.windows.values() for part in window.parts.values()]
    has_masks = any(window.file for window in windows) or (config.kspace and config.kspace.mask)
    return bool(config.maps or has_masks or config.deprojections)


def _judged_by(function: str, *arguments: str) -> Callable[[Config, UserFiles], bool]:
    """A correction's `applies`, which calls `function`, named as module.function, with some further `arguments`."""

    def applies(config: Config, files: UserFiles) -> bool:
        if not _has_map_files(config):
            return False
        module, name = function.split(".")
        judge = getattr(importlib.import_module(f"cmbmaster.upgrade.{module}"), name)
        return bool(judge(config, files, *arguments))

    return applies


CORRECTIONS: tuple[Correction, ...] = (
    # Faults of release 1.0.
    Correction(
        "map_values",
        ("coverage",),
        "A map's weights (WEIGHTED = T) or its marks of missing pixels were taken for the sky.",
        _judged_by("map_files.map_values"),
    ),
    Correction(
        "map_convention",
        ("data_maps",),
        "A map's header says that U is IAU, in a spelling that was not read.",
        _judged_by("map_files.map_convention"),
    ),
    Correction(
        "map_frame",
        ("coverage",),
        "A map's header gives its frame in a spelling that was not read, so masks were not rotated to it.",
        _judged_by("map_files.map_frame"),
    ),
    Correction(
        "mask_header",
        ("coupling",),
        "A mask's header gives its frame or its missing pixels in a way that was not read.",
        _judged_by("map_files.mask_header"),
    ),
    Correction(
        "noise_map_values",
        ("noise_model",),
        "A map's weights were taken for its variance, or marks of missing pixels for its noise.",
        _judged_by("map_files.noise_map_values"),
    ),
    Correction(
        "polarised_variance",
        ("noise_model",),
        "The variances of Q and U were taken from that of T, although the file gives them.",
        _judged_by("map_files.polarised_variance"),
    ),
    Correction(
        "noise_past_lmax",
        ("noise_model",),
        "A map's noise spectrum was cut off at lmax, so too little noise was subtracted.",
        _judged_by("map_files.noise_past_lmax"),
    ),
    *(
        Correction(
            f"own_{kind}_values",
            (kind,),
            "Your simulations' weights, missing pixels or sign of U were not read from their headers.",
            _judged_by("map_files.simulation_values", kind),
        )
        for kind in SUPPLIED
    ),
    # Faults of release 1.1.
    Correction(
        "noise_map_unit",
        ("noise_model",),
        "The unit in a map of noise was not understood, so weights, variances or an rms were taken for one another.",
        _judged_by("map_files.noise_map_unit"),
    ),
    Correction("wide_map", ("coverage",), f"A map or a filter's mask {_WIDE}", _judged_by("wide_images.in_maps")),
    Correction("wide_mask", ("coupling",), f"A mask or a template {_WIDE}", _judged_by("wide_images.in_windows")),
    Correction("wide_noise", ("noise_model",), f"A map of noise or hits {_WIDE}", _judged_by("wide_images.in_noise")),
    *(
        Correction(
            f"wide_own_{kind}",
            (kind,),
            f"One of your simulations {_WIDE}",
            _judged_by("wide_images.in_simulations", kind),
        )
        for kind in SUPPLIED
    ),
)
