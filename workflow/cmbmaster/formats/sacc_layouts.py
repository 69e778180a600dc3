"""Bandpowers in the SACC layouts that mflike and BBPower read. docs/sacc.md describes them.

Both give a band one window, that of its own spectrum. What the other spectra of the fiducial sky leak into it is
therefore subtracted from its value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import sacc
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.formats.bandpasses import Passband
from cmbmaster.formats.sacc import (
    QUANTITIES,
    ascii_name,
    data_type,
    describe,
    described_covariance,
    spin_of,
    tracer_name,
)
from cmbmaster.spectra.bandpowers import Bandpowers, own_index, spectra_of
from cmbmaster.spectra.components import dl_factor, ordered_spectra

# The fiducial C_ell (spectrum, lmax + 1) in µK² of each pair of maps, by their two names. The spectra are in the order
# of `components.ordered_spectra`.
Skies = Mapping[tuple[str, str], NDArray]


@dataclass(frozen=True)
class _Spectrum:
    """One spectrum in a file: its names there, and the indices of its bands."""

    data_type: str
    tracers: tuple[str, str]
    rows: NDArray


@dataclass(frozen=True)
class _Layout:
    """How a file names and scales the bands."""

    tracers: Mapping[str, tuple[int, Passband]]  # each tracer's spin and passband, by its name
    spectra: Sequence[_Spectrum]
    quantity: str  # "D_ell" or "C_ell"
    scale: NDArray  # (band,): the file holds this times Dl
    ell_factor: NDArray  # (lmax - 1,): the file's windows act on this times C_ell, from ell 2


def write_mflike(path: Path, result: Bandpowers, passbands: Mapping[str, Passband], skies: Skies) -> None:
    """Write the constrained bands of every spectrum for mflike: Dl in µK², with windows on Dl.

    Parameters
    ----------
    path
        The file to write.
    result
        The bandpowers of all pairs of maps.
    passbands
        The passband of each map to write, by its name. Other maps are left out.
    skies
        The fiducial C_ell (spectrum, lmax + 1) in µK² of each pair of maps, whose leakage is subtracted.
    """
    bands = result.select()
    spectra = []
    for (a, b, name), rows in spectra_of(bands).items():
        if a not in passbands or b not in passbands:
            continue
        pair = tracer_name(a, spin_of(name[0])), tracer_name(b, spin_of(name[1]))
        t_first = name[::-1] if name[1] == "T" else name  # mflike tells ET from TE by the tracers alone
        spectra.append(_Spectrum(data_type(t_first), pair, rows))

    spins = (0, 2) if len(bands.theory_spectra) > 1 else (0,)
    tracers = {}
    for name, passband in passbands.items():
        for spin in spins:
            tracers[tracer_name(name, spin)] = spin, passband

    ell = np.arange(2, bands.windows.shape[-1])
    layout = _Layout(tracers, spectra, "D_ell", scale=np.ones(len(bands)), ell_factor=dl_factor(ell))
    _write(path, bands, layout, bands.Dl, _leakage(bands, skies))


def write_bbpower(
    paths: Sequence[Path], result: Bandpowers, passbands: Mapping[str, Passband], skies: Skies, noise: NDArray
) -> None:
    """Write EE, EB, BE and BB for BBPower: C_ell in µK², with windows on C_ell, in the bins where all are constrained.

    Parameters
    ----------
    paths
        The three files to write: of the data, of the noise and of the fiducial sky.
    result
        The bandpowers of all pairs of maps.
    passbands
        The passband of each map to write, by its name. Other maps are left out.
    skies
        The fiducial C_ell (spectrum, lmax + 1) in µK² of each pair of maps, whose leakage is subtracted.
    noise
        The Dl (band of `result`,) in µK² of the noise in the maps, whether or not it had to be subtracted.
    """
    bands = result.select()
    tracers = {ascii_name(name): (2, passband) for name, passband in passbands.items()}
    spectra = _bbpower_spectra(result, list(passbands))
    ell_factor = np.ones(bands.windows.shape[-1] - 2)
    layout = _Layout(tracers, spectra, "C_ell", scale=1 / dl_factor(bands.ell_eff), ell_factor=ell_factor)

    data_path, noise_path, fiducial_path = paths
    leakage = _leakage(bands, skies)
    _write(data_path, bands, layout, bands.Dl, leakage)
    _write(noise_path, bands, layout, noise[result.constrained], 0 * leakage)
    _write(fiducial_path, bands, layout, bands.fiducial, leakage)


def _bbpower_spectra(result: Bandpowers, maps: Sequence[str]) -> list[_Spectrum]:
    """The spectra of E and B between `maps`, in BBPower's order. Their rows count the constrained bands of `result`."""
    wanted = np.isin(result.spectrum, ["EE", "EB", "BE", "BB"])
    wanted &= np.isin(result.map_a, maps) & np.isin(result.map_b, maps)
    lost_bins = result.ell_min[wanted & ~result.constrained]

    bands = result.select()
    rows_of = spectra_of(bands)
    no_rows = np.array([], int)
    spectra = []
    for a, b in combinations_with_replacement(sorted(maps, key=ascii_name), 2):
        for name in ("EE", "EB", "BE", "BB"):
            if a == b and name == "BE":
                continue
            rows = rows_of.get((a, b, name))
            if rows is None:  # the result has the maps the other way round, if at all
                rows = rows_of.get((b, a, name[::-1]), no_rows)
            rows = rows[~np.isin(bands.ell_min[rows], lost_bins)]
            spectra.append(_Spectrum(data_type(name), (ascii_name(a), ascii_name(b)), rows))
    return spectra


