"""Detectors' noise spectra from their own data: in each stretch of segments, and then pooled."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import about
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.noise import TabulatedNoise
from cmbmaster.store.stores import Store, Writer

_FIT = ("net_uk_sqrt_s", "knee_hz", "slope")


@dataclass(frozen=True)
class Estimate:
    """The `power` (row, frequency) in µK² s: one row for all the `segments`, or one for each.

    `fit` has the parameters of the nearest white and 1/f noise, and `samples` is how many it rests on.
    """

    frequency_hz: NDArray
    power: NDArray
    segments: list[str]
    fit: Mapping[str, float]
    samples: int

    @property
    def mean(self) -> TabulatedNoise:
        return TabulatedNoise(self.frequency_hz, self.power.mean(axis=0))


def estimates_in(
    timeline: Timeline, detectors: Sequence[str], seed: int, first: int, share: Share | None = None
) -> dict[str, Estimate]:
    """From the streams of a `timeline`, whose stretch begins at the segment `first`. Its files may be a `share`'s."""
    from cmbmaster.inputs.streams.samples import DataSamples
    from cmbmaster.mapmaking.noise_estimate import estimate_noise

    experiment, reader, data, found = (
        timeline.experiment,
        timeline.pointing,
        DataSamples(timeline, seed, share=share),
        {},
    )
    for name in detectors:
        noise = experiment.detectors[name].noise
        assert noise is not None
        if not (mine := [index for index, (_, detector) in enumerate(reader.streams) if detector == name]):
            continue
        with about(f"detectors.{name}.noise.estimate"):
            estimate = estimate_noise(
                data.centred(mine),
                reader.lengths[mine].tolist(),
                reader.sample_rate_hz,
                (len(reader.pixels), experiment.nfields),
                per_segment=noise.per_segment,
                seed=seed,
                purpose=[name] * (len(experiment.estimated_detectors) > 1) + [f"from {first}"] * (first > 0),
            )
        frequency_hz, power = estimate.table()
        segments, rows = [reader.streams[index][0] for index in mine], power if noise.per_segment else power[:1]
        found[name] = Estimate(frequency_hz, rows, segments, vars(estimate.fit()), int(reader.lengths[mine].sum()))
    return found


def pooled(estimates: Sequence[Estimate], *, per_segment: bool) -> Estimate:
    """One detector's, over all its stretches, at the frequencies of the longest."""
    if len(estimates) == 1:
        return estimates[0]
    samples = [each.samples for each in estimates]
    frequency_hz = estimates[int(np.argmax(samples))].frequency_hz
    rows = np.array(
        [TabulatedNoise(each.frequency_hz, row).power(frequency_hz) for each in estimates for row in each.power]
    )
    return Estimate(
        frequency_hz,
        rows if per_segment else np.average(rows, axis=0, weights=samples)[None],
        [segment for each in estimates for segment in each.segments],
        {key: float(np.average([each.fit[key] for each in estimates], weights=samples)) for key in _FIT},
        sum(samples),
    )


def put_estimates(store: Writer, estimates: Mapping[str, Estimate]) -> None:
    store.attrs["estimates"] = {}
    for number, (name, each) in enumerate(estimates.items()):
        array = f"estimate_{number}"
        store.put(array, f"{array}_row {array}_frequency", np.vstack([each.frequency_hz, each.power]))
        store.attrs["estimates"][name] = {
            "array": array,
            "segments": each.segments,
            "samples": each.samples,
            **each.fit,
        }


def read_estimates(store: Store) -> Iterable[tuple[str, Estimate]]:
    """The inverse of `put_estimates`."""
    for name, each in store.attrs["estimates"].items():
        table = store[each["array"]]
        yield name, Estimate(table[0], table[1:], each["segments"], {key: each[key] for key in _FIT}, each["samples"])
