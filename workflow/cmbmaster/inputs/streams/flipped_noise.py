"""Noise realisations from the groups of segments that the store of the data's maps holds."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.siblings import Sibling
from cmbmaster.mapmaking.sign_flips import SignFlips
from cmbmaster.store.stores import Store

if TYPE_CHECKING:
    from cmbmaster.mapmaking.skies import Skies

log = logging.getLogger(__name__)


def sign_flips_of(data: Store, importance: NDArray) -> SignFlips:
    """`importance` (map, pixel) is as `SignFlips` takes it."""
    groups, arrays = [name.removeprefix("sums_") for name in data.attrs["shapes"] if name.startswith("sums_")], []
    groups.sort(key=int)
    for kind in ("sums", "weights"):
        nmaps, *inner, npix = data.shape(f"{kind}_{groups[0]}")
        # A bright sky must cancel between the sums, so those stay in double precision.
        arrays.append(np.empty((len(groups), nmaps, npix, *inner), float if kind == "sums" else np.float32))
        for row, group in zip(arrays[-1], groups, strict=True):
            row[:] = np.moveaxis(data[f"{kind}_{group}"], -1, 1)
    return SignFlips(*arrays, importance)  # type: ignore[call-arg]


def by_depth(coverage: Store) -> NDArray:
    """Weights (map, pixel) that stand for any window, so that a new window changes no realisation."""
    return np.where(coverage["usable"], coverage["hits"].astype(float) ** 2, 0)


class FlippedNoise:
    """Those of one `kind`, from the stores of the `data` and of the `coverage`."""

    def __init__(self, data: Store, coverage: Store, seed: int, kind: str) -> None:
        self._flips, self._seed, self._kind = sign_flips_of(data, by_depth(coverage)), seed, kind

    def maps(self, siblings: Sequence[Sibling], skies: "Skies | None") -> NDArray:
        """Float32 (realisation, map, component, pixel) in µK."""
        log.info("paths: noise by signs on the data")
        return self._flips.maps([each.own_seed(self._seed, self._kind).key("signs") for each in siblings])
