"""The noise of the user's maps, as the `noise_model` stage stores it."""

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.config.data import MapNoise
from cmbmaster.errors import InputError
from cmbmaster.io.store import Writer
from cmbmaster.pipeline.task import Task, about
from cmbmaster.sky.theory import stack_spectra
from cmbmaster.spectra.fields import theory_spectra


def put_map_noise(task: Task, store: Writer) -> None:
    """A map's noise is white with an `rms` in each pixel, NaN where unknown, or has the spectra `cl`."""
    config, coverage = task.config, task.open("coverage")
    pixels = coverage["pixel"]
    rms = np.zeros((len(config.maps), config.nfields, len(pixels)), np.float32)
    cl = np.zeros((len(config.maps), len(theory_spectra(config.nfields)), config.lmax + 1))
    for index, (name, each) in enumerate(config.maps.items()):
        with about(f"data.maps.{name}.noise"):
            if each.noise and each.noise.spectrum:
                cl[index] = _noise_spectrum(task, each.noise)
            elif each.noise:
                factors = np.array([1, each.noise.polarisation_factor, each.noise.polarisation_factor])
                rms[index] = factors[: config.nfields, None] * _rms(task, each.noise, pixels, coverage.attrs["frame"])
    store.put("rms", "map component pixel", rms, "uK")
    if cl.any():
        store.put("cl", "map theory_spectrum ell", cl, "uK2")
    if (first := next(iter(config.maps.values())).noise) and first.hits and first.rms_uk:
        store.put("hits", "pixel", np.nan_to_num(first.rms_uk / rms[0, 0]) ** 2)


def _noise_spectrum(task: Task, noise: MapNoise) -> Array:
    from cmbmaster.io.spectra import read_theory

    given, config = noise.spectrum, task.config
    assert given is not None
    path = task.inputs.path(given.file or "")
    named = read_theory(path, quantity=given.quantity, units=given.units, columns=given.columns, hdu=given.hdu)
    with about(str(path)):
        if config.nfields == 3 and "BB" not in named:
            raise InputError("it has no BB spectrum. Add one, or name the file's columns with `columns`.")
        return stack_spectra(named, config.nfields, config.lmax, lmin=0)


def _rms(task: Task, noise: MapNoise, pixels: Array, frame: str | None) -> Array:
    nside = task.config.sky.nside
    if noise.white_uk_arcmin:
        return np.full(len(pixels), noise.white_uk_arcmin / (60 * np.degrees(np.sqrt(np.pi / 3) / nside)))
    if not (name := noise.hits or noise.variance):
        return np.full(len(pixels), noise.rms_uk)
    from cmbmaster.io.maps import read_weight_map

    path, kind = task.inputs.path(name), "hits" if noise.hits else "variance"
    read = read_weight_map(path, nside=nside, kind=kind, column=noise.column, units=noise.units)  # type: ignore[arg-type]
    if frame and read.frame and read.frame != frame:
        raise InputError(f"{path} is {read.frame} and its map is {frame}. Give the two in one frame.")
    values = read.values[0, pixels]
    values = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    return (noise.rms_uk or 0.0) / np.sqrt(values) if noise.hits else np.sqrt(values)
