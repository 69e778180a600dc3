"""What the optimal weights assume of a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation

# The two *parts* of a map are T, and Q with U. These are their components, and equally their fields: T, and E with B.
PARTS = (slice(0, 1), slice(1, 3))

# `noise_filtered` for samples that are filtered and binned. Their noise is R times white, which rounding and filters
# that do not commute can make negative. The square of 0.3 + 0.7 R cannot be, and is within 0.1 of R from 0 to 1.
BINNED = 0.7


class Operator(Protocol):
    """The linear processing R that makes a map of a sky, such as an `ObservationMatrix`."""

    @property
    def pixels(self) -> NDArray:
        """The sorted pixels of the map."""

    @property
    def sky_pixels(self) -> NDArray:
        """The sorted pixels of the sky."""

    def transposed(self, maps: NDArray) -> NDArray:
        """Return Rᵀ @ `maps` (..., component, pixel), as (..., component, sky pixel)."""

    def mixes(self, row_component: int, column_component: int) -> bool:
        """Return whether a component of the sky reaches a component of the map."""


@dataclass(frozen=True, eq=False)
class MapModel:
    """How a map of T, or of T, Q and U, depends on the sky and on its noise.

    Attributes
    ----------
    pixelisation, pixels
        The grid, and the sorted pixels (pixel,) at which maps are given. The sky is sampled at their centres.
    used
        (component, pixel): which values the weights may use. Q and U are used only together.
    terms
        The map is a sum over these of an operator times the sky through a beam (field, ell), pixel window included.
        An operator has all of `pixels`, and None leaves the sky as it is. E and B have one beam.
    variance
        (component, pixel): the white noise in µK², which may be 0.
    noise_filtered
        The white noise has been through (1 - f) + f R, with this f. It is 0 for noise that was added afterwards, 1 for
        filters on maps, and BINNED for filters on samples.
    noise_cl
        (field, ell): further, isotropic noise in µK². It counts as processed like the sky, but has no beam.
    templates
        (template, component, pixel): patterns that get no weight, each in T and in Q and U separately.
    """

    pixelisation: Pixelisation
    pixels: NDArray
    used: NDArray
    terms: Sequence[tuple[NDArray, Operator | None]]
    variance: NDArray
    noise_filtered: float = 0.0
    noise_cl: NDArray | None = None
    templates: NDArray | None = None

    def __post_init__(self) -> None:
        shape = self.ncomp, len(self.pixels)
        if self.ncomp not in (1, 3) or self.used.shape != shape or self.variance.shape != shape:
            raise ValueError(f"`used` is {self.used.shape} and `variance` {self.variance.shape}, for {shape[1]} pixels")
        for beam, operator in self.terms:
            if beam.shape != (self.ncomp, self.lmax + 1) or not np.allclose(beam[1:2], beam[2:3], rtol=1e-9, atol=0):
                raise ValueError(f"expected beams of shape ({self.ncomp}, {self.lmax + 1}), the same for E and B")
            if operator is not None and not np.isin(self.pixels, operator.pixels).all():
                raise ValueError("the operator lacks some of the map's pixels")
        variance = self.variance[self.used]
        if not self.measured_parts or not np.all(np.isfinite(variance) & (variance >= 0)):
            raise ValueError("the weights need pixels to use, with a finite variance of 0 or more")

    @property
    def ncomp(self) -> int:
        """The number of components, and of fields: 1 or 3."""
        return len(self.used)

    @property
    def lmax(self) -> int:
        """The sky's last multipole."""
        return int(self.terms[0][0].shape[-1]) - 1

    @property
    def parts(self) -> range:
        """The indices into PARTS that the map has."""
        return range(1 if self.ncomp == 1 else 2)

    @property
    def measured_parts(self) -> list[int]:
        """The `parts` that have any pixels to use. The weighted alm of another are 0."""
        return [part for part in self.parts if self.usable(part).any()]

    def usable(self, part: int) -> NDArray:
        """Return where (pixel,) the weights may use one part of the map."""
        return np.asarray(self.used[PARTS[part]].all(axis=0))

    @cached_property
    def beam(self) -> NDArray:
        """The root (field, ell) of the sum of the squares of the terms' beams."""
        return np.sqrt(sum(beam**2 for beam, _ in self.terms))

    @cached_property
    def beam_shapes(self) -> NDArray:
        """Each term's beam over `beam`: (term, field, ell)."""
        return np.array([beam / np.where(self.beam > 0, self.beam, 1) for beam, _ in self.terms])

    @cached_property
    def sky_pixels(self) -> NDArray:
        """The sorted pixels of the sky that can reach the map."""
        own = self.pixels[self.used.any(axis=0)]
        return reduce(np.union1d, [own if operator is None else operator.sky_pixels for _, operator in self.terms])

    def mixes(self, part: int, sky_part: int) -> bool:
        """Return whether a part of the sky reaches a part of the map."""
        operators = [operator for _, operator in self.terms if operator is not None]
        rows, columns = range(3)[PARTS[part]], range(3)[PARTS[sky_part]]
        return part == sky_part or any(each.mixes(i, j) for each in operators for i in rows for j in columns)

    def on_the_sky(self, weights: NDArray) -> list[NDArray]:
        """Return each term's Rᵀ @ `weights` (n, component, pixel), as (n, component, sky pixel)."""
        skies = []
        for _, operator in self.terms:
            if operator is None:
                skies.append(moved(weights, self.pixels, self.sky_pixels))
            else:
                sky = operator.transposed(moved(weights, self.pixels, operator.pixels))
                skies.append(moved(sky, operator.sky_pixels, self.sky_pixels))
        return skies

    def on_the_noise(self, weights: NDArray, skies: Sequence[NDArray] | None = None) -> NDArray:
        """Return what `weights` (n, component, pixel) take of each value of the white noise, in units of its rms.

        `skies` is the result of `on_the_sky`, if that is at hand.
        """
        if self.noise_filtered:
            if skies is None:
                skies = self.on_the_sky(weights)
            filtered = skies[0]
            if len(skies) > 1:  # noise has no beam, and on the largest scales neither has the sky
                factors = [beam[:, 2, None].astype(weights.dtype) for beam, _ in self.terms]
                filtered = np.sum([factor * sky for factor, sky in zip(factors, skies, strict=True)], axis=0)
            filtered = moved(filtered, self.sky_pixels, self.pixels)
            weights = (1 - self.noise_filtered) * weights + self.noise_filtered * filtered
        return weights * self._rms.astype(weights.dtype)

    @cached_property
    def _rms(self) -> NDArray:
        """The white noise (component, pixel) in µK, and 0 at unused pixels where it is unknown."""
        return np.sqrt(np.where(np.isfinite(self.variance) & (self.variance > 0), self.variance, 0))


def moved(values: NDArray, pixels: NDArray, onto: NDArray) -> NDArray:
    """Return `values` (..., pixel) at other pixels, with 0 at those that are new. Both lists of pixels are sorted."""
    if np.array_equal(pixels, onto):
        return values
    places = np.minimum(np.searchsorted(pixels, onto), len(pixels) - 1)
    result = values.take(places, axis=-1)
    result *= pixels[places] == onto
    return result
