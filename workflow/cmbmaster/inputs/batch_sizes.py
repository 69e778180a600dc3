"""How many realisations are held in memory at once.

These numbers set the order of float32 sums and the size of siblings' families, so they shape results: they depend
neither on the machine nor on the model of costs.
"""

from cmbmaster.config.experiment import PER_FIELD, Experiment
from cmbmaster.instrument.siblings import MAX_SIZE, SMALL_SIZE

BATCH_BYTES = 600 << 20
PREPARED_BYTES = 450 << 20  # of pointing and filters, which a job keeps from one batch to the next
GROUP_BYTES = 300 << 20  # of the maps that sibling realisations are added up from


def skies_per_realisation(experiment: Experiment, kind: str) -> int:
    return experiment.nfields if kind in PER_FIELD else 1


def lane_bytes(experiment: Experiment, npix: int) -> int:
    """What one sky costs while it is mapped: its sums, its maps and a copy for each beam."""
    beams = {(str(each.beam), each.needs_positions) for each in experiment.detectors.values()}
    held = min(2, len(beams)) if experiment.maps_add_up else len(beams)  # they then take turns
    held = min(4, len(beams)) + 1 if experiment.is_array else held  # or are sums of a few
    return npix * experiment.nfields * (32 * len(experiment.map_names) + 12 * max(1, held))


def most_siblings(experiment: Experiment, npix: int) -> int:
    """The groups whose maps fit into memory, for eight draws. Where each sibling is mapped anew, few are of use."""
    fitting = GROUP_BYTES // (8 * 4 * npix * experiment.nfields * len(experiment.map_names))
    return max(1, min(fitting, MAX_SIZE if experiment.maps_add_up else SMALL_SIZE))


def families_at_once(experiment: Experiment, npix: int, size: int) -> int:
    """How many draws of `size` groups are made and held together."""
    fitting = GROUP_BYTES // (size * 4 * npix * experiment.nfields * len(experiment.map_names))
    return max(1, min(fitting - fitting % 4 or fitting, lanes_within(lane_bytes(experiment, npix), 16)))


def batch_size(experiment: Experiment, kind: str, npix: int) -> int:
    """The realisations that are mapped at once. It never depends on the machine, so that results do not either."""
    if kind != "noise" and any(each.needs_positions for each in experiment.detectors.values()):
        return 1  # each convolved sky is large
    if kind == "signal_noise" and experiment.has_splits:
        npix *= max(experiment.axes.splits)
    most = 96 if experiment.is_array else 32  # each batch expands an array's boresight anew
    lanes = lanes_within(lane_bytes(experiment, npix), 16 if experiment.mapmaker.kind == "gls" else most)
    return max(1, lanes // skies_per_realisation(experiment, kind))


def lanes_within(bytes_each: int, most: int = 32) -> int:
    """How many skies of this size fit into a batch."""
    lanes = min(most, BATCH_BYTES // bytes_each)
    for multiple in (16, 4):  # the widths of the spline kernels and of the FFTs
        if lanes > multiple:
            lanes -= lanes % multiple
    return lanes
