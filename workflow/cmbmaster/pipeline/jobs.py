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
from cmbmaster.config.load import as_json
from cmbmaster.formats.user_files import digest
from cmbmaster.job import StageSettings, batch_name, batch_range
from cmbmaster.pipeline.batches import MANY_BATCHES, POOL, overlapping, stored_batches, tile
from cmbmaster.pipeline.declarations import Deferred, Rule, Stores, Supplied
from cmbmaster.pipeline.request import Request
from cmbmaster.stages.shares import ShareSettings
from cmbmaster.store.manifest import read_attributes

_WILDCARD = re.compile(r"\{(\w+)\}")


def filled(pattern: str, wildcards: Mapping[str, str]) -> str:
    """Wildcards that have no value stay."""
    return _WILDCARD.sub(lambda found: wildcards.get(found[1], found[0]), pattern)


@dataclass(frozen=True)
class Link:
    """One task among an input's. With a `count`, it stands for the batches that hold so many realisations."""

    task: "Task"
    shaping: bool
    count: int | None = None


@dataclass(eq=False)
class Task:
    """The jobs of a rule that differ only in `{batch}`. They have the same settings and the same fingerprint."""

    jobs: "Jobs" = field(repr=False)
    rule: Rule
    wildcards: Mapping[str, str]
    _batches: dict[int, list[str]] = field(default_factory=dict, repr=False)
    _made: dict[str | None, "Job"] = field(default_factory=dict, repr=False)

    def _value(self, value: Any) -> Any:
        return value.of(self.jobs.request, self.wildcards) if isinstance(value, Deferred) else value

    @cached_property
    def settings(self) -> StageSettings:
        given = self.rule.params.items()
        values = {name: filled(v, self.wildcards) if isinstance(v, str) else self._value(v) for name, v in given}
        return self.rule.module.Settings(**values)  # type: ignore[no-any-return]

    def sources(self, stores: Stores) -> list["Task"]:
        """The tasks that make one of its inputs."""
        if not self._value(stores.when):
            return []
        choices = {name: self._value(each) for name, each in stores.over.items()}
        lists = [[each] if isinstance(each, str) else each for each in choices.values()]
        chosen = ({**self.wildcards, **dict(zip(choices, each, strict=True))} for each in product(*lists))
        return list(dict.fromkeys(self.jobs.maker_of(filled(stores.pattern, each)) for each in chosen))

    @cached_property
    def links(self) -> dict[str, list[Link]]:
        """Its inputs that other rules make, by name."""
        links = {}
        for name, each in self.rule.inputs.items():
            if isinstance(each, Stores):
                count = self._value(each.count)
                links[name] = [] if count == 0 else [Link(task, each.shaping, count) for task in self.sources(each)]
        return links

    @cached_property
    def supplied(self) -> dict[str, Supplied]:
        """Its inputs that the user supplies, by name."""
        return {name: self._value(each) for name, each in self.rule.inputs.items() if not isinstance(each, Stores)}

    @cached_property
    def identity(self) -> dict[str, Any]:
        """As JSON. Defaults are left out, so that a new key changes no fingerprint."""
        request, settings = self.jobs.request, self.settings
        plain = partial(as_json, exclude_defaults=True, context=request.files.checksum)
        identity: dict[str, Any] = plain(settings.identity())
        if isinstance(settings, ShareSettings) and settings.share:
            identity["common"] = self.jobs.once(self.kin, lambda: digest(plain(settings.common_identity())))
        if corrected := [name for name in request.corrected if self.rule.stage in upgrade.ALL[name].stages]:
            identity["corrections"] = sorted(corrected)
        return identity

    @property
    def kin(self) -> tuple[str, ...]:
        """The same for the tasks that differ only in their share."""
        return self.rule.stage, *(value for name, value in self.wildcards.items() if name != "share")

    @cached_property
    def fingerprint(self) -> str:
        used = (link.task.fingerprint for links in self.links.values() for link in links if link.shaping)
        return digest([self.rule.stage, self.rule.module.REVISION, self.identity, list(dict.fromkeys(used))])

    @cached_property
    def store(self) -> str:
        """Its `{batch}` is still open."""
        return filled(self.rule.store, self.wildcards)

    @cached_property
    def _source(self) -> "Task | None":
        """The task on whose batches this one works, if it does not draw realisations itself."""
        links = (link for links in self.links.values() for link in links if "share" not in link.task.wildcards)
        return next((link.task for link in links if link.task.rule.is_batched and link.count is None), None)

    @cached_property
    def total(self) -> int:
        """The realisations in all of its batches."""
        return self._source.total if self._source else self.jobs.request.count(self.rule.stage)

    @cached_property
    def pools(self) -> bool:
        """Whether each job takes several of its source's batches, as these are many and small."""
        per_job = self.jobs.config.monte_carlo.per_job
        return self._source is not None and 2 * per_job <= POOL and self.total > MANY_BATCHES * per_job

    def batches(self, count: int) -> list[str]:
        """Those that hold the first `count` realisations."""
        if self._source and not self.pools:
            return self._source.batches(count)
        if count not in self._batches:
            per_job = POOL if self.pools else self.jobs.config.monte_carlo.per_job
            tiles = tile(self.total, per_job, self._stored(count + per_job))
            self._batches[count] = [batch_name(batch) for batch in tiles if batch.start < count]
        return self._batches[count]

    def _stored(self, before: int) -> list[range]:
        """Its own batches, or else those of its first share, which may have outlasted them."""
        own = stored_batches((self.jobs.root / self.store).parent, self.fingerprint, before)
        shares = self.links.get("shares")
        return own or (shares[0].task._stored(before) if shares else [])

    def batches_of(self, link: Link) -> list[str] | None:
        """All that its jobs take of an input, or None if each takes the batch of its own name, or the only store."""
        if link.count is None and not (self.pools and link.task.rule.is_batched):
            return None
        return link.task.batches(link.count or self.total)

    def job(self, batch: str | None = None) -> "Job":
        batch = batch if self.rule.is_batched else None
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
        return {**self.task.wildcards, **({"batch": self.batch} if self.batch else {})}

    @property
    def realisations(self) -> range:
        return batch_range(self.batch) if self.batch else range(0)

    @cached_property
    def store(self) -> Path:
        return self.task.jobs.root / self.task.store.replace("{batch}", self.batch or "")

    @property
    def files(self) -> list[Path]:
        """Its outputs besides the store."""
        return [self._path(pattern) for patterns in self.task.rule.files.values() for pattern in patterns]

    @property
    def log(self) -> Path:
        return self._path(self.task.rule.log)

    def _path(self, pattern: str) -> Path:
        return self.task.jobs.root / filled(pattern, self.wildcards)

    def inputs(self, name: str) -> list["Job"]:
        """The jobs that make one of its inputs."""
        jobs: list[Job] = []
        for link in self.task.links[name]:
            batches = self.task.batches_of(link)
            if batches is not None and link.count is None:
                batches = overlapping(batches, self.realisations)
            jobs += [link.task.job(self.batch)] if batches is None else map(link.task.job, batches)
        return jobs

    @property
    def needs(self) -> list["Job"]:
        return list(dict.fromkeys(job for name in self.task.links for job in self.inputs(name)))

    def made_stores(self) -> dict[Path, dict[str, Any]]:
        """The attributes of its store and of any further ones, or nothing if the job is not done."""
        attributes = read_attributes(self.store) or {}
        if attributes.get("fingerprint") != self.fingerprint or not all(map(Path.exists, self.files)):
            return {}
        further = [self.store.parent / name for name in attributes.get("further_stores", ())]
        stores = {self.store: attributes, **{path: read_attributes(path) or {} for path in further}}
        return stores if all(stores.values()) else {}

    @property
    def is_done(self) -> bool:
        return bool(self.made_stores())


