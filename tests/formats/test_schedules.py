from datetime import UTC, datetime

import pytest

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.schedules import read_schedule
from cmbmaster.instrument.scans.earth import Site
from cmbmaster.instrument.scans.ground import Observation, Schedule

SITE = ["Atacama", "SAT", "-22.958", "-67.786", "5200.0"]
ROWS = [
    ["2030-04-02 13:00:00", "2030-04-02 13:55:30", "45.00", "deep+1", "40.68", "76.85", "51.74", "0", "0"],
    ["2030-04-02 23:51:00", "2030-04-03 00:35:20", "-90.00", "wide", "340.50", "12.25", "55.75", "-1", "3"],
]
HEADING = "# Start time UTC  Stop time UTC  Rotation  Patch name  Az min  Az max  El  Pass  Sub\n"
START = datetime(2030, 4, 2, 13, tzinfo=UTC).timestamp()
EXPECTED = Schedule(
    Site(-22.958, -67.786),
    (
        Observation("deep+1", START, START + 3330, 40.68, 76.85, 51.74, 45),
        Observation("wide", START + 39060, START + 41720, 340.5, 372.25, 55.75, -90),
    ),
)
VERBOSE = [[*row[:2], "62593.54", "62593.58", *row[2:7], "S", *["10.00"] * 9, *row[7:], "0.038"] for row in ROWS]
ECSV = """# %ECSV 1.0
# ---
# datatype:
# - {name: name, datatype: string}
# - {name: start_time, datatype: string}
# - {name: stop_time, datatype: string}
# - {name: boresight_angle, unit: arcmin, datatype: float64}
# - {name: azmin, unit: deg, datatype: float64}
# - {name: azmax, unit: deg, datatype: float64}
# - {name: el, datatype: float64}
# meta: {site_lat: -22.958, site_lon: -67.786}
name start_time stop_time boresight_angle azmin azmax el
deep+1 2030-04-02T13:00:00+00:00 2030-04-02T13:55:30+00:00 2700 40.68 76.85 51.74
"""


