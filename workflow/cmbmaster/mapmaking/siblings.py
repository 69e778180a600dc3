"""The maps of sibling realisations of noise: see `instrument.siblings`."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.instrument.siblings import MAX_SIZE, Family, Sibling, deal, group_of, signs
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import Mapmaker, PreparedStreams, map_realisations
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed


def units_of(streams: Sequence[Stream]) -> list[list[int]]:
    """The indices of streams that must take one sign, as they share noise directly or through others."""
    units: dict[int, list[int]] = {}
    holder: dict[tuple[str, str], int] = {}
    for index, stream in enumerate(streams):
        sources = [(stream.segment, name) for name, _ in stream.shared_noise]
        first, *others = sorted({holder.get(source, index) for source in sources} | {index})
        units[index] = [index]
        for other in others:
            joined = units.pop(other)
            units[first] += joined
            holder |= {
                (streams[each].segment, name): first for each in joined for name, _ in streams[each].shared_noise
            }
        holder |= dict.fromkeys(sources, first)
    return list(units.values())


def groups_of(streams: Sequence[Stream], read: Callable[[int], Pointing], totals: NDArray, size: int) -> NDArray:
    """Each stream's group, of `size`. `read` gives its pointing, and `totals` (nmaps, npix) are the maps' weights."""

    def weights(unit: list[int]) -> list[tuple[int, NDArray]]:
        sums: dict[int, NDArray] = {}
        for stream, pointing in ((streams[index], read(index)) for index in unit):
            hits = np.bincount(pointing.run_pixels + 1, pointing.run_lengths, totals.shape[1] + 1)[1:]
            sums |= {index: sums.get(index, 0) + stream.weight * hits for index in stream.maps}
        return list(sums.items())

    noisy = [each for each in units_of(streams) if streams[each[0]].noise is not None or streams[each[0]].shared_noise]
    groups = np.zeros(len(streams), np.int32)
    for unit, group in zip(noisy, deal(map(weights, noisy), totals, size), strict=True):
        groups[unit] = group
    return groups


def in_turn(streams: Sequence[Stream], positions: Mapping[str, int], detectors: Sequence[str]) -> NDArray:
    """Each stream's group, from its segment's place in time and its detector's in the list: for large data."""
    numbers = {name: number for number, name in enumerate(detectors)}
    own = np.array([0 if each.shared_noise else numbers[each.detector] for each in streams])
    first = np.array([group_of(positions[each.segment], MAX_SIZE) for each in streams])
    return ((first + own) % MAX_SIZE).astype(np.int32)


def group_maps(
    streams: PreparedStreams,
    new_mapmaker: Callable[[int], Mapmaker],
    seeds: Sequence[Seed],
    size: int,
    paths: Counter[str],
) -> Iterator[NDArray]:
    """For each of `size` groups, what its Gaussian noise adds to the maps: (seed, nmaps, ncomp, npix), float32."""
    streams.read_ahead()
    for group in range(size):
        mapmaker = new_mapmaker(len(seeds))
        if mapmaker.adds_up:
            chosen, alone = streams.where(lambda stream, group=group: stream.group % size == group), None  # type: ignore[misc]
        else:
            chosen, alone = iter(streams), np.tile(np.eye(size, dtype=np.float32)[group], (len(seeds), 1))
        draws = NoiseDraws(seeds, signs=alone, shortcuts=True)
        yield (
            map_realisations(chosen, mapmaker, len(seeds), None, draws, paths).transpose(3, 0, 2, 1).astype(np.float32)
        )


class SiblingNoise:
    """The Gaussian noise in the maps of a job's `siblings`, as signed sums of the maps of groups.

    `seed_of` gives a family's seed. Families are drawn `ahead` at a time, so siblings should be asked for in order.
    """

    def __init__(
        self,
        streams: PreparedStreams,
        new_mapmaker: Callable[[int], Mapmaker],
        siblings: Sequence[Sibling],
        seed_of: Callable[[Family], Seed],
        ahead: int,
    ) -> None:
        self._streams, self._new_mapmaker, self._seed_of, self._ahead = streams, new_mapmaker, seed_of, ahead
        self._families = list(dict.fromkeys(each.family for each in siblings))
        self._drawn: dict[Family, NDArray] = {}

    def maps(self, sibling: Sibling, paths: Counter[str]) -> NDArray:
        """Float32 (nmaps, ncomp, npix), in µK."""
        if sibling.family not in self._drawn:
            self._draw(self._families.index(sibling.family), paths)
        groups = self._drawn[sibling.family]
        return np.tensordot(signs(len(groups))[sibling.row], groups, axes=1)

    def _draw(self, first: int, paths: Counter[str]) -> None:
        families, self._drawn = self._families[first : first + self._ahead], {}
        size, seeds = max(each.size for each in families), list(map(self._seed_of, families))
        for group, maps in enumerate(group_maps(self._streams, self._new_mapmaker, seeds, size, paths)):
            for family, part in zip(families, maps, strict=True):
                if group == 0:
                    self._drawn[family] = np.zeros((family.size, *part.shape), np.float32)
                self._drawn[family][group % family.size] += part
