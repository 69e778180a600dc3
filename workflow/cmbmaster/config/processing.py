"""The sections `filters` and `mapmaker`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cmbmaster.config.base import (
    Convention,
    File,
    Frame,
    Globs,
    ImportPath,
    Label,
    Model,
    NonNegative,
    Positive,
    as_file,
    listed,
)


class TimeFilter(Model):
    """A filter on time-ordered data."""

    segments: Globs | None = None
    """Patterns such as `1dps-*` for the segments that the filter applies to. All by default."""
    fields: Literal["T", "QU"] | None = None
    """After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default."""


class PassFilter(TimeFilter):
    """A high-pass or a low-pass."""

    kind: Literal["highpass", "lowpass"]
    """Which side passes."""
    cutoff_hz: Positive
    """The frequency f_c of the cut."""
    shape: Literal["sharp", "gaussian", "knee"] = "sharp"
    """A Gaussian low-pass is `exp(-(f/f_c)²/2)`, and a `knee` high-pass `1/(1 + (f_c/f)^slope)`. The other side is 1
    minus that."""
    slope: Annotated[float, Field(gt=0, le=20)] = 2.0
    """The exponent in the shape `knee`."""

    @model_validator(mode="after")
    def _slope_of_a_knee(self) -> Self:
        if self.slope != type(self).model_fields["slope"].default and self.shape != "knee":
            raise ValueError("slope applies only to shape: knee; remove it or give that shape")
        return self


class NotchFilter(TimeFilter):
    """Removes a band of frequencies."""

    kind: Literal["notch"]
    """Selects this filter."""
    frequency_hz: Positive
    """Centre of the band."""
    width_hz: Positive
    """Full width of the band."""


class PolynomialFilter(TimeFilter):
    """Removes a polynomial in time."""

    kind: Literal["polynomial"]
    """Selects this filter."""
    order: Annotated[int, Field(ge=0, le=30)] = 1
    """Highest degree."""
    per: Literal["sweep", "segment"] = "sweep"
    """The stretch of each fit. A sweep ends where the scan turns round."""


class AzimuthFilter(TimeFilter):
    """Removes each segment's mean in bins of azimuth."""

    kind: Literal["azimuth_template"]
    """Selects this filter."""
    width_deg: Annotated[float, Field(ge=1e-3)] = 1.0
    """Width of the bins."""
    per_direction: bool = False
    """Fit the sweeps to the left and those to the right apart."""


class CommonModeFilter(TimeFilter):
    """Removes at each sample what detectors have in common: their mean, or a polynomial over the focal plane."""

    kind: Literal["common_mode"]
    """Selects this filter."""
    order: Annotated[int, Field(ge=0, le=3)] = 0
    """Highest degree of the polynomial. With 0 it is the weighted mean."""
    groups: Annotated[Globs, Field(min_length=1)] | None = None
    """Patterns on the detectors' names, such as `w25_*`, each of which has its own fit. By default all have one."""

    @property
    def terms(self) -> int:
        """The number of the polynomial's coefficients."""
        return (self.order + 1) * (self.order + 2) // 2


class PlateFilter(TimeFilter):
    """Removes from each segment what repeats with the half-wave plate's angle, and the mean."""

    kind: Literal["hwp_synchronous"]
    """Selects this filter."""
    harmonics: Annotated[int, Field(ge=1, le=32)] = 8
    """The highest multiple of the angle."""


class Separation(TimeFilter):
    """Turns the detectors' streams into some of T and some of Q and U, which are filtered and binned apart."""

    @model_validator(mode="after")
    def _throughout(self) -> Self:
        limiting = self.given("segments", "fields")
        if limiting:
            raise ValueError(f"it applies to all the data; remove {limiting[0]}")
        return self


class PairFilter(Separation):
    """Takes T from the sum of two orthogonal detectors at one place, and Q and U from their difference."""

    kind: Literal["pair_difference"]
    """Selects this filter."""
    within_arcmin: Positive = 1.0
    """How far apart the two may look. Their axes must be within 10° of a right angle."""
    groups: Annotated[Globs, Field(min_length=1)] | None = None
    """Patterns on the detectors' names, such as `f090*`. Both must be of one: needed if a horn has several bands."""


class DemodulationFilter(Separation):
    """Takes T from a low-pass, and Q and U from the band about four times the half-wave plate's frequency."""

    kind: Literal["demodulate"]
    """Selects this filter."""
    cutoff_hz: Positive | None = None
    """Where the low-pass is a half. By default the plate's frequency, and at most twice that."""


