"""The parts of the config that each stage's numbers depend on."""

from typing import Any

from cmbmaster.config.instrument import Response
from cmbmaster.config.model import NOISELESS, Config
from cmbmaster.config.processing import AzimuthFilter, PolynomialFilter
from cmbmaster.config.sky import Spectrum

Slice = dict[str, Any]


def responses(config: Config, *, actual: bool = False) -> dict[str, Response]:
    """The detectors as they are modelled, or as they behave in the mock data."""
    changes = config.data.simulate.actual.detectors if actual and config.data.simulate else {}
    merged: dict[str, Response] = {}
    for name, detector in config.detectors.items():
        values = {key: getattr(detector, key) for key in Response.model_fields}
        if name in changes:
            values |= {key: getattr(changes[name], key) for key in changes[name].model_fields_set & set(values)}
        merged[name] = Response(**values)
    return merged


def gains(config: Config) -> dict[str, float]:
    changes = config.data.simulate.actual.detectors if config.data.simulate else {}
    return {name: changes[name].gain if name in changes else 1.0 for name in config.detectors}


def mock_spectrum(config: Config) -> Spectrum:
    return (config.data.simulate and config.data.simulate.actual.spectrum) or config.sky.spectrum


def _resolution(config: Config) -> Slice:
    sky = config.sky
    return {"nside": sky.nside, "lmax": config.lmax, "fields": sky.fields, "pixel_window": sky.pixel_window}


def sky(config: Config) -> Slice:
    beams = [(each.beam, each.pointing_error) for each in config.detectors.values()]
    beams += [(each.beam, None) for each in config.maps.values()]
    return {**_resolution(config), "spectrum": config.sky.spectrum, "beams": beams}


def geometry(config: Config) -> Slice:
    """What decides the pixel and the polarisation response of every sample."""
    simulate = config.data.simulate
    return {
        "nside": config.sky.nside,
        "frame": config.sky.frame,
        "fields": config.sky.fields,
        "source": [simulate.scan.model_dump(mode="json"), simulate.hwp_hz] if simulate else config.data.tod,
        "detectors": {name: [d.offset_deg, d.angle_deg, d.efficiency] for name, d in config.detectors.items()},
        "fast_lengths": config.has_fourier_filter or config.mapmaker.kind == "gls",
    }


def pointing_extras(config: Config) -> list[str]:
    """What must be kept of the pointing besides the pixels."""
    detectors = [*responses(config).values(), *responses(config, actual=True).values()]
    wanted = {
        "azimuth": any(isinstance(f, AzimuthFilter) for f in config.filters) or any(d.pickup for d in detectors),
        "turns": any(isinstance(f, PolynomialFilter) and f.per == "sweep" for f in config.filters),
        "position": any(detector.needs_positions for detector in detectors),
    }
    return [name for name, needed in wanted.items() if needed]


def mock(config: Config) -> Slice:
    return {
        **_resolution(config),
        "seed": config.seed,
        "spectrum": mock_spectrum(config),
        "detectors": responses(config, actual=True),
        "gains": gains(config),
    }


def detector_noise(config: Config) -> Slice:
    noise = {name: detector.noise for name, detector in config.detectors.items()}
    settings = {"noise": noise, "correlated": config.correlated_noise, "geometry": geometry(config)}
    if any(each and each.estimate for each in noise.values()):
        settings["estimate"] = mock(config) if config.data.simulate else {"seed": config.seed}
    return settings


def map_noise(config: Config) -> Slice:
    noise = [each.noise for each in config.maps.values()]
    return {"noise": noise, "lmax": config.lmax if any(each and each.spectrum for each in noise) else None}


def known_weights(config: Config) -> list[float] | None:
    """The detectors' weights over the first one's, or None if they follow from noise that must be read."""
    detectors = list(config.detectors.values())
    noise = [detector.noise for detector in detectors if detector.noise]
    if detectors[0].weight or len(detectors) == 1 or len(noise) < len(detectors):
        weights = [detector.weight or 1.0 for detector in detectors]
    elif all(each.net_uk_sqrt_s for each in noise):
        weights = [(each.net_uk_sqrt_s or 1.0) ** -2 for each in noise]
    else:
        return None
    return [float(f"{weight / weights[0]:.10g}") for weight in weights]


def coverage(config: Config) -> Slice:
    if config.maps:
        maps = {
            name: each.model_copy(update={"beam": None, "noise": None, "simulations": type(each.simulations)()})
            for name, each in config.maps.items()
        }
        return {
            "nside": config.sky.nside,
            "frame": config.sky.frame,
            "fields": config.sky.fields,
            "maps": maps,
        }
    return {
        **geometry(config),
        "weights": known_weights(config),
        "splits": config.splits,
        "max_condition": config.mapmaker.max_condition,
    }


def simulation(config: Config, kind: str) -> Slice:
    settings: Slice = {"seed": config.seed}
    if kind not in NOISELESS:
        settings["systematics"] = [(each.glitches, each.pickup) for each in config.detectors.values()]
    source = config.source_of(kind)
    if config.own(source):
        settings["own"] = [
            type(each.simulations)(**{source: getattr(each.simulations, source)}) for each in config.maps.values()
        ]
    return settings
