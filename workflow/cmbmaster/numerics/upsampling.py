# FORWARD: numerics.upsampling -> numerics.resampling
from cmbmaster.numerics.resampling import add_interpolated  # noqa: F401
