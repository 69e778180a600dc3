"""Where a run's config comes from, and how its files and `--config` entries become one mapping.

Every command takes its values from `config.yaml_files`. Snakemake also reads the files, before any Snakefile and by
YAML 1.1, in which `045` is 37 and `NO` is false. Its reading only shows what a Snakefile has changed, and what to
warn of.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml
from snakemake.common.configfile import load_configfile
from snakemake.utils import update_config

from cmbmaster.atomic import write_bytes
from cmbmaster.config.load import parse_config
from cmbmaster.config.model import Config
from cmbmaster.config.spelling import Unquoted, standardised, yaml_values
from cmbmaster.config.yaml_files import parse_yaml, read_settings
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.opening import read_text
from cmbmaster.pipeline.request import request_of
from cmbmaster.pipeline.snakefile_config import Settings, as_written

_ORIGIN = ".origin"  # the ending of the file that says which config a copy stands for
_TEMPLATE_KEY = "__use_yte__"


@dataclass(frozen=True)
class Sources:
    """The parts of a config.

    Attributes
    ----------
    files
        The files after `--configfile`.
    entries
        The texts `key=value` after `--config`.
    declared
        The files that a Snakefile names with `configfile:`.
    default
        The file that lies under all the others, if there is one.
    """

    files: Sequence[Path] = ()
    entries: Sequence[str] = ()
    declared: Sequence[Path] = ()
    default: Path | None = None

    @property
    def folders(self) -> list[Path]:
        """The folders in which relative paths are looked for, after the working directory."""
        files = [*self.files, *self.declared]
        if self.default:
            files.append(self.default)
        return [_original(file).parent for file in files]

    def written(self) -> Settings:
        """The merged settings as their author wrote them. Each value that has no quotes is an `Unquoted`."""
        return self._merged(_read_file, _read_entry)

    def by_snakemake(self) -> Settings:
        """The merged settings as Snakemake reads them, without any part that it cannot read."""
        return self._merged(lambda file: snakemake_reading(file) or {}, _snakemake_entry)

    def _merged(self, read_file: Callable[[Path], Settings], read_entry: Callable[[str], Settings]) -> Settings:
        """In Snakemake's order, which decides the order of maps and windows as well as the values."""
        entries = _merge(*map(read_entry, self.entries))
        command_line = _merge(*map(read_file, self.files), entries)
        settings = command_line
        for file in self.declared:
            settings = _merge(settings, read_file(file), command_line)
        return settings


def sources_of(given: Mapping[str, Any], configfiles: Sequence[Any], settings: Any, default: Path) -> Sources:
    """The sources of a running workflow's config.

    Parameters
    ----------
    given
        The config that the Snakefile hands over.
    configfiles
        All the workflow's config files. Those of the command line come first.
    settings
        The workflow's `ConfigSettings`.
    default
        The file to read if nothing else gives the data. A user's own config inherits nothing from it.
    """
    files = [Path(file).absolute() for file in configfiles]
    count = len(settings.configfiles)
    sources = Sources(files[:count], list(settings.config_args or ()), files[count:])
    if files or "data" in given:
        return sources
    return replace(sources, default=default)


def read_config(sources: Sources, given: Mapping[str, Any] | None = None) -> Settings:
    """The settings of a run, for `parse_config`. `given` is the config that a Snakefile hands over, if one does."""
    written = sources.written()
    by_snakemake = sources.by_snakemake()
    if given is None:
        given = by_snakemake
    else:
        written = as_written(given, by_snakemake, written)
    default = standardised(_read_file(sources.default), Config) if sources.default else {}
    settings = _merge(default, standardised(written, Config))
    _warn_of_differences(_merge(default, given), settings)
    return settings


