import re
from pathlib import Path

import pytest
import yaml

from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.load import parse_config, references, warn_about, width_in_radians
from cmbmaster.config.sky import MAX_LMAX, MAX_NSIDE
from cmbmaster.errors import InputError, InputWarning
from support import ROOT, merged, read_yaml

MOCK = {
    "sky": {"nside": 64},
    "data": {"simulate": {"scan": {"kind": "balloon"}}},
    "detectors": {"A": {"noise": {"net_uk_sqrt_s": 100}}},
}
MAPS = {"sky": {"nside": 64}, "data": {"maps": {"W": {"file": "w.fits"}}}}


def complaints(changes, base=MOCK):
    """The lines of the message about a config, whose changes are given as YAML."""
    with pytest.raises(InputError) as caught:
        parse_config(merged(base, yaml.safe_load(f"{{{changes}}}")))
    return [line.strip() for line in str(caught.value).splitlines()[1:]]


@pytest.mark.parametrize(
    ("changes", "where", "meant"),
    [
        ("window: {}", "window", "windows"),
        ("sky: {LMAX: 100}", "sky.LMAX", "lmax"),
        ("sky: {nside: null, nsdie: 64}", "sky.nsdie", "nside"),
        ("sky: {spectrum: {fil: a}}", "sky.spectrum.fil", "file"),
        ("detectors: {A: {beam: {fwhm: 10}}}", "detectors.A.beam.fwhm", "fwhm_arcmin"),
        ("detectors: {143: {bem: {}}}", "detectors.143.bem", "beam"),
        ("detectors: {noise: {nosie: {}}}", "detectors.noise.nosie", "noise"),
        ("detectors: {A: {noise: {segments: {x: {net: 1}}}}}", "detectors.A.noise.segments.x.net", "net_uk_sqrt_s"),
        ("detectors: {A: {pickup: [{amplitude: 1}]}}", "detectors.A.pickup.0.amplitude", "amplitude_uk"),
        ("filters: [{kind: dipole}, {kind: lowpass, cutoff: 1}]", "filters.1.cutoff", "cutoff_hz"),
        ("filters: [{kind: polynomial, oder: 1}]", "filters.0.oder", "order"),
        ("data: {simulate: {scan: {kind: raster, width: 9}}}", "data.simulate.scan.width", "width_deg"),
        ("data: {simulate: {scan: {parts: {a: {segment: 1}}}}}", "data.simulate.scan.parts.a.segment", "segments"),
        ("monte_carlo: {fiducial: {widht: 3}}", "monte_carlo.fiducial.widht", "width"),
        ("monte_carlo: {fiducial: {spectrum: {cmab: {}}}}", "monte_carlo.fiducial.spectrum.cmab", "camb"),
        ("windows: {fiducial: {elipse: {}}}", "windows.fiducial.elipse", "ellipse"),
    ],
)
def test_a_misspelt_key_gets_one_line_with_the_key_that_was_meant(changes, where, meant):
    assert complaints(changes) == [f"{where}: unknown key; did you mean {meant!r}?"]


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        (
            "binnings: {b: {zzz: 1}}",
            "binnings.b.zzz: unknown key; the keys here are edges, file, flat, start, stop",
        ),
        ("lmax: 100", "lmax: unknown key; it belongs under sky"),
        ("sky: null", "sky: this key is required"),
        ("sky: {fields: teb}", "sky.fields: should be 'T' or 'TQU', not 'teb'"),
        ("sky: {nside: 64.5}", "sky.nside: should be a whole number, not 64.5"),
        ("sky: {spectrum: {camb: {H0: [70]}}}", "sky.spectrum.camb.H0: should be"),
        ("sky: {spectrum: {camb: {}, file: a}}", "sky.spectrum: give exactly one of camb, file; found camb and file"),
        ("windows: {w: null}", "windows.w: it has no value; give one, or {} for the defaults"),
        ("windows: {}", "windows: should have at least 1 entry"),
        ("name: ../up", "name: '../up' becomes a file name"),
        ("filters: {kind: dipole}", "filters: should be a list"),
        ("filters: [highpass]", "filters.0: should be a mapping"),
        ("filters: [{cutoff_hz: 1}]", "filters.0: add the key kind"),
        ("filters: [{kind: hipass}]", "filters.0.kind: 'hipass' is unknown; use one of 'highpass'"),
        ("filters: [{kind: highpass, cutoff_hz: 1 Hz}]", "filters.0.cutoff_hz: should be a number, without a unit"),
        ("filters: [{kind: highpass, cutoff_hz: .nan}]", "filters.0.cutoff_hz: should be a finite number"),
        ("binnings: {b: {edges: [2, 30, 20]}}", "binnings.b: edges must increase, but 20 follows 30"),
        ("monte_carlo: {fiducial: theroy}", "monte_carlo.fiducial: should be 'estimate' or 'theory'"),
        ("monte_carlo: {fiducial: {spectrum: 3}}", "monte_carlo.fiducial.spectrum: should be a mapping"),
        (f"sky: {{nside: {2 * MAX_NSIDE}}}", f"sky.nside: should be less than or equal to {MAX_NSIDE}"),
        (f"sky: {{lmax: {MAX_LMAX + 1}}}", f"sky.lmax: should be less than or equal to {MAX_LMAX}"),
        ("monte_carlo: {noise: 1e9}", f"monte_carlo.noise: should be less than or equal to {MAX_REALISATIONS}"),
        ("sky: {lmax: 192}", "sky: lmax 192 is above 3*nside - 1 = 191"),
        ("binnings: {b: {edges: [2, 130]}}", "binnings.b: edge 130 is beyond lmax + 1 = 129"),
        ("detectors: null", "detectors: time-ordered data need at least one"),
        ("detectors: {B: {weight: 2}}", "detectors: give a weight for all of them or for none"),
        ("detectors: {B: {}}, mapmaker: {kind: gls}", "detectors.B: mapmaker gls needs its noise"),
        ("detectors: {B: {noise: {estimate: true}}}", "detectors.B.noise: mock data need a noise to estimate"),
        ("splits: {s: {detectors: [Z]}}", "splits.s.detectors: no detector 'Z'"),
        ("filters: [{kind: dipole}, {kind: polynomial}]", "filters: those on maps act after map-making"),
        ("windows: {w: {times: [v]}, v: {}}", "windows.w.times: 'v' must be a window listed before"),
        ("windows: {w: {purify_b: true}}", "windows.w.purify_b needs sky.fields: TQU"),
        ("monte_carlo: {fiducial: {window: v}}", "monte_carlo.fiducial.window: no window 'v'"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_key_and_the_cause(changes, start):
    [line] = complaints(changes)
    assert line.startswith(start)


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ("detectors: {A: {}}", "detectors applies to time-ordered data"),
        ("filters: [{kind: polynomial}]", "filters, mapmaker: data.maps has no time-ordered data"),
        ("data: {tod: {file: a}}", "data: give exactly one of simulate, tod, maps; found tod and maps"),
        ("data: {maps: {V: {file: v, simulations: {noise: n}}}}", "data.maps: give simulations.noise for every map"),
    ],
)
def test_maps_exclude_what_belongs_to_time_ordered_data(changes, start):
    [line] = complaints(changes, MAPS)
    assert line.startswith(start)


