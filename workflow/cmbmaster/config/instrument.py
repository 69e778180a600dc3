"""Detectors, their noise and their systematics."""

from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cmbmaster.config.base import File, ImportPath, Label, Model, NonNegative, Positive
from cmbmaster.config.sky import Beam


class Line(Model):
    """A Gaussian line in the noise spectrum."""

    frequency_hz: Positive
    """Centre of the line."""
    width_hz: Positive
    """Standard deviation of the line."""
    amplitude: Positive
    """The line's peak, in units of the white power."""
    harmonics: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many multiples of the frequency have a line. The nth has 1/n of the amplitude."""


class NoiseSpectrum(Model):
    """Stationary noise: give `net_uk_sqrt_s`, `file` or `plugin`."""

    net_uk_sqrt_s: Positive | None = None
    """White level. One sample has an rms of `net * sqrt(sample_rate)`."""
    knee_hz: NonNegative = 0.0
    """The power is `white * (1 + (knee / f)^slope)`, levelling off below 10 µHz."""
    slope: Annotated[float, Field(gt=0, le=6)] = 1.0
    """The exponent of the rise below `knee_hz`."""
    plateau_hz: NonNegative = 0.0
    """Below this the power levels off, as with TOAST's `fmin`: it is divided by `1 + (plateau / f)^slope`."""
    lines: list[Line] = []
    """Lines on top of the white noise and its rise."""
    file: File | None = None
    """A table of frequency in Hz and noise, up to the Nyquist frequency."""
    quantity: Literal["psd", "asd"] | None = None
    """Whether the table holds the power (NET² when white) or its square root (NET)."""
    units: str | None = None
    """The table's temperature unit, such as `uK`. Needed unless the file states it."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""
    plugin: ImportPath | None = None
    """Your `module:function(frequency_hz, **options)`, which returns the power in µK² s."""
    options: dict[str, Any] = {}
    """Keyword arguments of the plugin."""

    def _sources(self) -> tuple[str, ...]:
        """The keys of which exactly one must be given."""
        return "net_uk_sqrt_s", "file", "plugin"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of(*self._sources())
        self.only_with("net_uk_sqrt_s", "knee_hz", "slope", "plateau_hz", "lines")
        if self.plateau_hz > self.knee_hz > 0:
            raise ValueError("plateau_hz is where the rise below the knee ends, so it cannot be above knee_hz")
        self.only_with("file", "quantity", "units", "hdu")
        self.only_with("plugin", "options")
        if self.file and not self.quantity:
            raise ValueError("say what the file holds: quantity: psd (NET² when white) or asd (NET)")
        return self


class Noise(NoiseSpectrum):
    """A detector's noise: give `net_uk_sqrt_s`, `file`, `plugin` or `estimate`."""

    estimate: bool = False
    """Measure the spectrum from the data."""
    per_segment: bool = False
    """Let the estimate's level and low-frequency shape change from one segment to the next."""
    segments: dict[str, NoiseSpectrum] = {}
    """Other spectra for the segments whose names match a pattern such as `2dps-*`. The first match wins."""

    def _sources(self) -> tuple[str, ...]:
        return *super()._sources(), "estimate"

    @model_validator(mode="after")
    def _estimated_throughout(self) -> Self:
        self.only_with("estimate", "per_segment")
        if self.estimate and self.segments:
            raise ValueError("estimate and segments exclude each other; use per_segment: true")
        return self

    def during(self, segment: str) -> NoiseSpectrum:
        """The noise spectrum in the segment of this name."""
        for pattern, noise in self.segments.items():
            if fnmatchcase(segment, pattern):
                return noise
        return self


class CorrelatedNoise(Model):
    """One noise stream that several detectors share, on top of their own."""

    noise: NoiseSpectrum
    """The stream's spectrum."""
    detectors: list[Label] | None = None
    """The detectors that see the stream. All by default."""


class Atmosphere(Model):
    """A frozen layer of turbulence, blown across the beams. It is unpolarised, and new in each segment."""

    rms_uk: Positive
    """Rms of the layer's emission at the zenith, over all scales."""
    height_m: Positive = 1000.0
    """Height of the layer above the telescope."""
    wind_m_s: Annotated[float, Field(ge=0, le=200)] = 10.0
    """Speed of the wind."""
    wind_from_deg: float = 270.0
    """The azimuth that the wind blows from."""
    outer_scale_m: Positive = 500.0
    """Above this length the Kolmogorov spectrum levels off."""


class SignFlips(Model):
    """Noise realisations from the data themselves, by random signs over groups of segments."""

    groups: Annotated[int, Field(ge=16, le=256)] = 64
    """The segments are dealt into this many, in turn."""


class Glitches(Model):
    """Spikes that escaped the flags, at random times."""

    rate_hz: Positive
    """Mean number per second."""
    amplitude_uk: Positive
    """Mean height. Heights follow an exponential distribution."""
    decay_s: NonNegative = 0.0
    """Time constant of the tail."""


class Pickup(Model):
    """A signal fixed in azimuth."""

    amplitude_uk: float
    """Height of the cosine."""
    period_deg: Positive = 360.0
    """The cosine's period in azimuth."""
    phase_deg: float = 0.0
    """The azimuth of a maximum."""
    scatter: NonNegative = 0.0
    """Relative rms by which the height changes from one segment to the next."""


class PlateSignal(Model):
    """A signal that repeats with the half-wave plate's angle."""

    harmonic: Annotated[int, Field(ge=1, le=100)]
    """The cosine's cycles in one turn of the plate."""
    amplitude_uk: float
    """Height of the cosine."""
    phase_deg: float = 0.0
    """The plate's angle at a maximum."""


class PointingError(Model):
    """Gaussian errors, independent from sample to sample, between the true and the recorded pointing."""

    along_arcmin: NonNegative
    """Rms along the detector's x axis."""
    across_arcmin: NonNegative | None = None
    """Rms across that axis. By default `along_arcmin`."""


class Behaviour(Model):
    """What a detector adds to the sky, and how it smooths it."""

    beam: Beam | None = None
    """The detector's beam. No smoothing by default."""
    noise: Noise | None = None
    """The detector's own noise. None by default."""
    glitches: Glitches | None = None
    """Spikes, added to every realisation that has noise."""
    pickup: list[Pickup] = []
    """Signals fixed in azimuth, added to every realisation that has noise."""
    hwp_signal: list[PlateSignal] = []
    """Signals of the half-wave plate, added to every realisation that has noise."""
    pointing_error: PointingError | None = None
    """Errors of the pointing, applied to every realisation that has a sky."""

    @property
    def needs_positions(self) -> bool:
        """Whether the sky is sampled at each sample's own position and orientation."""
        return self.pointing_error is not None or (self.beam is not None and not self.beam.is_round)


class Detector(Behaviour):
    """One detector."""

    weight: Positive | None = None
    """Weight in the binned map: give it for all detectors or none. By default 1/NET²."""
    angle_deg: float = 0.0
    """Angle of the polarisation axis from the x axis, in the sense of psi."""
    efficiency: Annotated[float, Field(ge=0, le=1)] = 1.0
    """Polarisation efficiency."""
    offset_deg: tuple[float, float] = (0.0, 0.0)
    """Position in the focal plane, along and across the scan. For `data.simulate`."""


class ActualDetector(Behaviour):
    """How a detector really behaves in the mock data. Keys left out are as in `detectors`."""

    gain: Positive = 1.0
    """Factor on the sky signal."""
