"""One detector in one segment: what it sees, and what is done with its samples."""

from dataclasses import dataclass

from cmbmaster.instrument.noise import NoiseModel
from cmbmaster.instrument.systematics import Systematic
from cmbmaster.mapmaking.filters import Filter


@dataclass(frozen=True)
class Stream:
    segment: str
    detector: str
    maps: tuple[int, ...] = (0,)  # the maps that it goes into
    weight: float = 1.0
    weighting_noise: tuple[NoiseModel, ...] = ()  # what generalised least squares takes the noise to be
    filters: tuple[Filter, ...] = ()
    beam: int = 0  # index among the run's distinct beams
    gain: float = 1.0
    pointing_error_arcmin: tuple[float, float] | None = None
    noise: NoiseModel | None = None
    shared_noise: tuple[tuple[str, NoiseModel], ...] = ()
    systematics: tuple[Systematic, ...] = ()
