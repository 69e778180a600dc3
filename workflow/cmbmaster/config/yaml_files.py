"""Reading a config's YAML or JSON, with ruamel.yaml.

The library parses the text and decides what is a number, by YAML 1.2: `1e-3` is a float and `045` is 45. Two things are
added for configs. Keys are always text, and a value without quotes keeps its text, in case its key takes a name.
"""

import json
import re
import warnings
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, ReusedAnchorWarning, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.tag import Tag

from cmbmaster.config.spelling import Unquoted
from cmbmaster.errors import InputError
from cmbmaster.formats.opening import decode

_TAG = "tag:yaml.org,2002:"
_MERGE = _TAG + "merge"
_UNQUOTED = "!unquoted"
_SWITCH = re.compile(r"yes|Yes|YES|no|No|NO|on|On|ON|off|Off|OFF")  # true or false to Snakemake, but text in YAML 1.2
_MOST_VALUES_PER_CHARACTER = 100  # an alias for a whole detector on every line stays far below this

_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(r"(^|\s)#.*")
_NO_BREAK_SPACE = re.compile(r"(?<!\w)[\xa0\u202f]|[\xa0\u202f](?!\w)")  # within a name it belongs to the name
_CURLY_QUOTE = re.compile(r"(^\s*|[:,-]\s+|[\[{]\s*)[“”„‘’]")
_KEY_AGAINST_BRACKET = re.compile(_QUOTED + r"""|(?<=[{,])(?P<key>\s*[^\s,:\[\]{}"']+:)(?=[,\[\]{}])""")


