"""Theory spectra. A sky's spectra are an array (nspectra, lmax + 1) of C_ell in µK², as in `components.THEORY`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.components import theory_spectra, unfolding

# Up to these lmax, by number of fields, CAMB's quick lensing is within 0.1% in TT and EE and about 2% in BB.
_QUICK_LENSING_UP_TO = {1: 2500, 3: 2000}
_ACCURACY_ARGUMENTS = {"lens_potential_accuracy", "max_eta_k", "k_eta_fac", "lens_k_eta_reference"}


def _converged_accuracy(lmax: int) -> int:
    return max(4, math.ceil(lmax / 500))


def needs_accurate_lensing(arguments: Mapping[str, Any], lmax: int, nfields: int) -> bool:
    """Whether lmax is past the reach of the quick settings, and the `arguments` for CAMB leave the accuracy to us."""
    ours = not _ACCURACY_ARGUMENTS & set(arguments) and bool(arguments.get("DoLensing", True))
    return ours and lmax > _QUICK_LENSING_UP_TO[nfields]


def camb_spectra(arguments: Mapping[str, Any], lmax: int, nfields: int = 3) -> dict[str, NDArray]:
    """CAMB's lensed total TT, EE, BB and TE, as C_ell in µK² from ell 0 to beyond lmax.

    `arguments` are those of `camb.set_params`. `nfields` is 1 if only TT need be accurate.
    """
    import camb

    defaults = {"lmax": max(lmax + 200, 1000), "lens_potential_accuracy": 1}
    accuracy, given = _converged_accuracy(lmax), arguments.get("lens_potential_accuracy")
    if needs_accurate_lensing(arguments, lmax, nfields):
        # Lensing draws on multipoles up to 4000 higher. CAMB's own template supplies them up to 8000.
        defaults = {"lmax": lmax + (1500 if lmax <= 4000 else 4000), "lens_potential_accuracy": accuracy}
    elif lmax > _QUICK_LENSING_UP_TO[nfields] and isinstance(given, int | float) and given < accuracy / 2:
        message = f"camb.lens_potential_accuracy is {given}, which loses lensed power at lmax {lmax}."
        warnings.warn(f"{message} Leave it out, or set it to {accuracy}.", InputWarning, stacklevel=2)
    if arguments.get("r"):
        defaults["WantTensors"] = True
    try:
        results = camb.get_results(camb.set_params(**{**defaults, **arguments}))
        total = results.get_cmb_power_spectra(CMB_unit="muK", raw_cl=True, spectra=("total",))["total"]
    except Exception as error:  # CAMB raises many kinds, and all mean that it refuses these parameters
        raise InputError(f"CAMB refuses {dict(arguments)}: {error}. See camb.set_params for the keys.") from None
    return dict(zip(("TT", "EE", "BB", "TE"), total.T, strict=True))


def stack_spectra(spectra: Mapping[str, NDArray], nfields: int, lmax: int, *, lmin: int = 2) -> NDArray:
    """Named spectra as an array, zero below `lmin`, once they are known to describe a Gaussian field.

    `spectra` maps names such as "TE" to C_ell in µK² from ell 0. Those left out are zero, but for TT and EE.
    """
    for name in ("TT", "EE")[: min(nfields, 2)]:
        if name not in spectra:
            raise InputError(f"it has no {name} spectrum; add one, or name the file's columns with `columns`")
    cl = np.zeros((len(theory_spectra(nfields)), lmax + 1))
    for row, name in zip(cl, theory_spectra(nfields), strict=True):
        if name in spectra:
            if len(spectra[name]) <= lmax:
                raise InputError(
                    f"it stops at ell {len(spectra[name]) - 1}, short of lmax {lmax}; "
                    "give a longer spectrum or lower sky.lmax"
                )
            row[lmin:] = spectra[name][lmin : lmax + 1]
    if not cl[0].any():
        raise InputError("its TT is zero at every multipole. Check the order of its columns")
    eigenvalues = np.linalg.eigvalsh(_matrices(np.nan_to_num(cl)))
    for bad, cause in (
        (~np.isfinite(cl).all(axis=0), "it is not finite"),
        (eigenvalues[:, 0] < -1e-6 * np.abs(eigenvalues[:, -1]), "it is negative, or TE, TB or EB is too large"),
    ):
        if bad.any():
            raise InputError(f"it is not a power spectrum at ell {np.argmax(bad)}: {cause}. Check its `columns`")
    return cl


def _matrices(cl: NDArray) -> NDArray:
    nfields = 1 if len(cl) == 1 else 3
    return (unfolding(nfields) @ cl).T.reshape(-1, nfields, nfields)


def spectrum_root(cl: NDArray) -> NDArray:
    """R (nfields, nfields, lmax + 1) in µK with R Rᵀ the spectra `cl`. It is triangular, so T is the same with TQU."""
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
