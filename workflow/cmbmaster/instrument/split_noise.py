from cmbmaster.instrument.map_noise import SplitNoise as SplitNoise  # FORWARD: split_noise -> instrument.map_noise
