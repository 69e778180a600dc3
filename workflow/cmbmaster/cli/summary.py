"""What `cmbmaster check` prints: sections of labelled lines. Those on the data themselves come from their `Source`."""

from collections.abc import Mapping, Sequence

import numpy as np

from cmbmaster.analysis.stored.optimal import stored_size
from cmbmaster.config.experiment import KINDS, SUPPLIED
from cmbmaster.config.model import Config
from cmbmaster.inputs import source_for
from cmbmaster.inputs.description import Rows, Trial, span
from cmbmaster.pipeline import resources
from cmbmaster.pipeline.jobs import Jobs, upstream_of
from cmbmaster.pipeline.request import has_siblings
from cmbmaster.spectra.components import dl_factor
from cmbmaster.store.error_model import read_errors
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import window_moments
from snakemake_logger_plugin_cmbmaster.progress import duration


def describe(plan: Jobs, tried: Jobs, omitted: Sequence[str]) -> str:
    """The whole summary of a run.

    `plan` has the jobs of the user's run, and `tried` those of a copy whose set-up is done. `omitted` says what that
    copy left out.
    """
    trial = _trial(plan, tried)
    source = source_for(plan.config)
    sections = {
        "Sky": _sky(trial),
        **source.describe(trial),
        "Coverage": _coverage(trial),
        "Windows": _windows(trial),
        "Templates": _templates(trial),
        "Binnings": _binnings(plan.config),
        "Covariance": _covariance(trial),
        "Realisations": _realisations(plan),
        **_fits(plan, tried),
        **source.describe_speed(trial),
        "Expected cost": _cost(plan, tried),
    }
    return _text(sections, omitted, f"The config can run. Its results go to {plan.root.absolute()}.")


def outline(plan: Jobs, tried: Jobs, omitted: str) -> str:
    """The summary of a run whose set-up was not tried, for the reason `omitted`. Only the fits in `tried` were."""
    sections = {
        **source_for(plan.config).outline(plan.config, plan.request.files),
        "Binnings": _binnings(plan.config),
        "Realisations": _realisations(plan),
        **_fits(plan, tried),
        "Expected cost": _cost(plan, plan),
    }
    verdict = f"The config is valid as far as it was checked. Its results go to {plan.root.absolute()}."
    return _text(sections, [omitted], verdict)


def bytes_in_words(count: float) -> str:
    """A `count` of bytes in MB, GB or TB."""
    for unit, length in (("TB", 1e12), ("GB", 1e9)):
        if count >= length:
            return f"{count / length:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB"


def _trial(plan: Jobs, tried: Jobs) -> Trial:
    def open_store(stage: str, **wildcards: str) -> Store:
        return Store(tried.job(stage, None, **wildcards).store)

    config, request = plan.config, plan.request
    unchosen = config.monte_carlo.siblings is None and not request.siblings
    return Trial(
        config,
        request.files,
        open_store,
        share_samples=[share.samples for share in request.division.shares],
        has_siblings=request.siblings,
        forgoes_siblings=unchosen and has_siblings(config, request.files),
        duration=duration,
    )


def _text(sections: Mapping[str, Rows], omitted: Sequence[str], verdict: str) -> str:
    """The sections that have any rows, then what was not checked, then the `verdict`."""
    blocks = []
    for title, generated in sections.items():
        rows = list(generated)
        if rows:
            width = max(14, *(len(label) for label, _ in rows))
            blocks.append([title, *(f"  {label:{width}}  {text}" for label, text in rows)])
    if omitted:
        blocks.append(["Not checked", *(f"  {line}" for line in omitted)])
    blocks.append([verdict])
    return "\n\n".join("\n".join(lines) for lines in blocks)


def _sky(trial: Trial) -> Rows:
    config, coverage = trial.config, trial.store("coverage")
    grid = read_pixelisation(coverage)
    pixel_size = "" if config.sky.is_car else f" ({grid.pixel_arcmin:.3g} arcmin)"
    yield "pixels", f"{grid}{pixel_size}, fields {config.sky.fields}"
    yield "pixel window", "the maps have it" if config.sky.pixel_window else "none"
    yield "frame", coverage.attrs["frame"] or "not stated"
    yield "multipoles", f"2 to {config.lmax}"

    ell = min(220, config.lmax)  # the first peak, whose height everyone knows
    dl = trial.store("sky")["cl"][0, ell] * dl_factor(np.array(ell))
    file = config.sky.spectrum.file
    origin = trial.files.path(file) if file else "CAMB"
    yield "theory", f"{origin}: TT has Dl = {dl:.4g} uK2 at ell {ell}"


def _coverage(trial: Trial) -> Rows:
    coverage = trial.store("coverage")
    grid = read_pixelisation(coverage)
    for index, name in enumerate(trial.config.map_names):
        usable = coverage["usable"][index]
        text = f"{usable.sum():,} pixels, {grid.sky_fraction(coverage['pixel'][usable]):.2%} of the sky"
        if "hits" in coverage and usable.any():
            hits = coverage["hits"][index, usable]
            text += f"; hits {span(hits.min(), hits.max())}, median {np.median(hits):,.0f}"
        yield name, text


