import h5py
import pytest
import yaml

from cmbmaster.cli import main
from cmbmaster.config import limits
from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError
from cmbmaster.instrument.scans import make_scan
from cmbmaster.pipeline import embedded
from support import spectrum_file


def mock(scan, detectors=1):
    named = {f"d{index}": {} for index in range(detectors)}
    return {"sky": {"nside": 16}, "data": {"simulate": {"scan": yaml.safe_load(f"{{{scan}}}")}}, "detectors": named}


@pytest.mark.parametrize(
    ("scan", "key"),
    [
        ("kind: balloon, segment_samples: 50000000000", "segment_samples"),
        ("kind: satellite, segment_samples: 50000000000", "segment_samples"),
        ("kind: satellite, duration_days: 365250000", "duration_days"),
        ("kind: satellite, duration_days: 1.0e+308", "duration_days"),
        ("kind: satellite, sample_rate_hz: 1.0e+8", "sample_rate_hz"),
        ("kind: satellite, segment_samples: 16", "segment_samples"),
        ("kind: balloon, parts: {a: {}, b: {segments: 1000000000}}", "parts.b.segments"),
        (f"kind: balloon, parts: {{a: {{segments: {10**400}}}}}", "parts.a.segments"),
        ("kind: balloon, sample_rate_hz: 1.0e+300", "sample_rate_hz"),
        ("kind: balloon, sample_rate_hz: 1.0e-300", "sample_rate_hz"),
        ("kind: raster, passes: 1000000000", "passes"),
        ("kind: raster, row_spacing_arcmin: 1.0e-320", "row_spacing_arcmin"),
        ("kind: raster, speed_deg_s: 1.0e-9", "speed_deg_s"),
    ],
    ids=lambda text: text[:50],
)
def test_a_scan_past_a_limit_is_refused_by_the_key_that_did_it(scan, key):
    with pytest.raises(InputError, match=f"^data.simulate.scan.{key}: .* the limit of"):
        parse_config(mock(scan))


@pytest.mark.parametrize(
    ("scan", "detectors"),
    [
        ("kind: balloon, parts: {a: {segments: 2000}}", 10_000),
        ("kind: satellite, duration_days: 650000", 1),
        ("kind: raster, segment_samples: 50000000000", 1),  # it is all one segment, and a short one
    ],
)
def test_large_seasons_are_allowed(scan, detectors):
    parse_config(mock(scan, detectors))


def test_detectors_and_glitches_are_limited(monkeypatch):
    with pytest.raises(InputError, match=r"^detectors.A.glitches.rate_hz: 1e12"):
        parse_config(mock("kind: raster") | {"detectors": {"A": {"glitches": {"rate_hz": 1e12, "amplitude_uk": 1}}}})
    with pytest.raises(InputError, match="samples of all detectors together"):
        parse_config(mock("kind: satellite, duration_days: 650000", 100))
    monkeypatch.setattr(limits, "MAX_DETECTORS", 2)
    with pytest.raises(InputError, match=r"^detectors: 3 detectors"):
        parse_config(mock("kind: raster", 3))


def test_maps_and_the_splits_of_one_map_are_limited():
    def of_maps(count, splits):
        files = [f"{number}.fits" for number in range(splits)]
        return {"sky": {"nside": 16}, "data": {"maps": {f"m{index}": {"splits": files} for index in range(count)}}}

    parse_config(of_maps(1, 1000))
    with pytest.raises(InputError, match=r"^data.maps.m0.splits: 1001 splits are above the limit of 1000"):
        parse_config(of_maps(1, 1001))
    with pytest.raises(InputError, match=r"^data.maps: 1001 maps are above the limit of 1000"):
        parse_config(of_maps(1001, 2))


@pytest.mark.parametrize("kind", ["balloon", "raster, passes: 3", "satellite, duration_days: 2"])
def test_the_count_is_that_of_the_scan(kind):
    scan = parse_config(mock(f"kind: {kind}")).data.simulate.scan
    source = make_scan(scan.model_dump(mode="json"), {"A": (0, 0)}, "equatorial")
    assert limits.scan_samples(scan) == sum(source.length(segment, "A") for segment in source.segments)


@pytest.fixture
def checking(tmp_path, monkeypatch, capsys):
    def run(config):
        config["sky"]["spectrum"] = spectrum_file(tmp_path / "theory.txt")
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        return main(["check", "config.yaml"]), "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


def test_a_files_length_is_refused_before_it_is_read(checking, tmp_path):
    with h5py.File(tmp_path / "flight.h5", "w") as file:
        file.attrs.update(sample_rate_hz=10.0, frame="ecliptic", units="K")
        for name in ("lon_deg", "lat_deg", "signal"):
            file.create_dataset(f"day/d0/{name}", (5 * 10**10,), "f4", chunks=(1024,))
    status, text = checking(mock("") | {"data": {"tod": {"file": "flight.h5"}}})
    assert status == 1
    assert text.startswith("Error: data.tod.file: 5e10 samples of d0 in day are above the limit of 2e9")


@pytest.mark.parametrize(
    "scan",
    ["kind: satellite, duration_days: 650000", "kind: balloon, segment_samples: 16, parts: {a: {segments: 90000000}}"],
)
def test_check_gives_the_cost_of_a_large_season_without_going_through_it(checking, monkeypatch, scan):
    monkeypatch.setattr(embedded, "run_stage", None)
    status, text = checking(mock(scan))
    assert status == 0
    assert "Expected cost" in text
    assert "Not checked\n  The samples" in text


def test_check_names_the_key_when_memory_runs_out(checking, monkeypatch):
    def run_stage(call):
        raise MemoryError

    monkeypatch.setattr(embedded, "run_stage", run_stage)
    status, text = checking(mock("kind: raster"))
    assert status == 1
    assert "ran out of memory" in text
    assert "segment_samples" in text
