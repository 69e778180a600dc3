"""Time-ordered data and their detectors in a few labelled lines, for `cmbmaster check` and the report."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.instrument import Detector
from cmbmaster.config.model import Config
from cmbmaster.config.processing import DemodulationFilter, NotchFilter, PassFilter, PluginFilter
from cmbmaster.errors import some
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.batch_sizes import batch_size, skies_per_realisation
from cmbmaster.inputs.description import Rows, Trial, span
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.store.pointing_summary import extent_of

MOST_LISTED = 8  # more detectors than this are summarised


def spread(values: Iterable[float], unit: str = "") -> str:
    """Return the range and the median of some values in words, such as "10 to 14 arcmin, median 13"."""
    low, median, high = (f"{value:.4g}" for value in np.percentile(list(values), [0, 50, 100]))
    if low == high:
        return f"{low} {unit}".strip()
    return f"{low} to {high} {unit}".strip() + f", median {median}"


def sample_rows(trial: Trial) -> Rows:
    """Yield lines on where the samples come from, how many there are, and what is done with them."""
    config = trial.config
    pointing = trial.store("pointing")
    if config.data.simulate:
        yield "source", f"a mock {config.data.simulate.scan.kind} scan"
    else:
        yield from _file_rows(config, trial.files, pointing["samples"].sum())

    extent = extent_of(pointing)
    total = extent["samples"]
    rate = pointing.attrs["sample_rate_hz"]
    names = list(dict.fromkeys(pointing.labels("segment")))
    lengths = span(extent["shortest"], extent["longest"])
    yield "sample rate", f"{rate:g} Hz"
    yield "segments", f"{len(names)} ({names[0]} to {names[-1]}), of {lengths} samples"
    yield "samples", f"{total:,} over all detectors ({trial.duration(total / rate)})"
    yield "flagged", f"{1 - pointing['good_samples'].sum() / total:.2%} of these"

    shares = trial.share_samples
    if shares:
        yield "shares", f"{len(shares):,} with jobs of their own, of {span(min(shares), max(shares))} samples"
    yield "map-making", ", ".join([*(str(step.kind) for step in config.filters), f"{config.mapmaker.kind} maps"])


def _file_rows(config: Config, files: UserFiles, kept: int) -> Rows:
    """Yield lines on the files of samples, if all are still there. So many of their samples were `kept`."""
    from cmbmaster.inputs.streams.scans import open_samples, stream_lengths

    assert config.data.tod is not None
    paths = files.paths(config.data.tod.file)
    if not all(path.exists() for path in paths):
        return
    samples = open_samples(config, files)
    others = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    yield "source", f"{paths[0]}{others}"

    saved = sum(length for _, length in stream_lengths(config, samples))
    yield "as saved", f"units {getattr(samples, 'units', 'uK')}, frame {samples.frame}, {saved:,} samples"
    if saved != kept:
        yield "left out", f"{saved - kept:,} samples: segments flagged throughout, and ends cut for fast transforms"


def detector_rows(trial: Trial) -> Rows:
    """Yield a line on each detector or, if they are many, a summary of them all."""
    config = trial.config
    weights = trial.store("coverage")["weight"]
    if len(config.detectors) > MOST_LISTED:
        yield from _focal_plane_rows(config, trial.files)
        yield "weights", spread(weights / weights.mean(), "times their mean")
        yield "beam at lmax", spread(trial.store("sky")["bl"][:, 0, -1])
        return

    yield from _table_rows(config, trial.files)
    noise_model = trial.store("noise_model").attrs
    for index, (name, detector) in enumerate(config.detectors.items()):
        if name in config.estimated_detectors and name not in noise_model["estimates"]:
            noise = "noise to be estimated"
        elif name in noise_model["white"]:
            noise = f"NET {np.sqrt(noise_model['white'][name]):.4g} uK sqrt(s)"
        else:
            noise = "noiseless"
        beam = trial.beam_in_words(index, detector.beam)
        yield name, f"weight {weights[index] / weights.sum():.3g}, {beam}, {noise}"


def outline_rows(config: Config, files: UserFiles) -> Rows:
    """Yield what the config alone tells of a focal plane, once any files of samples have passed their first checks."""
    if config.data.tod:
        from cmbmaster.inputs.streams.scans import open_samples

        open_samples(config, files)  # it reads their headers, and holds their lengths to the limits
    if config.focal_plane or len(config.detectors) > MOST_LISTED:
        yield from _focal_plane_rows(config, files)


def _focal_plane_rows(config: Config, files: UserFiles) -> Rows:
    """Yield a summary of the detectors that needs no more than the config."""
    yield from _table_rows(config, files)
    yield from described(config.detectors, placed=bool(config.data.simulate))


def _table_rows(config: Config, files: UserFiles) -> Rows:
    if config.focal_plane:
        yield "focal plane", some([str(path) for path in files.paths(config.focal_plane.file)], 1)


def described(detectors: Mapping[str, Detector], *, placed: bool) -> Rows:
    """Yield lines that summarise all the `detectors`. Their offsets count only if they are `placed` in a mock scan."""
    everyone = list(detectors.values())
    yield "detectors", f"{len(everyone):,}: {some(detectors, 3)}"
    if placed:
        offsets = {detector.offset_deg for detector in everyone}
        furthest = max(np.hypot(*offset) for offset in offsets)
        yield "positions", f"{len(offsets):,}, up to {furthest:.3g} deg from the boresight"

    angles = sorted({detector.angle_deg % 180 for detector in everyone})
    if len(angles) > 6:
        yield "angles", f"{len(angles):,} angles"
    elif placed or any(angles):
        yield "angles", ", ".join(f"{angle:.4g}" for angle in angles) + " deg"
    yield "efficiency", spread(detector.efficiency for detector in everyone)
    yield from _beam_rows(everyone)
    yield from _noise_rows(everyone)

    effects = ("glitches", "pickup", "hwp_signal", "pointing_error")
    counts = Counter(key for detector in everyone for key in effects if getattr(detector, key))
    if counts:
        yield "systematics", ", ".join(f"{key.replace('_', ' ')} in {count:,}" for key, count in counts.items())


def _unless_all(count: int, total: int) -> str:
    return "" if count == total else f" ({count:,} of them)"


def _beam_rows(detectors: Sequence[Detector]) -> Rows:
    total = len(detectors)
    beams = [detector.beam for detector in detectors if detector.beam]
    widths = [beam.fwhm_arcmin for beam in beams if beam.fwhm_arcmin is not None]
    ratios = [beam.ellipticity for beam in beams if beam.ellipticity != 1]
    files = [beam.file for beam in beams if beam.file]

    if widths:
        yield "beam FWHM", spread(widths, "arcmin") + _unless_all(len(widths), total)
    if ratios:
        yield "ellipticity", spread(ratios) + _unless_all(len(ratios), total)
    if files:
        yield "beam files", some(dict.fromkeys(files), 3) + _unless_all(len(files), total)
    if len(beams) < total:
        yield "no beam", f"{total - len(beams):,} of them"


def _noise_rows(detectors: Sequence[Detector]) -> Rows:
    total = len(detectors)
    noises = [detector.noise for detector in detectors if detector.noise]
    levels = [noise.net_uk_sqrt_s for noise in noises if noise.net_uk_sqrt_s]
    red = [noise for noise in noises if noise.knee_hz]
    origins = [str(noise.file or noise.plugin) for noise in noises if noise.file or noise.plugin]
    estimated = sum(noise.estimate for noise in noises)

    if len(levels) == total:
        yield "NET", f"{spread(levels, 'uK sqrt(s)')}; together {np.sum(np.power(levels, -2.0)) ** -0.5:.4g}"
    elif levels:
        yield "NET", spread(levels, "uK sqrt(s)") + _unless_all(len(levels), total)
    if red:
        yield "knee", spread((noise.knee_hz for noise in red), "Hz") + _unless_all(len(red), total)
        yield "slope", spread(noise.slope for noise in red)
    if origins:
        yield "noise from", some(dict.fromkeys(origins), 3) + _unless_all(len(origins), total)
    if estimated:
        yield "noise", "estimated from the data" + _unless_all(estimated, total)
    if len(noises) < total:
        yield "noiseless", f"{total - len(noises):,} of them"


def abridged(settings: Any, where: str) -> Any:
    """Return a config's JSON with each long list of detectors replaced by their number, and `where` they are listed."""
    if not isinstance(settings, dict):
        return settings
    shorter = {}
    for key, value in settings.items():
        if key == "detectors" and isinstance(value, dict | list) and len(value) > MOST_LISTED:
            shorter[key] = f"{len(value):,} of them, listed in {where}"
        else:
            shorter[key] = abridged(value, where)
    return shorter


