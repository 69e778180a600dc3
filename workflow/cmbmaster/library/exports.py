"""The library's bandpowers in the SACC files that the workflow writes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cmbmaster.analysis.master import BinnedAnalysis
from cmbmaster.errors import InputError
from cmbmaster.formats.bandpasses import HIGHEST_GHZ, LOWEST_GHZ, Passband, read_bandpass
from cmbmaster.formats.sacc import write_sacc
from cmbmaster.formats.sacc_layouts import write_bbpower, write_mflike
from cmbmaster.library.arguments import number


def passbands_of(frequencies: Any, names: Sequence[str]) -> dict[str, Passband]:
    """The passband of each of `names`, from its frequency in GHz or its bandpass's file. Empty for no `frequencies`."""
    if frequencies is None:
        return {}
    if not isinstance(frequencies, Mapping) or set(frequencies) != set(names):
        raise InputError(f"frequencies must map each of {list(names)} to a frequency in GHz or to a bandpass's file")
    passbands = {}
    for name in names:
        given = frequencies[name]
        if isinstance(given, str | os.PathLike):
            passbands[name] = read_bandpass(os.fspath(given))
        else:
            ghz = number(given, "GHz", f"the frequency of {name} in GHz", HIGHEST_GHZ, LOWEST_GHZ)
            passbands[name] = Passband.at(ghz)
    return passbands


def write_layouts(folder: Path, binned: BinnedAnalysis, passbands: Mapping[str, Passband]) -> list[Path]:
    """Write the bandpowers into `folder` in every layout that suits them, and return the paths.

    That of mflike needs `passbands`, and that of BBPower needs polarisation too.
    """
    result = binned.bandpowers
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "bandpowers.sacc.fits"]
    write_sacc(paths[0], result)
    if passbands:
        paths.append(folder / "mflike.sacc.fits")
        write_mflike(paths[1], result, passbands, binned.fiducial_by_pair)
    if passbands and len(result.theory_spectra) > 1:
        paths += [folder / f"{stem}.sacc.fits" for stem in ("bbpower", "bbpower_noise", "bbpower_fiducial")]
        write_bbpower(paths[2:], result, passbands, binned.fiducial_by_pair, binned.held_noise)
    return paths
