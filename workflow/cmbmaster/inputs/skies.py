"""The config's spectra and beams as arrays."""

import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.load import as_json
from cmbmaster.config.sky import Beam, Sky, Spectrum
from cmbmaster.errors import about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.sky.beams import Optics, elliptical_beam_alm, gaussian_beam, round_beam_alm, round_part
from cmbmaster.sky.theory import camb_spectra, stack_spectra

_SPINS = [0, 1, 1]  # for each field, its row among the functions of spin 0 and spin 2


def load_spectrum(spectrum: Spectrum, key: str, sky: Sky, files: UserFiles) -> NDArray:
    """C_ell (theory spectrum, ell) in µK². `key` is where the config has it."""
    lmax, nfields = sky.band_limit, len(sky.fields)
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
    """The distinct beams among some (config key, detector), and each detector's index among them."""
    spins = _SPINS[: len(sky.fields)]
    in_beam = sky.pixel_window and not sky.is_car  # that of CAR is divided out of the maps
    pixel = sky.pixelisation.pixel_window(sky.band_limit) if in_beam else np.ones((2, 1))
    errors = [error for _, each in observers if (error := each.pointing_error)]
    margin_deg = 10 / 60 * max((max(e.along_arcmin, e.across_arcmin or 0) for e in errors), default=0)
    identities = [
        json.dumps(as_json([each.beam, each.needs_positions], exclude_defaults=True, context=files.checksum))
        for _, each in observers
    ]
    firsts: dict[str, int] = {}
    for index, identity in enumerate(identities):
        firsts.setdefault(identity, index)
    optics = []
    for key, observer in (observers[index] for index in firsts.values()):
        with about(f"{key}.beam"):
            bl, shaped = _load_beam(
                observer.beam or Beam(fwhm_arcmin=0), sky, files, at_positions=observer.needs_positions
            )
        if observer.needs_positions:
            optics.append(Optics(bl * pixel[spins], *(shaped or round_beam_alm(bl[0])), margin_deg))
        else:
            optics.append(Optics(bl * pixel[spins]))
    numbers = {identity: number for number, identity in enumerate(firsts)}
    return optics, [numbers[identity] for identity in identities]


def _load_beam(
    beam: Beam, sky: Sky, files: UserFiles, *, at_positions: bool
) -> tuple[NDArray, tuple[NDArray, int] | None]:
    """b_ell for each field, and b_lm with its mmax if the beam is not round."""
    from cmbmaster.formats.beams import read_beam_alm, read_beams

    lmax, nfields = sky.band_limit, len(sky.fields)
    if beam.file is None:
        if beam.is_round:
            return gaussian_beam(beam.fwhm_arcmin or 0, lmax)[_SPINS[:nfields]], None
        shaped = elliptical_beam_alm(beam.fwhm_arcmin or 0, beam.ellipticity, beam.angle_deg, lmax)
    elif beam.kind == "blm":
        shaped = read_beam_alm(files.path(beam.file), lmax=lmax, hdu=beam.hdu, normalise=beam.normalise)
    else:
        path = files.path(beam.file)
        read = read_beams(path, lmax=lmax, nfields=nfields, **beam.table_options)
        if read.has_pixel_window and sky.pixel_window:
            doubt(f"{path} says that it includes the pixel window already. Set `sky.pixel_window: false`.")
        if at_positions and np.any(read.bl != read.bl[0]):
            doubt(f"{path} has other beams for E and B, but with `pointing_error` all fields are given T's.")
            return read.bl[[0] * nfields], None
        return read.bl, None
    return np.array([round_part(shaped[0], lmax)] * nfields), shaped
