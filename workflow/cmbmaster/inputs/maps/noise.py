"""The noise of the user's maps, as the `noise_model` stage stores it."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.maps import MapNoise
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.instrument.map_noise import continued, correlation_root
from cmbmaster.spectra.components import theory_spectra
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer

if TYPE_CHECKING:
    from cmbmaster.formats.maps.variance import Variance


def put_noise_model(store: Writer, experiment: Experiment, files: UserFiles, coverage: Store) -> None:
    """Write each map's noise, which is white with an `rms` in each pixel (NaN where unknown), or has the spectra `cl`.

    For a map in splits, `rms` is only the shape of its noise, and 0 if that is even. The map of index i may also have
    `mixing_i`, which correlates its T, Q and U, or `longer_cl_i` and `white_cl_i`, which go on past lmax.
    """
    white = _WhiteNoise(experiment, files, coverage)
    grid, pixels = white.grid, white.pixels
    lmax = experiment.lmax
    noises = {name: given.noise for name, given in experiment.maps.items()}
    rms = np.zeros((len(noises), experiment.nfields, len(pixels)), np.float32)
    cl = np.zeros((len(noises), len(theory_spectra(experiment.nfields)), lmax + 1))

    for index, (name, noise) in enumerate(noises.items()):
        if noise is None:
            continue
        with about(f"data.maps.{name}.noise"):
            if noise.spectrum:
                longer_cl, white_cl = noise_spectra(experiment, files, noise, grid)
                cl[index] = longer_cl[:, : lmax + 1]
                if goes_on(longer_cl, white_cl, lmax):
                    store.put(f"longer_cl_{index}", "theory_spectrum longer_ell", longer_cl, "uK2")
                    store.put(f"white_cl_{index}", "component", white_cl, "uK2")
            elif noise.variance:
                rms[index], mixing = white.from_variance(name, noise, files.path(noise.variance))
                if mixing is not None:
                    store.put(f"mixing_{index}", "component component_2 pixel", mixing)
            else:
                rms[index] = white.from_level(noise)

    store.put("rms", "map component pixel", rms, "uK")
    if not grid.has_equal_areas:
        store.put("relative_side", "pixel", grid.relative_sides(pixels))
    if cl.any():
        store.put("cl", "map theory_spectrum ell", cl, "uK2")
    first = next(iter(noises.values()))
    if first and first.hits:
        store.put("hits", "pixel", np.nan_to_num((first.rms_uk or 1.0) / rms[0, 0]) ** 2)


def noise_spectra(
    experiment: Experiment, files: UserFiles, noise: MapNoise, grid: Pixelisation
) -> tuple[NDArray, NDArray]:
    """Read a map's `noise.spectrum`, and continue it past lmax, from where windows bring noise into the bands.

    Returns
    -------
    longer
        The spectra (theory spectrum, ell) in µK², to a higher ell than lmax.
    white
        The level (component,) in µK² at which they go on from there.
    """
    from cmbmaster.formats.spectra import read_theory

    given = noise.spectrum
    assert given is not None
    path = files.path(given.file or "")
    named = read_theory(path, quantity=given.quantity, units=given.units, columns=given.columns, hdu=given.hdu)
    with about(str(path)):
        if experiment.nfields == 3 and "BB" not in named:
            raise InputError("it has no BB spectrum. Add one, or name the file's columns with `columns`.")
        longer, white = continued(named, experiment.nfields, grid, experiment.lmax)

    last = len(named["TT"]) - 1
    needed = longer.shape[1] - 1
    if white.any() and last < needed:
        doubt(
            f"{path} stops at ell {last}. Windows bring noise from smaller scales into the bands, so it is taken to "
            f"go on at its last level. Extend `noise.spectrum` to ell {needed}, with zeros if the map has no noise "
            "there."
        )
    return longer, white


def goes_on(longer: NDArray, white: NDArray, lmax: int) -> bool:
    """Return whether the result of `noise_spectra` has power past `lmax`."""
    return bool(white.any() or longer[:, lmax + 1 :].any())


def uses_polarised_variance(experiment: Experiment, noise: MapNoise) -> bool:
    """Return whether a file's QQ and UU would be used. A `polarisation_factor` in the config overrules them."""
    default = MapNoise.model_fields["polarisation_factor"].default
    return experiment.nfields == 3 and noise.polarisation_factor == default


def variance_options(noise: MapNoise) -> dict[str, Any]:
    """Return the keys of a map's `noise` that the readers of variances take."""
    return noise.model_dump(include={"column", "units", "quantity", "hdu"})


