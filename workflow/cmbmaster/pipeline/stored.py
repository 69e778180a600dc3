"""What becomes of the realisations that a folder already holds: they are kept if they can be, or the user is told."""

import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from cmbmaster import upgrade
from cmbmaster.config.experiment import KINDS
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.inputs import source_for
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.job import Inputs
from cmbmaster.pipeline.declarations import Rule
from cmbmaster.pipeline.jobs import Jobs
from cmbmaster.pipeline.matrix import with_matrix_plan
from cmbmaster.pipeline.new_values import with_new_values
from cmbmaster.pipeline.optimal import require_room
from cmbmaster.pipeline.request import Request, suits_siblings
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.stores import Store, write_store


def keeping_what_is_stored(rules: Mapping[str, Rule], request: Request, root: Path | None = None) -> Jobs:
    """The jobs of a request. Where they can be of two sorts, they are of the one that the folder holds."""
    require_room(request)
    jobs = Jobs(rules, request, root)
    if request.config.maps and request.own_pixels is None:  # a saved request has been through this
        jobs = with_new_values(jobs)
    return _of_the_stored_sort(jobs)


def _of_the_stored_sort(jobs: Jobs) -> Jobs:
    return _with_stored_pixels(jobs) if jobs.config.maps else with_matrix_plan(_with_stored_siblings(jobs))


def _with_stored_pixels(jobs: Jobs) -> Jobs:
    """The jobs of maps, with the folder's sort of coverage if the other would have the same pixels.

    A window of a map's or a field's own calls for the pixels that any map has, in place of those that all have. That
    is in the coverage's fingerprint, although it changes nothing if all have the same.
    """
    request = jobs.request
    if request.own_pixels is not None or _has_realisations(jobs):
        return jobs
    other_sort = Jobs(jobs.rules, replace(request, own_pixels=not request.has_own_pixels), jobs.root)
    is_stored = _has_realisations(other_sort) or other_sort.job("coverage").is_done
    return other_sort if is_stored and _have_same_pixels(other_sort) else jobs


def _have_same_pixels(jobs: Jobs) -> bool:
    """Whether all the maps and their fields have the same pixels. The maps are read if no store of the `jobs` tells."""
    config, coverage = jobs.config, jobs.job("coverage")
    if coverage.is_done and jobs.request.has_own_pixels:
        return _is_all_usable(Store(coverage.store))
    if coverage.is_done:
        stored = Store(coverage.store)
        own_windows = [name for name, window in config.windows.items() if window.maps or window.polarisation]
        is_of_these_files = coverage.fingerprint == coverage.task.own_fingerprint
        if is_of_these_files and any(jobs.job("coupling", window=name).is_done for name in own_windows):
            return True  # an earlier run found so
        if stored.shape("pixel") == (pixelisation_of(config.sky, stored).npix,):
            return True

    with suppress(InputError), tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        with write_store(Path(scratch, "coverage.zarr")) as trial:
            source_for(config).put_coverage(trial, Inputs({}, jobs.request.files), own_windows=True)
        return _is_all_usable(Store(Path(scratch, "coverage.zarr")))
    return False


def _is_all_usable(coverage: Store) -> bool:
    return all(coverage[name].all() for name in ("usable", "usable_polarisation") if name in coverage)


def _has_realisations(jobs: Jobs) -> bool:
    return any(_has_batch(jobs, kind) for kind in KINDS if jobs.request.count(kind))


def _has_batch(jobs: Jobs, kind: str) -> bool:
    """Whether the folder has any of these jobs' realisations of a `kind`."""
    job = jobs.job(kind)
    stores = job.store.parent.glob("*.zarr")
    return any((read_attributes(path) or {}).get("fingerprint") == job.fingerprint for path in stores)


def _with_stored_siblings(jobs: Jobs) -> Jobs:
    """The jobs of time-ordered data, with or without siblings as the folder's stored realisations are.

    Only `monte_carlo.siblings` overrules the folder. The default for a new folder goes by the size of the data's
    files, which may since have been deleted.
    """
    request, config = jobs.request, jobs.config
    if config.monte_carlo.siblings is not None or not suits_siblings(config) or _has_noisy_realisations(jobs):
        return jobs
    other_sort = Jobs(jobs.rules, replace(request, siblings=not request.siblings), jobs.root)
    if _has_noisy_realisations(other_sort) or (_has_noisy_parts(other_sort) and not _has_noisy_parts(jobs)):
        return other_sort
    return jobs


