"""Bytes become the right text, even in files too short for a detector's statistics."""

import gzip

import pytest

from cmbmaster.errors import InputError
from cmbmaster.formats.opening import decode, read_text

BODIES = ["", "a: 1\n", "2\n30\n60\n", "1;2,5\n" * 3, "".join(f"{ell} {ell / 7:e}\n" for ell in range(900))]
LATIN = [
    "2 1\n",
    "# µK\n",
    "units: µK²\n",
    "ra [°],dec [°]\n",
    "# 5° ±1 ×2\n",
    "°°\n",
    "µ\n",
    "# ÄÖÜäöüß\n",
    "1\xa02\n",
]
WINDOWS = ["# – “x” …\n", "€\n"]
WIDER = ["NET [µK√s]\n", "# ℓ C_ℓ [μK²]\n", "ℓ\n", "# 日本語\n", "# ═══════\n", "# coding: latin-1 ℓ\n"]


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        *((name, LATIN + WINDOWS + WIDER) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("cp1252", LATIN + WINDOWS),
    ],
)
def test_short_files_read_as_they_were_written(tmp_path, encoding, lines):
    path = tmp_path / "short.txt"
    for line in lines:
        for body in BODIES:
            for text in (line + body, body + line, line + body + " "):
                path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
                assert read_text(path) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_its_mark_is_known_by_a_few_rows(tmp_path, encoding):
    path = tmp_path / "short.txt"
    for line in LATIN + WINDOWS + WIDER:
        for text in (line + BODIES[3], BODIES[3] + line, line + BODIES[4]):
            path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
            assert read_text(path) == text


def test_a_code_page_is_known_to_be_assumed(tmp_path):
    path = tmp_path / "a.txt"
    for data, unicode in [(b"a", True), ("é".encode(), True), ("é".encode("utf-16"), True), (b"\xe9", False)]:
        path.write_bytes(data)
        assert decode(path)[1] is unicode


def test_a_comment_in_another_code_page_does_no_harm(tmp_path):
    (tmp_path / "a.txt").write_bytes("# Müller\n2 1\n".encode("cp850"))
    assert read_text(tmp_path / "a.txt").endswith("\n2 1\n")


def test_gzip_and_padding(tmp_path):
    (tmp_path / "a.txt").write_bytes(gzip.compress("2 µ\n".encode("utf-16") + bytes(8)))
    assert read_text(tmp_path / "a.txt") == "2 µ\n"
    for padding in (b"\x1a", bytes(512), bytes(511)):
        (tmp_path / "a.txt").write_bytes(BODIES[4].encode() + padding)
        assert read_text(tmp_path / "a.txt") == BODIES[4]


@pytest.mark.parametrize("data", [b"\x93NUMPY\x01\x00", b"2 1.\0\0\0\x005\n"])
def test_what_is_not_text_is_refused(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(InputError, match="Save it as plain text in UTF-8"):
        read_text(tmp_path / "a.txt")
