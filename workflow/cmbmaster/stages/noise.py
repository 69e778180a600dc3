"""Realisations of the noise alone, whose mean pseudo-spectrum is subtracted from the data's.

They hold the systematics that the config models too, such as glitches and pickup.
"""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "noise"
