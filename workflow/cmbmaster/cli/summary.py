"""What `cmbmaster check` prints. `plan` is the user's run, and `trial` the copy whose set-up jobs are done."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmbmaster.analysis.measuring import splits_of
from cmbmaster.config.experiment import KINDS, SUPPLIED
from cmbmaster.config.model import Config
from cmbmaster.config.sky import Beam
from cmbmaster.errors import some
from cmbmaster.inputs.maps.files import read_user_map
from cmbmaster.inputs.maps.passbands import passband_of
from cmbmaster.inputs.streams.description import MOST_LISTED, described, spread
from cmbmaster.inputs.streams.scans import open_source
from cmbmaster.inputs.streams.slow_paths import slow_paths
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.pipeline import resources
from cmbmaster.pipeline.jobs import Jobs, upstream_of
from cmbmaster.pipeline.request import has_siblings
from cmbmaster.spectra.components import dl_factor
from cmbmaster.store.instrument import read_errors
from cmbmaster.store.pointing_summary import extent_of
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_windows, window_moments
from snakemake_logger_plugin_cmbmaster.progress import duration

Rows = Iterator[tuple[str, str]]


def describe(plan: Jobs, trial: Jobs, omitted: Sequence[str]) -> str:
    """The whole summary. `omitted` says what was left out of the trial."""
    sections = {"Sky": _sky(trial)}
    if plan.config.maps:
        sections["Maps"] = _maps(trial)
    else:
        sections |= {"Time-ordered data": _samples(trial), "Detectors": _detectors(plan, trial)}
    sections |= {
        "Coverage": _coverage(trial),
        "Windows": _windows(trial),
        **({"Templates": _templates(trial)} if plan.config.deprojections else {}),
        "Binnings": _binnings(plan.config),
        "Covariance": _covariance(trial),
        "Realisations": _realisations(plan),
        **({} if plan.config.maps else {"Speed": _speed(plan, trial)}),
        "Expected cost": _cost(plan, trial),
    }
    blocks = [_block(title, list(rows)) for title, rows in sections.items()]
    blocks += ["\n".join(["Not checked", *(f"  {line}" for line in omitted)])] if omitted else []
    return "\n\n".join([*blocks, f"The config can run. Its results go to {plan.root.absolute()}."])


def outline(plan: Jobs, omitted: str) -> str:
    """What the config alone tells."""
    sections = {"Detectors": _focal_plane(plan)} if plan.config.focal_plane or _are_many(plan) else {}
    sections |= {"Binnings": _binnings(plan.config), "Realisations": _realisations(plan)}
    blocks = [_block(title, list(rows)) for title, rows in (sections | {"Expected cost": _cost(plan, plan)}).items()]
    verdict = f"The config is valid as far as it was checked. Its results go to {plan.root.absolute()}."
    return "\n\n".join([*blocks, f"Not checked\n  {omitted}", verdict])


def _opened(trial: Jobs, stage: str, **wildcards: str) -> Store:
    return Store(trial.job(stage, None, **wildcards).store)


def _block(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max(14, *(len(label) for label, _ in rows))
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in rows)])


def _sky(trial: Jobs) -> Rows:
    config = trial.config
    frame = _opened(trial, "coverage").attrs["frame"] or "not stated"
    grid = read_pixelisation(_opened(trial, "coverage"))
    size = "" if config.sky.is_car else f" ({grid.pixel_arcmin:.3g} arcmin)"
    yield "pixels", f"{grid}{size}, fields {config.sky.fields}"
    yield "pixel window", "the maps have it" if config.sky.pixel_window else "none"
    yield "frame", frame
    yield "multipoles", f"2 to {config.lmax}"
    ell = min(220, config.lmax)
    dl = _opened(trial, "sky")["cl"][0, ell] * dl_factor(np.array(ell))
    file = config.sky.spectrum.file
    yield "theory", f"{trial.request.files.path(file) if file else 'CAMB'}: TT has Dl = {dl:.4g} uK2 at ell {ell}"


def _beam(trial: Jobs, index: int, beam: Beam | None) -> str:
    if beam is None:
        return "no beam"
    sky = _opened(trial, "sky")
    shape = beam.file or f"{beam.fwhm_arcmin:g} arcmin"
    return f"beam {shape} (response {sky['bl'][sky.attrs['beam_of'][index], 0, -1]:.2g} at lmax)"


def _maps(trial: Jobs) -> Rows:
    config = trial.config
    for index, (name, given) in enumerate(config.maps.items()):
        for number, file in enumerate(given.files, 1):
            path, label = trial.request.files.path(file), f"{name}[{number}]" if given.splits else name
            yield label, str(path) if path.exists() else f"{file} is gone; its stored results are used"
            if path.exists():
                read = read_user_map(config, name, path, None, read_pixelisation(_opened(trial, "coverage")))
                rms = np.nanstd(read.values[0])
                yield "", f"units {read.units}, frame {read.frame or 'not stated'}, temperature rms {rms:.4g} uK"
                del read
        noise = "noise from its simulations" if given.simulations.noise else "noiseless"
        if given.splits:
            yield name, _split_noise(trial, index)
            noise = f"noise shaped by {given.noise.file}" if given.noise else "noise taken to be even"
        elif given.noise:
            levels = _opened(trial, "noise_model")["rms"][index, 0]
            noise = "noise spectrum" if given.noise.spectrum else f"median noise {np.nanmedian(levels):.3g} uK a pixel"
        frequency = f"{given.frequency_ghz:g} GHz, " if given.frequency_ghz else ""
        if given.bandpass and trial.request.files.path(given.bandpass.file).exists():
            frequency = f"band centred on {passband_of(name, given, trial.request.files).centre_ghz:.4g} GHz, "
        yield "", f"{frequency}{_beam(trial, index, given.beam)}, {noise}"
    for group in splits_of(config.axes).groups:
        if len(group) > 1:
            names = ", ".join(config.map_names[index] for index in group)
            yield "one instrument", f"{names}: products of like-numbered splits are left out"
    if config.has_frequencies:
        yield "skies", f"{max(config.sky_of) + 1}, with no null tests between them"


def _split_noise(trial: Jobs, index: int) -> str:
    config = trial.config
    window, count = config.noise_window, config.axes.splits[index]
    data, coupling = _opened(trial, "data_spectra", window=window), _opened(trial, "coupling", window=window)
    moments = coupling.attrs["moments"][read_windows(coupling).indices(index)[0]]
    power = data.read("smoothed_noise", (config.pairs.index((index, index)), 0, -1)) / moments["fsky"] / moments["w2"]
    shares = ", ".join(f"{share:.0%}" for share in data["shares"][index, :count])
    level = np.sqrt(power) * 60 * 180 / np.pi
    return f"the mean of {count} splits has {level:.3g} uK arcmin in T at lmax; they bring {shares} of that noise"


def _samples(trial: Jobs) -> Rows:
    config, pointing = trial.config, _opened(trial, "pointing")
    if config.data.simulate:
        yield "source", f"a mock {config.data.simulate.scan.kind} scan"
    elif config.data.tod and all(path.exists() for path in trial.request.files.paths(config.data.tod.file)):
        first, *others = trial.request.files.paths(config.data.tod.file)
        source = open_source(config, trial.request.files)
        yield "source", f"{first}{f' and {len(others)} more' if others else ''}"
        streams = [(segment, name) for segment in source.segments for name in source.detectors(segment)]
        saved = sum(source.length(segment, name) for segment, name in streams if name in config.detectors)
        yield "as saved", f"units {getattr(source, 'units', 'uK')}, frame {source.frame}, {saved:,} samples"
        if dropped := saved - pointing["samples"].sum():
            yield "left out", f"{dropped:,} samples: segments flagged throughout, and ends cut for fast transforms"
    extent, names = extent_of(pointing), list(dict.fromkeys(pointing.labels("segment")))
    rate, total = pointing.attrs["sample_rate_hz"], extent["samples"]
    yield "sample rate", f"{rate:g} Hz"
    lengths = _span(extent["shortest"], extent["longest"])
    yield "segments", f"{len(names)} ({names[0]} to {names[-1]}), of {lengths} samples"
    yield "samples", f"{total:,} over all detectors ({duration(total / rate)})"
    yield "flagged", f"{1 - pointing['good_samples'].sum() / total:.2%} of these"
    if shares := [each.samples for each in trial.request.division.shares]:
        yield "shares", f"{len(shares):,} with jobs of their own, of {_span(min(shares), max(shares))} samples"
    yield "map-making", ", ".join([*(step.kind for step in config.filters), f"{config.mapmaker.kind} maps"])  # type: ignore[union-attr]


def _are_many(plan: Jobs) -> bool:
    return len(plan.config.detectors) > MOST_LISTED


def _table(plan: Jobs) -> Rows:
    if given := plan.config.focal_plane:
        yield "focal plane", some(list(map(str, plan.request.files.paths(given.file))), 1)


def _focal_plane(plan: Jobs) -> Rows:
    yield from _table(plan)
    yield from described(plan.config.detectors, placed=bool(plan.config.data.simulate))


def _detectors(plan: Jobs, trial: Jobs) -> Rows:
    if not _are_many(plan):
        yield from _table(plan)
        yield from _each_detector(plan, trial)
        return
    yield from _focal_plane(plan)
    weights, responses = _opened(trial, "coverage")["weight"], _opened(trial, "sky")["bl"][:, 0, -1]
    yield "weights", spread(weights / weights.mean(), "times their mean")
    yield "beam at lmax", spread(responses)


def _each_detector(plan: Jobs, trial: Jobs) -> Rows:
    noise_model, coverage = _opened(trial, "noise_model"), _opened(trial, "coverage")
    pending = [name for name in plan.config.estimated_detectors if name not in noise_model.attrs["estimates"]]
    white, weights = noise_model.attrs["white"], coverage["weight"]
    for index, (name, detector) in enumerate(plan.config.detectors.items()):
        noise = f"NET {np.sqrt(white[name]):.4g} uK sqrt(s)" if name in white else "noiseless"
        noise = "noise to be estimated" if name in pending else noise
        yield name, f"weight {weights[index] / weights.sum():.3g}, {_beam(trial, index, detector.beam)}, {noise}"


def _coverage(trial: Jobs) -> Rows:
    grid = read_pixelisation(coverage := _opened(trial, "coverage"))
    for index, name in enumerate(trial.config.map_names):
        usable = coverage["usable"][index]
        text = f"{usable.sum():,} pixels, {grid.sky_fraction(coverage['pixel'][usable]):.2%} of the sky"
        if "hits" in coverage and usable.any():
            hits = coverage["hits"][index, usable]
            text += f"; hits {_span(hits.min(), hits.max())}, median {np.median(hits):,.0f}"
        yield name, text


def _windows(trial: Jobs) -> Rows:
    for window in trial.config.windows:
        for users, moments in window_moments(_opened(trial, "coupling", window=window), trial.config.map_names).items():
            text = f"fsky {moments['fsky']:.4g}, w2^2/w4 {moments['w2'] ** 2 / moments['w4']:.3f}"
            yield window, f"{text} for {users}" if users else text


def _templates(trial: Jobs) -> Rows:
    store = _opened(trial, "coupling", window=next(iter(trial.config.windows)))
    given = (template for step in trial.config.deprojections for template in step.templates)
    for number, (template, maps) in enumerate(zip(given, store.attrs["template_maps"], strict=True)):
        fields = ("T", "Q and U", "T, Q and U")[store.shape(f"template_{number}")[0] - 1]
        yield template.file, f"fitted to {fields} of {', '.join(maps)}"


def _binnings(config: Config) -> Rows:
    for name, binning in config.all_binnings.items():
        edges = binning.edges_to(config.lmax)
        widths = _span(np.diff(edges).min(), np.diff(edges).max())
        yield name, f"{_counted(len(edges) - 1, 'bin')} from ell {edges[0]} to {edges[-1] - 1}, {widths} wide"


def _covariance(trial: Jobs) -> Rows:
    chosen = trial.config.covariance
    yield "kind", chosen.kind + ", with the Monte Carlo errors of F and of the noise" * chosen.monte_carlo_errors
    for error in read_errors(_opened(trial, "instrument") if chosen.instrument else None):
        sizes = 100 * np.linalg.norm(error.modes[:, 2:], axis=0)
        size = " to ".join(dict.fromkeys(f"{each:.2g}%" for each in (sizes.min(), sizes.max())))
        of = f"{'Q and U of ' * error.polarisation_only}{', '.join(error.maps)}"
        yield "error", f"{size} of {of}, in {_counted(len(error.modes), 'mode')}"


def _realisations(plan: Jobs) -> Rows:
    for kind in (kind for kind in KINDS if kind in SUPPLIED or plan.request.count(kind)):
        count, batches = plan.request.count(kind), plan.batches(kind)
        done = sum(number < count for job in batches if job.is_done for number in job.realisations)
        yield kind, f"{count} in {_counted(len(batches), 'job')}, {done} done" if count else "none"


def _speed(plan: Jobs, trial: Jobs) -> Rows:
    config, options = plan.config, plan.config.monte_carlo
    timeline = Timeline(config, _opened(trial, "pointing"), plan.request.files)
    slow = [(key, f"slow path: {cost}") for key, cost in slow_paths(timeline, options.per_job)]
    if (beams := _opened(trial, "sky").shape("bl")[0]) > MOST_LISTED and not config.is_array:
        slow.append(
            ("beams", f"slow path: each sky is made anew for each of {beams:,} beams. Let detectors share them")
        )
    yield from slow or [("samples", "on the fast path")]
    if flips := config.sign_flips:
        yield "noise", f"from the data, by signs on {min(flips.groups, len(timeline.segments))} groups of segments"
    elif plan.request.siblings:
        yield "noise", "each draw gives several sibling realisations"
    elif options.siblings is None and has_siblings(config, plan.request.files):
        yield "noise", "a draw for each realisation, as for those stored. `monte_carlo.siblings: true` starts again"
    elif config.has_noise:
        yield "noise", "a draw for each realisation"


def _cost(plan: Jobs, trial: Jobs) -> Rows:
    known = resources.Costs(trial)
    costs = {job: known.of(job) for job in plan}
    left = [costs[job] for job in upstream_of(plan.results, pending=True)]
    yield "jobs", f"{len(left)} of {len(costs)} to run"
    if left:
        longest = duration(max(cost.seconds for cost in left))
        yield "time", f"{duration(sum(cost.seconds for cost in left))} on one core; the longest job takes {longest}"
        yield "memory", f"{size(max(cost.memory_bytes for cost in left))} for the largest job"
    total = size(sum(cost.disk_bytes for cost in costs.values()))
    yield "disk", f"{total} in all, {size(sum(cost.disk_bytes for cost in left))} of it still to write"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _span(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def size(count: float) -> str:
    """A `count` of bytes in words."""
    for unit, length in (("TB", 1e12), ("GB", 1e9)):
        if count >= length:
            return f"{count / length:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB"
