"""Whatever is read through a name in the config is in its checksum."""

import hashlib
import json
import os
import shutil
import sys

import h5py
import numpy as np
import pytest

from cmbmaster import InputError, InputWarning
from cmbmaster.formats.user_files import Checksums, UserFiles


def locate(folder, name, role="file", remembered=None, cache=None, options=()):
    return UserFiles.locate([("key", role, name)], [folder], Checksums(cache), remembered or {}, {name: options})


def write_values(path, level):
    if path.suffix == ".bin":
        np.full(4, level).tofile(path)
        return
    with h5py.File(path, "w") as file:
        file["x"] = np.full(4, level)


def external_link(file, folder):
    file["deep/x"] = h5py.ExternalLink("raw/0.h5", "x")


def link_from_another_machine(file, folder):
    file["deep/x"] = h5py.ExternalLink("/no/such/folder/beside.h5", "x")
    return "beside.h5"


def chain_of_links(file, folder):
    file["deep/x"] = h5py.ExternalLink("raw/index.h5", "x")
    with h5py.File(folder / "raw/index.h5", "w") as index:
        index["x"] = h5py.ExternalLink("0.h5", "x")
        index["back"] = h5py.ExternalLink("../top.h5", "deep")


def virtual_dataset(file, folder):
    layout = h5py.VirtualLayout((4,), float)
    layout[:] = h5py.VirtualSource("raw/0.h5", "x", (4,))
    file.create_group("deep").create_virtual_dataset("x", layout)


def unlimited_virtual_dataset(file, folder):
    space = h5py.h5s.create_simple((0,), (h5py.h5s.UNLIMITED,))
    space.select_hyperslab((0,), (h5py.h5s.UNLIMITED,), (4,), (4,))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"raw/%b.h5", b"x", h5py.h5s.create_simple((4,)))
    h5py.h5d.create(file.create_group("deep").id, b"x", h5py.h5t.NATIVE_DOUBLE, space, dcpl=properties)


def raw_storage(file, folder):
    file.create_dataset("deep/x", (4,), float, external=[(str(folder / "raw/0.bin"), 0, 32)])
    return "raw/0.bin"


def linked(folder, link=external_link):
    """Write top.h5, and return the path of the file that holds its values."""
    (folder / "raw").mkdir()
    with h5py.File(folder / "top.h5", "w") as file:
        target = folder / (link(file, folder) or "raw/0.h5")
    write_values(target, 1.0)
    return target


@pytest.mark.parametrize(
    "link",
    [external_link, link_from_another_machine, chain_of_links, virtual_dataset, unlimited_virtual_dataset, raw_storage],
)
def test_a_checksum_follows_the_values_that_hdf5_reads(tmp_path, link):
    target, sums = linked(tmp_path, link), []
    for level in (1.0, 2.0, 1.0):
        write_values(target, level)
        os.utime(target, (level, level))
        with h5py.File(tmp_path / "top.h5") as file:
            assert file["deep/x"][0] == level
        sums.append(locate(tmp_path, "top.h5", cache=tmp_path / "cache").checksum("file", "top.h5"))
    assert sums[0] == sums[2] != sums[1]


def test_a_linked_folder_counts_like_a_copy_of_it(tmp_path):
    for name in ("day", "store"):
        (tmp_path / name).mkdir()
    (tmp_path / "day/c.0").write_text("one")
    (tmp_path / "store/scan").symlink_to(tmp_path / "day")
    copied = Checksums().of(shutil.copytree(tmp_path / "store", tmp_path / "copy"))
    (tmp_path / "day/loop").symlink_to(tmp_path / "store")
    assert Checksums().of(tmp_path / "store") == copied
    (tmp_path / "day/c.0").write_text("two")
    assert Checksums().of(tmp_path / "store") != copied


def test_a_linked_file_that_changes_during_the_run_stops_it(tmp_path):
    target = linked(tmp_path)
    files = locate(tmp_path, "top.h5")
    files.require_unchanged()
    os.utime(target, (1, 1))
    with pytest.raises(InputError, match=r"0\.h5 changed during the run"):
        files.require_unchanged()


