"""Small arrays on the ground."""

from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import yaml

from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.store.stores import Store
from support import ROOT, merged, request_for, spectrum_file

FIELD = {"ra_deg": 85, "dec_deg": -45, "radius_deg": 14, "days": 2, "boresight_deg": [0, 45]}
NOISE = {"net_uk_sqrt_s": 20, "knee_hz": 0.02}


def horns(count=7, spacing_deg=4.0, **keys):
    """Pairs of orthogonal detectors: one in the middle, and the others in a spiral."""
    detectors = {}
    for horn in range(count):
        place = spacing_deg * np.sqrt(horn / 2) * np.exp(2.4j * horn)
        for letter, angle in (("A", 0), ("B", 90)):
            offset = [round(float(each), 3) for each in (place.real, place.imag)]
            own = {"beam": {"fwhm_arcmin": 150}, "noise": NOISE, "offset_deg": offset, "angle_deg": 30 * horn + angle}
            detectors[f"h{horn}{letter}"] = merged(own, keys)
    return detectors


def array_config(folder, **changes):
    """Fourteen detectors and 3e5 samples in eight segments, at nside 32."""
    scan = {
        "kind": "ground",
        "field": FIELD,
        "sample_rate_hz": 0.52,
        "segment_samples": 2600,
        "acceleration_deg_s2": 0.5,
    }
    base = {
        "name": "tiny",
        "sky": {"nside": 32, "lmax": 64, "fields": "TQU", "spectrum": spectrum_file(Path(folder) / "theory.txt", bb=5)},
        "data": {"simulate": {"scan": scan}},
        "detectors": horns(),
        "filters": [{"kind": "polynomial", "order": 1}],
        "windows": {"w": {"disc": {"lon_deg": 85, "lat_deg": -45, "radius_deg": 18}, "apodise_deg": 8}},
        "binnings": {"b": {"edges": [16, 32, 48, 64]}},
        "monte_carlo": {"signal": 4, "noise": 4, "signal_noise": 8, "ranges": 0, "tilted": 0, "fiducial": "theory"},
    }
    return merged(base, changes)


def small_example(folder):
    """`config/array.yaml` with every 25th horn, a tenth of the samples of each, and two shares."""
    lines = (ROOT / "config/array_focal_plane.csv").read_text().splitlines()
    kept = [line for line in lines[2:] if int(line[1:4]) % 25 == 0]
    (table := Path(folder, "focal_plane.csv")).write_text("\n".join([lines[1], *kept, ""]))
    config = yaml.safe_load((ROOT / "config/array.yaml").read_text())
    window = config["windows"]["tapered"]
    scan = {"sample_rate_hz": 2.1, "segment_samples": 8000, "field": {"days": 3}}
    changes = {
        "name": "tiny",
        "sky": {"nside": 64, "lmax": 128, "spectrum": spectrum_file(Path(folder) / "theory.txt", bb=5)},
        "data": {"simulate": {"scan": scan}},
        "focal_plane": {"file": str(table)},
        "shares": {"segments": 8},
        "covariance": None,
    }
    return merged(config, changes) | {"windows": {"w": window}, "binnings": {"b": {"edges": [40, 65, 90, 115]}}}


def opened(folder, path):
    return Store(Path(folder) / "results/tiny" / f"{path}.zarr")


def write_files(mock, folder, sky, *, plate_hz=0.0, drift_uk=0.0, dtype=np.float64, noise_uk=0.0):
    """A file for each segment of a mock's scan, with what its detectors read of a map, and flags of their own."""
    request, rng = request_for(mock, folder), np.random.default_rng(0)
    source = open_samples(request.config, request.files)
    for number, segment in enumerate(source.segments):
        with h5py.File(Path(folder) / f"day{number}.h5", "w") as file:
            file.attrs.update(sample_rate_hz=source.sample_rate_hz, frame="equatorial", units="uK")
            for name, detector in mock["detectors"].items():
                samples = source.read(segment, name)
                time_s = np.arange(len(samples.lon_deg)) / source.sample_rate_hz
                columns = {key: getattr(samples, key) for key in ("lon_deg", "lat_deg", "psi_deg", "azimuth_deg")}
                angle = samples.psi_deg + detector["angle_deg"]
                if plate_hz:
                    columns["hwp_deg"] = 360 * (time_s * plate_hz % 1)
                    angle = samples.psi_deg + 2 * columns["hwp_deg"] - detector["angle_deg"]
                t, q, u = sky[:, hp.ang2pix(hp.get_nside(sky), samples.lon_deg, samples.lat_deg, lonlat=True)]
                signal = t + q * np.cos(np.radians(2 * angle)) + u * np.sin(np.radians(2 * angle))
                signal += drift_uk * np.sin(time_s / 300 + number) + noise_uk * rng.normal(size=len(signal))
                flags = samples.flags | (np.abs(np.arange(len(signal)) - rng.integers(len(signal))) < 20)
                for key, values in columns.items():
                    file[f"{segment}/{name}/{key}"] = values.astype(dtype)
                file[f"{segment}/{name}/signal"], file[f"{segment}/{name}/flags"] = signal, flags.astype(np.uint8)
