"""`cmbmaster skies`: write the skies that another pipeline is to process like the data."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import yaml
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.cli.working import working_in
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.load import parse_config, references
from cmbmaster.config.model import DEFAULT_COUNTS, Config
from cmbmaster.errors import InputError
from cmbmaster.formats import sky_records
from cmbmaster.formats.user_files import Checksums, UserFiles
from cmbmaster.inputs import source_for
from cmbmaster.inputs.grids import write_on
from cmbmaster.inputs.maps.files import user_layout
from cmbmaster.inputs.maps.pure_skies import record_of
from cmbmaster.inputs.skies import distinct_optics, load_spectrum
from cmbmaster.numerics.draws import Seed
from cmbmaster.pipeline.config_sources import Sources, read_config
from cmbmaster.sky.probes import probe_skies
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch

_UNSMOOTHED = "no_beam"


def write_skies(
    files: Sequence[Path],
    directory: Path,
    entries: Sequence[str],
    folder: Path,
    asked: Mapping[str, int | None],
    *,
    beam: bool = True,
) -> None:
    """Write the skies into `folder`, and print the config keys that take them back once they are processed.

    Parameters
    ----------
    files, directory, entries
        The config's files, the run's working directory, and changes of the form KEY=VALUE.
    folder
        Gets a subfolder for each map. Skies that are already there are kept.
    asked
        The number of `signal` and of `signal_noise` realisations, or None for the config's.
    beam
        If false the skies have only the pixel window, and one set serves all maps.
    """
    sources = Sources([file.absolute() for file in files], entries)
    target = folder.absolute()
    if target.exists() and not target.is_dir():
        raise InputError(f"--output {folder} is a file. Name a folder for the skies.")
    with working_in(directory):
        config = parse_config(read_config(sources))
        if not config.maps:
            raise InputError("the config has no data.maps. Time-ordered data are simulated by the run itself.")
        counts = {kind: _count(config, kind, count) for kind, count in asked.items()}
        search_folders = [Path.cwd(), *sources.folders]
        cl, beams = _theory_and_beams(config, search_folders, beam)
        patch, frame = _pixels_and_frame(config, search_folders)

    _keep_record(target, record_of(config, cl, beams if beam else {}))
    models = {"signal": probe_skies(cl), "signal_noise": SkyModel.correlated(spectrum_root(cl))}
    for name, subfolder in _subfolders(list(beams)).items():
        for kind, count in counts.items():
            _write(config, patch, frame, target / subfolder, models[kind].through(beams[name]), kind, count)
        print(f"{folder / subfolder}: {counts['signal']} signal and {counts['signal_noise']} signal_noise realisations")
    print(_advice(config, target, counts, beam))


def _count(config: Config, kind: str, asked: int | None) -> int:
    """The number of realisations of a `kind` to write: that `asked` for, or else the config's."""
    if asked is not None:
        if not 0 <= asked <= MAX_REALISATIONS:
            raise InputError(f"--{kind.replace('_', '-')} is {asked}. Give a number from 0 to {MAX_REALISATIONS}.")
        return asked
    if kind != "signal":
        return config.count(kind)
    # `config.count("signal")` is 0 until the config names the processed skies.
    if config.monte_carlo.signal is None:
        return DEFAULT_COUNTS[kind]
    return config.monte_carlo.signal


def _theory_and_beams(config: Config, folders: Sequence[Path], beam: bool) -> tuple[NDArray, dict[str, NDArray]]:
    """The theory's Cl, and each map's beam with the pixel window, by name. No map or simulation need exist yet."""
    if beam:
        observers, names = config.observers, list(config.maps)
    else:
        observers, names = {_UNSMOOTHED: Behaviour()}, [_UNSMOOTHED]
    needed = references({"sky": {"spectrum": config.sky.spectrum}, **observers})
    files = UserFiles.locate(needed, folders, Checksums(), {})
    optics, optics_of = distinct_optics(list(observers.items()), config.sky, files)
    beams = {name: optics[index].bl for name, index in zip(names, optics_of, strict=True)}
    return load_spectrum(config.sky.spectrum, "sky.spectrum", config.sky, files), beams


