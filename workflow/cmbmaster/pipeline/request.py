"""A run as it is asked for: the config, the files that it names, and the corrections that these call for."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cmbmaster import upgrade
from cmbmaster.atomic import write_bytes
from cmbmaster.config.base import Model
from cmbmaster.config.covariance import FEWEST_FOR_HYBRID, HYBRID_REALISATIONS
from cmbmaster.config.load import as_json, parse_config, references
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import Checksums, UserFiles
from cmbmaster.inputs.maps.own_simulations import supplied_count
from cmbmaster.inputs.streams.scans import doubt_missing_beams
from cmbmaster.inputs.streams.shares import Division
from cmbmaster.inputs.streams.survey import Survey
from cmbmaster.instrument.siblings import ARRAY_TIERS, TIERS
from cmbmaster.pipeline.bin_files import with_bins_read
from cmbmaster.pipeline.division import division_of
from cmbmaster.pipeline.focal_plane_files import with_focal_plane_read
from cmbmaster.pipeline.segment_names import with_segment_names
from cmbmaster.pipeline.sizes import foreseen_size
from cmbmaster.store import layout
from cmbmaster.store.manifest import read_attributes
from cmbmaster.upgrade.checksums import with_released_checksums

CHECKSUM_CACHE = Path(".snakemake", "cmbmaster-checksums.json")
_SAMPLES_FOR_SIBLINGS = 1e6  # fewer are drawn in a few milliseconds. This shapes results: never refit it
_ARRAY_SAMPLES_FOR_SIBLINGS = 1e7  # likewise: an array's noise is drawn for 16 realisations at once
_MANY_PER_JOB = 512  # realisations: they repay reading a matrix, and their draws fill the lanes of an array


class MatrixPlan(Model):
    """What a run of time-ordered data does about its observation matrix.

    Attributes
    ----------
    reason
        Why the skies take the way that they do. It is empty until the plan is made.
    serves_skies
        Whether simulated skies go through the matrix, and not through the samples.
    shares_together
        How many shares of the data one job makes the matrix's sums for.
    sizes
        Those of the data, if the run has a matrix.
    most_pixels
        The most pixels whose matrix can be made.
    """

    reason: str = ""
    serves_skies: bool = False
    shares_together: int = 1
    sizes: Survey | None = None
    most_pixels: int = 0


@dataclass(frozen=True)
class Request:
    """Everything from which a run's jobs follow.

    Attributes
    ----------
    config
        The config, with its files of bins and its focal plane's table read into it.
    files
        The files that the config names, with their checksums.
    corrected
        The names of the corrections that apply to this run.
    siblings
        Whether each draw of the noise gives several realisations.
    division
        The shares of large time-ordered data.
    own_pixels
        Whether the coverage holds the pixels that only some maps or fields have. None leaves that to the windows.
    matrix
        The plan for the observation matrix.
    standing
        For some fingerprints, that of a store which is the same though it was made from other files.
    """

    config: Config
    files: UserFiles
    corrected: Sequence[str] = ()
    siblings: bool = False
    division: Division = field(default_factory=Division)
    own_pixels: bool | None = None
    matrix: MatrixPlan = field(default_factory=MatrixPlan)
    standing: Mapping[str, str] = field(default_factory=dict)

    @property
    def has_own_pixels(self) -> bool:
        """Whether the coverage holds the pixels that only some maps or fields have."""
        return self.config.has_own_windows if self.own_pixels is None else self.own_pixels

    def has_families(self, kind: str) -> bool:
        """Whether the realisations of a kind go beyond the first few, which share no draw in any run."""
        alone, _ = (ARRAY_TIERS if self.config.is_array else TIERS)[0]
        return self.siblings and self.count(kind) > alone

    def batching(self, kind: str) -> tuple[int, int]:
        """The number of realisations of a kind in a new job, and the number before which one must end, or 0."""
        config = self.config
        usual = config.monte_carlo.per_job
        if "per_job" in config.monte_carlo.model_fields_set:
            return usual, 0
        by_matrix = self.matrix.serves_skies and kind != "noise"
        is_noisy = config.has_noise and config.draws_noise(kind)
        if is_noisy and self.siblings and config.is_array:
            # Its draws are made 16 at a time, so a batch should hold a multiple of that. The first 16 are the tiers.
            if kind == "noise":  # what its draws are worth varies, so the fewer batches the fewer idle lanes
                return 2 * _MANY_PER_JOB, 0
            in_tiers = sum(draws * worth for draws, worth in ARRAY_TIERS)
            return (_MANY_PER_JOB if by_matrix else in_tiers), in_tiers
        if by_matrix and (self.siblings or not is_noisy):
            return _MANY_PER_JOB, 0
        return usual, 0

    def count(self, kind: str) -> int:
        """The number of realisations of a kind that the run needs."""
        config = self.config
        files_kind = config.source_of(kind)
        if not config.supplies(files_kind):
            return config.count(kind)
        supplied = supplied_count(config, self.files, files_kind)
        count = config.count(kind, supplied)
        if count > supplied:
            raise InputError(
                f"monte_carlo.{kind} is {count}, but simulations.{files_kind} matches {supplied} files. "
                "Lower it, or leave it out to use them all."
            )
        return count


def make_request(config: Config, folders: Sequence[Path], checksum_cache: Path | None = None) -> Request:
    """Find a config's files, which are looked for in each of `folders` in turn, and check what depends on them."""
    config = with_bins_read(with_focal_plane_read(config, folders), folders)
    earlier_files, earlier_corrections = earlier(config.name)
    # The focal plane's come first, so that observations which are also the data have the data's checksum.
    named = sorted(references(config), key=lambda each: each[0] != "focal_plane.file")
    checksums = Checksums(checksum_cache)
    files = UserFiles.locate(named, folders, checksums, earlier_files, _plugin_options(config, named))
    files = with_segment_names(config, files, earlier_files)
    files = with_released_checksums(files, earlier_files, Path("results", config.name))
    for entry in files.found.values():
        if entry["checksum"] == entry.get("direct"):  # the shares' digests then leave out the links too
            checksums.unlinked.update(map(Path, entry["paths"]))
    corrected = upgrade.applying(config, files, earlier_corrections)
    standing = _earlier_request(config.name).get("standing", {})
    request = Request(config, files, corrected, has_siblings(config, files), standing=standing)
    _check_counts(request)
    doubt_missing_beams(config, files)
    return replace(request, division=division_of(config, files, checksums, _earlier_request(config.name)))


