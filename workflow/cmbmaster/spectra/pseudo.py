"""Pseudo-spectra: the spectra of windowed maps, before any correction (Hivon et al. 2002, eqs. 12 and 13).

The data and every realisation are measured alike.
"""

from numpy.typing import NDArray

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
