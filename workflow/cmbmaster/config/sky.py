"""The `sky` section, and the spectra, beams and bandpasses that several sections hold."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cmbmaster.config.base import File, Frame, Latitude, Model, NonNegative
from cmbmaster.sphere.car import TOLERANCE, Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

MAX_NSIDE = 8192
MAX_CAR_PIXELS = 2**31 - 1
MAX_LMAX = 12000
MAX_ITERATIONS = 20
PLANCK_2018 = {"As": 2.1e-9, "H0": 67.36, "ns": 0.9649, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544}
_HALF_TURN_ARCMIN = 180 * 60


class SpectrumFile(Model):
    """A table of angular power spectra."""

    file: File | None = None
    """A text or FITS table from CAMB, CLASS, CosmoMC or HEALPix."""
    quantity: Literal["Dl", "Cl"] | None = None
    """What the file holds. Needed unless the file says so itself."""
    units: str | None = None
    """Unit of the spectra, such as `uK2` or `K2`. Needed unless the file says so itself."""
    columns: list[str] | None = None
    """The file's columns in order, such as `[ell, TT, EE, BB, TE]`, if it has no header."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""


class Spectrum(SpectrumFile):
    """A theory spectrum: give `camb` or `file`."""

    camb: dict[str, bool | int | float | str] | None = None
    """Arguments of `camb.set_params`. The spectrum is the lensed total."""

    @field_validator("camb")
    @classmethod
    def _in_order(cls, arguments: dict | None) -> dict | None:
        # Sorted, so that the order in which they are written changes no fingerprint.
        return None if arguments is None else dict(sorted(arguments.items()))

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of("camb", "file")
        self.only_with("file", "quantity", "units", "columns", "hdu")
        return self


class CarGrid(Model):
    """A rectangle of CAR pixels on pixell's grid, which has a column at longitude 0."""

    resolution_arcmin: Annotated[float, Field(ge=0.05, le=1800)]
    """The step in longitude and in latitude. It must divide 180°."""
    lon_deg: tuple[Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=-360, le=720)]] = (-180, 180)
    """From the first longitude eastwards to the second, as in `[-20, 20]` or `[340, 20]`."""
    lat_deg: tuple[Latitude, Latitude] = (-90, 90)
    """From the southern latitude to the northern."""
    rings: Literal["fejer1", "clenshaw_curtis"] = "fejer1"
    """Whether the rows would stop half a step from the poles, or on them."""

    @property
    def pixelisation(self) -> Car:
        """The rectangle's pixels."""
        steps = round(_HALF_TURN_ARCMIN / self.resolution_arcmin)
        return Car.covering(steps, self.lon_deg, self.lat_deg, poles=self.rings == "clenshaw_curtis")

    @model_validator(mode="after")
    def _is_a_rectangle(self) -> Self:
        steps = _HALF_TURN_ARCMIN / self.resolution_arcmin
        if abs(steps - round(steps)) > TOLERANCE:
            nearest = _HALF_TURN_ARCMIN / round(steps)
            raise ValueError(f"resolution_arcmin must divide 180°; the nearest that does is {nearest:.9g}")
        car = self.pixelisation
        if min(car.rows, car.columns) < 2 or self.lon_deg[0] == self.lon_deg[1]:
            raise ValueError("lon_deg and lat_deg must each span two or more pixels; give west, east and south, north")
        if car.npix > MAX_CAR_PIXELS:
            raise ValueError(
                f"{car.npix:,} pixels are above the limit of {MAX_CAR_PIXELS:,}; narrow lon_deg or lat_deg"
            )
        return self


