"""The labels of a store's realisations."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.siblings import Sibling
from cmbmaster.spectra.averages import Draws, NoiseWorth
from cmbmaster.store.stores import Store, Writer

_NAMES = ("draw", "draw_row", "draw_weight")


def draws_of(siblings: Sequence[Sibling]) -> Draws:
    """The labels of some realisations, given as the `siblings` that they are."""
    return Draws(
        np.array([sibling.family.first for sibling in siblings]),
        np.array([sibling.row for sibling in siblings]),
        np.array([sibling.family.worth / sibling.family.size for sibling in siblings]),
    )


def put_draws(store: Writer, draws: Draws | None) -> None:
    """Store the labels of realisations that share draws. Independent ones need none."""
    if draws is not None and draws.are_shared:
        for name, column in zip(_NAMES, vars(draws).values(), strict=True):
            store.put(name, "realisation", column)


def read_draws(store: Store) -> Draws | None:
    """Read the labels of a store's realisations. None if they are independent."""
    if "draw" not in store:
        return None
    return Draws(*(store[name] for name in _NAMES))


def put_noise_worth(store: Writer, worth: NoiseWorth | None) -> None:
    """Store how many independent noise realisations the siblings are `worth`. Independent ones have None."""
    if worth is not None:
        store.attrs["noise_worth"] = asdict(worth)


def read_noise_worth(store: Store) -> NoiseWorth | None:
    """Read how many independent noise realisations the siblings are worth. None if they were independent."""
    if "noise_worth" not in store.attrs:
        return None
    return NoiseWorth(**store.attrs["noise_worth"])


def rows_of(store: Store, batch: range, wanted: range) -> tuple[slice, NDArray, Draws]:
    """Find the `wanted` realisations in the `store` of a `batch`. Several siblings may stand for one.

    Returns
    -------
    The rows, the number of the realisation that each stands for, and their labels.
    """
    draws = read_draws(store)
    if draws is None:
        draws = Draws.independent(batch)
        numbers = np.array(batch)
    else:
        numbers = store["realisation"]
    start, stop = np.searchsorted(numbers, [wanted.start, wanted.stop]).tolist()
    return slice(start, stop), numbers[start:stop], draws[start:stop]
