from cmbmaster.instrument.scans.ground import field_schedule as field_schedule  # FORWARD: scans.passes -> scans.ground
