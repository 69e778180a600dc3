"""Theory spectra: from CAMB or from named columns to one checked array, and to the root that draws skies.

A sky's spectra are an array (theory spectrum, lmax + 1) of C_ell in µK². Its rows are TT alone, or the six of
`components.THEORY`.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.components import theory_spectra, unfolding

# Up to these lmax, by number of fields, CAMB's quick lensing is within 0.1% in TT and EE and 1 to 3% in BB.
_QUICK_LENSING_UP_TO = {1: 2500, 3: 2000}
_LMAX_FOR_BB = 2500  # lensing makes BB from E at ell near 1000 and beyond
_ACCURACY_ARGUMENTS = {"lens_potential_accuracy", "max_eta_k", "k_eta_fac", "lens_k_eta_reference"}


def camb_spectra(arguments: Mapping[str, Any], lmax: int, nfields: int = 3) -> dict[str, NDArray]:
    """Return CAMB's lensed total TT, EE, BB and TE by name, as C_ell in µK² from ell 0 to beyond `lmax`.

    Parameters
    ----------
    arguments
        Those of `camb.set_params`. Unless they set the accuracy, it is chosen to suit `lmax`.
    nfields
        3, or 1 if only TT need be accurate.
    """
    return camb_parts(arguments, lmax, ("total",), nfields)[0]


def camb_parts(
    arguments: Mapping[str, Any], lmax: int, parts: Sequence[str], nfields: int = 3
) -> list[dict[str, NDArray]]:
    """Return the same as `camb_spectra` for each of some `parts`, by CAMB's names such as "total" and "tensor"."""
    import camb

    settings = {**_camb_defaults(arguments, lmax, nfields), **arguments}
    _warn_of_coarse_lensing(arguments, lmax, nfields)
    try:
        results = camb.get_results(camb.set_params(**settings))
        spectra = results.get_cmb_power_spectra(CMB_unit="muK", raw_cl=True, spectra=parts)
    except Exception as error:  # CAMB raises many kinds, and all mean that it refuses these parameters
        raise InputError(f"CAMB refuses {dict(arguments)}: {error}. See camb.set_params for the keys.") from None
    return [dict(zip(("TT", "EE", "BB", "TE"), spectra[part].T, strict=True)) for part in parts]


def needs_accurate_lensing(arguments: Mapping[str, Any], lmax: int, nfields: int) -> bool:
    """Return whether `camb_spectra` uses slow, accurate lensing for these arguments.

    It does if lmax is past the reach of CAMB's quick settings, and the user has not chosen an accuracy.
    """
    if _ACCURACY_ARGUMENTS & set(arguments) or not arguments.get("DoLensing", True):
        return False
    return lmax > _QUICK_LENSING_UP_TO[nfields]


def lmax_for_lensing(lmax: int, nfields: int) -> int:
    """Return how far a Boltzmann code must go for its lensed spectra to be right up to `lmax`, BB within 1%."""
    if lmax > _QUICK_LENSING_UP_TO[nfields]:
        # Lensing draws on multipoles up to 4000 higher. CAMB's own template supplies them up to 8000.
        return lmax + (1500 if lmax <= 4000 else 4000)
    return _LMAX_FOR_BB if nfields == 3 else lmax + 200


def _converged_accuracy(lmax: int) -> int:
    """Return the `lens_potential_accuracy` at which CAMB's lensed spectra have converged up to `lmax`."""
    return max(4, math.ceil(lmax / 500))


def _camb_defaults(arguments: Mapping[str, Any], lmax: int, nfields: int) -> dict[str, Any]:
    """Return the settings that CAMB gets wherever the user's `arguments` give none."""
    if needs_accurate_lensing(arguments, lmax, nfields):
        defaults = {"lmax": lmax_for_lensing(lmax, nfields), "lens_potential_accuracy": _converged_accuracy(lmax)}
    else:
        defaults = {"lmax": max(lmax + 200, 1000), "lens_potential_accuracy": 1}
    if arguments.get("r"):
        defaults["WantTensors"] = True
    return defaults


def least_lensing_accuracy(lmax: int, nfields: int) -> float:
    """Return the lowest `lens_potential_accuracy` that loses no lensed power that matters up to `lmax`."""
    if lmax > _QUICK_LENSING_UP_TO[nfields]:
        return _converged_accuracy(lmax) / 2
    if nfields == 1:
        return 0
    return 1 if lmax <= 1500 else 2


