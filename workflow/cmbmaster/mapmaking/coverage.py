# FORWARD: mapmaking.coverage -> mapmaking.weight_matrices
from cmbmaster.mapmaking.weight_matrices import invert as invert
from cmbmaster.mapmaking.weight_matrices import well_conditioned as well_conditioned
