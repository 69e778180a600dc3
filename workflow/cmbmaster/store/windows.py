"""A coupling's store: the windows of every map, and the coupling of every pair.

Distinct windows and couplings are numbered. The first are `pixel`, `weight` and `M`, which is all that a run with
one window throughout has. The others have their number as a suffix.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import EE
from cmbmaster.spectra.coupling import Coupling, Term
from cmbmaster.spectra.windows import Window
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.variables import read_pixelisation

_PURE_BLOCKS = 7  # in the coupling of one window with pure B


def _numbered(name: str, number: int) -> str:
    return f"{name}_{number}" if number else name


def put_windows(store: Writer, windows: Sequence[Window], of_maps: Sequence[tuple[int, int, bool]]) -> None:
    """Store a run's distinct `windows`.

    `of_maps` has for each map the number of its window for T, that of its window for Q and U, and whether B is pure.
    """
    for number, window in enumerate(windows):
        pixel = _numbered("pixel", number)
        store.put(pixel, pixel, window.pixels)
        store.put(_numbered("weight", number), pixel, window.weights)
    store.attrs["windows_of"] = [list(each) for each in of_maps]
    store.attrs["moments"] = [
        {"w1": window.moment(1), "w2": window.moment(2), "w4": window.moment(4), "fsky": window.fsky}
        for window in windows
    ]
    store.attrs.update(store.attrs["moments"][0])


class MapWindows:
    """The windows in a coupling's `store`. Each is read when it is first asked for, and equal ones are one object."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._of_maps = store.attrs.get("windows_of")  # release 1.0 had one window for all, and no such attribute
        self._read: dict[int, Window] = {}

    def indices(self, index: int) -> tuple[int, int]:
        """The number of the window for T of the map `index`, and that of its window for Q and U."""
        if not self._of_maps:
            return 0, 0
        t, qu, _ = self._of_maps[index]
        return t, qu

    def purify_b(self, index: int) -> bool:
        """Whether the B modes of the map `index` are purified."""
        if not self._of_maps:
            return self._store.shape("M")[0] == _PURE_BLOCKS
        _, _, is_pure = self._of_maps[index]
        return bool(is_pure)

    def window(self, number: int) -> Window:
        """The distinct window that has this `number`."""
        if number not in self._read:
            pixels, weights = (self._store[_numbered(name, number)] for name in ("pixel", "weight"))
            self._read[number] = Window(read_pixelisation(self._store), pixels, weights)
        return self._read[number]

    def of(self, index: int) -> tuple[Window, Window]:
        """The window for T of the map `index`, and its window for Q and U."""
        t, qu = self.indices(index)
        return self.window(t), self.window(qu)


def read_windows(store: Store) -> MapWindows:
    """The windows of every map, from a coupling's store."""
    return MapWindows(store)


def window_moments(store: Store, labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Read `fsky`, `w1`, `w2` and `w4` of each distinct window, by the `labels` of the maps that it serves.

    A lone window has the key "".
    """
    moments = store.attrs.get("moments", ())
    if len(moments) < 2:
        return {"": store.attrs}
    users: list[list[str]] = [[] for _ in moments]
    for label, (t, qu, _) in zip(labels, store.attrs["windows_of"], strict=True):
        if t == qu:
            users[t].append(label)
        else:
            users[t].append(f"{label} T")
            users[qu].append(f"{label} QU")
    return {", ".join(names): each for names, each in zip(users, moments, strict=True)}


def put_couplings(store: Writer, couplings: Sequence[Coupling], mode_fractions: NDArray) -> None:
    """Store the coupling of each pair of maps, and its `mode_fractions` (pair, spectrum). Equal ones are one object."""
    distinct = list(dict.fromkeys(couplings))
    for number, each in enumerate(distinct):
        store.put(_numbered("M", number), f"{_numbered('block', number)} ell ell_2", each.blocks)
    store.put("window_spectrum", "window_ell", distinct[0].window_cl)
    store.put("ell", "ell", np.arange(distinct[0].lmax + 1))
    store.attrs["terms"] = [[list(map(int, term)) for term in each.terms] for each in distinct]
    store.attrs["coupling_of"] = [distinct.index(each) for each in couplings]
    store.attrs["mode_fractions"] = mode_fractions.tolist()


def _coupling(store: Store, number: int) -> Coupling:
    if "terms" not in store.attrs:
        return Coupling.of_one_window(store["M"])
    return Coupling(store[_numbered("M", number)], tuple(Term(*each) for each in store.attrs["terms"][number]))


def _number_of(store: Store, pair: int) -> int:
    """The number of a pair's coupling among the distinct ones."""
    if "coupling_of" not in store.attrs:
        return 0
    return int(store.attrs["coupling_of"][pair])


def read_coupling(store: Store, pair: int) -> Coupling:
    """Read the coupling of the pair of maps whose place among the run's is `pair`."""
    return _coupling(store, _number_of(store, pair))


def read_couplings(store: Store, count: int) -> tuple[Coupling, ...]:
    """Read the couplings of all `count` pairs of maps. Equal ones are one object."""
    numbers = [_number_of(store, pair) for pair in range(count)]
    distinct = {number: _coupling(store, number) for number in set(numbers)}
    return tuple(distinct[number] for number in numbers)


def temperature_kernel(store: Store, pair: int) -> NDArray:
    """Read the coupling (ell, ell) of TT for the pair of maps whose place among the run's is `pair`."""
    return store.read(_numbered("M", _number_of(store, pair)), 0)


def scalar_kernels(store: Store) -> Iterator[NDArray]:
    """How each distinct pair of windows mixes multipoles, as (ell, ell): for polarisation, E and B together."""
    separate = any(t != qu for t, qu, _ in store.attrs.get("windows_of", ()))
    for number, terms in enumerate(store.attrs.get("terms", [()])):
        name = _numbered("M", number)
        yield store.read(name, 0)
        if separate:
            yield np.sum([store.read(name, block) for target, _, _, block in terms if target == EE], axis=0)


def read_mode_fractions(store: Store) -> NDArray | None:
    """Read the fractions (pair, spectrum) of the sky's modes that the windows keep. None if there is only one."""
    if len(store.attrs.get("moments", ())) < 2:
        return None
    return np.array(store.attrs["mode_fractions"])
