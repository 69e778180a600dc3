"""TOAST 3 drawing 1/f noise and binning it, on segments of the paper's length. Prints CPU seconds per 5e7 samples."""

import json
import time
from datetime import UTC, datetime, timedelta

import astropy.units as u
import toast
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import SatelliteScan, SatelliteSchedule

SEGMENTS, SECONDS = 5, 500_000 / 60
start = datetime(2027, 1, 1, tzinfo=UTC)
spans = [(start + timedelta(hours=3 * n), start + timedelta(hours=3 * n, seconds=SECONDS)) for n in range(SEGMENTS)]
focalplane = fake_hexagon_focalplane(n_pix=1, sample_rate=60 * u.Hz, psd_fknee=0.1 * u.Hz)
data = toast.Data()
ops.SimSatellite(
    telescope=toast.Telescope("satellite", focalplane=focalplane, site=toast.SpaceSite("L2")),
    schedule=SatelliteSchedule(
        [SatelliteScan(f"s{n}", *s, 600 * u.minute, 10 * u.minute) for n, s in enumerate(spans)]
    ),
    hwp_angle=None,
).apply(data)
ops.DefaultNoiseModel().apply(data)
pointing = ops.PointingDetectorSimple()
pixels = ops.PixelsHealpix(nside=512, detector_pointing=pointing)
weights = ops.StokesWeights(mode="I", detector_pointing=pointing)
ops.CovarianceAndHits(
    pixel_dist="distribution",
    covariance="covariance",
    pixel_pointing=pixels,
    stokes_weights=weights,
    save_pointing=True,
).apply(data)
binning = ops.BinMap(
    pixel_dist="distribution",
    covariance="covariance",
    pixel_pointing=pixels,
    stokes_weights=weights,
    full_pointing=True,
)
samples = sum(observation.n_local_samples * len(observation.local_detectors) for observation in data.obs)
seconds = {}
for step, operator in (("noise", ops.SimNoise()), ("binning", binning)):
    began = time.process_time()
    operator.apply(data)
    seconds[step] = (time.process_time() - began) * 5e7 / samples
print(json.dumps({**seconds, "version": toast.__version__}))
