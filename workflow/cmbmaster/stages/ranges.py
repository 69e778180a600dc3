"""Noiseless realisations of one broad range of ell each.

They measure the power that the processing moves far in ell, which a transfer function cannot describe.
"""

from cmbmaster.stages import realisations

REVISION = 1
run = realisations.run


class Settings(realisations.RealisationSettings):
    kind = "ranges"
