"""HDF5 files are read where the file system has no locks, but not while a writer holds one."""

import errno

import h5py
import pytest

from cmbmaster.errors import InputError
from cmbmaster.formats.opening import open_group


@pytest.mark.parametrize("number", [errno.ENOLCK, 524, errno.EAGAIN])
def test_only_a_writers_lock_stops_a_read(tmp_path, monkeypatch, number):
    path, opener = tmp_path / "a.h5", h5py.File
    with opener(path, "w") as file:
        file["value"] = 3

    def without_locks(*arguments, locking=None):
        if locking is not False:
            raise OSError(number, f"Unable to synchronously open file (unable to lock file, errno = {number})")
        return opener(*arguments, locking=locking)

    monkeypatch.setattr(h5py, "File", without_locks)
    if number == errno.EAGAIN:
        with pytest.raises(InputError, match="still being written"), open_group(path):
            pass
    else:
        with open_group(path) as root:
            assert root["value"][()] == 3
