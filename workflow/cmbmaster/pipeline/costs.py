"""One coarse model of what a job costs: its peak memory, its output, and the time of the heavy work.

A few kinds of work take nearly all the time of a large run: pointing, mapping samples, the observation matrix,
transforms, coupling matrices, optimal weights and CAMB. The rest is counted as a job's start. The coefficients are
fitted to the figures that end the jobs' logs, on one core of a recent x86 server. Requests to a scheduler add wide
margins, and no result depends on any of this.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import CONTROLLED, KINDS, NOISELESS, SUPPLIED, drawn_as
from cmbmaster.config.model import Config
from cmbmaster.config.processing import CommonModeFilter
from cmbmaster.covariance.gaussian import TABLE_BYTES
from cmbmaster.formats.observation_matrix_files import ENTRY_BYTES, stored_entries
from cmbmaster.inputs.batch_sizes import (
    PREPARED_BYTES,
    batch_size,
    group_room,
    lane_bytes,
    lanes_within,
    matrix_batch_size,
    most_siblings,
    skies_per_realisation,
)
from cmbmaster.inputs.streams.shares import FAN
from cmbmaster.inputs.streams.survey import matrix_costs_of
from cmbmaster.job import batch_range
from cmbmaster.mapmaking.matrix.costs import MatrixCosts
from cmbmaster.pipeline.jobs import Job
from cmbmaster.pipeline.optimal import weighting_size
from cmbmaster.pipeline.shares import ESTIMATED_TOGETHER, part_of
from cmbmaster.pipeline.sizes import Size, within
from cmbmaster.sky.theory import lmax_for_lensing, needs_accurate_lensing
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.guards import most_solved
from cmbmaster.spectra.optimal.sizes import lattice_points


@dataclass(frozen=True)
class Cost:
    """The CPU time, the peak memory and the output of a job, or of a part of its work."""

    seconds: float = 0
    memory_bytes: float = 0
    disk_bytes: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.seconds + other.seconds, self.memory_bytes + other.memory_bytes, self.disk_bytes + other.disk_bytes
        )


START = Cost(seconds=1.5, memory_bytes=200e6, disk_bytes=20_000)  # Python and the usual imports
_KERNELS = Cost(seconds=2, memory_bytes=150e6)  # numba and what it compiles
_DRAWING = Cost(seconds=5, memory_bytes=100e6, disk_bytes=2e6)
_GLS_BYTES = 460e6  # of the streams that the GLS map-maker keeps in memory
_PILOT_DRAWS = 8
_PILOT_DETECTORS = 64  # of an array, about


def cost(job: Job, size: Size) -> Cost:
    """What one job costs in a run of this `size`, its start included.

    A stage that the model does not list is taken to hold the unbinned results of one window.
    """
    if part := part_of(job.task.jobs.request, job.wildcards):
        size = within(size, part)
    return START + _STAGES.get(job.stage, _calibration)(job, job.task.jobs.config, size)


# The heavy kinds of work.


def _camb(config: Config, size: Size) -> Cost:
    camb = config.sky.spectrum.camb
    if camb is None:
        return Cost()
    if needs_accurate_lensing(camb, config.lmax, size.fields):
        return Cost(8e-3 * size.ells, 3e5 * size.ells)
    ells = max(size.ells, 2000)
    return Cost(2e-3 * ells, 5e4 * ells)


def _mapping(config: Config, size: Size, kind: str, skies: int, lanes: int, draws_each: float = 1) -> Cost:
    """Sending so many `skies` of one kind through the samples, `lanes` at a time.

    Siblings take less than one draw of the noise each.
    """
    sample_s = 1e-9 * size.fields + 3e-9 * sum(step.kind != "highpass" for step in config.filters)
    if config.draws_noise(kind):
        sample_s += 8e-9 * draws_each
    memory = 1.3 * lanes * lane_bytes(config, size.pixels) + 8 * size.fields * size.map_values + 400 * size.longest
    if config.is_array:  # its skies go through the filters sixteen at a time
        terms = sum(step.terms for step in config.filters if isinstance(step, CommonModeFilter))
        sample_s = (3 * sample_s + 4e-9 * terms) / min(16, lanes)
        memory += min(600e6, 4 * lanes * terms * size.longest) + 150e6 * bool(config.atmosphere)
    else:  # the pointing and the filters are kept from one batch to the next
        memory += min(PREPARED_BYTES, size.runs * (16 + 20 * size.fields) + 30 * size.samples * (size.fields > 1))
    if config.mapmaker.kind == "gls":
        sample_s += 8e-8 * size.fields * size.maps
        memory += min(_GLS_BYTES, 30 * size.runs + 20 * size.fields * size.samples) + 1000 * size.map_values
    if kind != "noise" and "position" in config.pointing_extras:
        sample_s += 5e-7 * size.fields
        memory += lanes * _beams(config) * _convolved_sky_bytes(size)
    return _KERNELS + Cost(skies * size.samples * sample_s, memory)


def _convolved_sky_bytes(size: Size) -> float:
    """A sky through a beam that is not round is a cube in latitude, longitude and angle."""
    angles = 3 * size.beam_mmax + 8
    return 22 * size.ells**2 * (size.fields * angles + 6) * size.band


def _beams(config: Config) -> int:
    """The distinct beams that each sky is smoothed with. An array's are sums of a few."""
    count = len({str(each.beam) for each in config.observers.values()})
    if config.is_array and "position" not in config.pointing_extras:
        return min(count, 4)
    return count


