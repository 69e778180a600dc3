import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import zarr
from zarr.codecs import Crc32cCodec

from cmbmaster import InputError
from cmbmaster.atomic import sweep
from cmbmaster.store.manifest import FORMAT_VERSION, read_counts
from cmbmaster.store.stores import SERIES_CHUNK, Store, write_store
from support import ROOT

VALUES = np.arange(12, dtype=np.float32).reshape(4, 3)


@pytest.fixture
def path(tmp_path):
    with write_store(tmp_path / "a.zarr", {"fsky": 0.25, "undefined": float("nan")}) as writer:
        writer.create("x", "row column", VALUES.shape, np.float32, rows=2)[...] = VALUES
        writer.put("zeros", "row", np.zeros(4))
        writer.put("label", "column", ["a", "µ", ""])
        writer.put("count", "column", [5, 0, 2**40])
        writer.put("empty", "nothing", [])
        writer.put("scalar", "", 2.5)
    return tmp_path / "a.zarr"


def test_what_is_written_is_read(path):
    store = Store(path)
    np.testing.assert_array_equal(store["x"], VALUES)
    assert (store.labels("label"), store["zeros"].tolist()) == (["a", "µ", ""], [0] * 4)
    assert (store["empty"].shape, store["scalar"], store.get("absent"), store.attrs["fsky"]) == ((0,), 2.5, None, 0.25)
    assert read_counts(path, "count") == [5, 0, 2**40]


ARRAYS = {
    "floats": VALUES,
    "transposed": VALUES.T,
    "big_endian": VALUES.astype(">f8"),
    "complex": VALUES * 1j,
    "flags": np.array([True, False]),
    "zeros": np.zeros(3, np.int16),
    "large": np.arange(20_000.0),
    "Labels": np.array(["a", "µ", ""]),
    "blank": np.array([""]),
    "objects": np.array(["a", "bc"], object),
    "strings": np.array(["a", "bc"], np.dtypes.StringDType()),
    "empty": np.zeros((0, 3)),
    "scalar": np.array(2.5),
}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_files_are_those_that_zarr_alone_would_write(tmp_path):
    ours, theirs = tmp_path / "ours.zarr", tmp_path / "theirs.zarr"
    with write_store(ours, {"numbered": {10: (1, 2), 9: None}}) as writer:
        for name, values in ARRAYS.items():
            writer.put(name, " ".join("ab"[: values.ndim]), values, "uK")
    store = Store(ours)
    group = zarr.create_group(theirs, attributes=store.attrs)
    for name, values in ARRAYS.items():
        assert store[name].tolist() == values.tolist()
        text = values.dtype.kind in "UOT"
        group.create_array(
            name,
            shape=values.shape,
            dtype=str if text else values.dtype,
            chunks=tuple(max(1, size) for size in values.shape),
            compressors=[Crc32cCodec()],
            dimension_names=list("ab"[: values.ndim]),
            attributes={"units": "uK"},
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )[...] = values.astype(object) if text else values
    zarr.consolidate_metadata(theirs)

    def files(root):
        found = {file.relative_to(root): file.read_bytes() for file in root.rglob("*") if file.is_file()}
        return {file: json.loads(content) if file.suffix == ".json" else content for file, content in found.items()}

    assert files(ours) == files(theirs)


def test_what_was_read_before_hides_neither_damage_nor_a_change_by_the_caller(path):
    store = Store(path)
    store["count"][:] = 7
    assert (store["count"].tolist(), store.read("count", 0)) == ([5, 0, 2**40], 5)
    chunk = path / "count/c.0"
    chunk.write_bytes(b"\x06" + chunk.read_bytes()[1:])
    with pytest.raises(InputError, match="in count, a chunk fails its checksum"):
        store["count"]


def test_a_chunk_that_is_lost_after_a_first_reading_gives_no_zeros(path):
    store = Store(path)
    np.testing.assert_array_equal(store["x"], VALUES)
    (path / "x/c.1.0").unlink()
    with pytest.raises(InputError, match="in x, a chunk is missing"):
        store["x"]


