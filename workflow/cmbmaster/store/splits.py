"""What is measured from maps in splits, in stores."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.nulls import NullBands, NullTest
from cmbmaster.spectra.splits import Splits, SplitSpectra, cross_factors
from cmbmaster.store.stores import Store, Writer


def put_split_spectra(
    store: Writer, measured: SplitSpectra, smoothed: NDArray, pairs: Sequence[tuple[int, int]], splits: Splits
) -> None:
    """Store the spectra through one window of maps that are in `splits`.

    Parameters
    ----------
    measured
        The cross-spectra, the noise and the nulls.
    smoothed
        The noise (pair, spectrum, ell) in µK², after smoothing.
    pairs
        The indices of the two maps of each pair.
    """
    store.put("pseudo_cl", "pair spectrum ell", measured.cross, "uK2")
    store.put("measured_noise", "pair spectrum ell", measured.noise, "uK2")
    store.put("smoothed_noise", "pair spectrum ell", smoothed, "uK2")
    store.put("null_cl", "null spectrum ell", measured.nulls, "uK2")
    store.put("shares", "map split", measured.noise_fractions)
    store.put("cross_factor", "pair", cross_factors(measured.noise_fractions, pairs, splits))
    store.attrs.update(splits=list(splits.counts), instruments=list(splits.instruments))


def read_splits(data: Store) -> Splits | None:
    """Read how the maps are split, from a store of the data's spectra. None if no map is in splits."""
    if "splits" not in data.attrs:
        return None
    return Splits(tuple(data.attrs["splits"]), tuple(data.attrs["instruments"]))


def read_split_noise(data: Store) -> tuple[NDArray | None, NDArray | None]:
    """Read the smoothed noise (pair, spectrum, ell) and the cross factors (pair,). Both are None without splits."""
    return data.get("smoothed_noise"), data.get("cross_factor")


def put_split_nulls(store: Writer, nulls: Sequence[NullBands], tests: Sequence[NullTest]) -> None:
    """Store the null spectra between splits, which all have the same bands, and their `tests`."""
    for name in ("map_a", "map_b"):
        store.put(name, "null", [getattr(each, name) for each in nulls])
    for name in ("spectrum", "ell_min", "ell_max"):
        store.put(name, "band", getattr(nulls[0], name))
    for name in ("Dl", "error"):
        store.put(name, "null band", [getattr(each, name) for each in nulls], "uK2")
    store.attrs["tests"] = [asdict(test) for test in tests]


def read_split_nulls(store: Store) -> tuple[list[NullBands], list[NullTest]]:
    """Read the null spectra between splits, and their tests."""
    bands = np.array(store.labels("spectrum")), store["ell_min"], store["ell_max"]
    rows = zip(store.labels("map_a"), store.labels("map_b"), store["Dl"], store["error"], strict=True)
    nulls = [NullBands(map_a, map_b, *bands, dl, error) for map_a, map_b, dl, error in rows]
    tests = [NullTest(**test) for test in store.attrs["tests"]]
    return nulls, tests


def read_noise_shape(noise_model: Store, index: int) -> NDArray:
    """Read the relative depth (nfields, pixel) of the map `index`, which is in splits.

    Q and U have the same, and it is 0 where unknown.
    """
    rms = np.nan_to_num(noise_model.read("rms", index), copy=False)
    if not rms.any():
        return np.broadcast_to(np.float32(1), rms.shape)
    if "relative_side" in noise_model:
        rms *= noise_model["relative_side"]
    rms /= rms.max()
    if len(rms) == 3:
        rms[1:] = np.hypot(rms[1], rms[2])
    return rms