def _synthesis(size: Size, transforms: float) -> Cost:
    return Cost(transforms * size.transform_s, 4 * size.alm_bytes + 8 * size.fields * size.sphere * size.band)


def _measuring(config: Config, size: Size, windows: Iterable[WindowRecipe], skies: int, lanes: int) -> Cost:
    """The pseudo-spectra of so many `skies` through each window, `lanes` at a time."""
    passes = [1 + 2 * config.sky.iterations + 3 * window.purifies_any for window in windows]
    templates = sum(len(step.templates) for step in config.deprojections)
    stored = 4 * skies * size.spectrum_values * size.fields * len(passes)
    memory = 16 * (lanes + templates) * size.map_values + 64 * size.pixels * len(passes)
    memory += (4 * size.maps + 4) * size.alm_bytes + 3 * stored
    if lanes > 1:  # the tables and the alm of the batched transform
        memory += int(min(400e6, 2 * size.rings * size.ells**2 + 2 * lanes * size.maps * size.alm_bytes))
    if config.map_filters or max(passes) > 1:
        memory += 100 * size.fields * size.pixels
    if max(passes) > 1:  # iterations cover the whole sky
        memory += 32 * size.fields * size.sphere
    return Cost(skies * size.maps * sum(passes) * size.transform_s, memory, stored)


def _weighting(config: Config, size: Size, windows: Iterable[str], skies: int) -> Cost:
    """Reading the optimal weights of some `windows`, and giving them to so many `skies`."""
    work = Cost()
    for window in windows:
        weighting = weighting_size(config, window, size)
        one = weighting.of_one_map
        held = min(weighting.nmaps * one.weights_bytes + weighting.kernel_bytes, _limit_bytes(config, window))
        work += Cost(skies * size.maps * one.map_seconds + 5e-9 * held, 1.3 * held + 300e6)
    return work


def _limit_bytes(config: Config, window: str) -> float:
    """The most that a window's optimal weights may take. Until its mask is read they can seem to need far more."""
    return 1e9 * config.windows[window].optimal_memory_gb


def _matrices(size: Size, count: int) -> Cost:
    """So many coupling matrices."""
    return Cost(4e-10 * size.ells**3 * size.fields * count, (3 + count) * size.matrix_bytes, count * size.matrix_bytes)


