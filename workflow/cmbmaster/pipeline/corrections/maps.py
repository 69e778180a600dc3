"""Corrections to how maps, masks and their noise are read."""

from cmbmaster.pipeline.corrections.base import Correction

CORRECTIONS: tuple[Correction, ...] = ()
