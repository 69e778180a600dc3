"""The one reading of a config, for the workflow and for `check`, and a word on where it differs from Snakemake's."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.pipeline.reading.reread import reread
from cmbmaster.pipeline.reading.sources import Settings, Sources, merged, our_file
from cmbmaster.pipeline.reading.spelling import settled
from cmbmaster.pipeline.request import request_of


def sources_of(given: Mapping[str, Any], configfiles: Sequence[Any], settings: Any, default: Path) -> Sources:
    """From a workflow's config, its `configfiles` and its `ConfigSettings`."""
    files = [Path(file).absolute() for file in configfiles]
    count = len(settings.configfiles)  # those of the command line come first
    sources = Sources(files[:count], list(settings.config_args or ()), files[count:])
    # The default is read only when nothing else is, so that a user's config inherits nothing from it.
    return sources if files or "data" in given else replace(sources, default=default)


def read_config(sources: Sources, given: Mapping[str, Any] | None = None) -> Settings:
    """The settings as they were written. `given` is what a Snakefile has made of the sources, if one has."""
    ours, theirs = sources.ours(), sources.theirs()
    spelt = ours if given is None else reread(given, theirs, ours)
    base = our_file(sources.default) if sources.default else {}
    raw: Settings = settled(merged(base, spelt))
    _announce(merged(settled(base), theirs if given is None else given), raw)
    return raw


def run_name(given: Mapping[str, Any], sources: Sources) -> str:
    """For a job on a cluster, whose config may be in the middle of an edit."""
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        given = read_config(sources, given)
    return str(given.get("name") or "run")


def _announce(theirs: Settings, ours: Settings) -> None:
    """Warn of each value that runs had otherwise while they took Snakemake's reading."""
    try:
        old, new = (parse_config(each).model_dump(mode="json", exclude_unset=True) for each in (theirs, ours))
    except InputError:
        return  # it never ran, or it does not now
    last = None
    with suppress(OSError, ValueError, KeyError, TypeError):
        last = json.loads(request_of(old.get("name", "run")).read_bytes())["config"]
    pending = {key for key, *_ in _differences(old, new)} - {key for key, *_ in _differences(old, last)}
    for key, before, now in _differences(old, new):
        if isinstance(before, str) and not isinstance(now, str) and (last is None or key not in pending):
            continue  # a number in --config, which is news only to a run that was made with the text
        fate = "which is now another folder" if key == "name" else "and what they stored with it is made again"
        warnings.warn(
            f"{key} is read as {now!r}. Snakemake's own reader makes it {before!r}, as did earlier releases, {fate}. "
            f"Write {json.dumps(now)} to settle it, or {json.dumps(before)} to keep those results.",
            InputWarning,
            stacklevel=2,
        )


def _differences(old: Any, new: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in (key for key in old if key in new):
            yield from _differences(old[key], new[key], (*keys, key))
        gone, come = [key for key in old if key not in new], [key for key in new if key not in old]
        yield from ((f"a name in {'.'.join(keys)}", *pair) for pair in zip(gone, come, strict=False))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, (*keys, str(index)))
    elif old != new:
        yield ".".join(keys), old, new
