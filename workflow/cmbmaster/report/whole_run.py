"""The page of a finished run: its facts, figures, checks and settings, gathered from the stores and the config."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from cmbmaster.checks.base import Check
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.inputs.streams import description
from cmbmaster.job import Inputs
from cmbmaster.report import style
from cmbmaster.report.instrument import focal_plane_figure
from cmbmaster.report.page import FitSection, Page, Section
from cmbmaster.store import layout
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.fits import read_record
from cmbmaster.store.stores import Store, package_versions
from cmbmaster.store.windows import window_moments

_END_OF_PNG = b"IEND\xaeB`\x82"


def read_figures(figures: Store) -> dict[str, bytes]:
    """The PNGs that the rule `figures` wrote beside its store, by their names without the ending."""
    return {Path(name).stem: _read_png(figures.path.with_name(name)) for name in figures.attrs["figures"]}


def _read_png(path: Path) -> bytes:
    """The content of the PNG at `path`, which must be whole."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content.endswith(_END_OF_PNG):
            return content
    raise InputError(f"{path} is missing or cut short. Delete it if it is there, and run the same command again.")


def page_of_run(
    inputs: Inputs,
    config: Config,
    counts: Mapping[str, int],
    checks: Sequence[Check],
    images: Mapping[str, bytes],
    sections: Sequence[Section],
) -> Page:
    """All that the report shows of a run.

    Parameters
    ----------
    inputs
        The stores of the rule `report`.
    counts
        The numbers of realisations, by kind.
    checks, images, sections
        As in `Page`. With many detectors, a figure of the focal plane is added to the images.
    """
    detectors = []
    if len(config.detectors) > description.MOST_LISTED:
        detectors = list(description.described(config.detectors, placed=bool(config.data.simulate)))
        images = {**images, **_focal_plane_image(config)}

    windows = {}
    for window, store in inputs.by_window("coupling").items():
        for users, moments in window_moments(store, config.map_names).items():
            windows[f"{window}: {users}" if users else window] = moments

    written = description.abridged(config.model_dump(mode="json", exclude_unset=True), layout.REQUEST)
    return Page(
        name=config.name,
        facts=_facts(config, counts),
        checks=checks,
        images=images,
        windows=windows,
        sections=sections,
        settings=yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110),
        inputs={name: record["checksum"] for name, record in inputs.files.found.items()},
        versions=package_versions(),
        detectors=detectors,
        fits=[_fit_section(inputs, name) for name in config.fits],
    )


def _fit_section(inputs: Inputs, name: str) -> FitSection:
    """What the page shows of the fit of this `name`."""
    from cmbmaster.likelihood.results import Posterior

    store = inputs.at("fits", fit=name)
    about, posterior = store.attrs, read_record(store, Posterior)
    best = posterior.best
    facts = [f"Window {about['window']}, binning {about['binning']}", about["bands"], f"form {about['form']}"]
    if not np.isnan(best.pte):
        facts.append(f"χ² {best.chi2:.1f} for {best.dof:.1f} degrees of freedom, PTE {best.pte:.2g}")
    images = {each: _read_png(store.path.with_name(f"{each}.png")) for each in ("triangle", "residuals")}
    parameters = {heading: values.tolist() for heading, values in posterior.columns.items()}
    section = FitSection(name, facts, parameters, about["priors"], about["fixed"], images)

    def has(key: str) -> bool:
        return any(each.wildcards["fit"] == name for each in inputs.declared[key])

    if has("cmb_only") and len(cmb_only := read_bandpowers(inputs.at("cmb_only", fit=name).path)):
        images["cmb_only"] = _read_png(store.path.with_name("cmb_only.png"))
        section = replace(section, cmb_only=cmb_only)
    if has("trials"):
        trial = inputs.at("trials", fit=name)
        columns = dict(zip(trial.labels("column"), trial["summary"].tolist(), strict=True))
        section = replace(section, trial=columns, tried=trial.shape("chi2")[0])
    return section


def _kind_of_data(config: Config) -> str:
    """What the run measures, such as "Maps at 2 frequencies in splits"."""
    if not config.maps:
        return "Simulated time-ordered data" if config.data.simulate else "Time-ordered data"
    text = "Maps"
    if config.has_frequencies:
        text += f" at {max(config.sky_of) + 1} frequencies"
    if config.has_splits:
        text += " in splits"
    return text


def _facts(config: Config, counts: Mapping[str, int]) -> list[str]:
    """The phrases under the run's name."""
    if config.covariance.is_modelled:
        errors = f"{config.covariance.kind} covariance"
    elif counts["signal_noise"]:
        errors = "Monte Carlo error bars"
    else:
        errors = "analytic error bars"
    return [
        f"{_kind_of_data(config)}, {config.sky.fields}",
        f"{config.sky.pixels_name}, lmax {config.lmax}",
        f"{counts['signal']} signal, {counts['noise']} noise and {counts['signal_noise']} signal+noise realisations",
        errors,
    ]


def _focal_plane_image(config: Config) -> dict[str, bytes]:
    """The PNG of the focal plane by its name, or nothing if the detectors differ neither in place, beam nor noise."""
    detectors = config.detectors.values()
    beams = [detector.beam for detector in detectors if detector.beam]
    noises = [detector.noise for detector in detectors if detector.noise and detector.noise.net_uk_sqrt_s]
    quantities = {
        "FWHM [arcmin]": [beam.fwhm_arcmin for beam in beams if beam.fwhm_arcmin],
        "NET [µK√s]": [noise.net_uk_sqrt_s or 0.0 for noise in noises],
        "Knee [Hz]": [noise.knee_hz for noise in noises],
    }
    varied = {label: values for label, values in quantities.items() if values and np.ptp(values) > 1e-4 * max(values)}
    offsets_deg = np.array([detector.offset_deg for detector in detectors])
    if not varied and not offsets_deg.any():
        return {}
    return {"focal_plane": style.render(partial(focal_plane_figure, offsets_deg, varied))}
