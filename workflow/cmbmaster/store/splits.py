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
    """Store the data's spectra through a window, with their `smoothed_noise`."""
    store.put("pseudo_cl", "pair spectrum ell", measured.cross, "uK2")
    store.put("measured_noise", "pair spectrum ell", measured.noise, "uK2")
    store.put("smoothed_noise", "pair spectrum ell", smoothed, "uK2")
    store.put("null_cl", "null spectrum ell", measured.nulls, "uK2")
    store.put("shares", "map split", measured.shares)
    store.put("cross_factor", "pair", cross_factors(measured.shares, pairs, splits))
    store.attrs.update(splits=list(splits.counts), instruments=list(splits.instruments))


def read_splits(data: Store) -> Splits | None:
    """From a store of the data's spectra. None if no map is in splits."""
    return Splits(tuple(data.attrs["splits"]), tuple(data.attrs["instruments"])) if "splits" in data.attrs else None


def read_split_noise(data: Store) -> tuple[NDArray | None, NDArray | None]:
    """`Calibration.split_noise` and `split_factors`, from a store of the data's spectra."""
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
    """What `put_split_nulls` stored."""
    bands = np.array(store.labels("spectrum")), store["ell_min"], store["ell_max"]
    rows = zip(store.labels("map_a"), store.labels("map_b"), store["Dl"], store["error"], strict=True)
    return [NullBands(a, b, *bands, dl, error) for a, b, dl, error in rows], [
        NullTest(**x) for x in store.attrs["tests"]
    ]


def read_noise_shape(noise_model: Store, index: int) -> NDArray:
    """What the depth of a map in splits is proportional to, (nfields, pixel): the same in Q and U, and 0 if unknown."""
    rms = np.nan_to_num(noise_model.read("rms", index), copy=False)
    if not rms.any():
        return np.broadcast_to(np.float32(1), rms.shape)
    if "relative_side" in noise_model:
        rms *= noise_model["relative_side"]
    rms /= rms.max()
    if len(rms) == 3:
        rms[1:] = np.hypot(rms[1], rms[2])
    return rms
