"""Realisations of the fiducial sky with noise, for the covariance."""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.simulate


class Settings(realisations.RealisationSettings):
    kind = "signal_noise"
