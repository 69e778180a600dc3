import pytest

from cmbmaster.errors import InputError
from cmbmaster.io.yaml_files import read_yaml

CLEAN = "noise:\n  knee_hz: 1e-3\n  units: µK\n"


def read(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_yaml(path)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\t\r\n"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(" ", "\xa0"),
        f"---\n{CLEAN}---\n",
        '{\n\t"noise": {"knee_hz":1E-3,\n\t\t"units": "\\u00b5K"}\n}',
    ],
)
def test_every_form_reads_the_same(tmp_path, content):
    assert read(tmp_path, content) == {"noise": {"knee_hz": 0.001, "units": "µK"}}


def test_scalars_mean_what_they_look_like(tmp_path):
    config = read(tmp_path, "150: [010, 1:30, 2024-01-02, '1e3', 1.e3, -.5, 1_000, yes, null]\nNO: 1")
    assert config == {"150": [10, "1:30", "2024-01-02", "1e3", 1000.0, -0.5, 1000, True, None], "NO": 1}


def test_a_merged_key_may_be_overridden(tmp_path):
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a:\n  b: 1\n  c: 2\n  b: 3\n", "line 4.*`b` is already set on line 2"),
        ('{"a": 1, "a": 2}', "already set"),
        ("a:\n\tb: 1\n", "line 2 is indented with a tab"),
        ("a: [1, 2\nb: 3\n", "line 2.*starts on line 1"),
        ('a: "C:\\data"\n', "single quotes"),
        ("a: “mK”\n", "curly quotes"),
        ("a: é.fits\n".encode("cp1252"), "UTF-8"),
        ("a: 1\n---\na: 2\n", "2 YAML documents"),
        ("a:1\n", "no settings"),
        ("# nothing\n", "no settings"),
    ],
)
def test_mistakes_are_located(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
