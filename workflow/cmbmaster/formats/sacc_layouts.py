"""Bandpowers in the SACC layouts that mflike and BBPower read. docs/sacc.md describes them.

Both give a band one window, that of its own spectrum. What the other spectra of the fiducial sky leak into it is
therefore subtracted from its value.

`passbands` has those of the maps to write, by name. `skies` has the fiducial C_ell (spectrum, lmax + 1) in µK² of each
pair of maps, by their two names, with the spectra as `components.ordered_spectra` has them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import sacc
from numpy.typing import NDArray

import cmbmaster
from cmbmaster.atomic import replacing
from cmbmaster.formats.bandpasses import Passband
from cmbmaster.formats.sacc import ascii_name, described_covariance, own_index
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import dl_factor, ordered_spectra

Skies = Mapping[tuple[str, str], NDArray]


@dataclass(frozen=True)
class _Spectrum:
    """Some `rows` of the bands, and what a layout calls them."""

    data_type: str
    tracers: tuple[str, str]
    rows: NDArray


@dataclass(frozen=True)
class _Layout:
    """A file holds `scale` (band,) times Dl, and its windows act on `ell_factor` (ell,) times C_ell from ell 2."""

    tracers: Mapping[str, tuple[int, Passband]]  # with the spin
    spectra: Sequence[_Spectrum]
    quantity: str
    scale: NDArray
    ell_factor: NDArray


def write_mflike(path: Path, result: Bandpowers, passbands: Mapping[str, Passband], skies: Skies) -> None:
    """Write the constrained bands of every spectrum as Dl in µK², with windows on Dl."""
    bands, spectra = result.select(), []
    for a, b, name in dict.fromkeys(zip(bands.map_a, bands.map_b, bands.spectrum, strict=True)):
        if a in passbands and b in passbands:
            first, second = (f"{ascii_name(m)}_s{2 * (field != 'T')}" for m, field in zip((a, b), name, strict=True))
            fields = (name[::-1] if name[1] == "T" else name).lower().replace("t", "0")
            spectra.append(_Spectrum(f"cl_{fields}", (first, second), _rows(bands, a, b, name)))
    spins = (0, 2) if len(bands.theory_spectra) > 1 else (0,)
    tracers = {f"{ascii_name(name)}_s{spin}": (spin, band) for name, band in passbands.items() for spin in spins}
    layout = _Layout(tracers, spectra, "D_ell", np.ones(len(bands)), dl_factor(np.arange(2, bands.windows.shape[-1])))
    _write(path, bands, layout, bands.Dl, _leakage(bands, skies))


def write_bbpower(
    paths: Sequence[Path], result: Bandpowers, passbands: Mapping[str, Passband], skies: Skies, noise: NDArray
) -> None:
    """Write EE, EB, BE and BB as C_ell in µK², with windows on C_ell, in the bins where all are constrained.

    `paths` are those of the data, the noise and the fiducial sky. `noise` (band of `result`,) is the Dl of the noise in
    the maps, whether or not it had to be subtracted.
    """
    polarised = np.isin(result.spectrum, ["EE", "EB", "BE", "BB"])
    polarised &= np.isin(result.map_a, list(passbands)) & np.isin(result.map_b, list(passbands))
    bands, lost, spectra = result.select(), result.ell_min[polarised & ~result.constrained], []
    for a, b in combinations_with_replacement(sorted(passbands, key=ascii_name), 2):  # the order in which it asks
        for name in ("EE", "EB", "BB") if a == b else ("EE", "EB", "BE", "BB"):
            rows = np.union1d(_rows(bands, a, b, name), _rows(bands, b, a, name if a == b else name[::-1]))
            rows = rows[~np.isin(bands.ell_min[rows], lost)]
            spectra.append(_Spectrum(f"cl_{name.lower()}", (ascii_name(a), ascii_name(b)), rows))
    tracers = {ascii_name(name): (2, band) for name, band in passbands.items()}
    layout = _Layout(tracers, spectra, "C_ell", 1 / dl_factor(bands.ell_eff), np.ones(bands.windows.shape[-1] - 2))
    leakage = _leakage(bands, skies)
    contents = (bands.Dl, leakage), (noise[result.constrained], 0 * leakage), (bands.fiducial, leakage)
    for path, content in zip(paths, contents, strict=True):
        _write(path, bands, layout, *content)


def _rows(bands: Bandpowers, a: str, b: str, spectrum: str) -> NDArray:
    return np.flatnonzero((bands.map_a == a) & (bands.map_b == b) & (bands.spectrum == spectrum))


def _leakage(bands: Bandpowers, skies: Skies) -> NDArray:
    """The Dl (band,) that each band takes from spectra other than its own."""
    leakage, spectra = bands.fiducial.copy(), ordered_spectra(3)
    for row, (a, b, name) in enumerate(zip(bands.map_a, bands.map_b, bands.spectrum, strict=True)):
        leakage[row] -= bands.windows[row, own_index(bands, name), 2:] @ skies[a, b][spectra.index(name), 2:]
    return leakage


def _write(path: Path, bands: Bandpowers, layout: _Layout, dl: NDArray, leakage: NDArray) -> None:
    file, ell, scale = sacc.Sacc(), np.arange(2, bands.windows.shape[-1]), layout.scale
    for name, (spin, band) in layout.tracers.items():
        file.add_tracer(
            "NuMap",
            name,
            quantity="cmb_polarization" if spin else "cmb_temperature",
            spin=spin,
            nu=band.frequency_ghz,
            bandpass=band.transmission,
            ell=ell,
            beam=np.ones(len(ell)),
            nu_unit="GHz",
            map_unit="uK_CMB",
        )
    spectra = [each for each in layout.spectra if len(each.rows)]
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
    file.metadata.update(
        creator=f"cmbmaster {cmbmaster.__version__}",
        quantity=f"{layout.quantity} in uK^2, less each point's tag leakage. The windows act on {layout.quantity}",
        realisations=len(bands.realisations),
        **({"independent_realisations": bands.worth} if bands.draws else {}),
    )
    if spectra:
        order = np.concatenate([each.rows for each in spectra])
        covariance, file.metadata["covariance"] = described_covariance(bands)
        file.add_covariance(covariance[np.ix_(order, order)] * np.outer(scale[order], scale[order]))
    with replacing(Path(path)) as scratch:
        file.save_fits(str(scratch))