def read_settings(path: str | Path) -> dict[str, Any]:
    """The mapping in a YAML or JSON file. Each value that has no quotes is an `Unquoted`."""
    text, is_unicode = decode(path)
    if not is_unicode:
        _require_known_characters(text, path)
    settings = parse_yaml(text, path)
    if not isinstance(settings, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value`, with a space after the colon.")
    return settings


@lru_cache(maxsize=8)  # `./run` looks at each file before Snakemake does, and the library is slow on long ones
def parse_yaml(text: str, source: str | Path) -> Any:
    """The one YAML document in `text`, or None. Each value that has no quotes is an `Unquoted`.

    `source` is the file or the option that messages name. The result is shared between calls: do not change it.
    """
    text = _tidied(text, source)
    try:
        documents = _documents(text, source)
    except MarkedYAMLError as error:
        raise InputError(_explained(error, text, source)) from None
    except RecursionError:
        raise InputError(f"{source} is nested without end. Remove the alias that lies within its anchor.") from None
    except InputError:
        raise
    except (YAMLError, ValueError, LookupError, TypeError, AssertionError) as error:  # from tags, such as `!!bool 3`
        raise InputError(f"{source} is not valid YAML: {error}. Correct it and save it as UTF-8.") from None
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} YAML documents. Remove the --- between them.")
    return documents[0] if documents else None


class _Resolver(VersionedResolver):
    """Marks the values that have neither quotes nor a tag."""

    processing_version = (1, 2)  # or under a line `%YAML 1.1` the number 045 would be 37

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is ScalarNode and implicit[0] and tag not in (_TAG + "null", _MERGE):
            return Tag(suffix=_UNQUOTED)
        return tag


class _Constructor(SafeConstructor):
    """Makes an `Unquoted` of each value that `_Resolver` has marked."""

    def construct_unquoted(self, node: ScalarNode) -> Unquoted:
        text = node.value
        tag = VersionedResolver.resolve(self.resolver, ScalarNode, text, (True, False))
        if tag == _TAG + "bool" or _SWITCH.fullmatch(text):
            return Unquoted(text, self.construct_yaml_bool(node))
        with suppress(ValueError, IndexError):  # the library's patterns for numbers also fit `-_` and `._`
            if tag == _TAG + "int":
                return Unquoted(text, self.construct_yaml_int(node))
            if tag == _TAG + "float":
                return Unquoted(text, self.construct_yaml_float(node))
        return Unquoted(text, text)

    def construct_quoted(self, node: ScalarNode) -> str:
        # JSON writes a rare character as two escapes, which are joined here.
        return str(self.construct_yaml_str(node)).encode("utf-16", "surrogatepass").decode("utf-16")


_Constructor.add_constructor(_UNQUOTED, _Constructor.construct_unquoted)
_Constructor.add_constructor(_TAG + "str", _Constructor.construct_quoted)


def _documents(text: str, source: str | Path) -> list[Any]:
    """The documents in YAML text, without any that are empty."""
    reader = YAML(typ="safe", pure=True)
    reader.Resolver = _Resolver
    reader.Constructor = _Constructor
    with warnings.catch_warnings(action="ignore", category=ReusedAnchorWarning):
        roots = list(reader.compose_all(text))

    documents = []
    for root in roots:
        sizes: dict[Node, int] = {}
        if _expanded_size(root, sizes) > _MOST_VALUES_PER_CHARACTER * len(text):
            raise InputError(
                f"{source} has aliases within aliases that stand for {sizes[root]:,} values, which is more than any "
                "config needs. Remove them."
            )
        for node in sizes:
            if isinstance(node, MappingNode):
                _make_keys_text(node)
        documents.append(reader.constructor.construct_document(root))
    return [document for document in documents if document is not None]


def _expanded_size(node: Node, sizes: dict[Node, int]) -> int:
    """The number of values in a node once its aliases are written out. `sizes` gains that of every node within it."""
    if node not in sizes:
        children = []
        if isinstance(node, SequenceNode):
            children = node.value
        elif isinstance(node, MappingNode):
            children = list(chain.from_iterable(node.value))
        sizes[node] = 1 + sum(_expanded_size(child, sizes) for child in children)
    return sizes[node]


def _make_keys_text(mapping: MappingNode) -> None:
    """Tag a mapping's keys as text, so that `010` and `NO` can name detectors, and refuse one that is there twice.

    The library looks for repeated keys only in mappings that have no merge key, `<<`, and allows only one of those.
    """
    lines: dict[str, int] = {}
    pairs = []
    merged: list[Node] = []
    for key, value in mapping.value:
        if key.tag == _MERGE:
            mappings = value.value if isinstance(value, SequenceNode) else [value]
            merged = mappings + merged  # within a list of them, the first wins
            continue
        if not isinstance(key, ScalarNode):
            raise MarkedYAMLError(problem="a list or a mapping cannot be a key", problem_mark=key.start_mark)
        if key.value in lines:
            problem = f"`{key.value}` is already set on line {lines[key.value]}. Keep one, or merge the two"
            raise MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        lines[key.value] = key.start_mark.line + 1
        # The key gets a new node, because an alias may share the old one with a value.
        pairs.append((ScalarNode(_TAG + "str", key.value, key.start_mark), value))
    if merged:
        pairs.append((ScalarNode(_MERGE, "<<"), SequenceNode(_TAG + "seq", merged)))
    mapping.value = pairs


def _require_known_characters(text: str, path: str | Path) -> None:
    """Refuse letters that differ between code pages, outside comments: a file's name would be misread."""
    for number, line in enumerate(text.split("\n"), start=1):
        if re.search(r"[^\x00-\x7f\xa0µ²°]", _COMMENT.sub("", line)):
            raise InputError(f"{path}, line {number}: the characters' encoding is unknown. Save the file as UTF-8.")


def _tidied(text: str, source: str | Path) -> str:
    """The text with harmless tabs and no-break spaces made plain. Whatever has two readings is refused."""
    indentation_matters = not _is_json(text)
    lines = [line.rstrip() for line in _NO_BREAK_SPACE.sub(" ", text).split("\n")]
    for number, line in enumerate(lines, start=1):
        code = _COMMENT.sub("", line)
        if indentation_matters and re.match(r" *\t\s*\S", code):
            raise InputError(f"{source}, line {number} is indented with a tab, which YAML forbids. Use spaces.")
        if _CURLY_QUOTE.search(re.sub(_QUOTED, "", code)):
            raise InputError(f"{source}, line {number} has curly quotes, which YAML keeps as text. Use \" or '.")
    text = "\n".join(lines).replace("\t", " ")
    if not indentation_matters:
        return text
    # YAML and Snakemake allow `{camb:{H0: 70}}`, but the library takes that colon as part of the key.
    return _KEY_AGAINST_BRACKET.sub(lambda found: found[0] + " " if found["key"] else found[0], text)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _explained(error: MarkedYAMLError, text: str, source: str | Path) -> str:
    """The library's error as a message that quotes the line and gives a remedy."""
    lines = text.split("\n")
    mark = error.problem_mark or error.context_mark
    index = min(mark.line, len(lines) - 1) if mark else 0
    message = f"{source}, line {index + 1} ({lines[index].strip()[:60]!r}): {error.problem}."
    if "already set" in str(error.problem):
        return message
    if "escape" in str(error.problem):
        return f"{message} Put text with backslashes in single quotes."
    if "undefined alias" in str(error.problem):
        return f"{message} Put a pattern that starts with * in quotes, or set the anchor before its alias."
    if error.context_mark and error.context_mark.line != index:
        message += f" This is {error.context} that starts on line {error.context_mark.line + 1}."
    return f"{message} Check the indentation, brackets and quotes, and the space after each colon."
