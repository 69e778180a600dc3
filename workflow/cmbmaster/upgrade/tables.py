"""Corrections to how spectra, beams and time-ordered data are read or computed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cmbmaster.config.instrument import NoiseSpectrum
from cmbmaster.config.model import Config
from cmbmaster.config.sky import Beam, Spectrum, SpectrumFile
from cmbmaster.errors import InputError
from cmbmaster.formats.bandpasses import bandpass_in, bandpass_vocabulary
from cmbmaster.formats.beam_modes import mode_vocabulary, modes_in
from cmbmaster.formats.beams import beam_vocabulary, beams_in, read_beams
from cmbmaster.formats.catalogues import Catalogue, catalogue_vocabulary, read_sources, sources_in
from cmbmaster.formats.column_names import NameTest, Vocabulary, name_and_unit, plain
from cmbmaster.formats.delimited_text import TextTable, is_number, read_lines, table_of_numbers
from cmbmaster.formats.detector_noise import NOISE_VOCABULARY, noise_in, one_sided_by_comment
from cmbmaster.formats.headings import Header, split_as_headings
from cmbmaster.formats.opening import is_fits
from cmbmaster.formats.spectra import spectra_in, spectrum_vocabulary, starts_by_keyword
from cmbmaster.formats.tables import Table, from_table, quietly, same_values, text_table
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction

T = TypeVar("T")
Places = dict[str, Callable[[Config], Iterable[T]]]  # by stage, the settings that it loads for itself


# Which stage reads which files


def _mock_spectra(config: Config) -> list[SpectrumFile]:
    """The spectrum of the simulated data's sky, if there are such data."""
    return [config.mock_spectrum] if config.data.simulate else []


def _noise_model_spectra(config: Config) -> list[SpectrumFile]:
    """The spectra of the maps' noise, and that of the simulated data from which any noise is estimated."""
    spectra = [each.noise.spectrum for each in config.maps.values() if each.noise and each.noise.spectrum]
    if config.estimated_detectors:
        return [*spectra, *_mock_spectra(config)]
    return spectra


def _fiducial_spectra(config: Config) -> list[SpectrumFile]:
    """The fiducial sky's spectrum, if the config gives one."""
    return [config.fiducial.spectrum] if config.fiducial.spectrum else []


def _beams(config: Config, *, actual: bool = False) -> list[tuple[Beam, bool]]:
    """Each distinct beam from a table, and whether E and B can have their own. `actual` is for simulated data."""
    if actual and not config.data.simulate:
        return []
    found = [(each.beam, not each.needs_positions) for each in config.behaviours(actual=actual).values()]
    found += [(each.beam, True) for each in config.maps.values()]
    tables = [(beam, own) for beam, own in found if beam and beam.file and beam.kind != "blm"]
    distinct = {(beam.model_dump_json(), own): (beam, own) for beam, own in tables}
    return list(distinct.values())


def _noise_tables(config: Config, *, actual: bool = False) -> Iterator[NoiseSpectrum]:
    """Each distinct noise spectrum from a table. `actual` is for those of simulated data."""
    if actual and not config.data.simulate:
        return
    spectra: list[NoiseSpectrum] = [shared.noise for shared in config.correlated_noise.values()]
    for each in config.behaviours(actual=actual).values():
        if each.noise:
            spectra += [each.noise, *each.noise.segments.values()]
    yield from {each.model_dump_json(): each for each in spectra if each.file}.values()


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
    """A correction for each stage of `places`, which applies if the `test` holds for a setting that the stage loads."""

    def at(stage: str) -> Correction:
        def applies(config: Config, files: UserFiles) -> bool:
            return any(test(each, config, files) for each in places[stage](config))

        return Correction(f"{name}_in_{stage}", (stage,), reason, applies)

    return [at(stage) for stage in places]


# Faults of release 1.0


def _lensing(spectrum: SpectrumFile, config: Config, files: UserFiles) -> bool:
    """Whether a spectrum is CAMB's, up to an lmax that needs finer lensing."""
    if not isinstance(spectrum, Spectrum) or spectrum.camb is None:
        return False
    from cmbmaster.sky.theory import needs_accurate_lensing

    return needs_accurate_lensing(spectrum.camb, config.lmax, config.nfields)


def _first_multipole(spectrum: SpectrumFile, config: Config, files: UserFiles) -> bool:
    """Whether a spectrum's FITS header puts its first row above ell 0."""
    if not spectrum.file:
        return False
    path = files.path(spectrum.file)
    return is_fits(path) and starts_by_keyword(path, columns=spectrum.columns, hdu=spectrum.hdu)


def _beam_header(given: tuple[Beam, bool], config: Config, files: UserFiles) -> bool:
    """Whether a beam's header changes how it is read, or gives E and B other beams than T."""
    beam, polarised = given
    nfields = config.nfields if polarised and not beam.polarisation_columns else 1
    read = read_beams(files.path(beam.file or ""), lmax=config.lmax, nfields=nfields, **beam.table_options)
    return read.by_header or bool((read.bl != read.bl[0]).any())


def _one_sided(noise: NoiseSpectrum, config: Config, files: UserFiles) -> bool:
    """Whether only the comments of a FITS table of noise call it one-sided."""
    path = files.path(noise.file or "")
    return is_fits(path) and one_sided_by_comment(path, quantity=noise.quantity or "psd", hdu=noise.hdu)


def _catalogue_in_hours(config: Config, files: UserFiles) -> bool:
    """Whether a catalogue's longitudes are in hours by their name."""
    catalogues = [window.holes for window in config.windows.values() if window.holes]
    return any(read_sources(files.path(each.file), **each.table_options).hours_by_name for each in catalogues)


