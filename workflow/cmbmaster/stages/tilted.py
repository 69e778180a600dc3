"""Noiseless realisations of a sky unlike the theory, which check the response."""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.simulate


class Settings(realisations.RealisationSettings):
    kind = "tilted"
