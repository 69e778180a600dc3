"""A config is read in one way, however it is handed over."""

import contextlib
import json
import subprocess
import sys
import warnings

import pytest
from snakemake.api import SnakemakeApi
from snakemake.cli import parse_config as parse_entries
from snakemake.settings.types import ConfigSettings, ResourceSettings

from cmbmaster.cli import main
from cmbmaster.cli.paths import SNAKEFILE
from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError
from cmbmaster.pipeline.config_sources import Sources, legible, read_config, run_name, sources_of
from cmbmaster.pipeline.request import request_of
from support import ROOT, spectrum_file

ODD = """\
name: 1.10
seed: 0x10
sky: {nside: 016, spectrum: {file: theory.txt, quantity: Dl, units: uK2}}
data: {simulate: {scan: {kind: raster, sample_rate_hz: 1, row_spacing_arcmin: 6e1}}}
detectors: {NO: {}, 010: {}, OFF: {}}
splits: {090: {detectors: [NO, 010], segments: raster-*}}
windows:
  w: {disc: {lon_deg: 045, lat_deg: -030, radius_deg: 20}, purify_b: no}
"""
PLAIN = "sky: {nside: 16}\ndata: {simulate: {scan: {kind: satellite}}}\ndetectors: {A: {}}\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path):
    with contextlib.chdir(tmp_path):
        yield


def write(folder, text, name="config.yaml", encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return folder / name


def handed_over(files, entries=(), change=lambda config: config):
    """The config of a run, from Snakemake's own reading of its command line, and the warnings."""
    settings = ConfigSettings(config=parse_entries(entries), configfiles=files, config_args=entries)
    given = change(settings.overwrite_config)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        config = parse_config(read_config(sources_of(given, files, settings, ROOT / "config/config.yaml"), given))
    return config, [str(each.message) for each in caught]


def checked(files, entries=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return parse_config(read_config(Sources(files, entries)))


def assert_as_written(config):
    assert (config.name, config.seed, config.sky.nside) == ("1.10", 16, 16)
    assert list(config.detectors) == ["NO", "010", "OFF"]
    assert config.splits["090"].detectors == ["NO", "010"]
    assert (config.windows["w"].disc.lon_deg, config.windows["w"].disc.lat_deg) == (45, -30)
    assert config.windows["w"].purify_b is False


def test_a_run_and_a_check_read_what_was_written(tmp_path):
    files = [write(tmp_path, ODD)]
    assert_as_written(handed_over(files)[0])
    assert_as_written(checked(files))


@pytest.mark.parametrize(
    "change",
    [
        lambda config: config["runs"][1],
        lambda config: {**config["runs"][1], "monte_carlo": {"noise": 3}},
        lambda config: {**config["runs"][1], "windows": {**config["runs"][1]["windows"], "more": {}}},
        lambda config: {**config["runs"][1], **config["common"]},
    ],
)
def test_a_module_reads_its_part_of_the_config_likewise(tmp_path, change):
    indented = ODD.replace("\n", "\n  ")
    text = f"runs:\n- {indented.replace('045', '046')}\n- {indented}\ncommon: {{binnings: {{b: {{width: 010}}}}}}"
    config = handed_over([write(tmp_path, text)], change=change)[0]
    assert_as_written(config)
    assert all(binning.width == 10 for binning in config.binnings.values())


def test_what_a_snakefile_changes_is_kept(tmp_path):
    def change(config):
        config["windows"]["w"]["disc"]["lon_deg"] = 12
        return config

    disc = handed_over([write(tmp_path, ODD)], change=change)[0].windows["w"].disc
    assert (disc.lon_deg, disc.lat_deg) == (12, -30)


def test_files_and_entries_are_merged_as_snakemake_merges_them(tmp_path):
    texts = "a: {x: 1, y: [1, 2]}\nb: 1\nc: 1", "c: {}\nd: {}\na: {y: [3], z: {k: 1}}", '{"b": {"k": 2}, "e": 1e3}'
    declared, *files = (write(tmp_path, text, f"{index}.yaml") for index, text in enumerate(texts))
    entries = ["aa=1", "aa={x: 1}", "bb=", "cc=True", "dd='a b'", "ee=[1, {a: 2}]", "ff=010"]
    snakefile = write(tmp_path, f"import json\nconfigfile: '{declared}'\njson.dump(config, open('out', 'w'))", "S")
    settings = ConfigSettings(config=parse_entries(entries), configfiles=files, config_args=entries)
    with SnakemakeApi() as api:
        api.workflow(ResourceSettings(cores=1), config_settings=settings, snakefile=snakefile).list_rules()
    assert json.dumps(Sources(files, entries, [declared]).by_snakemake()) == (tmp_path / "out").read_text()


def test_nested_entries_are_numbers_unless_they_are_quoted(tmp_path):
    entries = [
        "sky={lmax: null, spectrum: {camb: {H0: 70, As: 2e-9, WantTensors: true, halofit_version: mead}}}",
        "filters=[{kind: plugin, plugin: 'a:b', options: {n: 3, label: '3'}}]",
        "name=007",
    ]
    files = [write(tmp_path, PLAIN)]
    config = handed_over(files, entries)[0]
    assert config == checked(files, entries)
    assert config.sky.spectrum.camb == {"As": 2e-9, "H0": 70, "WantTensors": True, "halofit_version": "mead"}
    assert (config.filters[0].options, config.name) == ({"n": 3, "label": "3"}, "007")


def test_entries_alone_change_the_default_config_without_a_warning():
    config, messages = handed_over([], ["sky={spectrum: {camb: {H0: 70}}}"])
    assert (config.name, config.sky.spectrum.camb["H0"], messages) == ("demo", 70, [])


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("seed: 010", "seed is read as 10. Snakemake's own reader makes it 8"),
        ("windows: {w: {disc: {lon_deg: 045, lat_deg: 0, radius_deg: 9}}}", "windows.w.disc.lon_deg is read as 45.0"),
        ("binnings: {010: {width: 5}}", "a name in binnings is read as '010'"),
        ("name: 1.10", "name is read as '1.10'"),
    ],
)
def test_a_value_that_earlier_runs_had_otherwise_is_announced(tmp_path, line, start):
    [message] = handed_over([write(tmp_path, PLAIN + line)])[1]
    assert message.startswith(start)


