"""FORWARD: this module is now part of `error_model`."""

# FORWARD: store.instrument.{put_errors, read_errors} -> store.error_model
from cmbmaster.store.error_model import put_errors, read_errors  # noqa: F401
