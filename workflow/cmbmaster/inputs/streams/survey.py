"""The sizes of time-ordered data that their observation matrix depends on, and what that matrix would cost.

They are needed to plan the jobs. Until the pointing is reduced, a look at a few streams tells them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmbmaster.config.base import Model
from cmbmaster.config.experiment import Experiment
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.skies import distinct_optics
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.instrument.runs import pixel_runs
from cmbmaster.mapmaking.matrix.costs import MatrixCosts, MatrixSizes, matrix_costs
from cmbmaster.sphere.frames import rotate
from cmbmaster.store.manifest import read_attributes, read_counts

_MOST_STREAMS = 64
_FEWEST_STREAMS = 8
_ENOUGH_SAMPLES = 1 << 24
_STEPS = 0.7548776662, 0.5698402910  # multiples of this pair spread evenly over a square, however few are taken


class Survey(Model):
    """The sizes of time-ordered data.

    Attributes
    ----------
    pixels
        The number that the data see.
    samples
        Those of all detectors.
    segment_samples
        Those of a typical stream.
    runs_per_sample
        How often a stream goes into another pixel.
    terms
        The number of functions that the detectors' beams are mixtures of.
    """

    pixels: int
    samples: float
    segment_samples: int
    sample_rate_hz: float
    runs_per_sample: float
    terms: int = 1


def matrix_costs_of(experiment: Experiment, sizes: Survey, **changes: Any) -> MatrixCosts:
    """Return what the matrices of data of these `sizes` cost, with any `changes` to those."""
    matrix_sizes = MatrixSizes(
        **sizes.model_dump() | changes,
        detectors=len(experiment.detectors),
        nfields=experiment.nfields,
        filters=[step.model_dump() for step in experiment.time_filters],
        maps=len(experiment.map_names),
        own_flags=experiment.data.tod is not None,
    )
    return matrix_costs(matrix_sizes)


def survey(experiment: Experiment, files: UserFiles, pointing: Path | None, memory_gb: float) -> Survey:
    """Return the sizes of the data, from the store of their `pointing` or else from a few of their streams.

    No more is read once there are so many pixels that `memory_gb` would not hold a byte for each pair.
    """
    most_pixels = math.isqrt(int(1e9 * memory_gb))
    sizes = _of_store(pointing) if pointing else _of_streams(experiment, files, most_pixels)
    if sizes.pixels > most_pixels or not experiment.beams_differ:
        return sizes

    from cmbmaster.mapmaking.skies import beam_basis

    optics, _ = distinct_optics(list(experiment.observers.items()), experiment.sky, files)
    _, functions = beam_basis(np.array([each.bl for each in optics]))
    return sizes.model_copy(update={"terms": len(functions)})


def _of_store(pointing: Path) -> Survey:
    attrs = read_attributes(pointing) or {}
    if "summary" in attrs:
        samples, streams, runs = (attrs["summary"][name] for name in ("samples", "streams", "runs"))
    else:
        lengths = read_counts(pointing, "samples")
        samples, streams = sum(lengths), len(lengths)
        runs = attrs.get("runs") or attrs["shapes"]["run_pixel"][0]
    return Survey(
        pixels=attrs["shapes"]["pixel"][0],
        samples=samples,
        segment_samples=samples // streams,
        sample_rate_hz=attrs["sample_rate_hz"],
        runs_per_sample=runs / samples,
    )


def _of_streams(experiment: Experiment, files: UserFiles, most_pixels: int) -> Survey:
    """Estimate the sizes from the pointing of a few streams, which are spread over the segments and the detectors."""
    reader = open_samples(experiment, files)
    pixelisation = experiment.sky.pixelisation
    detectors = {}
    for segment in _spread(reader.segments):
        detectors[segment] = [name for name in reader.detectors(segment) if name in experiment.detectors]

    sightings = [np.zeros(0, int)]
    counts = np.zeros(0, int)  # for each pixel, of the streams that have seen it
    lengths = []
    runs = 0
    for segment, name in _chosen(detectors):
        samples = reader.read(segment, name, angles=False)
        lon, lat, _ = rotate(samples.lon_deg, samples.lat_deg, None, reader.frame, experiment.sky.frame or reader.frame)
        run_pixels, _ = pixel_runs(pixelisation, lon, lat, samples.flags)
        runs += len(run_pixels)
        sightings.append(np.unique(run_pixels[run_pixels >= 0]))
        counts = np.unique(np.concatenate(sightings), return_counts=True)[1]
        lengths.append(len(lon))
        if len(counts) > most_pixels or (len(lengths) >= _FEWEST_STREAMS and sum(lengths) > _ENOUGH_SAMPLES):
            break

    # The more pixels only one stream has seen, the more the unread ones add: this is the jackknife of second order.
    streams = max(1, len(reader.segments) * np.mean([len(names) for names in detectors.values()]))
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    unseen = max(once, 2 * once - twice) * (1 - len(lengths) / streams)
    length = int(np.mean(lengths or [1]))
    return Survey(
        pixels=max(1, min(math.ceil(len(counts) + unseen), pixelisation.npix)),
        samples=streams * length,
        segment_samples=length,
        sample_rate_hz=reader.sample_rate_hz,
        runs_per_sample=max(runs, 1) / max(sum(lengths), 1),
    )


def _spread(segments: Sequence[str]) -> list[str]:
    """Return some of the `segments`, in an order in which any first few are spread over all of them."""
    places = (int(number * _STEPS[0] % 1 * len(segments)) for number in range(4 * _MOST_STREAMS))
    return [segments[place] for place in dict.fromkeys(places)][:_MOST_STREAMS]


def _chosen(detectors: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, str]]:
    """Yield distinct streams, given the `detectors` of each segment. It goes round the segments."""
    left = {segment: list(names) for segment, names in detectors.items()}
    count = 0
    while any(left.values()):
        for segment, names in left.items():
            if names and count < _MOST_STREAMS:
                yield segment, names.pop(int(count * _STEPS[1] % 1 * len(names)))
                count += 1
        if count == _MOST_STREAMS:
            return
