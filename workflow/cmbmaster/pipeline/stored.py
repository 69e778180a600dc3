"""What becomes of the realisations that a folder already holds: they are kept if they can be, or the user is told."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from cmbmaster import upgrade
from cmbmaster.config.experiment import KINDS
from cmbmaster.errors import InputWarning
from cmbmaster.pipeline.declarations import Rule
from cmbmaster.pipeline.jobs import Jobs
from cmbmaster.pipeline.request import Request, suits_siblings
from cmbmaster.store.manifest import read_attributes


def keeping_what_is_stored(rules: Mapping[str, Rule], request: Request, root: Path | None = None) -> Jobs:
    """The jobs of a request, with or without siblings as the folder's stored realisations are.

    Only `monte_carlo.siblings` overrules the folder. The default for a new folder goes by the size of the data's
    files, which may since have been deleted.
    """
    jobs = Jobs(rules, request, root)
    config = request.config
    if config.monte_carlo.siblings is not None or not suits_siblings(config) or _has_noisy_realisations(jobs):
        return jobs
    other_sort = Jobs(rules, replace(request, siblings=not request.siblings), root)
    return other_sort if _has_noisy_realisations(other_sort) else jobs


def _has_noisy_realisations(jobs: Jobs) -> bool:
    """Whether the folder has any of these jobs' noisy realisations, or what was gathered before they were deleted."""
    for kind, gatherer in (("noise", "noise_spectrum"), ("signal_noise", "ensemble")):
        if not jobs.request.count(kind):
            continue
        if any(jobs.job(gatherer, None, window=window).is_done for window in jobs.config.windows):
            return True
        job = jobs.job(kind)
        for path in job.store.parent.glob("*.zarr"):
            if (read_attributes(path) or {}).get("fingerprint") == job.fingerprint:
                return True
    return False


def announce_corrections(jobs: Jobs) -> None:
    """Warn if the stored realisations were made for this config and these files, but without some corrections."""
    request = jobs.request
    if not request.corrected:
        return
    present = [kind for kind in KINDS if jobs.job(kind).store.parent.exists()]
    outdated = [kind for kind in present if request.count(kind) and not _count_stored(jobs, kind)]
    if not outdated:
        return

    # The fewest corrections without which the stored fingerprints would be current are the cause.
    for size in range(1, len(request.corrected) + 1):
        for new in combinations(request.corrected, size):
            uncorrected = replace(request, corrected=[name for name in request.corrected if name not in new])
            before = keeping_what_is_stored(jobs.rules, uncorrected, jobs.root)
            lost = {kind: _count_stored(before, kind) for kind in outdated}
            if any(lost.values()):
                _warn_of_loss(jobs.root, lost, new)
                return


def _count_stored(jobs: Jobs, kind: str) -> int:
    return sum(len(job.realisations) for job in jobs.batches(kind) if job.is_done)


def _warn_of_loss(root: Path, lost: Mapping[str, int], corrections: tuple[str, ...]) -> None:
    counts = ", ".join(f"{count} {kind}" for kind, count in lost.items() if count)
    reasons = " ".join(dict.fromkeys(upgrade.ALL[name].reason for name in corrections))
    warnings.warn(
        f"this release corrects {root}, so its {counts} realisations will be made again. "
        f"{reasons} To keep the old ones too, give the run another name.",
        InputWarning,
        stacklevel=3,
    )
