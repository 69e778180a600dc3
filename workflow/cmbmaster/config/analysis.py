"""The sections on what is done with the maps: `windows`, `binnings`, `monte_carlo` and `transfer`."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cmbmaster.config.base import File, Frame, Label, Latitude, Model, Name, NonNegative, Positive
from cmbmaster.config.sky import Spectrum

MAX_REALISATIONS = 100_000
RANGES = 8  # of ell, in each draw of `monte_carlo.ranges`
Count = Annotated[int, Field(ge=0, le=MAX_REALISATIONS)]
Radius = Annotated[float, Field(gt=0, le=180)]


class Centred(Model):
    """A shape round a point, in the run's frame."""

    lon_deg: float
    """Longitude of the centre."""
    lat_deg: Latitude
    """Latitude of the centre."""


class Ellipse(Centred):
    """An elliptical region."""

    a_deg: Radius
    """Semi-axis that lies east-west at angle 0."""
    b_deg: Radius
    """The other semi-axis."""
    angle_deg: float = 0.0
    """Rotation of the axes."""


class Disc(Centred):
    """A round region."""

    radius_deg: Radius
    """Radius of the disc."""


class Holes(Model):
    """Holes round the sources of a catalogue."""

    file: File
    """A text or FITS table of positions in degrees."""
    radius_arcmin: Positive
    """Radius of each hole."""
    taper_arcmin: NonNegative = 0.0
    """Width over which the weight then rises to 1."""
    frame: Frame | None = None
    """The catalogue's frame, if its columns do not imply it. The run's by default."""
    lon_column: int | str | None = None
    """The column of longitudes."""
    lat_column: int | str | None = None
    """The column of latitudes."""
    colatitude_column: int | str | None = None
    """In place of `lat_column`: the column of angles from the north pole, such as HEALPix's theta."""
    angle_units: Literal["deg", "rad", "hours"] | None = None
    """Unit of the positions, if the file does not state it; `deg` by default. With `hours`, latitudes are degrees."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""

    @property
    def table_options(self) -> dict[str, Any]:
        """The keys that say how to read the catalogue."""
        return self.model_dump(exclude={"file", "radius_arcmin", "taper_arcmin"})


class WindowRecipe(Model):
    """The product of all the parts given. With no shape and no file it starts from the observed pixels."""

    ellipse: Ellipse | None = None
    """An ellipse."""
    disc: Disc | None = None
    """A disc."""
    apodisation: Literal["tophat", "cosine", "gaussian"] = "tophat"
    """The paper's profiles, for the ellipse or disc."""
    file: File | None = None
    """A HEALPix, CAR or CEA mask, at any resolution."""
    hdu: int | str | None = None
    """The file's table, by name or number. The first extension is 1."""
    column: int | str | None = None
    """The file's column."""
    frame: Frame | None = None
    """The file's frame, if its header does not state it. The run's by default."""
    min_hits: Annotated[int, Field(ge=1)] | None = None
    """Keep only the observed pixels with at least this many hits in every map. 1 needs no hit map."""
    apodise_deg: Positive | None = None
    """Taper inwards from every edge of the above over this width."""
    holes: Holes | None = None
    """Cut out sources."""
    weight: Literal["hits", "inverse_noise"] | None = None
    """Weight the pixels by the first map's hits, or by each of `data.maps`' own inverse noise variance."""
    times: list[Name] = []
    """Other windows to multiply by."""
    purify_b: bool = False
    """Purify the B modes. The window must fall smoothly to zero."""
    coupling: Literal["spherical", "flat"] = "spherical"
    """The exact coupling matrix, or the flat-sky kernel for small patches."""
    estimator: Literal["pseudo", "optimal"] = "pseudo"
    """Pseudo-spectra, or at low ell weights by the inverse covariance of each map, which need no taper."""
    optimal_lmax: Annotated[int, Field(ge=2)] | None = None
    """The last multipole that is optimal. Pseudo-spectra take over above it. By default √(1000 / fsky), up to lmax."""
    optimal_memory_gb: Positive = 12.0
    """Optimal weights that would need more memory than this are refused."""
    polarisation: "WindowRecipe | None" = None
    """A whole window, used for Q and U instead."""
    maps: "dict[Label, WindowRecipe]" = {}
    """Whole windows by the label of a map, each used for that map instead. They may have a `polarisation`."""

    @property
    def parts(self) -> "dict[str, WindowRecipe]":
        """This window and all within it, by the rest of their keys: "", ".polarisation", ".maps.a" and so on."""
        within = {}
        if self.polarisation:
            within[".polarisation"] = self.polarisation
        for label, window in self.maps.items():
            within[f".maps.{label}"] = window

        parts = {"": self}
        for key, window in within.items():
            for inner_key, part in window.parts.items():
                parts[key + inner_key] = part
        return parts

    def key_for(self, label: str, *, polarised: bool) -> str:
        """The key in `parts` of the window for the T of the map `label`, or if `polarised` for its Q and U."""
        key = f".maps.{label}" if label in self.maps else ""
        if polarised and self.maps.get(label, self).polarisation:
            return f"{key}.polarisation"
        return key

    def purifies(self, label: str) -> bool:
        """Whether a map's B is pure: `purify_b` holds for all that lies within the window that has it."""
        own = self.maps.get(label, self)
        return self.purify_b or own.purify_b or bool(own.polarisation and own.polarisation.purify_b)

    @property
    def selects(self) -> bool:
        """Whether the window itself says which pixels to use or how, and not only through `maps` and `polarisation`."""
        own = "ellipse", "disc", "file", "min_hits", "apodise_deg", "holes", "weight"
        return bool(self.given(*own) or self.times)

    @property
    def purifies_any(self) -> bool:
        """Whether any of the window's `parts` has `purify_b`."""
        return any(each.purify_b for each in self.parts.values())

    @property
    def is_optimal(self) -> bool:
        """Whether the lowest multipoles get optimal weights."""
        return self.estimator == "optimal"

    @property
    def has_taper(self) -> bool:
        """Whether any of the window's `parts` is given a taper at its edges."""
        return any(each.apodise_deg or each.apodisation != "tophat" for each in self.parts.values())

    @property
    def without_optimal_keys(self) -> Self:
        """The recipe with those keys at their defaults which bear on the optimal weights, and not on the window."""
        keys = "optimal_lmax", "optimal_memory_gb"
        return self.model_copy(update={key: type(self).model_fields[key].default for key in keys})

    @property
    def factors(self) -> list[str]:
        """The names of the other windows that any of this window's `parts` is multiplied by."""
        return [name for each in self.parts.values() for name in each.times]

    def most_windows(self, depths: int) -> int:
        """How many distinct windows the recipe can give, if the maps have `depths` different maps of their noise."""
        shared = [part for key, part in self.parts.items() if not key.startswith(".maps")]
        weighted_by_noise = sum(part.weight == "inverse_noise" for part in shared)
        return len(self.parts) + (depths - 1) * weighted_by_noise

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.only_with("file", "hdu", "column", "frame")
        if self.polarisation and len(self.polarisation.parts) > 1:
            raise ValueError("polarisation takes no maps or polarisation of its own; write maps.<label>.polarisation")
        inner = {key.removeprefix("."): part for key, part in self.parts.items() if key}
        for key, part in inner.items():
            if part.maps:
                raise ValueError(f"{key} is for one map, so it takes no maps; remove that key")
            if part.coupling not in ("spherical", self.coupling):
                raise ValueError(f"{key}.coupling: all pairs of maps have one kind; give it beside the window")
            if part.is_optimal:
                raise ValueError(f"{key}.estimator: all maps and fields have one estimator; give it beside the window")
        if not self.is_optimal and self.without_optimal_keys != self:
            raise ValueError("optimal_lmax and optimal_memory_gb need estimator: optimal; set that, or remove them")
        if self.apodisation != "tophat" and not (self.ellipse or self.disc):
            raise ValueError("apodisation shapes an ellipse or a disc; to taper a mask use apodise_deg")
        if self.purifies_any and self.coupling == "flat":
            raise ValueError("purify_b needs coupling: spherical")
        return self


