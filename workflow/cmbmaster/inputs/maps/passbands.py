from cmbmaster.inputs.maps.files import passband_of  # noqa: F401  # FORWARD: inputs.maps.passbands -> files
