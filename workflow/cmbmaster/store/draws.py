"""The labels of a store's realisations."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.siblings import Sibling
from cmbmaster.spectra.draws import Draws, NoiseWorth
from cmbmaster.store.stores import Store, Writer

_NAMES = ("draw", "draw_row", "draw_weight")


def draws_of(siblings: Sequence[Sibling]) -> Draws:
    columns = ((each.family.first, each.row, each.family.worth / each.family.size) for each in siblings)
    return Draws(*map(np.array, zip(*columns, strict=True)))


def put_draws(store: Writer, draws: Draws | None) -> None:
    """Only realisations that share draws need these."""
    if draws is not None and draws.are_shared:
        for name, column in zip(_NAMES, vars(draws).values(), strict=True):
            store.put(name, "realisation", column)


def read_draws(store: Store) -> Draws | None:
    """None if the realisations are independent."""
    return Draws(*(store[name] for name in _NAMES)) if _NAMES[0] in store else None


def put_noise_worth(store: Writer, worth: NoiseWorth | None) -> None:
    if worth is not None:
        store.attrs["noise_worth"] = asdict(worth)


def read_noise_worth(store: Store) -> NoiseWorth | None:
    """None if the noise realisations were independent."""
    return NoiseWorth(**store.attrs["noise_worth"]) if "noise_worth" in store.attrs else None


def rows_of(store: Store, batch: range, wanted: range) -> tuple[slice, NDArray, Draws]:
    """Where the store of a `batch` holds what stands for the `wanted` realisations, with their numbers and draws."""
    draws = read_draws(store)
    numbers = np.array(batch) if draws is None else store["realisation"]
    rows = slice(*np.searchsorted(numbers, [wanted.start, wanted.stop]).tolist())
    return rows, numbers[rows], (draws or Draws.independent(batch))[rows]
