"""The data's own samples, whether measured or mock, and the maps that are made of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs.grids import Preparation, write_on
from cmbmaster.inputs.skies import distinct_optics, load_spectrum
from cmbmaster.inputs.streams.coverage import weights_of
from cmbmaster.inputs.streams.detectors import NoiseModels, detected_streams
from cmbmaster.inputs.streams.processing import air_of, new_mapmaker, prepared_segments, streams_to_map
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.runs import Pointing
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.instrument.siblings import group_of
from cmbmaster.job import Inputs, Output
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import observe
from cmbmaster.mapmaking.readouts import Mapmaker, MockArray, Readout, Recorded, mock_samples
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import Sums, put_sum
from cmbmaster.store.variables import read_pixelisation

KEPT_SAMPLES = 1 << 26


class DataSamples:
    """Reads the signal of each stream of the data, or simulates it if the data are a mock.

    Parameters
    ----------
    seed
        The run's seed.
    theory
        The C_ell of `sky.spectrum`, which saves computing them again for a mock sky.
    share
        The share that is read, if the timeline's files are only those that hold it.
    """

    def __init__(
        self, timeline: Timeline, seed: int, theory: NDArray | None = None, share: Share | None = None
    ) -> None:
        self._timeline = timeline
        self._theory = theory
        self._share = share
        self.seed = Seed(seed, "data", 0)

    def signal(self, index: int, pointing: Pointing) -> NDArray:
        """Return the samples, in µK, of the stream that has this `index` and `pointing`."""
        if self._timeline.experiment.data.simulate:
            streams, skies = self.mock
            return mock_samples(streams[index], pointing, skies, self.seed)
        signal = self._reader.read(*self._timeline.pointing.streams[index], angles=False).signal
        assert signal is not None
        return signal[: len(pointing)]

    def centred(self, indices: Sequence[int]) -> Callable[[], Iterator[tuple[Pointing, NDArray]]]:
        """Return a function that makes one pass over some streams, and may be called many times.

        It yields each stream's pointing and its signal: float32, less its mean, and 0 where flagged. The first
        `KEPT_SAMPLES` are read only once.
        """
        kept: dict[int, NDArray] = {}

        def streams() -> Iterator[tuple[Pointing, NDArray]]:
            samples = 0
            for index in indices:
                pointing = self._timeline.pointing.read(index)
                samples += len(pointing)
                signal = kept.get(index)
                if signal is None:
                    signal = self.signal(index, pointing)
                    signal = np.where(pointing.good, signal - signal[pointing.good].mean(), 0).astype(np.float32)
                    if samples <= KEPT_SAMPLES:
                        kept[index] = signal
                yield pointing, signal

        return streams

    @cached_property
    def _reader(self) -> SampleSource:
        return open_samples(self._timeline.experiment, self._timeline.files, self._share)

    @cached_property
    def mock(self) -> tuple[list[Stream], Skies]:
        """The streams of mock data as they really behave, and the sky that they see."""
        timeline = self._timeline
        experiment = timeline.experiment
        cl = self._theory
        if cl is None or experiment.mock_spectrum != experiment.sky.spectrum:
            key = "data.simulate.actual.spectrum"
            cl = load_spectrum(experiment.mock_spectrum, key, experiment.sky, timeline.files)

        detectors = [(f"detectors.{name}", actual) for name, actual in experiment.behaviours(actual=True).items()]
        optics, beam_of = distinct_optics(detectors, experiment.sky, timeline.files)
        patch = Patch(experiment.sky.pixelisation, timeline.pointing.pixels)
        skies = Skies(SkyModel.correlated(spectrum_root(cl)), [self.seed], optics, patch)
        return detected_streams(timeline, NoiseModels(timeline.files, None), beam_of, actual=True), skies


def put_data_maps(store: Writer, inputs: Inputs, output: Output, experiment: Experiment, seed: int) -> None:
    """Map all the data, and write the maps to the `store` and to FITS files. Sign flips add sums to the store."""
    coverage = inputs["coverage"]
    if experiment.mapmaker.kind == "gls":
        maps = _DataMapper(inputs, experiment, seed).solved(new_mapmaker(experiment.mapmaker, coverage["inverse"], 1))
    elif inputs.has("shares"):
        sums = Sums(inputs.shares())
        maps = _binned_maps(store, coverage, ((name, sums.read(name)) for name in sums.dims))
    else:
        maps = _binned_maps(store, coverage, _DataMapper(inputs, experiment, seed).sums())

    maps = np.where(coverage["usable"][:, None], maps, np.nan)
    _write_fits(output, coverage, maps)
    maps = Preparation.of(experiment, inputs.files, coverage).of_all(maps, experiment.axes.splits)
    store.put("maps", "map component pixel", maps, "uK")


def put_data_sums(store: Writer, inputs: Inputs, experiment: Experiment, seed: int, share: Share) -> None:
    """Write the filtered and binned sums of one `share`, for the rule `data_share`."""
    pixels = inputs["coverage"]["pixel"]
    store.put("pixel", "pixel", pixels)
    if len(pixels):
        for name, values in _DataMapper(inputs, experiment, seed, share).sums():
            put_sum(store, name, _dims_of(name), values)


def _dims_of(name: str) -> str:
    """Return the axes of one of the sums of the data."""
    if name.startswith("weights"):
        return "map component component_2 pixel"
    return "map component pixel"


def _binned_maps(store: Writer, coverage: Store, sums: Iterable[tuple[str, NDArray]]) -> NDArray:
    """Return the maps (map, component, pixel) of the named `sums`, and write those of any groups to the `store`."""
    for name, values in sums:
        if name == "sums":
            maps = np.einsum("mpij,mjp->mip", coverage["inverse"], values)
        elif name.startswith("weights"):
            store.put(name, _dims_of(name), values.astype(np.float32))
        else:
            store.put(name, _dims_of(name), values)
    return np.asarray(maps)


def _write_fits(output: Output, coverage: Store, maps: NDArray) -> None:
    pixels = coverage["pixel"]
    grid = read_pixelisation(coverage)
    frame = coverage.attrs["frame"]
    for path, values, usable in zip(output.files["maps"], maps, coverage["usable"], strict=True):
        with replacing(path) as scratch:
            write_on(grid, scratch, values[:, usable], pixels[usable], frame=frame)
    for path, hits in zip(output.files["hits"], coverage["hits"], strict=True):
        with replacing(path) as scratch:
            write_on(grid, scratch, hits[None], pixels, frame=frame, units="hits")


class _DataMapper:
    """Sends the data's samples, or those of a `share`, through the filters and the map-maker."""

    def __init__(self, inputs: Inputs, experiment: Experiment, seed: int, share: Share | None = None) -> None:
        self._experiment = experiment
        self._timeline = Timeline.of_job(inputs, experiment)
        self._streams = streams_to_map(self._timeline, inputs["coverage"], inputs["noise_model"])
        theory = inputs["sky"]["cl"] if experiment.data.simulate else None
        self._data = DataSamples(self._timeline, seed, theory, share)

    def solved(self, mapmaker: Mapmaker) -> NDArray:
        """Return the maps (map, component, pixel) that a `mapmaker` makes of all the streams, in µK."""
        return self._mapped(range(len(self._streams)), mapmaker)

    def sums(self) -> Iterator[tuple[str, NDArray]]:
        """Yield Pᵀ W F d (map, component, pixel) under the name `sums`.

        For sign flips, each group of segments first has its own `sums_<group>`, and its Pᵀ W P as `weights_<group>`.
        """
        flips = self._experiment.sign_flips
        if not flips:
            yield "sums", self._sums_of(range(len(self._streams)))
            return

        groups = defaultdict(list)
        for index, stream in enumerate(self._streams):
            groups[group_of(self._timeline.positions[stream.segment], flips.groups)].append(index)
        total = np.zeros(())
        for group, indices in sorted(groups.items()):
            sums = self._sums_of(indices)
            total = total + sums
            yield f"sums_{group}", sums
            matrices = weights_of(self._timeline, self._streams, indices).matrices
            yield f"weights_{group}", matrices.transpose(0, 2, 3, 1).astype(np.float32)
        yield "sums", total

    def _sums_of(self, indices: Sequence[int]) -> NDArray:
        experiment = self._experiment
        shape = len(experiment.map_names), len(self._timeline.pointing.pixels), experiment.nfields
        return self._mapped(indices, BinnedMaps(identities(*shape), 1))  # unit weights leave the sums undivided

    def _mapped(self, indices: Sequence[int], mapmaker: Mapmaker) -> NDArray:
        """Return the maps (map, component, pixel) that a `mapmaker` makes of the streams with these `indices`."""
        experiment = self._experiment
        data = self._data
        streams = self._streams
        readout: Readout = Recorded(data.signal)
        if experiment.data.simulate and experiment.is_array:
            actual, skies = data.mock
            readout = MockArray(1, skies, NoiseDraws([data.seed], [data.seed], shortcuts=True), air=air_of(experiment))
            pairs = zip(actual, streams, strict=True)
            streams = [replace(stream, weight=modelled.weight, maps=modelled.maps) for stream, modelled in pairs]
        maps = observe(prepared_segments(self._timeline, streams, indices), readout, mapmaker)
        return maps[..., 0].transpose(0, 2, 1)
