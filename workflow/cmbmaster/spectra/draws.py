# FORWARD: spectra.draws -> spectra.averages
from cmbmaster.spectra.averages import Draws, NoiseWorth  # noqa: F401