# Lighter work, which matters for its memory.


def _reading_maps(size: Size, count: int) -> Cost:
    """Reading `count` of the user's maps in turn. Each is spread over the whole sphere, and may need sorting."""
    return Cost(3e-8 * count * size.sphere * size.fields, (16 * size.fields + size.sorting_bytes) * size.sphere)


def _user_matrices(job: Job, config: Config, skies: int) -> Cost:
    """Reading the observation matrices of the user's maps, and sending so many `skies` through each."""
    work = Cost()
    for given in config.maps.values():
        if given.observation_matrix:
            entries = stored_entries(tuple(job.task.jobs.request.files.paths(given.observation_matrix.file)))
            work += Cost((1e-7 + 1e-10 * skies) * entries, ENTRY_BYTES * entries)
    return work


def _adding_shares(size: Size, values: float, held: float) -> Cost:
    """Adding up stores of so many `values`, of which some are `held` at a time."""
    return Cost(min(size.shares, FAN) * 1e-8 * values, 32 * held)


def _flip_groups_bytes(config: Config, size: Size) -> float:
    """The sums over each group of segments, whose signs are flipped for noise realisations."""
    groups = config.sign_flips.groups if config.sign_flips else 0
    return groups * size.map_values * (8 + 4 * size.fields)


def _solving(size: Size, bins: int) -> Cost:
    """Building the bandpower windows of so many `bins`."""
    windows_bytes = 8 * bins * size.spectrum_values * size.fields**2
    return Cost(1e-10 * windows_bytes * size.ells, 4 * windows_bytes, windows_bytes / 2)


def _bins(config: Config, binning: str) -> int:
    """The number of bins that are solved for, guard bins included."""
    given = config.all_binnings[binning]
    return most_solved(Bins.covering(given.edges_to(config.lmax), config.lmax, given.flat))


def _with_splits(config: Config, size: Size) -> Size:
    """The size of a run in which each split of a map counts as a map."""
    return replace(size, maps=sum(config.axes.splits))


def _window(job: Job, config: Config) -> WindowRecipe:
    """The job's own window, or else the first."""
    return config.windows[job.wildcards.get("window") or next(iter(config.windows))]


def _distinct_windows(job: Job, config: Config, size: Size) -> int:
    noise_maps = any(each.noise and each.noise.file for each in config.maps.values())
    return _window(job, config).most_windows(size.maps if noise_maps else 1)


# The stages.


def _sky(job: Job, config: Config, size: Size) -> Cost:
    shaped_beams = "position" in config.pointing_extras
    return _camb(config, size) + Cost(memory_bytes=100 * size.ells**2 * shaped_beams)


def _pointing(job: Job, config: Config, size: Size) -> Cost:
    if size.shares:
        return _adding_shares(size, size.pixels, size.pixels)
    columns = 2 * (size.fields == 3) + len(config.pointing_extras)
    sample_bytes = 130 + 40 * columns
    if config.data.tod or config.sky.frame:  # the samples may be turned into another frame
        sample_bytes += 170
    if config.keeps_boresight:
        sample_bytes += 300
    memory = sample_bytes * size.longest + 1500 * size.streams + 24 * size.pixels
    if config.keeps_boresight and config.data.simulate:
        boresight_samples = size.samples / len(config.detectors)
        return _KERNELS + Cost(3e-8 * size.samples + 1e-6 * boresight_samples, memory, 36 * boresight_samples)
    seconds = size.samples * (1.5e-7 + 1e-7 * columns)
    if config.keeps_boresight:
        return _KERNELS + Cost(2 * seconds, memory, 36 * size.samples / len(config.detectors))
    return Cost(seconds, memory, 8 * size.runs + 4 * columns * size.samples)


