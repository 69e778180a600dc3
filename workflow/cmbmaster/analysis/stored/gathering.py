"""The spectra of a run's realisations, gathered from their batches into the transfer function and the mean noise."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.calibration import ProbeSkies, mean_noise
from cmbmaster.analysis.stored.weights import probed_couplings, read_rows
from cmbmaster.config.analysis import Transfer
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import NotchFilter, PassFilter
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs
from cmbmaster.spectra.averages import Average, Draws
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.estimator import Calibration
from cmbmaster.spectra.response import Response
from cmbmaster.store.draws import rows_of
from cmbmaster.store.splits import read_split_noise
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_mode_fraction
from cmbmaster.store.windows import read_couplings, read_mode_fractions


def gather(
    inputs: Inputs, kind: str, window: str, count: int, array: str = "pseudo_cl", pair: int | None = None
) -> NDArray:
    """Read the spectra of some realisations, in µK², along a first axis.

    Parameters
    ----------
    kind
        The input that holds their batches, such as "signal".
    window
        The name of the window that they were measured through.
    count
        How many of the first realisations to read. Siblings that are worth less than one come in greater numbers.
    array
        "pseudo_cl", "control_cl" or "null_cl".
    pair
        The one pair of maps to read, which then has no axis. All by default.
    """
    parts = []
    for numbers, store in inputs.batches(kind):
        rows, _, _ = rows_of(store, numbers, range(count))
        parts.append(store.read(f"{array}_{window}", rows if pair is None else (rows, pair)))
    return np.concatenate(parts)


def gather_draws(inputs: Inputs, kind: str, count: int) -> Draws:
    """Which of the realisations that `gather` reads are siblings."""
    return Draws.joined([rows_of(store, numbers, range(count))[2] for numbers, store in inputs.batches(kind)])


def gather_by_pair(
    inputs: Inputs, kind: str, window: str, count: int, npairs: int, array: str = "pseudo_cl"
) -> Iterator[NDArray]:
    """What `gather` reads for each of `npairs` pairs of maps, one at a time."""
    _, first_batch = next(inputs.batches(kind))
    if array == "control_cl" and len(first_batch.shape(f"{array}_{window}")) == 4:  # one serves maps that are alike
        return repeat(gather(inputs, kind, window, count, array), npairs)
    return (gather(inputs, kind, window, count, array, pair) for pair in range(npairs))


def effective_beams(sky: Store, coverage: Store) -> NDArray:
    """Each map's beam (map, field, ell): the mean of its detectors' beams, by their weight in it."""
    return np.tensordot(coverage["share"], sky["bl"][sky.attrs["beam_of"]], axes=1)


def read_probe_skies(
    sky: Store, pairs: Sequence[tuple[int, int]], couplings: Sequence[Coupling], beams: NDArray
) -> ProbeSkies:
    """The skies that measure the response of a run, which are shaped like the theory in its store `sky`."""
    return ProbeSkies(sky["cl"], pairs, couplings, beams, control_beam=sky["bl"][0])


class WindowRealisations:
    """The signal and noise realisations of a run, as seen through the `window` of this name.

    `inputs` must have the stores sky, coverage and pointing, and the batches of those kinds that are asked for.
    """

    def __init__(self, inputs: Inputs, experiment: Experiment, window: str) -> None:
        self._inputs = inputs
        self._experiment = experiment
        self._window = window

    def responses(
        self, count: int, options: Transfer, couplings: Sequence[Coupling], parallel: NDArray | None
    ) -> tuple[Response, ...]:
        """Each pair's response to the sky, from the first `count` signal realisations.

        `parallel` (ell,) is the transfer function of parallel scans, if Fourier filters act on the samples.
        """
        inputs, experiment = self._inputs, self._experiment
        npairs = len(experiment.pairs)
        if count == 0:
            return (Response.unfiltered(experiment.nfields, experiment.lmax),) * npairs

        processed = gather_by_pair(inputs, "signal", self._window, count, npairs)
        controls: Iterator[NDArray | None] = repeat(None, npairs)
        if options.control_variates and experiment.knows_skies("signal"):
            controls = gather_by_pair(inputs, "signal", self._window, count, npairs, "control_cl")

        solver = options.model_dump(include={"form", "smoothing", "iterations"})
        solver["first_guess"] = self._first_guess(options, parallel)
        beams = effective_beams(inputs["sky"], inputs["coverage"])
        skies = read_probe_skies(inputs["sky"], experiment.pairs, couplings, beams)
        return skies.responses(processed, controls, solver)

    def mean_noise(self, count: int) -> tuple[Average, list[bool]]:
        """The mean of the first `count` noise realisations, and for each pair whether its maps share no noise."""
        inputs, experiment = self._inputs, self._experiment
        independent = source_for(experiment).independent_pairs(inputs)
        if count == 0:
            shape = len(experiment.pairs), experiment.nfields**2, experiment.lmax + 1
            return Average.exact(np.zeros(shape)), independent
        spectra = gather(inputs, "noise", self._window, count)[:, :, 0]
        draws = gather_draws(inputs, "noise", count)
        return mean_noise(spectra, draws, experiment.pairs, independent, may_share=experiment.may_share_noise)

    def calibration(self, signal: int, noise: int, options: Transfer) -> Calibration:
        """The calibration from only the first so many `signal` and `noise` realisations, which more do not change.

        The inputs must also have the window's stores coupling and data. That of an optimal window is its weights'.
        """
        inputs, experiment = self._inputs, self._experiment
        coupling = inputs["coupling"]
        optimal = read_rows(inputs["data"])
        couplings = probed_couplings(read_couplings(coupling, len(experiment.pairs)), optimal)
        parallel = source_for(experiment).parallel_scan_transfer(inputs)
        return Calibration(
            tuple(experiment.map_names),
            tuple(experiment.pairs),
            couplings[0],
            read_mode_fraction(coupling),
            effective_beams(inputs["sky"], inputs["coverage"]),
            self.responses(signal, options, couplings, parallel),
            self.mean_noise(noise)[0],
            couplings,
            read_mode_fractions(coupling),
            *read_split_noise(inputs["data"]),
            optimal,
        )

    def _first_guess(self, options: Transfer, parallel: NDArray | None) -> NDArray | None:
        """The transfer function (ell,) to start from, or None for the ratio of the spectra."""
        if options.first_guess == "parallel":
            return np.ones(self._experiment.lmax + 1) if parallel is None else parallel
        only_fourier = all(isinstance(step, PassFilter | NotchFilter) for step in self._experiment.filters)
        return parallel if options.first_guess == "auto" and only_fourier else None
