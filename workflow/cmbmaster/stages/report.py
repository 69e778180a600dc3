"""The checks and the page."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cmbmaster.atomic import write_bytes
from cmbmaster.checks import realisations
from cmbmaster.checks.base import Check
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.inputs.streams import description
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store import layout
from cmbmaster.store.stores import package_versions
from cmbmaster.store.windows import window_moments

REVISION = 2
OFTEN_LIGHT = True
_BINNED_FIGURES = ("spectra", "nulls", "nulls_of_splits", "ensemble", "distributions", "kernel")


@dataclass(frozen=True)
class Settings(StageSettings):
    config: Config
    counts: dict[str, int]  # of realisations, by kind

    def identity(self) -> dict[str, Any]:
        return {}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.report import style
    from cmbmaster.report.binned_results import BinnedResults, named_spectra, stored_checks
    from cmbmaster.report.page import Page, render_page
    from cmbmaster.report.spectra import spectrum_figure

    config, figures = settings.config, inputs["figures"]
    images = {Path(name).stem: _read_figure(figures.path.with_name(name)) for name in figures.attrs["figures"]}
    binned = [BinnedResults(inputs, window, binning) for window in config.windows for binning in config.all_binnings]
    # The first binning: the first map through each window, and the cross-only estimate through the first.
    first = binned[0]
    series = {f"{each.first.map_a[0]}, {each.window}": each.first for each in binned if each.binning == first.binning}
    if config.has_frequencies:  # a map of each takes its place
        names = [config.map_names[config.sky_of.index(sky)] for sky in range(1, max(config.sky_of) + 1)]
        series |= {f"{name}, {first.window}": first.result.select(pairs=[(name, name)]) for name in names}
    elif first.cross_only is not None:
        series[f"Cross-only, {first.window}"] = first.cross_only
    images["spectrum"] = style.render(partial(spectrum_figure, series, named_spectra(inputs["sky"])))
    write_bytes(output.file("spectrum"), images["spectrum"])
    found = stored_checks(inputs["validated"]) + [c for each in binned for c in each.run_checks(settings.counts)]
    found += _whole_run_checks(config, inputs.warnings(), found)
    written = description.abridged(config.model_dump(mode="json", exclude_unset=True), layout.REQUEST)
    many = len(config.detectors) > description.MOST_LISTED
    images |= _focal_plane_image(config) if many else {}
    page = Page(
        name=config.name,
        facts=_facts(settings),
        checks=found,
        images=images,
        windows={
            f"{window}: {users}" if users else window: moments
            for window, store in inputs.by_window("coupling").items()
            for users, moments in window_moments(store, config.map_names).items()
        },
        sections=[each.draw(output.files["binned"]) for each in binned],
        settings=yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110),
        inputs={name: each["checksum"] for name, each in inputs.files.found.items()},
        versions=package_versions(),
        detectors=list(description.described(config.detectors, placed=bool(config.data.simulate))) if many else (),
    )
    _remove_stale(output.files["binned"])
    write_bytes(output.file("page"), render_page(page).encode(errors="replace"))
    with output.write() as store:
        store.attrs["checks"] = [asdict(check) for check in found]


def _focal_plane_image(config: Config) -> dict[str, bytes]:
    """Nothing, if the detectors differ neither in place nor in beam or noise."""
    from cmbmaster.report import style
    from cmbmaster.report.focal_plane import focal_plane_figure

    detectors = config.detectors.values()
    noises = [each.noise for each in detectors if each.noise and each.noise.net_uk_sqrt_s]
    quantities = {
        "FWHM [arcmin]": [each.beam.fwhm_arcmin for each in detectors if each.beam and each.beam.fwhm_arcmin],
        "NET [µK√s]": [each.net_uk_sqrt_s or 0.0 for each in noises],
        "Knee [Hz]": [each.knee_hz for each in noises],
    }
    varied = {label: values for label, values in quantities.items() if values and np.ptp(values) > 1e-4 * max(values)}
    offsets = np.array([each.offset_deg for each in detectors])
    return (
        {"focal_plane": style.render(partial(focal_plane_figure, offsets, varied))} if varied or offsets.any() else {}
    )


def _read_figure(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if (content := path.read_bytes()).endswith(b"IEND\xaeB`\x82"):
            return content
    raise InputError(f"{path} is missing or cut short. Delete it if it is there, and run the same command again.")


def _whole_run_checks(config: Config, messages: Sequence[str], found: list[Check]) -> list[Check]:
    if config.maps:
        silent = [
            name for name, each in config.maps.items() if not (each.noise or each.splits or config.supplies("noise"))
        ]
    else:
        sharing = {name for each in config.correlated_noise.values() for name in each.detectors or config.detectors}
        sharing |= set(config.detectors) if config.atmosphere or config.sign_flips else set()
        silent = [name for name, each in config.detectors.items() if not (each.noise or name in sharing)]
    unsaid = [text for text in messages if text not in {check.message for check in found}]
    return realisations.noiseless("map" if config.maps else "detector", silent) + realisations.warning_checks(unsaid)


def _maps(config: Config) -> str:
    frequencies = f" at {max(config.sky_of) + 1} frequencies" * config.has_frequencies
    return f"Maps{frequencies}{' in splits' * config.has_splits}"


def _facts(settings: Settings) -> list[str]:
    config, counts = settings.config, settings.counts
    source = (
        _maps(config) if config.maps else "Simulated time-ordered data" if config.data.simulate else "Time-ordered data"
    )
    sampled = "Monte Carlo error bars" if counts["signal_noise"] else "analytic error bars"
    return [
        f"{source}, {config.sky.fields}",
        f"{config.sky.pixels_name}, lmax {config.lmax}",
        f"{counts['signal']} signal, {counts['noise']} noise and {counts['signal_noise']} signal+noise realisations",
        f"{config.covariance.kind} covariance" if config.covariance.is_modelled else sampled,
    ]


def _remove_stale(wanted: Sequence[Path]) -> None:
    """The figures of windows and binnings that the config no longer has, and the folders that this empties."""
    folder = wanted[0].parents[2]
    for path in folder.glob("*/*/*.png"):
        if path.stem in _BINNED_FIGURES and path not in wanted:
            path.unlink()
    for path in [*folder.glob("*/*"), *folder.glob("*")]:
        with contextlib.suppress(OSError):
            path.rmdir()
