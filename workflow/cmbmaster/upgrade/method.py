"""Corrections to the method itself."""

from pathlib import Path

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store import layout
from cmbmaster.store.manifest import read_attributes
from cmbmaster.upgrade.base import Correction


def _iterated_too_far(config: Config, _: UserFiles) -> bool:
    return bool(config.sky.iterations) and 2 * config.lmax >= 3 * (config.sky.nside or 0)


def _glitches_in_splits(config: Config, _: UserFiles) -> bool:
    detectors = config.detectors.values()
    fitted = len(config.splits) > 1 and not config.fiducial.spectrum
    return fitted and any(each.glitches for each in detectors) and not any(each.pickup for each in detectors)


def _independence_assumed(config: Config, _: UserFiles) -> bool:
    return config.may_share_noise and any(a != b for a, b in config.pairs)


def _fiducial_inflated(config: Config, _: UserFiles) -> bool:
    """Whether release 1.0 stored a fiducial far above the estimate. One near it is as good as another, and is kept."""
    if config.fiducial.spectrum:
        return False
    pattern = layout.BANDPOWERS.format(window=config.fiducial.window, binning="*")
    for path in Path("results", config.name).glob(pattern):
        if (read_attributes(path) or {}).get("revision") == 1:
            from cmbmaster.checks.bandpowers import power_over_fiducial
            from cmbmaster.store.bandpowers import read_bandpowers

            bands = read_bandpowers(path).select(spectra=["TT", "EE", "BB"])
            ratio, far = power_over_fiducial(bands)
            if (far & (ratio < 1) & (bands.Dl > 0)).any():
                return True
    return False


def _steep_noise_with_joined_ends(config: Config, _: UserFiles) -> bool:
    """Whether release 1.0 stored an estimate of steep noise. Those of gentler noise are right, and are kept."""
    if not config.estimated_detectors:
        return False
    path = Path("results", config.name, layout.NOISE_MODEL)
    attributes = read_attributes(path)
    if not attributes or attributes.get("ends_apart"):
        return False
    from cmbmaster.mapmaking.drift import is_steep
    from cmbmaster.store.stores import Store

    for fit in attributes.get("estimates", {}).values():
        peak_over_white = Store(path)[fit["array"]][1:].max() / fit["net_uk_sqrt_s"] ** 2
        if is_steep(fit["slope"], peak_over_white):
            return True
    return False


def _weights_of_the_first_map(config: Config, _: UserFiles) -> bool:
    noises = (each.noise for each in config.maps.values())
    depths = {noise.model_dump_json(exclude={"rms_uk"}) if noise and noise.file else None for noise in noises}
    return len(depths) > 1 and any(window.weight == "inverse_noise" for window in config.windows.values())


CORRECTIONS = (
    Correction(
        "own_inverse_noise",
        ("coupling",),
        "With weight: inverse_noise, every map was weighted by the first map's noise.",
        _weights_of_the_first_map,
    ),
    Correction(
        "window_iterations",
        ("coupling",),
        "With sky.iterations, the window's transform was iterated past 3*nside, where that diverges.",
        _iterated_too_far,
    ),
    Correction(
        "glitch_cross_noise",
        ("fiducial",),
        "The noise that glitches add to the cross-spectra of splits was taken as zero.",
        _glitches_in_splits,
    ),
    Correction(
        "measured_independence",
        ("noise_spectrum",),
        "Maps were taken to have independent noise without a look at the realisations.",
        _independence_assumed,
    ),
    Correction(
        "inflated_fiducial",
        ("fiducial",),
        "The fiducial sky was far above the estimate, which made the error bars too large.",
        _fiducial_inflated,
        lasting=True,
    ),
    Correction(
        "steep_noise_estimate",
        ("noise_model",),
        "The estimate of steep noise could be far too high at the scan's frequency, and left out its drift.",
        _steep_noise_with_joined_ends,
        lasting=True,
    ),
)
