"""How many realisations are held in memory at once.

These numbers set the order of float32 sums and the size of siblings' families, so they shape results: they depend
neither on the machine nor on the model of costs. A lane is the room that one sky takes in the map-maker's arrays.
"""

from cmbmaster.config.experiment import PER_FIELD, Experiment
from cmbmaster.instrument.siblings import ARRAY_SIZE, MAX_SIZE, SMALL_SIZE

BATCH_BYTES = 600 << 20
PREPARED_BYTES = 450 << 20  # of pointing and filters, which a job keeps from one batch to the next
GROUP_BYTES = 300 << 20  # of the maps that sibling realisations are added up from
ARRAY_GROUP_BYTES = 1 << 30  # the same for an array, whose draws cost as much for one as for 16


def skies_per_realisation(experiment: Experiment, kind: str) -> int:
    """Return the number of skies in one realisation of a `kind`: one, or one for each of T, E and B."""
    return experiment.nfields if kind in PER_FIELD else 1


def lane_bytes(experiment: Experiment, npix: int) -> int:
    """Return the memory of one sky of `npix` pixels while it is mapped: its sums, its maps and its smoothed copies."""
    beams = len({(str(detector.beam), detector.needs_positions) for detector in experiment.detectors.values()})
    if experiment.is_array:
        copies = min(4, beams) + 1  # each beam's sky is a sum of a few
    elif experiment.maps_add_up:
        copies = min(2, beams)  # the beams take turns
    else:
        copies = beams
    return npix * experiment.nfields * (32 * len(experiment.map_names) + 12 * max(1, copies))


def _group_bytes(experiment: Experiment, npix: int) -> int:
    """Return the memory of the float32 maps of one group of streams in one draw."""
    return 4 * npix * experiment.nfields * len(experiment.map_names)


def group_room(experiment: Experiment) -> int:
    """Return the bytes that the maps of groups of streams may take."""
    return ARRAY_GROUP_BYTES if experiment.is_array else GROUP_BYTES


def most_siblings(experiment: Experiment, npix: int) -> int:
    """Return the largest family: the number of groups of streams whose maps fit into memory for a batch of draws."""
    if experiment.is_array:
        draws, useful = 16, ARRAY_SIZE
    elif experiment.maps_add_up:
        draws, useful = 8, MAX_SIZE
    else:
        draws, useful = 8, SMALL_SIZE  # few are of use where each is mapped anew
    fitting = group_room(experiment) // (draws * _group_bytes(experiment, npix))
    return max(1, min(fitting, useful))


def families_at_once(experiment: Experiment, npix: int, size: int) -> int:
    """Return how many draws of `size` groups are made and held together."""
    fitting = group_room(experiment) // (size * _group_bytes(experiment, npix))
    if fitting > 4:
        fitting -= fitting % 4
    return max(1, min(fitting, lanes_within(lane_bytes(experiment, npix), 16)))


def batch_size(experiment: Experiment, kind: str, npix: int) -> int:
    """Return how many realisations of a `kind` are mapped at once, on `npix` pixels."""
    if kind != "noise" and any(detector.needs_positions for detector in experiment.detectors.values()):
        return 1  # each convolved sky is large
    if kind == "signal_noise" and experiment.has_splits:
        npix *= max(experiment.axes.splits)

    if experiment.mapmaker.kind == "gls":
        most = 16
    elif experiment.is_array:
        most = 96  # each batch expands an array's boresight anew
    else:
        most = 32
    lanes = lanes_within(lane_bytes(experiment, npix), most)
    return max(1, lanes // skies_per_realisation(experiment, kind))


def matrix_batch_size(experiment: Experiment, kind: str, npix: int) -> int:
    """Return how many realisations of a `kind` go through the observation matrix at once. It is read for each batch."""
    sky_bytes = npix * experiment.nfields * (12 * len(experiment.map_names) + 20)
    return max(1, lanes_within(sky_bytes, 1536) // skies_per_realisation(experiment, kind))


def lanes_within(bytes_each: int, most: int = 32) -> int:
    """Return how many skies of `bytes_each` fit into a batch, up to `most`."""
    lanes = min(most, BATCH_BYTES // bytes_each)
    for multiple in (16, 4):  # the widths of the spline kernels and of the FFTs
        if lanes > multiple:
            lanes -= lanes % multiple
    return lanes
