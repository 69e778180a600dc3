"""FORWARD: this module is now part of `weights` and `variance`."""

# FORWARD: formats.maps.image_weights.{image_variance, image_variance_layout} -> formats.maps.variance
from cmbmaster.formats.maps.variance import image_variance, image_variance_layout  # noqa: F401

# FORWARD: formats.maps.image_weights.{mask_weights, read_image_hits} -> formats.maps.weights
from cmbmaster.formats.maps.weights import mask_weights, read_image_hits  # noqa: F401
