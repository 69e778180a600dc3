"""The `data` section, which is mock data, time-ordered data or maps, and the `splits` and `shares` that cut them."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from cmbmaster.config.base import (
    Convention,
    Frame,
    Globs,
    Label,
    Latitude,
    Model,
    NonNegative,
    Patterns,
    Positive,
)
from cmbmaster.config.instrument import ActualDetector
from cmbmaster.config.maps import DataMap
from cmbmaster.config.scans import Scan
from cmbmaster.config.sky import Spectrum


class Actual(Model):
    """Where the mock data differ from the model that analyses them: for testing a set-up."""

    spectrum: Spectrum | None = None
    """The sky's spectrum. By default `sky.spectrum`."""
    detectors: dict[Label, ActualDetector] = {}
    """Changes to the detectors."""


class Simulate(Model):
    """Mock time-ordered data."""

    scan: Scan
    """The scan model."""
    hwp_hz: NonNegative = 0.0
    """Turns per second of a half-wave plate. 0 means that there is none."""
    actual: Actual = Field(default_factory=Actual)
    """Where the mock data differ from the model."""


class Observatory(Model):
    """Where a telescope stands, and the weather that refracts its view."""

    lat_deg: Latitude
    """Geodetic latitude."""
    lon_deg: Annotated[float, Field(ge=-360, le=360)]
    """Longitude, east of Greenwich."""
    pressure_mbar: Annotated[float, Field(ge=0, le=1100)]
    """Air pressure. With 0 there is no refraction."""
    temperature_c: Annotated[float, Field(ge=-100, le=60)] = 0.0
    """Air temperature."""
    humidity: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Relative humidity."""


class FlagMasks(Model):
    """The bits of TOAST's flags that mark bad data. The defaults are those of its map-making."""

    shared: Annotated[int, Field(ge=0, lt=2**32)] = 15
    """For the flags that all detectors share. Add 16 to leave out the day, and 32 for the Sun's neighbourhood."""
    detector: Annotated[int, Field(ge=0, lt=2**32)] = 7
    """For each detector's flags, and for those of whole detectors."""


class Tod(Model):
    """Time-ordered data in files."""

    file: Patterns
    """A file, a pattern such as `day_*.h5`, or a list of these."""
    format: Literal["native", "table", "toast", "sotodlib", "litebird_sim"] | None = None
    """Our HDF5 or Zarr layout, FITS tables and `.npz`, or another package's observations. Detected by default."""
    columns: dict[str, str | list[str]] | None = None
    """The file's names for `lon`, `lat` or `colatitude`, `signal`, `flags`, `good`, `psi`, `azimuth`, `hwp`, `time`
    and, in tables, `segment`; for TOAST also `boresight`, `calibration` and `gain`. For TOAST, sotodlib and
    litebird_sim, a list of signals is added and one of flags is joined."""
    hdu: int | str | None = None
    """The one FITS table to read, by name or by number; the first extension is 1. By default columns come from all."""
    sample_rate_hz: Positive | None = None
    """Samples per second. Needed unless the files state it."""
    frame: Frame | None = None
    """Frame of the pointing. Needed unless the files state it."""
    units: str | None = None
    """Unit of the signal. Needed unless the files state it."""
    angle_units: Literal["deg", "rad"] = "deg"
    """Unit of the angles in tables."""
    convention: Convention = "COSMO"
    """Sense of the files' psi."""
    site: Literal["so"] | Observatory | None = None
    """Where the telescope stands, for sotodlib's boresight in azimuth and elevation. `so` is sotodlib's default: the
    Simons Observatory."""
    flag_masks: FlagMasks | None = None
    """Which bits of TOAST's flags count."""
    ignore: Globs = []
    """Patterns for the names of the files' fields that are rightly not used, so that they give no warning."""
    order: Literal["time", "name"] = "time"
    """What tells the order of the segments in time: their time stamps, or for files that have no usable ones, the
    names of the files and segments. sotodlib's and litebird_sim's always go by their stamps."""

    @field_validator("site", mode="before")
    @classmethod
    def _errors_name_its_keys(cls, value: object) -> object:
        # Validated within the union, a slip in a key would also be blamed for not being `so`.
        return Observatory.model_validate(value) if isinstance(value, dict) else value


class Data(Model):
    """What is analysed: give exactly one of these keys."""

    simulate: Simulate | None = None
    """Mock time-ordered data."""
    tod: Tod | None = None
    """Time-ordered data in files."""
    maps: dict[Label, DataMap] | None = Field(default=None, min_length=1)
    """Maps by label. All their auto- and cross-spectra are estimated."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of("simulate", "tod", "maps")
        return self


class Split(Model):
    """A map made from part of the time-ordered data."""

    detectors: list[Label] | None = None
    """The split's detectors. All by default."""
    time: Literal["first_half", "second_half", "even", "odd"] | None = None
    """The split's segments, by their order in time. Those that were observed at once count as one."""
    segments: Globs | None = None
    """The split's segments, by patterns on their names."""


class Shares(Model):
    """Groups of consecutive segments, each with jobs of its own. Give one key. The results do not depend on it."""

    samples: Annotated[float, Field(ge=1)] | None = None
    """The most samples in a share, over all detectors, unless one segment has more."""
    segments: Annotated[int, Field(ge=1)] | None = None
    """The segments in a share."""

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        self.one_of("samples", "segments")
        return self
