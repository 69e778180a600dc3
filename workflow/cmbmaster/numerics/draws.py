"""Random draws, addressed by what they are for and never by job, thread or order.

So a realisation is the same however a run is divided into jobs, and any part of it can be drawn again by itself.
"""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Seed:
    """The seed of one realisation: the run's `seed`, a `kind` such as "noise", and its number among those."""

    seed: int
    kind: str
    realisation: int

    def key(self, *purpose: str) -> int:
        """Return the 64-bit key of this realisation's draws for one `purpose`, such as ("noise", detector, segment)."""
        text = json.dumps([self.seed, self.kind, self.realisation, *purpose])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    def rng(self, *purpose: str) -> np.random.Generator:
        """Return a NumPy generator for this realisation's draws for one `purpose`. It is seeded with their `key`."""
        return np.random.default_rng(self.key(*purpose))


def complex_normal(key: int, amplitude: NDArray, out: NDArray | None = None, first: int = 0) -> NDArray:
    """Return independent circular Gaussians (n,) as complex64.

    Parameters
    ----------
    key
        From `Seed.key`. It stands for an endless series of draws.
    amplitude
        (n,): the root of each draw's mean square.
    out
        (n,), complex64: where to write the result. By default a new array.
    first
        The place in the key's series at which to start.
    """
    from cmbmaster.numerics import box_muller  # Numba is slow to import

    if out is None:
        out = np.empty(len(amplitude), np.complex64)
    state = np.uint64((key + first * box_muller.STRIDE) % 2**64)
    box_muller.fill(state, amplitude.astype(np.float32, copy=False), out.view(np.float32))
    return out