class Binning(Model):
    """Bins in ell: give `width`, `edges` or `file`. Bins are [lo, hi)."""

    start: Annotated[int, Field(ge=2)] = 2
    """First multipole of the first bin. With `file`, bins that start below it are left out."""
    width: Annotated[int, Field(ge=1)] | None = None
    """Width of every bin. Only whole bins are reported."""
    stop: Annotated[int, Field(ge=3)] | None = None
    """No bin goes beyond this edge. By default lmax + 1."""
    edges: Annotated[list[Annotated[int, Field(ge=2)]], Field(min_length=2)] | None = None
    """The edges of the bins."""
    file: File | None = None
    """A table of edges, or of each bin's first and last multipole. Its bins up to lmax are used."""
    flat: Literal["Dl", "Cl"] = "Dl"
    """What is taken as constant across a bin. The output is Dl in both cases."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.one_of("width", "edges", "file") == "edges":
            self.only_with("width", "start", "stop")
        for low, high in pairwise(self.edges or ()):
            if high <= low:
                raise ValueError(f"edges must increase, but {high} follows {low}: bins overlap or are empty")
        return self

    def edges_to(self, lmax: int) -> list[int]:
        """The edges of the bins that are reported in a run to `lmax`."""
        if self.edges:
            return self.edges
        return list(range(self.start, self.last_edge(lmax) + 1, self.width or 1))

    def last_edge(self, lmax: int) -> int:
        """The edge that no bin goes beyond, in a run to `lmax`."""
        return min(self.stop or lmax + 1, lmax + 1)


class Fiducial(Model):
    """The sky of the signal+noise realisations: a smooth curve through the estimate, or `spectrum`."""

    window: Name | None = None
    """The window of the estimate. The first by default."""
    width: Annotated[int, Field(ge=1)] | None = None
    """Width of the estimate's bins. By default what the window resolves well."""
    realisations: Annotated[int, Field(ge=2)] = 32
    """The estimate uses only this many signal and noise realisations, so that adding more does not change it."""
    spectrum: Spectrum | None = None
    """A spectrum to use instead."""


