"""What a map's `calibration` is undone in: the map, its splits and its noise, but no sky that was drawn without it."""

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.config.maps import DataMap
from cmbmaster.formats.doubts import doubt
from cmbmaster.instrument.map_calibration import MapCalibration


def calibration_of(given: DataMap) -> MapCalibration:
    """Return the calibration that a map's files hold."""
    return MapCalibration(**given.calibration.model_dump())


def calibration_of_simulations(given: DataMap, kind: str) -> MapCalibration:
    """Return the calibration that the user's simulations of one `kind` hold.

    Undone in skies that never held it, it would enter the transfer function, and so come back into the bandpowers.
    """
    if kind == "noise" or given.simulations.hold_calibration:
        return calibration_of(given)
    return MapCalibration()


def calibration_of_realisations(experiment: Experiment, given: DataMap, kind: str) -> MapCalibration:
    """Return what is undone in the files that a map's realisations of a `kind` read, or in the noise that they draw."""
    read_kind = experiment.source_of(kind)
    if experiment.supplies(read_kind):
        return calibration_of_simulations(given, read_kind)
    if given.known_noise and kind not in NOISELESS:
        return calibration_of(given)
    return MapCalibration()


def doubt_simulated_skies(experiment: Experiment) -> None:
    """Warn of each map that has a calibration and skies of the user's own, and does not say whether they hold it."""
    for name, given in experiment.maps.items():
        own = given.simulations
        if not calibration_of(given) or own.hold_calibration is not None or not (own.signal or own.signal_noise):
            continue
        noise = (
            ", so the noise in signal_noise keeps the level that it has in the map's file" if own.signal_noise else ""
        )
        doubt(
            f"data.maps.{name}.calibration: your simulated skies are taken not to hold it, and are used as they "
            f"are{noise}. Set simulations.hold_calibration: true if they were made with it, and otherwise false."
        )
