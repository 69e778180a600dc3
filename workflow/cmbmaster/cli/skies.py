"""`cmbmaster skies`: write the skies that another pipeline is to process like the data."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import yaml
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.load import parse_config, references
from cmbmaster.config.model import DEFAULT_COUNTS, Config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats import sky_records
from cmbmaster.formats.user_files import Checksums, UserFiles
from cmbmaster.inputs.grids import pixelisation_from
from cmbmaster.inputs.maps.files import user_layout, write_on
from cmbmaster.inputs.maps.pure_skies import record_of
from cmbmaster.inputs.skies import distinct_optics, load_spectrum
from cmbmaster.numerics.draws import Seed
from cmbmaster.pipeline.reading import read_config
from cmbmaster.pipeline.reading.sources import Sources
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
    """Write the skies into `folder`, and print the keys that take the results.

    `files`, `directory` and `entries` give the config, as for `check`. `asked` has the number of `signal` and of
    `signal_noise` realisations, or None for the config's. Without `beam` the skies have only the pixel window.
    """
    sources, target = Sources([file.absolute() for file in files], entries), folder.absolute()
    if not directory.is_dir():
        raise InputError(f"--directory {directory} is not a folder. Make it first, or correct the path.")
    if target.exists() and not target.is_dir():
        raise InputError(f"--output {folder} is a file. Name a folder for the skies.")
    with contextlib.chdir(directory), _plain_warnings():
        config = parse_config(read_config(sources))
        if not config.maps:
            raise InputError("the config has no data.maps. Time-ordered data are simulated by the run itself.")
        counts = {kind: _count(config, kind, count) for kind, count in asked.items()}
        cl, beams = _theory_and_beams(config, [Path.cwd(), *sources.folders], beam)
        patch, frame = _pixels(config, [Path.cwd(), *sources.folders])
    _keep_record(target, record_of(config, cl, beams if beam else {}))
    models = {"signal": probe_skies(cl), "signal_noise": SkyModel.correlated(spectrum_root(cl))}
    for name, subfolder in _folders(list(beams)).items():
        for kind, count in counts.items():
            _write(config, patch, frame, target / subfolder, models[kind].through(beams[name]), kind, count)
        print(f"{folder / subfolder}: {counts['signal']} signal and {counts['signal_noise']} signal_noise realisations")
    print(_advice(config, target, counts, beam))


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield
    for message in dict.fromkeys(str(each.message) for each in caught if each.category is InputWarning):
        print(f"Warning: {message}", file=sys.stderr)


def _count(config: Config, kind: str, asked: int | None) -> int:
    if asked is None:
        given = config.monte_carlo.signal  # `count` is 0 until the config names the processed skies
        return config.count(kind) if kind != "signal" else DEFAULT_COUNTS[kind] if given is None else given
    if not 0 <= asked <= MAX_REALISATIONS:
        raise InputError(f"--{kind.replace('_', '-')} is {asked}. Give a number from 0 to {MAX_REALISATIONS}.")
    return asked


def _theory_and_beams(config: Config, folders: Sequence[Path], beam: bool) -> tuple[NDArray, dict[str, NDArray]]:
    """The maps and their simulations need not exist yet."""
    observers = config.observers if beam else {_UNSMOOTHED: Behaviour()}
    needed = references({"sky": {"spectrum": config.sky.spectrum}, **observers})
    files = UserFiles.locate(needed, folders, Checksums(), {})
    optics, index = distinct_optics(list(observers.items()), config.sky, files)
    beams = {name: optics[each].bl for name, each in zip(config.maps if beam else observers, index, strict=True)}
    return load_spectrum(config.sky.spectrum, "sky.spectrum", config.sky, files), beams


def _pixels(config: Config, folders: Sequence[Path]) -> tuple[Patch, str | None]:
    """The skies' pixels and frame. Unless the config gives the pixels, both are those of the first map."""
    if config.sky.has_pixels:
        return Patch.whole(config.sky.pixelisation), config.sky.frame
    name, first = next(iter(config.maps.items()))
    files = UserFiles.locate([(f"data.maps.{name}", "file", first.files[0])], folders, None, {})
    return Patch.whole(pixelisation_from(config, files)), user_layout(config, name, files.path(first.files[0])).frame


def _keep_record(folder: Path, record: sky_records.SkyRecord) -> None:
    """A folder holds skies of one config, so that those which are there need not be written again."""
    if not (path := folder / sky_records.NAME).exists():
        if found := next((each for kind in ("pure_?", "sky") for each in folder.glob(f"*/{kind}_*.fits")), None):
            raise InputError(
                f"{found} is there without the {path.name} that says how it was drawn. Name another folder."
            )
        sky_records.write_record(path, record)
        return
    earlier = sky_records.read_record(path)
    if key := earlier.difference(record) or (list(earlier.beams) != list(record.beams) and "data.maps or --no-beam"):
        raise InputError(f"{folder} holds skies that were drawn with another {key}. Name another folder.")


def _folders(names: Sequence[str]) -> dict[str, str]:
    """A label may be any text, and some file systems ignore case."""
    plain = [re.sub(r"[^\w.+-]|^\.", "_", name)[:60] for name in names]
    clash = len({each.casefold() for each in [*plain, sky_records.NAME]}) <= len(plain)
    return {name: f"{i}_{each}" if clash else each for i, (name, each) in enumerate(zip(names, plain, strict=True))}


def _write(
    config: Config, patch: Patch, frame: str | None, folder: Path, model: SkyModel, kind: str, count: int
) -> None:
    stems = [f"pure_{field}" for field in "TEB"[: model.nskies]] if kind == "signal" else ["sky"]
    for number in range(count):
        paths = [folder / f"{stem}_{number:05d}.fits" for stem in stems]
        if all(map(Path.exists, paths)):
            continue
        for path, alm in zip(paths, model.draw([Seed(config.seed, kind, number)], "sky"), strict=True):
            values = patch.synthesise(alm[None], config.lmax)[0]
            with replacing(path) as scratch:
                write_on(patch.pixelisation, scratch, values, patch.pixels, frame=frame, dtype=np.float32)


def _advice(config: Config, folder: Path, counts: Mapping[str, int], beam: bool) -> str:
    keys: dict[str, object] = {}
    if counts["signal"]:
        pure = {field: f"processed/pure_{field}_*.fits" for field in "TEB"[: config.nfields]}
        keys["signal"] = {**pure, "record": str(folder / sky_records.NAME)}
    if counts["signal_noise"]:
        keys["signal_noise"] = "processed/sky_*.fits"
    held = ("each beam" if beam else "no beam") + (", and with the pixel window" if config.sky.pixel_window else "")
    return (
        f"\nThe maps are in uK, with {held}. Process them like the data: pure_* with no noise, and sky_* with it.\n"
        "Then give each map its own results:\n\n"
        + yaml.safe_dump({"simulations": keys}, sort_keys=False, allow_unicode=True).rstrip()
    )