def _samples_converted(config: Config, files: UserFiles) -> bool:
    """Whether the samples are in hours or scaled. The first file tells, as others that differ are refused."""
    tod = config.data.tod
    if not tod:
        return False
    from cmbmaster.formats.tod import is_converted

    return is_converted(files.paths(tod.file)[0], columns=tod.columns, detectors=list(config.detectors), hdu=tod.hdu)


# Up to release 1.1 a title could pass for headings, and units outside the headings were overlooked.


def _was_misread(path: Path, vocabulary: Vocabulary, interpret: Callable[[Table], Any]) -> bool:
    """Whether `interpret` made other values of the text table at `path` with the header that release 1.1 found."""
    if is_fits(path):
        return False
    lines = read_lines(path)
    if lines and not lines[0].is_comment and all(map(is_number, lines[0].text.split())):
        return False  # nothing stands above the rows
    try:
        text = table_of_numbers(path, lines)
        now = from_table(path, vocabulary, None, interpret)
    except InputError:
        return False
    then = quietly(interpret, text_table(path, text, _header_by_count(text, vocabulary.knows)))
    return then is not None and not same_values(then, now)


def _header_by_count(text: TextTable, known: NameTest) -> Header:
    """The header of release 1.1: of the lines with a word for each column, the lowest with most `known` names."""

    def places_of_known(headings: Sequence[tuple[str, str]]) -> list[int]:
        return [place for place, (name, _) in enumerate(headings) if known(plain(name))]

    width = text.width
    fitting = {}
    for index, line in enumerate(split_as_headings(text.preamble, text)):
        cells = line.cells[:width] if len(line.cells) <= text.slots else line.cells
        headings = [name_and_unit(cell) for cell in cells]
        places = places_of_known(headings)
        if len(places) == width > 1 and places[-1] - places[0] == width - 1:
            headings = headings[places[0] : places[-1] + 1]
        if len(headings) == width:
            fitting[index] = headings
    if not fitting:
        return Header.blank(width)

    best = max(reversed(fitting), key=lambda index: len(places_of_known(fitting[index])))
    names, units = zip(*fitting[best], strict=True)
    if best + 1 in fitting and not any(units):
        units = tuple(unit or name for name, unit in fitting[best + 1])
    return Header(names, units)


def _options_of_text(options: dict[str, Any]) -> dict[str, Any]:
    """The `options` for reading a table, without the one that only FITS files have."""
    return {key: value for key, value in options.items() if key != "hdu"}


def _spectrum_misread(spectrum: SpectrumFile, config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread one of a file's spectra that the run uses."""

    def interpret(table: Table) -> Any:
        spectra = spectra_in(table, quantity=spectrum.quantity, units=spectrum.units, columns=spectrum.columns)
        return spectra.get("TT") if config.nfields == 1 else spectra

    if not spectrum.file:
        return False
    return _was_misread(files.path(spectrum.file), spectrum_vocabulary(spectrum.columns), interpret)


def _beam_misread(given: tuple[Beam, bool], config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread a beam."""
    beam, polarised = given
    path, nfields = files.path(beam.file or ""), config.nfields if polarised else 1
    interpret = partial(beams_in, lmax=config.lmax, nfields=nfields, **_options_of_text(beam.table_options))
    return _was_misread(path, beam_vocabulary(path, beam.column), interpret)


def _noise_misread(noise: NoiseSpectrum, config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread a table of detector noise."""
    interpret = partial(noise_in, quantity=noise.quantity or "psd", units=noise.units)
    return _was_misread(files.path(noise.file or ""), NOISE_VOCABULARY, interpret)


def _catalogue_misread(config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread the positions of any window's holes, or their frame."""

    def interpret(table: Table, **options: Any) -> Catalogue:
        sources = sources_in(table, **options)
        return replace(sources, frame=sources.frame or config.sky.frame)

    for holes in [window.holes for window in config.windows.values() if window.holes]:
        vocabulary = catalogue_vocabulary(holes.lon_column, holes.lat_column, holes.colatitude_column)
        options = _options_of_text(holes.table_options)
        if _was_misread(files.path(holes.file), vocabulary, partial(interpret, **options)):
            return True
    return False


def _bandpass_misread(config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread any map's bandpass."""
    for band in [each.bandpass for each in config.maps.values() if each.bandpass]:
        interpret = partial(bandpass_in, **_options_of_text(band.table_options))
        if _was_misread(files.path(band.file), bandpass_vocabulary(band.column), interpret):
            return True
    return False


def _beam_modes_misread(config: Config, files: UserFiles) -> bool:
    """Whether release 1.1 misread any table of a beam's error modes."""
    for modes in [each.beam_modes for each in config.covariance.instrument if each.beam_modes]:
        interpret = partial(modes_in, lmax=config.lmax, **_options_of_text(modes.table_options))
        if _was_misread(files.path(modes.file), mode_vocabulary(modes.columns), interpret):
            return True
    return False


_MISREAD = "A title above {} was taken for its headings, or a unit or name that the file states was overlooked."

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
    *_everywhere("spectrum_title", _MISREAD.format("a spectrum"), _SPECTRA, _spectrum_misread),
    *_everywhere("beam_title", _MISREAD.format("a beam"), _BEAMS, _beam_misread),
    *_everywhere("noise_title", _MISREAD.format("a table of noise"), _NOISE_TABLES, _noise_misread),
    Correction("catalogue_title", ("coupling",), _MISREAD.format("a catalogue"), _catalogue_misread),
    Correction("bandpass_title", ("exports",), _MISREAD.format("a bandpass"), _bandpass_misread),
    Correction("beam_modes_title", ("instrument",), _MISREAD.format("a beam's error modes"), _beam_modes_misread),
)
