"""The `covariance` section: where the errors of the bandpowers come from, those of beams and calibration included."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cmbmaster.config.base import File, Label, Model, as_file, listed

HYBRID_REALISATIONS = 100
FEWEST_FOR_HYBRID = 10
RelativeError = Annotated[float, Field(gt=0, le=0.3)]  # beyond this a first-order, Gaussian error describes nothing


class BeamModes(Model):
    """A table of a beam's error modes: independent changes of 1σ each."""

    file: File
    """A text or FITS table."""
    kind: Literal["absolute", "relative"] = "absolute"
    """`absolute`: ell, b_ell, and then the modes in the units of b_ell. `relative`: ell, and then δb/b of each."""
    columns: Annotated[list[int | str], Field(min_length=1)] | None = None
    """The columns of the modes. By default all the rest."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""

    @property
    def table_options(self) -> dict[str, Any]:
        """The keys that say how to read the table."""
        return self.model_dump(exclude={"file"})


class InstrumentError(Model):
    """Errors that some maps have in common. For errors of their own, give each map an entry."""

    maps: Annotated[list[Label], Field(min_length=1), BeforeValidator(listed)] | None = None
    """The labels in `data.maps` that err together. All by default."""
    beam_modes: Annotated[BeamModes, BeforeValidator(as_file, json_schema_input_type=str | BeamModes)] | None = None
    """A file of the beam's error modes, by its name or with further keys."""
    gain: RelativeError | None = None
    """Relative rms error of the maps' T, Q and U: 0.01 is 1% in the map, and 2% in its spectra."""
    polarisation_efficiency: RelativeError | None = None
    """Relative rms error of Q and U alone."""

    @model_validator(mode="after")
    def _some_error(self) -> Self:
        if not self.given("beam_modes", "gain", "polarisation_efficiency"):
            raise ValueError("give beam_modes, gain or polarisation_efficiency")
        return self


class Covariance(Model):
    """The covariance of the bandpowers. docs/covariance.md says where each kind holds."""

    kind: Literal["monte_carlo", "analytic", "hybrid"] = "monte_carlo"
    """The scatter of the signal+noise realisations; the Gaussian formula, which runs none; or the formula corrected by
    100 of them."""
    monte_carlo_errors: bool = False
    """Add the Monte Carlo errors of the transfer function and of the mean noise."""
    instrument: list[InstrumentError] = []
    """Errors of the beams and the calibration. Each entry is independent of the others."""

    @property
    def is_modelled(self) -> bool:
        """Whether the covariance starts from the Gaussian formula."""
        return self.kind != "monte_carlo"
