"""The maps of the data."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.measuring import splits_of
from cmbmaster.atomic import replacing
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputWarning
from cmbmaster.inputs import identities
from cmbmaster.inputs.grids import Preparation
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import shares
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import Sums
from cmbmaster.store.variables import put_pixelisation, read_pixelisation

if TYPE_CHECKING:
    from cmbmaster.inputs.streams.samples import DataSamples
    from cmbmaster.inputs.streams.timeline import Timeline
    from cmbmaster.mapmaking.streams import Stream

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int

    def identity(self) -> dict[str, Any]:
        mock = identities.mock_data(self.experiment, self.seed) if self.experiment.data.simulate else {}
        flips = {"sign_flips": self.experiment.sign_flips} if self.experiment.sign_flips else {}
        return identities.processing(self.experiment) | mock | flips


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment, coverage = settings.experiment, inputs["coverage"]
    with output.write() as store:
        if experiment.maps:
            _put_files(store, inputs, experiment)
        else:
            maps = np.where(coverage["usable"][:, None], _from_samples(store, inputs, settings), np.nan)
            _write_fits(output, coverage, maps)
            maps = Preparation.of(experiment, inputs.files, coverage).of_all(maps, experiment.axes.splits)
            store.put("maps", "map component pixel", maps, "uK")
        store.put("map", "map", experiment.map_names)
        store.put("pixel", "pixel", coverage["pixel"])
        put_pixelisation(store, read_pixelisation(coverage))
        store.attrs["frame"] = coverage.attrs["frame"]


def _put_files(store: Writer, inputs: Inputs, experiment: Experiment) -> None:
    """One file at a time. A map in splits is their mean, and `differences` has the others less the first."""
    from cmbmaster.inputs.maps.files import read_user_map

    pixels, frame = inputs["coverage"]["pixel"], inputs["coverage"].attrs["frame"]
    grid, prepared = read_pixelisation(inputs["coverage"]), Preparation.of(experiment, inputs.files, inputs["coverage"])
    splits, shape = splits_of(experiment.axes), (experiment.nfields, len(pixels))
    maps = store.create("maps", "map component pixel", (len(experiment.maps), *shape), float, units="uK")
    if count := sum(splits.counts) - len(splits.counts):
        differences = store.create("differences", "difference component pixel", (count, *shape), np.float32, 1, "uK")

    def read(name: str, file: str) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the coverage has given them
            values = read_user_map(experiment, name, inputs.files.path(file), frame, grid).values
        return prepared(
            values if len(pixels) == values.shape[1] else values[:, pixels], experiment.map_names.index(name)
        )

    for index, (name, each) in enumerate(experiment.maps.items()):
        first = read(name, each.files[0])
        mean = first.copy() if each.splits else first
        for place, file in zip(splits.differences(index), each.files[1:], strict=True):
            difference = read(name, file)
            difference -= first
            differences[place] = difference.astype(np.float32)
            difference /= len(each.files)
            mean += difference
            del difference
        del first
        maps[index] = mean


def _opened(
    inputs: Inputs, experiment: Experiment, seed: int, share: Share | None = None
) -> "tuple[Timeline, list[Stream], DataSamples]":
    from cmbmaster.inputs.streams.processing import streams_to_map
    from cmbmaster.inputs.streams.samples import DataSamples

    timeline, theory = shares.timeline_of(inputs, experiment), inputs["sky"]["cl"] if experiment.data.simulate else None
    streams = streams_to_map(timeline, inputs["coverage"], inputs["noise_model"])
    return timeline, streams, DataSamples(timeline, seed, theory, share)


def sums_of(
    inputs: Inputs, experiment: Experiment, seed: int, share: Share | None = None
) -> Iterator[tuple[str, NDArray]]:
    """As `data_sums`, for all the data or for a `share`."""
    from cmbmaster.inputs.streams.data_sums import data_sums

    return data_sums(*_opened(inputs, experiment, seed, share))


def dims_of(name: str) -> str:
    """The axes of one of those sums."""
    return f"map component {'component_2 ' * name.startswith('weights')}pixel"


def _from_samples(store: Writer, inputs: Inputs, settings: Settings) -> NDArray:
    """The maps (map, component, pixel). The sums of any groups of segments go into the `store`."""
    experiment, inverse = settings.experiment, inputs["coverage"]["inverse"]
    if experiment.mapmaker.kind == "gls":
        from cmbmaster.inputs.streams.processing import new_mapmaker
        from cmbmaster.mapmaking.observe import map_data

        _, streams, data = _opened(inputs, experiment, settings.seed)
        samples = ((streams[index], pointing, signal) for index, pointing, signal in data.read(range(len(streams))))
        return map_data(samples, new_mapmaker(experiment.mapmaker, inverse, 1))[..., 0].transpose(0, 2, 1)
    if parts := shares.parts_of(inputs):
        sums = Sums(parts)
        found: Iterator[tuple[str, NDArray]] = ((name, sums.read(name)) for name in sums.dims)
    else:
        found = sums_of(inputs, experiment, settings.seed)
    for name, values in found:
        if name == "sums":
            maps = np.einsum("mpij,mjp->mip", inverse, values)
        else:
            store.put(name, dims_of(name), values.astype(np.float32) if name.startswith("weights") else values)
    return np.asarray(maps)


def _write_fits(output: Output, coverage: Store, maps: NDArray) -> None:
    from cmbmaster.inputs.maps.files import write_on

    pixels, grid, frame = coverage["pixel"], read_pixelisation(coverage), coverage.attrs["frame"]
    for path, values, keep in zip(output.files["maps"], maps, coverage["usable"], strict=True):
        with replacing(path) as scratch:
            write_on(grid, scratch, values[:, keep], pixels[keep], frame=frame)
    for path, counts in zip(output.files["hits"], coverage["hits"], strict=True):
        with replacing(path) as scratch:
            write_on(grid, scratch, counts[None], pixels, frame=frame, units="hits")
