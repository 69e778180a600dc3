"""CAMB's templates for r and A_lens. Fits with the same arguments share them."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.errors import about
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.fits import put_templates

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    camb: dict[str, Any]
    lmax: int


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.likelihood.theories import camb_templates

    with about("fits: camb"):
        templates = camb_templates(settings.camb, settings.lmax)
    with output.write() as store:
        put_templates(store, templates)
