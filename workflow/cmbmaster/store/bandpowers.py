"""Bandpowers in a store."""

from pathlib import Path

import numpy as np

from cmbmaster.spectra.bandpowers import MATRICES, PER_BAND, Bandpowers
from cmbmaster.spectra.map_errors import DeclaredErrors
from cmbmaster.store import layout
from cmbmaster.store.draws import put_draws, put_noise_worth, read_draws, read_noise_worth
from cmbmaster.store.error_model import put_errors, read_errors
from cmbmaster.store.manifest import read_attributes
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
    if result.declared_errors is not None:
        put_errors(writer, result.declared_errors.errors)
        writer.put("instrument_covariance", "band band_2", result.declared_errors.term, "uK4")
        writer.attrs["crossed"] = result.declared_errors.crossed
    if result.sky_of is not None:
        writer.attrs["sky_of"] = dict(result.sky_of)

    writer.put("realisations", "realisation band", result.realisations, "uK2")
    put_draws(writer, result.draws)
    writer.attrs["worth"] = result.worth
    put_noise_worth(writer, result.noise_worth)

    writer.put("windows", "band theory_spectrum ell", result.windows)
    if result.reversed_windows is not None:
        writer.put("reversed_windows", "band reversed_spectrum ell", result.reversed_windows)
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
        declared_errors=_read_declared(store),
        sky_of=store.attrs.get("sky_of") or _earlier_skies(store),
        reversed_windows=store.get("reversed_windows"),
    )


def _read_declared(store: Store) -> DeclaredErrors | None:
    """The errors of beams and calibration in a `store` of bandpowers.

    Up to release 1.1 it held only their term. The errors are then taken from the run's other stores, unless those have
    gone or changed, or the term was summed with the Monte Carlo errors.
    """
    if "instrument_covariance" in store:
        return DeclaredErrors(read_errors(store), store["instrument_covariance"], store.attrs["crossed"])
    if layout.INSTRUMENT not in store.attrs.get("upstream", ()) or "added_covariance" not in store:
        return None

    term = store["added_covariance"]
    unknown = DeclaredErrors((), term)
    instrument = _upstream(store, layout.INSTRUMENT)
    main = read_attributes(store.path.with_name("bandpowers.zarr")) or store.attrs
    if instrument is None or main.get("monte_carlo_errors", True):
        return unknown
    if set(store.labels("map_a")) != {"cross"}:
        return DeclaredErrors(read_errors(instrument), term)

    noise, transfer = _upstream(store, "noise/"), _upstream(store, "transfer/")
    if noise is None or transfer is None:
        return unknown
    names = transfer.attrs["maps"]
    pairs = zip(transfer.attrs["pairs"], noise["independent"], strict=True)
    return DeclaredErrors(read_errors(instrument), term, [(names[a], names[b]) for (a, b), free in pairs if free])


def _earlier_skies(store: Store) -> dict[str, int] | None:
    """The number of each map's frequency, which up to release 1.1 only the run's fiducial held. None for one sky."""
    fiducial = _upstream(store, layout.UNBINNED["fiducial"])
    if fiducial is None or "sky_of" not in fiducial.attrs:
        return None
    transfer = _upstream(store, "transfer/")
    return None if transfer is None else dict(zip(transfer.attrs["maps"], fiducial.attrs["sky_of"], strict=True))


def _upstream(store: Store, start: str) -> Store | None:
    """The store that these bandpowers were made from whose path in the run begins with `start`, if it is unchanged."""
    for name, fingerprint in store.attrs.get("upstream", {}).items():
        if name.startswith(start):
            path = (store.path / "../../../.." / name).resolve()
            if (read_attributes(path) or {}).get("fingerprint") == fingerprint:
                return Store(path)
    return None
