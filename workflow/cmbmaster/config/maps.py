"""The keys under `data.maps`: a map's files, its noise, its calibration, and the user's own simulations of it."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from cmbmaster.config.base import (
    Convention,
    File,
    Frame,
    Label,
    Model,
    Patterns,
    Positive,
)
from cmbmaster.config.sky import Bandpass, Beam, SpectrumFile


class MapNoise(Model):
    """A map's noise: give `white_uk_arcmin`, `rms_uk`, `variance` or `spectrum`. With `splits`, only its shape."""

    white_uk_arcmin: Positive | None = None
    """Uniform white noise in temperature."""
    rms_uk: Positive | None = None
    """Temperature rms of a pixel or, with `hits`, of one hit."""
    hits: File | None = None
    """A hit map. It needs `rms_uk`, unless the map has `splits`."""
    variance: File | None = None
    """A map of the temperature's variance. Any QQ, QU, UU, IQ and IU beside it are used too."""
    quantity: Literal["variance", "inverse_variance", "rms"] | None = None
    """What the variance file holds. A variance, unless its unit or header says otherwise. CAR has no default."""
    hdu: int | str | None = None
    """The table of the hit or variance file, by name or number. The first extension is 1."""
    column: int | str | None = None
    """The column of the hit or variance file."""
    units: str | None = None
    """Unit of the variance, such as `mK2`. Needed unless the file states it."""
    spectrum: SpectrumFile | None = None
    """The noise spectrum of the map as it is, not divided by the beam, and past lmax. TQU needs EE and BB too."""
    polarisation_factor: Positive = 2**0.5
    """Rms of Q and of U over that of T, for all but `spectrum` and a `variance` that has QQ and UU."""

    @property
    def file(self) -> str | None:
        """The map that tells how the noise varies over the sky, if there is one."""
        return self.hits or self.variance

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = "white_uk_arcmin", "rms_uk", "variance", "spectrum"
        is_only_shape = self.hits and not self.given(*sources)  # as for splits, whose level is measured
        if not is_only_shape:
            self.one_of(*sources)
            self.only_with("rms_uk", "hits")
        self.only_with("variance", "units", "quantity")
        if not self.hits:
            self.only_with("variance", "hdu")
        if self.spectrum:
            self.spectrum.one_of("file")
        return self


class Calibration(Model):
    """A known calibration, which is undone. The map holds gain × (T, efficiency × (Q + iU) e^(2i·angle)), in COSMO."""

    gain: float = 1.0
    """The factor on the sky's T, Q and U: 1.01 if the map is 1% too bright."""
    polarisation_efficiency: float = 1.0
    """A further factor on Q and U."""
    angle_deg: Annotated[float, Field(ge=-180, le=180)] = 0.0
    """The angle by which the polarisation is turned, in the COSMO sense whatever the file's `convention`."""

    @field_validator("gain", "polarisation_efficiency")
    @classmethod
    def _is_a_factor(cls, value: float) -> float:
        if not 0.1 <= value <= 10:
            raise ValueError("it is a factor from 0.1 to 10, not an error or a percentage; write 1% too bright as 1.01")
        return value

    @property
    def is_polarised(self) -> bool:
        """Whether it treats Q and U otherwise than T."""
        return self.polarisation_efficiency != 1 or self.angle_deg != 0


class MapMatrix(Model):
    """A sparse matrix from the whole HEALPix sky to the map, indexed component × npix + pixel, as TOAST's is."""

    file: Patterns
    """An `.npz` of SciPy's, or a pattern that matches every file of TOAST's slices, such as `run_obs_matrix.*.npy`."""
    ordering: Literal["nested", "ring"]
    """The order of the matrix's pixels, which need not be the map's. TOAST's is nested by default."""
    convention: Convention | None = None
    """The matrix's sign of U, whatever the map's. By default COSMO, as TOAST's is."""

    @model_validator(mode="before")
    @classmethod
    def _has_ordering(cls, value: object) -> object:
        if isinstance(value, str) or (isinstance(value, Mapping) and set(value) <= {"file", "convention"}):
            raise ValueError(
                "a matrix does not record its ordering; write {file: R.npz, ordering: nested}, as for TOAST's by "
                "default, or ordering: ring"
            )
        return value


class PureSkies(Model):
    """The pure T, E and B skies that `cmbmaster skies` wrote, each processed like the data."""

    T: Patterns
    """What became of the pure T skies."""
    E: Patterns | None = None
    """What became of the pure E skies, if `sky.fields` is TQU."""
    B: Patterns | None = None
    """What became of the pure B skies, if `sky.fields` is TQU."""
    record: File
    """The `skies.json` that came with the skies. The run must have the seed, theory and beams that it records."""


def _signal_form(value: object) -> str:
    """The tag of the form that `simulations.signal` has, so that errors speak only of that form."""
    return "PureSkies" if isinstance(value, Mapping | PureSkies) else "patterns"


Signal = Annotated[
    Annotated[Patterns, Tag("patterns")] | Annotated[PureSkies, Tag("PureSkies")], Discriminator(_signal_form)
]


