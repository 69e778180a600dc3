"""The check of a wide lowest bin whose C_ell is taken to be flat. Such a guard is divided, but a listed bin is kept."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, in_sigma
from cmbmaster.spectra.components import auto_slice, theory_spectra
from cmbmaster.spectra.estimator import BinnedEstimator

WIDE = 7.5  # the ratio of a bin's two edges
MAX_INFLATION = 3.0  # of the next band's error. A count of modes overstates it, as a window mixes the lowest ones


def flat_lowest_bin(estimator: BinnedEstimator, sky: NDArray) -> list[Check]:
    """A failed check if the lowest listed bin spoils the next for this `sky`, and otherwise none.

    The mean of a steep C_ell is that of the bin's first few multipoles. Decoupling takes it to hold at the last ones
    too, and so subtracts from the next band something far larger and noisier than what leaks in.
    """
    bins, calibration = estimator.bins, estimator.calibration
    first, *others = np.flatnonzero(bins.reported)
    start, stop = bins.edges[first : first + 2]
    if bins.flat != "Cl" or not others or stop <= WIDE * start:
        return []

    nfields = calibration.coupling.nfields
    autos = auto_slice(nfields)
    own_theory = [theory_spectra(nfields).index(name) for name in ("TT", "EE", "BB")[:nfields]]
    windows = estimator.windows[:, autos, first + 1][:, range(nfields), own_theory]

    # These are (pair, field).
    modes = (2 * np.arange(stop) + 1) * calibration.mode_fractions[:, autos, None]
    from_below = (windows * calibration.sky_spectra(sky)[:, autos])[..., :stop]
    leaked_error = np.sqrt(np.sum(2 * from_below**2 / modes, axis=-1))
    own_error = (estimator.with_leakage(sky) * np.sqrt(2 / estimator.dof))[:, autos, first + 1]

    of_one_map = [a == b for a, b in calibration.pairs]
    inflation = float(np.hypot(1, in_sigma(leaked_error, own_error)[of_one_map].max()))
    if inflation <= MAX_INFLATION:
        return []
    text = (
        f"C_ℓ is taken to be flat over ℓ = {start}–{stop - 1}, where it falls steeply. That shifts the next band, and "
        f"inflates its error. Set flat to Dl, divide that bin, or start the bins at {stop}."
    )
    return [Check("Lowest bin", False, inflation, text)]