class _WhiteNoise:
    """Works out the rms (component, pixel) in µK of maps' white noise, at the pixels of the `coverage`."""

    def __init__(self, experiment: Experiment, files: UserFiles, coverage: Store) -> None:
        self._experiment = experiment
        self._files = files
        self._frame = coverage.attrs["frame"]
        self.grid = pixelisation_of(experiment.sky, coverage)
        self.pixels = coverage["pixel"]

    def from_level(self, noise: MapNoise) -> NDArray:
        """Return the rms of `noise` that is given for a square arcminute, for a pixel or for one hit."""
        count = len(self.pixels)
        if noise.white_uk_arcmin:
            rms = np.full(count, noise.white_uk_arcmin / self.grid.pixel_arcmin) / self.grid.relative_sides(self.pixels)
        elif noise.hits:
            hits = self._read_hits(noise, self._files.path(noise.hits))
            rms = (noise.rms_uk or 1.0) / np.sqrt(_positive(hits[self.pixels]))
        else:
            rms = np.full(count, noise.rms_uk)
        return self._for_each_component(noise, rms)

    def from_variance(self, name: str, noise: MapNoise, path: Path) -> tuple[NDArray, NDArray | None]:
        """Return the rms in the file of the map `name`'s variance, and the root of any correlations of T, Q and U."""
        read = self._read_variance(name, noise, path)
        elements = {pair: read.elements.pop(pair)[self.pixels] for pair in list(read.elements)}  # frees each whole map

        polarised = uses_polarised_variance(self._experiment, noise)
        if "QQ" in elements and not polarised:
            doubt(f"{path} has the variances of Q and U, but `polarisation_factor` is used. Remove that to use them.")
        if "QQ" not in elements or not polarised:
            return self._for_each_component(noise, np.sqrt(_positive(elements["TT"]))), None

        t, q, u = (np.sqrt(_positive(elements[pair])) for pair in ("TT", "QQ", "UU"))
        tq = np.nan_to_num(elements.get("TQ", 0) / (t * q))
        tu = np.nan_to_num(elements.get("TU", 0) / (t * u))
        qu = np.nan_to_num(elements.get("QU", 0) / (q * u))
        if not (tq.any() or tu.any() or qu.any()):
            return np.array([t, q, u]), None

        convention = read.convention or self._convention_of_map(name)
        sign = -1 if convention == "IAU" else 1
        mixing, impossible = correlation_root(tq, sign * tu, sign * qu)
        if impossible.any():
            doubt(
                f"{path}: in {np.count_nonzero(impossible)} pixels T, Q and U are more correlated than any covariance "
                "allows, and are taken as fully so. Check the names and units of the columns of `noise.variance`."
            )
        return np.array([t, q, u]), mixing

    def _for_each_component(self, noise: MapNoise, temperature_rms: NDArray) -> NDArray:
        factors = np.array([1, noise.polarisation_factor, noise.polarisation_factor])
        return factors[: self._experiment.nfields, None] * temperature_rms

    def _read_hits(self, noise: MapNoise, path: Path) -> NDArray:
        from cmbmaster.formats.maps import read_weight_map
        from cmbmaster.formats.maps.weights import read_image_hits

        self._require_pixelisation(path)
        stated: str | None
        if isinstance(self.grid, Car):
            hits, stated = read_image_hits(path, self.grid, noise.column, noise.hdu)
        else:
            sky = self._experiment.sky
            options = noise.model_dump(include={"column", "hdu"})
            read = read_weight_map(path, nside=sky.nside, kind="hits", fields=sky.fields, **options)
            hits, stated = read.values[0], read.frame
        self._require_frame(path, stated)
        return hits

    def _read_variance(self, name: str, noise: MapNoise, path: Path) -> "Variance":
        from cmbmaster.formats.maps.images import map_images
        from cmbmaster.formats.maps.variance import image_variance, image_variance_layout, read_variance

        self._require_pixelisation(path)
        experiment = self._experiment
        polarised = experiment.nfields == 3
        if isinstance(self.grid, Car):
            relative = bool(experiment.maps[name].splits)  # the splits themselves give the level
            with map_images(path) as images:
                layout = image_variance_layout(images, relative=relative, **variance_options(noise))
                read = image_variance(layout, self.grid, polarised=polarised)
        else:
            read = read_variance(path, nside=experiment.sky.nside, polarised=polarised, **variance_options(noise))
        self._require_frame(path, read.frame)
        return read

    def _convention_of_map(self, name: str) -> str | None:
        from cmbmaster.inputs.maps.files import user_layout

        path = self._files.path(self._experiment.maps[name].files[0])
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the coverage has given them
            return user_layout(self._experiment, name, path).convention

    def _require_pixelisation(self, path: Path) -> None:
        from cmbmaster.formats.maps.images import holds_images

        if holds_images(path) != isinstance(self.grid, Car):
            raise InputError(
                f"{path} is not pixelised like its map, which is at {self.grid}. Give it on the map's grid."
            )

    def _require_frame(self, path: Path, stated: str | None) -> None:
        if not self._frame or stated in (None, self._frame):
            return
        if stated != "equatorial" or not isinstance(self.grid, Car):
            raise InputError(f"{path} is {stated} and its map is {self._frame}. Give the two in one frame.")
        doubt(f"{path} has pixell's default axes, RA and DEC, and is taken to be in its map's `frame`, {self._frame}.")


def _positive(values: NDArray) -> NDArray:
    """Return `values` with NaN in place of any that are not finite and positive."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)
