"""Small files in the layout of TOAST's observations, written without TOAST."""

import json

import h5py
import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

SECONDS = np.arange(200) / 10


def write_toast(path, names=("A",), *, times=SECONDS, signal=1e-6, fields=(), columns=(), cuts=()):
    """A ground observation. `fields` are further arrays by path, and `columns` those of the focal plane."""
    angles = np.column_stack([10 + SECONDS, 70 + 0 * SECONDS, 9 * SECONDS])
    boresight = Rotation.from_euler("ZYZ", angles, degrees=True).as_quat()
    arrays = {
        "shared/times": times,
        "shared/boresight_radec": boresight,
        "shared/boresight_azel": boresight,
        "detdata/signal": np.full((len(names), len(times)), signal),
    }
    with h5py.File(path, "w") as root:
        root.attrs.update(observation_name=path.stem, observation_detectors=json.dumps(list(names)))
        root.attrs["observation_detector_flags"] = json.dumps(dict(cuts))
        root.update({name: values for name, values in (arrays | dict(fields)).items() if values is not None})
        for node in root["detdata"].values():
            node.attrs["units"] = "K"
        table = Table({"name": list(names), "quat": [[0.0, 0, 0, 1]] * len(names), **dict(columns)})
        table.write(root.create_group("instrument"), path="focalplane", serialize_meta=True)
    return path