def _coverage(job: Job, config: Config, size: Size) -> Cost:
    if config.maps:
        held = 8 * size.fields * size.sphere * (size.maps > 1) + 8 * size.pixels
        return _reading_maps(size, sum(config.axes.splits)) + Cost(0, held, 9 * size.pixels)
    matrices = size.map_values * size.fields
    seconds = 0 if size.shares else 1e-8 * size.fields * size.samples
    memory = 48 * matrices + 300 * size.longest + 4 * size.sphere
    return _KERNELS + Cost(seconds, memory, 8 * matrices + 17 * size.maps * size.pixels)


def _noise_model(job: Job, config: Config, size: Size) -> Cost:
    if config.maps:
        work = Cost(0, 16 * size.map_values, 4 * size.map_values)
        if any(each.noise and each.noise.file for each in config.maps.values()):
            whole_covariance = 100 * size.pixels * (size.fields == 3)
            work += _reading_maps(size, 1) + Cost(memory_bytes=whole_covariance)
        return work
    detectors = len(config.estimated_detectors)
    if size.shares or not detectors:
        return Cost(memory_bytes=4 * size.sphere + 20 * size.pixels)
    if job.stage == "noise_share":
        detectors = min(detectors, ESTIMATED_TOGETHER)
    samples_each = size.samples / len(config.detectors)
    seconds = detectors * min(7e-6 * samples_each, 14 + 6e-7 * size.fields * samples_each)  # long data take a shortcut
    memory = min(_GLS_BYTES, 30 * size.runs) + 100 * size.fields**2 * size.pixels
    return _mapping(config, size, "signal", 1, 1) + Cost(seconds, memory)


def _data_maps(job: Job, config: Config, size: Size) -> Cost:
    if config.maps:
        files = sum(config.axes.splits)
        stored = 8 * size.map_values + 4 * (files - size.maps) * size.fields * size.pixels + 8 * size.pixels
        return _reading_maps(size, files) + Cost(0, 32 * size.fields * size.pixels, stored)
    sums = 8 * size.map_values + _flip_groups_bytes(config, size)
    work = Cost(0, 2 * sums + 16 * size.fields * size.sphere, sums)
    if job.stage == "data_maps":  # it also writes whole maps as FITS files
        work += Cost(disk_bytes=8 * (size.fields + 1) * size.maps * size.sphere)
    if size.shares and config.mapmaker.kind == "binned":
        return work + _adding_shares(size, size.map_values, size.map_values * size.fields)
    if not (config.is_array and config.data.simulate):  # files are read, or a lone detector's pointing
        work += Cost(1.5e-7 * size.samples)
    return work + _mapping(config, size, "signal_noise", 1, 1) + _synthesis(size, 1)


def _realisations(job: Job, config: Config, size: Size) -> Cost:
    name = job.wildcards.get("kind", job.stage)
    kind = "noise" if drawn_as(name) != name else name  # the noise of signal_noise costs as much as any other
    by_matrix = bool(job.task.links.get("matrix"))
    count = len(job.realisations)
    skies_each = skies_per_realisation(config, kind)
    skies = skies_each * count
    lanes = skies_each * min(count, (matrix_batch_size if by_matrix else batch_size)(config, kind, size.pixels))
    if kind == "signal_noise":
        size = _with_splits(config, size)
    if by_matrix:
        work = _through_matrix(job, size, skies, lanes)
    else:
        work = _making_maps(job, config, size, kind, skies, lanes)
    if job.stage in ("realisation_share", "added_noise"):
        return work + Cost(disk_bytes=4 * skies * size.map_values)
    controlled = kind in CONTROLLED  # the unfiltered sky is kept too
    if not config.monte_carlo.store_maps:
        work += _weighting(config, size, config.weighted_windows(kind), skies)
        return work + _measuring(config, size, config.windows.values(), skies * (1 + controlled), lanes)
    return work + Cost(disk_bytes=4 * skies * size.map_values * (1 + controlled / size.maps) + 8 * size.pixels)


