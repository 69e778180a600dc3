"""Corrections to how maps, masks and their noise are read."""

import importlib
from collections.abc import Callable

from cmbmaster.config.experiment import SUPPLIED
from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction


def _if(test: str, *arguments: str) -> Callable[[Config, UserFiles], bool]:
    """A test in `map_files`, which only runs that have such files import."""

    def applies(config: Config, files: UserFiles) -> bool:
        if not config.maps and not any(window.file for window in config.windows.values()):
            return False
        module = importlib.import_module("cmbmaster.upgrade.map_files")
        return bool(getattr(module, test)(config, files, *arguments))

    return applies


CORRECTIONS: tuple[Correction, ...] = (
    Correction(
        "map_values",
        ("coverage",),
        "A map's weights (WEIGHTED = T) or its marks of missing pixels were taken for the sky.",
        _if("map_values"),
    ),
    Correction(
        "map_convention",
        ("data_maps",),
        "A map's header says that U is IAU, in a spelling that was not read.",
        _if("map_convention"),
    ),
    Correction(
        "map_frame",
        ("coverage",),
        "A map's header gives its frame in a spelling that was not read, so masks were not rotated to it.",
        _if("map_frame"),
    ),
    Correction(
        "mask_header",
        ("coupling",),
        "A mask's header gives its frame or its missing pixels in a way that was not read.",
        _if("mask_header"),
    ),
    Correction(
        "noise_map_values",
        ("noise_model",),
        "A map's weights were taken for its variance, or marks of missing pixels for its noise.",
        _if("noise_map_values"),
    ),
    Correction(
        "polarised_variance",
        ("noise_model",),
        "The variances of Q and U were taken from that of T, although the file gives them.",
        _if("polarised_variance"),
    ),
    Correction(
        "noise_past_lmax",
        ("noise_model",),
        "A map's noise spectrum was cut off at lmax, so too little noise was subtracted.",
        _if("noise_past_lmax"),
    ),
    *(
        Correction(
            f"own_{kind}_values",
            (kind,),
            "Your simulations' weights, missing pixels or sign of U were not read from their headers.",
            _if("simulation_values", kind),
        )
        for kind in SUPPLIED
    ),
)
