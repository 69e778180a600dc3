"""The settings that keep realisations of time-ordered data off the fast path."""

from collections.abc import Iterator

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import DemodulationFilter, NotchFilter, PassFilter, PluginFilter
from cmbmaster.inputs.batch_sizes import batch_size, skies_per_realisation
from cmbmaster.inputs.streams.timeline import Timeline


def slow_paths(timeline: Timeline, per_job: int) -> Iterator[tuple[str, str]]:
    """Each such key of the config, and what it costs."""
    from cmbmaster.mapmaking.binned import MIN_VECTOR_BATCH
    from cmbmaster.mapmaking.observe import LONGEST_WIDE

    experiment, longest = timeline.experiment, timeline.longest
    if experiment.mapmaker.kind == "gls":
        yield "mapmaker.kind", "each realisation's map is solved for by iteration"
    yield from _of_filters(experiment, longest, timeline.pointing.sample_rate_hz)
    shaped = [name for name, each in experiment.detectors.items() if each.needs_positions]
    if shaped:
        yield (
            f"detectors.{shaped[0]}",
            "a shaped beam or a pointing error reads each sky at every sample, one at a time",
        )
    elif min(_skies_at_once(experiment, len(timeline.pointing.pixels))) < MIN_VECTOR_BATCH:
        beams = "" if experiment.maps_add_up else ", or with fewer distinct beams"
        yield (
            "sky.nside",
            f"few of these maps fit into memory at once. It is quicker with fewer pixels or splits{beams}",
        )
    elif per_job < MIN_VECTOR_BATCH:
        yield "monte_carlo.per_job", "a job takes 16 skies as quickly as one, and prepares every segment anew"
    if longest > LONGEST_WIDE and not experiment.is_array:
        yield (
            "data",
            f"segments of over {LONGEST_WIDE:,} samples are filtered 4 realisations at a time, not 16. Cut them",
        )


def _skies_at_once(experiment: Experiment, npix: int) -> list[int]:
    kinds = "signal", "signal_noise"
    return [batch_size(experiment, kind, npix) * skies_per_realisation(experiment, kind) for kind in kinds]


def _of_filters(experiment: Experiment, length: int, sample_rate_hz: float) -> Iterator[tuple[str, str]]:
    from cmbmaster.inputs.streams.processing import fourier_filter
    from cmbmaster.mapmaking.splines import lowpass_kernel

    for index, step in enumerate(experiment.filters):
        if isinstance(step, DemodulationFilter):
            return  # what follows has few samples
        if isinstance(step, PluginFilter):
            yield f"filters.{index}", "a plugin is called for each realisation and stream"
        elif isinstance(step, PassFilter | NotchFilter) and not lowpass_kernel(
            (fourier_filter(step),), length, sample_rate_hz
        ):
            yield f"filters.{index}", "it alters high frequencies, which takes two FFTs of each stream of every sky"
