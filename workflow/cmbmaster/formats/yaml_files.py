"""YAML and JSON, read as their author meant them."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from cmbmaster.errors import InputError
from cmbmaster.formats.opening import decode

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?\d+(?:_\d+)*$", re.ASCII)
_PREFIXED = re.compile(r"[-+]?0(?:x(?:_?[0-9a-fA-F])+|o(?:_?[0-7])+|b(?:_?[01])+)$")
_FLOAT = re.compile(
    r"(?:[-+]?(?:\d[\d_]*(?:\.[\d_]*)?|\.\d[\d_]*)(?:[eE][-+]?\d+)?|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN))$",
    re.ASCII,
)
_NO_BREAK = re.compile(r"(?<!\w)[\xa0\u202f]|[\xa0\u202f](?!\w)")  # within a name it belongs to the name


@dataclass(frozen=True)
class Unquoted:
    """A value without quotes. Where a name is wanted, `010`, `1.10` and `NO` are their `text`."""

    text: str
    value: Any


class _Loader(yaml.SafeLoader):
    """Numbers as in YAML 1.2: 1e-3 is a float, 010 is ten, 1:30 and dates are text. Keys are always text."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        plain = kind is yaml.ScalarNode and implicit[0] and tag.removeprefix(_TAG) not in ("null", "merge")
        return _TAG + "unquoted" if plain else tag

    def construct_unquoted(self, node: Any) -> Unquoted:
        text: str = node.value
        if _INTEGER.match(text) or _PREFIXED.match(text):
            return Unquoted(text, int(text, 10 if _INTEGER.match(text) else 0))
        if _FLOAT.match(text):
            return Unquoted(text, self.construct_yaml_float(node))
        is_bool = super().resolve(yaml.ScalarNode, text, (True, False)) == _TAG + "bool"
        return Unquoted(text, self.construct_yaml_bool(node) if is_bool else text)

    def construct_text(self, node: Any) -> str:
        """JSON writes a rare character as two escapes."""
        text: str = self.construct_yaml_str(node)
        return text.encode("utf-16", "surrogatepass").decode("utf-16")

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
        # An alias shares its node with a value, so a key gets a node of its own.
        node.value = [(_as_text(key), value) for key, value in node.value]
        return node


def _as_text(key: Any) -> Any:
    if not isinstance(key, yaml.ScalarNode) or key.tag == _TAG + "merge":
        return key
    return yaml.ScalarNode(_TAG + "str", key.value, key.start_mark, key.end_mark)


_Loader.add_constructor(_TAG + "str", _Loader.construct_text)
_Loader.add_constructor(_TAG + "unquoted", _Loader.construct_unquoted)
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value, 0 if _PREFIXED.match(node.value) else 10))


def read_spelt(path: str | Path) -> dict[str, Any]:
    """The mapping in a YAML or JSON file, with each value that has no quotes as an `Unquoted`."""
    text, unicode = decode(path)
    document = parse_spelt(text, path, unicode=unicode)
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value`, with a space after the colon.")
    return document


def parse_spelt(text: str, source: str | Path, *, unicode: bool = True) -> Any:
    """The one document in `text`, as `read_spelt` has it, or None.

    `source` names it in messages. `unicode` is false if its encoding was assumed: most of what is not ASCII is then
    refused.
    """
    lines = _tidy(source, text, unicode=unicode)
    try:
        documents = [d for d in yaml.load_all("\n".join(lines), Loader=_Loader) if d is not None]
        evaluated(documents)
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(source, lines, error)) from None
    except RecursionError:
        raise InputError(f"{source} is nested without end. Remove the alias that lies within its anchor.") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # the last three from tags like !!bool
        raise InputError(f"{source} is not valid YAML: {error}. Correct it and save it as UTF-8.") from None
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} YAML documents. Remove the --- between them.")
    return documents[0] if documents else None


def evaluated(document: Any) -> Any:
    """A document with each `Unquoted` as its value."""
    if isinstance(document, dict):
        return {key: evaluated(each) for key, each in document.items()}
    if isinstance(document, list):
        return [evaluated(each) for each in document]
    return document.value if isinstance(document, Unquoted) else document


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _tidy(path: str | Path, text: str, *, unicode: bool) -> list[str]:
    """Lines with harmless tabs and no-break spaces made plain. Whatever has two readings is refused."""
    indentation_matters = not _is_json(text)
    lines = [line.rstrip() for line in _NO_BREAK.sub(" ", text).split("\n")]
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
