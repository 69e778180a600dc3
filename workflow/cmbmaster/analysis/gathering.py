"""From the spectra of realisations to the response to the sky and the mean noise."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.analysis import Transfer
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import NotchFilter, PassFilter
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs
from cmbmaster.sky.probes import probe_amplitudes, te_correlation
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.components import outer
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.draws import Draws
from cmbmaster.spectra.estimator import Calibration
from cmbmaster.spectra.nulls import is_shared
from cmbmaster.spectra.response import Probes, Response, measure_response
from cmbmaster.spectra.transfer import parallel_scan_transfer
from cmbmaster.store.draws import rows_of
from cmbmaster.store.splits import read_split_noise
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_mode_fraction
from cmbmaster.store.windows import read_couplings, read_mode_fractions


def gather(
    inputs: Inputs, name: str, window: str, count: int, array: str = "pseudo_cl", pair: int | None = None
) -> NDArray:
    """The spectra in µK² of the first `count` realisations of an input, for all pairs or for one."""
    parts = []
    for numbers, store in inputs.batches(name):
        rows = rows_of(store, numbers, range(count))[0]
        parts.append(store.read(f"{array}_{window}", rows if pair is None else (rows, pair)))
    return np.concatenate(parts)


def gather_draws(inputs: Inputs, name: str, count: int) -> Draws:
    """Those of what `gather` gives. Where siblings are worth less than one, there are more of them than `count`."""
    return Draws.joined([rows_of(store, numbers, range(count))[2] for numbers, store in inputs.batches(name)])


def gather_controls(inputs: Inputs, name: str, window: str, count: int, pairs: int) -> Iterator[NDArray]:
    """For each pair, the unfiltered spectra (realisation, sky spectrum, spectrum, ell) through its windows."""
    if len(next(inputs.batches(name))[1].shape(f"control_cl_{window}")) == 4:  # all maps have the same
        return repeat(gather(inputs, name, window, count, "control_cl"), pairs)
    return (gather(inputs, name, window, count, "control_cl", pair) for pair in range(pairs))


def effective_beams(sky: Store, coverage: Store) -> NDArray:
    """(map, field, ell): the mean of each map's detectors' beams, by their weight in it."""
    return np.tensordot(coverage["share"], sky["bl"][sky.attrs["beam_of"]], axes=1)


def probes_of(sky: Store, coupling: Coupling, control: NDArray | None = None) -> Probes:
    """The skies that measure the response. `control` has their unfiltered pseudo-spectra, if these are used."""
    correlation = te_correlation(sky["cl"]) if len(sky["cl"]) > 1 else None
    return Probes(coupling, probe_amplitudes(sky["cl"]), correlation, control, sky["bl"][0])


def parallel_scan(inputs: Inputs, experiment: Experiment) -> NDArray | None:
    """The transfer function (ell) of parallel scans at the speeds and with the Fourier filters of the streams."""
    if not experiment.has_fourier_filter:
        return None
    from cmbmaster.inputs.streams.processing import filter_chains
    from cmbmaster.mapmaking.filters import combined_gain

    store, samples = inputs["pointing"], Counter[tuple]()
    chains = filter_chains(Timeline(experiment, store, inputs.files))
    for chain, speed, good in zip(chains, store["speed_rad_s"], store["good_samples"], strict=True):
        samples[chain, float(f"{speed:.3g}")] += int(good)
    curves = [parallel_scan_transfer(partial(combined_gain, chain), speed, experiment.lmax) for chain, speed in samples]
    return np.average(curves, axis=0, weights=list(samples.values()))


def responses(
    inputs: Inputs,
    experiment: Experiment,
    options: Transfer,
    window: str,
    count: int,
    couplings: Sequence[Coupling],
    parallel: NDArray | None,
) -> list[Response]:
    """For each pair of maps, from the first `count` realisations of the input `signal`."""
    if count == 0:
        return [Response.unfiltered(experiment.nfields, experiment.lmax)] * len(experiment.pairs)
    beams = effective_beams(inputs["sky"], inputs["coverage"])
    controlled = options.control_variates and experiment.knows_skies("signal")
    controls = gather_controls(inputs, "signal", window, count, len(couplings)) if controlled else repeat(None)
    only_fourier = all(isinstance(step, PassFilter | NotchFilter) for step in experiment.filters)
    if options.first_guess == "general" or (options.first_guess == "auto" and not only_fourier):
        parallel = None
    elif options.first_guess == "parallel" and parallel is None:
        parallel = np.ones(experiment.lmax + 1)
    solver = {**options.model_dump(include={"form", "smoothing", "iterations"}), "first_guess": parallel}
    return [
        measure_response(
            probes_of(inputs["sky"], couplings[pair], control),
            gather(inputs, "signal", window, count, pair=pair),
            outer(beams[a], beams[b]),
            **solver,
        )
        for (pair, (a, b)), control in zip(enumerate(experiment.pairs), controls, strict=False)
    ]


def calibration(
    inputs: Inputs, experiment: Experiment, options: Transfer, window: str, signal: int, noise: int
) -> Calibration:
    """From only the first so many `signal` and `noise` realisations, so that adding more leaves it alone."""
    coupling = inputs["coupling"]
    couplings = read_couplings(coupling, len(experiment.pairs))
    return Calibration(
        tuple(experiment.map_names),
        tuple(experiment.pairs),
        couplings[0],
        read_mode_fraction(coupling),
        effective_beams(inputs["sky"], inputs["coverage"]),
        tuple(responses(inputs, experiment, options, window, signal, couplings, parallel_scan(inputs, experiment))),
        mean_noise(inputs, experiment, window, noise)[0],
        couplings,
        read_mode_fractions(coupling),
        *read_split_noise(inputs["data"]),
    )


def meant_independent(inputs: Inputs, experiment: Experiment) -> list[bool]:
    """Whether the noise of each pair's two maps is independent, as far as the config tells."""
    if not experiment.splits:
        return [a != b for a, b in experiment.pairs]
    timeline = Timeline(experiment, inputs["pointing"], inputs.files)
    return [timeline.independent(a, b) for a, b in experiment.pairs]


def mean_noise(inputs: Inputs, experiment: Experiment, window: str, count: int) -> tuple[Average, list[bool]]:
    """From the first `count` realisations of the input `noise`; and for each pair whether it is free of noise."""
    pairs, independent = experiment.pairs, meant_independent(inputs, experiment)
    if count == 0:
        return Average.exact(np.zeros((len(pairs), experiment.nfields**2, experiment.lmax + 1))), independent
    pseudo, draws = gather(inputs, "noise", window, count)[:, :, 0], gather_draws(inputs, "noise", count)
    if experiment.may_share_noise:
        independent = [given and not is_shared(pseudo, pairs, pair, draws) for pair, given in enumerate(independent)]
    else:
        pseudo[:, independent] = 0  # their mean is known to be zero, so its Monte Carlo error is not added
    return Average.of(pseudo, draws=draws), independent
