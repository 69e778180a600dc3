"""Noiseless realisations of a sky whose spectrum is unlike the theory.

They check that the response, which was measured on the theory, holds for another sky.
"""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "tilted"