def test_all_mistakes_are_reported_together():
    lines = complaints("seed: -1, windows: {fiducial: {elipse: {}}}, monte_carlo: {fiducial: {width: 0}}")
    assert [line.split(":")[0] for line in lines] == ["seed", "windows.fiducial.elipse", "monte_carlo.fiducial.width"]


def test_both_yaml_readers_give_the_same_config(tmp_path):
    """PyYAML, which Snakemake uses, reads exponents without a point as text, and dates as dates."""
    text = """
        name: 2003-01-06
        sky: {nside: 64, spectrum: {camb: {As: 2e-9, halofit_version: mead}}}
        data: {simulate: {scan: {kind: balloon, segment_samples: 5e4}}}
        detectors: {A: {noise: {plugin: "mine:noise", options: {levels: [1e-3]}}}}
        filters: [{kind: highpass, cutoff_hz: 1e-3, segments: "1e2"}]
    """
    (tmp_path / "config.yaml").write_text(text)
    config = parse_config(yaml.safe_load(text))
    assert config == parse_config(read_yaml(tmp_path / "config.yaml"))
    assert config.sky.spectrum.camb == {"As": 2e-9, "halofit_version": "mead"}
    assert config.data.simulate.scan.segment_samples == 50_000
    assert (config.filters[0].cutoff_hz, config.filters[0].segments) == (1e-3, ["1e2"])


def test_numbers_in_quotes_are_numbers():
    sky = parse_config({**MOCK, "sky": {"nside": "64", "spectrum": {"camb": {"H0": "70", "ns": "0.96"}}}}).sky
    assert (sky.nside, sky.spectrum.camb) == (64, {"H0": 70, "ns": 0.96})


def test_an_emptied_section_means_its_default():
    assert parse_config({**MOCK, "filters": None, "windows": None}) == parse_config(MOCK)


@pytest.mark.filterwarnings("error")
def test_lmax_above_twice_nside_is_left_to_the_check_for_aliasing():
    warn_about(config := parse_config(merged(MOCK, {"sky": {"lmax": 191}})))
    assert config.lmax == 191


def test_a_taper_within_a_pixel_is_warned_of():
    config = merged(MOCK, {"windows": {"w": {"apodise_deg": 1}}})  # the pixels are 0.92° wide
    with pytest.warns(
        InputWarning, match=r"windows\.w\.apodise_deg: 1° tapers almost nothing, as the pixels are 0\.92°"
    ):
        warn_about(parse_config(config))


def test_a_beam_in_radians_is_warned_of():
    config = merged(MAPS, {"data": {"maps": {"W": {"beam": {"fwhm_arcmin": 0.00873}}}}})
    with pytest.warns(InputWarning, match=r"data\.maps\.W\.beam\.fwhm_arcmin is 0\.00873.* give 30\.01"):
        warn_about(parse_config(config))
    for fwhm_arcmin, lmax in ((0, 500), (1e-9, 500), (1, 16), (0.15, 100), (0.1, 10_000)):
        assert width_in_radians(fwhm_arcmin, lmax) is None


def test_references_name_every_file_with_its_key():
    config = parse_config(merged(MAPS, {"data": {"maps": {"W": {"simulations": {"noise": "n*.fits"}}}}}))
    assert references(config) == [
        ("data.maps.W.file", "file", "w.fits"),
        ("data.maps.W.simulations.noise", "pattern", "n*.fits"),
    ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: Path(path).name)
def test_the_examples_parse_alike_through_both_readers(path):
    assert parse_config(read_yaml(path)) == parse_config(yaml.safe_load(path.read_bytes()))


def test_the_guides_example_parses():
    [example] = re.findall(r"```yaml\n(.*?)```", (ROOT / "config" / "README.md").read_text("utf-8"), re.DOTALL)
    assert parse_config(yaml.safe_load(example)).map_names == ["W"]
