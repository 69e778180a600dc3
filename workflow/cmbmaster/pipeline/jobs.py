"""The fingerprints of the jobs that the rules declare, and which of those jobs are done.

A fingerprint is a digest of the stage's revision, its settings, the contents of the files that these name, and the
fingerprints of the stores that it uses. A job's store records it, and the job is done when the two agree.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any

from cmbmaster import upgrade
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.load import as_json
from cmbmaster.formats.user_files import digest
from cmbmaster.inputs.streams.shares import ShareSettings
from cmbmaster.job import StageSettings, batch_name, batch_range
from cmbmaster.pipeline.batches import MANY_BATCHES, POOL, overlapping, stored_batches, tile
from cmbmaster.pipeline.declarations import Rule, Stores, Supplied, Wildcards, resolve
from cmbmaster.pipeline.request import Request
from cmbmaster.store.manifest import read_attributes

_WILDCARD = re.compile(r"\{(\w+)\}")


def filled(pattern: str, wildcards: Wildcards) -> str:
    """The `pattern` with the values of some wildcards put in. Wildcards that have no value stay."""
    return _WILDCARD.sub(lambda found: wildcards.get(found[1], found[0]), pattern)


@dataclass(frozen=True)
class Link:
    """A task that makes (a part of) an input of another task.

    If `shaping`, its fingerprint goes into the other's. With a `count`, the link stands for all the batches that hold
    so many realisations.
    """

    task: "Task"
    shaping: bool
    count: int | None = None


@dataclass(eq=False)
class Task:
    """The jobs of a rule that differ only in `{batch}`. They have the same settings and the same fingerprint."""

    jobs: "Jobs" = field(repr=False)
    rule: Rule
    wildcards: Wildcards
    _batches: dict[int, list[str]] = field(default_factory=dict, repr=False)
    _made: dict[str | None, "Job"] = field(default_factory=dict, repr=False)

    def _resolved(self, value: Any) -> Any:
        return resolve(value, self.jobs.request, self.wildcards)

    @cached_property
    def settings(self) -> StageSettings:
        """The stage's `Settings`, from the rule's params."""
        values = {}
        for name, param in self.rule.params.items():
            values[name] = filled(param, self.wildcards) if isinstance(param, str) else self._resolved(param)
        return self.rule.module.Settings(**values)  # type: ignore[no-any-return]

    def makers_of(self, stores: Stores) -> list["Task"]:
        """The tasks that make one of this task's inputs."""
        if not self._resolved(stores.when):
            return []
        choices = []
        for given in stores.over.values():
            values = self._resolved(given)
            choices.append([values] if isinstance(values, str) else values)

        makers = []
        for values in product(*choices):
            wildcards = {**self.wildcards, **dict(zip(stores.over, values, strict=True))}
            makers.append(self.jobs.maker_of(filled(stores.pattern, wildcards)))
        return list(dict.fromkeys(makers))

    @cached_property
    def links(self) -> dict[str, list[Link]]:
        """The task's inputs that other rules make, by name."""
        links = {}
        for name, stores in self.rule.stores.items():
            count = self._resolved(stores.count)
            makers = [] if count == 0 else self.makers_of(stores)
            links[name] = [Link(task, stores.shaping, count) for task in makers]
        return links

    @property
    def all_links(self) -> list[Link]:
        """The links of all the task's inputs, in the rule's order."""
        return [link for links in self.links.values() for link in links]

    @property
    def gathered(self) -> int:
        """The number of realisations that the task gathers, over all its inputs."""
        return sum(link.count or 0 for link in self.all_links)

    @cached_property
    def supplied(self) -> dict[str, Supplied]:
        """The task's inputs that the user supplies, by name."""
        inputs = self.rule.inputs.items()
        return {name: self._resolved(given) for name, given in inputs if not isinstance(given, Stores)}

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The settings and corrections that go into the fingerprint, as JSON.

        Defaults are left out, so that a new key changes no fingerprint. A file's checksum stands for its name.
        """
        request, settings = self.jobs.request, self.settings
        as_plain = partial(as_json, exclude_defaults=True, context=request.files.checksum)
        identity: dict[str, Any] = as_plain(settings.identity())
        if isinstance(settings, ShareSettings) and settings.share:
            identity["common"] = self.jobs.once(self.kin, lambda: digest(as_plain(settings.common_identity())))
        of_the_run = [upgrade.ALL[name] for name in request.corrected]
        corrections = [each.name for each in of_the_run if self.rule.stage in each.stages and each.reaches(settings)]
        if corrections:
            identity["corrections"] = sorted(corrections)
        return identity

    @property
    def kin(self) -> tuple[str, ...]:
        """A key that is equal for the tasks that differ only in their share of the data."""
        return self.rule.stage, *(value for name, value in self.wildcards.items() if name != "share")

    @cached_property
    def fingerprint(self) -> str:
        """The `own_fingerprint`, or that of a store which was made from other files and is known to be the same."""
        return self.jobs.request.standing.get(self.own_fingerprint, self.own_fingerprint)

    @cached_property
    def own_fingerprint(self) -> str:
        """A digest of all that the task's numbers depend on."""
        shaping = [link.task for link in self.all_links if link.shaping]
        reads_maps = self.supplied.get("maps")  # whose checksums reach it only through the coverage
        used = dict.fromkeys(task.own_fingerprint if reads_maps else task.fingerprint for task in shaping)
        return digest([self.rule.stage, self.rule.module.REVISION, self.identity, list(used)])

    @cached_property
    def store(self) -> str:
        """The path of the task's store from the run's folder, with any `{batch}` still open."""
        return filled(self.rule.store, self.wildcards)

    @cached_property
    def _followed(self) -> "Task | None":
        """The task on whose batches this one works, or None if it draws realisations itself."""
        for link in self.all_links:
            if link.task.rule.is_batched and link.shaping and link.count is None and "share" not in link.task.wildcards:
                return link.task
        return None

    @cached_property
    def total(self) -> int:
        """The number of realisations in all of the task's batches."""
        if self._followed:
            return self._followed.total
        return self.jobs.request.count(self.rule.stage)

    @cached_property
    def pools(self) -> bool:
        """Whether each job takes several batches of the task that it follows, as those are many and small."""
        per_job = self.jobs.config.monte_carlo.per_job
        return self._followed is not None and 2 * per_job <= POOL and self.total > MANY_BATCHES * per_job

    def batches(self, count: int) -> list[str]:
        """The names of the batches that hold the first `count` realisations."""
        if self._followed and not self.pools:
            return self._followed.batches(count)
        if count not in self._batches:
            per_job, first = (POOL, 0) if self.pools else self.jobs.request.batching(self.rule.stage)
            tiles = tile(self.total, per_job, self.stored(before=count + per_job), first)
            self._batches[count] = [batch_name(batch) for batch in tiles if batch.start < count]
        return self._batches[count]

    def stored(self, before: int = MAX_REALISATIONS) -> list[range]:
        """The task's stored batches, or else those of its first part, which may have outlasted them."""
        own = stored_batches((self.jobs.root / self.store).parent, self.fingerprint, before)
        parts = self.links.get("added_noise") or self.links.get("shares")
        if parts and not own:
            return parts[0].task.stored(before)
        return own

    def batches_of(self, link: Link) -> list[str] | None:
        """All the batches that the task's jobs take of an input.

        None means that each job takes the batch of its own name, or the input's only store.
        """
        if link.count is None and not (self.pools and link.task.rule.is_batched):
            return None
        return link.task.batches(link.count or self.total)

    def job(self, batch: str | None = None) -> "Job":
        """The task's job for a `batch`, or its only job if the rule has no batches."""
        if not self.rule.is_batched:
            batch = None
        if batch not in self._made:
            self._made[batch] = Job(self, batch)
        return self._made[batch]


