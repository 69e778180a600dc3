"""The observation matrix of each map in TOAST's format, with the beams and what that format leaves unsaid."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import identities
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment

    def identity(self) -> dict[str, Any]:
        beams = [detector.beam for detector in self.experiment.detectors.values()]
        return {**identities.resolution(self.experiment.sky), "beams": beams}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.observation_matrix import write_toast
    from cmbmaster.inputs.streams.matrix import terms_of

    experiment = settings.experiment
    grid = experiment.sky.pixelisation
    files: dict[str, list[str]] = {}
    with replacing(output.file("folder")) as folder:
        folder.mkdir()
        for index, name in enumerate(experiment.map_names):
            terms = terms_of(inputs, index)
            files[name] = [f"{name}.npz"] if len(terms) == 1 else [f"{name}.{term}.npz" for term in range(len(terms))]
            for file, (_, matrix) in zip(files[name], terms, strict=True):
                ordering = write_toast(folder / file, matrix, grid)
        _write_beams(folder / "beams.csv", np.array([bl for bl, _ in terms]))

        described = {
            "pixels": str(grid),
            "ordering": ordering,
            "frame": inputs["coverage"].attrs["frame"],
            "convention": "COSMO",
            "fields": experiment.sky.fields,
            "maps": files,
            "meaning": "A map is the sum over k of its k-th matrix times the sky through the function k of beams.csv.",
        }
        (folder / "about.json").write_text(json.dumps(described, indent=1) + "\n")
    with output.write() as store:
        store.attrs.update(described)


def _write_beams(path: Path, functions: NDArray) -> None:
    """Write the `functions` (term, field, ell) as a table, with columns such as `T_0`."""
    terms, nfields, ells = functions.shape
    with open(path, "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["ell", *(f"{field}_{term}" for term in range(terms) for field in "TEB"[:nfields])])
        table.writerows([ell, *functions[..., ell].ravel().tolist()] for ell in range(ells))
