"""Maps that are held in memory, and the skies and noise that are passed through their processing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.calibration import ProbeSkies
from cmbmaster.analysis.protocol import Estimator, Maps, Pairs
from cmbmaster.mapmaking.map_filters import Projection
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_skies, range_skies
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.transfer import remove_sample_variance
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import among
from cmbmaster.sphere.transforms import Patch, alm_degrees

_BATCH_BYTES = 600 << 20  # of the skies that go through a matrix together
_MOST_AT_ONCE = 32


@dataclass(frozen=True)
class Simulations:
    """The realisations that measure what processing does to the sky and the noise. With none, F is 1.

    Attributes
    ----------
    count
        The number of sets of pure skies, and of draws of the noise.
    solver
        The options of `transfer.solve_transfer`.
    ranges, draws
        Into how many ranges of ell further skies are cut, and how many such skies there are.
    tilted
        The number of skies unlike the theory, which test the result if there is a theory.
    """

    count: int
    solver: Mapping[str, Any]
    ranges: int = 0
    draws: int = 0
    tilted: int = 0


NO_SIMULATIONS = Simulations(0, {})


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """The noise of a map that comes whole, before any processing.

    Attributes
    ----------
    variance
        (component, pixel), in µK² at the pixels of the map's field.
    gain
        By what (spectrum, ell) its spectra exceed those of white noise, if a pixel window is divided out of the map.
    draw
        Gives a realisation of it (component, pixel) at the field's pixels, after and before the map's processing.
        None if the map has no processing.
    """

    variance: NDArray
    gain: NDArray | float = 1.0
    draw: Callable[[np.random.Generator], tuple[NDArray, NDArray]] | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """How one map was made, and how it is analysed.

    Attributes
    ----------
    name
        The map's name.
    field
        Its windows, beam and filters.
    fits
        Those filters, which all fit templates.
    templates
        How many of the templates are the user's, and not the monopole and dipole.
    noise
        The noise to subtract. None if there is none, or if splits measure it.
    observe
        Turns a whole sky (component, pixel) in µK into the map of it at the field's pixels.
    matrix
        If there is one, it does that instead, and is all that was done to the sky after the beam. Its rows are the
        field's pixels.
    """

    name: str
    field: WindowedField
    fits: Sequence[Projection]
    templates: int
    noise: WhiteNoise | None
    observe: Callable[[NDArray], NDArray]
    matrix: ObservationMatrix | None = None


def observe_skies(
    estimator: Estimator, observations: Sequence[Observation], skies: SkyModel, kind: str, count: int
) -> tuple[NDArray, NDArray | None]:
    """Measure `count` realisations of a `kind`, drawn from `skies`, as the maps see them.

    Returns their spectra (realisation, pair, sky spectrum, spectrum, ell) in µK². If the kind has control variates, so
    come those of the same skies with the first map's beam, through the windows alone.
    """
    fields = [observation.field for observation in observations]
    patch = _needed_sky(observations)
    degrees = alm_degrees(skies.lmax)
    step = 1
    if any(observation.matrix for observation in observations):  # it is far quicker for many skies at once
        sky_bytes = 24 * skies.nfields * (len(patch.pixels) + len(degrees))
        step = max(1, min(_MOST_AT_ONCE, _BATCH_BYTES // sky_bytes) // skies.nskies)

    def at(pixels: NDArray, values: NDArray) -> NDArray:
        return values.compress(among(patch.pixels, pixels), axis=-1)

    processed, controls = [], []
    for first in range(0, count, step):
        seeds = [Seed(0, kind, number) for number in range(first, min(first + step, count))]
        alm = skies.draw(seeds, "sky")
        seen: list[list[NDArray]] = []
        unprocessed: list[list[NDArray]] = []
        for observation in observations:
            smoothed = patch.synthesise((alm * observation.field.beam[:, degrees]).astype(np.complex64), skies.lmax)
            shape = len(seeds), skies.nskies, skies.nfields, -1
            if kind != "ranges" and not unprocessed:
                unprocessed = [[at(field.pixels, smoothed).reshape(shape)] for field in fields]
            if observation.matrix:
                maps = observation.matrix(at(observation.matrix.sky_pixels, smoothed))
            else:
                maps = np.array([observation.observe(sky) for sky in smoothed])
            seen.append([maps.reshape(shape)])
        processed.append(estimator.measure(Maps(seen)).spectra.astype(np.float32))
        if unprocessed:
            controls.append(estimator.measure(Maps(unprocessed, filtered=False)).spectra.astype(np.float32))
    return np.concatenate(processed), np.concatenate(controls) if controls else None


def observe_responses(
    estimator: Estimator, observations: Sequence[Observation], probes: ProbeSkies, simulations: Simulations
) -> tuple[Response, ...]:
    """Measure each pair's response on the `probes`, and on any draws of their ranges that the `simulations` have."""
    count, ranges, draws = simulations.count, simulations.ranges, simulations.draws
    processed, controls = observe_skies(estimator, observations, probe_skies(probes.cl), "signal", count)
    assert controls is not None
    responses = probes.responses(processed.swapaxes(0, 1), controls.swapaxes(0, 1), simulations.solver)
    if not draws:
        return responses

    processed, _ = observe_skies(estimator, observations, range_skies(probes.cl, ranges), "ranges", ranges * draws)
    by_pair = np.moveaxis(processed.reshape(draws, ranges, *processed.shape[1:]), 2, 0)
    te_weights = [response.te_weight for response in responses if response.te_weight is not None]
    measured = probes.ranges(by_pair, np.array(te_weights) if te_weights else None)
    return tuple(replace(response, ranges=each) for response, each in zip(responses, measured, strict=True))


