"""Which bands a fit uses: the entries of its `bands`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import THEORY

_KEYS = ("spectra", "maps", "pairs", "lmin", "lmax")


@dataclass(frozen=True, eq=False)
class Labels:
    """What some bands are of, with no values. Each attribute is (band,), and is as in `Bandpowers`."""

    map_a: NDArray
    map_b: NDArray
    spectrum: NDArray
    ell_min: NDArray
    ell_max: NDArray

    @classmethod
    def of(cls, bands: Bandpowers) -> Self:
        """The labels of some `bands`."""
        return cls(bands.map_a, bands.map_b, bands.spectrum, bands.ell_min, bands.ell_max)

    def select(self, keep: NDArray) -> Self:
        """The labels of the bands that the mask `keep` (band,) chooses."""
        return type(self)(*(values[keep] for values in vars(self).values()))

    @property
    def maps(self) -> list[str]:
        """The names of the maps, in the order of the bands."""
        return list(dict.fromkeys(np.column_stack([self.map_a, self.map_b]).ravel().tolist()))

    @property
    def of_the_sky(self) -> NDArray:
        """The name (band,) of the sky's spectrum that each band estimates. That of ET is TE."""
        return np.array([_of_the_sky(name) for name in self.spectrum.tolist()])


def _of_the_sky(name: str) -> str:
    return name if name in THEORY else name[::-1]


def chosen(labels: Labels, entries: Any) -> NDArray:
    """A mask (band,) of the bands that any of the `entries` asks for. With None for those, it is all of them.

    An entry is a mapping with any of `spectra`, `maps`, `pairs`, `lmin` and `lmax`. TE stands for ET too, and a pair
    for both its orders. An entry that names no maps leaves out the splits of a coadd, which hold the same data again.
    """
    if entries is None:
        entries = [{}]
    if isinstance(entries, str | Mapping) or not isinstance(entries, Sequence) or not entries:
        raise InputError("bands: give a list of choices, such as [{'spectra': ['BB'], 'lmin': 30}]")
    keep = np.zeros(len(labels.spectrum), bool)
    for number, entry in enumerate(entries):
        with about(f"bands[{number}]"):
            keep |= _of_entry(labels, entry)
    return keep


def _of_entry(labels: Labels, entry: Any) -> NDArray:
    """A mask (band,) of the bands that one `entry` asks for. It must leave some."""
    if not isinstance(entry, Mapping) or not set(entry) <= set(_KEYS):
        raise InputError(f"{entry!r} is not a mapping with any of {', '.join(_KEYS)}")
    entry = {key: value for key, value in entry.items() if value is not None}
    keep = np.ones(len(labels.spectrum), bool)

    if "spectra" in entry:
        known = np.unique(labels.spectrum).tolist()
        names = _names(entry["spectra"], "spectra", sorted({*known, *(name[::-1] for name in known)}))
        keep &= np.isin(labels.of_the_sky, [_of_the_sky(name) for name in names])
    if "maps" in entry:
        names = _names(entry["maps"], "maps", labels.maps)
        keep &= np.isin(labels.map_a, names) & np.isin(labels.map_b, names)
    if "pairs" in entry:
        keep &= _of_pairs(labels, entry["pairs"])
    if "maps" not in entry and "pairs" not in entry:
        is_coadd = labels.map_a == "coadd"
        if is_coadd.any() and np.array_equal(is_coadd, labels.map_b == "coadd"):
            keep &= is_coadd

    lmin, lmax = entry.get("lmin", 0), entry.get("lmax", np.inf)
    if not isinstance(lmin, Real) or not isinstance(lmax, Real):
        raise InputError(f"lmin and lmax are each one multipole, not {lmin!r} and {lmax!r}")
    keep &= (labels.ell_min >= lmin) & (labels.ell_max <= lmax)
    if not keep.any():
        raise InputError(
            f"no constrained band of its spectra and maps lies wholly between lmin {lmin} and lmax {lmax}. The bins "
            f"run from {labels.ell_min.min()} to {labels.ell_max.max()}: widen the choice."
        )
    return keep


def _of_pairs(labels: Labels, pairs: Any) -> NDArray:
    """A mask (band,) of the bands of some `pairs` of maps, in either order."""
    if not isinstance(pairs, Sequence) or any(np.shape(pair) != (2,) for pair in pairs):
        raise InputError(f"pairs: {pairs!r} is not a list of pairs of maps. Write one pair as [['a', 'b']].")
    keep = np.zeros(len(labels.spectrum), bool)
    for a, b in pairs:
        found = ((labels.map_a == a) & (labels.map_b == b)) | ((labels.map_a == b) & (labels.map_b == a))
        if not found.any():
            raise InputError(f"pairs: there are no bands of {a} × {b}. The maps are {', '.join(labels.maps)}.")
        keep |= found
    return keep


def _names(given: Any, key: str, known: Sequence[str]) -> list[str]:
    """The list of names under a `key`, which must be among the `known` ones. One name may stand alone."""
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    unknown = [name for name in names if name not in known]
    if unknown:
        raise InputError(f"{key}: {unknown} are not among those of the bandpowers, which are {list(known)}")
    return names