def _plugin_options(config: Config, named: Sequence[tuple[str, str, str]]) -> dict[str, list[str]]:
    """The texts among the options of each plugin that is `named`, wherever the config uses it."""
    options: dict[str, list[str]] = {name: [] for _, role, name in named if role == "plugin"}

    def gather(value: Any, plugin: str | None) -> None:
        if isinstance(value, dict):
            for key, inner in value.items():
                gather(inner, plugin or (value.get("plugin") if key == "options" else None))
        elif isinstance(value, list):
            for inner in value:
                gather(inner, plugin)
        elif isinstance(value, str) and plugin in options and value not in options[plugin]:
            options[plugin].append(value)

    if options:
        gather(as_json(config, exclude_defaults=True), None)
    return options


def has_siblings(config: Config, files: UserFiles) -> bool:
    """Whether the noise realisations of a new folder would share draws."""
    asked = config.monte_carlo.siblings
    if asked is not None:
        return asked and _has_noisy_streams(config)
    least = _ARRAY_SAMPLES_FOR_SIBLINGS if config.is_array else _SAMPLES_FOR_SIBLINGS
    return suits_siblings(config) and foreseen_size(config, files).samples >= least


def suits_siblings(config: Config) -> bool:
    """Whether siblings are the default for such a run, if it has enough samples."""
    return _has_noisy_streams(config) and config.maps_add_up and not config.sign_flips


