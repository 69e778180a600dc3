"""Parts of the experiment that go into the fingerprints of several stages.

Their keys, and the order of these, are released. Any change would make users' stored results again.
"""

from typing import Any

from cmbmaster.config.data import Tod
from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.config.processing import KspaceFilter
from cmbmaster.config.scans import GroundScan
from cmbmaster.config.sky import Sky
from cmbmaster.inputs.streams.shares import Share


def _grid(sky: Sky) -> dict[str, Any]:
    if sky.is_car:
        return {"car": sky.car}
    return {"nside": sky.nside}


def resolution(sky: Sky) -> dict[str, Any]:
    """Return what the synthesis of a sky depends on, besides its spectrum."""
    return {**_grid(sky), "lmax": sky.band_limit, "fields": sky.fields, "pixel_window": sky.pixel_window}


def pixels(sky: Sky) -> dict[str, Any]:
    """Return what the pixels of a map mean."""
    return {**_grid(sky), "frame": sky.frame, "fields": sky.fields}


def preparation(sky: Sky, kspace: KspaceFilter | None) -> dict[str, Any]:
    """Return what is done to whole CAR maps. For HEALPix it is empty."""
    if not sky.is_car:
        return {}
    return {"pixel_window": sky.pixel_window, "kspace": kspace}


def processing(experiment: Experiment) -> dict[str, Any]:
    """Return what is done to time-ordered data, and to whole maps."""
    whole = preparation(experiment.sky, experiment.kspace)
    return {"filters": experiment.time_filters, "mapmaker": experiment.mapmaker, **whole}


def realisations(experiment: Experiment, kind: str, seed: int) -> dict[str, Any]:
    """Return what a `kind` of realisation depends on, for every kind of data."""
    identity = {**processing(experiment), "seed": seed}
    if kind not in NOISELESS:
        identity |= systematics(experiment)
    return identity


def geometry(experiment: Experiment, share: Share | None = None) -> dict[str, Any]:
    """Return what decides the pixel and the polarisation response of every sample, or of those in a `share`."""
    detectors = experiment.detectors.items()
    return {
        **pixels(experiment.sky),
        "source": origin_of_share(experiment, share) if share else _origin(experiment),
        "detectors": {name: [d.offset_deg, d.angle_deg, d.efficiency] for name, d in detectors},
        "fast_lengths": experiment.cuts_to_fast_lengths,
    }


def _origin(experiment: Experiment) -> Any:
    """Return where all the samples come from: the user's files, or a mock scan."""
    mock = experiment.data.simulate
    if not mock:
        return _files_of_samples(experiment)
    if isinstance(mock.scan, GroundScan):
        return [mock.scan, mock.hwp_hz]  # a model is entered with its files' checksums in place of their names
    return [mock.scan.model_dump(mode="json"), mock.hwp_hz]  # these scans were released with every key listed


def origin_of_share(experiment: Experiment, share: Share) -> list[Any]:
    """Return where the samples of a `share` come from. Its digest stands for the keys on how much data there is."""
    mock = experiment.data.simulate
    if mock:
        scan = mock.scan.model_dump(mode="json", exclude={"parts", "field", "schedule", "passes", "duration_days"})
        plate = [mock.hwp_hz, share.elapsed] if mock.hwp_hz else mock.hwp_hz
        return [scan, plate, share.digest]
    reading = _files_of_samples(experiment).model_dump(mode="json", exclude={"file"}, exclude_defaults=True)
    return [reading, share.digest]


def _files_of_samples(experiment: Experiment) -> Tod:
    """Return `data.tod` without the keys that settle a warning, so that to heed one costs no realisation.

    Where `order` alters the numbers, so does the correction of the segments' order alter the fingerprints.
    """
    assert experiment.data.tod is not None
    return experiment.data.tod.model_copy(update={"ignore": [], "order": "time"})


def waived(experiment: Experiment) -> dict[str, Any]:
    """Return what silences warnings about files of samples. It reruns the pointing, which gives those warnings."""
    tod = experiment.data.tod
    return {"ignore": tod.ignore} if tod and tod.ignore else {}


def layout(experiment: Experiment) -> dict[str, Any]:
    """Return what an array needs of the pointing's store. Other runs can read that store in any form."""
    return {"boresight": True} if experiment.is_array else {}


def noise(experiment: Experiment) -> dict[str, Any]:
    """Return the models of the noise in time-ordered data."""
    identity: dict[str, Any] = {
        "noise": {name: detector.noise for name, detector in experiment.detectors.items()},
        "correlated": experiment.correlated_noise,
    }
    if experiment.atmosphere:
        identity["atmosphere"] = [experiment.atmosphere, experiment.typical_fwhm_arcmin]
    return identity


def systematics(experiment: Experiment) -> dict[str, Any]:
    """Return what is added to noisy realisations besides the noise: glitches, pickup and the plate's signal."""
    detectors = experiment.detectors.values()
    return {"systematics": [(detector.glitches, detector.pickup, *detector.hwp_signal) for detector in detectors]}


def mock_data(experiment: Experiment, seed: int) -> dict[str, Any]:
    """Return what is put into the mock data."""
    return {
        **resolution(experiment.sky),
        "seed": seed,
        "spectrum": experiment.mock_spectrum,
        "detectors": experiment.behaviours(actual=True),
        "gains": experiment.mock_gains,
    }


def noise_estimate(experiment: Experiment, seed: int) -> dict[str, Any]:
    """Return what an estimate of the noise depends on, besides the `geometry` and the `noise`."""
    if experiment.data.simulate:
        return mock_data(experiment, seed)
    return {"seed": seed}