def _making_maps(job: Job, config: Config, size: Size, kind: str, skies: int, lanes: int) -> Cost:
    if config.maps:
        value_bytes = 12 if kind == "noise" else 22
        work = Cost(2e-8 * skies * size.map_values, value_bytes * (lanes + 1) * size.map_values)
        if any(map(config.supplies, SUPPLIED)):
            work += _reading_maps(size, skies * size.maps)
        if kind != "signal" and any(each.noise and each.noise.spectrum for each in config.maps.values()):
            work += _synthesis(replace(size, pixels=size.sphere, ells=3 * size.nside), skies * size.maps)
        if kind != "noise":
            work += _user_matrices(job, config, skies)
        return work + _synthesis(size, skies * size.maps * (kind != "noise"))
    work = _synthesis(size, skies * _beams(config) * (kind != "noise"))
    if config.sign_flips and kind not in NOISELESS:
        work += Cost(memory_bytes=_flip_groups_bytes(config, size))
        if kind == "noise":
            return work + _KERNELS + Cost(memory_bytes=8 * lanes * size.map_values)
    if size.shares and config.mapmaker.kind == "binned":
        return work + _KERNELS + _adding_shares(size, skies * size.map_values, lanes * size.map_values)
    if job.task.jobs.request.siblings and config.signs_maps and kind not in NOISELESS:
        # One draw usually gives six siblings, and their groups' maps are held together.
        groups = Cost(memory_bytes=min(group_room(config), 6 * skies * size.map_values))
        if config.is_array and kind == "noise":  # only its draws go through the samples, each worth about nine
            return work + groups + _mapping(config, size, kind, 16 * math.ceil(skies / 9 / 16), max(16, lanes))
        return work + groups + _mapping(config, size, kind, skies, lanes, draws_each=1 / 6)
    return work + _mapping(config, size, kind, skies, lanes)


def _matrix_costs(job: Job, size: Size) -> MatrixCosts | None:
    """The costs of the run's observation matrix, if it has one. Its plan tells the pixels until a store does."""
    jobs = job.task.jobs
    sizes = jobs.request.matrix.sizes
    if sizes is None:
        return None
    return matrix_costs_of(jobs.config, sizes, pixels=size.pixels if size.is_counted else sizes.pixels)


def _matrix(job: Job, config: Config, size: Size) -> Cost:
    costs = _matrix_costs(job, size)
    if costs is None:
        return Cost()
    if parts := job.task.links.get("shares"):
        seconds = len(parts) * costs.store_s
    elif "group" in job.wildcards:
        seconds = costs.build_s * len(batch_range(job.wildcards["group"])) / size.shares
    else:
        seconds = costs.build_s
    return _KERNELS + Cost(seconds + costs.store_s, costs.build_bytes, costs.stored_bytes)


def _matrix_export(job: Job, config: Config, size: Size) -> Cost:
    """Each matrix in turn is held as a sparse one, with an index for each value."""
    costs = _matrix_costs(job, size)
    if costs is None:
        return Cost()
    return _KERNELS + Cost(10 * costs.store_s, costs.build_bytes, 2 * costs.stored_bytes)


def _through_matrix(job: Job, size: Size, skies: int, lanes: int) -> Cost:
    """Sending so many `skies` through the observation matrix, which is read again for every `lanes` of them."""
    costs = _matrix_costs(job, size)
    sizes = job.task.jobs.request.matrix.sizes
    if costs is None or sizes is None:
        return Cost()
    seconds = skies * costs.apply_s + math.ceil(skies / max(lanes, 1)) * costs.read_s
    held = costs.apply_bytes + lanes * (12 * size.map_values + 20 * size.fields * size.pixels)
    return _KERNELS + _synthesis(size, skies * sizes.terms) + Cost(seconds, held)


