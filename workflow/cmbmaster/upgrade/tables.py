"""Corrections to how spectra, beams and time-ordered data are read or computed."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from cmbmaster.config.instrument import NoiseSpectrum
from cmbmaster.config.model import Config
from cmbmaster.config.sky import Beam, Spectrum, SpectrumFile
from cmbmaster.formats.opening import is_fits
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction

T = TypeVar("T")
Places = dict[str, Callable[[Config], Iterable[T]]]  # by stage, the settings that it loads for itself


def _mock_spectra(config: Config) -> list[SpectrumFile]:
    return [config.mock_spectrum] if config.data.simulate else []


def _noise_model_spectra(config: Config) -> list[SpectrumFile]:
    of_maps = [each.noise.spectrum for each in config.maps.values() if each.noise and each.noise.spectrum]
    return of_maps + (_mock_spectra(config) if config.estimated_detectors else [])


def _fiducial_spectra(config: Config) -> list[SpectrumFile]:
    return [config.fiducial.spectrum] if config.fiducial.spectrum else []


def _beams(config: Config, *, actual: bool = False) -> list[tuple[Beam, bool]]:
    """Each distinct beam from a table, and whether E and B can have their own."""
    found = [(each.beam, not each.needs_positions) for each in config.behaviours(actual=actual).values()]
    found += [(each.beam, True) for each in config.maps.values()]
    tables = [(beam, own) for beam, own in found if beam and beam.file and beam.kind != "blm"]
    distinct = {(beam.model_dump_json(), own): (beam, own) for beam, own in tables}
    return list(distinct.values()) if config.data.simulate or not actual else []


def _noise_tables(config: Config, *, actual: bool = False) -> Iterator[NoiseSpectrum]:
    if config.data.simulate or not actual:
        yield from (shared.noise for shared in config.correlated_noise.values())
        for each in config.behaviours(actual=actual).values():
            yield from (each.noise, *each.noise.segments.values()) if each.noise else ()


_SPECTRA: Places[SpectrumFile] = {
    "sky": lambda config: [config.sky.spectrum],
    "fiducial": _fiducial_spectra,
    "data_maps": _mock_spectra,
    "noise_model": _noise_model_spectra,
}
_BEAMS: Places[tuple[Beam, bool]] = {
    "sky": _beams,
    "data_maps": lambda config: _beams(config, actual=True),
    "noise_model": lambda config: _beams(config, actual=True) if config.estimated_detectors else [],
}
_NOISE_TABLES: Places[NoiseSpectrum] = {
    "data_maps": lambda config: _noise_tables(config, actual=True),
    "noise_model": lambda config: [
        *_noise_tables(config),
        *_noise_tables(config, actual=bool(config.estimated_detectors)),
    ],
}


def _everywhere(
    name: str, reason: str, places: Places[T], test: Callable[[T, Config, UserFiles], bool]
) -> list[Correction]:
    """One correction for each stage, since each may load other settings than the rest."""

    def at(stage: str) -> Correction:
        def applies(config: Config, files: UserFiles) -> bool:
            return any(test(each, config, files) for each in places[stage](config))

        return Correction(f"{name}_in_{stage}", (stage,), reason, applies)

    return [at(stage) for stage in places]


def _lensing(spectrum: SpectrumFile, config: Config, files: UserFiles) -> bool:
    if not isinstance(spectrum, Spectrum) or spectrum.camb is None:
        return False
    from cmbmaster.sky.theory import needs_accurate_lensing

    return needs_accurate_lensing(spectrum.camb, config.lmax, config.nfields)


def _first_multipole(spectrum: SpectrumFile, config: Config, files: UserFiles) -> bool:
    if not spectrum.file or not is_fits(path := files.path(spectrum.file)):
        return False
    from cmbmaster.formats.spectra import starts_by_keyword

    return starts_by_keyword(path, columns=spectrum.columns, hdu=spectrum.hdu)


def _beam_header(given: tuple[Beam, bool], config: Config, files: UserFiles) -> bool:
    from cmbmaster.formats.beams import read_beams

    beam, polarised = given
    nfields = config.nfields if polarised and not beam.polarisation_columns else 1
    read = read_beams(files.path(beam.file or ""), lmax=config.lmax, nfields=nfields, **beam.table_options)
    return read.by_header or bool((read.bl != read.bl[0]).any())


def _one_sided(noise: NoiseSpectrum, config: Config, files: UserFiles) -> bool:
    if not noise.file or not is_fits(path := files.path(noise.file)):
        return False
    from cmbmaster.formats.detector_noise import one_sided_by_comment

    return one_sided_by_comment(path, quantity=noise.quantity or "psd", hdu=noise.hdu)


def _catalogue_in_hours(config: Config, files: UserFiles) -> bool:
    from cmbmaster.formats.catalogues import read_sources

    catalogues = [window.holes for window in config.windows.values() if window.holes]
    return any(read_sources(files.path(each.file), **each.table_options).hours_by_name for each in catalogues)


def _samples_converted(config: Config, files: UserFiles) -> bool:
    """The first file tells, as the others are refused if they need a conversion and it does not."""
    if not (tod := config.data.tod):
        return False
    from cmbmaster.formats.tod import is_converted

    return is_converted(files.paths(tod.file)[0], columns=tod.columns, detectors=list(config.detectors), hdu=tod.hdu)


CORRECTIONS: tuple[Correction, ...] = (
    *_everywhere("camb_lensing", "CAMB's lensing was too coarse for this lmax.", _SPECTRA, _lensing),
    *_everywhere("spectrum_lmin", "A spectrum's LMIN was not heeded.", _SPECTRA, _first_multipole),
    *_everywhere(
        "beam_header",
        "A beam file's columns for E and B, its LMIN or its heading of a square was not heeded.",
        _BEAMS,
        _beam_header,
    ),
    *_everywhere("one_sided_noise", "A one-sided noise table was read as two-sided.", _NOISE_TABLES, _one_sided),
    Correction(
        "noise_estimate_draws",
        ("noise_model",),
        "The noise estimates of all detectors shared their simulated noise, so its error did not average down.",
        lambda config, _: len(config.estimated_detectors) > 1,
    ),
    Correction("catalogue_hours", ("coupling",), "A catalogue's hours were read as degrees.", _catalogue_in_hours),
    Correction(
        "samples_converted",
        ("pointing", "noise_model", "coverage"),
        "The time-ordered data's hours were read as degrees, or their scale factor was not applied.",
        _samples_converted,
    ),
)
