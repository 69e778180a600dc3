"""YAML and JSON, read as their author meant them."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from cmbmaster.errors import InputError
from cmbmaster.io.text import decode

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?\d+(?:_\d+)*$", re.ASCII)
_FLOAT = re.compile(
    r"(?:[-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN))$", re.ASCII
)


class _Loader(yaml.SafeLoader):
    """Numbers as in YAML 1.2: 1e-3 is a float, 010 is ten, 1:30 and dates are text. Keys are always text."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0]:
            return tag
        if _INTEGER.match(value):
            return _TAG + "int"
        if _FLOAT.match(value):
            return _TAG + "float"
        return tag if tag.removeprefix(_TAG) in ("bool", "null", "merge") else _TAG + "str"

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == _TAG + "merge":
                continue
            if key.value in lines:
                problem = f"`{key.value}` is already set on line {lines[key.value]}. Keep one, or merge the two"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            lines[key.value] = key.start_mark.line + 1
            key.tag = _TAG + "str"
        return node


_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))


def read_yaml(path: str | Path) -> dict[str, Any]:
    """The mapping in a YAML or JSON file."""
    text, unicode = decode(path)
    lines = _tidy(path, text, unicode=unicode)
    try:
        documents = [d for d in yaml.load_all("\n".join(lines), Loader=_Loader) if d is not None]
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(path, lines, error)) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {error}. Correct it and save it as UTF-8.") from None
    if len(documents) > 1:
        raise InputError(f"{path} holds {len(documents)} YAML documents. Remove the --- between them.")
    if not documents or not isinstance(documents[0], dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value`, with a space after the colon.")
    return documents[0]


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _tidy(path: str | Path, text: str, *, unicode: bool) -> list[str]:
    """Lines with harmless tabs and no-break spaces made plain. Whatever has two readings is refused."""
    indentation_matters = not _is_json(text)
    lines = [line.rstrip() for line in re.sub("[\xa0\u202f]", " ", text).split("\n")]
    for number, line in enumerate(lines, start=1):
        code = re.sub(r"(^|\s)#.*", "", line)
        if indentation_matters and re.match(r" *\t\s*\S", code):
            raise InputError(f"{path}, line {number} is indented with a tab, which YAML forbids. Use spaces.")
        if not unicode and re.search(r"[^\x00-\x7fµ²°]", code):
            raise InputError(f"{path}, line {number}: the characters' encoding is unknown. Save the file as UTF-8.")
        if re.search(r"(^\s*|[:,-]\s+|[\[{]\s*)[“”„‘’]", re.sub(r"\"[^\"]*\"|'[^']*'", "", code)):
            raise InputError(f"{path}, line {number} has curly quotes, which YAML keeps as text. Use \" or '.")
    return [line.replace("\t", " ") for line in lines]


def _explain(path: str | Path, lines: list[str], error: yaml.MarkedYAMLError) -> str:
    mark = error.problem_mark or error.context_mark
    number = min(mark.line, len(lines) - 1) if mark else 0
    message = f"{path}, line {number + 1} ({lines[number].strip()[:60]!r}): {error.problem}."
    if "already set" in str(error.problem):
        return message
    if "escape" in str(error.problem):
        return f"{message} Put text with backslashes in single quotes."
    if error.context_mark and error.context_mark.line != number:
        message += f" This is {error.context} that starts on line {error.context_mark.line + 1}."
    return f"{message} Check the indentation, brackets and quotes, and the space after each colon."
