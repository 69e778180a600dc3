"""A title is never taken for headings, a line that may be either is pointed out, and stated units are heeded."""

import io
import warnings

import numpy as np
import pytest
from astropy.table import Table

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.bandpasses import read_bandpass
from cmbmaster.formats.beam_modes import read_beam_modes
from cmbmaster.formats.beams import read_beam
from cmbmaster.formats.bins import read_bin_edges
from cmbmaster.formats.catalogues import read_catalogue
from cmbmaster.formats.detector_noise import read_noise_table
from cmbmaster.formats.spectra import read_theory
from focal_planes import detectors_of

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")

ELL = np.arange(21)
BEAM = np.exp(-ELL * (ELL + 1) / 900)
ERROR = 0.01 * BEAM * (1 - ELL / 50)
CL = 100.0 * (ELL >= 2) / (ELL + 1) ** 2
NU = np.linspace(120, 170, 11)
BAND = np.exp(-(((NU - 145) / 15) ** 4))
LON, LAT = np.array([30.5, 150.25, 290.0]), np.array([-45.5, 2.5, 60.0])
AS_CL = {"quantity": "Cl", "units": "uK2"}

# For each reader: a table's columns, how to read it, and the right result.
TABLES = {
    "beam": ([ELL, BEAM, ERROR], lambda path, **keys: read_beam(path, lmax=20, **keys), BEAM),
    "spectrum": ([ELL, CL, CL / 20], lambda path, **keys: read_theory(path, **AS_CL | keys)["TT"], CL),
    "bandpass": ([NU, BAND], lambda path, **keys: list(vars(read_bandpass(path, **keys)).values()), [NU, BAND]),
    "modes": (
        [ELL, ERROR, -ERROR],
        lambda path, **keys: read_beam_modes(path, lmax=20, kind="relative", **keys),
        np.outer([1, -1], ERROR * (ELL >= 2)),
    ),
    "bins": ([[2, 10, 30], [9, 29, 60]], read_bin_edges, [2, 10, 30, 61]),
    "noise": ([NU, 1 / NU], lambda path: read_noise_table(path, quantity="psd"), [NU, 1 / NU]),
    "catalogue": ([LON, LAT], lambda path, **keys: read_catalogue(path, **keys)[:2], [LON, LAT]),
}


@pytest.fixture
def save(tmp_path):
    def saving(above, columns, separator=" "):
        np.savetxt(tmp_path / "t.txt", np.transpose(columns), "%.17g", separator, header=above, comments="")
        return tmp_path / "t.txt"

    return saving


TITLES = {
    "beam": [
        *("ACT PA5 beam", "beam error modes", "high ell beam", "ell vs beam", "ell space beam", "K band beam"),
        *("Planck 2018 beam", "beam profile", "beam for PA5", "ell range 0-20", "kind: ACT beam", "lmax = 20"),
        *("L band beam", "ell binned beam", "30 arcmin", "2 deg beam", "El Nino beam", "radius 5 arcmin"),
        *("offset corrected beam", "FWHM 30 arcmin"),
    ],
    "spectrum": [
        *("Planck 2018 TT", "best fit TT", "TT power spectrum", "CMB Cl TT", "low ell TT", "TT TE EE", "TT and error"),
        *("TT EE BB TE spectra", "ell dependent TT", "spectrum: ell TT", "L max TT", "may be TT"),
        *("El Gordo TT", "fiducial cmb TT"),
    ],
    "bandpass": ["unit: GHz", "150 GHz", "unit GHz", "in GHz", "centre frequency", "band=150 GHz", "version: 1.5"],
    "modes": ["ACT beam modes", "relative beam errors", "ACT PA5 beam"],
    "bins": ["bin edges", "ACT edges", "lmax 60", "bin centres", "from pspy"],
    "noise": ["noise frequencies", "white noise", "sampled frequency", "rate: Hz", "detector 17", "100 mHz"],
    "catalogue": ["bright sources", "by RA", "type: b", "flux limited"],
}


