"""The jobs that work on shares of the data, as the rules name them.

The wildcard `share` is a range of their numbers. A job with one number maps that share. A job with more adds up the
stores of at most `FAN` smaller ranges, so no sum grows with the data.
"""

from collections.abc import Callable, Mapping
from typing import Any

from cmbmaster.config.experiment import NOISELESS
from cmbmaster.inputs.streams.shares import FAN, Share
from cmbmaster.job import batch_name, batch_range
from cmbmaster.pipeline.declarations import Deferred, NotInConfigError, Supplied, of_request, supplied
from cmbmaster.pipeline.request import Request

ESTIMATED_TOGETHER = 16  # detectors in one job
Wildcards = Mapping[str, str]


def parts_of(numbers: range) -> list[str]:
    """The ranges that these shares are added up from."""
    size = 1
    while size * FAN < len(numbers):
        size *= FAN
    return [batch_name(numbers[first : first + size]) for first in range(0, len(numbers), size)]


def _numbers(request: Request, wildcards: Wildcards) -> range:
    numbers, count = batch_range(wildcards["share"]), len(request.division.shares)
    if not 0 <= numbers.start < numbers.stop <= count:
        raise NotInConfigError(f"the data have no share {wildcards['share']}; they have {count}")
    return numbers


def _share(request: Request, wildcards: Wildcards) -> Share | None:
    return request.division.shares[numbers[0]] if len(numbers := _numbers(request, wildcards)) == 1 else None


def _holding(request: Request, part: Share | None) -> list[str]:
    """The single shares that hold some of a `part` of the data, or of all."""
    shares = enumerate(request.division.shares)
    return [batch_name(range(number, number + 1)) for number, each in shares if part is None or each.overlaps(part)]


def _estimates(request: Request) -> list[str]:
    """The wildcard `part` numbers a stretch of the data, and a set of detectors."""
    sets = range(-(-len(request.config.estimated_detectors) // ESTIMATED_TOGETHER) * bool(request.division.shares))
    return [f"{stretch:06d}-{number:06d}" for number in sets for stretch in range(len(request.division.stretches))]


def _stretch(request: Request, wildcards: Wildcards) -> Share:
    number, stretches = int(wildcards["part"].partition("-")[0]), request.division.stretches
    if number >= len(stretches):
        raise NotInConfigError(f"the noise estimate has no part {wildcards['part']}")
    return stretches[number]


def _estimated(request: Request, wildcards: Wildcards) -> list[str]:
    first = int(wildcards["part"].partition("-")[2]) * ESTIMATED_TOGETHER
    return request.config.estimated_detectors[first : first + ESTIMATED_TOGETHER]


def part_of(request: Request, wildcards: Wildcards) -> Share | None:
    """The samples that a job with these wildcards works on, or None if it has all of them or adds up stores."""
    if "share" in wildcards:
        return _share(request, wildcards)
    if "part" in wildcards:
        return _stretch(request, wildcards)
    return None


def mapping(*kinds: str, when: Any = True) -> Deferred:
    """Whether a job maps one share, for realisations of one of these `kinds` if any are given, and `when` holds."""

    def holds(request: Request, wildcards: Wildcards) -> bool:
        is_kind = not kinds or wildcards["kind"] in kinds
        given = when.of(request, wildcards) if isinstance(when, Deferred) else when
        return bool(given and is_kind and _share(request, wildcards))

    return Deferred(holds)


def supplied_to(share: Deferred, *parts: Any) -> Deferred:
    """As `supplied`, with only those files of the time-ordered data that hold a job's `share`."""
    named = supplied(*parts)

    def chosen(request: Request, wildcards: Wildcards) -> Supplied:
        own = share.of(request, wildcards)
        return Supplied(named.lists, False, own.files) if own else Supplied([], False)

    return Deferred(chosen)


def supplied_unless_shared(*parts: Any) -> Deferred | Supplied:
    """As `supplied`, for a job that leaves the reading to those of the shares if there are any."""
    if not (named := supplied(*parts)):
        return named
    return of_request(lambda request: Supplied([], False) if request.division.shares else named)


def _division(value: Callable[[Any], Any]) -> Deferred:
    return of_request(lambda request: value(request.division))


def _own_parts(request: Request, wildcards: Wildcards) -> list[str]:
    return [] if _share(request, wildcards) else parts_of(_numbers(request, wildcards))


# Of a job with the wildcard `share`.
SHARE, PARTS = Deferred(_share), Deferred(_own_parts)
HAS_FAMILIES = Deferred(lambda request, names: names["kind"] not in NOISELESS and request.has_families(names["kind"]))

# Of all the data: what a job on them adds up, each single share, and a digest of their contents.
ALL_PARTS = _division(lambda division: parts_of(range(len(division.shares))))
EACH_SHARE = of_request(lambda request: _holding(request, None))
FIRST_SHARE = of_request(lambda request: _holding(request, None)[:1])
LINEAGE = _division(lambda division: division.shares[-1].lineage if division.shares else None)

# Of the data that the siblings are planned on.
PILOT = _division(lambda division: division.pilot)
HAS_NO_PILOT = _division(lambda division: division.pilot is None)
PILOT_SHARES = of_request(lambda request: _holding(request, request.division.pilot))
PLANNED_ON = _division(lambda division: (division.pilot or division.shares[-1]).lineage)

# Of the noise estimate: the stretches that one job goes through, or else the parts that have jobs, and each part's own.
STRETCHES = _division(lambda division: [] if division.shares else division.stretches)
ESTIMATES = of_request(_estimates)
STRETCH, ESTIMATED = Deferred(_stretch), Deferred(_estimated)
STRETCH_SHARES = Deferred(lambda request, wildcards: _holding(request, _stretch(request, wildcards)))
