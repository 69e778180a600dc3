"""A key with fixed words takes them as files and people spell them, and the run then has the standard word."""

import copy

import pytest

from cmbmaster.config.load import parse_config, parse_detector
from cmbmaster.config.yaml_files import parse_yaml
from cmbmaster.errors import InputError
from support import jobs_in, merged

MAPS = {"sky": {"nside": 16, "fields": "TQU"}, "data": {"maps": {"a": {"file": "a.fits"}}}}
FILES = {"sky": {"nside": 16, "fields": "TQU"}, "data": {"tod": {"file": "a.h5"}}, "detectors": {"A": {}, "B": {}}}
MOCK = {**FILES, "data": {"simulate": {}}}
CAR = {**MAPS, "sky": {"lmax": 32, "car": {"resolution_arcmin": 120}}}
A_MAP = "data: {maps: {a: {%s}}}"
A_BANDPASS = A_MAP % "bandpass: {file: b, %s}"
HOLES = "windows: {w: {holes: {file: h, radius_arcmin: 9, %s}}}"
TEMPLATE = "filters: [{kind: deproject, templates: [{file: t, %s}]}]"


def config_with(base, line, word):
    """The config with one more line of YAML, in which `word` takes the place of the @."""
    return parse_config(merged(copy.deepcopy(base), parse_yaml(line.replace("@", word), "line")))


def assert_spelt(base, line, spellings):
    """Each spelling gives the config of its standard word, which is what fingerprints are made of."""
    for word, others in spellings.items():
        standard = config_with(base, line, word).model_dump_json()
        assert f'"{word}"' in standard
        for other in others:
            assert config_with(base, line, other).model_dump_json() == standard, other


@pytest.mark.parametrize(
    ("base", "line"),
    [
        (MAPS, "sky: {frame: @}"),
        (MAPS, A_MAP % "frame: @"),
        (FILES, "data: {tod: {frame: @}}"),
        (MAPS, "windows: {w: {file: m, frame: @}}"),
        (MAPS, "windows: {w: {maps: {a: {polarisation: {file: m, frame: @}}}}}"),
        (MAPS, HOLES % "frame: @"),
        (MAPS, TEMPLATE % "frame: @"),
        (CAR, "filters: [{kind: kspace, lx: 4, mask: {file: m, frame: @}}]"),
    ],
)
def test_a_frame_is_spelt_as_in_a_header(base, line):
    frames = {
        "equatorial": ["C", "Q", "celestial", "ICRS", "FK5", "Equatorial", "J2000", "RA/Dec", "'c'"],
        "galactic": ["G", "g", "Galactic", "GALACTIC", "gal"],
        "ecliptic": ["E", "Ecliptic", "ecl"],
    }
    assert_spelt(base, line, frames)


CONVENTIONS = {"COSMO": ["cosmo", "Cosmo", "HEALPix"], "IAU": ["iau"]}
ANGLES = {"deg": ["DEG", "degree", "Degrees", "°"], "rad": ["radian", "radians"]}
SMALL_ANGLES = {"arcmin": ["arcminutes", "arc min", "amin"], "arcsec": ["arc-second"]}
SPECTRA = {"Dl": ["dl", "DL", "D_l", "D_ell", "Dℓ"], "Cl": ["cl", "C_l", "C_ell"]}
FREQUENCIES = {"GHz": ["ghz", "GHZ"], "Hz": ["hz"], "MHz": ["mhz"], "1/cm": ["cm^-1", "cm-1", "cm⁻¹", "1 / cm", "icm"]}
BEAMS = {"bl": ["b_l", "B_ell"], "wl": ["W_l", "b_ell^2"], "profile": ["Profile"]}
NOISE_MAPS = {"variance": ["Variance", "var"], "inverse_variance": ["inverse variance", "ivar"], "rms": ["RMS"]}


