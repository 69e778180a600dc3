"""The library's bandpowers in the SACC files that the workflow writes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.bandpasses import HIGHEST_GHZ, LOWEST_GHZ, Passband, read_bandpass
from cmbmaster.formats.sacc import write_sacc
from cmbmaster.formats.sacc_layouts import write_bbpower, write_mflike
from cmbmaster.library.arguments import number
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.estimator import Estimator


def passbands_of(frequencies: Any, names: Sequence[str]) -> dict[str, Passband]:
    """From a frequency in GHz or a bandpass's file for each of `names`, or from None."""
    if frequencies is None:
        return {}
    if not isinstance(frequencies, Mapping) or set(frequencies) != set(names):
        raise InputError(f"frequencies must map each of {list(names)} to a frequency in GHz or to a bandpass's file")
    return {
        name: read_bandpass(os.fspath(given))
        if isinstance(given := frequencies[name], str | os.PathLike)
        else Passband.at(number(given, "GHz", f"the frequency of {name} in GHz", HIGHEST_GHZ, LOWEST_GHZ))
        for name in names
    }


def write_layouts(
    folder: Path, result: Bandpowers, estimator: Estimator, sky: NDArray, passbands: Mapping[str, Passband]
) -> list[Path]:
    """Write every layout that suits, and give the paths. `sky` (pair, spectrum, ell) is the result's fiducial."""
    calibration, names = estimator.calibration, estimator.calibration.map_names
    count = 1 if not passbands else 2 if calibration.coupling.nfields == 1 else 5
    stems = ("bandpowers", "mflike", "bbpower", "bbpower_noise", "bbpower_fiducial")
    paths = [folder / f"{stem}.sacc.fits" for stem in stems[:count]]
    skies = {(names[a], names[b]): cl for (a, b), cl in zip(calibration.pairs, sky, strict=True)}
    folder.mkdir(parents=True, exist_ok=True)
    write_sacc(paths[0], result)
    if count > 1:
        write_mflike(paths[1], result, passbands, skies)
    if count > 2:
        weights = np.array([each.weights for each in every_spectrum(calibration)])
        noise = np.tensordot(weights, estimator.held_noise[..., estimator.bins.reported], axes=2).ravel()
        write_bbpower(paths[2:], result, passbands, skies, noise)
    return paths