def _has_noisy_streams(config: Config) -> bool:
    return bool(config.correlated_noise or config.atmosphere or any(each.noise for each in config.detectors.values()))


def _earlier_request(name: str) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(request_of(name).read_bytes()))
    return {}


def earlier(name: str) -> tuple[dict[str, Any], list[str]]:
    """The files and the corrections of the last run of this `name`.

    They are in the validation's store, or in the saved request if that job failed.
    """
    asked = _earlier_request(name)
    validated = read_attributes(Path("results", name, layout.VALIDATED)) or {}
    corrected = [*asked.get("corrections", ()), *validated.get("corrections", ())]
    return asked.get("inputs", {}) | validated.get("inputs", {}), corrected


def _check_counts(request: Request) -> None:
    """Refuse numbers of realisations that are too few for what the run does with them."""
    config = request.config
    for kind, needed, use in (
        ("signal", config.alters_signal, "the transfer function"),
        ("noise", config.has_noise, "the mean noise"),
    ):
        if needed and request.count(kind) < 2:
            raise InputError(
                f"monte_carlo.{kind}: {request.count(kind)} realisations are too few for {use}, which this run "
                "needs. Use 2 at the very least, and about 100 for an accurate result."
            )
    for kind in ("ranges", "tilted"):
        if getattr(config.monte_carlo, kind) == 1:
            raise InputError(f"monte_carlo.{kind}: one draw has no scatter to tell its error. Use 2 or more, or 0.")
    count = request.count("signal_noise")
    if config.covariance.kind == "hybrid" and count < FEWEST_FOR_HYBRID:
        raise InputError(
            f"monte_carlo.signal_noise: {count} realisations are too few to correct a hybrid covariance. Use at "
            f"least {FEWEST_FOR_HYBRID}, and better {HYBRID_REALISATIONS}, or set covariance.kind: analytic."
        )
    if config.covariance.is_modelled:
        return
    for name, binning in config.all_binnings.items():
        nbins = len(binning.edges_to(config.lmax)) - 1
        if 0 < count < nbins + 3:
            raise InputError(
                f"monte_carlo.signal_noise: {count} realisations are too few for the {nbins} bins of "
                f"binnings.{name}, whose covariance could not be inverted. Use at least {nbins + 3}, and "
                "several times more for a likelihood, or use fewer bins."
            )


def request_of(name: str) -> Path:
    """The path of the saved request of the run of this `name`.

    Only the run that holds the folder's lock writes it, so editing the config does not reach that run's jobs.
    """
    return Path("results", name, layout.REQUEST)


def save_request(request: Request) -> None:
    """Write the request into its run's folder, for the jobs on a cluster and for a later run whose files are gone."""
    content = {
        "config": request.config.model_dump(mode="json", exclude_unset=True),
        "inputs": request.files.found,
        "folders": request.files.folders,
        "corrections": request.corrected,
        "siblings": request.siblings,
        "division": request.division.model_dump(),
        "own_pixels": request.has_own_pixels,
        "matrix": request.matrix.model_dump(),
        "standing": request.standing,
    }
    write_bytes(request_of(request.config.name), json.dumps(content, indent=1).encode())


def load_request(path: Path) -> Request:
    """The request that `save_request` wrote."""
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Run the same command again.") from None
    files = UserFiles(saved["inputs"], saved["folders"])
    config = parse_config(saved["config"], whole=True)
    division = Division(**saved.get("division", {}))
    corrected = saved.get("corrections", ())
    matrix = MatrixPlan(**saved.get("matrix", {}))
    request = Request(config, files, corrected, saved.get("siblings", False), division, saved.get("own_pixels"), matrix)
    return replace(request, standing=saved.get("standing", {}))
