"""The maps of *siblings*: realisations of noise that come from one draw, with different signs on groups of streams.

Map-making is linear. So each group's noise is mapped once, and a sibling's map is a signed sum of the groups' maps.
`instrument.siblings` has the signs, and says what a *family* of siblings is worth.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.instrument.siblings import MAX_SIZE, Family, Sibling, array_group_of, deal, group_of, signs
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import PreparedSegments, observe
from cmbmaster.mapmaking.readouts import Mapmaker, Readout
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed

NewReadout = Callable[[int, None, NoiseDraws], Readout]


def clusters_of(streams: Sequence[Stream]) -> list[list[int]]:
    """Return the indices of the streams in each cluster.

    A *cluster* is streams that must take one sign, as they have noise in common, directly or through others.
    """

    def shared_noises(index: int) -> list[tuple[str, str]]:
        return [(streams[index].segment, name) for name, _ in streams[index].shared_noise]

    clusters: dict[int, list[int]] = {}  # by their first stream
    cluster_with: dict[tuple[str, str], int] = {}  # which of them has each shared noise
    for index in range(len(streams)):
        clusters[index] = [index]
        linked = {cluster_with[noise] for noise in shared_noises(index) if noise in cluster_with}
        first, *others = sorted({index, *linked})
        for other in others:
            joining = clusters.pop(other)
            clusters[first] += joining
            for member in joining:
                cluster_with.update(dict.fromkeys(shared_noises(member), first))
        cluster_with.update(dict.fromkeys(shared_noises(index), first))
    return list(clusters.values())


def groups_of(streams: Sequence[Stream], read: Callable[[int], Pointing], totals: NDArray, size: int) -> NDArray:
    """Deal streams into groups that cover the sky as evenly as they can, and return each stream's group (nstreams,).

    Parameters
    ----------
    streams, read
        The streams, and what gives the pointing of the one with some index. Those without noise are left in group 0.
    totals
        (nmaps, npix): the weight of all streams in each map.
    size
        The number of groups, a power of two.
    """
    npix = totals.shape[1]

    def weights_in_maps(cluster: list[int]) -> list[tuple[int, NDArray]]:
        sums: dict[int, NDArray] = {}
        for index in cluster:
            pointing = read(index)
            hits = np.bincount(pointing.run_pixels + 1, pointing.run_lengths, npix + 1)[1:]  # without the flagged
            for map_index in streams[index].maps:
                sums[map_index] = sums.get(map_index, 0) + streams[index].weight * hits
        return list(sums.items())

    noisy = [cluster for cluster in clusters_of(streams) if streams[cluster[0]].has_noise]
    groups = np.zeros(len(streams), np.int32)
    for cluster, group in zip(noisy, deal(map(weights_in_maps, noisy), totals, size), strict=True):
        groups[cluster] = group
    return groups


def in_turn(streams: Sequence[Stream], positions: Mapping[str, int], detectors: Sequence[str]) -> NDArray:
    """Deal streams into MAX_SIZE groups in turn, and return each stream's group (nstreams,).

    This is for large data, as it reads no pointing. `positions` gives each segment's place in time, and `detectors`
    lists all their names.
    """
    numbers = {name: number for number, name in enumerate(detectors)}
    groups = np.empty(len(streams), np.int32)
    for index, stream in enumerate(streams):
        group = group_of(positions[stream.segment], MAX_SIZE)
        if not stream.shared_noise:  # detectors with noise in common must stay together
            group += numbers[stream.detector]
        groups[index] = group % MAX_SIZE
    return groups


def by_segment(streams: Sequence[Stream], positions: Mapping[str, int]) -> NDArray:
    """Deal an array's segments into ARRAY_SIZE groups, and return each stream's group (nstreams,).

    The atmosphere and the filters join the detectors of a segment, so they take one sign. `positions` gives each
    segment's place in time.
    """
    return np.array([array_group_of(positions[stream.segment]) for stream in streams], np.int32)


def group_maps(
    segments: PreparedSegments,
    new_readout: NewReadout,
    new_mapmaker: Callable[[int], Mapmaker],
    seeds: Sequence[Seed],
    size: int,
) -> Iterator[NDArray]:
    """Yield what the Gaussian noise of each group adds to the maps, as float32 (seed, nmaps, ncomp, npix) in µK.

    Parameters
    ----------
    segments
        All streams. Each is in the group `stream.group % size`.
    new_readout
        Makes a readout of so many lanes, with some skies and some noise.
    new_mapmaker
        Makes a map-maker for a batch of some size.
    seeds
        One for each draw.
    size
        The number of groups.
    """
    segments.read_ahead()
    for group in range(size):
        mapmaker = new_mapmaker(len(seeds))
        if mapmaker.adds_up:
            chosen = segments.where(partial(_is_in_group, group, size))
            factors = None
        else:  # it needs every stream for its weights, so the other groups' noise is multiplied by zero
            chosen = segments
            factors = np.zeros((len(seeds), size), np.float32)
            factors[:, group] = 1
        draws = NoiseDraws(seeds, signs=factors, shortcuts=True)
        maps = observe(chosen, new_readout(len(seeds), None, draws), mapmaker)
        maps = maps.transpose(3, 0, 2, 1).astype(np.float32)
        yield maps


def _is_in_group(group: int, size: int, stream: Stream) -> bool:
    return stream.group % size == group


class SiblingNoise:
    """Gives the Gaussian noise in the maps of a job's siblings, as signed sums of the maps of groups.

    Parameters
    ----------
    segments, new_readout, new_mapmaker
        As for `group_maps`.
    siblings
        The job's siblings, in the order in which they will be asked for.
    seed_of
        Gives the seed of a family's draw.
    ahead
        How many families are drawn at a time.
    """

    def __init__(
        self,
        segments: PreparedSegments,
        new_readout: NewReadout,
        new_mapmaker: Callable[[int], Mapmaker],
        siblings: Sequence[Sibling],
        seed_of: Callable[[Family], Seed],
        ahead: int,
    ) -> None:
        self._group_maps = partial(group_maps, segments, new_readout, new_mapmaker)
        self._seed_of = seed_of
        self._ahead = ahead
        self._families = list(dict.fromkeys(sibling.family for sibling in siblings))
        self._drawn: dict[Family, NDArray] = {}  # the maps (group, nmaps, ncomp, npix) of the families in hand

    def maps(self, sibling: Sibling) -> NDArray:
        """Return one sibling's noise, float32 (nmaps, ncomp, npix) in µK."""
        if sibling.family not in self._drawn:
            self._draw(self._families.index(sibling.family))
        groups = self._drawn[sibling.family]
        return np.tensordot(signs(len(groups))[sibling.row], groups, axes=1)

    def _draw(self, first: int) -> None:
        """Replace the families in hand by those from `first` on."""
        self._drawn = {}
        families = self._families[first : first + self._ahead]
        seeds = [self._seed_of(family) for family in families]
        size = max(family.size for family in families)
        for group, maps in enumerate(self._group_maps(seeds, size)):
            for family, part in zip(families, maps, strict=True):
                if group == 0:
                    self._drawn[family] = np.zeros((family.size, *part.shape), np.float32)
                self._drawn[family][group % family.size] += part  # a smaller family joins groups
