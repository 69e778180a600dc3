"""The noise of the signal+noise realisations, for runs whose skies go through the observation matrix.

It is stored apart so that a new theory or fiducial reads no sample.
"""

from cmbmaster.stages import realisations, signal_noise

REVISION = signal_noise.REVISION
INTERMEDIATE = True
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "signal_noise"
    skyless = True