def _warn_of_coarse_lensing(arguments: Mapping[str, Any], lmax: int, nfields: int) -> None:
    """Warn if the user's own `lens_potential_accuracy` is far too low for `lmax`."""
    given = arguments.get("lens_potential_accuracy")
    needed = _converged_accuracy(lmax)
    reaches_high = lmax > _QUICK_LENSING_UP_TO[nfields]
    if reaches_high and isinstance(given, int | float) and given < least_lensing_accuracy(lmax, nfields):
        warnings.warn(
            f"camb.lens_potential_accuracy is {given}, which loses lensed power at lmax {lmax}. "
            f"Leave it out, or set it to {needed}.",
            InputWarning,
            stacklevel=3,
        )


def stack_spectra(spectra: Mapping[str, NDArray], nfields: int, lmax: int, *, lmin: int = 2) -> NDArray:
    """Return named spectra as one array (theory spectrum, lmax + 1), and refuse any that no Gaussian sky can have.

    The messages of its errors start with "it" or "its", for the caller to name the file or the key.

    Parameters
    ----------
    spectra
        C_ell in µK² from ell 0, by names such as "TE". TT is needed, and EE with polarisation. Others are 0 if absent.
    nfields
        1 for T, or 3 for T, E and B.
    lmin
        The result is zero below this multipole.
    """
    required = ["TT"] if nfields == 1 else ["TT", "EE"]
    for name in required:
        if name not in spectra:
            raise InputError(f"it has no {name} spectrum; add one, or name the file's columns with `columns`")

    names = theory_spectra(nfields)
    cl = np.zeros((len(names), lmax + 1))
    for row, name in zip(cl, names, strict=True):
        if name not in spectra:
            continue
        if len(spectra[name]) <= lmax:
            raise InputError(
                f"it stops at ell {len(spectra[name]) - 1}, short of lmax {lmax}; "
                "give a longer spectrum or lower sky.lmax"
            )
        row[lmin:] = spectra[name][lmin : lmax + 1]
    _require_power_spectra(cl)
    return cl


def _require_power_spectra(cl: NDArray) -> None:
    """Refuse spectra (theory spectrum, ell) with no TT, or that are not a covariance matrix at every ell."""

    def refusal(bad: NDArray, cause: str) -> InputError:
        return InputError(f"it is not a power spectrum at ell {np.argmax(bad)}: {cause}. Check its `columns`")

    if not cl[0].any():
        raise InputError("its TT is zero at every multipole. Check the order of its columns")

    not_finite = ~np.isfinite(cl).all(axis=0)
    if not_finite.any():
        raise refusal(not_finite, "it is not finite")

    eigenvalues = np.linalg.eigvalsh(_matrices(cl))
    negative = eigenvalues[:, 0] < -1e-6 * np.abs(eigenvalues[:, -1])  # with room for a table's rounding
    if negative.any():
        raise refusal(negative, "it is negative, or TE, TB or EB is too large")


def spectrum_root(cl: NDArray) -> NDArray:
    """Return the root R (nfields, nfields, lmax + 1), in µK, for which R Rᵀ is the matrix of the spectra `cl`.

    R is the Cholesky factor, but allows fields with no power. As it is triangular, a seed draws the same T with and
    without polarisation.
    """
    matrices = _matrices(cl).transpose(1, 2, 0)
    root = np.zeros_like(matrices)
    for row in range(len(root)):
        for column in range(row + 1):
            rest = matrices[row, column] - (root[row, :column] * root[column, :column]).sum(axis=0)
            if row == column:
                root[row, row] = np.sqrt(np.maximum(rest, 0))
            else:
                pivot = root[column, column]
                np.divide(rest, pivot, out=root[row, column], where=pivot > 0)
    return root


def _matrices(cl: NDArray) -> NDArray:
    """Return a sky's spectra (theory spectrum, ell) as symmetric matrices (ell, nfields, nfields)."""
    nfields = 1 if len(cl) == 1 else 3
    return (unfolding(nfields) @ cl).T.reshape(-1, nfields, nfields)
