"""Noiseless realisations, for the transfer function.

Each has a sky for each of T, E and B alone, drawn from the theory, so that what one field leaks into another shows.
"""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "signal"
