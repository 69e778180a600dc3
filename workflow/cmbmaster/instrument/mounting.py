from cmbmaster.instrument.boresight import Mounting as Mounting  # FORWARD: instrument.mounting -> instrument.boresight
