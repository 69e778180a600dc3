"""Makes the maps of some realisations of one kind, in whichever way the data call for."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.analysis import RANGES
from cmbmaster.config.experiment import CONTROLLED, NOISELESS, Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import digest
from cmbmaster.inputs.batch_sizes import PREPARED_BYTES, batch_size, families_at_once
from cmbmaster.inputs.grids import Preparation, pixelisation_of
from cmbmaster.instrument.siblings import Sibling, siblings_of
from cmbmaster.job import Inputs, Output
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky import probes
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch
from cmbmaster.stages import shares
from cmbmaster.store.sums import ROWS, Sums
from cmbmaster.store.variables import read_optics

if TYPE_CHECKING:
    from cmbmaster.mapmaking.skies import Skies

Families = Sequence[Sequence[int]]


def families_of(inputs: Inputs, kind: str) -> Families:
    """The size and worth of the small and the full families of siblings, if the job has any."""
    plan = inputs.get("siblings")
    return plan.attrs["families"][kind] if plan else []


def siblings_in(output: Output, families: Families) -> list[Sibling]:
    return siblings_of(output.realisations, *families)


def digest_of(siblings: Sequence[Sibling]) -> str:
    """By which the shares of a batch can tell that they hold the same realisations."""
    return digest([astuple(each) for each in siblings])


def sky_model(inputs: Inputs, kind: str) -> SkyModel | None:
    """What the skies of a kind are drawn from. A fiducial has one for each frequency if they were fitted."""
    if kind == "noise":
        return None
    if kind == "signal_noise":
        fiducial = inputs["fiducial"]
        return SkyModel(fiducial["root"]) if "root" in fiducial else SkyModel.correlated(spectrum_root(fiducial["cl"]))
    cl = inputs["sky"]["cl"]
    if kind == "tilted":
        return SkyModel.correlated(spectrum_root(probes.tilted_spectra(cl)))
    return probes.probe_skies(cl) if kind == "signal" else probes.range_skies(cl, RANGES)


class _Observed(Protocol):
    def maps(self, siblings: Sequence[Sibling], skies: "Skies | None") -> NDArray:
        """Float32 (sky, map, component, pixel) in µK: each sibling's skies in turn, or its noise alone."""


