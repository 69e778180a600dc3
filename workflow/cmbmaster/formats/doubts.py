"""Holding what a file states against the config: a doubt warns, and a contradiction stops the run."""

import math
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from cmbmaster.errors import InputError, InputWarning, some

T = TypeVar("T")
_OF_A_DETECTOR = re.compile(r"detectors\.(.+?)((?:\.(?:beam|noise|efficiency|angle_deg)\b|:? is ).*)", re.S)
_MOST_ALIKE = 3


def doubt(message: str) -> None:
    """Say that the input is used, though it may not be what was meant."""
    warnings.warn(message, InputWarning, stacklevel=3)


def folded(messages: Iterable[str]) -> list[str]:
    """Each warning once, and only the first of many that say the same of one detector after another."""
    # For each kind of warning, its messages and the detector that each is about.
    groups: dict[str, dict[str, str]] = {}
    for message in messages:
        kind, detector = message, ""
        found = _OF_A_DETECTOR.fullmatch(message)
        if found:
            detector, statement = found.groups()
            kind = re.sub(r"[-+\d.]+", "", statement.replace(detector, ""))
        groups.setdefault(kind, {})[message] = detector

    kept: list[str] = []
    for group in groups.values():
        other_detectors = list(dict.fromkeys(group.values()))[1:]
        if len(other_detectors) < _MOST_ALIKE:
            kept.extend(group)
        else:
            kept.append(f"{next(iter(group))} Likewise for {some(other_detectors, 3)}.")
    return kept


def agreed(path: str | Path, key: str, in_file: T | None, in_config: T | None) -> T | None:
    """The value of the config's `key` for the file at `path`, or None. If file and config state it, they must agree."""
    if in_file is None:
        return in_config
    if in_config is None:
        return in_file
    if isinstance(in_file, float) and isinstance(in_config, float | int):
        same = math.isclose(in_file, in_config, rel_tol=1e-5)
    else:
        same = in_file == in_config
    if not same:
        raise InputError(
            f"{path}: the file gives its {key} as {in_file}, but the config has `{key}: {in_config}`. "
            f"Remove `{key}` from the config if the file is right, or correct the file's header."
        )
    return in_file


def required(path: str | Path, key: str, in_file: T | None, in_config: T | None, choices: str) -> T:
    """The value of a `key` that the file or the config must state, as in `agreed`. `choices` says what to write."""
    value = agreed(path, key, in_file, in_config)
    if value is None:
        raise InputError(f"{path} does not state its {key}. Set `{key}` in the config: {choices}.")
    return value
