"""Bandpowers as a SACC file. docs/sacc.md describes what it holds."""

from pathlib import Path

import numpy as np
import sacc
from numpy.typing import NDArray

import cmbmaster
from cmbmaster.atomic import replacing
from cmbmaster.spectra.bandpowers import Bandpowers, own_index, spectra_of

LEAKAGE = "leakage"  # no map's tracer has this name, as theirs end in the spin
QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}  # of a tracer, by its spin
_KINDS = {
    "monte_carlo": "sample covariance of the realisations, with no correction for their number",
    "analytic": "analytic Gaussian covariance",
    "hybrid": "analytic Gaussian covariance, corrected by the realisations",
}


def write_sacc(path: Path, result: Bandpowers) -> None:
    """Write the constrained bands of `result`, in their order: Dl in µK², with windows on C_ell and covariance."""
    bands = result.select()
    file = sacc.Sacc()
    for (a, b, spectrum), rows in spectra_of(bands).items():
        _add_spectrum(file, bands, rows, a, b, spectrum)
    describe(
        file,
        bands,
        quantity="D_ell = ell (ell + 1) C_ell / 2 pi, with noise, beam, pixel window and filters taken out",
        units="uK^2",
        windows="expected value = window.weight.T @ C_ell[window.values], with C_ell (not D_ell) in uK^2",
    )
    if len(bands.theory_spectra) > 1:
        _add_leakage(file, bands)
    if len(bands):
        covariance, file.metadata["covariance"] = described_covariance(bands)
        file.add_covariance(covariance)
    with replacing(Path(path)) as scratch:
        file.save_fits(str(scratch))


def describe(file: sacc.Sacc, bands: Bandpowers, **notes: str) -> None:
    """Add to the metadata of `file` our version, the `notes`, and the number of realisations behind `bands`."""
    file.metadata["creator"] = f"cmbmaster {cmbmaster.__version__}"
    file.metadata.update(notes)
    file.metadata["realisations"] = len(bands.realisations)
    if bands.draws:
        file.metadata["independent_realisations"] = bands.worth


def described_covariance(bands: Bandpowers) -> tuple[NDArray, str]:
    """The best covariance (band, band) of Dl in µK⁴ that `bands` have, and a description of it for the metadata."""
    if bands.has_covariance:
        covariance = bands.covariance
        description = _KINDS[bands.covariance_kind]
    else:
        covariance = np.diag(bands.error_analytic**2)
        if bands.added_covariance is not None:
            covariance = covariance + bands.added_covariance
        description = "analytic variances only: correlations between bands are left out"
    if bands.added_covariance is not None:
        description += "; plus the errors of beams, calibration or simulations that the config asks for"
    if bands.declared_errors is not None:
        description += (
            ". Those of beams and calibration are second moments: for several quiet maps chi2 has a long tail"
        )
    return covariance, description


def ascii_name(map_name: str) -> str:
    """A map's name as FITS can hold it."""
    return map_name.encode("ascii", "backslashreplace").decode()


def spin_of(component: str) -> int:
    """The spin of the `component` "T", "E" or "B"."""
    return 0 if component == "T" else 2


def tracer_name(map_name: str, spin: int) -> str:
    """The name of the tracer of a map's temperature (`spin` 0) or polarisation (`spin` 2)."""
    return f"{ascii_name(map_name)}_s{spin}"


def data_type(spectrum: str) -> str:
    """SACC's name for a `spectrum`, such as "cl_0e" for "TE"."""
    return "cl_" + spectrum.lower().replace("t", "0")


def _tracer(file: sacc.Sacc, map_name: str, component: str, nell: int) -> str:
    """Add the tracer of a map's `component` T, E or B if it is new, and return its name."""
    spin = spin_of(component)
    name = tracer_name(map_name, spin)
    if name not in file.tracers:
        ell = np.arange(nell)
        file.add_tracer(
            "Map", name, quantity=QUANTITIES[spin], spin=spin, ell=ell, beam=np.ones(nell), map_unit="uK_CMB"
        )
    return name


def _add_spectrum(file: sacc.Sacc, bands: Bandpowers, rows: NDArray, a: str, b: str, spectrum: str) -> None:
    """Add a data point for each of the `rows` of `bands`, which are one `spectrum` of the maps `a` and `b`."""
    nell = bands.windows.shape[-1]
    tracers = _tracer(file, a, spectrum[0], nell), _tracer(file, b, spectrum[1], nell)
    window = sacc.BandpowerWindow(np.arange(nell), bands.windows[rows, own_index(bands, spectrum)].T)
    split_noise = np.zeros(len(bands)) if bands.split_noise is None else bands.split_noise
    for column, row in enumerate(rows):
        file.add_data_point(
            data_type(spectrum),
            tracers,
            float(bands.Dl[row]),
            ell=float(bands.ell_eff[row]),
            window=window,
            window_ind=column,
            ell_min=int(bands.ell_min[row]),
            ell_max=int(bands.ell_max[row]),
            noise=float(bands.noise[row]),
            split_noise=float(split_noise[row]),
            fiducial=float(bands.fiducial[row]),
            dof=float(bands.dof[row]),
            band=int(row),
        )


def _add_leakage(file: sacc.Sacc, bands: Bandpowers) -> None:
    """Add each band's windows on the spectra other than its own.

    SACC gives a point only one window. So these go in a tracer, which the sacc package reads and writes back.
    """
    nell = bands.windows.shape[-1]
    leakage = bands.windows.copy()
    for row, spectrum in enumerate(bands.spectrum):
        leakage[row, own_index(bands, str(spectrum))] = 0
    columns = {name: leakage[:, index].T for index, name in enumerate(bands.theory_spectra)}
    file.add_tracer("Map", LEAKAGE, spin=0, ell=np.arange(nell), beam=np.ones(nell), beam_extra=columns)
    file.metadata["leakage"] = (
        f"for each theory spectrum XY add tracers['{LEAKAGE}'].beam_extra[XY][:, band].T @ C_ell[XY], "
        "where band is each point's tag of that name"
    )
