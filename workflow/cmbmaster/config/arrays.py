# FORWARD: config.arrays.Shares -> config.data.Shares
from cmbmaster.config.data import Shares  # noqa: F401
