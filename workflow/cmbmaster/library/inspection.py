"""The evidence for the checks in `checks.catalogue`, from the library's maps."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.master import Analysis
from cmbmaster.analysis.observed import Observation
from cmbmaster.analysis.protocol import Statistics
from cmbmaster.checks.advice import Advice
from cmbmaster.checks.broad_bands import CalibrationAdvice
from cmbmaster.checks.catalogue import MapEvidence, MapFindings, SplitEvidence
from cmbmaster.checks.data_maps import slip_of_units
from cmbmaster.library.arguments import warn
from cmbmaster.library.parts import Parts
from cmbmaster.spectra.splits import nonzero_sample, robust_spread
from cmbmaster.spectra.windows import among

# By how much T may vary, in µK. The CMB in mK varies by 0.1, and a thousand times the CMB by 50,000.
_PLAUSIBLE_SPREADS = 0.3, 2e4


def inspect_map(
    analysis: Analysis,
    statistics: Statistics,
    parts: Parts,
    observation: Observation,
    splits: Sequence[NDArray],
    advice: Advice,
) -> MapFindings:
    """Measure what the checks need of one map, and warn at once if its unit seems wrong.

    Parameters
    ----------
    analysis, statistics
        Those of all the maps.
    parts, observation
        What describes this one.
    splits
        Its splits (component, pixel) in µK, or the whole map alone.
    advice
        The words of the remedies.
    """
    name, calibration = observation.name, statistics.calibration
    index = calibration.map_names.index(name)
    pair = calibration.pairs.index((index, index))
    pseudo, kernel, beam = statistics.data[pair], calibration.couplings[pair].blocks[0], observation.field.beam[0]
    split_noise = np.zeros_like(pseudo) if calibration.split_noise is None else calibration.split_noise[pair]

    first, *others = splits
    mean = sum(others, first) / len(splits) if others else first
    if analysis.theory is None:
        signal = pseudo[0] - calibration.noise.mean[pair, 0]
        _doubt_spread(name, mean[0])
    else:
        signal = kernel @ (beam**2 * analysis.theory[pair, 0])
        for message in slip_of_units(name, pseudo[0] + split_noise[0], signal, beam, advice):
            warn(message)

    as_given = {f"{name}, split {number}": split for number, split in enumerate(splits)} if others else {name: first}
    evidence = MapEvidence(
        name=name,
        field=observation.field,
        values=mean,
        as_given=as_given,
        unobserved="Set the mask to zero there.",
        pseudo=pseudo,
        signal=signal,
        beam=beam,
        filter_kinds={parts.remove} if parts.remove else set(),
        kernel=kernel,
        white_variance=_white_variance(parts, observation, first.shape),
        splits=_split_evidence(parts, splits, split_noise) if others else None,
    )
    return MapFindings(evidence)


def calibration_advice(parts: Mapping[str, Parts]) -> CalibrationAdvice:
    """What the checks of calibration need to know of some maps, from the `parts` of each by its name."""
    return CalibrationAdvice(
        undo="pass calibration={python} for {name}",
        polarisation="The wrong sign of U does that. If the map has the IAU convention, negate U.",
        applied={name: each.calibration for name, each in parts.items()},
    )


def _doubt_spread(name: str, temperature: NDArray) -> None:
    """With no theory to hold a map against, warn if its `temperature` is nothing like a microwave sky in µK."""
    spread = robust_spread(nonzero_sample(temperature))
    if spread and not _PLAUSIBLE_SPREADS[0] < spread < _PLAUSIBLE_SPREADS[1]:
        warn(
            f"The map {name} varies by {spread:.2g} µK, and the CMB by about 50. Check the units: a map is in µK "
            "unless it has an astropy unit, or the header that is given as wcs has a BUNIT."
        )


def _white_variance(parts: Parts, observation: Observation, shape: tuple[int, ...]) -> NDArray | None:
    """The variance of a map's noise in each pixel, which is 0 if none is given. None if it is no longer white."""
    if observation.noise is None:
        return np.broadcast_to(0.0, shape)
    if parts.processing or parts.footprint.divides_pixel_window:
        return None
    return observation.noise.variance


def _split_evidence(parts: Parts, splits: Sequence[NDArray], noise: NDArray) -> SplitEvidence:
    def differences() -> Iterator[NDArray]:
        for split in splits[1:]:
            yield split - splits[0]

    window = parts.footprint.window
    if parts.rms is None:
        depth = np.ones(len(window.pixels))
    else:
        rms = parts.rms[0, among(parts.footprint.pixels, window.pixels)]
        depth = rms * window.pixelisation.relative_sides(window.pixels)
    return SplitEvidence(differences, noise, depth, shaped=parts.rms is not None)
