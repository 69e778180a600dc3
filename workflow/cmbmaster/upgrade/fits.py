"""Corrections to what fits and χ² are made from."""

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction


def _has_declared_errors(config: Config, _: UserFiles) -> bool:
    return bool(config.covariance.instrument)


CORRECTIONS = (
    Correction(
        "declared_errors_fitted",
        ("covariance",),
        "Errors of beams and calibration were taken to first order in χ², and left out of the null tests.",
        _has_declared_errors,
    ),
)
