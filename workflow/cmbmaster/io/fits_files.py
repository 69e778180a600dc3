"""Opening FITS files, with damage reported as an InputError."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.io.metadata import existing


def is_fits(path: str | Path) -> bool:
    """Judged by the content, gzipped or not, whatever the name."""
    with existing(path).open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as unzipped:
                start = unzipped.read(8)
        except (OSError, EOFError, zlib.error):
            return False
    return start == b"SIMPLE  "


@contextmanager
def fits_tables(path: str | Path) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """The file's table extensions, and the keywords of the first laid over the primary header's."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file. Check the path, or convert the file to FITS.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            with open(path, "rb") as stream, fits.open(stream) as hdus:
                tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
                if not tables:
                    raise InputError(
                        f"{path} has no table: it holds only images, or was cut short. "
                        "Save maps as HEALPix tables and other data as FITS tables."
                    )
                yield tables, _keywords(hdus[0].header) | _keywords(tables[0].header)
        except InputError:
            raise
        except (
            OSError,
            EOFError,
            TypeError,
            ValueError,
            zlib.error,
            fits.VerifyError,
            AstropyWarning,
        ) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Copy or write it again.") from None


def _keywords(header: Any) -> dict[str, Any]:
    from astropy.io import fits

    keywords = {}
    for card in header.cards:
        try:
            if isinstance(card.value, str | int | float):
                keywords[card.keyword.upper()] = card.value
        except fits.VerifyError:  # old software leaves unreadable cards that nothing needs
            continue
    return keywords
