from cmbmaster.inputs.streams.description import slow_paths  # noqa: F401  # FORWARD: streams.slow_paths -> description
