"""Corrections to what fits and χ² are made from."""

from cmbmaster.config.model import Config
from cmbmaster.config.sky import Spectrum, SpectrumFile
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction
from cmbmaster.upgrade.tables import _SPECTRA, _everywhere


def _has_declared_errors(config: Config, _: UserFiles) -> bool:
    return bool(config.covariance.instrument)


def _coarse_bb(spectrum: SpectrumFile, config: Config, _: UserFiles) -> bool:
    """Whether a spectrum is CAMB's, up to an lmax at which release 1.1's lensing BB was over 1% low."""
    if not isinstance(spectrum, Spectrum) or spectrum.camb is None:
        return False
    from cmbmaster.sky.theory import needs_finer_bb

    return needs_finer_bb(spectrum.camb, config.lmax, config.nfields)


CORRECTIONS = (
    Correction(
        "declared_errors_fitted",
        ("covariance",),
        "Errors of beams and calibration were taken to first order in χ², and left out of the null tests.",
        _has_declared_errors,
    ),
    *_everywhere("camb_lensing_bb", "CAMB's lensing BB was 1 to 3% low at this lmax.", _SPECTRA, _coarse_bb),
)
