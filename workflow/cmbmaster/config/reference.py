"""The JSON schema and the key reference, from the models. `python -m cmbmaster.config.reference` rewrites both."""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from cmbmaster.config import limits
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.base import Model, models_in
from cmbmaster.config.model import Config
from cmbmaster.config.sky import MAX_CAR_PIXELS, MAX_LMAX, MAX_NSIDE

SCHEMA = Path("workflow", "schemas", "config.schema.yaml")
README = Path("config", "README.md")
_NOTICE = "Generated from the config models by `python -m cmbmaster.config.reference`."
MARKER = f"<!-- {_NOTICE} Edit only above this line. -->\n"

Schema = dict[str, Any]
_WORDS = {"string": "text", "boolean": "true or false", "integer": "integer", "number": "number"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def schema() -> Schema:
    """The config's JSON schema, with each key's docstring as its description."""
    whole = Config.model_json_schema()
    for model in _models(Config):
        section = whole if model is Config else whole["$defs"][model.__name__]
        keys = section["properties"]
        for key, text in _key_docstrings(model).items():
            keys[key] = dict(sorted({**keys[key], "description": text}.items()))
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **whole}


def _models(model: type[BaseModel]) -> set[type[BaseModel]]:
    """A model, and all those under it."""
    found = {model}
    for field in model.model_fields.values():
        for inner in models_in(field.annotation):
            if inner is not model:  # a window holds windows
                found |= _models(inner)
    return found


