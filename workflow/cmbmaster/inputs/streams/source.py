"""The `Source` of time-ordered data. Most of its work needs Numba, so each method imports what it calls."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs import identities
from cmbmaster.inputs.description import Rows, Trial, Wording, listed
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.inputs.source import Batch, Depth, Realisations, Source, Terms
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs, Output
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer

_WRONG_ANGLES = (
    "A half-wave plate's angle of the wrong sign shares E between E and B, and one that is doubled or halved loses it. "
    "Check the field that is `hwp` under data.tod.columns, or hwp_deg in our layout: it must be the plate's own angle, "
    "in the sense of psi. With no plate, check data.tod.convention, and the detectors' angle_deg, efficiency and noise."
)


class StreamSource(Source):
    """Time-ordered data, measured or mock, which become a coadded map and one for each split."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    def coverage_identity(self, *, own_windows: bool) -> dict[str, Any]:
        experiment = self._experiment
        identity = {
            **identities.geometry(experiment),
            "weights": experiment.known_weights,
            "splits": experiment.splits,
            "max_condition": experiment.mapmaker.max_condition,
        }
        if experiment.separation:
            identity["separation"] = experiment.separation
        return identity

    def noise_identity(self, seed: int) -> dict[str, Any]:
        experiment = self._experiment
        identity = identities.noise(experiment) | {"geometry": identities.geometry(experiment)}
        if experiment.estimated_detectors:
            identity["estimate"] = identities.noise_estimate(experiment, seed)
        return identity

    def data_identity(self, seed: int) -> dict[str, Any]:
        experiment = self._experiment
        identity = identities.processing(experiment)
        if experiment.data.simulate:
            identity |= identities.mock_data(experiment, seed)
        if experiment.sign_flips:
            identity["sign_flips"] = experiment.sign_flips
        return identity

    def realisation_identity(self, kind: str, seed: int) -> dict[str, Any]:
        return identities.realisations(self._experiment, kind, seed)

    def pixelisation(self, files: UserFiles) -> Pixelisation:
        return self._experiment.sky.pixelisation

    def put_coverage(self, store: Writer, inputs: Inputs, *, own_windows: bool) -> None:
        from cmbmaster.inputs.streams.coverage import put_coverage

        put_coverage(store, inputs, self._experiment)

    def put_noise_model(self, store: Writer, inputs: Inputs, seed: int, stretches: Sequence[Share]) -> None:
        from cmbmaster.inputs.streams.noise import put_noise_model

        put_noise_model(store, inputs, self._experiment, seed, stretches)

    def depth(self, inputs: Inputs) -> Depth:
        return _StreamDepth(self._experiment, inputs["coverage"])

    def noise_variance(self, inputs: Inputs, index: int) -> NDArray:
        coverage, model = inputs["coverage"], inputs["noise_model"]
        sample_rate_hz = 2 * model["frequency_hz"][-1]
        white = np.array([model.attrs["white"].get(name, 0.0) for name in self._experiment.detectors])
        at_unit_weight = sample_rate_hz * coverage.read("share", index) @ (coverage["weight"] * white)
        return np.asarray(at_unit_weight * np.einsum("pcc->cp", coverage.read("inverse", index)))

    def put_data_maps(self, store: Writer, inputs: Inputs, output: Output, seed: int) -> None:
        from cmbmaster.inputs.streams.samples import put_data_maps

        put_data_maps(store, inputs, output, self._experiment, seed)

    def check_set_up(self, inputs: Inputs, config: Config) -> None:
        if config.sign_flips:
            from cmbmaster.inputs.streams.sign_flips import require_enough_segments

            require_enough_segments(self._timeline(inputs))
        if config.time_filters:
            timeline = Timeline.of_job(inputs, config)
            timeline.require_usable_filters()
            if any(step.kind == "plugin" for step in config.filters):
                from cmbmaster.inputs.streams.processing import require_linear_plugins

                require_linear_plugins(timeline)

    def realisations(self, inputs: Inputs, batch: Batch, sky: SimulatedSky) -> Realisations:
        from cmbmaster.inputs.streams.realisations import StreamRealisations

        return StreamRealisations(inputs, self._experiment, batch, sky)

    def observation(self, inputs: Inputs, index: int) -> Terms | None:
        if not self._experiment.maps_need_matrices:
            return None

        from cmbmaster.inputs.streams.matrix import terms_of

        return terms_of(inputs, index)

    @property
    def inspected_maps(self) -> list[str]:
        return self._experiment.map_names[:1]  # the coadd holds all that its splits do

    def independent_pairs(self, inputs: Inputs) -> list[bool]:
        pairs = self._experiment.pairs
        if not self._experiment.splits:
            return [a != b for a, b in pairs]
        timeline = self._timeline(inputs)
        return [timeline.independent(a, b) for a, b in pairs]

    def parallel_scan_transfer(self, inputs: Inputs) -> NDArray | None:
        if not self._experiment.has_fourier_filter:
            return None

        from cmbmaster.inputs.streams.processing import filter_chains
        from cmbmaster.mapmaking.filters import combined_gain
        from cmbmaster.spectra.transfer import parallel_scan_transfer

        # Streams with the same filters and nearly the same speed have one curve, which counts by their samples.
        pointing = inputs["pointing"]
        chains = filter_chains(self._timeline(inputs))
        samples = Counter[tuple]()
        for chain, speed, good in zip(chains, pointing["speed_rad_s"], pointing["good_samples"], strict=True):
            samples[chain, float(f"{speed:.3g}")] += int(good)
        lmax = self._experiment.lmax
        curves = [parallel_scan_transfer(partial(combined_gain, chain), speed, lmax) for chain, speed in samples]
        return np.average(curves, axis=0, weights=list(samples.values()))

    def _timeline(self, inputs: Inputs) -> Timeline:
        """Return the timeline of the input `pointing`, which for data in shares has no samples to read."""
        return Timeline(self._experiment, inputs["pointing"], inputs.files)

    @property
    def wording(self) -> Wording:
        experiment = self._experiment
        mock = experiment.data.simulate
        origin = f"a mock {mock.scan.kind} scan" if mock else "time-ordered data"
        return Wording(
            observer="detector",
            title="Simulated time-ordered data" if mock else "Time-ordered data",
            summary=f"{origin}, {listed('detector', experiment.detectors)}, {experiment.mapmaker.kind} maps",
            shared_noise_cause="glitches or pickup",
            dead_pixel_remedy="Flag the samples that are dead",
            calibration_remedy="subtract {angle}° from every detector's angle_deg, or add it behind a half-wave plate",
            polarisation_remedy="" if mock else _WRONG_ANGLES,
        )

    def noiseless(self) -> list[str]:
        experiment = self._experiment
        if experiment.atmosphere or experiment.sign_flips:
            return []
        sharing: set[str] = set()
        for correlated in experiment.correlated_noise.values():
            sharing.update(correlated.detectors or experiment.detectors)
        return [name for name, detector in experiment.detectors.items() if not (detector.noise or name in sharing)]

    def describe(self, trial: Trial) -> dict[str, Rows]:
        from cmbmaster.inputs.streams.description import detector_rows, sample_rows

        return {"Time-ordered data": sample_rows(trial), "Detectors": detector_rows(trial)}

    def outline(self, config: Config, files: UserFiles) -> dict[str, Rows]:
        from cmbmaster.inputs.streams.description import outline_rows

        return {"Detectors": outline_rows(config, files)}

    def describe_speed(self, trial: Trial) -> dict[str, Rows]:
        from cmbmaster.inputs.streams.description import speed_rows

        return {"Speed": speed_rows(trial)}


class _StreamDepth(Depth):
    """The depth of maps that are made here, from the hits and the inverse weights in the store of the `coverage`."""

    def __init__(self, experiment: Experiment, coverage: Store) -> None:
        self._experiment = experiment
        self._coverage = coverage

    def is_known(self, index: int, *, polarised: bool) -> NDArray:
        return np.ones(self._coverage.shape("pixel"), bool)

    def hits(self, index: int) -> NDArray:
        return self._coverage.read("hits", index)

    def reaches(self, min_hits: float, indices: Sequence[int]) -> NDArray:
        return np.min([self.hits(index) for index in set(indices)], axis=0) >= min_hits

    def variance(self, index: int, components: list[int]) -> NDArray:
        return self._coverage.read("inverse", index)[:, components, components].mean(axis=1)

    def weighted_like(self, index: int, indices: Sequence[int]) -> int:
        return indices[0]  # splits take the weights of their coadd

    def why_unusable(self) -> str:
        words = "unobserved"
        if self._experiment.nfields == 3:
            words += ", or seen at too few angles for Q and U (mapmaker.max_condition),"
        if self._experiment.splits:
            words += " in at least one split"
        return words
