"""Puts the names and the order of the segments of time-ordered data into the checksums of their files.

A table's segment is named after its file, and the names of several files may label and sort all segments. The names
choose the splits and seed the noise, so to rename a file can change a result.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmbmaster.config.load import as_json
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles, digest


def with_segment_names(config: Config, files: UserFiles, remembered: Mapping[str, Mapping[str, Any]]) -> UserFiles:
    """The `files`, with checksums that change whenever a renamed file gives the segments other names or places.

    Each entry's `segments` is a key for the files and the config, and the digest of the segments that they gave. So
    the files are opened only if the `remembered` entries of the last run do not have that key.
    """
    tod = config.data.tod
    if not tod:
        return files
    paths = files.paths(tod.file)
    if len(tod.file) == 1 and len({path.name for path in paths}) == len(paths) > 1:
        return files  # a pattern's checksum has the names of its matches

    entries = {name: files.found[name] for name in tod.file}
    key = digest([list(map(str, paths)), as_json(config.experiment, context=files.checksum, exclude_defaults=True)])
    earlier_key, segments = next(
        (remembered[name]["segments"] for name in tod.file if "segments" in remembered.get(name, ())), (None, None)
    )
    if key != earlier_key and all(path.exists() for path in paths):
        try:
            segments = _segments_digest(config, files, paths)
        except InputError:
            # The job that reads them says why. Until they can be opened, the same names keep their digest.
            key = ""
            if not all(remembered.get(name, {}).get("paths") == entry["paths"] for name, entry in entries.items()):
                segments = None
    if segments is None:
        return files
    for name, entry in entries.items():
        if "stamps" in entry:  # one that is gone keeps its whole checksum
            entries[name] = {**entry, "checksum": digest([entry["checksum"], segments]), "segments": [key, segments]}
    return replace(files, found={**files.found, **entries})


def _segments_digest(config: Config, files: UserFiles, paths: list[Path]) -> str | None:
    """A digest of the segments in order, each with the files that hold it. None if no file's name can matter."""
    from cmbmaster.formats.tod import format_of
    from cmbmaster.inputs.streams.scans import open_samples

    if len(paths) == 1 and format_of(paths[0]) not in ("table", "sotodlib"):
        return None
    with warnings.catch_warnings(action="ignore"):  # the jobs give them
        samples: Any = open_samples(config, files)
    places = {path: place for place, path in enumerate(paths)}
    return digest([(segment, sorted(places[path] for path in samples.paths(segment))) for segment in samples.segments])