@dataclass(eq=False)
class Job:
    """One of a task's jobs. Its `batch` is like 000000-000063, or None if the rule has no batches."""

    task: Task
    batch: str | None

    @property
    def stage(self) -> str:
        return self.task.rule.stage

    @property
    def fingerprint(self) -> str:
        return self.task.fingerprint

    @property
    def wildcards(self) -> dict[str, str]:
        """The task's wildcards, and the job's `batch` if it has one."""
        wildcards = dict(self.task.wildcards)
        if self.batch:
            wildcards["batch"] = self.batch
        return wildcards

    @property
    def realisations(self) -> range:
        """The numbers of the realisations in the job's batch: none if it has no batch."""
        return batch_range(self.batch) if self.batch else range(0)

    @cached_property
    def store(self) -> Path:
        return self.task.jobs.root / self.task.store.replace("{batch}", self.batch or "")

    @property
    def files(self) -> list[Path]:
        """The job's outputs besides its store."""
        return [self._path(pattern) for patterns in self.task.rule.files.values() for pattern in patterns]

    @property
    def outputs(self) -> list[Path]:
        """The job's store and its other files."""
        return [self.store, *self.files]

    @property
    def log(self) -> Path:
        return self._path(self.task.rule.log)

    def _path(self, pattern: str) -> Path:
        return self.task.jobs.root / filled(pattern, self.wildcards)

    def inputs(self, name: str) -> list["Job"]:
        """The jobs that make the input of this `name`."""
        jobs: list[Job] = []
        for link in self.task.links[name]:
            batches = self.task.batches_of(link)
            if batches is None:
                jobs.append(link.task.job(self.batch))
                continue
            if link.count is None:  # this job pools some of them
                batches = overlapping(batches, self.realisations)
            jobs += [link.task.job(batch) for batch in batches]
        return jobs

    @property
    def needs(self) -> list["Job"]:
        """The jobs that make any of this job's inputs."""
        return list(dict.fromkeys(job for name in self.task.links for job in self.inputs(name)))

    def made_stores(self) -> dict[Path, dict[str, Any]]:
        """The attributes of the job's store and of any further ones, by path. Empty if the job is not done."""
        attributes = read_attributes(self.store) or {}
        if attributes.get("fingerprint") != self.fingerprint or not all(path.exists() for path in self.files):
            return {}
        stores = {self.store: attributes}
        for name in attributes.get("further_stores", ()):
            path = self.store.parent / name
            stores[path] = read_attributes(path) or {}
        return stores if all(stores.values()) else {}

    @property
    def is_done(self) -> bool:
        """Whether all the job's outputs are there, with today's fingerprint."""
        return bool(self.made_stores())