def _siblings(job: Job, config: Config, size: Size) -> Cost:
    if pilot := job.task.jobs.request.division.pilot:
        size = within(size, pilot)
    if config.is_array:
        size = replace(size, samples=size.samples * min(1, _PILOT_DETECTORS / len(config.detectors)))
    maps = _PILOT_DRAWS * most_siblings(config, size.pixels)
    draws = _PILOT_DRAWS if config.signs_maps else maps
    held = Cost(memory_bytes=maps * (12 * size.map_values + 8 * size.fields * min(size.ells, 320) ** 2))
    return _mapping(config, size, "noise", draws, _PILOT_DRAWS) + held


def _coupling(job: Job, config: Config, size: Size) -> Cost:
    windows = _distinct_windows(job, config, size)
    matrices = _matrices(size, size.pairs if windows > 1 else 1)
    templates = sum(len(step.templates) for step in config.deprojections)
    building = 34 * size.sphere + 28 * size.fields * size.sphere * bool(templates)
    held = (82 + 16 * windows + 8 * size.fields) * size.pixels
    # The windows are built before the matrices, so the two never take their memory together.
    memory = held + max(building, matrices.memory_bytes + 32 * size.ells**2 * (windows + 1))
    stored = matrices.disk_bytes + (16 * windows + 4 * templates * size.fields) * size.pixels
    return Cost(matrices.seconds + 1e-6 * windows * size.pixels, memory, stored)


def _products(job: Job, config: Config, size: Size) -> Cost:
    spins = min(size.fields, 2)
    windows = min(_window(job, config).most_windows(size.maps), spins * size.maps)
    noises = (size.maps if config.maps else size.pairs) * math.comb(spins + 1, 2)
    products = spins * math.comb(windows + 1, 2) + noises
    memory = (28 * windows + 8 * size.maps + 70) * size.pixels + 9 * size.sphere + 16 * (products + 2) * size.ells**2
    return Cost(2 * products * size.transform_s, memory, 16 * products**2 * size.ells)


def _spectra(job: Job, config: Config, size: Size) -> Cost:
    kind = job.wildcards["kind"]
    count = len(job.realisations)
    each = skies_per_realisation(config, kind) * (1 + (kind in CONTROLLED))
    if kind == "signal_noise":
        size = _with_splits(config, size)
    lanes = min(each * count, max(each, lanes_within(size.pixels * size.fields * (32 * size.maps + 12))))
    weighted = {job.wildcards["window"]}.intersection(config.weighted_windows(kind))
    work = _measuring(config, size, [_window(job, config)], each * count, lanes)
    return work + _weighting(config, size, weighted, each * count)


def _optimal(job: Job, config: Config, size: Size) -> Cost:
    """Each map's weights are solved for once. With bright foregrounds it is twice, which the margin allows for."""
    window = job.wildcards["window"]
    weighting = weighting_size(config, window, size)
    one = weighting.of_one_map
    work = _KERNELS + Cost(
        weighting.nmaps * one.solve_seconds + weighting.npairs * one.kernel_seconds,
        min(weighting.memory_bytes, _limit_bytes(config, window)),
        weighting.nmaps * one.weights_bytes + weighting.kernel_bytes,
    )
    if job.task.links["matrix"] and (matrix := _matrix_costs(job, size)):
        skies = size.fields * lattice_points(weighting.npix, weighting.sky_fraction, weighting.top)
        work += Cost(matrix.read_s + skies * matrix.apply_s, matrix.stored_bytes)
    return work + _data_spectra(job, config, size)


def _data_spectra(job: Job, config: Config, size: Size) -> Cost:
    """The data's maps and splits are transformed one at a time, and the alm of all are kept."""
    count = sum(config.axes.splits)
    one_by_one = _measuring(config, replace(size, maps=1), [_window(job, config)], count, 1)
    held = count * size.alm_bytes + 16 * size.map_values + _flip_groups_bytes(config, size)
    return one_by_one + Cost(memory_bytes=held)