def test_results_outlast_a_linked_file_but_nothing_is_read_without_it(tmp_path):
    target = linked(tmp_path, virtual_dataset)
    first = files = locate(tmp_path, "top.h5")
    target.unlink()
    for _ in range(2):
        with pytest.warns(InputWarning, match=r"links to .*0\.h5, which is not here, so what was computed"):
            files = locate(tmp_path, "top.h5", remembered=files.found)
        assert files.checksum("file", "top.h5") == first.checksum("file", "top.h5")
        assert not files.path("top.h5").exists()
    with pytest.warns(InputWarning, match="read as the fill value"):
        locate(tmp_path, "top.h5")


@pytest.mark.parametrize(
    ("code", "changed", "matters"),
    [
        ("import linked_helper", "linked_helper.py", True),
        ("import linked_helper", "linked_space/inner/deep.py", True),
        ("def f():\n    from .near import x", "linked_package/near.py", True),
        ("from . import near", "linked_package/near.py", True),
        ("", "linked_package/__init__.py", True),
        ("import importlib\nimportlib.import_module('linked_helper')", "linked_helper.py", True),
        ("TAPS = Path(__file__).with_name('taps.txt')", "linked_package/taps.txt", True),
        ("GAINS = 'gains.zarr'", "gains.zarr/c/0", True),
        ("", "option", True),
        ("LOG = 'calls.log'", "calls.log", False),
        ("open('calls.txt', 'a')", "calls.txt", False),
        ("OUT = Path(__file__).with_name('calls.txt'); OUT.open(mode='a')", "calls.txt", False),
        ("np.save('cache.npy', np.load('gain.npy'))", "cache.npy", False),
        ("np.save('cache.npy', np.load('gain.npy'))", "gain.npy", True),
        ("open('gain.txt', 'rb')", "gain.txt", True),
        ("import numpy, json, cmbmaster.errors, no_such_module", "linked_helper.py", False),
    ],
)
def test_a_plugins_checksum_has_the_code_and_the_files_that_it_needs(tmp_path, monkeypatch, code, changed, matters):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    texts = {"linked_package/__init__.py": "", "linked_package/step.py": code, "option": ""}
    texts |= {"linked_helper.py": "from linked_space.inner import deep"}
    for name, text in ({changed: ""} | texts).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    name = "linked_package.step:f"
    try:
        before = locate(tmp_path, name, "plugin", options=["option"]).found[name]
        (tmp_path / changed).write_text("x = 1")
        after = locate(tmp_path, name, "plugin", options=["option"]).found[name]
    finally:
        sys.modules.pop("linked_package", None)
    assert (before["checksum"] != after["checksum"]) == matters
    assert all(path.startswith(str(tmp_path)) for path in after["linked"])


@pytest.fixture
def hashed(monkeypatch):
    """The names of the files that are hashed. Ctrl-C is pressed at one called `stop`."""
    names, usual = [], hashlib.file_digest

    def file_digest(file, algorithm):
        names.append(os.path.basename(file.name))
        if names[-1] == "stop":
            raise KeyboardInterrupt
        return usual(file, algorithm)

    monkeypatch.setattr(hashlib, "file_digest", file_digest)
    return names


def test_no_file_is_read_until_all_are_found(tmp_path, hashed):
    (tmp_path / "a").write_text("a")
    with pytest.raises(InputError, match="typo does not exist"):
        UserFiles.locate([("key", "file", "a"), ("key", "file", "typo")], [tmp_path], Checksums(), {})
    assert not hashed


def test_an_interruption_loses_no_checksum(tmp_path, hashed):
    (tmp_path / "data").mkdir()
    for name in ("a", "b", "c", "stop"):
        (tmp_path / "data" / name).write_text(name)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            locate(tmp_path, "data/*", "pattern", cache=tmp_path / "cache")
    assert hashed == ["a", "b", "c", "stop", "stop"]


def test_checksums_are_saved_as_they_come_beside_those_of_another_run(tmp_path):
    runs = {name: Checksums(tmp_path / "cache") for name in "ab"}
    for name, checksums in runs.items():
        (tmp_path / name).write_text(name)
        checksums.of(tmp_path / name)
    assert list(json.loads((tmp_path / "cache").read_text())) == [str(tmp_path / name) for name in "ab"]
