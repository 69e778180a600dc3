"""The section `observation_matrix`: whether time-ordered data get a matrix that stands for their processing."""

from cmbmaster.config.base import Model, Positive


class Matrix(Model):
    """The matrix that takes a sky to the filtered and binned maps of time-ordered data."""

    use: bool | None = None
    """Send simulated skies through the matrix, and not through the samples. By default, if it fits and saves time.
    The realisations are the same either way."""
    memory_gb: Positive = 4.0
    """The most memory that a job may need for the matrix."""
    export: bool = False
    """Write each map's matrix in TOAST's format, to `observation_matrix/`."""