@pytest.mark.parametrize(("kind", "title"), [(kind, title) for kind, titles in TITLES.items() for title in titles])
def test_a_title_does_not_choose_columns(save, kind, title):
    columns, read, expected = TABLES[kind]
    for above, separator in ((f"# {title}", " "), (title, " "), (f"# a table\n# {title}\n# 2020", ",")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is taken for a title, but may be headings")
            np.testing.assert_array_equal(read(save(above, columns, separator)), expected, err_msg=above)


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize(
    ("kind", "title"),
    [
        *(("beam", title) for title in ("ACT PA5 beam", "El Nino beam", "high ell beam", "radius 5 arcmin")),
        *(("spectrum", title) for title in ("Planck 2018 TT", "low ell TT", "TT power spectrum")),
        *(("spectrum", title) for title in ("El Gordo TT", "best fit TT")),
        ("modes", "ACT 150 GHz"),
    ],
)
def test_a_title_that_a_spreadsheet_has_split_or_padded(save, kind, title, separator):
    columns, read, expected = TABLES[kind]
    for above in (title.replace(" ", separator), title + 2 * separator):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is taken for a title, but may be headings")
            np.testing.assert_array_equal(read(save(above, columns, separator)), expected, err_msg=above)


@pytest.mark.parametrize(
    ("above", "between"),
    [("# moment uncertainty beam", ERROR), ("ell\traw\tbeam", 1e3 * BEAM**2), ("# ell stat beam", ERROR)],
)
def test_the_numbers_bear_out_headings_with_unusual_names(save, above, between):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is taken for headings, but may be a title")
        np.testing.assert_array_equal(read_beam(save(above, [ELL, between, BEAM]), lmax=20), BEAM)


def test_headings_over_a_column_that_may_be_an_error_are_doubted_however_they_are_separated(save):
    with pytest.warns(InputWarning, match="is taken for headings, but may be a title"):
        read = read_theory(save("ell,total,TT", [ELL, 30 * CL, CL], ","), **AS_CL)
    np.testing.assert_array_equal(read["TT"], CL)


@pytest.mark.parametrize(
    ("kind", "above", "separator", "between"),
    [
        ("spectrum", "mode,total,TT", ",", 30 * CL),
        ("spectrum", "# Mode Total TT", " ", 30 * CL),
        ("spectrum", "moment\ttotal\tTT", "\t", 30 * CL),
        ("spectrum", "# moment lensed TT", " ", 1.5 * CL),
        ("spectrum", "# ell 143 TT", " ", 30 * CL),
        ("beam", "# mode raw beam", " ", 1e3 * BEAM**2),
        ("beam", "# Moment Raw Beam", " ", 1e3 * BEAM**2),
        ("beam", "# n model bl", " ", BEAM**2),
    ],
)
def test_counters_plain_words_and_a_peak_of_one_mark_likely_headings(save, kind, above, separator, between):
    _, read, expected = TABLES[kind]
    with pytest.warns(InputWarning) as said:
        np.testing.assert_array_equal(read(save(above, [ELL, between, expected], separator)), expected)
    assert "is taken for headings, but may be a title" in str(said[-1].message)


@pytest.mark.parametrize("above", ["# El Nino beam", "# El 45 beam", "El\tNino\tbeam", "K\tband\tbeam"])
def test_a_title_over_a_beam_that_is_not_normalised(save, above):
    with pytest.warns(InputWarning, match="is taken for a title, but may be headings"):
        np.testing.assert_allclose(read_beam(save(above, [ELL, 2e-7 * BEAM, 2e-7 * ERROR], "\t"), lmax=20), BEAM)


@pytest.mark.parametrize("line", ["Planck,beam,T,E", "my,beam,T,P"])
def test_a_row_of_names_with_an_unknown_word_for_the_axis_is_doubted(save, line):
    columns = [ELL, BEAM, ERROR, ERROR / 2]
    with pytest.warns(InputWarning, match="may be a title.*`title:`.*set `column`"):
        read_beam(save(line, columns, ","), lmax=20)
    np.testing.assert_array_equal(read_beam(save(f"title: {line}", columns, ","), lmax=20), BEAM)


@pytest.mark.parametrize("above", ["wavenumber,total,Cl", "# wavenumber total Cl"])
def test_a_column_named_as_a_spectrum_is_not_passed_over_in_silence(save, above):
    path = save(above, [ELL, 30 * CL, CL], ",")
    with pytest.warns(InputWarning, match="Cl.*[Ss]et `columns`"):
        read_theory(path, **AS_CL)
    np.testing.assert_array_equal(read_theory(path, columns=["ell", "skip", "TT"], **AS_CL)["TT"], CL)


@pytest.mark.parametrize("title", ["low", "high"])
def test_a_title_does_not_outrank_the_heading_of_a_single_column(save, title):
    assert read_bin_edges(save(f"{title}\nedges", [[2, 10, 30]])) == [2, 10, 30]


def test_a_refusal_says_how_to_mark_a_title(save):
    with pytest.raises(InputError, match=r"angle_units.*If line 1 is a title, begin it with `title:`"):
        read_beam(save("# R band", [ELL, BEAM]), lmax=20)
    np.testing.assert_array_equal(read_beam(save("# title: R band", [ELL, BEAM]), lmax=20), BEAM)


@pytest.mark.parametrize(("kind", "names"), [("beam", "ell bl error"), ("bandpass", "frequency transmission")])
def test_row_numbers_need_no_heading(save, kind, names):
    columns, read, expected = TABLES[kind]
    np.testing.assert_array_equal(read(save(names, [np.arange(len(columns[0])), *columns])), expected)


@pytest.mark.parametrize(
    "above",
    [
        "# ell error beam",
        "# x sigma beam",
        "# ACT PA5 beam\n# ell error beam\n# made by hand",
        "# ell beam profile\n# ell error beam",
        "ACT PA5 beam\nPlanck 2018 beam\nfsky = 0.4\nell error beam",
        "# columns: first second beam",
        "# ell error beam as measured in 2020",
        "moment\tsigma\tbeam",
        "# ell, error of the beam, beam",
    ],
)
def test_headings_choose_columns_among_titles(save, above):
    np.testing.assert_array_equal(read_beam(save(above, [ELL, ERROR, BEAM]), lmax=20), BEAM)


@pytest.mark.parametrize(
    ("line", "taken_for", "column"), [("ACT PA5 beam", "a title", 1), ("ell raw beam", "headings", 2)]
)
def test_an_ambiguous_line_is_pointed_out_and_each_remedy_settles_it(save, line, taken_for, column):
    columns = [ELL, BEAM, 10 * BEAM**2]
    expected = {1: BEAM, 2: BEAM**2}

    def read(above, **keys):
        return read_beam(save(above, columns), lmax=20, **keys)

    with pytest.warns(InputWarning, match=f"Line 1 .*{line}.* is taken for {taken_for}.*`title:`.*set `column`"):
        np.testing.assert_allclose(read(f"# {line}"), expected[column])
    np.testing.assert_allclose(read(f"# title: {line}"), expected[1])
    np.testing.assert_allclose(read(f"# columns: {line}"), expected[2])
    np.testing.assert_allclose(read(f"# {line}", column="beam"), expected[2])
    for number, beam in expected.items():
        np.testing.assert_allclose(read(f"# {line}", column=number), beam)


def test_a_header_that_does_not_fit_is_refused_until_the_config_chooses(save):
    path = save("# ell beam", [ELL, BEAM, ERROR])
    with pytest.raises(InputError, match=r"line 1: the header names 2 columns.*set `column`"):
        read_beam(path, lmax=20)
    np.testing.assert_array_equal(read_beam(path, lmax=20, column=1), BEAM)


def test_a_doubtful_header_yields_to_the_configs_columns(save):
    read = read_theory(save("# Planck EE", [ELL, CL]), columns=["ell", "TT"], **AS_CL)
    np.testing.assert_array_equal(read["TT"], CL)


@pytest.mark.parametrize("title", ["J2000 RA Dec", "ra dec catalogue", "sources by ra"])
def test_a_title_does_not_choose_a_catalogues_columns(save, title):
    path = save(f"# {title}", [LON, LAT, [5, 6, 7]])
    with pytest.raises(InputError, match="Set both `lon_column` and `lat_column`"):
        read_catalogue(path)
    np.testing.assert_array_equal(read_catalogue(path, lon_column=0, lat_column=1, frame="C")[:2], [LON, LAT])


def test_names_within_a_sentence_are_doubted(save):
    with pytest.warns(InputWarning, match="is taken for headings, but may be a title"):
        assert read_catalogue(save("# converted from l b", [LON, LAT]))[2] == "galactic"
    assert read_catalogue(save("# title: converted from l b", [LON, LAT]))[2] is None
    assert read_catalogue(save("# my sources: l b", [LON, LAT]))[2] == "galactic"


def test_a_title_does_not_choose_the_noise(save):
    with pytest.raises(InputError, match="head them `frequency` and `psd`"):
        read_noise_table(save("# SO noise psd", [NU, 1 / NU, 0.1 / NU]), quantity="psd")


@pytest.mark.parametrize(
    ("kind", "above", "columns"),
    [
        ("bandpass", "# a measured band\n# unit: MHz", [NU * 1e3, BAND]),
        ("bandpass", "# nu transmission\n# units = cm^-1", [NU / 29.9792458, BAND]),
        ("bandpass", "# nu transmission\n# MHz dB", [NU * 1e3, 10 * np.log10(BAND)]),
        ("bandpass", "# units: THz -\n# nu transmission", [NU / 1e3, BAND]),
        ("bandpass", "nu transmission\n[MHz] 1", [NU * 1e3, BAND]),
        ("bandpass", "# centre_MHz throughput", [NU * 1e3, BAND]),
        ("catalogue", "# ra dec\n# units: rad", np.radians([LON, LAT])),
        ("catalogue", "ra dec\nh deg", [LON / 15, LAT]),
        ("catalogue", "# ra dec\n# two columns", [LON, LAT]),
        ("noise", "# f psd\n# unit: mHz", [NU * 1e3, 1 / NU]),
        ("spectrum", "ell TT\n1 uK2", [ELL, CL]),
        ("spectrum", "# ell TT\n# best fit", [ELL, CL]),
    ],
)
def test_lines_of_units_are_heeded_and_other_comments_are_not_units(save, kind, above, columns):
    _, read, expected = TABLES[kind]
    np.testing.assert_allclose(read(save(above, columns)), expected, rtol=1e-12)


def written(table, style):
    text = io.StringIO()
    table.write(text, format=f"ascii.{style}")
    return text.getvalue()


@pytest.mark.parametrize(
    "style", ["basic", "csv", "tab", "rdb", "commented_header", "fixed_width", "fixed_width_two_line", "rst"]
)
def test_astropys_plain_tables(tmp_path, style):
    (tmp_path / "t").write_text(written(Table({"ell": ELL, "error": ERROR, "beam": BEAM}), style))
    np.testing.assert_array_equal(read_beam(tmp_path / "t", lmax=20), BEAM)


@pytest.mark.parametrize("style", ["ecsv", "ipac"])
def test_formats_that_declare_names_and_units(tmp_path, style):
    def saved(columns, **units):
        table = Table(columns, units=units, meta={"comments": ["ACT PA5 beam"]})
        (tmp_path / "t").write_text(written(table, style))
        return tmp_path / "t"

    flux = np.ma.masked_equal([1.5, 0, 2], 0)
    path = saved({"source": ["3C 273", "b", "c"], "flux": flux, "ra": LON / 15, "dec": LAT}, ra="hourangle", dec="deg")
    lon, lat, frame = read_catalogue(path)
    np.testing.assert_allclose([lon, lat], [LON, LAT], rtol=1e-14)
    assert frame == "equatorial"

    path = saved({"ell": ELL, "TT": CL / 1e6}, TT="mK2")
    np.testing.assert_allclose(read_theory(path, quantity="Cl")["TT"], CL, rtol=1e-14)
    path = saved({"nu": NU / 29.9792458, "transmission": BAND}, nu="1/cm")
    assert read_bandpass(path).centre_ghz == pytest.approx(145)

    columns = {"name": ["007", "left horn"], "fwhm": [0.5, 1], "net": [1e-4, 2e-4], "angle": [0, 90]}
    saved(columns, fwhm="deg", net="K s(1/2)", angle="deg")
    found = detectors_of(tmp_path, {"file": "t"})
    values = {name: (each.beam.fwhm_arcmin, each.noise.net_uk_sqrt_s, each.angle_deg) for name, each in found.items()}
    assert values == {"007": (30, 100, 0), "left horn": (60, 200, 90)}


def test_an_ipac_table_without_units(tmp_path):
    table = Table({"ra": LON, "dec": LAT})
    (tmp_path / "t").write_text(written(table, "ipac"))
    np.testing.assert_array_equal(read_catalogue(tmp_path / "t")[:2], [LON, LAT])


def test_an_ipac_table_whose_rows_are_not_under_their_names(tmp_path):
    (tmp_path / "t").write_text("\\fixlen = F\n\\ two sources\n|ra|dec|\n150.25 -45.5\n30 2.5\n")
    np.testing.assert_array_equal(read_catalogue(tmp_path / "t")[:2], [[150.25, 30], [-45.5, 2.5]])


@pytest.mark.parametrize("title", ["# detector name", "Detector weight table", "# name: detector weight", "det weight"])
def test_a_title_is_not_a_focal_planes_header(tmp_path, title):
    (tmp_path / "t").write_text(f"{title}\nname wafer\nA w1\nB w2\n")
    assert list(detectors_of(tmp_path, {"file": "t"})) == ["A", "B"]