def run_name(given: Mapping[str, Any], sources: Sources) -> str:
    """The run's name, for a job on a cluster, whose config may be in the middle of an edit."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        given = read_config(sources, given)
    return str(given.get("name") or "run")


def _merge(*layers: Mapping[Any, Any]) -> Settings:
    """Later layers over earlier ones, as Snakemake does it: mappings key by key, and anything else whole."""
    merged: Settings = {}
    for layer in layers:
        update_config(merged, layer)
    return merged


def _read_file(file: Path) -> Settings:
    file = _original(file)
    settings = read_settings(file)
    if _TEMPLATE_KEY in settings:
        return _filled_in(file, settings)
    return settings


def _read_entry(entry: str) -> Settings:
    """The setting in a text `key=value`. Quotes round the whole value mean nothing, as in Snakemake."""
    key, equals, text = entry.partition("=")
    if not equals:
        raise InputError(f"--config {key} has no value. Write it as key=value.")
    text = text.strip("'\"")
    if text in ("", "null", "~"):
        return {key: None}
    try:
        value = parse_yaml(text, f"--config {key}")
    except InputError:
        if text.startswith(("[", "{")):
            raise
        return {key: text}
    if isinstance(value, dict | list):
        return {key: value}
    return {key: Unquoted(text, value.value) if isinstance(value, Unquoted) else text}


def _filled_in(file: Path, template: Settings) -> Settings:
    """The settings of a file that asks for Snakemake's template engine."""
    import yte

    # The file's own text comes second, for expressions that count on keys that are numbers.
    for text in (yaml.safe_dump(yaml_values(template), sort_keys=False), read_text(file)):
        try:
            settings: Settings = _with_text_keys(yte.process_yaml(text, require_use_yte=True))
        except Exception as error:  # a template can hold any Python
            cause = error
        else:
            return settings
    raise InputError(f"{file} cannot be filled in as a template: {cause}. Correct it, or remove {_TEMPLATE_KEY}.")


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _with_text_keys(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_text_keys(each) for each in value]
    return value


def snakemake_reading(file: Path) -> Settings | None:
    """A config file as Snakemake reads it, or None if it cannot."""
    try:
        return dict(load_configfile(file))
    except Exception:  # it lets through the errors of decoding and of templates
        return None


def _snakemake_entry(entry: str) -> Settings:
    from snakemake.cli import parse_config as parse_entries

    try:
        return dict(parse_entries([entry]))
    except (ValueError, AssertionError):
        return {}


def legible(file: Path, directory: Path) -> Path:
    """The config file to give Snakemake: the file itself, or a copy under `directory` if Snakemake cannot read it.

    Snakemake stops at UTF-16, and at tabs between words. The values are still taken from the file itself.
    """
    if not file.is_file():
        return file
    settings = _read_file(file.absolute())  # first, as Snakemake would write out aliases without any limit
    if snakemake_reading(file) is not None:
        return file
    with warnings.catch_warnings(action="ignore"):  # they come when the run reads the file
        text = yaml.safe_dump(standardised(settings, Config), sort_keys=False)
    origin = os.fsencode(file.absolute())
    folder = directory.absolute() / ".snakemake" / "cmbmaster-configs"
    copy = folder / f"{hashlib.sha256(origin).hexdigest()[:16]}.yaml"
    write_bytes(copy.with_name(copy.name + _ORIGIN), origin)
    write_bytes(copy, text.encode())
    return copy


def _original(file: Path) -> Path:
    """The user's own file, if `file` is the copy that `legible` made of it."""
    note = file.with_name(file.name + _ORIGIN)
    if note.is_file():
        return Path(os.fsdecode(note.read_bytes()))
    return file


def _warn_of_differences(by_snakemake: Settings, settings: Settings) -> None:
    """Warn of each value that release 1.0, which took Snakemake's reading, had otherwise."""
    if by_snakemake == settings:
        return
    try:
        old = parse_config(by_snakemake).model_dump(mode="json", exclude_unset=True)
        new = parse_config(settings).model_dump(mode="json", exclude_unset=True)
    except InputError:
        return  # it never ran, or it does not now
    last_run = _config_of_last_run(old.get("name", "run"))
    changed_since = {key for key, _, _ in _differences(old, last_run)}

    for key, before, now in _differences(old, new):
        # Snakemake leaves the numbers in --config as text, which is news only to a run that was made with the text.
        was_text = isinstance(before, str) and not isinstance(now, str)
        if was_text and (last_run is None or key in changed_since):
            continue
        fate = "which is now another folder" if key == "name" else "and what they stored with it is made again"
        warnings.warn(
            f"{key} is read as {now!r}. Snakemake's own reader makes it {before!r}, as did earlier releases, {fate}. "
            f"Write {json.dumps(now)} to settle it, or {json.dumps(before)} to keep those results.",
            InputWarning,
            stacklevel=2,
        )


def _config_of_last_run(name: str) -> Any:
    """The config that the last run of this name saved, or None."""
    try:
        return json.loads(request_of(name).read_bytes())["config"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _differences(old: Any, new: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, Any, Any]]:
    """The key, the old value and the new one, for each value or name that differs between two dumped configs."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from _differences(old[key], new[key], (*keys, key))
        old_names = [key for key in old if key not in new]
        new_names = [key for key in new if key not in old]
        for old_name, new_name in zip(old_names, new_names, strict=False):
            yield f"a name in {'.'.join(keys)}", old_name, new_name
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (old_item, new_item) in enumerate(zip(old, new, strict=True)):
            yield from _differences(old_item, new_item, (*keys, str(index)))
    elif old != new:
        yield ".".join(keys), old, new
