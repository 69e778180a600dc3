"""What all config models share."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Frame = Literal["equatorial", "galactic", "ecliptic"]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Latitude = Annotated[float, Field(ge=-90, le=90)]


class Model(BaseModel):
    """Frozen, with unknown keys refused. Each key's docstring goes into the schema and the reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