class Sky(Model):
    """The pixels, multipoles and fields of the run."""

    nside: Annotated[int, Field(ge=2, le=MAX_NSIDE)] | None = None
    """HEALPix resolution. Without it the pixels are [CAR](../docs/car.md): those of `car`, or else the first map's."""
    car: CarGrid | None = None
    """CAR pixels to bin time-ordered data into, or the part of CAR maps to read."""
    lmax: Annotated[int, Field(ge=3, le=MAX_LMAX)] | None = None
    """Highest multipole analysed and simulated: at most 3·nside − 1, and 2·nside by default. CAR needs it."""
    frame: Frame | None = None
    """Frame of the maps and windows. By default that of the data."""
    fields: Literal["T", "TQU"] = "T"
    """Temperature alone, or with polarisation."""
    pixel_window: bool = True
    """Whether the maps are smoothed by their pixel window. That of CAR is divided out in two dimensions."""
    iterations: Annotated[int, Field(ge=0, le=MAX_ITERATIONS)] = 0
    """Iterations of the map analysis. 0 is the pixel sum, for which the coupling matrix is exact."""
    spectrum: Spectrum = Field(default_factory=lambda: Spectrum(camb=dict(PLANCK_2018)))
    """The theory: it seeds the signal realisations and gives the `theory` column. Planck 2018 by default."""

    @property
    def is_car(self) -> bool:
        """Whether the pixels are CAR, and not HEALPix."""
        return self.nside is None

    @property
    def has_pixels(self) -> bool:
        """Whether the config gives the pixels. If not, `inputs.grids` finds them in the first map."""
        return bool(self.nside or self.car)

    @property
    def pixelisation(self) -> Pixelisation:
        """The run's pixels, if the config gives them."""
        if self.car:
            car = self.car.pixelisation  # with all its rows in reach, every share of the data sees the same skies
            return replace(car, averaged=self.pixel_window, reach=car.rows)
        assert self.nside is not None
        return Healpix(self.nside)

    @property
    def pixels_name(self) -> str:
        """The pixels in a word or two, for a heading."""
        if self.nside:
            return f"nside {self.nside}"
        if self.car:
            return f"CAR {self.car.resolution_arcmin:g}′"
        return "CAR"

    @property
    def band_limit(self) -> int:
        """`lmax`, or its default."""
        return self.lmax or min(2 * (self.nside or 0), MAX_LMAX)

    @model_validator(mode="after")
    def _resolved(self) -> Self:
        if self.nside is None:
            return self._resolved_by_car()
        if self.car:
            raise ValueError("nside and car exclude each other; remove one")
        if self.band_limit > 3 * self.nside - 1:
            raise ValueError(
                f"lmax {self.lmax} is above 3*nside - 1 = {3 * self.nside - 1}, which the pixels cannot "
                "resolve; lower lmax or raise nside"
            )
        return self

    def _resolved_by_car(self) -> Self:
        if self.lmax is None:
            raise ValueError("give nside for HEALPix pixels, or lmax for CAR ones")
        if self.iterations:
            raise ValueError("iterations are for HEALPix, as the rings of CAR have exact weights; remove them")
        if self.car and self.lmax >= self.pixelisation.nyquist_ell:
            last = self.pixelisation.nyquist_ell - 1
            raise ValueError(f"lmax {self.lmax} is above {last}, the last that car resolves; lower it")
        return self


class Bandpass(Model):
    """A table of frequency and transmission, for the likelihoods that model foregrounds."""

    file: File
    """A text or FITS table."""
    column: int | str | None = None
    """The column of the transmission."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""
    frequency_units: Literal["Hz", "MHz", "GHz", "THz", "1/cm"] | None = None
    """Unit of the frequencies, if the file does not state it. GHz by default."""
    response_to: Literal["intensity", "rayleigh_jeans"] = "intensity"
    """The source that the transmission was measured with: flat in intensity, or in brightness temperature."""

    @property
    def table_options(self) -> dict[str, Any]:
        """The keys that say how to read the table."""
        return self.model_dump(exclude={"file"})


class Beam(Model):
    """A beam: give `fwhm_arcmin` or `file`."""

    fwhm_arcmin: Annotated[NonNegative, Field(le=3600)] | None = None
    """Width of a Gaussian beam: the geometric mean of the two axes."""
    ellipticity: Annotated[float, Field(ge=1, le=3)] = 1.0
    """Major over minor width. Above 1 the sky is convolved at each sample's orientation."""
    angle_deg: float = 0.0
    """Angle of the major axis from the detector's x axis."""
    file: File | None = None
    """A table of b_ell, a radial profile, or a HEALPix file of b_lm."""
    kind: Literal["bl", "wl", "profile", "blm"] | None = None
    """What the file holds; `wl` is b_ell². Needed for all but b_ell, unless the file says so."""
    column: int | str | None = None
    """The file's column to read."""
    polarisation_columns: Annotated[list[int | str], Field(min_length=1, max_length=2)] | None = None
    """The columns for E and B, or one for both. By default those named so, unless `column` is set; else T's."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""
    normalise: bool | None = None
    """Whether to divide by the value at ell 0. By default it is done, with a warning if that is near 1 but not 1."""
    angle_units: Literal["arcsec", "arcmin", "deg", "rad"] | None = None
    """Units of a profile's radius."""

    @property
    def is_round(self) -> bool:
        """Whether the beam looks the same at every orientation."""
        return self.ellipticity == 1 and self.kind != "blm"

    @property
    def table_options(self) -> dict[str, Any]:
        """The keys that say how to read a table."""
        return self.model_dump(exclude={"fwhm_arcmin", "ellipticity", "angle_deg", "file"})

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of("fwhm_arcmin", "file")
        self.only_with("fwhm_arcmin", "ellipticity", "angle_deg")
        self.only_with("file", "kind", "column", "angle_units", "polarisation_columns", "hdu", "normalise")
        if self.kind == "blm" and self.polarisation_columns:
            raise ValueError("a file of b_lm gives one beam for all fields; remove polarisation_columns")
        return self
