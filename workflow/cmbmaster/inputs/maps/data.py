"""The two passes over the user's maps: one finds the pixels that they cover, and the other stores their values there.

Each holds only one file in memory at a time.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import Preparation
from cmbmaster.inputs.maps.calibration import calibration_of
from cmbmaster.inputs.maps.files import read_again, read_user_map
from cmbmaster.inputs.maps.headers import check_split_headers
from cmbmaster.inputs.maps.splits import Glance, check_splits, splits_of
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.variables import read_pixelisation


def put_coverage(
    store: Writer, experiment: Experiment, files: UserFiles, grid: Pixelisation, *, own_windows: bool
) -> None:
    """Write the pixels that all maps have or, with `own_windows`, those that any has in T or in Q and U."""
    check_split_headers(experiment, files)
    frame: str | None = experiment.sky.frame
    finite = np.ones((min(experiment.nfields, 2), len(experiment.maps), grid.npix), bool)  # in T, and in Q and U
    for index, (name, given) in enumerate(experiment.maps.items()):
        glances = []
        for file in given.files:
            path = files.path(file)
            read = read_user_map(experiment, name, path, frame, grid)
            frame = frame or read.frame
            finite[0, index] &= np.isfinite(read.values[0])
            finite[1:, index] &= np.isfinite(read.values[1:]).all(axis=0)
            if experiment.has_splits:
                glances.append(Glance.of(path, read.values[0]))
            del read

        if given.splits:
            check_splits(name, glances)
            most = max(glance.pixels for glance in glances)
            gaps = [file for file, glance in zip(given.files, glances, strict=True) if glance.pixels < most]
            store.attrs.setdefault("splits_with_gaps", []).extend(gaps)
        if glances:
            store.attrs.setdefault("digests", []).append([glance.digest for glance in glances])

    in_all = finite.all(axis=(0, 1))
    if not in_all.any():
        raise InputError("data.maps: there is no pixel at which every map is finite. Check their columns.")
    pixels = np.flatnonzero(finite.any(axis=(0, 1)) if own_windows else in_all)
    store.attrs["frame"] = frame
    store.put("pixel", "pixel", pixels)
    store.put("usable", "map pixel", finite[0][:, pixels])
    if own_windows and experiment.nfields == 3:
        store.put("usable_polarisation", "map pixel", finite[1][:, pixels])
    store.put("share", "map observer", np.eye(len(experiment.maps)))


def put_data_maps(store: Writer, experiment: Experiment, files: UserFiles, coverage: Store) -> None:
    """Write the `maps`. A map in splits is their mean, and `differences` has each of the others less the first."""
    pixels = coverage["pixel"]
    grid = read_pixelisation(coverage)
    prepare = Preparation.of(experiment, files, coverage)

    def read(index: int, name: str, file: str) -> NDArray:
        values = read_again(experiment, name, files.path(file), coverage.attrs["frame"], grid)
        if len(pixels) < values.shape[1]:
            values = values[:, pixels]
        return prepare(calibration_of(experiment.maps[name]).undo(values), index)

    splits = splits_of(experiment.axes)
    shape = experiment.nfields, len(pixels)
    maps = store.create("maps", "map component pixel", (len(experiment.maps), *shape), float, units="uK")
    count = sum(splits.counts) - len(splits.counts)
    if count:
        differences = store.create("differences", "difference component pixel", (count, *shape), np.float32, 1, "uK")

    for index, (name, given) in enumerate(experiment.maps.items()):
        first = read(index, name, given.files[0])
        mean = first.copy() if given.splits else first
        for place, file in zip(splits.differences(index), given.files[1:], strict=True):
            difference = read(index, name, file)
            difference -= first
            differences[place] = difference.astype(np.float32)
            difference /= len(given.files)
            mean += difference
            del difference
        del first
        maps[index] = mean
