"""The other files that are read with a user's HDF5 file or Zarr store, because it links to them."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cmbmaster.formats.opening import open_group

# The kinds of link, each by the environment variable that lists further folders in which HDF5 seeks its target.
_EXTERNAL_LINK = "HDF5_EXT_PREFIX"
_VIRTUAL_DATASET = "HDF5_VDS_PREFIX"
_RAW_STORAGE = "HDF5_EXTFILE_PREFIX"


def hdf5_links(path: Path) -> list[tuple[str, str]]:
    """The kind of each link from the file at `path` to another, and that file's name. Only HDF5 files have any."""
    import h5py

    if not h5py.is_hdf5(path):
        return []
    links: dict[tuple[str, str], None] = {}
    with open_group(path) as root:

        def note(name: str, link: Any) -> None:
            if isinstance(link, h5py.ExternalLink):
                links[_EXTERNAL_LINK, link.filename] = None
            elif isinstance(link, h5py.HardLink) and isinstance(node := root[name], h5py.Dataset):
                links.update(dict.fromkeys(_sources_of(node)))

        root.visititems_links(note)
    return list(links)


def _sources_of(dataset: Any) -> Iterator[tuple[str, str]]:
    """The links of an h5py `dataset` whose values lie in other files."""
    for name, _, _ in dataset.external or ():
        yield _RAW_STORAGE, name
    if dataset.is_virtual:
        properties = dataset.id.get_create_plist()
        for number in range(properties.get_virtual_count()):
            name = properties.get_virtual_filename(number)
            if name != ".":  # which is the dataset's own file
                yield _VIRTUAL_DATASET, name


def link_targets(path: Path, kind: str, name: str) -> list[Path]:
    """The files that one of the `hdf5_links` of `path` leads to, sought as HDF5 does. Empty if they are missing."""
    prefixes = os.environ.get(kind, "").replace("${ORIGIN}", str(path.parent)).split(os.pathsep)
    folders = [Path(prefix) for prefix in prefixes if prefix]
    if kind == _RAW_STORAGE:
        candidates = [folder / name for folder in folders or [Path.cwd()]]
    else:
        candidates = []
        if os.path.isabs(name):  # it is tried as it stands, and then without its folders
            candidates.append(Path(name))
            name = Path(name).name
        candidates += [folder / name for folder in (*folders, path.parent, Path.cwd(), path.resolve().parent)]

    for candidate in candidates:
        pattern = glob.escape(str(candidate.absolute()))
        if kind == _VIRTUAL_DATASET:  # %b stands for the number of each block of an unlimited dataset
            pattern = "%".join(part.replace("%b", "[0-9]*") for part in pattern.split("%%"))
        found = [Path(match) for match in sorted(glob.glob(pattern)) if os.path.isfile(match)]
        if found:
            return found
    return []


def files_below(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[tuple[Path, bool]]:
    """Yield each file below a `folder`, in order, and whether a linked folder leads to it.

    Links that lead nowhere are yielded too. `above` holds the real folders that lead here, to which a link may return.
    """
    real = folder.resolve()
    if real in above:
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if os.path.isdir(entry):
            for path, is_linked in files_below(Path(entry), (*above, real)):
                yield path, is_linked or entry.is_symlink()
        elif entry.is_symlink() or entry.is_file():
            yield Path(entry), False
