from cmbmaster.inputs.streams.sign_flips import (  # noqa: F401  # FORWARD: inputs.streams.flips -> inputs.streams.sign_flips
    require_enough_segments,
    require_even_coverage,
)
