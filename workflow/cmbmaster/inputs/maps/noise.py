"""The noise of the user's maps, as the `noise_model` stage stores it."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.data import MapNoise
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.instrument.map_noise import continued, correlation_root
from cmbmaster.spectra.components import theory_spectra
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer

if TYPE_CHECKING:
    from cmbmaster.formats.maps.variance import Variance


def put_map_noise(store: Writer, experiment: Experiment, files: UserFiles, coverage: Store) -> None:
    """A map's noise is white with an `rms` in each pixel, NaN where unknown, or has the spectra `cl`.

    For a map in splits `rms` is only the shape of its noise, and 0 if that is even.

    Map i may also have `mixing_i`, which correlates its T, Q and U, or `longer_cl_i` and `white_cl_i` past lmax.
    """
    pixels, frame = coverage["pixel"], coverage.attrs["frame"]
    grid = pixelisation_of(experiment.sky, coverage)
    rms = np.zeros((len(experiment.maps), experiment.nfields, len(pixels)), np.float32)
    cl = np.zeros((len(experiment.maps), len(theory_spectra(experiment.nfields)), experiment.lmax + 1))
    for index, (name, each) in enumerate(experiment.maps.items()):
        with about(f"data.maps.{name}.noise"):
            if each.noise and each.noise.spectrum:
                longer, white = noise_spectra(experiment, files, each.noise, grid)
                cl[index] = longer[:, : experiment.lmax + 1]
                if goes_on(longer, white, experiment.lmax):
                    store.put(f"longer_cl_{index}", "theory_spectrum longer_ell", longer, "uK2")
                    store.put(f"white_cl_{index}", "component", white, "uK2")
            elif each.noise and each.noise.variance:
                rms[index], mixing = _from_variance(experiment, files, name, grid, pixels, frame)
                if mixing is not None:
                    store.put(f"mixing_{index}", "component component_2 pixel", mixing)
            elif each.noise:
                rms[index] = _factors(experiment, each.noise) * _rms(experiment, files, each.noise, grid, pixels, frame)
    store.put("rms", "map component pixel", rms, "uK")
    if not grid.has_equal_areas:
        store.put("relative_side", "pixel", grid.relative_sides(pixels))
    if cl.any():
        store.put("cl", "map theory_spectrum ell", cl, "uK2")
    if (first := next(iter(experiment.maps.values())).noise) and first.hits:
        store.put("hits", "pixel", np.nan_to_num((first.rms_uk or 1.0) / rms[0, 0]) ** 2)


def noise_spectra(
    experiment: Experiment, files: UserFiles, noise: MapNoise, grid: Pixelisation
) -> tuple[NDArray, NDArray]:
    """The file's spectra, `continued`."""
    from cmbmaster.formats.spectra import read_theory

    given = noise.spectrum
    assert given is not None
    path = files.path(given.file or "")
    named = read_theory(path, quantity=given.quantity, units=given.units, columns=given.columns, hdu=given.hdu)
    with about(str(path)):
        if experiment.nfields == 3 and "BB" not in named:
            raise InputError("it has no BB spectrum. Add one, or name the file's columns with `columns`.")
        longer, white = continued(named, experiment.nfields, grid, experiment.lmax)
    if white.any() and (last := len(named["TT"]) - 1) < longer.shape[1] - 1:
        warnings.warn(
            f"{path} stops at ell {last}. Windows bring noise from smaller scales into the bands, so it is taken to "
            f"go on at its last level. Extend `noise.spectrum` to ell {longer.shape[1] - 1}, with zeros if the map has "
            "no noise there.",
            InputWarning,
            stacklevel=2,
        )
    return longer, white


def goes_on(longer: NDArray, white: NDArray, lmax: int) -> bool:
    """Whether the result of `noise_spectra` has power past `lmax`."""
    return bool(white.any() or longer[:, lmax + 1 :].any())


def uses_polarised_variance(experiment: Experiment, noise: MapNoise) -> bool:
    """A factor that the config gives counts before the file's QQ and UU."""
    return experiment.nfields == 3 and noise.polarisation_factor == MapNoise.model_fields["polarisation_factor"].default


def _factors(experiment: Experiment, noise: MapNoise) -> NDArray:
    return np.array([1, noise.polarisation_factor, noise.polarisation_factor])[: experiment.nfields, None]


