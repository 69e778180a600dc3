import gzip

import pytest

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import Vocabulary
from cmbmaster.formats.tables import from_table

CLEAN = "ell TT\n2 1017.5\n3 -0.25\n4 1000\n"


def read_table(path):
    return from_table(path, Vocabulary("ell".__eq__, "tt".__eq__), None, lambda table: table)


def read(tmp_path, content):
    path = tmp_path / "my table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path)
    return table.names, [table.numbers(i).tolist() for i in range(len(table.names))]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "  \n", " # note\n")),
        *(CLEAN.replace(" ", gap) for gap in (",", ", ", ";", "\t", "\t\t", " | ", "\xa0")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (";", "\t", " ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        ("# \xb5K\n" + CLEAN).encode("cp1252"),
        "Planck 2018 best fit\n\n" + CLEAN + "End of table\n",
        "Planck 2018\n" + CLEAN.replace("TT\n", "TT\n--- ---\n"),
        "# ell TT\n# two words\n2 1.0175D+03\n3 \u22122.5d-1\n4 0.1+004",
        'sep=,\n"ell","TT",\n"2","1017,5",\n,,\n"3","-0,25",\n"4","1000",\n',
        "# columns: ell TT from my run\n2 1017.5\n3 -.25\n4 1e3\n",
        "# ell TT\n2,1017.5\n3,-.25\n4,1e3\n",
    ],
)
def test_every_form_reads_the_same(tmp_path, content):
    assert read(tmp_path, content) == (("ell", "TT"), [[2, 3, 4], [1017.5, -0.25, 1000]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2;1,017\n3;2,500\n", "line 1: '1,017'"),
        ("2;1,5\n3;2,5\n4;1.234\n", "line 3: '1.234'"),
        ("2,1017,5\n3,964,05\n", "both columns and decimals"),
        ("ell,TT\n2,1017,5\n3,964,5\n", "header names 2 columns"),
        ("# ell TT and some others\n2 1.5 1\n", "header names 5 columns"),
        ("2 nan\n3 1.5\n4 1.5\n", "line 1: 'nan'"),
        ("2 1.O\n3 1.5\n4 1.5\n", "line 1: '1.O'"),
        ("2 1.5\n3 #N/A\n4 1.5\n", "line 2: '#N/A'"),
        ("2 1.5\n3 1.5\n4\n", "line 3: 1 values"),
        ("2 1.5\n3 1e999\n", "line 2"),
        ("ell TT\n", "no rows of numbers"),
        ("", "empty"),
        (b"PK\x03\x04\x00\x00", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "absent")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
