"""A stream's filters, prepared for its pointing, in each of the forms that they are applied in."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.filters import Custom, Filter, FourierFilter, Step, mode_gain
from cmbmaster.mapmaking.splines import SplineOperator, lowpass_kernel
from cmbmaster.mapmaking.templates import Templates
from cmbmaster.mapmaking.vectors import VectorTemplates
from cmbmaster.numerics import fourier


class FilterChain:
    """A segment's filters. Gaps are filled first, so that what was flagged cannot spread.

    Detectors of one segment mostly have the same flags and sweeps. They then share what `earlier` has prepared.
    Unless the caller `keeps_gaps`, they are filled only for the filters that would read them.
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
        self._fills = any(keeps_gaps or isinstance(each, FourierFilter | Custom) for each in filters)
        self._steps: dict[bool, list[Step]] = {}
        self._borrows = False
        if filters and earlier and earlier.filters == filters and pointing.moves_with(earlier.pointing):
            if pointing.azimuth_deg is not earlier.pointing.azimuth_deg:
                pointing = replace(pointing, azimuth_deg=earlier.pointing.azimuth_deg)
            self._steps, self._borrows = earlier._steps, True
        self.filters, self.pointing = filters, pointing

    @property
    def is_fourier(self) -> bool:
        """Whether every filter is a gain for each Fourier mode."""
        return all(isinstance(each, FourierFilter) for each in self.filters)

    @property
    def is_convolution(self) -> bool:
        """Whether the whole chain is, which filling a gap is not."""
        return not self.filters or (self.is_fourier and not self.pointing.has_gaps)

    @cached_property
    def splines(self) -> SplineOperator | None:
        """What the filters remove, as an operator on maps, if they are Fourier ones that alter only low frequencies."""
        pointing = self.pointing
        convolution = lowpass_kernel(self.filters, len(pointing), pointing.sample_rate_hz) if self.is_fourier else None
        return SplineOperator(pointing, convolution) if convolution else None

    @property
    def nbytes(self) -> int:
        """What the pointing and all that has been prepared so far take."""
        shared = [self.pointing.azimuth_deg, *(step for each in self._steps.values() for step in each)]
        held = [each for each in (*vars(self.pointing).values(), *vars(self).values()) if each is not shared[0]]
        return sum(getattr(each, "nbytes", 0) for each in held + shared * (not self._borrows))

    def _prepare(self, *, vectors: bool) -> list[Step]:
        pointing, length = self.pointing, len(self.pointing)
        steps: list[Step] = []
        for _, group in groupby(self.filters, key=lambda each: isinstance(each, FourierFilter) or id(each)):
            same = tuple(group)
            if isinstance(first := same[0], Custom):
                steps.append(first.prepare(pointing))
            elif not isinstance(first, FourierFilter):
                steps.append((VectorTemplates if vectors else Templates)(*first.templates(pointing), pointing.good))
            elif vectors and (convolution := lowpass_kernel(same, length, pointing.sample_rate_hz)):
                steps.append(convolution.subtract_from)
            else:
                steps.append(partial(_convolve, same, pointing.sample_rate_hz))
        return steps

    def __call__(self, tod: NDArray, *, vectors: bool = False) -> NDArray:
        """Filter `tod` (samples, lanes), which may be overwritten. With `vectors` it is float32 (samples, WIDTH)."""
        if vectors not in self._steps:
            self._steps[vectors] = self._prepare(vectors=vectors)
        if self._fills and self.pointing.has_gaps:
            kernels.fill_gaps(tod, self.pointing.good)
        for step in self._steps[vectors]:
            tod = step(tod)
        return tod


def _convolve(filters: tuple[Filter, ...], sample_rate_hz: float, tod: NDArray) -> NDArray:
    return np.ascontiguousarray(fourier.convolve(tod, mode_gain(filters, len(tod), sample_rate_hz) / len(tod)))
