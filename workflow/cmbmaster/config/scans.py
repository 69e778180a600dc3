"""The scan models that `data.simulate.scan` chooses from."""

from typing import Annotated, Literal

from pydantic import Field

from cmbmaster.config.base import Latitude, Model, Positive

Count = Annotated[int, Field(ge=1)]
SegmentLength = Annotated[int, Field(ge=16)]
Elevation = Annotated[float, Field(gt=0, lt=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
PartName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")]

# Chosen so that the default flight covers about the same share of the sky as Boomerang's, about as deeply.
_FLIGHT_ELEVATIONS_DEG = (41.0, 42.0, 44.0, 46.0, 48.0, 50.0, 52.0, 55.0, 35.0, 37.0)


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


Scan = Annotated[BalloonScan | RasterScan | SatelliteScan, Field(discriminator="kind")]
