"""`skies.json`: what the skies that were written for another pipeline were drawn with."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.atomic import write_bytes
from cmbmaster.errors import InputError

NAME = "skies.json"
TOLERANCE = 1e-3  # of a spectrum or a beam: more than two machines' CAMB differ by, and less than any error bar


@dataclass(frozen=True, eq=False)
class SkyRecord:
    """What a set of skies was drawn with.

    Attributes
    ----------
    nside
        0 for CAR.
    cl
        C_ell (theory spectrum, lmax + 1) in µK².
    beams
        Each map's beam (field, lmax + 1) by its label, with HEALPix's pixel window. Empty if the other pipeline was to
        apply the beams.
    car_window
        Whether the skies have CAR's pixel window, which is no part of the beams.
    """

    seed: int
    nside: int
    cl: NDArray
    beams: dict[str, NDArray]
    car_window: bool = False

    def difference(self, other: "SkyRecord") -> str | None:
        """The config's key for the first thing in which the `other` record differs, or None.

        Only the maps that both have are compared.
        """
        for key, mine, theirs in (
            ("seed", self.seed, other.seed),
            ("sky.nside", self.nside, other.nside),
            ("sky.pixel_window", self.car_window, other.car_window),
            ("sky.fields", len(self.cl), len(other.cl)),
            ("sky.lmax", self.cl.shape[1], other.cl.shape[1]),
        ):
            if mine != theirs:
                return key

        scale = np.abs(self.cl)
        if len(scale) > 1:  # a cross-spectrum passes through zero, so its two auto-spectra give its scale
            t, e, b = np.sqrt(scale[[0, 3, 5]])
            scale = np.array([t * t, t * e, t * b, e * e, e * b, b * b])
        if np.any(np.abs(other.cl - self.cl) > TOLERANCE * scale):
            return "sky.spectrum"

        for name, beam in self.beams.items():
            if name in other.beams and not np.allclose(other.beams[name], beam, rtol=TOLERANCE, atol=1e-8):
                return f"data.maps.{name}.beam or sky.pixel_window"
        return None


def write_record(path: Path, record: SkyRecord) -> None:
    """Write a `record` as JSON at `path`."""
    beams = {name: beam.tolist() for name, beam in record.beams.items()}
    content = {"seed": record.seed, "nside": record.nside, "cl_uk2": record.cl.tolist(), "beams": beams}
    if record.car_window:
        content["car_window"] = True
    write_bytes(path, json.dumps(content).encode())


def read_record(path: Path) -> SkyRecord:
    """Read the record that `write_record` wrote at `path`."""
    try:
        content = json.loads(path.read_bytes())
        cl = np.array(content["cl_uk2"], float).reshape(len(content["cl_uk2"]), -1)
        beams = {name: np.array(each, float).reshape(-1, cl.shape[1]) for name, each in content["beams"].items()}
        return SkyRecord(int(content["seed"]), int(content["nside"]), cl, beams, bool(content.get("car_window")))
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not the {NAME} that `cmbmaster skies` writes. Name that file.") from None
