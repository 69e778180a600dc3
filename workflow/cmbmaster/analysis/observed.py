"""Maps that are held in memory, and the skies and noise that are passed through their processing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Estimator, Maps, Pairs
from cmbmaster.mapmaking.map_filters import Projection
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_skies
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.transfer import remove_sample_variance
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.sphere.transforms import Patch, alm_degrees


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
    """

    name: str
    field: WindowedField
    fits: Sequence[Projection]
    templates: int
    noise: WhiteNoise | None
    observe: Callable[[NDArray], NDArray]


def observe_skies(
    estimator: Estimator, observations: Sequence[Observation], pairs: Pairs, cl: NDArray, count: int
) -> tuple[NDArray, NDArray]:
    """Measure `count` sets of pure T, E and B skies shaped like `cl` (theory spectrum, ell), as the maps see them.

    Returns their spectra (pair, realisation, sky spectrum, spectrum, ell) in µK², and those of the same skies with the
    first map's beam, through the windows alone.
    """
    fields = [observation.field for observation in observations]
    ncomp, lmax = fields[0].ncomp, fields[0].lmax
    skies = probe_skies(cl)
    sphere = Patch.whole(fields[0].window.pixelisation)
    degrees = alm_degrees(lmax)

    processed, controls = np.empty((2, len(pairs), count, ncomp**2, ncomp**2, lmax + 1), np.float32)
    for number in range(count):
        alm = skies.draw([Seed(0, "signal", number)], "sky").reshape(ncomp, ncomp, -1)
        seen: list[list[NDArray]] = []
        unprocessed: list[list[NDArray]] = []
        for observation in observations:
            pure = sphere.synthesise((alm * observation.field.beam[:, degrees]).astype(np.complex64), lmax)
            if not unprocessed:
                unprocessed = [[pure[None][..., field.pixels]] for field in fields]
            maps = np.array([observation.observe(sky) for sky in pure])
            seen.append([maps[None]])
        processed[:, number] = estimator.measure(Maps(seen)).spectra[0]
        controls[:, number] = estimator.measure(Maps(unprocessed, filtered=False)).spectra[0]
    return processed, controls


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
