import re

import jsonschema
import pytest

from cmbmaster.config.reference import README, SCHEMA, generated_files, schema
from support import ROOT, read_yaml


def test_the_schema_and_the_reference_follow_the_models():
    stale = [path.name for path, text in generated_files(ROOT).items() if path.read_text("utf-8") != text]
    assert not stale, "run python -m cmbmaster.config.reference"


def test_the_reference_has_every_key_and_no_dead_link():
    text = (ROOT / README).read_text("utf-8")
    models = [schema(), *schema()["$defs"].values()]
    assert len(re.findall(r"^\| `\w+` \|", text, re.MULTILINE)) == sum(len(model["properties"]) for model in models)
    anchors = {title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.MULTILINE)}
    assert set(re.findall(r"\]\(#(.*?)\)", text)) <= anchors


def test_the_schema_accepts_the_examples_and_refuses_an_unknown_key():
    validator = jsonschema.Draft202012Validator(read_yaml(ROOT / SCHEMA))
    for path in ROOT.glob("config/*.yaml"):
        validator.validate(read_yaml(path))
    with pytest.raises(jsonschema.ValidationError, match="nsdie"):
        validator.validate({**read_yaml(ROOT / "config" / "config.yaml"), "sky": {"nside": 64, "nsdie": 64}})
