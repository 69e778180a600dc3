"""Corrections to the method itself."""

from cmbmaster.pipeline.corrections.base import Correction

CORRECTIONS: tuple[Correction, ...] = ()
