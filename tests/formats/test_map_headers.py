"""What a map's header says is honoured, pointed out or refused."""

import contextlib

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.maps import read_map, read_weight_map
from cmbmaster.formats.maps.column_meaning import meaning_of
from cmbmaster.formats.maps.healpix_table import first_table
from cmbmaster.formats.maps.variance import read_variance
from cmbmaster.formats.units import temperature_power
from map_files import table, write

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")

NSIDE = 2
NPIX = 12 * NSIDE**2
RNG = np.random.default_rng(0)
SKY = RNG.normal(size=(3, NPIX))
TQU = dict(zip(("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), SKY, strict=True))
ROOTS = RNG.normal(size=(NPIX, 3, 6))
COVARIANCE = ROOTS @ ROOTS.transpose(0, 2, 1)
WEIGHTS = np.linalg.inv(COVARIANCE)
PAIRS = {a + b: (i, j) for i, a in enumerate("TQU") for j, b in enumerate("TQU") if i <= j}
POSITIVE = COVARIANCE[:, 0, 0]


@pytest.fixture
def save(tmp_path):
    return lambda *tables, **primary: write(tmp_path / "map.fits", *tables, **primary)


@pytest.mark.parametrize(
    ("kind", "part", "names"),
    [
        ("sky", "T", "I_STOKES TEMPERATURE SIGNAL I_ML Stokes_I DELTA_T"),
        ("sky", "Q", "Q-POLARISATION Q_ML SIGNAL_Q QMAP"),
        ("sky", "E", "E E_MODE Emap"),
        ("variance", "QU", "QU_COV UQ COV_QU"),
        ("variance", "T", "I_VAR TVAR"),
        ("inverse_variance", "", "IVAR INV_VAR INVVAR WEIGHT N_INV inverse_variance"),
        ("inverse_variance", "TQ", "WIQ IQ_WEIGHT INV_COV_IQ"),
        ("rms", "", "SERROR SIGMA NOISE_RMS STDDEV"),
        ("hits", "", "N_OBS HITS NHITS HITMAP"),
        ("mask", "P", "PMASK MASK_P"),
    ],
)
def test_names(kind, part, names):
    assert {name: meaning_of(name) for name in names.split()} == dict.fromkeys(names.split(), (kind, part))


def test_names_that_say_nothing():
    assert not any(map(meaning_of, ("Q_BAND", "W", "GAL060", "COLUMN_1", "xtension", "FREQ-MAP", "F150")))


@pytest.mark.parametrize("unit", ["1/mK^2", "mK^-2", "mK-2", "mK**(-2)", "1 / mK2", "mK⁻²", "(mK_CMB)^{-2}"])
def test_inverse_units(unit):
    assert temperature_power(unit) == ("mK", -2)


def test_a_table_is_chosen_by_hdu_and_never_in_silence(save):
    beam = fits.BinTableHDU.from_columns([fits.Column("BEAM", "D", array=np.ones(9))], name="BEAM")
    a, b = (table({"T": SKY[i]}, "uK", EXTNAME=name) for i, name in enumerate(("F090", "F150")))
    for tables in ((a, beam), (beam, a), (a, table({"T": POSITIVE}, EXTNAME="HITS"))):
        np.testing.assert_array_equal(read_map(save(*tables)).values, SKY[:1])
    path = save(a, b)
    with pytest.warns(InputWarning, match=r"2 \(F150\).*`hdu`"):
        np.testing.assert_array_equal(read_map(path).values, SKY[:1])
    for hdu in (2, "f150"):
        np.testing.assert_array_equal(read_map(path, hdu=hdu).values, SKY[1:2])
    with pytest.raises(InputError, match=r"`hdu`.*1 \(F090\)"):
        read_map(path, hdu=0)
    with pytest.raises(InputError, match="Set `hdu`"):
        read_map(save(beam, a, b))


@pytest.mark.parametrize("kind", ["mask", "hits", "variance"])
def test_weights_in_a_later_table(save, kind):
    path = save(table(TQU, "uK"), table({"T": POSITIVE}, "uK2" if kind == "variance" else None))
    np.testing.assert_array_equal(read_weight_map(path, nside=NSIDE, kind=kind, hdu=2).values[0], POSITIVE)
    with pytest.warns(InputWarning, match="`hdu`"), pytest.raises(InputError):
        read_weight_map(path, nside=NSIDE, kind=kind)


@pytest.mark.parametrize("named", ["not at all", "tables", "columns"])
def test_a_cut_sky_in_three_tables(save, named):
    pixels, tables = np.arange(5, 30), []
    for index, (name, values) in enumerate(TQU.items()):
        columns = {
            name if named == "columns" else "SIGNAL": values,
            "N_OBS": POSITIVE,
            "SERROR": (index + 1) * POSITIVE,
        }
        keywords = {"POLCCONV": "IAU", "EXTNAME": name if named == "tables" else "SKY_OBSERVATION", "POLAR": True}
        tables.append(table(columns, ["mK", None, "mK"], pixels=pixels, **keywords))
    path = save(*tables)
    expected = np.where(np.isin(np.arange(NPIX), pixels), 1e3 * SKY * [[1], [1], [-1]], np.nan)
    np.testing.assert_allclose(read_map(path, fields="TQU").values, expected)
    np.testing.assert_allclose(read_map(path, fields="TQU", hdu=[1, 2, 3]).values, expected)
    np.testing.assert_allclose(read_map(path).values, expected[:1])
    np.testing.assert_allclose(read_weight_map(path, nside=NSIDE, kind="hits").values[0, pixels], POSITIVE[pixels])
    noise = read_variance(path, nside=NSIDE, polarised=True).elements
    np.testing.assert_allclose(noise["UU"][pixels], (3e3 * POSITIVE[pixels]) ** 2)


def test_three_frequencies_are_not_taken_for_tqu(save):
    columns = {"SIGNAL": SKY[0], "N_OBS": POSITIVE, "SERROR": POSITIVE}
    path = save(*(table(columns, "uK", pixels=np.arange(9), EXTNAME=f"F{ghz}") for ghz in (90, 150, 220)))
    with pytest.raises(InputError, match="`hdu`"):
        read_map(path, fields="TQU")


def spt3g(sky, weights, weighted):
    marks = {f"TISWGT{n + 1}": n >= len(sky) for n in range(len(sky) + len(weights))}
    units = ["mK_CMB"] * len(sky) + ["Tcmb"] * len(weights)
    return table(dict(zip(TQU, sky, strict=False)) | weights, units, UNITS="Tcmb", WEIGHTED=weighted, **marks)


@pytest.mark.parametrize("weighted", [True, False])
def test_weighted_maps_are_undone_and_their_weights_inverted(save, weighted):
    sums = np.einsum("pij,jp->ip", WEIGHTS, SKY) if weighted else SKY
    path = save(spt3g(sums, {pair: WEIGHTS[:, i, j] for pair, (i, j) in PAIRS.items()}, weighted))
    np.testing.assert_allclose(read_map(path, fields="TQU").values, 1e3 * SKY)
    np.testing.assert_allclose(read_map(path).values, 1e3 * SKY[:1])
    with pytest.warns(InputWarning, match="`quantity: inverse_variance`"):
        np.testing.assert_allclose(read_variance(path, nside=NSIDE, units="mK2").elements["TT"], 1e6 * POSITIVE)
    noise = read_variance(path, nside=NSIDE, polarised=True, units="mK2", quantity="inverse_variance").elements
    for pair, (i, j) in PAIRS.items():
        np.testing.assert_allclose(noise[pair], 1e6 * COVARIANCE[:, i, j])


def test_a_weighted_map_is_missing_where_it_has_no_weight_and_refused_without_any(save):
    weight = POSITIVE * (np.arange(NPIX) > 9)
    sky = read_map(save(spt3g(SKY[:1] * weight, {"TT": weight}, True)))
    np.testing.assert_allclose(sky.values[0], np.where(weight > 0, 1e3 * SKY[0], np.nan))
    with pytest.raises(InputError, match="WEIGHTED = T"):
        read_map(save(spt3g(SKY, {}, True)))


@pytest.mark.parametrize("key", ["POLCCONV", "POLCONV", "POL_CONV", "POL-CONV"])
@pytest.mark.parametrize("primary", [False, True])
def test_spellings_of_the_convention(save, key, primary):
    path = save(table(TQU, "uK"), **{key: "iau"}) if primary else save(table(TQU, "uK", **{key: "IAU"}))
    np.testing.assert_array_equal(read_map(path, fields="TQU").values[2], -SKY[2])


def test_other_spellings_of_the_frame(save):
    assert read_map(save(table(TQU, "uK", COORDREF="Galactic"))).frame == "galactic"
    assert read_map(save(table(TQU, "uK", COORDSYS="C", RADESYS="FK5", EQUINOX=2000.0))).frame == "equatorial"


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({"POLCONV": "IAU"}, {"convention": "COSMO"}, "POLCONV.*`convention`"),
        ({"POLCONV": "IAU", "POLCCONV": "COSMO"}, {}, "POLCONV.*`convention`"),
        ({"POLCONV": "left"}, {}, "POLCONV.*`convention`"),
        ({"COORDSYS": "C", "COORDREF": "Galactic"}, {}, "COORDREF.*`frame`"),
        ({"COORDSYS": "C", "EQUINOX": 1950.0}, {}, "EQUINOX"),
        ({"COORDSYS": "C", "RADESYS": "FK4"}, {}, "FK4"),
        ({"BUNIT": "K"}, {}, "BUNIT.*`units`"),
        ({"BUNIT": "uK_RJ"}, {}, "BUNIT.*`units`"),
        ({"TEMPTYPE": "ANTENNA"}, {"units": "uK_CMB"}, "TEMPTYPE"),
        ({"POLAR": False}, {}, "POLAR"),
        ({"NESTED": True}, {}, "NESTED = TRUE"),
        ({"PIXTYPE": "QUADCUBE"}, {}, "PIXTYPE"),
        ({"BSCALE": 2.0}, {}, "BSCALE"),
        ({}, {"columns": [0, 1, 2], "names": ["I", "U", "Q"]}, "taken as [QU].*holds [QU].*`columns`"),
        ({}, {"columns": [0, 1, 2], "names": ["T", "E", "B"]}, "holds [EB]"),
        ({}, {"columns": [0, 1, 2], "names": ["I", "HITS", "II_COV"]}, "holds (hits|a variance)"),
        ({}, {"names": ["I_ML", "U_ML", "Q_ML"]}, "holds [QU]"),
        ({}, {"names": ["F090", "F150", "F220"]}, "`columns`"),
    ],
)
def test_doubts_are_pointed_out_and_change_nothing(save, keywords, options, message):
    options = dict(options)
    path = save(table(dict(zip(options.pop("names", TQU), SKY, strict=True)), "uK", **keywords))
    with pytest.warns(InputWarning, match=message):
        np.testing.assert_array_equal(read_map(path, fields="TQU", **options).values, SKY)


@pytest.mark.parametrize(("name", "keywords"), [("Q_ML", {}), ("T", {"POLTYPE": "Q"}), ("T", {"EXTNAME": "HITS"})])
def test_what_is_not_temperature_is_pointed_out(save, name, keywords):
    with pytest.warns(InputWarning, match="taken as T"):
        read_map(save(table({name: SKY[0]}, "uK", **keywords)))


def test_the_primary_header_is_held_against_the_tables(save):
    with pytest.warns(InputWarning, match="ORDERING = NESTED"):
        read_map(save(table(TQU, "uK"), ORDERING="NESTED"))


@pytest.mark.parametrize(
    ("unit", "keywords", "message"),
    [
        ("uK", {"TEMPTYPE": "ANTENNA"}, "TEMPTYPE"),
        ("1/uK^2", {}, "not a unit of temperature"),
        ("uK", {"INDXSCHM": "SPARSE"}, "INDXSCHM"),
    ],
)
def test_refusals(save, unit, keywords, message):
    with pytest.raises(InputError, match=message):
        read_map(save(table(TQU, unit, **keywords)), units="uK")


def test_scaled_integers_and_their_blanks(save):
    path = save(table({"T": np.r_[-32768, 7, np.arange(100, NPIX + 98)].astype(np.int16)}, "uK", BAD_DATA="13.5"))
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(TSCAL1=0.5, TZERO1=10.0, TNULL1=-32768)
    np.testing.assert_array_equal(read_map(path).values[0, :4], [np.nan, np.nan, 60, 60.5])


def test_other_ways_to_list_pixels(save):
    expected = np.where((np.arange(NPIX) >= 8) & (np.arange(NPIX) < 20), SKY[0], np.nan)
    part = {"T": SKY[0, 8:20]}
    for hdu in (
        table(part, "uK", NSIDE=NSIDE, INDXSCHM="IMPLICIT", OBJECT="PARTIAL", FIRSTPIX=8, LASTPIX=19),
        table(part | {"HPX_INDEX": np.arange(8, 20)}, ["uK", None], NSIDE=NSIDE, INDXSCHM="EXPLICIT"),
    ):
        np.testing.assert_array_equal(read_map(save(hdu)).values[0], expected)
    with pytest.warns(InputWarning, match="another order"):
        read_map(save(table({"T": SKY[0], "PIXEL": np.arange(NPIX)[::-1]}, ["uK", None])))


@pytest.mark.parametrize(
    ("name", "unit", "options", "power"),
    [
        ("T", "mK^-2", {}, -1),
        ("IVAR", "1/mK2", {"units": "mK2"}, -1),
        ("INV_VAR", None, {"units": "mK^-2"}, -1),
        ("WEIGHT", None, {"units": "mK2", "quantity": "inverse_variance"}, -1),
        ("SIGMA", "mK", {}, 0.5),
        ("T", "mK", {"quantity": "rms"}, 0.5),
        ("I_VAR", "mK2", {}, 1),
    ],
)
def test_noise_as_a_weight_or_an_rms(save, name, unit, options, power):
    path = save(table({name: POSITIVE**power}, unit))
    expected = 1e6 * hp.ud_grade(POSITIVE, 1, power=2)
    np.testing.assert_allclose(read_variance(path, nside=1, **options).elements["TT"], expected)


@pytest.mark.parametrize(
    ("kind", "name", "unit", "message"),
    [
        ("variance", "IVAR", None, "`quantity`"),
        ("variance", "WEIGHT", None, "`quantity`"),
        ("variance", "SIGMA", None, "`quantity`"),
        ("variance", "N_OBS", None, "holds hits"),
        ("variance", "QQ_COV", "uK2", "variance of QQ"),
        ("hits", "II_COV", None, "holds a variance"),
        ("hits", "T", "uK", "is in uK"),
        ("hits", "WEIGHT", "1/uK2", "holds a weight"),
        ("mask", "VARIANCE", None, "holds a variance"),
        ("mask", "TEMPERATURE", "K", "like a map of the sky"),
    ],
)
def test_weights_in_doubt_are_read_as_given(save, kind, name, unit, message):
    with pytest.warns(InputWarning, match=message):
        read = read_weight_map(save(table({name: POSITIVE}, unit)), nside=NSIDE, kind=kind, units="uK2")
    np.testing.assert_array_equal(read.values[0], POSITIVE)


@pytest.mark.parametrize(
    ("kind", "name", "unit"), [("variance", "HITS", "counts"), ("variance", "T", "uK"), ("hits", "II_COV", "uK2")]
)
def test_weights_that_are_certainly_others_are_refused(save, kind, name, unit):
    with pytest.raises(InputError, match="`column`"):
        read_weight_map(save(table({name: POSITIVE}, unit)), nside=NSIDE, kind=kind, units="uK2")


@pytest.mark.parametrize("tables", [[("II_COV", "QQ_COV")], [("II_COV",), ("QQ_COV", "UU_COV")]])
def test_variances_of_q_and_u_that_cannot_be_used_are_pointed_out(save, tables):
    path = save(*(table(dict.fromkeys(names, POSITIVE), "uK2") for names in tables))
    with pytest.warns(InputWarning, match="QQ_COV.*`polarisation_factor`"):
        assert list(read_variance(path, nside=NSIDE, polarised=True).elements) == ["TT"]


def test_masks(save):
    cut = 1.0 * (SKY[0] > 0)
    read = read_weight_map(save(table({"TEMPERATURE": cut - 1e-15 * (cut == 0)}, "mK")), nside=NSIDE)
    np.testing.assert_array_equal(read.values[0], cut)
    with pytest.raises(InputError, match="goes down to"):
        read_weight_map(save(table({"TEMPERATURE": SKY[0] + 1e2 * cut}, "mK")), nside=NSIDE)
    path = save(table({"TMASK": cut, "PMASK": 1 - cut}))
    read_weight_map(path, nside=NSIDE)
    read_weight_map(path, nside=NSIDE, fields="TQU", column="PMASK")
    with pytest.warns(InputWarning, match="PMASK.*`column`"):
        read_weight_map(path, nside=NSIDE, fields="TQU")


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_the_first_header_is_found_without_reading_values(tmp_path, name):
    hdus = [fits.PrimaryHDU(np.ones((30, 30))), fits.ImageHDU(np.ones(5, np.int16)), table(TQU, "uK")]
    fits.HDUList(hdus).writeto(tmp_path / name)
    found = first_table(tmp_path / name)
    assert (found.number, found.nside, found.names) == (2, NSIDE, list(TQU))


def as_toast_writes(path, values, unit):
    """TOAST leaves the columns' names to healpy, and numbers their units from 0."""
    units = [(f"TUNIT{number}", unit) for number in range(len(values))]
    hp.write_map(path, np.outer(values, np.ones(12)), nest=True, extra_header=units, dtype=float)
    return path


@pytest.mark.parametrize("units", [None, "K2"])
@pytest.mark.parametrize(
    ("unit", "diagonal"),
    [("1.0 K2", [4e-12, 8e-12]), ("1.0 1 / K2", [0.25e12, 0.125e12]), ("1 / K2", [0.25e12, 0.125e12])],
)
def test_toasts_covariance_and_its_inverse(tmp_path, unit, diagonal, units):
    tt, qq = diagonal
    path = as_toast_writes(tmp_path / "a.fits", [tt, 0, 0, qq, 0, qq], unit)
    elements = read_variance(path, nside=1, polarised=True, units=units).elements
    np.testing.assert_allclose([elements[pair] for pair in ("TT", "QQ", "UU")], np.outer([4, 8, 8], np.ones(12)))


@pytest.mark.parametrize(("unit", "value"), [("1e+12 / K2", 0.25), ("0.5 / uK2", 0.5), ("1e-09 K2", 0.004)])
def test_the_factor_of_a_variance_or_a_weight_is_applied(tmp_path, unit, value):
    path = as_toast_writes(tmp_path / "a.fits", [value], unit)
    np.testing.assert_allclose(read_variance(path, nside=1).elements["TT"], 4)


def test_toasts_map_is_read_but_not_its_noise_weighted_one(tmp_path):
    values = read_map(as_toast_writes(tmp_path / "a.fits", [1e-6, 2e-6, 3e-6], "1.0 K"), fields="TQU").values
    np.testing.assert_allclose(values, np.outer([1, 2, 3], np.ones(12)))
    with pytest.raises(InputError, match="inverse temperature"):
        read_map(as_toast_writes(tmp_path / "b.fits", [1, 2, 3], "1.0 1 / K"), units="K")


@pytest.mark.parametrize("unit", ["", "1.0 1 / pW2", "weight"])
def test_the_advice_for_weights_in_no_known_unit_reads_them_as_weights(tmp_path, unit):
    path = as_toast_writes(tmp_path / "a.fits", [0.25], unit)
    with pytest.raises(InputError, match="1/uK2 if it holds the inverse"):
        read_variance(path, nside=1)
    with pytest.warns(InputWarning, match="using `units: 1/uK2`") if unit else contextlib.nullcontext():
        np.testing.assert_allclose(read_variance(path, nside=1, units="1/uK2").elements["TT"], 4)
    if unit:
        with pytest.raises(InputError, match=r"suggests weights.*Set `quantity`"):
            read_variance(path, nside=1, units="uK2")


@pytest.mark.parametrize("quantity", [None, "inverse_variance"])
def test_weights_of_an_area_are_not_those_of_a_pixel(tmp_path, quantity):
    path = as_toast_writes(tmp_path / "a.fits", [1], "1 / (arcmin2 uK2)")
    with pytest.raises(InputError, match="neither a pixel's variance nor its inverse"):
        read_variance(path, nside=1, units="uK2", quantity=quantity)
