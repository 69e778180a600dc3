"""Keeps the realisations of maps when a file has new values, but the same pixels and the same noise.

The fingerprints of the coverage and of the noise model hold the checksums of the maps' files, and every realisation
follows from those two. If one of them would come out as it is stored, it goes on under its stored fingerprint. Only the
jobs that read the maps' values then see the new one.
"""

import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.pipeline.job_files import call_of, describe
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.stores import Store

# The attributes of any store that say how it was made, and not what was found.
_OF_THE_RUN = ("fingerprint", "settings", "seed", "input_checksums", "job_file", "versions", "metadata_checksum")


def with_new_values(jobs: Jobs) -> Jobs:
    """The jobs of maps, in which the stored coverage and noise model stand if other files leave them as they are."""
    request = jobs.request
    coverage = read_attributes(jobs.job("coverage").store)
    if coverage is None:
        return jobs

    standing = dict(request.standing)
    has_own_pixels = "own" in coverage.get("settings", ())
    for stage in ("coverage", "noise_model"):
        as_stored = replace(request, standing=dict(standing), own_pixels=has_own_pixels)
        job = Jobs(jobs.rules, as_stored, jobs.root).job(stage)
        stored = read_attributes(job.store)
        if stored and not job.is_done and _differs_only_in_files(job, stored) and _comes_out_as_stored(job):
            standing[job.task.own_fingerprint] = stored["fingerprint"]
    if standing == request.standing:
        return jobs
    return Jobs(jobs.rules, replace(request, standing=standing), jobs.root)


def _differs_only_in_files(job: Job, stored: dict[str, Any]) -> bool:
    """Whether the store with the attributes `stored` was made as the `job` would be, but from other files.

    Later jobs rely on its fingerprint for some keys, such as a map's units, which change nothing in the store itself.
    """

    def without_checksums(identity: Any) -> str:
        return re.sub(r"sha256:\w+", "", json.dumps(identity))

    task = job.task
    return (
        without_checksums(stored.get("settings")) == without_checksums(task.identity)
        and stored.get("revision") == task.rule.module.REVISION
        and all(need.is_done for need in job.needs)
    )


def _comes_out_as_stored(job: Job) -> bool:
    """Run a `job` into a scratch folder, and say whether it gives what its store holds."""
    from cmbmaster.pipeline.execute import run_stage

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, job.store.name)
        try:
            run_stage(call_of(describe(job.task), path))
            new, old = Store(path), Store(job.store)
            return _findings(new) == _findings(old) and all(_are_equal(new[n], old[n]) for n in new.attrs["shapes"])
        except InputError:  # the job itself will say why
            return False


def _findings(store: Store) -> dict[str, Any]:
    """The attributes of a `store` that later jobs may read. Of the splits' digests they ask only which are equal."""
    findings = {key: value for key, value in store.attrs.items() if key not in _OF_THE_RUN}
    digests = [each for of_map in findings.pop("digests", ()) for each in of_map]
    return findings | {"digests": [digests.index(each) for each in digests]}


def _are_equal(new: NDArray, old: NDArray) -> bool:
    return np.array_equal(new, old, equal_nan=new.dtype.kind == "f")
