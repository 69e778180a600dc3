# FORWARD: arrays.sources -> arrays.readouts
from cmbmaster.mapmaking.arrays.readouts import Recorded as Recorded
from cmbmaster.mapmaking.arrays.readouts import Simulated as Simulated
