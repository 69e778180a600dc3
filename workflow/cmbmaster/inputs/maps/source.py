"""The `Source` of data that are maps. Most of its work needs the readers of FITS, so each method imports its own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.maps import DataMap
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs import identities
from cmbmaster.inputs.description import Rows, Trial, Wording, listed
from cmbmaster.inputs.grids import needs_preparation, pixelisation_of
from cmbmaster.inputs.maps.calibration import calibration_of, calibration_of_realisations, doubt_simulated_skies
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.inputs.source import Batch, Depth, Realisations, Source, Terms
from cmbmaster.job import Inputs, Output
from cmbmaster.spectra.components import auto_slice, unfolding
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.variables import read_pixelisation

if TYPE_CHECKING:
    from cmbmaster.inputs.streams.shares import Share

# The keys of a map that decide which values are read.
_READING = {"file", "splits", "hdu", "units", "columns", "frame", "convention", "unobserved"}


class MapSource(Source):
    """The maps under the config's `data.maps`."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._maps = experiment.maps

    def coverage_identity(self, *, own_windows: bool) -> dict[str, Any]:
        identity = identities.pixels(self._experiment.sky)
        identity["maps"] = {name: DataMap(**given.model_dump(include=_READING)) for name, given in self._maps.items()}
        if own_windows:
            identity["own"] = True
        return identity

    def noise_identity(self, seed: int) -> dict[str, Any]:
        noises = [given.noise for given in self._maps.values()]
        has_spectra = any(noise and noise.spectrum for noise in noises)
        return {"noise": noises, "lmax": self._experiment.lmax if has_spectra else None}

    def data_identity(self, seed: int) -> dict[str, Any]:
        undone = [name for name, given in self._maps.items() if calibration_of(given)]
        return identities.processing(self._experiment) | self._calibration_identity(undone)

    def realisation_identity(self, kind: str, seed: int) -> dict[str, Any]:
        identity = identities.realisations(self._experiment, kind, seed)
        read_kind = self._experiment.source_of(kind)
        if self._experiment.supplies(read_kind):  # the lists of the other kinds are left out
            lists = [given.simulations for given in self._maps.values()]
            identity["own"] = [type(own)(**{read_kind: getattr(own, read_kind)}) for own in lists]
        maps = self._maps.items()
        matrices = {name: given.seen_through for name, given in maps if given.seen_through}
        if matrices and kind != "noise" and not self._experiment.supplies(kind):
            identity["matrices"] = matrices
        undone = [name for name, given in maps if calibration_of_realisations(self._experiment, given, kind)]
        return identity | self._calibration_identity(undone)

    def _calibration_identity(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the calibrations of the maps with these `names`. With none there is no key."""
        if not names:
            return {}
        return {"calibration": {name: self._maps[name].calibration for name in names}}

    def pixelisation(self, files: UserFiles) -> Pixelisation:
        if self._experiment.sky.has_pixels:
            return self._experiment.sky.pixelisation

        from cmbmaster.inputs.maps.files import pixelisation_like

        name, first = next(iter(self._maps.items()))
        return pixelisation_like(self._experiment, name, files.path(first.files[0]))

    def put_coverage(self, store: Writer, inputs: Inputs, *, own_windows: bool) -> None:
        from cmbmaster.inputs.maps.data import put_coverage

        grid = self.pixelisation(inputs.files)
        put_coverage(store, self._experiment, inputs.files, grid, own_windows=own_windows)

    def put_noise_model(self, store: Writer, inputs: Inputs, seed: int, stretches: Sequence["Share"]) -> None:
        from cmbmaster.inputs.maps.noise import put_noise_model

        put_noise_model(store, self._experiment, inputs.files, inputs["coverage"])

    def depth(self, inputs: Inputs) -> Depth:
        return _MapDepth(self._experiment, inputs["coverage"], inputs["noise_model"])

    def noise_variance(self, inputs: Inputs, index: int) -> NDArray:
        model, given = inputs["noise_model"], list(self._maps.values())[index]
        variance = np.nan_to_num(model.read("rms", index).astype(float)) ** 2
        if given.noise and given.noise.spectrum:
            nfields, coverage = self._experiment.nfields, inputs["coverage"]
            autos = (unfolding(nfields) @ model.read("cl", index))[auto_slice(nfields), 2:]
            areas = pixelisation_of(self._experiment.sky, coverage).areas(coverage["pixel"])
            variance = autos.min(axis=1, keepdims=True) / areas
        return calibration_of(given).undo_in_variance(variance)

    def put_data_maps(self, store: Writer, inputs: Inputs, output: Output, seed: int) -> None:
        from cmbmaster.inputs.maps.data import put_data_maps

        put_data_maps(store, self._experiment, inputs.files, inputs["coverage"])

    def realisations(self, inputs: Inputs, batch: Batch, sky: SimulatedSky) -> Realisations:
        from cmbmaster.inputs.maps.realisations import MapRealisations

        return MapRealisations(inputs, self._experiment, batch, sky)

    def observation(self, inputs: Inputs, index: int) -> Terms | None:
        name = self._experiment.map_names[index]
        if not self._maps[name].observation_matrix:
            return None

        from cmbmaster.inputs.maps.matrices import read_matrix

        sky = inputs["sky"]
        return [(sky.read("bl", sky.attrs["beam_of"][index]), read_matrix(self._experiment, inputs, name))]

    @property
    def inspected_maps(self) -> list[str]:
        return list(self._maps)

    def noiseless(self) -> list[str]:
        if self._experiment.supplies("noise"):
            return []
        return [name for name, given in self._maps.items() if not (given.noise or given.splits)]

    def independent_pairs(self, inputs: Inputs) -> list[bool]:
        return [a != b for a, b in self._experiment.pairs]

    def check_set_up(self, inputs: Inputs, config: Config) -> None:
        from cmbmaster.inputs.maps.headers import check_map_files
        from cmbmaster.inputs.maps.matrices import check_matrices

        check_map_files(inputs, config)
        check_matrices(config, inputs)
        doubt_simulated_skies(config)
        if config.has_pure_skies:
            from cmbmaster.inputs.maps.pure_skies import check_pure_skies

            check_pure_skies(config, inputs.files, inputs["sky"], inputs["coverage"], inputs.by_window("coupling"))

    def as_read(self, inputs: Inputs, name: str, pixels: NDArray) -> NDArray | None:
        from cmbmaster.inputs.maps.files import read_again

        path = inputs.files.path(self._maps[name].files[0])
        if not path.exists():
            return None
        return read_again(self._experiment, name, path, None, read_pixelisation(inputs["coverage"]))[:, pixels]

    def white_variance(self, inputs: Inputs, index: int) -> NDArray | None:
        experiment = self._experiment
        if experiment.supplies("noise") or experiment.supplies("signal"):
            return None
        given = list(self._maps.values())[index]
        if given.noise and (given.noise.spectrum or needs_preparation(experiment.sky, experiment.kspace)):
            return None
        return calibration_of(given).undo_in_variance(inputs["noise_model"].read("rms", index).astype(float) ** 2)

    @property
    def wording(self) -> Wording:
        title = "Maps"
        if self._experiment.has_frequencies:
            title += f" at {max(self._experiment.sky_of) + 1} frequencies"
        if self._experiment.has_splits:
            title += " in splits"
        return Wording(
            observer="map",
            title=title,
            summary=listed("map", self._maps),
            shared_noise_cause="simulations.noise",
            dead_pixel_remedy="Name that value in data.maps.{name}.unobserved",
            calibration_remedy="set data.maps.{name}.calibration: {yaml}",
            polarisation_remedy=(
                "The wrong sign of U does that: check POLCCONV, or the map's convention. So does a half-wave plate's "
                "angle of the wrong sign, where the map was made."
            ),
        )

    def describe(self, trial: Trial) -> dict[str, Rows]:
        from cmbmaster.inputs.maps.description import map_rows

        return {"Maps": map_rows(trial)}


class _MapDepth(Depth):
    """The depth of the user's maps, from the rms of their noise in the store of the `noise_model`."""

    def __init__(self, experiment: Experiment, coverage: Store, noise_model: Store) -> None:
        self._experiment = experiment
        self._coverage = coverage
        self._noise_model = noise_model
        self._noises = [given.noise for given in experiment.maps.values()]

    def is_known(self, index: int, *, polarised: bool) -> NDArray:
        noise = self._noises[index]
        if not (noise and noise.file):
            return np.ones(self._coverage.shape("pixel"), bool)
        components = slice(1, 3) if polarised else slice(0, 1)
        return np.isfinite(self._noise_model.read("rms", (index, components))).all(axis=0)

    def hits(self, index: int) -> NDArray:
        noise = self._noises[index]
        if not (noise and noise.hits):
            which = f"the map {self._experiment.map_names[index]}" if index else "the first map"
            raise InputError(f"it uses hits, and {which} has none. Give that map noise: {{hits: ..., rms_uk: ...}}.")
        root_of_hits = np.nan_to_num((noise.rms_uk or 1.0) / self._noise_model.read("rms", (index, 0)))
        return np.round(root_of_hits**2, 2)  # the rms is in single precision

    def reaches(self, min_hits: float, indices: Sequence[int]) -> NDArray:
        noise = self._noises[indices[0]]
        if min_hits == 1 and not (noise and noise.hits):  # any pixel that has a value was hit
            return np.ones(self._coverage.shape("pixel"), bool)
        return self.hits(indices[0]) >= min_hits

    def variance(self, index: int, components: list[int]) -> NDArray:
        rms = [self._noise_model.read("rms", (index, component)) for component in components]
        return np.mean([row.astype(float) ** 2 for row in rms], axis=0)

    def weighted_like(self, index: int, indices: Sequence[int]) -> int | None:
        served = [self._noises[other] for other in indices]
        if not any(noise and not noise.spectrum for noise in served):
            raise InputError("weight: inverse_noise needs the map's noise. Give it as hits or a variance.")
        own = self._noises[index]
        if not (own and own.file):
            return None
        # Maps whose noise differs only in its level have one window, which is that of the first of them.
        shapes = [noise and noise.model_dump(exclude={"rms_uk"}) for noise in self._noises]
        return shapes.index(shapes[index])

    def why_unusable(self) -> str:
        words = "empty (0 or NaN) or missing" if self._experiment.sky.is_car else "not finite (NaN or UNSEEN)"
        words += " in a map or its noise"
        gaps = self._coverage.attrs.get("splits_with_gaps")
        if gaps:
            verb = "have" if len(gaps) > 1 else "has"
            words += f" ({', '.join(gaps)} {verb} fewer than the other splits)"
        return words