class Simulator:
    """For all of a job's `siblings`, which are asked for in order. They are `shared` if the run has siblings.

    Unless the job has the `whole` of the data, it leaves their sums undivided by the weights.
    """

    def __init__(
        self,
        inputs: Inputs,
        experiment: Experiment,
        kind: str,
        seed: int,
        siblings: Sequence[Sibling],
        *,
        shared: bool,
        whole: bool = True,
    ) -> None:
        from cmbmaster.inputs.maps.realisations import MapRealisations
        from cmbmaster.inputs.maps.splits import SplitRealisations

        self._experiment, self._kind, self._seed, self._whole = experiment, kind, seed, whole
        self._model = model = sky_model(inputs, kind) if experiment.knows_skies(kind) else None
        coverage = inputs["coverage"]
        self.patch = Patch(pixelisation_of(experiment.sky, coverage), coverage["pixel"])
        self._prepared, plain = (
            Preparation.of(experiment, inputs.files, coverage) if whole else None,
            self.patch.at_centres,
        )
        self._beam_of = inputs["sky"].attrs["beam_of"] if model else None
        self._optics = read_optics(inputs["sky"]) if model else []
        if experiment.maps:
            stores = coverage, inputs.get("noise_model"), inputs.by_window("coupling")
            self._added = MapRealisations(experiment, inputs.files, kind, plain, *stores)
            self._splits = None
            if kind == "signal_noise" and experiment.has_splits:
                self._splits = SplitRealisations(experiment, inputs["split_noise"], inputs["noise_model"], plain)
            return
        self._observed: list[_Observed] = []
        if whole and inputs.declared["shares"]:
            self._observed.append(_Summed(inputs, siblings))
        elif model or experiment.draws_noise(kind):
            self._observed.append(self._of_streams(inputs, siblings if shared else None, len(siblings)))
        if whole and experiment.sign_flips and kind not in NOISELESS:
            from cmbmaster.inputs.streams.flipped_noise import FlippedNoise

            self._observed.append(FlippedNoise(inputs["data"], coverage, seed, kind))

    def _of_streams(self, inputs: Inputs, siblings: Sequence[Sibling] | None, count: int) -> _Observed:
        from cmbmaster.inputs.streams.processing import streams_to_map
        from cmbmaster.inputs.streams.realisations import StreamRealisations, grouped
        from cmbmaster.mapmaking.binned import identities
        from cmbmaster.mapmaking.observe import PreparedStreams

        experiment, kind, coverage, npix = self._experiment, self._kind, inputs["coverage"], len(self.patch.pixels)
        timeline = shares.timeline_of(inputs, experiment)
        inverse = (
            coverage["inverse"] if self._whole else identities(len(experiment.map_names), npix, experiment.nfields)
        )
        streams = streams_to_map(timeline, coverage, inputs["noise_model"], self._beam_of)
        if experiment.is_array:
            from cmbmaster.inputs.streams.array_realisations import ArrayRealisations

            return ArrayRealisations(timeline, streams, inverse, self._seed, kind, noisy=experiment.draws_noise(kind))
        if siblings and (plan := inputs.get("siblings")):
            streams = grouped(streams, timeline, plan)
        passes = count > batch_size(experiment, kind, npix) or (kind not in NOISELESS and experiment.maps_add_up)
        prepared = PreparedStreams(streams, timeline.pointing.read, PREPARED_BYTES * passes)
        ahead = families_at_once(experiment, npix, max((each.family.size for each in siblings or ()), default=1))
        return StreamRealisations(experiment, prepared, inverse, self._seed, kind, siblings, ahead)

    def _by_map(self, skies: "Skies", seeds: Sequence[Seed]) -> list["Skies"]:
        """What each of the user's maps sees. A fiducial that was fitted to several frequencies has a sky for each."""
        from cmbmaster.mapmaking.skies import Skies

        sky_of, model = self._experiment.sky_of, self._model
        if self._kind != "signal_noise" or not model or model.nskies == 1:
            return [skies] * len(sky_of)
        own = [Skies(model.only(sky), seeds, self._optics, self.patch) for sky in range(model.nskies)]
        return [own[sky] for sky in sky_of]

    def run(self, siblings: Sequence[Sibling]) -> tuple[NDArray, NDArray | None]:
        """Maps (realisation, sky, map, component, pixel), and the unfiltered skies where those are controls."""
        from cmbmaster.mapmaking.skies import Skies

        experiment, kind = self._experiment, self._kind
        seeds = [each.own_seed(self._seed, kind) for each in siblings]
        skies = Skies(self._model, seeds, self._optics, self.patch) if self._model else None

        def arranged(maps: NDArray) -> NDArray:
            lanes_first = np.ascontiguousarray(maps.transpose(3, 0, 2, 1), np.float32)
            return lanes_first.reshape(len(seeds), -1, *lanes_first.shape[1:])

        if experiment.maps:
            maps = self._added.draw(seeds)
            if skies and self._beam_of and not experiment.supplies(kind):
                seen = zip(self._by_map(skies, seeds), self._beam_of, strict=True)
                maps = maps + arranged(np.stack([sky.smoothed(beam) for sky, beam in seen]))
            maps = self._splits.added_to(maps, seeds) if self._splits else maps
        else:
            maps, *others = (each.maps(siblings, skies) for each in self._observed)
            maps = sum(others, maps).reshape(len(seeds), -1, *maps.shape[1:])
        if self._model and self.patch.is_averaged:  # the controls have no pixel window to divide out
            skies = Skies(self._model, seeds, self._optics, self.patch.at_centres)
        maps = self._prepared.of_all(maps, experiment.axes.splits) if self._prepared else maps
        return maps, arranged(skies.smoothed(0)[None]) if skies and kind in CONTROLLED and self._whole else None


class _Summed:
    """From the sums in the shares' stores."""

    def __init__(self, inputs: Inputs, siblings: Sequence[Sibling]) -> None:
        self._sums, self._inverse = Sums(shares.parts_of(inputs)), inputs["coverage"]["inverse"]
        self._rows = {sibling: row for row, sibling in enumerate(siblings)}
        for store in (each for each in self._sums.stores if each.attrs["draws"] != [digest_of(siblings)]):
            raise InputError(
                f"{store.path} has the siblings of another plan than setup/siblings.zarr now holds. Delete the noise "
                "and signal_noise folders under shares/, and run the same command again."
            )

    def maps(self, siblings: Sequence[Sibling], skies: "Skies | None") -> NDArray:
        start, stop = self._rows[siblings[0]], self._rows[siblings[-1]] + 1
        parts = (self._sums.read("sums", slice(first, min(first + ROWS, stop))) for first in range(start, stop, ROWS))
        maps = np.concatenate(
            [np.einsum("mpij,rsmjp->rsmip", self._inverse, each).astype(np.float32) for each in parts]
        )
        return maps.reshape(-1, *maps.shape[2:])
