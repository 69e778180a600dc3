"""The scan models that `data.simulate.scan` chooses from."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cmbmaster.config.base import File, Globs, Latitude, Model, Positive, as_file

Count = Annotated[int, Field(ge=1)]
SegmentLength = Annotated[int, Field(ge=16)]
Elevation = Annotated[float, Field(gt=0, lt=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
PartName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")]

# Chosen so that the default flight covers about the same share of the sky as Boomerang's, about as deeply.
_FLIGHT_ELEVATIONS_DEG = (41.0, 42.0, 44.0, 46.0, 48.0, 50.0, 52.0, 55.0, 35.0, 37.0)


def _listed_number(value: object) -> object:
    """A validator that lets one number stand for a list of one."""
    return [value] if isinstance(value, int | float | str) else value


class FlightPart(Model):
    """A stretch of a flight with one sweep speed."""

    speed_deg_s: Positive = 1.0
    """Speed of the sweep in azimuth. On the sky it is lower by the cosine of the elevation."""
    segments: Count = 50
    """Number of segments."""


class BalloonScan(Model):
    """Azimuth sweeps from a balloon or the ground. The defaults model Boomerang's 1998 flight."""

    kind: Literal["balloon"] = "balloon"
    """Selects this scan."""
    sample_rate_hz: Positive = 60.0
    """Samples per second."""
    segment_samples: SegmentLength = 500_000
    """Samples in a segment. Each segment has one elevation and is filtered on its own."""
    parts: Annotated[dict[PartName, FlightPart], Field(min_length=1)] = Field(
        default_factory=lambda: {"1dps": FlightPart(speed_deg_s=1.0), "2dps": FlightPart(speed_deg_s=2.0)}
    )
    """The parts of the flight by name, in time order; by default `1dps` and `2dps`, 50 segments each at 1
    and 2°/s. A part's segments are named `<part>-000`, `<part>-001` and so on."""
    site_lat_deg: Latitude = -79.0
    """Geographic latitude of the telescope."""
    ra_deg: Longitude = 85.0
    """Right ascension of the target, whose azimuth the centre of the sweep follows."""
    dec_deg: Latitude = -45.0
    """Declination of the target."""
    throw_deg: Annotated[float, Field(gt=0, le=360)] = 60.0
    """Width of the sweep in azimuth, peak to peak."""
    elevations_deg: Annotated[tuple[Elevation, ...], Field(min_length=1)] = _FLIGHT_ELEVATIONS_DEG
    """Elevations of successive segments, repeated as often as needed. The sky's rotation fills the gaps
    between them, so a flight of a day or less, or a field seen from the ground, does best with one or two,
    each listed several times in a row."""
    reach_deg: Annotated[float, Field(gt=0, le=180)] = 25.0
    """A segment waits until the target will stay within this many degrees of its elevation. From the ground,
    set it a little above the radius of the field, which is then observed as it rises and as it sets."""


class GroundField(Model):
    """A round field, seen as it rises and as it sets. Its segments are named `rising-000`, `setting-000` and so on."""

    ra_deg: Longitude = 85.0
    """Right ascension of the field's centre (ICRS)."""
    dec_deg: Latitude = -45.0
    """Declination of the field's centre."""
    radius_deg: Annotated[float, Field(gt=0, lt=90)] = 10.0
    """Radius of the disc that the boresight covers in every pass."""
    site_lat_deg: Latitude = -22.958
    """Latitude of the telescope. By default it is in the Atacama."""
    site_lon_deg: Longitude = -67.786
    """Longitude of the telescope, positive to the east."""
    start_utc: str = "2030-01-01"
    """A date, or a date and time. The first pass is the first whole rising one after it."""
    days: Annotated[int, Field(ge=1, le=36525)] = 8
    """Number of sidereal days. Each has one rising and one setting pass."""
    elevations_deg: Annotated[tuple[Elevation, ...], Field(min_length=1), BeforeValidator(_listed_number)] = (50.0,)
    """Elevations of successive days, repeated as often as needed. The whole field must pass through each."""
    boresight_deg: Annotated[tuple[Longitude, ...], Field(min_length=1), BeforeValidator(_listed_number)] = (0.0,)
    """Rotations of the focal plane about the line of sight on successive days, in the sense of psi."""

    @field_validator("start_utc")
    @classmethod
    def _is_a_date(cls, text: str) -> str:
        with suppress(ValueError):
            if 1900 <= datetime.fromisoformat(text).year < 2200:
                return text
        raise ValueError(f"{text!r} is not a date from 1900 to 2199; write it as 2030-04-02 or 2030-04-02T01:51:00")


