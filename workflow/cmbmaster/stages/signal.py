"""Noiseless realisations, for the transfer function. The report shows the first."""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.simulate


class Settings(realisations.RealisationSettings):
    kind = "signal"
