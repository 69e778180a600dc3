"""What a few consecutive shares of the data add to the observation matrices."""

from cmbmaster.stages import matrix

REVISION = matrix.REVISION
INTERMEDIATE = True
Settings = matrix.Settings
run = matrix.run
