"""What the stages ask of a run's data, be they maps or time-ordered samples.

A new kind of data subclasses `Source`, brings its own `Depth` and `Realisations`, and is named in `source_for`. Runs
are planned with a `Source`, so its module imports Numba and the readers of files only inside the methods.

Wherever a method takes `inputs`, they are those of the rule that its docstring names.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.inputs.description import Rows, Trial, Wording
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.instrument.siblings import TIERS, Sibling, siblings_of
from cmbmaster.job import Inputs, Output
from cmbmaster.numerics.draws import Seed
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Writer

if TYPE_CHECKING:
    from cmbmaster.inputs.streams.shares import Share
    from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
    from cmbmaster.mapmaking.skies import Skies

Terms = Sequence[tuple[NDArray, "ObservationMatrix"]]  # each matrix, after the b_ell (field, ell) of its sky


class Fingerprinted(Protocol):
    """The settings that each store depends on. Their keys and order are released: a change would make stores again."""

    def coverage_identity(self, *, own_windows: bool) -> dict[str, Any]:
        """Return what the coverage depends on. With `own_windows`, maps or fields may have windows of their own."""

    def noise_identity(self, seed: int) -> dict[str, Any]:
        """Return what the noise model depends on."""

    def data_identity(self, seed: int) -> dict[str, Any]:
        """Return what the data's maps depend on, besides the coverage and the noise model."""

    def realisation_identity(self, kind: str, seed: int) -> dict[str, Any]:
        """Return what the maps of a `kind` of realisation depend on, besides the stores that their rule uses."""


class Observed(Protocol):
    """The work of the stages, in the order of a run: from the user's files to maps of the data and of realisations."""

    def pixelisation(self, files: UserFiles) -> Pixelisation:
        """Return the pixelisation of the maps."""

    def put_coverage(self, store: Writer, inputs: Inputs, *, own_windows: bool) -> None:
        """Write which pixels each map observes, to the store of the rule `coverage`.

        The store must get the attribute `frame`, the observed `pixel`s, `usable` (map, pixel), and under the name
        `share` the fraction (map, observer) of each map's weight that comes through each detector's or map's beam.
        """

    def put_noise_model(self, store: Writer, inputs: Inputs, seed: int, stretches: Sequence["Share"]) -> None:
        """Write the store of the rule `noise_model`. Samples' noise is estimated in each of the `stretches`."""

    def depth(self, inputs: Inputs) -> "Depth":
        """Return how deeply each pixel is observed, for the windows of the rule `coupling`."""

    def noise_variance(self, inputs: Inputs, index: int) -> NDArray:
        """Return about how much white noise (component, pixel) a map has in µK², for the rule `optimal`.

        It is 0 if none is known. For a map in splits only its shape matters.
        """

    def put_data_maps(self, store: Writer, inputs: Inputs, output: Output, seed: int) -> None:
        """Write `maps` (map, component, pixel), in µK, to the store of the rule `data_maps`, and any other outputs."""

    def realisations(self, inputs: Inputs, batch: "Batch", sky: SimulatedSky) -> "Realisations":
        """Return what observes the `sky` for a `batch` of realisations, in the rule of the batch's kind."""

    def observation(self, inputs: Inputs, index: int) -> Terms | None:
        """Return what the map of this `index` does to the sky, or None if it is just the sky through its beam.

        The map is the sum, over the terms, of a matrix times the sky through a function of ell. Those functions hold
        the pixel window. There is one term unless the detectors' beams differ. The rule must have the inputs `sky`,
        `coverage` and `OBSERVATION_INPUTS`.
        """
        return None


class Inspected(Protocol):
    """What the analysis and its checks ask about the data. A method that has a body here is optional."""

    @property
    def inspected_maps(self) -> list[str]:
        """The names of the first maps, as many as the checks of the data look at."""

    def noiseless(self) -> list[str]:
        """Return the names of the detectors or maps that the config gives no noise."""

    def independent_pairs(self, inputs: Inputs) -> list[bool]:
        """Return for each pair of maps whether their noise is independent, as far as the config tells."""

    def check_set_up(self, inputs: Inputs, config: Config) -> None:
        """Refuse or doubt what would spoil the simulations, for the rule `validate`. It needs no map of the data."""
        return

    def as_read(self, inputs: Inputs, name: str, pixels: NDArray) -> NDArray | None:
        """Return the map `name` (component, pixel) as its first file has it, in µK, or None if there is no file."""
        return None

    def white_variance(self, inputs: Inputs, index: int) -> NDArray | None:
        """Return a map's noise variance (component, pixel) in µK², or None unless all its noise is white and known."""
        return None

    def parallel_scan_transfer(self, inputs: Inputs) -> NDArray | None:
        """Return the transfer function (ell,) of parallel scans, or None if no Fourier filter acts on samples."""
        return None


