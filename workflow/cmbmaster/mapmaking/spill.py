"""A temporary file for what a job cannot keep in memory. It is read and not mapped, so none of it stays resident."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from numpy.typing import NDArray

from cmbmaster.errors import InputError


class Spill:
    """A temporary file of values that are found again by their offsets. Any failure of it is an `InputError`.

    The file has no name, so it is gone once it is closed or dropped, and even if the process is killed.

    Attributes
    ----------
    nbytes
        The size that the file has reached.
    close
        Call this to remove the file.
    """

    def __init__(self) -> None:
        self.nbytes = 0
        with self._explained():
            self._file = tempfile.TemporaryFile(prefix="cmbmaster-")  # noqa: SIM115
        self.close = weakref.finalize(self, _close, self._file)

    def reserve(self, nbytes: int) -> int:
        """Make room at the end of the file, and return its offset for `write` and `read`."""
        offset = self.nbytes
        self.nbytes += nbytes
        return offset

    def append(self, value: Any) -> int:
        """Store any value that can be pickled, and return its offset for `load`."""
        with self._at(self.nbytes) as file:
            pickle.dump(value, file, protocol=5)
            return self.reserve(file.tell() - self.nbytes)

    def load(self, offset: int) -> Any:
        """Return a copy of the value that `append` stored at an offset."""
        with self._at(offset) as file:
            return pickle.load(file)

    def write(self, offset: int, values: NDArray) -> None:
        """Store contiguous `values` in the room that was reserved at an offset."""
        with self._at(offset) as file:
            file.write(values.data)

    def read(self, offset: int, values: NDArray) -> None:
        """Overwrite contiguous `values` with those that `write` stored at an offset."""
        with self._at(offset) as file:
            if file.readinto(values.data) != values.nbytes:
                raise OSError("it ends early")

    @contextmanager
    def _at(self, offset: int) -> Iterator[Any]:
        """Give the file at an offset, and remove it if using it fails."""
        try:
            with self._explained():
                self._file.seek(offset)
                yield self._file
                self._file.flush()
        except InputError:
            self.close()
            raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn an error of the operating system into a message with a remedy."""
        try:
            yield
        except OSError as error:
            folder = tempfile.tempdir or "TMPDIR"
            raise InputError(
                f"mapmaker: the streams do not fit in memory, and their temporary file in {folder} failed after "
                f"{self.nbytes / 1e6:,.0f} MB: {error.strerror or error}. Set TMPDIR to a directory with more room."
            ) from None


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries again to write what did not fit
        file.close()