def test_zarr_is_not_imported_until_an_array_is_read(path):
    code = (
        "import sys; from cmbmaster.store.stores import Store; store = Store(sys.argv[1]); "
        "print('zarr' in sys.modules, store['scalar'], 'zarr' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code, path], cwd=ROOT / "workflow", capture_output=True, text=True)
    assert done.stdout.split() == ["False", "2.5", "True"], done.stderr


def test_appended_series_are_read_across_chunks(tmp_path):
    series = np.arange(2 * SERIES_CHUNK + 5, dtype=np.int32)
    with write_store(tmp_path / "a.zarr") as writer:
        for part in np.array_split(series, 3):
            writer.append("x", "sample", part)
    store = Store(tmp_path / "a.zarr")
    for start, stop in ((0, 3), (SERIES_CHUNK - 2, len(series)), (7, 7), (1, SERIES_CHUNK)):
        np.testing.assert_array_equal(store.stretch("x", start, stop), series[start:stop])


def rewritten(change):
    return lambda file: file.write_bytes(change(file.read_bytes()))


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "renamed": lambda file: file.rename(f"{file}.bak"),
    "empty": rewritten(lambda content: b""),
    "zeroed": rewritten(lambda content: bytes(len(content))),
    "truncated": rewritten(lambda content: content[: len(content) // 2]),
    "altered": rewritten(lambda content: content.replace(b"float32", b"int32").replace(b"\xe0\x40", b"\xe0\x41")),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_a_small_array_is_found(tmp_path, damage):
    with write_store(tmp_path / "a.zarr") as writer:
        writer.put("x", "row column", VALUES)
    DAMAGE[damage](tmp_path / "a.zarr/x/c.0.0")
    with pytest.raises(InputError, match=r"a\.zarr is damaged: in x, a chunk"):
        Store(tmp_path / "a.zarr")["x"]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["x/c.1.0", "x/zarr.json", "zarr.json"])
def test_damage_names_the_store_and_the_remedy(path, file, damage):
    DAMAGE[damage](path / file)
    with pytest.raises(InputError, match=r"a\.zarr is damaged.*Delete that folder"):
        Store(path)["x"]


def test_an_altered_attribute_is_damage(path):
    rewritten(lambda content: content.replace(b"0.25", b"0.35"))(path / "zarr.json")
    with pytest.raises(InputError, match="fails its checksum"):
        Store(path)


@pytest.mark.parametrize("name", ["x", "zeros"])
def test_a_store_that_vanishes_while_open_gives_no_zeros(path, name):
    store = Store(path)
    store.read(name, 0)
    shutil.rmtree(path)
    with pytest.raises(InputError, match="deleted or replaced"):
        store.read(name, 3)


def test_a_newer_format_is_neither_read_nor_overwritten(path):
    newer = json.dumps({"attributes": {"format_version": FORMAT_VERSION + 1}})
    (path / "zarr.json").write_text(newer)
    with pytest.raises(InputError, match="a newer cmbmaster"):
        Store(path)
    with pytest.raises(InputError, match="a newer cmbmaster"), write_store(path):
        pass
    assert (path / "zarr.json").read_text() == newer


def unfilled(writer, folder):
    writer.create("x", "row", (4,), float, rows=2)[:2] = 1


def swept_meanwhile(writer, folder):
    array = writer.create("x", "row", (4,), float)
    sweep(folder)
    array[...] = 1


@pytest.mark.parametrize("write", [unfilled, swept_meanwhile])
def test_an_incomplete_store_never_replaces_a_whole_one(path, write):
    with pytest.raises(InputError, match=r"a\.zarr could not be written"), write_store(path) as writer:
        write(writer, path.parent)
    np.testing.assert_array_equal(Store(path)["x"], VALUES)
    assert list(path.parent.iterdir()) == [path]


def test_writing_clears_what_a_killed_writer_left(path):
    mine, other = (path.with_name(f".partial-01234567-{name}") for name in ("a.zarr", "b.zarr"))
    for folder in (mine, other):
        shutil.copytree(path, folder)
    with write_store(path) as writer:
        writer.put("y", "row", [1])
    assert set(path.parent.iterdir()) == {path, other}
    assert "x" not in Store(path)
