"""The config's spectra and beams as arrays, and the skies that realisations are drawn from."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.analysis import RANGES
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.load import as_json
from cmbmaster.config.sky import Beam, Sky, Spectrum
from cmbmaster.errors import about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.job import Inputs
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky import probes
from cmbmaster.sky.beams import Optics, elliptical_beam_alm, gaussian_beam, round_beam_alm, round_part
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import camb_spectra, spectrum_root, stack_spectra
from cmbmaster.sphere.transforms import Patch
from cmbmaster.store.variables import read_optics

if TYPE_CHECKING:
    from cmbmaster.mapmaking.skies import Skies

_SPINS = [0, 1, 1]  # for each field, its row among the functions of spin 0 and spin 2


def load_spectrum(spectrum: Spectrum, key: str, sky: Sky, files: UserFiles) -> NDArray:
    """Read or compute a `spectrum`, and return its C_ell (theory spectrum, ell) in µK². Errors name the `key`."""
    lmax = sky.band_limit
    nfields = len(sky.fields)
    with about(key):
        if spectrum.file is None:
            return stack_spectra(camb_spectra(spectrum.camb or {}, lmax, nfields), nfields, lmax)

        from cmbmaster.formats.spectra import read_theory

        path = files.path(spectrum.file)
        named = read_theory(path, **spectrum.model_dump(exclude={"file", "camb"}))
        with about(str(path)):
            return stack_spectra(named, nfields, lmax)


def distinct_optics(
    observers: Sequence[tuple[str, Behaviour]], sky: Sky, files: UserFiles
) -> tuple[list[Optics], list[int]]:
    """Load the beams of some detectors or maps, each distinct one once.

    Parameters
    ----------
    observers
        The key in the config of each detector or map, and its settings.

    Returns
    -------
    optics
        The distinct beams, with HEALPix's pixel window if the maps have it.
    beam_of
        For each observer, the index of its beam in `optics`.
    """
    pixel_window = np.ones((2, 1))
    if sky.pixel_window and not sky.is_car:  # that of CAR is divided out of the maps
        pixel_window = sky.pixelisation.pixel_window(sky.band_limit)
    pixel_window = pixel_window[_SPINS[: len(sky.fields)]]

    errors = [observer.pointing_error for _, observer in observers if observer.pointing_error]
    largest_arcmin = max((max(error.along_arcmin, error.across_arcmin or 0) for error in errors), default=0)
    margin_deg = 10 / 60 * largest_arcmin  # no displaced sample lies beyond 10 σ

    optics: list[Optics] = []
    numbers: dict[str, int] = {}
    beam_of = []
    for key, observer in observers:
        settings = [observer.beam, observer.needs_positions]
        identity = json.dumps(as_json(settings, exclude_defaults=True, context=files.checksum))
        if identity not in numbers:
            numbers[identity] = len(optics)
            beam = observer.beam or Beam(fwhm_arcmin=0)
            with about(f"{key}.beam"):
                bl, shaped = _load_beam(beam, sky, files, at_positions=observer.needs_positions)
            if observer.needs_positions:
                blm, mmax = shaped or round_beam_alm(bl[0])
                optics.append(Optics(bl * pixel_window, blm, mmax, margin_deg))
            else:
                optics.append(Optics(bl * pixel_window))
        beam_of.append(numbers[identity])
    return optics, beam_of


def _load_beam(
    beam: Beam, sky: Sky, files: UserFiles, *, at_positions: bool
) -> tuple[NDArray, tuple[NDArray, int] | None]:
    """Return a beam's b_ell (field, ell), and its b_lm with their mmax if it is not round."""
    from cmbmaster.formats.beams import read_beam_alm, read_beams

    lmax = sky.band_limit
    nfields = len(sky.fields)
    if beam.file is None:
        if beam.is_round:
            return gaussian_beam(beam.fwhm_arcmin or 0, lmax)[_SPINS[:nfields]], None
        shaped = elliptical_beam_alm(beam.fwhm_arcmin or 0, beam.ellipticity, beam.angle_deg, lmax)
    elif beam.kind == "blm":
        shaped = read_beam_alm(files.path(beam.file), lmax=lmax, hdu=beam.hdu, normalise=beam.normalise)
    else:
        path = files.path(beam.file)
        table = read_beams(path, lmax=lmax, nfields=nfields, **beam.table_options)
        if table.has_pixel_window and sky.pixel_window:
            doubt(f"{path} says that it includes the pixel window already. Set `sky.pixel_window: false`.")
        if at_positions and np.any(table.bl != table.bl[0]):
            doubt(f"{path} has other beams for E and B, but with `pointing_error` all fields are given T's.")
            return table.bl[[0] * nfields], None
        return table.bl, None
    return np.array([round_part(shaped[0], lmax)] * nfields), shaped


@dataclass(frozen=True)
class SimulatedSky:
    """What the skies of one kind of realisation are drawn from, and where they are seen.

    Attributes
    ----------
    patch
        The pixels of the coverage.
    model
        None for noise alone, and for the user's own simulations of skies that we do not know.
    optics, beam_of
        The distinct beams, and the index among them of each detector's or map's. Both are empty without a `model`.
    """

    patch: Patch
    model: SkyModel | None
    optics: Sequence[Optics]
    beam_of: Sequence[int]

    @classmethod
    def of_job(cls, inputs: Inputs, experiment: Experiment, kind: str) -> "SimulatedSky":
        """Return the sky of a `kind` of realisation, from the inputs of that kind's rule."""
        coverage = inputs["coverage"]
        patch = Patch(pixelisation_of(experiment.sky, coverage), coverage["pixel"])
        if kind == "noise" or not experiment.knows_skies(kind):
            return cls(patch, None, [], [])
        return cls(patch, _sky_model(inputs, kind), read_optics(inputs["sky"]), inputs["sky"].attrs["beam_of"])

    def draw(self, seeds: Sequence[Seed]) -> "Skies":
        """Return the `model`'s skies of these seeds, which are synthesised when they are asked for."""
        from cmbmaster.mapmaking.skies import Skies

        assert self.model is not None
        return Skies(self.model, seeds, self.optics, self.patch)


def _sky_model(inputs: Inputs, kind: str) -> SkyModel:
    if kind == "signal_noise":
        fiducial = inputs["fiducial"]
        if "root" in fiducial:  # it was fitted to several frequencies, and has a sky for each
            return SkyModel(fiducial["root"])
        return SkyModel.correlated(spectrum_root(fiducial["cl"]))

    cl = inputs["sky"]["cl"]
    if kind == "tilted":
        return SkyModel.correlated(spectrum_root(probes.tilted_spectra(cl)))
    if kind == "ranges":
        return probes.range_skies(cl, RANGES)
    return probes.probe_skies(cl)


def by_realisation(maps: NDArray, count: int) -> NDArray:
    """Arrange `maps` (map, pixel, component, sky) of `count` realisations as `Realisations.maps` returns them."""
    skies_first = np.ascontiguousarray(maps.transpose(3, 0, 2, 1), np.float32)
    return skies_first.reshape(count, -1, *skies_first.shape[1:])