@pytest.mark.parametrize(
    ("base", "line", "spellings"),
    [
        (MAPS, A_MAP % "convention: @", CONVENTIONS),
        (FILES, "data: {tod: {convention: @}}", CONVENTIONS),
        (MAPS, TEMPLATE % "convention: @", CONVENTIONS),
        (FILES, "data: {tod: {angle_units: @}}", ANGLES),
        (MAPS, HOLES % "angle_units: @", ANGLES | {"hours": ["h", "hour", "hourangle"]}),
        (MAPS, A_MAP % "beam: {file: b, angle_units: @}", ANGLES | SMALL_ANGLES),
        (MAPS, "sky: {fields: @}", {"T": ["t", "I"], "TQU": ["tqu", "IQU", "iqu", "'T, Q, U'"]}),
        (MAPS, TEMPLATE % "fields: @", {"QU": ["qu"], "TQU": ["IQU"]}),
        (MAPS, "sky: {spectrum: {file: s, quantity: @}}", SPECTRA),
        (MAPS, "binnings: {b: {width: 5, flat: @}}", SPECTRA),
        (MAPS, A_BANDPASS % "frequency_units: @", FREQUENCIES),
        (MAPS, A_BANDPASS % "response_to: @", {"rayleigh_jeans": ["Rayleigh-Jeans", "RJ"]}),
        (MAPS, A_MAP % "beam: {file: b, kind: @}", BEAMS),
        (MAPS, A_MAP % "noise: {variance: v, quantity: @}", NOISE_MAPS),
        (FILES, "detectors: {A: {noise: {file: n, quantity: @}}}", {"psd": ["PSD"], "asd": ["ASD"]}),
        (FILES, "data: {tod: {format: @}}", {"toast": ["TOAST"], "litebird_sim": ["LiteBIRD_sim", "litebird-sim"]}),
        (FILES, "data: {tod: {site: @}}", {"so": ["SO"]}),
        (FILES, "filters: [{kind: @, cutoff_hz: 1}]", {"highpass": ["high-pass", "HighPass"], "lowpass": ["low_pass"]}),
        (FILES, "splits: {s: {time: @}}", {"first_half": ["first half", "first-half"]}),
        (MOCK, "data: {simulate: {scan: {kind: @}}}", {"satellite": ["Satellite"]}),
        (CAR, "sky: {car: {rings: @}}", {"clenshaw_curtis": ["Clenshaw-Curtis"], "fejer1": ["Fejer1"]}),
        (MAPS, "covariance: {kind: @}", {"monte_carlo": ["Monte Carlo"]}),
        (MAPS, "monte_carlo: {fiducial: @}", {"theory": ["Theory"]}),
    ],
)
def test_other_words_are_spelt_freely_too(base, line, spellings):
    assert_spelt(base, line, spellings)


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("sky: {frame: @}", "FK4"),
        ("sky: {frame: @}", "supergalactic"),
        ("sky: {frame: @}", "deg"),
        ("sky: {fields: @}", "QU"),
        (HOLES % "angle_units: @", "arcmin"),
        (HOLES % "angle_units: @", "milli rad"),
        (HOLES % "angle_units: @", "deg/s"),
        (HOLES % "angle_units: @", "10 deg"),
        (A_BANDPASS % "frequency_units: @", "cm"),
        (A_MAP % "noise: {variance: v, quantity: @}", "variance^-1"),
    ],
)
def test_a_word_for_something_else_is_refused_with_the_choices(line, word):
    with pytest.raises(InputError, match=r"should be '.+' or '.+', not ") as caught:
        config_with(MAPS, line, word)
    assert str(caught.value).endswith(repr(word))


def test_a_row_of_a_focal_plane_is_spelt_as_freely():
    assert parse_detector("A", {"beam": {"file": "b", "angle_units": "Degrees"}}).beam.angle_units == "deg"


def test_names_and_the_options_of_plugins_are_left_as_they_are():
    line = "filters: [{kind: plugin, plugin: 'a:b', segments: G, options: {frame: G, flag: no, word: 'no'}}]"
    [step] = config_with(FILES, line, "").filters
    assert (step.segments, step.options) == (["G"], {"frame": "G", "flag": False, "word": "no"})


def test_a_column_may_be_called_no():
    holes = config_with(MAPS, HOLES % "lon_column: NO, lat_column: 010", "").windows["w"].holes
    assert (holes.lon_column, holes.lat_column) == ("NO", 10)


def test_another_spelling_reruns_nothing(tmp_path):
    (tmp_path / "a.fits").write_text("planning does not read it")

    def fingerprints(frame, convention):
        config = merged(MAPS, {"data": {"maps": {"a": {"frame": frame, "convention": convention}}}})
        return [job.fingerprint for job in jobs_in(config, tmp_path)]

    assert fingerprints("G", "iau") == fingerprints("galactic", "IAU") != fingerprints("C", "iau")
