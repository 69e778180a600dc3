import warnings

import astropy.units
import pytest

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.units import file_units, require_unscaled_angle, temperature_power, to_microkelvin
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


def astropy_spellings(factor, unit):
    """As astropy prints a quantity, which is what TOAST writes, and a unit in each of its formats."""
    scaled = astropy.units.Unit(factor * unit)
    spellings = {str(factor * unit), str(1.0 * scaled), repr(scaled), f"[{scaled}]", f"({factor * unit})"}
    for style in ("generic", "fits", "cds", "ogip", "vounit", "console", "unicode", "latex", "latex_inline"):
        with warnings.catch_warnings(action="ignore"):
            if style != "fits" or factor != 2.5:  # FITS has only powers of ten
                spellings.add(scaled.to_string(style))
    return spellings


@pytest.mark.parametrize("name", ["K", "mK", "uK", "nK"])
@pytest.mark.parametrize("power", [1, 2, -2])
def test_units_mean_what_astropy_wrote(name, power):
    unit = astropy.units.Unit(name) ** power
    for factor in (1.0, 1e-3, 1e-6, 1e12, 2.5):
        expected = factor * unit.to(astropy.units.uK**power)
        for text in astropy_spellings(factor, unit):
            temperature = temperature_power(text)
            assert temperature.power == power, text
            assert temperature.microkelvin**power == pytest.approx(expected, rel=1e-12, abs=0), text
            if power > 0:
                assert file_units("f", text, None, power)[1] == pytest.approx(expected, rel=1e-12, abs=0), text


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (("K", 1), ["1.0 K", "1 K_CMB", "[K]", "'K'", "K / pix"]),
        (("uK", 2), ["(1e-6 K)^2", "uK*uK", "1e-12 K_CMB^2", "uK^2/pixel", "[1.0 uK2]"]),
        (("uK", -2), ["1/(1e-6 K)^2", "(1/uK)^2", "1/uK/uK", "1/uK uK", "uK-2_CMB", "inverse uK^2", "$1/\\mu K^2$"]),
        (None, ["uK 143", "K x 1e6", "uK arcmin", "uK2 sr", "1.0 1 / K", "K^4", "0 K", "1.0", "(1e99)^9 K", "K) s"]),
    ],
)
def test_products_brackets_and_inverses(expected, spellings):
    assert [temperature_power(text) for text in spellings] == [expected] * len(spellings)


def test_a_factor_in_the_header_must_agree_with_the_config():
    assert file_units("f", "0.001 K", "mK") == ("mK", 1e3)
    with pytest.raises(InputError, match="Remove `units` from the config"):
        file_units("f", "0.001 K", "K")


def test_a_temperature_times_another_unit_is_refused_for_that():
    with pytest.raises(InputError, match="because of 'arcmin'"):
        file_units("f", "uK arcmin", None)


def test_an_angle_may_have_no_factor_but_one():
    for unit in ("deg", "1.0 rad", "deg (0-360)", "J2000 degrees", ""):
        require_unscaled_angle("f", "lon", unit)
    for unit in ("0.0174533 rad", "1e-3 deg", "10**-3 rad", "[0.1 deg]"):
        with pytest.raises(InputError, match="Multiply it by that factor"):
            require_unscaled_angle("f", "lon", unit)


def test_frames():
    names = [frame_name(text) for text in ("G", "GALACTIC ", "C", "Q", "celestial", "ICRS", "E")]
    assert names == 2 * ["galactic"] + 4 * ["equatorial"] + ["ecliptic"]
    with pytest.raises(InputError, match="`frame`"):
        frame_name("B1950")