class MonteCarlo(Model):
    """How many realisations, and how they are stored."""

    signal: Count | None = None
    """For the transfer function. 100, or all your own. None are run when nothing alters the signal."""
    noise: Count | None = None
    """For the mean noise. 100, or all your own. None are run for noiseless data."""
    signal_noise: Count | None = None
    """For the covariance: all your own, or 300, or 100 for `hybrid`. With 0 there is only `error_analytic`."""
    ranges: Annotated[int, Field(ge=0, le=MAX_REALISATIONS // RANGES)] | None = None
    """Draws that measure how power moves in ell. Each costs 8 of `signal`: by default 1/16 of them, 1/8 for TQU."""
    tilted: Count | None = None
    """Noiseless skies unlike the theory, which check the response. By default `signal` / 2, up to 32."""
    fiducial: Literal["estimate", "theory"] | Fiducial = "estimate"
    """The sky of the signal+noise realisations."""
    per_job: Annotated[int, Field(ge=1)] = 64
    """Realisations in one job and one store. Unless it is set, a job has up to 1,024 where they cost little: through
    the observation matrix, or as siblings of an array's noise."""
    store_maps: bool = True
    """Keep every realisation's map, so that a new window simulates nothing."""
    siblings: bool | None = None
    """Make several noise realisations of time-ordered data from each draw. By default, if that saves time."""


class Transfer(Model):
    """How the transfer function is solved for."""

    first_guess: Literal["auto", "parallel", "general"] = "auto"
    """The parallel-scan model or the ratio of spectra. `auto` takes the first if all filters are Fourier ones."""
    form: Literal["residual", "printed"] = "residual"
    """Smooth the whole correction and keep what is left, or smooth the simulated spectrum as the paper does."""
    smoothing: Annotated[int, Field(ge=1)] = 50
    """Width in ell of the running mean. The `residual` form narrows it at low ell."""
    iterations: Annotated[int, Field(ge=0, le=100)] | None = None
    """Corrections to the first guess. By default 1, or 5 for the `residual` form from the general guess."""
    control_variates: bool = True
    """Remove sample variance by regressing on the same skies, unfiltered."""
