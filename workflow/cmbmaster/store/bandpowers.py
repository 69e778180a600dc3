"""Bandpowers in a store."""

from pathlib import Path

import numpy as np

from cmbmaster.spectra.bandpowers import MATRICES, PER_BAND, Bandpowers
from cmbmaster.store.draws import put_draws, put_noise_worth, read_draws, read_noise_worth
from cmbmaster.store.stores import Store, Writer

_LABELS = ("map_a", "map_b", "spectrum")
_POWERS = ("Dl", "noise", "theory", "fiducial", "error", "error_analytic", "error_transfer", "error_noise")


def put_bandpowers(writer: Writer, result: Bandpowers) -> None:
    """Store a `result`: all that `read_bandpowers` needs, and the errors and the covariance for other readers."""
    for name in (*PER_BAND, "error"):
        writer.put(name, "band", getattr(result, name), "uK2" if name in _POWERS else None)
    if result.split_noise is not None:
        writer.put("split_noise", "band", result.split_noise, "uK2")

    writer.put("covariance", "band band_2", result.covariance, "uK4")
    for name in MATRICES:
        matrix = getattr(result, name)
        if matrix is not None:
            writer.put(name, "band band_2", matrix, "uK4")
    writer.attrs["covariance_kind"] = result.covariance_kind

    writer.put("realisations", "realisation band", result.realisations, "uK2")
    put_draws(writer, result.draws)
    writer.attrs["worth"] = result.worth
    put_noise_worth(writer, result.noise_worth)

    writer.put("windows", "band theory_spectrum ell", result.windows)
    writer.put("theory_spectrum", "theory_spectrum", result.theory_spectra)
    writer.put("ell", "ell", np.arange(result.windows.shape[-1]))


def read_bandpowers(path: str | Path) -> Bandpowers:
    """Read the bandpowers in a `bandpowers.zarr` or a `cross_only.zarr`."""
    store = Store(path)
    columns = {name: store[name] for name in PER_BAND if name not in _LABELS}
    columns |= {name: np.array(store.labels(name)) for name in _LABELS}
    return Bandpowers(
        **columns,
        windows=store["windows"],
        theory_spectra=tuple(store.labels("theory_spectrum")),
        realisations=store["realisations"],
        covariance_kind=store.attrs.get("covariance_kind", "monte_carlo"),
        modelled_covariance=store.get("modelled_covariance"),
        added_covariance=store.get("added_covariance"),
        draws=read_draws(store),
        noise_worth=read_noise_worth(store),
        split_noise=store.get("split_noise"),
    )