class PluginFilter(TimeFilter):
    """Your own linear filter."""

    kind: Literal["plugin"]
    """Selects this filter."""
    plugin: ImportPath
    """`module:function(signal, sample_rate_hz, **options)`, which returns one filtered segment."""
    options: dict[str, Any] = {}
    """Keyword arguments of the plugin."""


class MultipoleFilter(Model):
    """Removes from the maps, over each window, the monopole, or the monopole and the dipole."""

    kind: Literal["monopole", "dipole"]
    """The highest multipole removed."""


class StripesFilter(Model):
    """Removes from the maps, over each window, the mean of each parallel stripe."""

    kind: Literal["stripes"]
    """Selects this filter."""
    angle_deg: float = 0.0
    """Direction of the stripes at the window's centre, from east towards north."""
    width_arcmin: Annotated[float, Field(ge=0.1)] | None = None
    """Width of a stripe. One pixel by default."""


class Template(Model):
    """A map of a contaminant as it appears in the maps, beam included. Its unit does not matter."""

    file: File
    """The FITS file, on the run's grid and in its frame."""
    fields: Literal["T", "QU", "TQU"] | None = None
    """What is deprojected. By default all that the file and the run have."""
    hdu: int | str | None = None
    """The file's table, by name or number. The first extension is 1."""
    columns: Annotated[list[int | str], Field(min_length=1, max_length=3)] | None = None
    """The columns that hold T, or Q and U, or all three. By default they are told by their names."""
    frame: Frame | None = None
    """The file's frame, if its header does not state it or has only pixell's default axes."""
    convention: Convention | None = None
    """Sign of U, if the header has no POLCCONV. COSMO by default, with a warning if a map is IAU."""


class DeprojectFilter(Model):
    """Removes from the maps, over each window, the best fit of some templates. All are fitted together, and last."""

    kind: Literal["deproject"]
    """Selects this filter."""
    templates: Annotated[
        list[Annotated[Template, BeforeValidator(as_file, json_schema_input_type=str | Template)]],
        Field(min_length=1),
        BeforeValidator(listed),
    ]
    """Files, each by its name or with further keys. Each has one amplitude in T, and another in Q and U."""
    maps: Annotated[list[Label], Field(min_length=1), BeforeValidator(listed)] | None = None
    """The maps that the filter applies to. All by default."""


class FilterMask(Model):
    """A HEALPix, CAR or CEA mask."""

    file: File
    """The FITS file."""
    hdu: int | str | None = None
    """The file's table or image, by name or number. The first extension is 1."""
    column: int | str | None = None
    """The file's column or plane."""
    frame: Frame | None = None
    """The file's frame, if its header does not state it or has only pixell's default axes. The run's by default."""


class KspaceFilter(Model):
    """Removes two strips of Fourier modes from the whole of each CAR map, before any other filter on maps."""

    kind: Literal["kspace"]
    """Selects this filter."""
    lx: NonNegative = 0.0
    """Modes below this wavenumber along longitude are removed, and with them stripes of constant latitude."""
    ly: NonNegative = 0.0
    """Modes below this wavenumber along latitude are removed, and with them stripes of constant longitude."""
    mask: Annotated[FilterMask, BeforeValidator(as_file, json_schema_input_type=str | FilterMask)] | None = None
    """What the maps are multiplied by first, so that the filter does not spread bright or noisy pixels."""

    @model_validator(mode="after")
    def _removes_something(self) -> Self:
        if not (self.lx or self.ly):
            raise ValueError("kspace removes nothing; give lx, ly or both")
        return self


MapFilter = MultipoleFilter | StripesFilter | DeprojectFilter
Filter = Annotated[
    PassFilter
    | NotchFilter
    | PolynomialFilter
    | AzimuthFilter
    | CommonModeFilter
    | PairFilter
    | PlateFilter
    | DemodulationFilter
    | PluginFilter
    | KspaceFilter
    | MapFilter,
    Field(discriminator="kind"),
]


class Mapmaker(Model):
    """How samples become maps."""

    kind: Literal["binned", "gls"] = "binned"
    """Filter and bin, or generalised least squares after the filters."""
    max_condition: Annotated[float, Field(gt=2)] = 100.0
    """With TQU, pixels whose 3×3 matrix has a larger condition number count as unobserved."""
    tolerance: Annotated[float, Field(ge=1e-7, le=1e-2)] = 1e-5
    """GLS: the relative residual at which the iterations stop."""
    max_iterations: Annotated[int, Field(ge=1)] = 500
    """GLS: the run fails if it needs more iterations than this."""
    weights: Literal["fast", "exact"] = "fast"
    """GLS: `fast` weights the noise as white above the band where it is coloured. Both are unbiased."""
