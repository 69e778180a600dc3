import contextlib
import json
import random

import pytest
import yaml

from cmbmaster.errors import InputError
from support import read_yaml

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


def test_a_no_break_space_within_a_name_is_kept(tmp_path):
    assert read(tmp_path, "file:\xa0my\xa0map.fits") == {"file": "my\xa0map.fits"}


def test_a_merged_key_may_be_overridden(tmp_path):
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("%YAML 1.1\n---\nb: {x: 045, y: n}", {"x": 45, "y": "n"}),
        ("a: &a {x: 1, y: 1}\nc: &c {y: 2}\nb:\n  <<: *a\n  <<: *c", {"x": 1, "y": 2}),
        ("a: &a {x: 1, y: 1}\nc: &c {y: 2}\nb: {<<: [*c, *a]}", {"x": 1, "y": 2}),
        ("b: {x:{y:[1]}, z:, quoted: '{k:[1]}'}", {"x": {"y": [1]}, "z": None, "quoted": "{k:[1]}"}),
        ("b: [!!str 010, !!str no, !!float 1]", ["010", "no", 1.0]),
    ],
)
def test_rarer_yaml_means_what_it_says(tmp_path, content, expected):
    assert read(tmp_path, content)["b"] == expected


@pytest.mark.parametrize("level", ["[{0}, {0}, {0}, {0}]", "{{a: {0}, b: {0}, c: {0}}}", "{{<<: [{0}, {0}, {0}]}}"])
def test_aliases_that_multiply_are_refused_before_they_are_written_out(tmp_path, level):
    lines = ["x0: &a0 {k: 1}"] + [f"x{n}: &a{n} {level.format(f'*a{n - 1}')}" for n in range(1, 40)]
    with pytest.raises(InputError, match=r"config\.yaml has aliases within aliases"):
        read(tmp_path, "\n".join(lines))


def test_one_alias_may_stand_for_every_detector(tmp_path):
    detector = {"noise": {"lines": [{"frequency_hz": n, "width_hz": 0.1, "amplitude": 3} for n in range(1, 30)]}}
    text = f"d0: &d {json.dumps(detector)}\n" + "".join(f"d{n}: *d\n" for n in range(1, 200))
    assert read(tmp_path, text) == {f"d{n}": detector for n in range(200)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a:\n  b: 1\n  c: 2\n  b: 3\n", "line 4.*`b` is already set on line 2"),
        ('{"a": 1, "a": 2}', "already set"),
        ("a: &a {x: 1}\nb: {<<: *a, y: 1, y: 2}", "line 2.*`y` is already set"),
        ("file: *.fits\n", "line 1.*pattern that starts with \\* in quotes"),
        ("a:\n\tb: 1\n", "line 2 is indented with a tab"),
        ("a: [1, 2\nb: 3\n", "line 2.*starts on line 1"),
        ('a: "C:\\data"\n', "single quotes"),
        ("a: “mK”\n", "curly quotes"),
        ("a: é.fits\n".encode("cp1252"), "UTF-8"),
        ("a: 1\n---\na: 2\n", "2 YAML documents"),
        ("a:1\n", "no settings"),
        ("a: &a [*a]\n", "nested without end"),
        ("# nothing\n", "no settings"),
    ],
)
def test_mistakes_are_located(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def random_value(rng, depth=0):
    if depth < 3 and rng.random() < 0.4:
        values = [random_value(rng, depth + 1) for _ in range(rng.randrange(4))]
        return values if rng.random() < 0.5 else {random_text(rng): each for each in values}
    number = rng.uniform(-1, 1) * 10.0 ** rng.randrange(-30, 30)
    return rng.choice([None, True, False, rng.randrange(-999, 999), number, random_text(rng)])


def random_text(rng):
    words = ["NO", "010", "5:30", "null", "µK", "a b", "#", ": ", "'", '"', "\\", "-", "*.fits", "2024-01-02", "é", "𝜇"]
    return "x" * rng.randrange(2) + "".join(rng.choices(words, k=rng.randrange(3))) + rng.choice(["", "y"])


def test_what_a_program_writes_comes_back(tmp_path):
    rng = random.Random(1)
    writers = [
        lambda config: json.dumps(config, indent=rng.choice([None, 2, "\t"]), ensure_ascii=rng.random() < 0.5),
        lambda config: yaml.safe_dump(config, default_flow_style=rng.random() < 0.5, allow_unicode=rng.random() < 0.5),
    ]
    for _ in range(100):
        config = {f"k{index}": random_value(rng) for index in range(3)}
        text = rng.choice(writers)(config).replace("\n", rng.choice(["\n", "\r\n"]))
        assert read(tmp_path, text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))) == config, text


def test_a_decimal_number_is_itself_however_it_is_spelt(tmp_path):
    rng = random.Random(2)
    parts = ["", "-", "+"], ["", "0", "00"], ["7", "45", "89", "1_000"], ["", ".", ".50"], ["", "e3", "E-03", "e+1"]
    texts = ["".join(map(rng.choice, parts)) for _ in range(300)]
    assert read(tmp_path, f"a: [{', '.join(texts)}]")["a"] == [float(text) for text in texts]


def test_a_damaged_file_is_read_or_refused_in_plain_words(tmp_path):
    rng = random.Random(3)
    pieces = [*"\t\n :-,[]{}#&*!|>'\"%@?\\\0\x85", "<<: ", "&a ", "*a", "!!int ", "!!bool ", "!!float ", "!!set ", "_"]
    for _ in range(200):
        text = "a: &a {b: 1.5, c: [010, no]}\nd:\n  - <<: *a\n    e: 'f'\n"
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(3) :]
        with contextlib.suppress(InputError):
            assert isinstance(read(tmp_path, text), dict)