def _split_noise(job: Job, config: Config, size: Size) -> Cost:
    windows = Cost(memory_bytes=60 * size.pixels * size.maps * min(size.fields, 2))
    return _data_spectra(job, config, size) + replace(_matrices(size, size.maps), disk_bytes=0) + windows


def _validate(job: Job, config: Config, size: Size) -> Cost:
    work = Cost(memory_bytes=40 * size.ells**2 + 50 * size.pixels + 4 * size.sphere) + _user_matrices(job, config, 0)
    if any(step.kind == "plugin" for step in config.filters):
        work += Cost(memory_bytes=200 * size.longest)
    if any(map(config.supplies, SUPPLIED)):
        work += _reading_maps(size, 1)
    if config.data.simulate:
        return work
    inspecting = _measuring(config, replace(size, maps=1), config.windows.values(), 2 * size.maps, 1)
    return work + replace(inspecting, disk_bytes=0)


def _calibration(job: Job, config: Config, size: Size) -> Cost:
    """Holding a window's coupling matrix, its transfer function and the deviations of their groups."""
    response_values = size.spectrum_values * size.fields**2
    seconds = 3e-8 * size.ells * response_values * config.alters_signal
    kernels = 0
    if job.task.links.get("optimal"):
        kernels = 3 * weighting_size(config, job.wildcards["window"], size).kernel_bytes
    return Cost(seconds, 2 * size.matrix_bytes + 900 * response_values + kernels, 80 * response_values)


def _gathering(job: Job, config: Config, size: Size) -> Cost:
    """Reading the spectra of all the realisations that the job takes."""
    values = job.task.gathered * size.spectrum_values
    return Cost(3e-8 * values, 24 * values, 4 * values * (job.stage == "ensemble"))


def _transfer(job: Job, config: Config, size: Size) -> Cost:
    return _gathering(job, config, size) + _calibration(job, config, size)


def _fiducial(job: Job, config: Config, size: Size) -> Cost:
    if config.fiducial.spectrum:
        return _camb(config, size)
    bins = size.ells // config.fiducial.width if config.fiducial.width else 26
    fitted = _transfer(job, config, size) + _calibration(job, config, size)
    return replace(fitted + _solving(size, bins), disk_bytes=0)


def _estimator(job: Job, config: Config, size: Size) -> Cost:
    bins = _bins(config, job.wildcards["binning"])
    return _calibration(job, config, size) + _solving(size, bins)


def _covariance(job: Job, config: Config, size: Size) -> Cost:
    bins = _bins(config, job.wildcards["binning"])
    bands = bins * size.spectrum_values / size.ells
    realisations = job.task.jobs.request.count("signal_noise") * size.spectrum_values
    work = Cost(2e-8 * bands**2, 80 * bands**2 + 24 * realisations, 16 * bands**2)
    if config.covariance.is_modelled:
        terms = (size.maps * size.fields + 1) ** 2 * bins
        work += Cost(2e-10 * terms**2 * size.ells + 3e-10 * bands**3, min(TABLE_BYTES, 64 * terms * size.ells))
    return _estimator(job, config, size) + work


def _fit_templates(job: Job, config: Config, size: Size) -> Cost:
    """CAMB with tensors, as far as lensing's BB needs."""
    ells = lmax_for_lensing(config.lmax, 3)
    if needs_accurate_lensing(config.sky.spectrum.camb or {}, config.lmax, 3):
        return Cost(8e-3 * ells, 3e5 * ells)
    return Cost(1e-3 * ells, 5e4 * ells)


def _fit_camb(job: Job, config: Config, size: Size) -> Cost:
    """The calls of CAMB for a quadratic in the fit's parameters, and the exact ones that test it.

    `fit_expansion` usually makes none, but must have the time for them all.
    """
    fit = config.all_fits[job.wildcards["fit"]]
    count, ells = len(fit.cosmology), lmax_for_lensing(config.lmax, size.fields)
    quick, exact = (count + 1) * (count + 3), 2 * count + 5
    exact_s = 1e-3 * max(ells, 1000)
    return replace(_fit(job, config, size), seconds=0) + Cost(quick + exact * exact_s, 3e5 * ells)