class Described(Protocol):
    """The data in words, for messages, the report and `cmbmaster check`. A method that has a body here is optional."""

    @property
    def wording(self) -> Wording:
        """The phrases for this kind of data."""

    def describe(self, trial: Trial) -> dict[str, Rows]:
        """Return the sections of `cmbmaster check` that describe the data, by title."""
        return {}

    def outline(self, config: Config, files: UserFiles) -> dict[str, Rows]:
        """Return the sections of `cmbmaster check`, by title, for data that are too large to set up on trial."""
        return {}

    def describe_speed(self, trial: Trial) -> dict[str, Rows]:
        """Return the sections of `cmbmaster check` on what makes the realisations slow, by title."""
        return {}


class Source(Fingerprinted, Observed, Inspected, Described, Protocol):
    """The data of a run: how they cover the sky, their noise, their maps, and how they are simulated."""


class Depth(Protocol):
    """How deeply a run's maps are observed. Maps are given by index, and arrays are over the coverage's pixels."""

    def is_known(self, index: int, *, polarised: bool) -> NDArray:
        """Return where a map's T, or if `polarised` its Q and U, have a noise level."""

    def hits(self, index: int) -> NDArray:
        """Return the number of samples in each pixel of a map."""

    def reaches(self, min_hits: float, indices: Sequence[int]) -> NDArray:
        """Return where a window that serves some maps has at least `min_hits`."""

    def variance(self, index: int, components: list[int]) -> NDArray:
        """Return the mean noise variance of some of a map's components, up to a constant factor."""

    def weighted_like(self, index: int, indices: Sequence[int]) -> int | None:
        """Return the map whose variance weights the map `index` in a window for `indices`, or None if it is even."""

    def why_unusable(self) -> str:
        """Return the words for pixels that no window may hold, such as "unobserved"."""


class Realisations(Protocol):
    """Observes simulated skies as the data were observed, and adds the noise.

    Attributes
    ----------
    reuses_memory
        Whether it frees and allocates the same large arrays so often that the process should keep their memory.
    at_once
        How many realisations it takes at once, if not as many as `batch_size` gives.
    """

    reuses_memory: bool = False
    at_once: int | None = None

    def maps(self, siblings: Sequence[Sibling], skies: "Skies | None") -> NDArray:
        """Return float32 maps (realisation, sky, map, component, pixel) in µK.

        The `siblings` are the next few of the batch, and `skies` are theirs, or None if none are drawn here. The
        differences of any splits follow the maps along the third axis.
        """


@dataclass(frozen=True)
class Batch:
    """The realisations that one job makes.

    Attributes
    ----------
    kind
        One of signal, noise, signal_noise, ranges and tilted.
    seed
        The run's seed.
    siblings
        Each realisation's number and its place in a family. Without `has_siblings`, each is a family of one.
    has_siblings
        Whether realisations share draws of the noise.
    whole
        Whether the job has all of the data. A job on a share leaves its sums undivided by the weights.
    skyless
        Whether the job makes only the noise that is drawn into the samples, for another job to add the skies to.
    """

    kind: str
    seed: int
    siblings: Sequence[Sibling]
    has_siblings: bool
    whole: bool
    skyless: bool = False

    @classmethod
    def of_job(
        cls, inputs: Inputs, output: Output, kind: str, seed: int, *, has_siblings: bool, whole: bool = True
    ) -> "Batch":
        """Return the batch that a job's `output` names, in the families that its input `siblings` plans."""
        siblings = siblings_of(output.realisations)
        if has_siblings and inputs.has("siblings"):
            plan = inputs["siblings"].attrs
            siblings = siblings_of(output.realisations, *plan["families"][kind], tiers=plan.get("tiers", TIERS))
        return cls(kind, seed, siblings, has_siblings, whole)

    @property
    def digest(self) -> str:
        """A digest by which the shares of this batch can tell that they hold the same realisations."""
        return digest([astuple(sibling) for sibling in self.siblings])

    def seeds(self, siblings: Sequence[Sibling]) -> list[Seed]:
        """Return the seed of what each of some `siblings` draws by itself."""
        return [sibling.own_seed(self.seed, self.kind) for sibling in siblings]
