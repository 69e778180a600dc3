"""Bandpowers as a SACC file. docs/sacc.md describes what it holds."""

from pathlib import Path

import numpy as np
import sacc
from numpy.typing import NDArray

import cmbmaster
from cmbmaster.atomic import replacing
from cmbmaster.spectra.bandpowers import Bandpowers

LEAKAGE = "leakage"  # no map's tracer has this name, as theirs end in the spin
_KINDS = {
    "monte_carlo": "sample covariance of the realisations, with no correction for their number",
    "analytic": "analytic Gaussian covariance",
    "hybrid": "analytic Gaussian covariance, corrected by the realisations",
}


def write_sacc(path: Path, result: Bandpowers) -> None:
    """Write the constrained bands of `result`, in their order: Dl in µK², with windows on C_ell and covariance."""
    bands, file = result.select(), sacc.Sacc()
    for a, b, spectrum in dict.fromkeys(zip(bands.map_a, bands.map_b, bands.spectrum, strict=True)):
        _add_spectrum(file, bands, str(a), str(b), str(spectrum))
    file.metadata.update(
        creator=f"cmbmaster {cmbmaster.__version__}",
        quantity="D_ell = ell (ell + 1) C_ell / 2 pi, with noise, beam, pixel window and filters taken out",
        units="uK^2",
        windows="expected value = window.weight.T @ C_ell[window.values], with C_ell (not D_ell) in uK^2",
        realisations=len(bands.realisations),
        **({"independent_realisations": bands.worth} if bands.draws else {}),
    )
    if len(bands.theory_spectra) > 1:
        _add_leakage(file, bands)
    if len(bands):
        covariance, file.metadata["covariance"] = described_covariance(bands)
        file.add_covariance(covariance)
    with replacing(Path(path)) as scratch:
        file.save_fits(str(scratch))


def described_covariance(bands: Bandpowers) -> tuple[NDArray, str]:
    """The best covariance (band, band) of Dl in µK⁴ that `bands` have, and what it is."""
    added = bands.added_covariance
    more = "" if added is None else "; plus the errors of beams, calibration or simulations that the config asks for"
    if bands.has_covariance:
        return bands.covariance, _KINDS[bands.covariance_kind] + more
    variances = np.diag(bands.error_analytic**2) + (0 if added is None else added)
    return variances, f"analytic variances only: correlations between bands are left out{more}"


def ascii_name(map_name: str) -> str:
    """A map's name as FITS can hold it."""
    return map_name.encode("ascii", "backslashreplace").decode()


def _tracer(file: sacc.Sacc, map_name: str, field: str, nell: int) -> str:
    """Add the tracer of a map's field if it is new, and return its name."""
    spin, quantity = (0, "cmb_temperature") if field == "T" else (2, "cmb_polarization")
    name = f"{ascii_name(map_name)}_s{spin}"
    if name not in file.tracers:
        file.add_tracer(
            "Map", name, quantity=quantity, spin=spin, ell=np.arange(nell), beam=np.ones(nell), map_unit="uK_CMB"
        )
    return name


def own_index(bands: Bandpowers, spectrum: str) -> int:
    """The theory spectrum that a reported one estimates: ET estimates TE."""
    return bands.theory_spectra.index(spectrum if spectrum in bands.theory_spectra else spectrum[::-1])


def _add_spectrum(file: sacc.Sacc, bands: Bandpowers, a: str, b: str, spectrum: str) -> None:
    rows = np.flatnonzero((bands.map_a == a) & (bands.map_b == b) & (bands.spectrum == spectrum))
    nell = bands.windows.shape[-1]
    tracers = _tracer(file, a, spectrum[0], nell), _tracer(file, b, spectrum[1], nell)
    window = sacc.BandpowerWindow(np.arange(nell), bands.windows[rows, own_index(bands, spectrum)].T)
    for column, row in enumerate(rows):
        file.add_data_point(
            f"cl_{spectrum.lower().replace('t', '0')}",
            tracers,
            float(bands.Dl[row]),
            ell=float(bands.ell_eff[row]),
            window=window,
            window_ind=column,
            ell_min=int(bands.ell_min[row]),
            ell_max=int(bands.ell_max[row]),
            noise=float(bands.noise[row]),
            band=int(row),
        )


def _add_leakage(file: sacc.Sacc, bands: Bandpowers) -> None:
    """SACC gives a point one window. Those from the other spectra go in a tracer, which it reads and writes back."""
    leakage, nell = bands.windows.copy(), bands.windows.shape[-1]
    for row, spectrum in zip(leakage, bands.spectrum, strict=True):
        row[own_index(bands, str(spectrum))] = 0
    columns = {name: leakage[:, index].T for index, name in enumerate(bands.theory_spectra)}
    file.add_tracer("Map", LEAKAGE, spin=0, ell=np.arange(nell), beam=np.ones(nell), beam_extra=columns)
    file.metadata["leakage"] = (
        f"for each theory spectrum XY add tracers['{LEAKAGE}'].beam_extra[XY][:, band].T @ C_ell[XY], "
        "where band is each point's tag of that name"
    )
