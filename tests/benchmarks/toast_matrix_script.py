"""TOAST's FilterBin and cmbmaster each build the observation matrix of one scan. Prints their times and differences.

    python toast_matrix_script.py [SECONDS [DETECTORS]]

The scan has the rate, the sweep and the pixels of the array example, with flagged turnarounds and IQU. Both programs
get TOAST's expanded pointing, and write the undivided sums to disk. TOAST's time is that of FilterBin with the matrix,
less that without it.

FilterBin fits all its templates together, and our filters act in turn. The two mean the same for one filter, so there
are two cases: a quadratic in each sweep, and bins of azimuth. FilterBin leaves one bin out, so it gets a constant too.
"""

import json
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy
import numpy as np
import toast
from scipy import sparse
from toast import ops
from toast.ops.filterbin import combine_observation_matrix
from toast.schedule import GroundScan, GroundSchedule

sys.path.insert(0, str(Path(__file__).parents[2] / "workflow"))
from cmbmaster.instrument.runs import Pointing, to_runs
from cmbmaster.mapmaking.arrays.channels import Member, Segment
from cmbmaster.mapmaking.arrays.steps import ArrayStep
from cmbmaster.mapmaking.filters import AzimuthTemplate, Polynomial
from cmbmaster.mapmaking.matrix.build import matrix_sums
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.store.matrix import put_matrix, stored_matrices
from cmbmaster.store.stores import Store, write_store

NSIDE, RATE_HZ, FLAGS = 128, 10, 0xFF
CASES = {
    "polynomial": (Polynomial(2), {"poly_filter_order": 2}),
    "azimuth": (
        AzimuthTemplate(2),
        {"poly_filter_order": 0, "poly_filter_view": None, "ground_filter_bin_width": 2 * u.deg},
    ),
}


def observed(seconds, detectors):
    """TOAST's data with their pointing expanded, and its operator that bins them."""
    focalplane = toast.fake_hexagon_focalplane(n_pix=7, width=3 * u.deg, sample_rate=RATE_HZ * u.Hz)
    focalplane = toast.Focalplane(focalplane.detector_data[:detectors], sample_rate=RATE_HZ * u.Hz)
    site = toast.GroundSite("atacama", -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m)
    start = datetime(2027, 1, 1, tzinfo=UTC)
    # No sample is on the edge of a bin, where rounding would decide.
    sweeps = {"az_min": 110.03 * u.deg, "az_max": 150.03 * u.deg, "el": 50 * u.deg, "boresight_angle": 0 * u.deg}
    scan = GroundScan(name="field", start=start, stop=start + timedelta(seconds=seconds), **sweeps)
    data = toast.Data()
    ops.SimGround(
        telescope=toast.Telescope("array", focalplane=focalplane, site=site),
        schedule=GroundSchedule([scan], site_name="atacama", site_lat=-22.958 * u.deg, site_lon=-67.786 * u.deg),
        scan_rate_az=1 * u.deg / u.s,
        fix_rate_on_sky=False,
        hwp_angle=None,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    pointing = ops.PointingDetectorSimple()
    expanded = {
        "pixel_dist": "distribution",
        "pixel_pointing": ops.PixelsHealpix(nside=NSIDE, nest=True, detector_pointing=pointing),
        "stokes_weights": ops.StokesWeights(mode="IQU", detector_pointing=pointing),
    }
    ops.CovarianceAndHits(covariance="covariance", save_pointing=True, **expanded).apply(data)
    return data, ops.BinMap(covariance="covariance", full_pointing=True, shared_flag_mask=FLAGS, **expanded)


def by_toast(data, binning, options, folder):
    """The matrix over the whole sky, and its CPU seconds."""
    seconds = []
    for with_matrix in (False, False, True):  # the first warms up
        operator = ops.FilterBin(
            name="theirs",
            binning=binning,
            shared_flag_mask=FLAGS,
            write_obs_matrix=with_matrix,
            noiseweight_obs_matrix=True,
            output_dir=folder,
            **options,
        )
        began = time.process_time()
        operator.apply(data)
        seconds.append(time.process_time() - began)
    matrix = sparse.load_npz(combine_observation_matrix(f"{folder}/theirs_noiseweighted_obs_matrix"))
    return sparse.csr_array(matrix), seconds[2] - seconds[1]


def as_segment(observation):
    """The same samples as one of our segments, and the RING pixels that it sees."""
    names = observation.local_detectors
    good = observation.shared["flags"].data & FLAGS == 0
    rings = [healpy.nest2ring(NSIDE, observation.detdata["pixels"][name][good]) for name in names]
    pixels = np.unique(rings)
    turns = np.array([throw.first for throw in observation.intervals["throw"]][1:])
    azimuth_deg = np.degrees(observation.shared["azimuth"].data)

    members, pointings = [], []
    for index, name in enumerate(names):
        seen = np.full(len(good), -1)
        seen[good] = np.searchsorted(pixels, rings[index])
        response = np.ascontiguousarray(observation.detdata["weights"][name][:, 1:].T, np.float32)
        pointings.append(Pointing(RATE_HZ, *to_runs(seen), response, azimuth_deg, turns))
        weight = observation["noise_model"].detector_weight(name).value
        members.append(Member(index, Stream("scan", name, weight=weight), None))
    return Segment("scan", len(good), members, pointings.__getitem__, None), pixels


def by_us(segment, pixels, chosen, folder):
    """The matrix on the `pixels`, and its CPU seconds."""
    for _ in range(2):  # the first loads the compiled loops
        began = time.process_time()
        sums = matrix_sums([(segment, [ArrayStep(chosen)])], np.ones((1, 1)), Healpix(NSIDE), pixels, 1, 3)
        with write_store(f"{folder}/ours.zarr") as store:
            put_matrix(store, sums)
        seconds = time.process_time() - began
    return stored_matrices(Store(f"{folder}/ours.zarr"), 0)[0].to_sparse(), seconds


def compared(seconds=400, detectors=12):
    """For each case both CPU times, and two sizes of the matrices' difference.

    The largest is over the largest entry, and the rms over that of the entries off the diagonal.
    """
    results = {"version": toast.__version__}
    for case, (chosen, options) in CASES.items():
        data, binning = observed(seconds, detectors)
        with tempfile.TemporaryDirectory() as folder:
            theirs, toast_s = by_toast(data, binning, options, folder)
            segment, pixels = as_segment(data.obs[0])  # only now, as FilterBin may flag samples
            ours, our_s = by_us(segment, pixels, chosen, folder)

        places = np.add.outer(12 * NSIDE**2 * np.arange(3), healpy.ring2nest(NSIDE, pixels)).ravel()
        within = theirs[places][:, places]
        assert within.nnz == theirs.nnz
        removed = within - sparse.diags_array(within.diagonal())
        results["samples"] = segment.length * detectors
        results[case] = {
            "toast_s": toast_s,
            "cmbmaster_s": our_s,
            "largest_difference": abs(ours - within).max() / abs(within).max(),
            "rms_difference": sparse.linalg.norm(ours - within) / sparse.linalg.norm(removed),
        }
    return results


if __name__ == "__main__":
    print(json.dumps(compared(*map(int, sys.argv[1:]))))