def _positive(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _require_frame(path: object, stated: str | None, frame: str | None) -> None:
    if frame and stated and stated != frame:
        raise InputError(f"{path} is {stated} and its map is {frame}. Give the two in one frame.")


def _rms(
    experiment: Experiment, files: UserFiles, noise: MapNoise, grid: Pixelisation, pixels: NDArray, frame: str | None
) -> NDArray:
    if noise.white_uk_arcmin:
        return np.full(len(pixels), noise.white_uk_arcmin / grid.pixel_arcmin) / grid.relative_sides(pixels)
    if not noise.hits:
        return np.full(len(pixels), noise.rms_uk)
    from cmbmaster.formats.maps import read_weight_map
    from cmbmaster.formats.maps.image_weights import read_image_hits

    path, sky = _of_the_maps_kind(files.path(noise.hits), grid), experiment.sky
    stated: str | None
    if isinstance(grid, Car):
        hits, stated = read_image_hits(path, grid, noise.column, noise.hdu)
    else:
        read = read_weight_map(
            path, nside=sky.nside, kind="hits", column=noise.column, hdu=noise.hdu, fields=sky.fields
        )
        hits, stated = read.values[0], read.frame
    _require_frame(path, stated, frame)
    return (noise.rms_uk or 1.0) / np.sqrt(_positive(hits[pixels]))


def _of_the_maps_kind(path: Path, grid: Pixelisation) -> Path:
    from cmbmaster.formats.maps.images import holds_images

    if holds_images(path) != isinstance(grid, Car):
        raise InputError(f"{path} is not pixelised like its map, which is at {grid}. Give it on the map's grid.")
    return path


def _read_variance(experiment: Experiment, path: Path, name: str, grid: Pixelisation) -> "Variance":
    from cmbmaster.formats.maps.image_weights import image_variance, image_variance_layout
    from cmbmaster.formats.maps.images import map_images
    from cmbmaster.formats.maps.variance import read_variance

    given, polarised = experiment.maps[name], experiment.nfields == 3
    options = given.noise.model_dump(include={"column", "units", "quantity", "hdu"}) if given.noise else {}
    if not isinstance(grid, Car):
        return read_variance(path, nside=experiment.sky.nside, polarised=polarised, **options)
    with map_images(path) as images:
        return image_variance(
            image_variance_layout(images, relative=bool(given.splits), **options), grid, polarised=polarised
        )


def _from_variance(
    experiment: Experiment, files: UserFiles, name: str, grid: Pixelisation, pixels: NDArray, frame: str | None
) -> tuple[NDArray, NDArray | None]:
    """The rms (component, pixel), and the root of the correlations if there are any."""
    from cmbmaster.inputs.maps.files import user_layout

    noise = experiment.maps[name].noise
    assert noise is not None
    path = _of_the_maps_kind(files.path(noise.variance or ""), grid)
    read = _read_variance(experiment, path, name, grid)
    _require_frame(path, read.frame, frame)
    elements = {pair: read.elements.pop(pair)[pixels] for pair in list(read.elements)}
    if "QQ" in elements and not uses_polarised_variance(experiment, noise):
        message = f"{path} has the variances of Q and U, but `polarisation_factor` is used. Remove that to use them."
        warnings.warn(message, InputWarning, stacklevel=2)
    if "QQ" not in elements or not uses_polarised_variance(experiment, noise):
        return _factors(experiment, noise) * np.sqrt(_positive(elements["TT"])), None
    rms = {field: np.sqrt(_positive(elements[2 * field])) for field in "TQU"}
    tq, tu, qu = (np.nan_to_num(elements.get(a + b, 0) / (rms[a] * rms[b])) for a, b in ("TQ", "TU", "QU"))
    if not (tq.any() or tu.any() or qu.any()):
        return np.array(list(rms.values())), None
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the coverage has given them
        first = files.path(experiment.maps[name].files[0])
        convention = read.convention or user_layout(experiment, name, first).convention
    sign = -1 if convention == "IAU" else 1
    mixing, impossible = correlation_root(tq, sign * tu, sign * qu)
    if count := np.count_nonzero(impossible):
        warnings.warn(
            f"{path}: in {count} pixels T, Q and U are more correlated than any covariance allows, and are taken as "
            "fully so. Check the names and units of the columns of `noise.variance`.",
            InputWarning,
            stacklevel=2,
        )
    return np.array(list(rms.values())), mixing