def speed_rows(trial: Trial) -> Rows:
    """Yield lines on the settings that keep realisations off the fast path, and on how their noise is drawn."""
    config = trial.config
    timeline = Timeline(config, trial.store("pointing"), trial.files)
    slow = list(slow_paths(timeline, config.monte_carlo.per_job))
    beams = trial.store("sky").shape("bl")[0]
    if beams > MOST_LISTED and not config.is_array:
        slow.append(("beams", f"each sky is made anew for each of {beams:,} beams. Let detectors share them"))
    for key, cost in slow:
        yield key, f"slow path: {cost}"
    if not slow:
        yield "samples", "on the fast path"

    if config.sign_flips:
        groups = min(config.sign_flips.groups, len(timeline.segments))
        yield "noise", f"from the data, by signs on {groups} groups of segments"
    elif trial.has_siblings:
        yield "noise", "each draw gives several sibling realisations"
    elif trial.forgoes_siblings:
        yield "noise", "a draw for each realisation, as for those stored. `monte_carlo.siblings: true` starts again"
    elif config.has_noise:
        yield "noise", "a draw for each realisation"


def slow_paths(timeline: Timeline, per_job: int) -> Rows:
    """Yield each key of the config that keeps realisations off the fast path, and what it costs."""
    from cmbmaster.mapmaking.binned import MIN_VECTOR_BATCH
    from cmbmaster.mapmaking.readouts import LONGEST_WIDE

    experiment = timeline.experiment
    if experiment.mapmaker.kind == "gls":
        yield "mapmaker.kind", "each realisation's map is solved for by iteration"
    yield from _slow_filters(experiment, timeline.longest, timeline.pointing.sample_rate_hz)

    shaped = [name for name, detector in experiment.detectors.items() if detector.needs_positions]
    if shaped:
        cost = "a shaped beam or a pointing error reads each sky at every sample, one at a time"
        yield f"detectors.{shaped[0]}", cost
    elif _fewest_skies_at_once(experiment, len(timeline.pointing.pixels)) < MIN_VECTOR_BATCH:
        cost = "few of these maps fit into memory at once. It is quicker with fewer pixels or splits"
        if not experiment.maps_add_up:
            cost += ", or with fewer distinct beams"
        yield "sky.nside", cost
    elif per_job < MIN_VECTOR_BATCH:
        yield "monte_carlo.per_job", "a job takes 16 skies as quickly as one, and prepares every segment anew"

    if timeline.longest > LONGEST_WIDE and not experiment.is_array:
        cost = f"segments of over {LONGEST_WIDE:,} samples are filtered 4 realisations at a time, not 16. Cut them"
        yield "data", cost


def _fewest_skies_at_once(experiment: Experiment, npix: int) -> int:
    kinds = "signal", "signal_noise"
    return min(batch_size(experiment, kind, npix) * skies_per_realisation(experiment, kind) for kind in kinds)


def _slow_filters(experiment: Experiment, length: int, sample_rate_hz: float) -> Rows:
    from cmbmaster.inputs.streams.processing import fourier_filter
    from cmbmaster.mapmaking.splines import lowpass_kernel

    for index, step in enumerate(experiment.filters):
        if isinstance(step, DemodulationFilter):
            return  # what follows has few samples
        if isinstance(step, PluginFilter):
            yield f"filters.{index}", "a plugin is called for each realisation and stream"
        elif isinstance(step, PassFilter | NotchFilter):
            has_splines = lowpass_kernel((fourier_filter(step),), length, sample_rate_hz)
            if not has_splines:
                yield f"filters.{index}", "it alters high frequencies, which takes two FFTs of each stream of every sky"
