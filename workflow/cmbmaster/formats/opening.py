"""Opening a user's text, FITS, HDF5 or Zarr file, with damage reported as an InputError.

The package for each format is imported only when such a file is opened.
"""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError, some

_GZIP = b"\x1f\x8b"
_BINARY = re.compile(r"[\x00-\x08]")
# Among all code pages, a short file of numbers with one µ passes for Thai.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Zero-width marks, and the end of a DOS file to which more was added.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"), "")


def existing(path: str | Path) -> Path:
    """The path of a file that exists and has something in it."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        with file.open("rb") as stream:
            start = stream.read(40)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist (looked for {file.absolute()}). Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path and its permissions.") from None
    if not start:
        raise InputError(f"{path} is empty. Copy or write it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return file


def read_text(path: str | Path) -> str:
    """The text of a file, which may be gzipped, with plain newlines and no invisible characters."""
    return decode(path)[0]


def decode(path: str | Path) -> tuple[str, bool]:
    """The text of a file, as `read_text` gives it, and whether it is Unicode rather than an assumed code page."""
    import chardet

    data = existing(path).read_bytes()
    if data.startswith(_GZIP):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from None

    data = _unpadded(data)
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data))["encoding"]
    text = data.decode(encoding, errors="replace").rstrip("\0") if encoding else ""
    if encoding is None or _BINARY.search(text):
        raise InputError(
            f"{path} is a binary file, such as a spreadsheet or .npy, or has an unknown encoding. "
            "Save it as plain text in UTF-8."
        )
    is_unicode = data.isascii() or encoding.lower().startswith("utf")
    return re.sub(r"\r*\n|\r", "\n", text.translate(_INVISIBLE)), is_unicode


def _unpadded(data: bytes) -> bytes:
    """A file's bytes without DOS's end mark, or the nulls that fill its last block. These go in whole characters."""
    nulls = len(data) - len(data.rstrip(b"\0"))
    return data[: len(data) - nulls // 4 * 4].removesuffix(b"\x1a")


def is_fits(path: str | Path) -> bool:
    """Whether a file is FITS, gzipped or not, judged by its content whatever its name."""
    with existing(path).open("rb") as stream:
        start = stream.read(8)
    if start.startswith(_GZIP):
        try:
            with gzip.open(path) as unzipped:
                start = unzipped.read(8)
        except (OSError, EOFError, zlib.error):
            return False
    return start == b"SIMPLE  "


@contextmanager
def fits_hdus(path: str | Path) -> Iterator[Any]:
    """A FITS file's astropy HDUs. The file is open within the context."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file. Check the path, or convert the file to FITS.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            with open(path, "rb") as stream, fits.open(stream) as hdus:
                yield hdus
        except InputError:
            raise
        except (OSError, EOFError, TypeError, ValueError, zlib.error, fits.VerifyError, AstropyWarning) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Copy or write it again.") from None


@contextmanager
def numbered_tables(path: str | Path, hdu: int | str | None = None) -> Iterator[tuple[dict[int, Any], Any]]:
    """A FITS file's astropy tables by HDU number, and its primary header, which is number 0.

    `hdu` keeps only the table of that number or EXTNAME. The file is open within the context.
    """
    from astropy.io import fits

    with fits_hdus(path) as hdus:
        tables = {n: each for n, each in enumerate(hdus) if isinstance(each, fits.BinTableHDU | fits.TableHDU)}
        if not tables:
            raise InputError(
                f"{path} has no table: it holds only images, or was cut short. "
                "Save maps as HEALPix tables or as CAR images with a WCS, and other data as FITS tables."
            )
        if hdu is not None:
            tables = _chosen(path, tables, hdu)
        yield tables, hdus[0].header


def _chosen(path: str | Path, tables: dict[int, Any], hdu: int | str) -> dict[int, Any]:
    """The one of `tables` whose number, or else whose EXTNAME, is `hdu`."""
    wanted = str(hdu).strip().upper()
    by_number = {n: table for n, table in tables.items() if str(n) == wanted}
    by_name = {n: table for n, table in tables.items() if table.name.strip().upper() == wanted}
    found = by_number or by_name
    if len(found) != 1:
        raise InputError(f"{path} has no single table {hdu!r}. Set `hdu` from these: {table_listing(tables)}.")
    return found


def table_listing(tables: Mapping[int, Any]) -> str:
    """The numbers and names of `tables`, as `numbered_tables` gives them, for a message."""
    labels = [f"{n} ({table.name})" if table.name else str(n) for n, table in tables.items()]
    return some(labels, 20)


def header_cards(header: Any) -> list[tuple[str, str | int | float]]:
    """The keyword, in upper case, and the value of each card of an astropy `header` that has one, in order."""
    from astropy.io import fits

    cards = []
    for card in header.cards:
        with suppress(fits.VerifyError):  # old software leaves unreadable cards that nothing needs
            if isinstance(card.value, str | int | float):
                cards.append((card.keyword.upper(), card.value))
    return cards


def header_keywords(*headers: Any) -> dict[str, Any]:
    """The values in astropy `headers` by keyword. A later card overrules an earlier one."""
    keywords: dict[str, Any] = {}
    for header in headers:
        keywords.update(header_cards(header))
    return keywords


def header_remarks(header: Any) -> str:
    """What an astropy `header` says in words: its comments and its other text, a card to a line."""
    texts = ((key, value) for key, value in header_cards(header) if isinstance(value, str))
    return "\n".join(text for key, text in texts if not re.match("HISTORY|TTYPE|TFORM|TUNIT|XTENSION", key))


def _hdf5_file(path: Path) -> Any:
    """An h5py file that is open for reading, without a lock if the file system has none to give."""
    import h5py

    try:
        return h5py.File(path, "r")
    except BlockingIOError:  # a writer holds the lock
        raise
    except OSError as error:
        if "unable to lock" not in str(error).lower():
            raise
    return h5py.File(path, "r", locking=False)


@contextmanager
def open_group(path: Path) -> Iterator[Any]:
    """The root group of an HDF5 file or of a Zarr folder."""
    try:
        if path.is_dir():
            import zarr

            yield zarr.open_group(path, mode="r", use_consolidated=False)
        else:
            with _hdf5_file(path) as file:
                yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, incomplete or still being written ({error}). Copy or write it again."
        ) from None