def observe_tilted(
    estimator: Estimator, observations: Sequence[Observation], probes: ProbeSkies, cl: NDArray, count: int
) -> NDArray:
    """The spectra (realisation, pair, spectrum, ell) of `count` skies of `cl`, with little of their sample variance."""
    skies = SkyModel.correlated(spectrum_root(cl))
    processed, controls = observe_skies(estimator, observations, skies, "tilted", count)
    assert controls is not None
    purify_b = any(observation.field.purify_b for observation in observations)
    return probes.without_sample_variance(cl, processed[:, :, 0], controls[:, :, 0], purify_b=purify_b)


def _needed_sky(observations: Sequence[Observation]) -> Patch:
    """The pixels at which skies are synthesised: all of them, unless every map has a matrix."""
    pixelisation = observations[0].field.window.pixelisation
    needed = []
    for observation in observations:
        if not observation.matrix:
            return Patch.whole(pixelisation)
        needed += [observation.matrix.sky_pixels, observation.field.pixels]
    return Patch(pixelisation, np.unique(np.concatenate(needed)))


def observe_noise(estimator: Estimator, observations: Sequence[Observation], pairs: Pairs, count: int) -> Average:
    """The mean spectra (pair, spectrum, ell) of the maps' white noise, in µK².

    They have a closed form, unless the map has a processing. That changes the noise as it does the sky, so `count`
    realisations go through it. The closed form then serves as the known mean of their unprocessed twins.
    """
    ncomp, lmax = observations[0].field.ncomp, observations[0].field.lmax
    known = np.zeros((len(pairs), ncomp**2, lmax + 1))
    draws = {}
    for index, observation in enumerate(observations):
        noise = observation.noise
        if noise is not None:
            white = estimator.white_noise(index, observation.fits, noise.variance)
            known[pairs.index((index, index))] = white * noise.gain
            if noise.draw is not None:
                draws[index] = noise.draw
    if not draws:
        return Average.exact(known)

    simulated = [pairs.index((index, index)) for index in draws]
    spectra = np.empty((count, 2, len(simulated), *known.shape[1:]))
    for number in range(count):
        layers = []
        for index, observation in enumerate(observations):
            twins = np.zeros((2, 1, ncomp, len(observation.field.pixels)), np.float32)
            if index in draws:
                twins[:, 0] = draws[index](Seed(0, "noise", number).rng(str(index)))
            layers.append([twins])
        spectra[number] = estimator.measure(Maps(layers)).spectra[:, simulated, 0]

    measured = Average.of(remove_sample_variance(spectra[:, 0], spectra[:, 1], known[simulated]))
    deviations = np.zeros((len(measured.deviations), *known.shape))
    known[simulated] = measured.mean
    deviations[:, simulated] = measured.deviations
    return Average(known, deviations)