def _key_docstrings(model: type[BaseModel]) -> dict[str, str]:
    """The docstring under each key of a model.

    Pydantic can find these too, but does so at every import, which would delay every run and job.
    """
    found = {}
    for base in reversed(model.__mro__):
        if not issubclass(base, Model):
            continue
        definition = ast.parse(inspect.getsource(base)).body[0]
        assert isinstance(definition, ast.ClassDef)
        for key, after in pairwise(definition.body):
            if isinstance(key, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[ast.unparse(key.target)] = inspect.cleandoc(ast.literal_eval(after.value))
    return found


def schema_text() -> str:
    """The schema as the text of its YAML file."""
    plain = json.loads(json.dumps(schema()))  # without shared objects, which YAML would write as aliases
    return f"# {_NOTICE}\n" + yaml.safe_dump(plain, sort_keys=False, allow_unicode=True, width=120)


def _title(model: str) -> str:
    """The heading for a model's class: `Ground scan` for GroundScan."""
    return re.sub(r"(?<!^)(?=[A-Z])", " ", model.removesuffix("Recipe")).capitalize()


def _link(model: str) -> str:
    words = _title(model).lower()
    return f"[{words}](#{words.replace(' ', '-')})"


def _options(node: Schema) -> list[Schema]:
    """The forms that a value may take, other than null."""
    nested = node.get("anyOf") or node.get("oneOf")
    if nested:
        return [form for each in nested for form in _options(each)]
    if node.get("type") == "null":
        return []
    return [node]


def _type(node: Schema) -> str:
    """All the forms that a value may take, in words."""
    return " or ".join(map(_form, _options(node)))


def _form(node: Schema) -> str:
    """One form of a value, in words."""
    if "$ref" in node:
        return _link(node["$ref"].rpartition("/")[2])
    if "enum" in node or "const" in node:
        return " or ".join(f"`{value}`" for value in node.get("enum", [node.get("const")]))
    if "prefixItems" in node:
        return f"[{', '.join(map(_type, node['prefixItems']))}]"
    if node["type"] == "array":
        return f"list of {_grouped(node['items'])}"
    if node["type"] == "object":
        values = _values(node)
        return f"names, each with {_grouped(values)}" if values else "mapping"
    bounds = ", ".join(f"{sign} {node[key]:g}" for key, sign in _BOUNDS.items() if key in node)
    return f"{_WORDS[node['type']]} {bounds}".strip()


def _grouped(node: Schema) -> str:
    """A value's type, in brackets if it has several forms."""
    return f"({_type(node)})" if len(_options(node)) > 1 else _type(node)


def _values(node: Schema) -> Schema | None:
    """The schema of the values in a mapping by name, or None if they may be anything."""
    values = node.get("additionalProperties")
    if node.get("patternProperties"):
        [values] = node["patternProperties"].values()
    return values if isinstance(values, dict) else None


def _default(model: Schema, key: str) -> str:
    """A key's entry in the column of defaults."""
    if key in model.get("required", ()):
        return "**required**"
    value = model["properties"][key].get("default")
    if value in (None, [], {}):
        return ""
    return f"`{value}`" if isinstance(value, str) else f"`{json.dumps(value)}`"


def _models_under(node: Schema, place: str) -> Iterator[tuple[str, str]]:
    """Each model that a key can hold, and where it then stands."""
    for form in _options(node):
        if "$ref" in form:
            yield form["$ref"].rpartition("/")[2], place
        elif "items" in form:
            yield from _models_under(form["items"], f"{place}[]")
        elif values := _values(form):
            yield from _models_under(values, f"{place}.<name>")


def _places(models: dict[str, Schema], model: Schema, prefix: str = "") -> Iterator[tuple[str, str]]:
    """The name of each model under `model`, with each dotted key at which it stands."""
    for key, node in model["properties"].items():
        for name, place in _models_under(node, prefix + key):
            yield name, place
            if models[name] is not model:  # a window holds windows
                yield from _places(models, models[name], f"{place}.")


def _table(models: dict[str, Schema], model: Schema) -> str:
    """The Markdown table of a model's keys, the required ones first."""
    lines = ["| Key | Type | Default | Meaning |", "| --- | --- | --- | --- |"]
    for key, node in sorted(model["properties"].items(), key=lambda item: item[0] not in model.get("required", ())):
        # pydantic leaves out a key's description where it repeats that of the key's model.
        described = node if "description" in node else models[next(_models_under(node, key))[0]]
        meaning = " ".join(described["description"].split()).replace("|", r"\|")
        lines.append(f"| `{key}` | {_type(node)} | {_default(model, key)} | {meaning} |")
    return "\n".join(lines)


def _limits() -> list[str]:
    """The paragraphs of the section on limits."""
    most = {
        "`sky.nside`": MAX_NSIDE,
        "`sky.lmax`": f"{MAX_LMAX}, and 3·nside − 1. Above 2·nside the run checks for aliasing",
        "pixels of `sky.car`": MAX_CAR_PIXELS,
        "realisations of each kind": MAX_REALISATIONS,
    }
    most |= {what: limits.short(limit) for what, limit in limits.STATED.items()}
    rows = [f"| {what} | {limit} |" for what, limit in most.items()]
    return [
        "## Limits",
        "A config beyond these is refused at once.",
        "\n".join(["| What | At most |", "| --- | --- |", *rows]),
        f"A sample rate is at least {limits.short(limits.MIN_RATE_HZ)} Hz.",
    ]


def reference_text() -> str:
    """The generated part of config/README.md: the limits, and a table of keys for each model."""
    top = schema()
    models = top["$defs"]
    places: dict[str, list[str]] = {}
    # The mock data's overrides repeat other sections, so those are listed where they mainly belong.
    for name, place in sorted(_places(models, top), key=lambda found: ".actual." in found[1]):
        places.setdefault(name, []).append(f"`{place}`")
    blocks = [
        *_limits(),
        "## Keys",
        "A key with no default shown may be left out, and its meaning says what then happens.",
        "### Top level",
        _table(models, top),
    ]
    for name, where in places.items():
        description = " ".join(models[name]["description"].split())
        blocks += [f"### {_title(name)}", description, f"At {', '.join(where)}.", _table(models, models[name])]
    return "\n\n".join(blocks) + "\n"


def generated_files(root: Path) -> dict[Path, str]:
    """What the files in the checkout at `root` should hold."""
    guide = (root / README).read_text(encoding="utf-8").partition(MARKER)[0]
    return {root / SCHEMA: schema_text(), root / README: f"{guide}{MARKER}\n{reference_text()}"}


if __name__ == "__main__":
    for path, text in generated_files(Path(__file__).resolve().parents[3]).items():
        path.write_text(text, encoding="utf-8")
