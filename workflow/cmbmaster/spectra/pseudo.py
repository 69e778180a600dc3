"""Pseudo-spectra: the spectra of windowed maps, before any correction (Hivon et al. 2002, eqs. 12 and 13).

The data and every realisation are measured alike.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.splits import Splits, SplitSpectra, split_spectra
from cmbmaster.spectra.windowed_field import WindowedField, require_alike
from cmbmaster.sphere.transforms import cross_spectra


def pseudo_spectra(a: WindowedField, b: WindowedField) -> NDArray:
    """Return the float64 spectra (ncomp², lmax + 1) in µK² between two fields' windowed maps.

    They are TT alone, or TT TE TB ET EE EB BT BE BB. Stacks of maps give every pairing: the leading axes of `a` come
    first in the result, and then those of `b`.
    """
    require_alike(a, b)
    left = a.alm.reshape(-1, a.alm.shape[-1])
    right = left if b is a else b.alm.reshape(-1, b.alm.shape[-1])
    crossed = cross_spectra(left, right, a.lmax)

    # From (map of a, field, map of b, field, ell) to (maps of a..., maps of b..., spectrum, ell).
    crossed = crossed.reshape(len(left) // a.ncomp, a.ncomp, -1, b.ncomp, a.lmax + 1)
    return crossed.transpose(0, 2, 1, 3, 4).reshape(*a.alm.shape[:-2], *b.alm.shape[:-2], a.ncomp**2, -1)


def split_alm(field: WindowedField, maps: Iterable[NDArray]) -> NDArray:
    """The complex64 pseudo-alm (n, ncomp, nalm) of n maps (ncomp, npix) at the field's pixels, held one at a time."""

    def transformed(values: NDArray) -> NDArray:
        return field.with_map(values).alm.astype(np.complex64, copy=False)

    return np.array(list(map(transformed, maps)))


class Measurer:
    """Measures batches of realisations of several maps.

    Parameters
    ----------
    fields
        One for each map, with no values yet. Maps that are analysed alike should share one.
    pixels
        (npix,), sorted: where the maps are given. They must include every field's.
    splits
        How the maps are split, if any is.
    """

    def __init__(self, fields: Sequence[WindowedField], pixels: NDArray, splits: Splits | None = None) -> None:
        self._splits = splits
        self._fields, self._inside = fields, {field: np.searchsorted(pixels, field.pixels) for field in set(fields)}
        for field, inside in self._inside.items():
            if not np.array_equal(pixels.take(inside, mode="clip"), field.pixels):
                raise ValueError("the window reaches outside the maps")

    def __call__(self, maps: NDArray, pairs: Sequence[tuple[int, int]], *, filtered: bool = True) -> NDArray:
        """Spectra (realisation, pair, sky spectrum, spectrum, ell) of maps (realisation, sky, map, comp, pix) in µK.

        With one sky to a realisation that axis has length 1. With pure T, E and B skies it has their nine
        pairings. `pairs` are indices of maps, which may stop short of the fields. The fields' filters act if
        `filtered`.
        """
        count, nskies, nmaps, ncomp, _ = maps.shape
        batches = [
            field.with_map(maps[:, :, index].take(self._inside[field], axis=-1), filtered=filtered)
            for index, field in zip(range(nmaps), self._fields[:nmaps], strict=True)
        ]
        if nskies == nmaps == ncomp == 1:
            return batches[0].temperature_spectra()[:, None, None]
        spectra = np.empty((count, len(pairs), nskies**2, ncomp**2, batches[0].lmax + 1))
        step = max(1, min(batch.at_once(nmaps) for batch in batches) // nskies)
        for first in range(0, count, step):
            held = [batch.with_map(batch.values[first : first + step], filtered=False) for batch in batches]
            for index, result in enumerate(spectra[first : first + step]):
                for row, (a, b) in zip(result, pairs, strict=True):
                    one = held[a].member(index)
                    row[:] = pseudo_spectra(one, one if a == b else held[b].member(index)).reshape(row.shape)
        return spectra

    def has_differences(self, maps: NDArray) -> bool:
        """Whether the maps are followed by the differences of their splits, and so are for `of_splits`."""
        return maps.shape[2] > len(self._fields)

    def of_splits(self, maps: NDArray, pairs: Sequence[tuple[int, int]]) -> SplitSpectra:
        """Of one realisation (map and then difference, comp, pix) in µK."""
        assert self._splits is not None
        count, alms = len(self._fields), []
        for index, field in enumerate(self._fields):
            rows = [index, *(count + place for place in self._splits.differences(index))]
            alms.append(split_alm(field, (maps[row].take(self._inside[field], axis=-1) for row in rows)))
        return split_spectra(alms, pairs, self._splits, self._fields[0].lmax)

    def unfiltered(self, skies: NDArray, pairs: Sequence[tuple[int, int]]) -> NDArray:
        """The spectra of `skies` (realisation, sky, 1, comp, pix) through the windows alone, with no filters.

        They have the axis of `pairs` only if the fields differ.
        """
        if len(self._inside) == 1:
            return self(skies, [(0, 0)], filtered=False)[:, 0]
        return self(
            np.broadcast_to(skies, (*skies.shape[:2], len(self._fields), *skies.shape[3:])), pairs, filtered=False
        )