def text(separator="  ", rows=ROWS):
    return separator.join(SITE) + "\n" + HEADING + "".join(separator.join(row) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def reading(content, encoding="utf-8"):
        (tmp_path / "plan.txt").write_bytes(content.encode(encoding))
        return read_schedule(tmp_path / "plan.txt")

    return reading


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("separator", ["  ", "|", " | ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("rows", [ROWS, VERBOSE], ids=["concise", "verbose"])
def test_both_text_forms_are_read_with_any_separator(read, separator, rows):
    assert read(text(separator, rows)) == EXPECTED


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        text().replace("\n", "\r\n\r\n"),
        text(";").replace(".", ","),
        text().replace(".", ","),
        text(rows=VERBOSE).replace(".", ","),
        text(",", [[f'"{cell}"' for cell in row] for row in ROWS]),
        text(",", [[*row[0].split(), *row[1].split(), *row[2:], "", ""] for row in ROWS]),
        "Season 3, planned 2029-12-01 10:30\n" + text().replace("# ", "") + "End of schedule",
        text(rows=ROWS[1:]) + text(rows=ROWS[:1]),
        text()
        .replace("2030-04-02 13:00:00", "2030-04-02T10:00-03:00")
        .replace("2030-04-03 00:35:20", "2030/4/3 0:35:20Z"),
        text().replace("13:55:30", "1:55:30 PM").replace("00:35:20", "12:35:20 AM"),
        text().replace("  -", "  −").replace("51.74", "51.74°").replace("  3\n", "  3  # windy\n"),
        text() + "2030-04-03 01:00:00  2030-04-03 02:00:00  SPECIAL 1\n",
    ],
)
def test_what_people_and_spreadsheets_do_to_it_changes_nothing(read, content):
    assert read(content) == read(content, "utf-16") == EXPECTED


@pytest.mark.parametrize(
    ("separator", "cell"), [("  ", "south pole"), ("  ", '"field 1"'), ("|", "field 1"), (" ", "7")]
)
def test_a_name_may_hold_spaces_and_numbers(read, separator, cell):
    assert read(text(separator).replace("wide", cell)).observations[1].name == cell.strip('"')


def test_ecsv_is_read_by_its_names_and_units(read):
    schedule = read(ECSV)
    assert schedule.site == EXPECTED.site
    assert vars(*schedule.observations) == pytest.approx(vars(EXPECTED.observations[0]), abs=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().partition("\n")[2], "line 2: a scan comes before any site"),
        ("ell TT\n2 1000\n", "names no site"),
        (text(rows=[]), "has no scan that sweeps"),
        (text().replace("-22.958", "-122.9"), "line 1: no site has latitude -122.9"),
        (text() + text().replace("-22.958", "-90"), "line 5: this is a second site"),
        (
            text().replace("2030-04-02 13:00", "02/04/2030 13:00"),
            "line 3: the start time reads '02/04/2030 .*year first",
        ),
        (SITE[0] + " SAT 1 2 3\n47575.5 47575.6 45 deep 40 76 51 0 0", "line 2: the start time reads '47575.5"),
        (text().replace("04-03", "04-31"), "line 4: the stop time '2030-04-31 00:35:20' does not exist"),
        (text().replace("04-03", "04-02"), "line 4: the scan does not stop after it starts"),
        (text().replace("45.00", ""), "line 3: 8 columns do not make a scan"),
        (text().replace("40.68", "40.68 1"), "line 3: 10 columns do not make a scan"),
        (text().replace("deep+1", "deep one").replace("  0  0", "  0"), "line 3: the last two columns"),
        (text("|").replace("76.85", ""), "line 3: the az max is ''"),
        (text().replace("76.85", "nan"), "line 3: the az max is 'nan'"),
        (text().replace("51.74", "151.74"), "line 3: the elevation is 151.74"),
        (text().replace("76.85", "768.5"), "line 3: az min and az max are over 360° apart"),
        (text().replace("Az min  Az max  El", "El  Az min  Az max"), "line 2: the columns are not in TOAST's order"),
        ("#Site Telescope Longitude Latitude Elevation\n" + text(), "line 1: the columns are not in TOAST's order"),
        (ECSV.replace("azmin", "left"), "has no 'azmin'"),
        (ECSV.replace("unit: deg", "unit: m"), "cannot be read as ECSV"),
        (ECSV.replace(" 51.74", ""), "cannot be read as ECSV"),
        (ECSV.replace("51.74", '""'), "row 1: the elevation is"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_is_refused_with_its_file_and_line(read, content, message):
    with pytest.raises(InputError, match=f"plan.txt.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "scans"),
    [
        (text().replace("76.85", "40.68"), "line 3: the scan has no sweep, and is left out", 1),
        (text(rows=ROWS + ROWS), "line 5 and 1 more: the scan starts before another has stopped", 4),
        (text().replace("04-03", "05-03"), "line 4: the scan lasts over a day", 2),
    ],
)
def test_stares_overlaps_and_endless_scans_are_warned_of(read, content, message, scans):
    with pytest.warns(InputWarning, match=message):
        assert len(read(content).observations) == scans


def test_a_schedule_of_cmb_s4_is_read_whole(reference):
    path = reference / "so/schedule_sat_first200.txt"
    schedule, rows = read_schedule(path), [line.split() for line in path.read_text().splitlines()[3:]]
    assert (schedule.site, len(schedule.observations)) == (EXPECTED.site, len(rows))
    for found, row in zip(schedule.observations, rows, strict=True):
        start, stop = (datetime.fromisoformat(f"{day}T{time}Z").timestamp() for day, time in (row[:2], row[2:4]))
        assert found == Observation(row[5], start, stop, *map(float, row[6:9]), float(row[4]))


def test_a_comment_on_the_site_is_not_its_heading(read):
    assert read("# elevation 5200 m, latitude 23 S, longitude 68 W\n" + text()) == EXPECTED
    with pytest.warns(InputWarning, match="line 1 speaks of the columns in another order"):
        assert read("# Scans at one elevation, for the latitude and longitude of Toco\n" + text()) == EXPECTED
