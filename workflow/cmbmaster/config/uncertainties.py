# FORWARD: config.uncertainties.InstrumentError -> config.covariance.InstrumentError
from cmbmaster.config.covariance import InstrumentError  # noqa: F401
