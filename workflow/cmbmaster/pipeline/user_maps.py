"""The user's maps, and their own realisations of them."""

from pathlib import Path

from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.io.maps import SkyMap, read_map
from cmbmaster.pipeline.task import about


def read_user_map(config: Config, name: str, path: Path, frame: str | None) -> SkyMap:
    """Read a file laid out like the map `name`. It must have the run's nside and, if both are known, frame."""
    given = config.maps[name]
    with about(f"data.maps.{name}"):
        read = read_map(
            path,
            fields=config.sky.fields,
            units=given.units,
            columns=given.columns,
            frame=given.frame,
            convention=given.convention,
        )
        if read.nside != config.sky.nside:
            raise InputError(
                f"{path} has nside {read.nside} and sky.nside is {config.sky.nside}. Regrading would change its "
                f"pixel window and noise, so set sky.nside: {read.nside}."
            )
        if frame and read.frame and read.frame != frame:
            raise InputError(
                f"{path} is {read.frame} and the run is {frame}. Rotating would smooth the map, so set "
                f"sky.frame: {read.frame}; masks in other frames are rotated to it."
            )
    return read