def _has_noisy_parts(jobs: Jobs) -> bool:
    """Whether the folder has what some of these jobs' noisy realisations are added up from, such as shares' sums."""
    return any(jobs.job(stage).task.stored() for stage in ("noise", "signal_noise", "added_noise"))


def _has_noisy_realisations(jobs: Jobs) -> bool:
    """Whether the folder has any of these jobs' noisy realisations, or what was gathered before they were deleted."""
    for kind, gatherer in (("noise", "noise_spectrum"), ("signal_noise", "ensemble")):
        if not jobs.request.count(kind):
            continue
        if any(jobs.job(gatherer, None, window=window).is_done for window in jobs.config.windows):
            return True
        if _has_batch(jobs, kind):
            return True
    return False


def announce_corrections(jobs: Jobs) -> None:
    """Warn if stored realisations or bandpowers were made for this config and these files, but without a correction."""
    if jobs.request.corrected:
        _announce_bandpowers(jobs, said=_announce_realisations(jobs))


def _uncorrected(jobs: Jobs) -> Iterator[tuple[tuple[str, ...], Jobs]]:
    """Each choice among the run's corrections, and the jobs without those.

    The fewest come first: the first choice without which the stored fingerprints would be current is the cause.
    """
    request = jobs.request
    for size in range(1, len(request.corrected) + 1):
        for new in combinations(request.corrected, size):
            without = replace(request, corrected=[name for name in request.corrected if name not in new])
            yield new, _of_the_stored_sort(Jobs(jobs.rules, without, jobs.root))


def _announce_realisations(jobs: Jobs) -> tuple[str, ...]:
    """Warn of the realisations that corrections replace, and return the names of those corrections."""
    present = [kind for kind in KINDS if jobs.job(kind).store.parent.exists()]
    outdated = [kind for kind in present if jobs.request.count(kind) and not _count_stored(jobs, kind)]
    if not outdated:
        return ()
    for new, before in _uncorrected(jobs):
        lost = {kind: _count_stored(before, kind) for kind in outdated}
        if any(lost.values()):
            _warn_of_loss(jobs.root, lost, new)
            return new
    return ()


def _announce_bandpowers(jobs: Jobs, said: Collection[str]) -> None:
    """Warn of the bandpowers that corrections replace, unless these have been `said` to replace realisations."""
    places = [
        {"window": window, "binning": binning} for window in jobs.config.windows for binning in jobs.config.all_binnings
    ]
    outdated = []
    for place in places:
        job = jobs.job("covariance", None, **place)
        if job.store.exists() and not job.is_done:
            outdated.append(place)
    if not outdated:
        return

    causes: dict[str, None] = {}
    for new, before in _uncorrected(jobs):
        explained = [place for place in outdated if before.job("covariance", None, **place).is_done]
        if explained:
            causes |= dict.fromkeys(upgrade.ALL[name].reason for name in new if name not in said)
            outdated = [place for place in outdated if place not in explained]
    if causes:
        message = f"this release corrects {jobs.root}, so bandpowers there will be made again. {' '.join(causes)}"
        warnings.warn(message, InputWarning, stacklevel=3)


def _count_stored(jobs: Jobs, kind: str) -> int:
    return sum(len(job.realisations) for job in jobs.batches(kind) if job.is_done)


def _warn_of_loss(root: Path, lost: Mapping[str, int], corrections: tuple[str, ...]) -> None:
    counts = ", ".join(f"{count} {kind}" for kind, count in lost.items() if count)
    reasons = " ".join(dict.fromkeys(upgrade.ALL[name].reason for name in corrections))
    warnings.warn(
        f"this release corrects {root}, so its {counts} realisations will be made again. "
        f"{reasons} To keep the old ones too, give the run another name.",
        InputWarning,
        stacklevel=4,
    )
