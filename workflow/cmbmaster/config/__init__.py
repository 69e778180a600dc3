"""The config: one YAML file that describes a run.

`yaml_files` reads its text, `spelling` gives each value its standard form, and `load.parse_config` validates it: each
section by its model, which `model.Config` gathers, and then the whole by `consistency` and `limits`. The docstring
under each key of a model is that key's entry in the reference and the schema, which `reference` writes.
"""
