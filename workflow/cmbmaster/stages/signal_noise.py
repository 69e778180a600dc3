"""Realisations of the fiducial sky with noise.

They are analysed as the data are, and the scatter of their bandpowers gives the covariance.
"""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "signal_noise"
