import pytest

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.units import file_units, to_microkelvin
from support import to_microkelvin_squared


@pytest.mark.parametrize(
    ("factor", "spellings"),
    [
        (1e6, ["K", "K_CMB", "Kcmb", "kelvin", "K (CMB)", "K_{\\rm CMB}"]),
        (1e3, ["mK", "mK, thermodynamic", "mK_CMB", "millikelvin"]),
        (1, ["uK", "muK", "microK", "\u00b5K", "\u03bcK", "uK_CMB", "$\\mu$K", "micro-Kelvin", "UK"]),
    ],
)
def test_spellings(factor, spellings):
    for unit in spellings:
        assert to_microkelvin(unit) == factor
        for form in ("{}2", "{}^2", "({})^2", "{}**2", "{}²"):
            assert to_microkelvin_squared(form.format(unit)) == factor**2


@pytest.mark.parametrize("unit", ["uK_RJ", "mK, antenna", "MJy/sr", "K^2", "counts", "", "10^-6 K", "kK"])
def test_other_units_are_refused(unit):
    with pytest.raises(InputError, match="`units`"):
        to_microkelvin(unit)


def test_a_spectrum_needs_a_squared_unit():
    with pytest.raises(InputError, match="uK2"):
        to_microkelvin_squared("uK")


def test_the_config_settles_only_a_header_that_means_nothing():
    assert file_units("f", "unknown^2", "mK2", power=2) == ("mK2", 1e6)
    with pytest.warns(InputWarning, match="not understood"):
        assert file_units("f", "temp", "mK") == ("mK", 1e3)
    for header in ("K_RJ", "K", "mK^2"):
        with pytest.raises(InputError, match="units"):
            file_units("f", header, "mK")


def test_frames():
    names = [frame_name(text) for text in ("G", "GALACTIC ", "C", "Q", "celestial", "ICRS", "E")]
    assert names == 2 * ["galactic"] + 4 * ["equatorial"] + ["ecliptic"]
    with pytest.raises(InputError, match="`frame`"):
        frame_name("B1950")
