"""Have TOAST 3 save one ground observation after each of several of its operators.

    python toast_variants.py FOLDER

Each case gets a folder of its own. scanning.npy marks the samples in TOAST's intervals of that name.
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

FOLDER = Path(sys.argv[1])
START = datetime(2027, 1, 1, 15, tzinfo=UTC)  # by day


def observed():
    place = (-23 * u.deg, -68 * u.deg, 5000 * u.m)
    noise = {"psd_net": 300 * u.uK * u.s**0.5, "psd_fknee": 1 * u.mHz, "psd_fmin": 0.01 * u.mHz}
    focalplane = fake_hexagon_focalplane(n_pix=7, width=3 * u.deg, sample_rate=40 * u.Hz, epsilon=0.05, **noise)
    telescope = toast.Telescope("ground", focalplane=focalplane, site=toast.GroundSite("site", *place))
    scan = GroundScan("patch", START, START + timedelta(minutes=2), 20 * u.deg, 200 * u.deg, 220 * u.deg, 35 * u.deg)
    schedule = GroundSchedule([scan], "site", "ground", *place)
    data = toast.Data(toast.Comm())
    ops.SimGround(telescope=telescope, schedule=schedule, hwp_angle="hwp_angle", hwp_rpm=120.0).apply(data)
    ops.DefaultNoiseModel().apply(data)
    return data


def save(data, case):
    (FOLDER / case).mkdir()
    toast.io.save_hdf5(data.obs[0], str(FOLDER / case))


data = observed()
observation = data.obs[0]
scanning = np.zeros(observation.n_local_samples, bool)
for interval in observation.intervals["scanning"]:
    scanning[interval.first : interval.last] = True
np.save(FOLDER / "scanning.npy", scanning)


def point(pointing=None, **options):
    """Expand the pointing anew, and observe a uniform, unpolarised 100 µK."""
    ops.Delete(detdata=[name for name in ("quats", "weights") if name in observation.detdata]).apply(data)
    pointing = pointing or ops.PointingDetectorSimple()
    weights = ops.StokesWeights(mode="IQU", detector_pointing=pointing, **{"hwp_angle": "hwp_angle", **options})
    weights.apply(data)
    for name in observation.local_detectors:
        observation.detdata["signal"][name] = 1e-4 * observation.detdata["weights"][name][:, 0]
    return weights


ops.PixelsHealpix(nside=16, detector_pointing=ops.PointingDetectorSimple()).apply(data)
point(IAU=True)
save(data, "iau")
point(hwp_angle=None)
save(data, "no_plate")
point(ops.PointingDetectorSimple(hwp_deflection_radius=5 * u.arcmin))
save(data, "deflected")
observation["calibration"] = dict.fromkeys(observation.local_detectors, 1.1)
point(cal="calibration")
save(data, "gains")
del observation["calibration"]
weights = point()
save(data, "everything")
table = observation.telescope.focalplane.detector_data
table["pol_leakage"], table["pol_efficiency"] = 0.0, 1.0  # TOAST 3.0 cannot demodulate detectors that leak
save(ops.Demodulate(stokes_weights=weights).apply(data), "demodulated")

ops.Reset(detdata=["signal"]).apply(data)
horizontal = ops.PointingDetectorSimple(boresight="boresight_azel", quats="quats_azel")
ops.ElevationNoise(out_model="el_weighted_model", detector_pointing=horizontal, noise_a=1.0, noise_c=0.0).apply(data)
ops.SimNoise(noise_model="el_weighted_model").apply(data)
ops.Delete(detdata=["quats_azel"]).apply(data)
save(data, "elevation")
