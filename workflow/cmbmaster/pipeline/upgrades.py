"""Says why stored realisations will be replaced, when a correction and not the config is the cause."""

import warnings
from dataclasses import replace
from itertools import combinations

from cmbmaster import upgrade
from cmbmaster.config.experiment import KINDS
from cmbmaster.errors import InputWarning
from cmbmaster.pipeline.jobs import Jobs
from cmbmaster.pipeline.sharing import keeping_what_is_stored


def announce_corrections(jobs: Jobs) -> None:
    """Warn if the stored realisations were made for this config and these files, but without some corrections."""
    request, corrected = jobs.request, jobs.request.corrected
    present = [kind for kind in KINDS if corrected and jobs.job(kind).store.parent.exists()]
    unmade = [kind for kind in present if request.count(kind) and not _stored(jobs, kind)]
    for size in range(1, len(corrected) + 1 if unmade else 0):
        for new in combinations(corrected, size):
            before = replace(request, corrected=[name for name in corrected if name not in new])
            lost = {kind: _stored(keeping_what_is_stored(jobs.rules, before, jobs.root), kind) for kind in unmade}
            if counts := [f"{count} {kind}" for kind, count in lost.items() if count]:
                reasons = " ".join(dict.fromkeys(upgrade.ALL[name].reason for name in new))
                warnings.warn(
                    f"this release corrects {jobs.root}, so its {', '.join(counts)} realisations will be made again. "
                    f"{reasons} To keep the old ones too, give the run another name.",
                    InputWarning,
                    stacklevel=2,
                )
                return


def _stored(jobs: Jobs, kind: str) -> int:
    return sum(len(job.realisations) for job in jobs.batches(kind) if job.is_done)
