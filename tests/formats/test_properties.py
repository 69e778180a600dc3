"""Random spellings and layouts, from seeded generators: each is read rightly, or refused with an InputError."""

import contextlib
import gzip

import numpy as np
import pytest

from cmbmaster.errors import InputError
from cmbmaster.formats.beams import read_beam
from cmbmaster.formats.catalogues import read_catalogue
from cmbmaster.formats.column_names import Vocabulary
from cmbmaster.formats.coordinates import file_frame
from cmbmaster.formats.detector_noise import read_noise_table
from cmbmaster.formats.spectra import read_theory
from cmbmaster.formats.tables import from_table
from cmbmaster.formats.units import angle_unit, file_units, to_microkelvin
from support import to_microkelvin_squared

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.errors.InputWarning")

PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3} | dict.fromkeys(("u", "µ", "μ", "mu", "micro", "\\mu "), 1)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_unit(rng):
    prefix = pick(rng, *PREFIXES)
    unit = prefix + pick(rng, "K", "k", "Kelvin") + pick(rng, "", "_CMB", "cmb", " CMB", "_{CMB}")
    return unit, PREFIXES[prefix]


def test_units_keep_their_value_however_they_are_spelt():
    rng = np.random.default_rng(1)
    for _ in range(500):
        unit, factor = random_unit(rng)
        squared = pick(rng, "{}2", "{}^2", "({})^2", "{}**2", "{}²", "[{}]^2").format(unit)
        assert to_microkelvin(pick(rng, "{}", " {} ", "[{}]").format(unit)) == factor
        assert to_microkelvin_squared(squared) == factor**2
        other, other_factor = random_unit(rng)
        with contextlib.nullcontext() if other_factor == factor else pytest.raises(InputError):
            assert file_units("f", unit, other)[1] == factor
        for parse, text in ((to_microkelvin, squared), (to_microkelvin_squared, unit)):
            with pytest.raises(InputError):
                parse(text)


def test_no_part_of_a_unit_is_dropped():
    rng = np.random.default_rng(2)
    forms = ["{}^-1", "{}^-2", "{}-2", "({})**-2", "1/{}", "1/{}^2", "{}^3", "{}^4", "{}/sr", "{} arcmin", "{}^2 s"]
    forms += ["{}_RJ", "{} sqrt(s)", "2.7 {}", "log {}", "{}^1/2", "{}^0.5", "{}^2/Hz", "{} km/s"]
    for _ in range(500):
        text = pick(rng, *forms).format(random_unit(rng)[0])
        for parse in (to_microkelvin, to_microkelvin_squared):
            with pytest.raises(InputError):
                parse(text)


def test_a_power_of_ten_in_a_files_unit_counts():
    rng = np.random.default_rng(3)
    for _ in range(200):
        (unit, factor), exponent = random_unit(rng), int(rng.integers(-9, 10))
        text = pick(rng, "1e{} {}", "10^{:+} {}", "10**({:+}) {}").format(exponent, unit)
        with contextlib.suppress(InputError):
            assert file_units("f", text, random_unit(rng)[0])[1] == pytest.approx(factor * 10.0**exponent)


def test_any_text_as_a_unit_or_frame():
    rng = np.random.default_rng(4)
    for _ in range(1000):
        text = "".join(rng.choice(list("Kkmuµn2²^*-+()[]/ _.e10CGradh\\"), rng.integers(7)))
        angle_unit(text)
        for parse in (lambda x: file_units("f", x, "uK"), lambda x: file_units("f", x, None, 2)):
            with contextlib.suppress(InputError):
                parse(text)
        with contextlib.suppress(InputError):
            file_frame("f", text, None)


def random_table(rng, names, values):
    separator = pick(rng, " ", "   ", "\t", ",", ", ", ";", " | ")
    form, exponent = pick(rng, "{:.8e}", "{:.9g}", "{:+.8E}"), pick(rng, "e", "D")
    point = pick(rng, ".", ",") if separator in (";", "\t") else "."
    rows = [[form.format(x).replace("e", exponent).replace(".", point) for x in row] for row in values]
    lines = [separator.join(row) + pick(rng, "", "", " ", "\n") for row in rows]
    above = [
        pick(rng, "", "# made in 2024", "A title", "% run 7, second try"),
        pick(rng, "", "# ", "#") + separator.join(names),
    ]
    text = "\n".join([*above, *lines, pick(rng, "", "# end")]).replace("\n", pick(rng, "\n", "\r\n", "\r"))
    return text.encode(pick(rng, "utf-8", "utf-8-sig", "utf-16", "utf-32"))


def test_tables_keep_their_values_in_any_layout(tmp_path):
    rng, path = np.random.default_rng(5), tmp_path / "table"
    for _ in range(200):
        names = ["ell", "tt", "ee", "bb"][: rng.integers(2, 5)]
        shape = rng.integers(2, 9), len(names)
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-12, 12, shape)
        data = random_table(rng, names, values)
        path.write_bytes(pick(rng, data, gzip.compress(data)))
        table = from_table(path, Vocabulary("ell".__eq__, names[1:].__contains__), None, lambda table: table)
        assert table.keys == names, data
        np.testing.assert_allclose([table.numbers(i) for i in range(len(names))], values.T, rtol=1e-8)


@pytest.mark.parametrize(
    ("names", "read"),
    [
        (["ell", "TT", "EE"], lambda path: list(read_theory(path, quantity="Cl", units="uK2").values())),
        (["ell", "T", "E"], lambda path: [read_beam(path, lmax=6)]),
        (["freq", "psd", "error"], lambda path: read_noise_table(path, quantity="psd")),
        (["ra", "dec", "flux"], lambda path: read_catalogue(path)[:2]),
    ],
)
def test_damaged_tables_give_finite_numbers_or_a_message(tmp_path, names, read):
    rng, path, x = np.random.default_rng(6), tmp_path / "table", np.arange(9.0)
    values = np.transpose([x, 1 / (1 + x / 20), 1 / (1 + x / 10)])
    for _ in range(150):
        data = bytearray(random_table(rng, names, values))
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data) + 1)
            damage = pick(rng, b"", b"\n", b",", b'"', b"#", b"nan", b"-", b"9999", b" ", b"\xff", b"[")
            data[start : start + pick(rng, 0, 1, 4, 40, 4000)] = damage
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            assert all(np.isfinite(each).all() for each in read(path)), data
