"""The settings of a stream: what one detector sees in one segment, and what is done with its samples."""

from dataclasses import dataclass

from cmbmaster.instrument.noise import NoiseModel
from cmbmaster.instrument.systematics import Systematic
from cmbmaster.mapmaking.filters import Filter


@dataclass(frozen=True)
class Stream:
    """The settings of one detector in one segment. Its samples and its `Pointing` are kept apart.

    Attributes
    ----------
    segment, detector
        Their names, which also tell the stream's random numbers from those of others.
    maps
        The indices of the maps that the stream goes into.
    weight
        The weight of each sample in a binned map.
    weighting_noise
        The models whose sum generalised least squares takes as the stream's noise.
    filters
        What the samples go through, in order.
    beam
        The index of the detector's beam among the distinct beams.
    gain
        The factor on the sky.
    pointing_error_arcmin
        The rms of each sample's error, along the detector's x axis and across it.
    noise
        The noise that the detector has alone.
    shared_noise
        Noise by name. In a segment, all detectors that have a name get the same realisation of it.
    systematics
        Other signals that add to the samples, such as glitches.
    group
        In sibling realisations, the stream's noise takes the sign of this group: see `instrument.siblings`.
    fields
        "T" or "QU" if the samples count for those alone, as after pairing or demodulation.
    """

    segment: str
    detector: str
    maps: tuple[int, ...] = (0,)
    weight: float = 1.0
    weighting_noise: tuple[NoiseModel, ...] = ()
    filters: tuple[Filter, ...] = ()
    beam: int = 0
    gain: float = 1.0
    pointing_error_arcmin: tuple[float, float] | None = None
    noise: NoiseModel | None = None
    shared_noise: tuple[tuple[str, NoiseModel], ...] = ()
    systematics: tuple[Systematic, ...] = ()
    group: int = 0
    fields: str | None = None

    @property
    def has_noise(self) -> bool:
        """Whether the stream has Gaussian noise, of its own or in common with others."""
        return self.noise is not None or bool(self.shared_noise)
