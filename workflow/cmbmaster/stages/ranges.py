"""Noiseless realisations of one broad range of ell each, for the power that moves far in ell."""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.simulate


class Settings(realisations.RealisationSettings):
    kind = "ranges"