def _windows(trial: Trial) -> Rows:
    for window in trial.config.windows:
        coupling = trial.store("coupling", window=window)
        for users, moments in window_moments(coupling, trial.config.map_names).items():
            text = f"fsky {moments['fsky']:.4g}, w2^2/w4 {moments['w2'] ** 2 / moments['w4']:.3f}"
            yield window, f"{text} for {users}" if users else text
        if (recipe := trial.config.windows[window]).is_optimal:
            size = stored_size(coupling.attrs, recipe)
            response = "an exact kernel" if trial.config.knows_processing else "a response from the realisations"
            yield window, f"optimal to ell {size.top}, with {response}; needs {bytes_in_words(size.memory_bytes)}"


def _templates(trial: Trial) -> Rows:
    templates = [template for step in trial.config.deprojections for template in step.templates]
    if not templates:
        return
    coupling = trial.store("coupling", window=next(iter(trial.config.windows)))
    fields_by_count = {1: "T", 2: "Q and U", 3: "T, Q and U"}
    for number, template in enumerate(templates):
        fields = fields_by_count[coupling.shape(f"template_{number}")[0]]
        maps = coupling.attrs["template_maps"][number]
        yield template.file, f"fitted to {fields} of {', '.join(maps)}"


def _binnings(config: Config) -> Rows:
    for name, binning in config.all_binnings.items():
        edges = binning.edges_to(config.lmax)
        widths = np.diff(edges)
        bins = f"{_counted(len(widths), 'bin')} from ell {edges[0]} to {edges[-1] - 1}"
        yield name, f"{bins}, {span(widths.min(), widths.max())} wide"


def _covariance(trial: Trial) -> Rows:
    chosen = trial.config.covariance
    if chosen.monte_carlo_errors:
        yield "kind", f"{chosen.kind}, with the Monte Carlo errors of F and of the noise"
    else:
        yield "kind", chosen.kind
    if not chosen.instrument:
        return
    for error in read_errors(trial.store("instrument")):
        percent = 100 * np.linalg.norm(error.modes[:, 2:], axis=0)
        least, most = f"{percent.min():.2g}%", f"{percent.max():.2g}%"
        size = least if least == most else f"{least} to {most}"
        affected = ", ".join(error.maps)
        if error.polarisation_only:
            affected = f"Q and U of {affected}"
        yield "error", f"{size} of {affected}, in {_counted(len(error.modes), 'mode')}"


def _realisations(plan: Jobs) -> Rows:
    for kind in KINDS:
        count = plan.request.count(kind)
        if count:
            batches = plan.batches(kind)
            done = sum(number < count for job in batches if job.is_done for number in job.realisations)
            yield kind, f"{count} in {_counted(len(batches), 'job')}, {done} done"
        elif kind in SUPPLIED:  # users look for these three, but may not know of the others
            yield kind, "none"
    matrix = plan.request.matrix
    if matrix.reason:
        yield "skies", f"through the {'observation matrix' if matrix.serves_skies else 'samples'}: {matrix.reason}"


def _fits(plan: Jobs, tried: Jobs) -> dict[str, Rows]:
    return {f"Fit {name}": _fit(plan, tried, name) for name in plan.config.fits}


def _fit(plan: Jobs, tried: Jobs, name: str) -> Rows:
    fit, planned = plan.config.all_fits[name], Store(tried.job("fit_plan", None, fit=name).store).attrs
    yield "bands", f"{planned['bands']}; window {fit.window}, binning {fit.binning}".replace("ℓ =", "ell")
    for parameter, prior in planned["priors"].items():
        yield parameter, prior.replace("±", "+-")
    fixed = [f"{key} = {value if isinstance(value, str) else f'{value:g}'}" for key, value in planned["fixed"].items()]
    if fixed:
        yield "not free", ", ".join(fixed)

    model = resources.Costs(tried)
    own = [job for job in upstream_of([plan.job("fit", None, fit=name)]) if job.stage.startswith("fit")]
    yield "time", f"about {duration(sum(model.of(job).seconds for job in own))} on one core"


def _cost(plan: Jobs, sized: Jobs) -> Rows:
    """The cost of the `plan`, at the size that the finished jobs of `sized` tell."""
    model = resources.Costs(sized)
    costs = {job: model.of(job) for job in plan}
    left = [costs[job] for job in upstream_of(plan.results, pending=True)]
    yield "jobs", f"{len(left)} of {len(costs)} to run"
    if left:
        seconds = [cost.seconds for cost in left]
        yield "time", f"{duration(sum(seconds))} on one core; the longest job takes {duration(max(seconds))}"
        yield "memory", f"{bytes_in_words(max(cost.memory_bytes for cost in left))} for the largest job"
    disk = bytes_in_words(sum(cost.disk_bytes for cost in costs.values()))
    disk_left = bytes_in_words(sum(cost.disk_bytes for cost in left))
    yield "disk", f"{disk} in all, {disk_left} of it still to write"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
