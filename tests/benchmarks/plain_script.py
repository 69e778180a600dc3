"""The paper's study as a careful user would write it with healpy and SciPy, in float64 on one thread.

It takes the obvious savings: pixel indices, hits and noise amplitudes are computed once, the noise is drawn in
Fourier space, signal and noise share one pair of FFTs, and the analysis does not iterate. It shares only the
scan's coordinates with cmbmaster. Run alone, it prints the CPU seconds of each step as JSON.
"""

import json
import time
from collections import defaultdict
from contextlib import contextmanager

import healpy
import numpy as np
from scipy import fft

from cmbmaster.config.scans import BalloonScan
from cmbmaster.instrument.scans import make_scan

NSIDE, LMAX, RATE, NET, KNEE = 512, 1300, 60.0, 130.0, 0.1
REPEATS = 3
seconds = defaultdict(float)


@contextmanager
def timed(step):
    start = time.process_time()
    yield
    seconds[step] += time.process_time() - start


class Study:
    def __init__(self):
        scan = make_scan(BalloonScan().model_dump(mode="json"), {"B150A": (0, 0)}, "equatorial")
        pointing = (scan.read(segment, "B150A", angles=False) for segment in scan.segments)
        pixels = [healpy.ang2pix(NSIDE, each.lon_deg, each.lat_deg, lonlat=True) for each in pointing]
        hits = sum(np.bincount(each, minlength=12 * NSIDE**2) for each in pixels)
        self.observed, index = np.flatnonzero(hits), np.cumsum(hits > 0) - 1
        self.hits, self.pixels = hits[self.observed], [index[each] for each in pixels]
        frequency = fft.rfftfreq(len(pixels[0]), 1 / RATE)
        self.amplitude = NET * np.sqrt((1 + KNEE / np.maximum(frequency, 1e-5)) * RATE * len(pixels[0]) / 2)
        self.cuts = [np.searchsorted(frequency, 0.1 if name[0] == "1" else 0.2) for name in scan.segments]
        self.cl = 6e3 / np.arange(1, LMAX + 2) ** 2 * healpy.gauss_beam(np.radians(10 / 60), LMAX) ** 2
        self.windows = [1.0 * (hits > least) for least in (150, 200, 250)]  # healpy's cost ignores the shape
        self.rng = np.random.default_rng(1)

    def realisation(self, kind):
        with timed(f"{kind} synthesis"):
            sky = healpy.synfast(self.cl, NSIDE, lmax=LMAX)[self.observed] if kind != "noise" else None
        with timed(f"{kind} samples"):
            sums = np.zeros(len(self.observed))
            for pixels, cut in zip(self.pixels, self.cuts, strict=True):
                modes = 0 if sky is None else fft.rfft(sky[pixels])
                if kind != "signal":
                    modes = modes + self.amplitude * self.rng.standard_normal(2 * len(self.amplitude)).view(complex)
                modes[:cut] = 0
                sums += np.bincount(pixels, fft.irfft(modes, len(pixels)), len(sums))
            full = np.zeros(12 * NSIDE**2)
            full[self.observed] = sums / self.hits
        with timed(f"{kind} analysis"):
            return [healpy.anafast(window * full, lmax=LMAX, iter=0) for window in self.windows]


if __name__ == "__main__":
    study = Study()
    set_up = time.process_time()
    for kind in ("signal", "noise", "signal_noise") * REPEATS:
        study.realisation(kind)
    print(json.dumps({"set-up": set_up, **{step: total / REPEATS for step, total in seconds.items()}}))