def _fit(job: Job, config: Config, size: Size) -> Cost:
    """Reading the bandpowers, and the model at each point of a chain or of a trial."""
    fit = config.all_fits[job.wildcards["fit"]]
    bins = len(config.all_binnings[str(fit.binning)].edges_to(config.lmax)) - 1
    every = bins * size.spectrum_values / size.ells
    held = Cost(memory_bytes=100e6 + 48 * every**2 + 32 * every * size.ells * size.fields**2)
    if job.stage == "fit":
        return held + Cost(2, disk_bytes=3e6)

    named = {name for entry in fit.bands or () for name in entry.spectra or ()}
    spectra = len(named) if named and all(entry.spectra for entry in fit.bands or ()) else size.fields**2
    maps = len(config.maps) or 1
    bands = min(every, bins * spectra * math.comb(maps + 1, 2))
    parameters = len(fit.cosmology) + sum(map(len, fit.calibration.values()))
    parameters += (1 + 2 * min(spectra, 4)) * len(fit.foregrounds)
    points = fit.samples * (4 + 2 * parameters)
    if job.stage == "fit_trial":
        points = 30 * (2 + parameters) * min(fit.trial, job.task.jobs.request.count("signal_noise"))
    point_s = 1e-5 + 3e-7 * bands + 5e-10 * bands * size.ells + 5e-11 * bands**2
    return held + Cost(points * point_s, disk_bytes=1e6)


def _figures(job: Job, config: Config, size: Size) -> Cost:
    maps = Cost(memory_bytes=min(32 * 8 * size.map_values, 200e6) + 56 * size.fields * size.pixels)
    return _DRAWING + maps + _calibration(job, config, size)


def _report(job: Job, config: Config, size: Size) -> Cost:
    pages = len(config.windows) * len(config.all_binnings)
    finest = _solving(size, max(_bins(config, name) for name in config.all_binnings))
    return _DRAWING + Cost(2 * pages, pages * finest.memory_bytes / 4, 5e5 * pages)


def _nothing(job: Job, config: Config, size: Size) -> Cost:
    return Cost()


_STAGES: dict[str, Callable[[Job, Config, Size], Cost]] = {
    "sky": _sky,
    "instrument": _nothing,
    **dict.fromkeys(("pointing", "pointing_share"), _pointing),
    **dict.fromkeys(("coverage", "coverage_share"), _coverage),
    **dict.fromkeys(("noise_model", "noise_share"), _noise_model),
    **dict.fromkeys(("data_maps", "data_share"), _data_maps),
    **dict.fromkeys((*KINDS, "added_noise", "realisation_share"), _realisations),
    **dict.fromkeys(("matrix", "matrix_share"), _matrix),
    "matrix_export": _matrix_export,
    "siblings": _siblings,
    "coupling": _coupling,
    "products": _products,
    "optimal": _optimal,
    "spectra": _spectra,
    "data_spectra": _data_spectra,
    "split_noise": _split_noise,
    "validate": _validate,
    **dict.fromkeys(("noise_spectrum", "ensemble"), _gathering),
    **dict.fromkeys(("transfer", "scattering"), _transfer),
    "fiducial": _fiducial,
    "estimator": _estimator,
    **dict.fromkeys(("covariance", "exports"), _covariance),
    "fit_plan": _nothing,
    "fit_templates": _fit_templates,
    **dict.fromkeys(("fit_camb", "fit_expansion"), _fit_camb),
    **dict.fromkeys(("fit_chain", "fit_cmb", "fit_trial", "fit"), _fit),
    "figures": _figures,
    "report": _report,
}
