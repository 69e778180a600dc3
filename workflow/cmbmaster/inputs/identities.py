"""Parts of the experiment that go into the fingerprints of several stages. Their form is released: keep it."""

from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import KspaceFilter
from cmbmaster.config.scans import GroundScan, Scan
from cmbmaster.config.sky import Sky
from cmbmaster.inputs.streams.shares import Share


def resolution(sky: Sky) -> dict[str, Any]:
    """What a sky's synthesis depends on, besides its spectrum."""
    return {**_grid(sky), "lmax": sky.band_limit, "fields": sky.fields, "pixel_window": sky.pixel_window}


def _grid(sky: Sky) -> dict[str, Any]:
    return {"car": sky.car} if sky.is_car else {"nside": sky.nside}


def preparation(sky: Sky, kspace: KspaceFilter | None) -> dict[str, Any]:
    """What is done to whole CAR maps."""
    return {"pixel_window": sky.pixel_window, "kspace": kspace} if sky.is_car else {}


def pixels(sky: Sky) -> dict[str, Any]:
    """What a map's pixels mean."""
    return {**_grid(sky), "frame": sky.frame, "fields": sky.fields}


def geometry(experiment: Experiment, share: Share | None = None) -> dict[str, Any]:
    """What decides the pixel and the polarisation response of every sample, or of those in a `share`."""
    simulate = experiment.data.simulate
    source = [_scan(simulate.scan), simulate.hwp_hz] if simulate else experiment.data.tod
    return {
        **pixels(experiment.sky),
        "source": source_of(experiment, share) if share else source,
        "detectors": {name: [d.offset_deg, d.angle_deg, d.efficiency] for name, d in experiment.detectors.items()},
        "fast_lengths": experiment.cuts_to_fast_lengths,
    }


def source_of(experiment: Experiment, share: Share) -> list[Any]:
    """Where a share's samples come from. Its digest stands for the keys that say how much data there is."""
    if simulate := experiment.data.simulate:
        scan = simulate.scan.model_dump(mode="json", exclude={"parts", "field", "schedule", "passes", "duration_days"})
        return [scan, simulate.hwp_hz and [simulate.hwp_hz, share.elapsed], share.digest]
    assert experiment.data.tod is not None
    return [experiment.data.tod.model_dump(mode="json", exclude={"file"}, exclude_defaults=True), share.digest]


def layout(experiment: Experiment) -> dict[str, Any]:
    """What an array needs of the pointing's store. Other runs can read it in any form."""
    return {"boresight": True} if experiment.is_array else {}


def noise(experiment: Experiment) -> dict[str, Any]:
    """The models of the noise in time-ordered data."""
    identity = {
        "noise": {name: detector.noise for name, detector in experiment.detectors.items()},
        "correlated": experiment.correlated_noise,
    }
    air = {"atmosphere": [experiment.atmosphere, experiment.typical_fwhm_arcmin]} if experiment.atmosphere else {}
    return identity | air


def systematics(experiment: Experiment) -> dict[str, Any]:
    """What else is added to noisy realisations."""
    detectors = experiment.detectors.values()
    return {"systematics": [(each.glitches, each.pickup, *each.hwp_signal) for each in detectors]}


def _scan(scan: Scan) -> Any:
    """A model is entered with its files' checksums in place of their names. The released scans list every key."""
    return scan if isinstance(scan, GroundScan) else scan.model_dump(mode="json")


def processing(experiment: Experiment) -> dict[str, Any]:
    """What is done to time-ordered data, and to whole maps."""
    whole = preparation(experiment.sky, experiment.kspace)
    return {"filters": experiment.time_filters, "mapmaker": experiment.mapmaker, **whole}


def mock_data(experiment: Experiment, seed: int) -> dict[str, Any]:
    """What is put into the mock data."""
    return {
        **resolution(experiment.sky),
        "seed": seed,
        "spectrum": experiment.mock_spectrum,
        "detectors": experiment.behaviours(actual=True),
        "gains": experiment.mock_gains,
    }
