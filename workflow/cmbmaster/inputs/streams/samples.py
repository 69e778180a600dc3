"""The data's samples, whether measured or mock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.inputs.skies import distinct_optics, load_spectrum
from cmbmaster.inputs.streams.detectors import NoiseModels, detected_streams
from cmbmaster.inputs.streams.scans import open_source
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.runs import Pointing
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.mapmaking.observe import mock_samples
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch

KEPT_SAMPLES = 1 << 26


class DataSamples:
    """`theory` saves computing `sky.spectrum` again for a mock sky. The timeline's files may be a `share`'s."""

    def __init__(
        self, timeline: Timeline, seed: int, theory: NDArray | None = None, share: Share | None = None
    ) -> None:
        self._timeline, self._theory, self._share = timeline, theory, share
        self.seed = Seed(seed, "data", 0)

    def read(self, indices: Iterable[int]) -> Iterator[tuple[int, Pointing, NDArray]]:
        """The index, pointing and signal of some streams."""
        for index, pointing in self._pointings(indices):
            yield index, pointing, self.signal(index, pointing)

    def centred(self, indices: Sequence[int]) -> Callable[[], Iterator[tuple[Pointing, NDArray]]]:
        """For many passes over a detector's streams: each is float32, less its mean, and 0 where flagged.

        The first `KEPT_SAMPLES` are read only once.
        """
        kept: dict[int, NDArray] = {}

        def streams() -> Iterator[tuple[Pointing, NDArray]]:
            samples = 0
            for index, pointing in self._pointings(indices):
                samples += len(pointing)
                if (signal := kept.get(index)) is None:
                    signal = self.signal(index, pointing)
                    signal = np.where(pointing.good, signal - signal[pointing.good].mean(), 0).astype(np.float32)
                    if samples <= KEPT_SAMPLES:
                        kept[index] = signal
                yield pointing, signal

        return streams

    def _pointings(self, indices: Iterable[int]) -> Iterator[tuple[int, Pointing]]:
        return ((index, self._timeline.pointing.read(index)) for index in indices)

    def signal(self, index: int, pointing: Pointing) -> NDArray:
        """One stream's (samples,), in µK."""
        if self._timeline.experiment.data.simulate:
            streams, skies = self.mock
            return mock_samples(streams[index], pointing, skies, self.seed)
        signal = self._source.read(*self._timeline.pointing.streams[index], angles=False).signal
        assert signal is not None
        return signal[: len(pointing)]

    @cached_property
    def _source(self) -> SampleSource:
        return open_source(self._timeline.experiment, self._timeline.files, self._share)

    @cached_property
    def mock(self) -> tuple[list[Stream], Skies]:
        """The streams as they really behave, and their sky."""
        timeline, cl = self._timeline, self._theory
        experiment, sky, files = timeline.experiment, timeline.experiment.sky, timeline.files
        if cl is None or experiment.mock_spectrum != sky.spectrum:
            cl = load_spectrum(experiment.mock_spectrum, "data.simulate.actual.spectrum", sky, files)
        detectors = [(f"detectors.{name}", each) for name, each in experiment.behaviours(actual=True).items()]
        optics, beam_of = distinct_optics(detectors, sky, files)
        patch = Patch(sky.pixelisation, timeline.pointing.pixels)
        skies = Skies(SkyModel.correlated(spectrum_root(cl)), [self.seed], optics, patch)
        return detected_streams(timeline, NoiseModels(files, None), beam_of, actual=True), skies