class GroundSchedule(Model):
    """A schedule in one of TOAST's formats. Its segments are named `<patch>-000`, `<patch>-001` and so on."""

    file: File
    """The schedule's file. It gives the site, and each scan's times, azimuths, elevation and boresight rotation."""
    patches: Annotated[Globs, Field(min_length=1)] | None = None
    """Patterns on the names of the patches to observe. All by default."""


class GroundScan(Model):
    """Sweeps at constant elevation from the ground, with flagged turnarounds. Give `field` or `schedule`."""

    kind: Literal["ground"] = "ground"
    """Selects this scan."""
    field: GroundField | None = None
    """One field, whose passes are found for you. `{}` takes the defaults."""
    schedule: Annotated[
        GroundSchedule | None, BeforeValidator(as_file, json_schema_input_type=str | GroundSchedule | None)
    ] = None
    """A schedule, or just the name of its file."""
    sample_rate_hz: Positive = 60.0
    """Samples per second."""
    segment_samples: SegmentLength = 500_000
    """Samples in a segment. Each pass or scheduled scan is cut on its own, and its last segment takes what is left."""
    speed_deg_s: Annotated[float, Field(ge=1e-6, le=1000)] = 1.0
    """Speed of the sweep in azimuth. On the sky it is lower by the cosine of the elevation."""
    speed_on_sky: bool = False
    """Whether `speed_deg_s` is on the sky instead, as it is by default in TOAST."""
    acceleration_deg_s2: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    """Acceleration in azimuth while turning round, which takes twice the speed over this."""

    @model_validator(mode="after")
    def _one_plan(self) -> Self:
        self.one_of("field", "schedule")
        return self


class RasterScan(Model):
    """Parallel rows over a rectangle, back and forth at a uniform speed. Its one part is named `raster`."""

    kind: Literal["raster"] = "raster"
    """Selects this scan."""
    sample_rate_hz: Positive = 60.0
    """Samples per second."""
    segment_samples: SegmentLength = 500_000
    """Samples in a segment. The last takes what is left: from a half to one and a half times as many."""
    lon_deg: Longitude = 85.0
    """Longitude of the rectangle's centre, in the frame of the sky."""
    lat_deg: Latitude = -45.0
    """Latitude of the rectangle's centre."""
    width_deg: Annotated[float, Field(gt=0, le=360)] = 50.0
    """Length of each row on the sky."""
    height_deg: Annotated[float, Field(gt=0, lt=180)] = 30.0
    """Extent across the rows."""
    row_spacing_arcmin: Positive = 3.0
    """Distance between rows. Keep it under half a pixel, so that every pixel is observed."""
    speed_deg_s: Positive = 1.0
    """Speed on the sky."""
    angle_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    """Direction of the rows at the centre, from east towards north."""
    passes: Count = 1
    """Number of times that the rectangle is covered. Each pass retraces the one before."""


class SatelliteScan(Model):
    """A spinning, precessing satellite, by default like Planck. Its one part is named `orbit`."""

    kind: Literal["satellite"] = "satellite"
    """Selects this scan."""
    sample_rate_hz: Positive = 180.0
    """Samples per second."""
    segment_samples: SegmentLength = 648_000
    """Samples in a segment. The last takes what is left: from a half to one and a half times as many."""
    duration_days: Positive = 365.25
    """Length of the mission."""
    spin_period_s: Positive = 60.0
    """Time for one turn about the spin axis."""
    opening_angle_deg: Annotated[float, Field(gt=0, lt=180)] = 85.0
    """Angle between the spin axis and the line of sight."""
    precession_period_days: Positive = 182.625
    """Time for the spin axis to circle the anti-sun direction."""
    precession_angle_deg: Annotated[float, Field(ge=0, le=90)] = 7.5
    """Angle between the anti-sun direction and the spin axis."""
    year_days: Positive = 365.25
    """Time for the anti-sun direction to go round the ecliptic. Shorten it to cover the sky sooner."""


Scan = Annotated[BalloonScan | GroundScan | RasterScan | SatelliteScan, Field(discriminator="kind")]
