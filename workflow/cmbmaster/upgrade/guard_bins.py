"""The correction of the guard bins, which replaces the bandpowers of some binnings and no realisation."""

from typing import Any

from cmbmaster.config.analysis import Binning
from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.guards import may_be_divided
from cmbmaster.upgrade.base import Correction


def _had_a_wide_guard(binning: Binning, lmax: int) -> bool:
    return may_be_divided(Bins.covering(binning.edges_to(lmax), lmax, binning.flat))


def _in_any_binning(config: Config, _: UserFiles) -> bool:
    return any(_had_a_wide_guard(binning, config.lmax) for binning in config.all_binnings.values())


def _in_the_jobs_binning(settings: Any) -> bool:
    return _had_a_wide_guard(settings.bins, settings.axes.lmax)


CORRECTIONS = (
    Correction(
        "divided_guard_bins",
        ("estimator", "covariance"),
        "All the multipoles below a binning, and all those above it, were solved for as one bin, which shifted the "
        "first and last bands and could make their errors several times too large.",
        _in_any_binning,
        reaches=_in_the_jobs_binning,
    ),
)
