"""Corrections to how spectra, beams and time-ordered data are read or computed."""

from cmbmaster.pipeline.corrections.base import Correction

CORRECTIONS: tuple[Correction, ...] = ()