def _leakage(bands: Bandpowers, skies: Skies) -> NDArray:
    """The Dl (band,) in µK² that each band takes from the spectra of the fiducial sky other than its own."""
    spectra = ordered_spectra(3)
    leakage = bands.fiducial.copy()
    for row, (a, b, name) in enumerate(zip(bands.map_a, bands.map_b, bands.spectrum, strict=True)):
        own_window = bands.windows[row, own_index(bands, name), 2:]
        leakage[row] -= own_window @ skies[a, b][spectra.index(name), 2:]
    return leakage


def _write(path: Path, bands: Bandpowers, layout: _Layout, dl: NDArray, leakage: NDArray) -> None:
    """Write `dl` less `leakage`, both (band,) in µK², with the windows and the covariance of `bands`."""
    file = sacc.Sacc()
    ell = np.arange(2, bands.windows.shape[-1])
    for name, (spin, passband) in layout.tracers.items():
        file.add_tracer(
            "NuMap",
            name,
            quantity=QUANTITIES[spin],
            spin=spin,
            nu=passband.frequency_ghz,
            bandpass=passband.transmission,
            ell=ell,
            beam=np.ones(len(ell)),
            nu_unit="GHz",
            map_unit="uK_CMB",
        )

    scale = layout.scale
    spectra = [spectrum for spectrum in layout.spectra if len(spectrum.rows)]
    for spectrum in spectra:
        rows = spectrum.rows
        weights = bands.windows[rows, own_index(bands, bands.spectrum[rows[0]]), 2:]
        window = sacc.BandpowerWindow(ell, (scale[rows, None] * weights / layout.ell_factor).T)
        for column, row in enumerate(rows):
            file.add_data_point(
                spectrum.data_type,
                spectrum.tracers,
                float(scale[row] * (dl[row] - leakage[row])),
                ell=float(bands.ell_eff[row]),
                window=window,
                window_ind=column,
                leakage=float(scale[row] * leakage[row]),
            )

    quantity = f"{layout.quantity} in uK^2, less each point's tag leakage. The windows act on {layout.quantity}"
    describe(file, bands, quantity=quantity)
    if spectra:
        order = np.concatenate([spectrum.rows for spectrum in spectra])
        covariance, file.metadata["covariance"] = described_covariance(bands)
        file.add_covariance(covariance[np.ix_(order, order)] * np.outer(scale[order], scale[order]))
    with replacing(Path(path)) as scratch:
        file.save_fits(str(scratch))
