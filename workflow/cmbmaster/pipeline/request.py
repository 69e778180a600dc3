"""A run as it is asked for: the config, and the files that it names. Jobs receive it as a JSON file."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmbmaster.config.load import parse_config, references
from cmbmaster.errors import InputError
from cmbmaster.io.atomic import replacing
from cmbmaster.io.inputs import Checksums, Inputs
from cmbmaster.io.manifest import read_attributes
from cmbmaster.pipeline import layout
from cmbmaster.pipeline.plan import Plan


def plan_run(raw: Mapping[str, Any], folders: Sequence[Path], checksum_cache: Path | None = None) -> Plan:
    """Check a config and find its files, which are looked for in each of `folders` in turn."""
    config = parse_config(raw)
    inputs = Inputs.locate(references(config), folders, Checksums(checksum_cache), _earlier_inputs(config.name))
    plan = Plan(config, inputs)
    _check_counts(plan)
    return plan


def _earlier_inputs(name: str) -> dict[str, Any]:
    """The last request stands in for the validation's store, which is gone if that job last failed."""
    inputs: dict[str, Any] = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        inputs |= json.loads(request_of(name).read_bytes())["inputs"]
    validated = read_attributes(Path("results", name, layout.STORES["validate"])) or {}
    return inputs | validated.get("inputs", {})


def _check_counts(plan: Plan) -> None:
    config = plan.config
    for kind, needed, use in (
        ("signal", config.alters_signal, "the transfer function"),
        ("noise", config.has_noise, "the mean noise"),
    ):
        if needed and plan.count(kind) < 2:
            raise InputError(
                f"monte_carlo.{kind}: {plan.count(kind)} realisations are too few for {use}, which this run "
                "needs. Use 2 at the very least, and about 100 for an accurate result."
            )
    count = plan.count("signal_noise")
    for name, binning in config.all_binnings.items():
        nbins = len(binning.edges_to(config.lmax)) - 1
        if 0 < count < nbins + 3:
            raise InputError(
                f"monte_carlo.signal_noise: {count} realisations are too few for the {nbins} bins of "
                f"binnings.{name}, whose covariance could not be inverted. Use at least {nbins + 3}, and "
                "several times more for a likelihood, or use fewer bins."
            )


def describe(plan: Plan) -> dict[str, Any]:
    config = plan.config.model_dump(mode="json", exclude_unset=True)
    return {"config": config, "inputs": plan.inputs.found, "folders": plan.inputs.folders}


def request_of(name: str) -> Path:
    """Only the run that holds the folder's lock writes this, so editing the config does not reach its jobs."""
    return Path("results", name, "setup", "request.json")


def request_path(plan: Plan) -> Path:
    return request_of(plan.config.name)


def save_request(plan: Plan, path: Path) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(describe(plan), indent=1))


def load_request(path: Path) -> Plan:
    try:
        request = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Run the same command again.") from None
    return Plan(parse_config(request["config"]), Inputs(request["inputs"], request["folders"]))
