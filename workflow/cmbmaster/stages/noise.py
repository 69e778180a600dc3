"""Noise realisations, for the mean noise."""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.simulate


class Settings(realisations.RealisationSettings):
    kind = "noise"
