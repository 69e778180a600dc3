"""What a store says about itself. Reading it needs no Zarr, so planning a run stays quick."""

import json
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError

FORMAT_VERSION = 1


def read_attributes(path: Path) -> dict[str, Any] | None:
    """A store's attributes, or None if it is absent or has no readable root."""
    try:
        attributes: dict[str, Any] = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = int(attributes["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: "
            "a newer cmbmaster wrote it. Upgrade cmbmaster, or give the run another name."
        )
    return attributes
