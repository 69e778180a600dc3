"""Declared errors of beams and calibration, as parameters of the model.

Each mode of each error has a parameter θ, whose prior is a unit Gaussian. An error multiplies the sky in its maps by
1 + θ · modes, and leaves their noise as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

_LEAST_FACTOR = 0.01  # no error turns a map's sky over, however far a fit strays


@dataclass(frozen=True, eq=False)
class MapError:
    """An uncertainty that scales some maps together, as independent modes.

    Attributes
    ----------
    maps
        The names of the maps.
    modes
        (mode, lmax + 1): the relative change of the maps at 1σ. It is δb/b for a beam, and a constant for a gain.
    polarisation_only
        Whether T is spared, as it is by an error of the polarisation efficiency.
    """

    maps: tuple[str, ...]
    modes: NDArray
    polarisation_only: bool = False

    def scales(self, name: str, field: str) -> bool:
        """Whether this error scales the `field` "T", "E" or "B" of the map `name`."""
        return name in self.maps and not (self.polarisation_only and field == "T")

    def separates(self, names: Sequence[str]) -> bool:
        """Whether this error scales some of the maps `names` and not others."""
        return len({name in self.maps for name in names}) > 1


@dataclass(frozen=True, eq=False)
class DeclaredErrors:
    """What a fit needs to take a result's errors of beams and calibration as parameters.

    Attributes
    ----------
    errors
        They are independent of each other. There are none if an old store has the term, but not what it was made of.
    term
        (band, band) in µK⁴: their part of the result's `added_covariance`, which a fit takes out again.
    crossed
        For the cross-only estimate, the names of the pairs of maps that it averages. Otherwise empty.
    theory
        (band, lmax + 1) in µK²: what each multipole of the run's theory gives to each band. It is not stored.
    """

    errors: Sequence[MapError]
    term: NDArray
    crossed: Sequence[Sequence[str]] = ()
    theory: NDArray | None = None

    def select(self, keep: NDArray) -> Self:
        """The same for the bands that the mask `keep` (band,) chooses."""
        theory = None if self.theory is None else self.theory[keep]
        return replace(self, term=self.term[np.ix_(keep, keep)], theory=theory)


class Scaling:
    """How the parameters θ (mode,) of the `declared` errors change the expectation of some bands.

    `labels` has the names of each band's two maps and of its spectrum.
    """

    def __init__(self, declared: DeclaredErrors, labels: Sequence[tuple[str, str, str]]) -> None:
        self._errors = errors = declared.errors
        self._modes = np.concatenate([error.modes for error in errors])
        self._error_of_mode = np.repeat(np.arange(len(errors)), [len(error.modes) for error in errors])

        # A spectrum is scaled by each error to the power 0, 1 or 2, and few such sets of powers are distinct. Each
        # has its share (band,) in the bands, which is 0 or 1 except in the cross-only estimate.
        self._shares: dict[tuple[int, ...], NDArray] = {}
        both_ways = [pair for a, b in declared.crossed for pair in ((a, b), (b, a))]
        for row, (map_a, map_b, (x, y)) in enumerate((a, b, tuple(name)) for a, b, name in labels):
            pairs = both_ways or [(map_a, map_b)]
            for a, b in pairs:
                powers = tuple(error.scales(a, x) + error.scales(b, y) for error in errors)
                if powers not in self._shares:
                    self._shares[powers] = np.zeros(len(labels))
                self._shares[powers][row] += 1 / len(pairs)

    def __len__(self) -> int:
        return len(self._modes)

    def of_map(self, theta: NDArray, name: str, field: str) -> NDArray:
        """The factor (ell,) on the `field` "T", "E" or "B" of the map `name`."""
        applies = [error.scales(name, field) for error in self._errors]
        return self._factors(theta)[applies].prod(axis=0)

    def __call__(self, theta: NDArray, by_ell: NDArray) -> tuple[NDArray, NDArray]:
        """The bands' expectation (band,) and its slopes (band, mode), if at θ = 0 it is the sum of `by_ell`.

        `by_ell` (band, ell) is what each multipole of the sky gives to each band.
        """
        factors = self._factors(theta)
        of_mode = factors[self._error_of_mode]
        log_slopes = self._modes / np.where(of_mode > _LEAST_FACTOR, of_mode, np.inf)

        expected = np.zeros(len(by_ell))
        slopes = np.zeros((len(by_ell), len(self)))
        for key, shares in self._shares.items():
            powers, rows = np.array(key), shares > 0
            scaled = by_ell[rows] * shares[rows, None] * (factors ** powers[:, None]).prod(axis=0)
            expected[rows] += scaled.sum(axis=1)
            slopes[rows] += scaled @ log_slopes.T * powers[self._error_of_mode]
        return expected, slopes

    def _factors(self, theta: NDArray) -> NDArray:
        """The factor (error, ell) of each error on the maps that it scales."""
        factors = np.ones((len(self._errors), self._modes.shape[1]))
        np.add.at(factors, self._error_of_mode, theta[:, None] * self._modes)
        return np.maximum(factors, _LEAST_FACTOR)
