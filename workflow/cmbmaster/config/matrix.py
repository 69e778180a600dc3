"""The section `observation_matrix`: whether time-ordered data get a matrix that stands for their processing."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field, model_validator

from cmbmaster.config.base import Model


class Matrix(Model):
    """The matrix that takes a sky to the filtered and binned maps of time-ordered data."""

    use: bool | None = None
    """Send simulated skies through the matrix, and not through the samples. By default, if it fits and saves time.
    The realisations are the same either way."""
    memory_gb: Annotated[float, Field(gt=0, le=100_000)] = 4.0
    """The most memory that a job may need for the matrix."""
    export: bool = False
    """Write each map's matrix in TOAST's format, to `observation_matrix/`."""

    @model_validator(mode="before")
    @classmethod
    def _names_no_file(cls, value: object) -> object:
        if isinstance(value, str) or (isinstance(value, Mapping) and "file" in value):
            raise ValueError(
                "this section is for the matrix that a run builds, as in {use: true}; a map's own file goes under "
                "data.maps.<label>.observation_matrix"
            )
        return value
