# FORWARD: numerics.narrow_band -> numerics.resampling
from cmbmaster.numerics.resampling import LENGTH_PER_MODE, THINNING, NarrowConvolution  # noqa: F401
