"""A field whose lowest multipoles are weighted optimally. `spectra.hand_over` describes the statistic that it gives."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.weights import Weights
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.sphere.transforms import alm_degrees, alm_size, cross_spectra

_BATCH = 96  # maps that repay reading the weights once
_BATCH_BYTES = 200e6


class OptimalField(WindowedField):
    """A `plain` field, with its pseudo-alm replaced as far as some `weights` go by the weighted alm times `scales`.

    `scales` is (field, ell). The two kinds of alm may be in different frames, which no spectrum can tell.
    """

    def __init__(self, plain: WindowedField, weights: Weights, scales: NDArray) -> None:
        vars(self).update(vars(plain))
        self._plain = plain
        self._weights = weights
        self._scales = scales[:, alm_degrees(weights.top)]
        self._places = np.flatnonzero(alm_degrees(self.lmax) <= weights.top)

    def transform(self, values: NDArray) -> NDArray:
        """Return the alm (..., ncomp, nalm) of any `values` (..., ncomp, npix), with no filters."""
        alm = self._plain.transform(values)
        alm[..., self._places] = self._weights.alm(values) * self._scales
        return alm

    def at_once(self, fields: int = 1) -> int:
        """Return how many maps are best transformed together, if so many `fields` hold their alm at once."""
        fitting = _BATCH_BYTES // (16 * fields * self.ncomp * max(alm_size(self.lmax), len(self.pixels)))
        return max(self._plain.at_once(fields), int(min(_BATCH, fitting)))

    def temperature_spectra(self) -> NDArray:
        """Return each map's own TT statistic (..., lmax + 1) in µK²."""
        spectra = self._plain.with_map(self.values, filtered=False).temperature_spectra()
        top = self._weights.top
        alms = self._weights.alm(self.values) * self._scales
        for index in np.ndindex(alms.shape[:-2]):
            spectra[index][: top + 1] = cross_spectra(alms[index], alms[index], top)[0, 0]
        return spectra
