"""From a mapping to a config, and from a config back to plain values."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from cmbmaster.config.consistency import require_consistent
from cmbmaster.config.instrument import Detector
from cmbmaster.config.limits import require_within_limits
from cmbmaster.config.messages import SHOULD_BE_MAPPING, describe_errors
from cmbmaster.config.model import Config
from cmbmaster.config.spelling import standardised
from cmbmaster.errors import InputError, InputWarning

_MOST_LINES = 30  # of a message
_MARK = "\0"  # which no file's name can hold


def parse_config(raw: Mapping[str, Any], *, whole: bool = False) -> Config:
    """Validate a config.

    Parameters
    ----------
    raw
        The settings, as read from YAML or written in Python.
    whole
        Whether `detectors` already holds the rows of the `focal_plane`'s table. If not, they are only changes to
        those rows, and wait in `Config.written_detectors` until the table is read.

    Raises
    ------
    InputError
        With a line for each key that is wrong.
    """
    # A section whose lines are all commented out reads as null, and means its default.
    settings = {key: value for key, value in standardised(raw, Config).items() if value is not None}
    changes = {}
    if "focal_plane" in settings and not whole:
        changes = settings.pop("detectors", {})
    config = _validated(settings)
    config.written_detectors.update(_changes_by_name(changes))
    return config


def _validated(settings: dict[str, Any]) -> Config:
    try:
        config = Config.model_validate(settings)
    except ValidationError as failure:
        raise _invalid(describe_errors(failure.errors())) from None
    require_within_limits(config)  # first, as some of the rules between sections go through every two maps
    try:
        require_consistent(config)
    except InputError as error:
        raise _invalid([str(error)]) from None
    return config


def _invalid(lines: list[str]) -> InputError:
    """The error for a config with some faults, one to a line."""
    if len(lines) > _MOST_LINES:
        lines = [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more"]
    return InputError("the config is not valid:\n" + "\n".join(f"  {line}" for line in lines))


def _changes_by_name(changes: Any) -> dict[str, Any]:
    """What stands under `detectors` beside a focal plane, checked as far as it can be without the table."""
    if not isinstance(changes, Mapping):
        raise InputError(f"detectors: {SHOULD_BE_MAPPING}, not {changes!r:.80}")
    for name, keys in changes.items():
        if not isinstance(keys, Mapping):
            raise InputError(f"detectors.{name}: {SHOULD_BE_MAPPING}. To leave a row out, use focal_plane.exclude.")
    return {str(name): keys for name, keys in changes.items()}


def parse_detector(name: str, keys: Mapping[str, Any]) -> Detector:
    """Validate the `keys` of one entry of `detectors`. Messages call it by its `name`."""
    try:
        return Detector.model_validate(standardised(keys, Detector))
    except ValidationError as failure:
        errors = [{**error, "loc": ("detectors", name, *error["loc"])} for error in failure.errors()]
    raise InputError("; ".join(describe_errors(errors)))


def warn_about(config: Config) -> None:
    """Warn of what a config may hold but its author may not have meant."""
    for doubts in (_unequal_splits, _narrow_tapers, _diverging_iterations, _beams_in_radians):
        for message in doubts(config):
            warnings.warn(message, InputWarning, stacklevel=2)


def width_in_radians(fwhm_arcmin: float, lmax: int) -> str | None:
    """A message if a beam is narrower than any survey's and does nothing, but in radians would suit this `lmax`."""
    if not (fwhm_arcmin < 0.15 and 0.1 < fwhm_arcmin * lmax < 30):
        return None
    return (
        f"fwhm_arcmin is {fwhm_arcmin:g}, which changes no multipole up to {lmax}. If that is in radians, give "
        f"{math.degrees(fwhm_arcmin) * 60:.4g}. For no beam, leave it out."
    )


def _beams_in_radians(config: Config) -> Iterator[str]:
    for key, observer in config.observers.items():
        if observer.beam and (message := width_in_radians(observer.beam.fwhm_arcmin or 0.0, config.lmax)):
            yield f"{key}.beam.{message}"
            return  # the other detectors are likely to be the same


def _unequal_splits(config: Config) -> Iterator[str]:
    by_count = {len(each.files): name for name, each in config.maps.items() if each.splits and not each.instrument}
    if len(by_count) > 1:
        counts = " and ".join(f"{name} has {count}" for count, name in by_count.items())
        yield (
            f"data.maps: {counts} splits, so they are taken to be from instruments that share no noise. Add any split "
            "that is missing, or give each map its `instrument`."
        )


def _narrow_tapers(config: Config) -> Iterator[str]:
    if not config.sky.nside:
        return
    pixel_deg = math.degrees(math.sqrt(math.pi / 3) / config.sky.nside)
    for name, window in config.windows.items():
        for key, part in window.parts.items():
            if part.apodise_deg and part.apodise_deg < 1.5 * pixel_deg:
                yield (
                    f"windows.{name}{key}.apodise_deg: {part.apodise_deg:g}° tapers almost nothing, as the pixels are "
                    f"{pixel_deg:.2g}° wide. Make it several pixels, or leave it out."
                )


def _diverging_iterations(config: Config) -> Iterator[str]:
    if config.sky.nside and config.sky.iterations and config.lmax > 2.5 * config.sky.nside:
        yield (
            "sky.iterations: with lmax above 2.5*nside they do not converge, and bins above 2.2*nside are off by up to "
            "8%. Set it to 0, for which the coupling is exact."
        )


def as_json(value: Any, **options: Any) -> Any:
    """Part of a config, or a container of such parts, as plain values. `options` are those of `model_dump`."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", **options)
    if isinstance(value, Mapping):
        return {key: as_json(each, **options) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each, **options) for each in value]
    return value


def references(part: Any) -> list[tuple[str, str, str]]:
    """Everything in part of a config that names something outside it.

    Returns
    -------
    list of (key, role, name)
        The key is dotted, without the indices of lists. The role is "file", "pattern" or "plugin".
    """
    any_marked = False

    def marked(role: str, name: str) -> str:
        nonlocal any_marked
        any_marked = True
        return f"{_MARK}{role}{_MARK}{name}"

    # A serialiser does not know its key, so the names are marked in a dump and then looked for.
    dumped = as_json(part, context=marked, exclude_defaults=True)
    return list(_marked_names(dumped, ())) if any_marked else []


def _marked_names(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, str, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _marked_names(each, (*keys, key) if isinstance(key, str) else keys)
    elif isinstance(value, list):
        for each in value:
            yield from _marked_names(each, keys)
    elif isinstance(value, str) and value.startswith(_MARK):
        _, role, name = value.split(_MARK, 2)
        yield ".".join(keys), role, name