class Jobs:
    """The jobs that some `rules` have for one `request`, with their results in `root`."""

    def __init__(self, rules: Mapping[str, Rule], request: Request, root: Path | None = None) -> None:
        self.rules = rules
        self.request = request
        self.config = request.config
        self.root = root or Path("results", request.config.name)
        self._by_store: dict[str, Task] = {}
        self._by_wildcards: dict[tuple[str, ...], Task] = {}
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which is called only the first time that any task asks for this `key`."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def maker_of(self, store: str) -> Task:
        """The task whose store has this path from the run's folder, with any `{batch}` still open."""
        if store not in self._by_store:
            rule, wildcards = self._match(store)
            self._by_store[store] = Task(self, rule, wildcards)
        return self._by_store[store]

    def _match(self, store: str) -> tuple[Rule, dict[str, str]]:
        """The rule that makes a store, and the values of its wildcards other than `batch`."""
        for rule in self.rules.values():
            with_groups = re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>[^/]+)", re.escape(rule.store))
            if found := re.fullmatch(with_groups, store):
                return rule, {name: value for name, value in found.groupdict().items() if name != "batch"}
        raise LookupError(f"no rule makes {store}")

    def job(self, stage: str, batch: str | None = None, **wildcards: str) -> Job:
        """The job of a stage that has these wildcards."""
        key = (stage, *wildcards.values())
        if key not in self._by_wildcards:
            self._by_wildcards[key] = self.maker_of(filled(self.rules[stage].store, wildcards))
        return self._by_wildcards[key].job(batch)

    def batches(self, kind: str) -> list[Job]:
        """The jobs that make the realisations of a kind."""
        count = self.request.count(kind)
        if not count:
            return []
        return [self.job(kind, batch) for batch in self.job(kind).task.batches(count)]

    @cached_property
    def unbatched(self) -> list[Job]:
        """The jobs at the end of the graph and all that they need, short of batches, each after those it needs."""
        tasks: dict[Task, None] = {}

        def visit(task: Task) -> None:
            if task in tasks:
                return
            for stores in task.rule.stores.values():
                if stores.count is None:
                    for maker in task.makers_of(stores):
                        visit(maker)
            tasks[task] = None

        choices = {"window": list(self.config.windows), "binning": list(self.config.all_binnings)}
        for rule in self._last_rules():
            names = _WILDCARD.findall(rule.store)
            for values in product(*(choices[name] for name in names)):
                visit(self.job(rule.stage, None, **dict(zip(names, values, strict=True))).task)
        return [task.job() for task in tasks]

    def _last_rules(self) -> list[Rule]:
        """The rules without batches whose stores no other rule takes."""
        taken = set()
        for rule in self.rules.values():
            for stores in rule.stores.values():
                if stores.count is None and "{batch}" not in stores.pattern:
                    taken.add(self._match(stores.pattern)[0])
        return [rule for rule in self.rules.values() if rule not in taken and not rule.is_batched]

    @property
    def results(self) -> list[Job]:
        """The jobs whose outputs a user reads. The others run only if one of these needs them."""
        return [job for job in self.unbatched if not getattr(job.task.rule.module, "INTERMEDIATE", False)]

    def __iter__(self) -> Iterator[Job]:
        """Every job, each after those that it needs."""
        return iter(upstream_of(self.results))


def upstream_of(jobs: Sequence[Job], *, pending: bool = False) -> list[Job]:
    """Some `jobs` and all that they need, each after its needs.

    With `pending`, the walk stops at jobs that are done, and leaves them out.
    """
    seen: set[Job] = set()
    ordered: list[Job] = []

    def visit(job: Job) -> None:
        if job in seen:
            return
        seen.add(job)
        if pending and job.is_done:
            return
        for need in job.needs:
            visit(need)
        ordered.append(job)

    for job in jobs:
        visit(job)
    return ordered
