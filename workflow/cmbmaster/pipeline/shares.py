"""The jobs that work on shares of the data, as the rules name them.

The wildcard `share` is a range of shares' numbers. A job with one number maps that share. A job with more adds up the
stores of at most `FAN` smaller ranges, so no sum grows with the data.

The sums of the observation matrix are large, so one job makes them for several shares. Its wildcard `group` is the
range of their numbers.

The noise is estimated in stretches of the data. The wildcard `part` of those jobs is the number of a stretch, and the
number of a set of detectors.
"""

import math
from typing import Any

from cmbmaster.config.experiment import NOISELESS, drawn_as
from cmbmaster.inputs.streams.shares import FAN, Share
from cmbmaster.job import batch_name, batch_range
from cmbmaster.pipeline.declarations import (
    Deferred,
    NotInConfigError,
    Supplied,
    Wildcards,
    of_request,
    resolve,
    supplied,
)
from cmbmaster.pipeline.request import Request

ESTIMATED_TOGETHER = 16  # detectors in one job
_NO_FILES = Supplied([], per_realisation=False)


def parts_of(numbers: range) -> list[str]:
    """The names of the smaller ranges from which the shares of these `numbers` are added up."""
    size = 1
    while size * FAN < len(numbers):
        size *= FAN
    return [batch_name(numbers[first : first + size]) for first in range(0, len(numbers), size)]


def part_of(request: Request, wildcards: Wildcards) -> Share | None:
    """The samples that a job with these wildcards works on, or None if it has all of them or adds up stores."""
    if "share" in wildcards:
        return _own_share(request, wildcards)
    if "part" in wildcards:
        return _own_stretch(request, wildcards)
    return None


def mapping(*kinds: str, when: Any = True) -> Deferred:
    """A condition: the job maps one share, `when` holds, and its realisations are of one of the `kinds`, if given."""

    def holds(request: Request, wildcards: Wildcards) -> bool:
        is_kind = not kinds or wildcards["kind"] in kinds
        return bool(resolve(when, request, wildcards) and is_kind and _own_share(request, wildcards))

    return Deferred(holds)


def supplied_to(share: Deferred, *parts: Any) -> Deferred:
    """Declare the files that `parts` of the config name, but of the data's files only those of the job's `share`."""
    named = supplied(*parts)

    def chosen(request: Request, wildcards: Wildcards) -> Supplied:
        own = share.of(request, wildcards)
        return Supplied(named.lists, per_realisation=False, chosen=own.files) if own else _NO_FILES

    return Deferred(chosen)


def supplied_unless_shared(*parts: Any) -> Deferred | Supplied:
    """Declare the files that `parts` of the config name, unless the data are in shares, whose jobs then read them."""
    named = supplied(*parts)
    if not named:
        return named
    return of_request(lambda request: _NO_FILES if request.division.shares else named)


def groups_of(count: int, together: int) -> list[str]:
    """The names of the groups of `count` shares, so many `together`. There are none if one would hold them all."""
    if count <= together:
        return []
    return [batch_name(range(count)[first : first + together]) for first in range(0, count, together)]


def _own_numbers(request: Request, wildcards: Wildcards, wildcard: str = "share") -> range:
    numbers = batch_range(wildcards[wildcard])
    count = len(request.division.shares)
    if not 0 <= numbers.start < numbers.stop <= count:
        raise NotInConfigError(f"the data have no share {wildcards[wildcard]}; they have {count}")
    return numbers


def _own_share(request: Request, wildcards: Wildcards) -> Share | None:
    numbers = _own_numbers(request, wildcards)
    return request.division.shares[numbers[0]] if len(numbers) == 1 else None


def _own_parts(request: Request, wildcards: Wildcards) -> list[str]:
    numbers = _own_numbers(request, wildcards)
    return parts_of(numbers) if len(numbers) > 1 else []


def _has_families(request: Request, wildcards: Wildcards) -> bool:
    return wildcards["kind"] not in NOISELESS and request.has_families(drawn_as(wildcards["kind"]))


def _holding(request: Request, part: Share | None) -> list[str]:
    """The names of the single shares that hold some of a `part` of the data, or of all shares for None."""
    shares = enumerate(request.division.shares)
    return [batch_name(range(number, number + 1)) for number, share in shares if part is None or share.overlaps(part)]


def _groups(request: Request) -> list[str]:
    return groups_of(len(request.division.shares), request.matrix.shares_together)


def _in_own_group(request: Request, wildcards: Wildcards) -> list[str]:
    return [batch_name(range(number, number + 1)) for number in _own_numbers(request, wildcards, "group")]


def _lineage(request: Request) -> Any:
    shares = request.division.shares
    return shares[-1].lineage if shares else None


def _estimates(request: Request) -> list[str]:
    if not request.division.shares:
        return []
    sets = range(math.ceil(len(request.config.estimated_detectors) / ESTIMATED_TOGETHER))
    stretches = range(len(request.division.stretches))
    return [f"{stretch:06d}-{number:06d}" for number in sets for stretch in stretches]


def _own_stretch(request: Request, wildcards: Wildcards) -> Share:
    number = int(wildcards["part"].partition("-")[0])
    if number >= len(request.division.stretches):
        raise NotInConfigError(f"the noise estimate has no part {wildcards['part']}")
    return request.division.stretches[number]


def _own_detectors(request: Request, wildcards: Wildcards) -> list[str]:
    first = int(wildcards["part"].partition("-")[2]) * ESTIMATED_TOGETHER
    return request.config.estimated_detectors[first : first + ESTIMATED_TOGETHER]


# For a job with the wildcard `share`.
SHARE = Deferred(_own_share)  # None if the job adds up others
PARTS = Deferred(_own_parts)  # the ranges that it adds up
HAS_FAMILIES = Deferred(_has_families)  # whether its realisations are siblings

# For a job on all the data.
ALL_PARTS = of_request(lambda request: parts_of(range(len(request.division.shares))))  # the ranges that it adds up
EACH_SHARE = of_request(lambda request: _holding(request, None))
FIRST_SHARE = of_request(lambda request: _holding(request, None)[:1])
LINEAGE = of_request(_lineage)  # a digest of the contents of all the shares

# The observation matrix is added up from the GROUPS, if there are any.
GROUPS = of_request(_groups)
HAS_NO_GROUPS = of_request(lambda request: not _groups(request))
GROUP_SHARES = Deferred(_in_own_group)

# The siblings of large data are planned on a pilot: their first segments.
PILOT = of_request(lambda request: request.division.pilot)
HAS_NO_PILOT = of_request(lambda request: request.division.pilot is None)
PILOT_SHARES = of_request(lambda request: _holding(request, request.division.pilot))
PLANNED_ON = of_request(lambda request: (request.division.pilot or request.division.shares[-1]).lineage)

# For the noise estimate. One job goes through all the STRETCHES, or else each of the ESTIMATES has a job.
STRETCHES = of_request(lambda request: [] if request.division.shares else request.division.stretches)
ESTIMATES = of_request(_estimates)
STRETCH = Deferred(_own_stretch)
ESTIMATED = Deferred(_own_detectors)
STRETCH_SHARES = Deferred(lambda request, wildcards: _holding(request, _own_stretch(request, wildcards)))