class Jobs:
    """Those that the `rules` have for one `request`, with their results in `root`."""

    def __init__(self, rules: Mapping[str, Rule], request: Request, root: Path | None = None) -> None:
        self.rules, self.request, self.config = rules, request, request.config
        self.root = root or Path("results", request.config.name)
        self._tasks: dict[str, Task] = {}
        self._by_wildcards: dict[tuple[str, ...], Task] = {}
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, value: Callable[[], Any]) -> Any:
        """For what many tasks have in common."""
        if key not in self._known:
            self._known[key] = value()
        return self._known[key]

    def maker_of(self, store: str) -> Task:
        """The task whose store has this path from the run's folder, with its `{batch}` still open."""
        if store not in self._tasks:
            rule, wildcards = self._match(store)
            self._tasks[store] = Task(self, rule, wildcards)
        return self._tasks[store]

    def _match(self, store: str) -> tuple[Rule, dict[str, str]]:
        for rule in self.rules.values():
            if found := re.fullmatch(re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>[^/]+)", re.escape(rule.store)), store):
                return rule, {name: value for name, value in found.groupdict().items() if name != "batch"}
        raise LookupError(f"no rule makes {store}")

    def job(self, stage: str, batch: str | None = None, **wildcards: str) -> Job:
        if (key := (stage, *wildcards.values())) not in self._by_wildcards:
            self._by_wildcards[key] = self.maker_of(filled(self.rules[stage].store, wildcards))
        return self._by_wildcards[key].job(batch)

    def batches(self, kind: str) -> list[Job]:
        """The jobs that make the realisations of a kind."""
        count = self.request.count(kind)
        return [self.job(kind, batch) for batch in self.job(kind).task.batches(count)] if count else []

    @cached_property
    def unbatched(self) -> list[Job]:
        """The jobs of the rules whose outputs no other rule takes, and all that these need but for the batches."""
        declared = (each for rule in self.rules.values() for each in rule.inputs.values() if isinstance(each, Stores))
        taken = {
            self._match(each.pattern)[0] for each in declared if each.count is None and "{batch}" not in each.pattern
        }
        names = {"window": list(self.config.windows), "binning": list(self.config.all_binnings)}
        tasks: dict[Task, None] = {}

        def visit(task: Task) -> None:
            if task not in tasks:
                for each in task.rule.inputs.values():
                    for source in task.sources(each) if isinstance(each, Stores) and each.count is None else ():
                        visit(source)
                tasks[task] = None

        for rule in (rule for rule in self.rules.values() if rule not in taken and not rule.is_batched):
            wildcards = _WILDCARD.findall(rule.store)
            for values in product(*(names[name] for name in wildcards)):
                visit(self.job(rule.stage, None, **dict(zip(wildcards, values, strict=True))).task)
        return [task.job() for task in tasks]

    @property
    def results(self) -> list[Job]:
        """Those whose outputs a user reads. The others run only if one of these needs them."""
        return [job for job in self.unbatched if not getattr(job.task.rule.module, "INTERMEDIATE", False)]

    def __iter__(self) -> Iterator[Job]:
        """Every job, each after those that it needs."""
        return iter(upstream_of(self.results))


def upstream_of(jobs: Sequence[Job], *, pending: bool = False) -> list[Job]:
    """Some jobs and all that they need. With `pending`, only those that are not done, and what these need."""
    seen: set[Job] = set()
    found: list[Job] = []

    def visit(job: Job) -> None:
        if job not in seen:
            seen.add(job)
            if not (pending and job.is_done):
                for need in job.needs:
                    visit(need)
                found.append(job)

    for job in jobs:
        visit(job)
    return found