def test_text_that_becomes_a_number_is_announced_only_to_a_run_that_had_the_text(tmp_path):
    arguments = [write(tmp_path, PLAIN)], ["filters=[{kind: plugin, plugin: 'a:b', options: {n: 3}}]"]
    request_of("run").parent.mkdir(parents=True)
    for stored, count in ((3, 0), ("3", 1)):
        request_of("run").write_text(json.dumps({"config": {"filters": [{"options": {"n": stored}}]}}))
        assert len(handed_over(*arguments)[1]) == count


@pytest.mark.parametrize(
    "line", ["name: 1e3", "name: 090", "name: 2024-01-02", "seed: 0b11", "seed: 1_000", "seed: 07"]
)
def test_what_snakemake_read_rightly_is_unchanged(tmp_path, line):
    files = [write(tmp_path, PLAIN + line)]
    assert handed_over(files) == (parse_config(Sources(files).by_snakemake()), [])


def test_a_colon_is_minutes_and_seconds_or_else_refused(tmp_path):
    config, [message] = handed_over([write(tmp_path, PLAIN.replace("satellite", "satellite, spin_period_s: 1:30"))])
    assert config.data.simulate.scan.spin_period_s == 90
    assert message.startswith("data.simulate.scan.spin_period_s: 1:30 is read in base 60")
    with pytest.raises(InputError, match="lon_deg: 5:30 could be hours or degrees"):
        handed_over([write(tmp_path, ODD.replace("045", "5:30"))])


def test_a_template_is_filled_in(tmp_path):
    files = [write(tmp_path, f"__use_yte__: true\n{PLAIN}seed: ?2 + 3\nmonte_carlo: {{noise: 010}}")]
    assert handed_over(files)[0] == checked(files)
    assert (checked(files).seed, checked(files).monte_carlo.noise) == (5, 10)


@pytest.mark.parametrize(("text", "encoding"), [(ODD, "utf-16"), (ODD.replace(": ", ":\t"), "utf-8-sig")])
def test_a_file_that_snakemake_cannot_read_is_copied_for_it(tmp_path, text, encoding):
    file = write(tmp_path, text, encoding=encoding)
    copy = legible(file, tmp_path / "work")
    assert_as_written(handed_over([copy])[0])
    assert Sources([copy]).folders == [tmp_path]
    assert legible(copy, tmp_path / "work") == copy


def test_a_job_on_a_cluster_finds_its_run_while_the_config_is_edited(tmp_path):
    sources = Sources([write(tmp_path, ODD)])
    assert run_name(sources.by_snakemake(), sources) == "1.10"
    write(tmp_path, "name: mine\nseed: 1\nseed: 2")
    assert run_name(sources.by_snakemake(), sources) == "mine"


@pytest.mark.slow
def test_check_takes_several_files_and_entries(tmp_path, capsys):
    spectrum_file(tmp_path / "theory.txt")
    write(tmp_path, ODD, encoding="utf-16")
    write(tmp_path, "windows: {w: {disc: {lon_deg: 085, lat_deg: -045, radius_deg: 010}}}", "more.yaml")
    assert main(["check", "config.yaml", "more.yaml", "--config", "binnings={b: {edges: [010, 030]}}"]) == 0
    out, err = capsys.readouterr()
    assert "1 bin from ell 10 to 29" in out
    assert "plain snakemake cannot read" in err


MODULE = f"""configfile: "outer.yaml"
module cmb:
    snakefile: "{SNAKEFILE}"
    config: config["cmb"]
use rule * from cmb as cmb_*
"""


@pytest.mark.slow
@pytest.mark.parametrize("way", ["run", "command", "plain", "init", "module"])
def test_every_way_in_gives_the_jobs_what_was_written(tmp_path, way):
    spectrum_file(tmp_path / "theory.txt")
    plain, given = [sys.executable, "-m", "snakemake", "-c1"], ["--configfile", "config.yaml"]
    commands = {
        "run": [ROOT / "run", *given],
        "command": [sys.executable, "-m", "cmbmaster", "run", *given],
        "plain": [*plain, "-s", SNAKEFILE, *given],
    }
    if way == "init":
        main(["init", str(tmp_path)])
    if way == "module":
        write(tmp_path, MODULE, "Snakefile")
        write(tmp_path, "cmb:\n  " + ODD.replace("\n", "\n  "), "outer.yaml")
    write(tmp_path, ODD, encoding="utf-16" if way in ("run", "command", "init") else "utf-8")
    entry = "monte_carlo={noise: 012}"
    entry = "cmb={monte_carlo: {noise: 012}}" if way == "module" else entry
    command = [*commands.get(way, plain), "--config", entry, "--", "results/1.10/setup/sky.zarr"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    config = parse_config(json.loads(request_of("1.10").read_text())["config"])
    assert_as_written(config)
    assert config.monte_carlo.noise == 12
