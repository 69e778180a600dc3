"""The benchmark's realistic studies. Flags come only with files, so those flights are written out."""

import h5py
import numpy as np
import yaml

from cmbmaster.config.scans import BalloonScan
from cmbmaster.instrument import noise
from cmbmaster.instrument.scans import make_scan
from support import ROOT, merged

SAME_WORK = {"ranges": 0, "tilted": 0}  # as release 1.0 and the plain script of the ground make neither
PAPER = yaml.safe_load((ROOT / "config/boomerang.yaml").read_text())


def write_flight(path, scan, model, *, flagged, shorten=0):
    """Noise on a balloon's scan, with a share `flagged` in half-second gaps. Segments lose up to `shorten` samples."""
    if path.exists():
        return
    source = make_scan(BalloonScan(**scan).model_dump(mode="json"), {"B150A": (0, 0)}, "equatorial")
    rng, rate = np.random.default_rng(0), source.sample_rate_hz
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path.with_suffix(".part"), "w") as file:
        file.attrs.update(sample_rate_hz=rate, frame="equatorial", units="uK")
        for number, segment in enumerate(source.segments):
            samples, gap = source.read(segment, "B150A", angles=False), round(rate / 2)
            length = len(samples.lon_deg) - (2 * int(rng.integers(shorten // 2)) + 1 if shorten else 0)
            flags = np.zeros(length, np.uint8)
            starts = rng.choice(length // gap, round(flagged * length / gap), replace=False)
            flags[(starts[:, None] * gap + np.arange(gap)).ravel()] = 1
            signal = noise.stationary_noise(model, length, rate, [number])[:, 0]
            for name, values in {"lon_deg": samples.lon_deg, "lat_deg": samples.lat_deg, "signal": signal}.items():
                file[f"{segment}/B150A/{name}"] = values[:length].astype(np.float32)
            file[f"{segment}/B150A/flags"] = flags
    path.with_suffix(".part").rename(path)


def flagged_paper(folder):
    """The paper's study with 1% of its samples flagged."""
    write_flight(path := folder / "flagged.h5", {}, noise.ParametricNoise(130, 0.1), flagged=0.01)
    return {**PAPER, "name": "flagged", "data": {"tod": {"file": str(path)}}}


def steep_flight(folder):
    """A dozen flagged segments of odd lengths near 500,000, with a noise slope of 1.5."""
    parts = {f"{speed}dps": {"speed_deg_s": speed, "segments": 6} for speed in (1, 2)}
    model = noise.ParametricNoise(130, 0.1, 1.5)
    write_flight(path := folder / "steep.h5", {"parts": parts}, model, flagged=0.01, shorten=100_000)
    return {
        **PAPER,
        "name": "steep",
        "sky": {**PAPER["sky"], "nside": 256, "lmax": 512},
        "data": {"tod": {"file": str(path)}},
        "detectors": {
            "B150A": {"beam": {"fwhm_arcmin": 20}, "noise": {"net_uk_sqrt_s": 130, "knee_hz": 0.1, "slope": 1.5}}
        },
        "windows": {"cosine": {**PAPER["windows"]["cosine"], "min_hits": 1}},
        "monte_carlo": {**SAME_WORK, "fiducial": "theory"},
    }


def ground(detectors):
    """The ground example with more horns of four detectors, 0.3° apart."""
    config = yaml.safe_load((ROOT / "config/ground_polarised.yaml").read_text())
    config["detectors"] = {
        f"{name}_{horn}": {**each, "offset_deg": [0.3 * (horn % 2), 0.3 * (horn // 2)]}
        for horn in range(detectors // 4)
        for name, each in config["detectors"].items()
    }
    same_work = {"windows": {"optimal": None}, "fits": None, "monte_carlo": SAME_WORK}
    return merged(config, {"name": f"ground{detectors}", **same_work})
