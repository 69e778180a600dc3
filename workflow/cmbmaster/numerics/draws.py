"""Random draws, addressed by what they are for and never by job, thread or order."""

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
        """64 bits for one purpose, such as ("noise", detector, segment)."""
        text = json.dumps([self.seed, self.kind, self.realisation, *purpose])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    def rng(self, *purpose: str) -> np.random.Generator:
        """NumPy's generator, seeded with the `key` of a purpose."""
        return np.random.default_rng(self.key(*purpose))


def complex_normal(key: int, amplitude: NDArray, out: NDArray | None = None, first: int = 0) -> NDArray:
    """Independent circular Gaussians (n,), complex64, whose mean square is `amplitude`² (n,). `key` is `Seed.key`'s.

    They are those of the key's endless series from the place `first` on.
    """
    from cmbmaster.numerics import box_muller  # Numba is slow to import

    if out is None:
        out = np.empty(len(amplitude), np.complex64)
    box_muller.fill(
        np.uint64((key + first * box_muller.STRIDE) % 2**64),
        amplitude.astype(np.float32, copy=False),
        out.view(np.float32),
    )
    return out
