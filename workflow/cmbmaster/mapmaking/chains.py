"""A stream's filters, prepared for its pointing, in each of the forms that they are applied in."""

from functools import cached_property, partial
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.filters import Custom, Filter, FourierFilter, Step, mode_gain
from cmbmaster.mapmaking.sample_templates import SampleTemplates
from cmbmaster.mapmaking.splines import SplineOperator, lowpass_kernel
from cmbmaster.mapmaking.vectors import VectorTemplates
from cmbmaster.numerics import fourier


class FilterChain:
    """Applies a stream's filters in order. Gaps are filled first, so that what was flagged cannot spread.

    Parameters
    ----------
    filters, pointing
        The stream's filters, and the pointing that they are prepared for when they are first used.
    earlier
        The chain of the stream before. Detectors of one segment mostly have the same flags and sweeps, and this chain
        then uses what that one has prepared.
    keeps_gaps
        Whether the caller may read the samples in the gaps. If not, they are filled only for filters that read them.
    """

    filters: tuple[Filter, ...]
    pointing: Pointing

    def __init__(
        self,
        filters: tuple[Filter, ...],
        pointing: Pointing,
        earlier: "FilterChain | None" = None,
        *,
        keeps_gaps: bool = True,
    ) -> None:
        self._fills_gaps = any(keeps_gaps or isinstance(each, FourierFilter | Custom) for each in filters)
        self._steps: dict[bool, list[Step]] = {}  # by whether they take vectors
        self._borrows = False
        if filters and earlier and earlier.filters == filters and pointing.moves_with(earlier.pointing):
            self._steps = earlier._steps
            self._borrows = True
        self.filters = filters
        self.pointing = pointing

    def acts_like(self, other: "FilterChain") -> bool:
        """Return whether another chain is known to do the same, as the two use what one of them prepared."""
        return self._steps is other._steps

    @property
    def is_fourier(self) -> bool:
        """Whether every filter is a gain for each Fourier mode."""
        return all(isinstance(each, FourierFilter) for each in self.filters)

    @property
    def is_convolution(self) -> bool:
        """Whether the whole chain is a gain for each Fourier mode. It is not if it has gaps to fill."""
        return not self.filters or (self.is_fourier and not self.pointing.has_gaps)

    @cached_property
    def splines(self) -> SplineOperator | None:
        """What the filters remove, as an operator on maps, if they are Fourier ones that alter only low frequencies."""
        if not self.is_fourier:
            return None
        convolution = lowpass_kernel(self.filters, len(self.pointing), self.pointing.sample_rate_hz)
        if convolution is None:
            return None
        return SplineOperator(self.pointing, convolution)

    @property
    def nbytes(self) -> int:
        """The memory of the pointing and of all that is prepared so far, but for what an earlier chain lends."""
        azimuth_deg = self.pointing.azimuth_deg
        attributes = [*vars(self.pointing).values(), *vars(self).values()]
        held = [each for each in attributes if each is not azimuth_deg]
        if not self._borrows:
            held.append(azimuth_deg)
            for steps in self._steps.values():
                held += steps
        return sum(getattr(each, "nbytes", 0) for each in held)

    def __call__(self, tod: NDArray) -> NDArray:
        """Return `tod` (samples, lanes) filtered. It may be overwritten. Streams of vectors have quicker filters."""
        vectors = kernels.is_wide(tod)
        if vectors not in self._steps:
            self._steps[vectors] = self._prepare(vectors)
        if self._fills_gaps and self.pointing.has_gaps:
            kernels.fill_gaps(tod, self.pointing.good)
        for step in self._steps[vectors]:
            tod = step(tod)
        return tod

    def _prepare(self, vectors: bool) -> list[Step]:
        """Turn the filters into steps. Fourier filters that follow each other make one step."""
        steps = []
        for are_fourier, neighbours in groupby(self.filters, key=lambda each: isinstance(each, FourierFilter)):
            if are_fourier:
                steps.append(self._fourier_step(tuple(neighbours), vectors))
            else:
                steps += [self._other_step(each, vectors) for each in neighbours]
        return steps

    def _fourier_step(self, filters: tuple[Filter, ...], vectors: bool) -> Step:
        rate_hz = self.pointing.sample_rate_hz
        if vectors:
            convolution = lowpass_kernel(filters, len(self.pointing), rate_hz)
            if convolution is not None:
                return convolution.subtract_from
        return partial(_convolve, filters, rate_hz)

    def _other_step(self, chosen: Filter, vectors: bool) -> Step:
        assert not isinstance(chosen, FourierFilter)
        if isinstance(chosen, Custom):
            return chosen.prepare(self.pointing)
        labels, basis = chosen.templates(self.pointing)
        if vectors:
            return VectorTemplates(labels, basis, self.pointing.good)
        return SampleTemplates(labels, basis, self.pointing.good)


def _convolve(filters: tuple[Filter, ...], sample_rate_hz: float, tod: NDArray) -> NDArray:
    """Apply Fourier filters to `tod` (samples, lanes) by FFT."""
    gain = mode_gain(filters, len(tod), sample_rate_hz)
    return np.ascontiguousarray(fourier.convolve(tod, gain / len(tod)))