class Simulations(Model):
    """Your own realisations of a map, as patterns of FITS files laid out like the map. Number all maps' alike."""

    signal: Signal | None = None
    """Noiseless skies processed like the data: those of `cmbmaster skies` or, for T, any drawn from `sky.spectrum`."""
    noise: Patterns | None = None
    """Noise alone."""
    signal_noise: Patterns | None = None
    """Skies drawn from `sky.spectrum`, with noise."""
    hold_calibration: bool | None = None
    """Whether the skies in `signal` and `signal_noise` were made with the map's `calibration`, which is then undone in
    them too. By default they are used as they are, with a warning. It is always undone in `noise`."""

    @property
    def pure_skies(self) -> PureSkies | None:
        """The `signal`, if it is given as pure skies."""
        return self.signal if isinstance(self.signal, PureSkies) else None

    def lists(self, kind: str) -> list[list[str]]:
        """The patterns of one kind: none, or one list for each sky of a realisation."""
        given = getattr(self, kind)
        if isinstance(given, PureSkies):
            return [patterns for patterns in (given.T, given.E, given.B) if patterns]
        return [given] if given else []


class DataMap(Model):
    """A HEALPix or CAR map: give `file` or `splits`."""

    file: File | None = None
    """The FITS file, at the run's nside or on its CAR grid."""
    splits: list[File] | None = None
    """Two or more files with one sky and independent noise. Only their cross-spectra are used."""
    instrument: Label | None = None
    """Like-numbered splits of one instrument's maps may share noise. By default maps with as many splits have one."""
    hdu: int | str | Annotated[list[int | str], Field(min_length=3, max_length=3)] | None = None
    """The file's table or image, by name or number, or one each for T, Q and U. The first extension is 1."""
    units: str | None = None
    """Unit of the map: K, mK or uK. Needed unless the header states it."""
    columns: list[int | str] | None = None
    """The columns or planes that hold T, or T, Q and U. The first ones by default."""
    frame: Frame | None = None
    """The map's frame, if the header does not state it or has only pixell's default axes."""
    convention: Convention | None = None
    """Sign of U, if the header has no POLCCONV. By default COSMO, but [see CAR](../docs/car.md#the-sign-of-u)."""
    unobserved: float | None = None
    """A value, in the file's units, that marks pixels with no data. TOAST writes 0. NaN and UNSEEN always do."""
    beam: Beam | None = None
    """A round beam. No smoothing by default."""
    calibration: Calibration = Field(default_factory=Calibration)
    """The known gain, polarisation efficiency and angle of the files. They are undone in the map and in its noise."""
    observation_matrix: MapMatrix | None = None
    """What the map's filtering and binning did to the sky. It acts on every simulated sky, and not on the noise."""
    noise: MapNoise | None = None
    """The map's noise; none by default. That of `splits` is measured, and this gives only its shape: `hits` or
    `variance`."""
    simulations: Simulations = Field(default_factory=Simulations)
    """Realisations from another pipeline."""
    frequency_ghz: Annotated[float, Field(gt=0, le=1e5)] | None = None
    """Maps at different frequencies have different skies. With no frequency or bandpass, all have one."""
    bandpass: Bandpass | None = None
    """The map's bandpass. Without `frequency_ghz`, maps have one sky only if they name the same one."""

    @field_validator("splits", mode="before")
    @classmethod
    def _refuse_pattern(cls, value: object) -> object:
        entries = value if isinstance(value, list) else [value]
        if len(entries) == 1 and isinstance(entries[0], str) and set(entries[0]) & set("*?["):
            raise ValueError("splits are paired in order, so list each file, as in [a.fits, b.fits], and not a pattern")
        return value

    @property
    def files(self) -> list[str]:
        """The map's one file, or those of its splits."""
        return self.splits or [self.file or ""]

    @property
    def known_noise(self) -> MapNoise | None:
        """The noise that is simulated and subtracted, as opposed to the shape of one that is measured."""
        return None if self.splits else self.noise

    @property
    def seen_through(self) -> list[Model] | None:
        """What decides the matrix between the sky and the calibrated map, for fingerprints. None if it has none."""
        matrix = self.observation_matrix
        if matrix is None:
            return None
        if matrix.convention == "COSMO":
            matrix = matrix.model_copy(update={"convention": None})
        return [matrix, self.calibration.model_copy(update={"gain": 1.0})]

    @model_validator(mode="after")
    def _sources_agree(self) -> Self:
        if self.one_of("file", "splits") == "file":
            self.only_with("splits", "instrument")
            if self.noise and self.noise.hits and not self.noise.rms_uk:
                raise ValueError("noise.hits needs rms_uk, the rms of one hit; give it, or give splits to measure it")
            return self
        if len(self.splits or ()) < 2:
            raise ValueError("splits: cross-spectra need two or more; add the others, or give the one map as file")
        if self.noise and not self.noise.file:
            raise ValueError("the noise of splits is measured from their differences; remove noise, or give only hits")
        if self.simulations.noise or self.simulations.signal_noise:
            raise ValueError(
                "the noise of splits is measured from their differences; remove simulations.noise and "
                "simulations.signal_noise, or give the coadded map as file"
            )
        return self

    @model_validator(mode="after")
    def _beam_and_noise_apply(self) -> Self:
        if self.beam and not self.beam.is_round:
            raise ValueError("a map has no orientations, so its beam must be round; give its b_ell")
        if self.noise and self.simulations.noise:
            raise ValueError("noise and simulations.noise exclude each other; remove one")
        if self.observation_matrix and self.simulations.signal:
            raise ValueError("observation_matrix and simulations.signal both say what became of the sky; remove one")
        return self
