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
    """The file has no name, so it is gone once it is closed or dropped, and even if the process is killed."""

    def __init__(self) -> None:
        self.nbytes = 0
        with self._explained():
            self._file = tempfile.TemporaryFile(prefix="cmbmaster-")  # noqa: SIM115
        self.close = weakref.finalize(self, _close, self._file)

    def reserve(self, nbytes: int) -> int:
        """The offset of new room for `write`."""
        self.nbytes += nbytes
        return self.nbytes - nbytes

    def append(self, value: Any) -> int:
        """Store a value, and return its offset for `load`."""
        with self._at(self.nbytes) as file:
            pickle.dump(value, file, protocol=5)
            return self.reserve(file.tell() - self.nbytes)

    def load(self, offset: int) -> Any:
        """A copy of what `append` stored."""
        with self._at(offset) as file:
            return pickle.load(file)

    def write(self, offset: int, array: NDArray) -> None:
        """Store a contiguous array in reserved room."""
        with self._at(offset) as file:
            file.write(array.data)

    def read(self, offset: int, array: NDArray) -> None:
        """Fill a contiguous array with what `write` stored."""
        with self._at(offset) as file:
            if file.readinto(array.data) != array.nbytes:
                raise OSError("it ends early")

    @contextmanager
    def _at(self, offset: int) -> Iterator[Any]:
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
