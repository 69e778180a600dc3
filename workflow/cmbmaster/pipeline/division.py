"""Cuts a run's time-ordered data into shares when it is planned.

That reads the headers of large data, so it is done once for each set of files, and kept in the run's request.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from cmbmaster.config.data import Tod
from cmbmaster.config.load import as_json
from cmbmaster.config.model import Config
from cmbmaster.errors import InputWarning
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import Checksums, UserFiles, digest
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.inputs.streams.shares import LARGE_SAMPLES, Division, chronology_of, default_samples, divide
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.pipeline.sizes import FILE_BYTES_PER_SAMPLE, foreseen_size

MOST_SEGMENTS = 10**6  # of a mock scan, which are listed whenever a run is planned


def division_of(config: Config, files: UserFiles, checksums: Checksums, earlier: Mapping[str, Any]) -> Division:
    """The shares of a run's data: none for maps, or for few samples.

    `earlier` is the folder's last request, whose shares stand if the files are the same or gone.
    """
    if config.data.simulate and _mock_may_be_cut(config, files):
        return _divided(config, files, checksums)
    if not config.data.tod:
        return Division()

    division = _of_files(config, config.data.tod, files, checksums, Division(**earlier.get("division", {})))
    if division.untimed:
        doubt(
            f"splits: `time` may follow the names of the files and segments, as {division.untimed}. Name stamps from "
            "one clock as `time` under `data.tod.columns`; or if the names follow time, set `data.tod.order: name`."
        )
    return division


def _of_files(config: Config, tod: Tod, files: UserFiles, checksums: Checksums, before: Division) -> Division:
    """The division of the files of `tod`. The last one, `before`, stands if they are the same or gone."""
    paths = files.paths(tod.file)
    named = as_json(tod, context=files.checksum), tod.file, [path.name for path in paths]
    data_digest = digest([*named, bool(config.estimated_detectors), list(config.detectors)])
    key = f"{data_digest} {digest(as_json([config.shares, default_samples(config)]))}"
    if config.orders_by_time:
        key += " by time" if config.splits_by_time else " in time"
    if before.key == key:
        return before
    if not all(path.exists() for path in paths):
        is_cut = before.shares or before.stretches or before.pilot
        if not (is_cut and before.key.startswith(data_digest)):
            return Division()
        warnings.warn("shares: the data's files are gone, so the earlier shares are kept.", InputWarning, stacklevel=2)
        return before

    # Compressed files have about a byte for each sample.
    most_samples = foreseen_size(config, files).samples * FILE_BYTES_PER_SAMPLE
    if config.shares or most_samples > LARGE_SAMPLES:
        return _divided(config, files, checksums).model_copy(update={"key": key})
    if config.orders_by_time and config.splits_by_time:
        return Division(key=key, untimed=chronology_of(config, _opened(config, files)).problem)
    return Division()


def _mock_may_be_cut(config: Config, files: UserFiles) -> bool:
    """Whether a mock scan may have several shares, by a rough count of its samples."""
    size = foreseen_size(config, files)
    if size.streams > MOST_SEGMENTS * len(config.detectors):
        message = f"data.simulate.scan: over {MOST_SEGMENTS:,} segments are not shared among jobs. Lengthen them."
        warnings.warn(message, InputWarning, stacklevel=2)
        return False
    return bool(size.streams and (config.shares or 2 * size.samples > LARGE_SAMPLES))


def _opened(config: Config, files: UserFiles) -> SampleSource:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the jobs give them
        return open_samples(config, files)


def _divided(config: Config, files: UserFiles, checksums: Checksums) -> Division:
    return divide(config, config.shares, _opened(config, files), files, checksums.of)