def _pixels_and_frame(config: Config, folders: Sequence[Path]) -> tuple[Patch, str | None]:
    """The skies' pixels and frame. Unless the config gives the pixels, both are those of the first map."""
    if config.sky.has_pixels:
        return Patch.whole(config.sky.pixelisation), config.sky.frame
    name = next(iter(config.maps))
    file = config.maps[name].files[0]
    files = UserFiles.locate([(f"data.maps.{name}", "file", file)], folders, None, {})
    return Patch.whole(source_for(config).pixelisation(files)), user_layout(config, name, files.path(file)).frame


def _keep_record(folder: Path, record: sky_records.SkyRecord) -> None:
    """Write the record of how the skies are drawn, or refuse a `folder` whose skies were drawn otherwise.

    A folder thus holds the skies of one config, and those that are there need not be written again.
    """
    path = folder / sky_records.NAME
    if not path.exists():
        skies = [*folder.glob("*/pure_?_*.fits"), *folder.glob("*/sky_*.fits")]
        if skies:
            raise InputError(
                f"{skies[0]} is there without the {path.name} that says how it was drawn. Name another folder."
            )
        sky_records.write_record(path, record)
        return
    earlier = sky_records.read_record(path)
    changed = earlier.difference(record)
    if not changed and list(earlier.beams) != list(record.beams):
        changed = "data.maps or --no-beam"
    if changed:
        raise InputError(f"{folder} holds skies that were drawn with another {changed}. Name another folder.")


def _subfolders(names: Sequence[str]) -> dict[str, str]:
    """The subfolder for each map's name. A name may be any text, and some file systems ignore case."""
    subfolders = [re.sub(r"[^\w.+-]|^\.", "_", name)[:60] for name in names]
    entries = [entry.casefold() for entry in (*subfolders, sky_records.NAME)]
    if len(set(entries)) < len(entries):
        subfolders = [f"{number}_{subfolder}" for number, subfolder in enumerate(subfolders)]
    return dict(zip(names, subfolders, strict=True))


def _write(
    config: Config, patch: Patch, frame: str | None, folder: Path, model: SkyModel, kind: str, count: int
) -> None:
    """Write those of the first `count` realisations of a `kind` that the `folder` lacks."""
    stems = [f"pure_{field}" for field in "TEB"[: model.nskies]] if kind == "signal" else ["sky"]
    for number in range(count):
        paths = [folder / f"{stem}_{number:05d}.fits" for stem in stems]
        if all(path.exists() for path in paths):
            continue
        skies = model.draw([Seed(config.seed, kind, number)], "sky")
        for path, alm in zip(paths, skies, strict=True):
            values = patch.synthesise(alm[None], config.lmax)[0]
            with replacing(path) as scratch:
                write_on(patch.pixelisation, scratch, values, patch.pixels, frame=frame, dtype=np.float32)


def _advice(config: Config, folder: Path, counts: Mapping[str, int], beam: bool) -> str:
    """What to do with the skies, and the YAML that names the processed ones."""
    keys: dict[str, object] = {}
    if counts["signal"]:
        pure = {field: f"processed/pure_{field}_*.fits" for field in "TEB"[: config.nfields]}
        keys["signal"] = {**pure, "record": str(folder / sky_records.NAME)}
    if counts["signal_noise"]:
        keys["signal_noise"] = "processed/sky_*.fits"
    smoothing = "each beam" if beam else "no beam"
    if config.sky.pixel_window:
        smoothing += ", and with the pixel window"
    example = yaml.safe_dump({"simulations": keys}, sort_keys=False, allow_unicode=True).rstrip()
    return (
        f"\nThe maps are in uK, with {smoothing}. "
        "Process them like the data: pure_* with no noise, and sky_* with it.\n"
        f"Then give each map its own results:\n\n{example}"
    )
