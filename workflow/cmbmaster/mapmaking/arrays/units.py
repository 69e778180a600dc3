from cmbmaster.mapmaking.arrays.steps import ArrayStep as ArrayStep  # FORWARD: arrays.units -> arrays.steps
