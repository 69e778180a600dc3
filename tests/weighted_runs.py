"""Small runs with an optimal window `w`, one for each kind of data, and what their realisations show."""

import shutil
from pathlib import Path

import healpy
import numpy as np

from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.spectra.bins import Bins
from cmbmaster.store.error_model import read_error_model
from cmbmaster.store.stores import Store
from split_maps import Release, cmb, config_for, dust, field, hits, written
from support import merged, run_here, spectrum_file, tiny_config
from user_matrices import applied, patch, ring_filter, saved

COUNTS = {"signal": 16, "noise": 64, "signal_noise": 128, "tilted": 16, "fiducial": "theory", "per_job": 128}
COMMON = {"covariance": {"kind": "hybrid"}, "monte_carlo": COUNTS}
DISC = {"lon_deg": 20, "lat_deg": -35, "radius_deg": 60}


def optimal(top, **keys):
    return {"estimator": "optimal", "optimal_lmax": top, **keys}


def frequencies(folder):
    """Two dusty frequencies in splits, with uneven red noise, holes, a dipole and a template."""
    rng = np.random.default_rng(0)
    config = Release(8, [1, 1.3], rms=15, knee=5).config(folder, rng)
    np.savetxt(folder / "sources.txt", [[0, -30], [50, -20]], header="ra dec")
    template = {"file": written(folder / "dust.fits", field(rng, dust(), 8, 16))}
    holes = {"file": str(folder / "sources.txt"), "radius_arcmin": 500, "frame": "equatorial"}
    return merged(config, COMMON | {"sky": {"frame": "equatorial"}}) | {
        "windows": {"w": optimal(12, disc=DISC | {"radius_deg": 90}, holes=holes)},
        "binnings": {"b": {"edges": [2, 6, 10, 15]}},
        "filters": [{"kind": "dipole"}, {"kind": "deproject", "templates": [template]}],
        "monte_carlo": COUNTS | {"fiducial": "estimate"},
    }


def stripes(folder):
    """A map of T with uneven noise and stripes removed, whose realisations are measured as they are made."""
    rng = np.random.default_rng(0)
    sky = field(rng, cmb(), 16, 32)[0] + rng.normal(size=3072) * 200 / np.sqrt(hits(16))
    given = {
        "file": written(folder / "map.fits", sky),
        "noise": {"hits": written(folder / "hits.fits", hits(16), ""), "rms_uk": 200},
    }
    return merged(config_for(folder, {"m": given}, 16, "T"), COMMON) | {
        "windows": {"w": optimal(20, disc=DISC)},
        "binnings": {"b": {"edges": [5, 11, 17, 23, 29]}},
        "filters": [{"kind": "stripes", "width_arcmin": 600}],
        "monte_carlo": COUNTS | {"store_maps": False},
    }


def own_matrix(folder):
    """A polarised map with the user's observation matrix, and pure B above the hand-over."""
    rng = np.random.default_rng(0)
    pixels = patch(16, 60)
    matrix = ring_filter(16, pixels, 3, degree=1)
    sky = applied(matrix, field(rng, cmb(0.3), 16, 32)) + rng.normal(size=(3, 3072)) * [[0.7], [1], [1]]
    given = {
        "file": written(folder / "map.fits", np.where(np.isin(np.arange(3072), pixels), sky, healpy.UNSEEN)),
        "observation_matrix": saved(folder / "R.npz", matrix),
        "noise": {"rms_uk": 0.7},
    }
    config = merged(config_for(folder, {"m": given}, 16), COMMON)
    config["sky"]["spectrum"] = spectrum_file(folder / "faint_b.txt", bb=0.3)
    return config | {"windows": {"w": optimal(20, purify_b=True)}, "binnings": {"b": {"edges": [5, 13, 21, 29]}}}


def samples(folder, **changes):
    """A raster at nside 16 with a polynomial filter. Its skies go through the samples, and not through the matrix."""
    scan = {"kind": "raster", "lat_deg": -20, "width_deg": 100, "height_deg": 80, "row_spacing_arcmin": 80, "passes": 2}
    scan |= {"sample_rate_hz": 0.8, "segment_samples": 2400}
    config = tiny_config(
        folder,
        sky={"nside": 16, "lmax": 32, "spectrum": spectrum_file(folder / "faint_b.txt", bb=0.3)},
        detectors={"A": {"beam": {"fwhm_arcmin": 300}, "noise": {"net_uk_sqrt_s": 60, "knee_hz": 0.01}}},
        filters=[{"kind": "polynomial", "order": 1}],
        observation_matrix={"use": False},
        **COMMON,
    )
    config["data"]["simulate"]["scan"] = scan
    config |= {"windows": {"w": optimal(18, min_hits=3)}, "binnings": {"b": {"edges": [6, 14, 22, 30]}}}
    return merged(config, changes)


def polarised_samples(folder):
    """Pairs of detectors with two beams, in two splits."""
    detectors = {
        name: {"beam": {"fwhm_arcmin": fwhm}, "noise": {"net_uk_sqrt_s": 5, "knee_hz": 0.01}, "angle_deg": angle}
        for name, angle, fwhm in (("A", 0, 300), ("B", 90, 300), ("C", 45, 330), ("D", 135, 330))
    }
    splits = {"early": {"time": "first_half"}, "late": {"time": "second_half"}}
    return samples(folder, sky={"fields": "TQU"}, detectors=detectors, splits=splits)


def plugin(folder):
    """A filter with no matrix, so that realisations measure the response of the optimal statistic too."""
    shutil.copy(Path(__file__).with_name("physics") / "user_plugins.py", folder)
    step = {"kind": "plugin", "plugin": "user_plugins:remove_running_mean", "options": {"seconds": 60}}
    return samples(folder, filters=[step], monte_carlo={"signal": 64})


def car_samples(folder):
    """Samples that are binned into CAR pixels, whose window is divided out, with a Fourier filter on the map."""
    car = {"resolution_arcmin": 180, "lon_deg": [0, 180], "lat_deg": [-75, 36]}
    filters = [{"kind": "polynomial", "order": 1}, {"kind": "kspace", "lx": 3}]
    return samples(folder, sky={"nside": None, "car": car}, filters=filters)


def bands_of(config, folder):
    """Run a config, and return the bands of `w` with their analytic covariance, and the run's warnings."""
    _, warnings = run_here(config, folder)
    root = folder / "results" / config["name"]
    results = WindowResults.in_folder(root, "w", scattering=(root / "scattering").exists())
    errors = read_error_model("analytic", False, Store(root / "products/w.zarr"), None)
    bins = Bins.covering(config["binnings"]["b"]["edges"], config["sky"]["lmax"])
    return results.solve(bins, errors), warnings


def scatter_over_error(bands):
    """The scatter of the realisations in each band, over its analytic error."""
    bands = bands.select()
    return bands.realisations.std(axis=0, ddof=1) / bands.error
