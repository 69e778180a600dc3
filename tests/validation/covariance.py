"""The analytic and hybrid covariances against 2,000 realisations: covariance.py FOLDER [STUDY ...]

Each study is a run of the workflow, first with realisations and then with the formula. Runs are kept in FOLDER.
"""

import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
import yaml

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import cmbmaster
from cmbmaster.covariance.kinds import hybrid
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.spectra.bandpowers import default_pairs
from cmbmaster.store.stores import Store
from split_maps import field
from support import ROOT, merged, run_here

NSIDE, COUNT, FEW, MANY = 128, 2000, 100, 1000
LON, LAT = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
COSMOLOGY, DUST = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.12, "ns": 0.965, "tau": 0.054}, {150: 1, 280: 10}
SMOOTH = {"file": "galaxy.fits", "apodise_deg": 10}
PATCH = {"ellipse": {"lon_deg": 85, "lat_deg": -45, "a_deg": 40, "b_deg": 25}, "apodisation": "cosine"}


def splits_with_dust(rng, hits):
    """Three of each frequency, whose noise follows the `hits` and is partly shared within a split."""
    ell = np.maximum(np.arange(2 * NSIDE + 1), 2)
    power = 2 * np.pi / (ell * (ell + 1)) * (ell / 80) ** -0.5 * (np.arange(len(ell)) > 1)
    cl = (
        camb_spectra(COSMOLOGY, 2 * NSIDE),
        {"TT": 5 * power, "EE": 0.02 * power, "BB": 0.01 * power, "TE": 0.1 * power},
    )
    cmb, dust = (field(rng, each, NSIDE, 2 * NSIDE) for each in cl)
    shared, *own = rng.normal(0, [[100], [3], [3]] / np.sqrt(hits), (3, 3, *cmb.shape))
    noises = zip(DUST.items(), own, strict=True)
    return {f"split{ghz}_{n}": cmb + k * dust + shared[n] + x[n] for (ghz, k), x in noises for n in range(3)}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    maps = {
        "galaxy": np.abs(LAT) > 15 + 10 * np.cos(np.radians(LON)),
        "wider": np.abs(LAT) > 28 + 8 * np.sin(np.radians(LON)),
        "north": LAT > -40,
        "hits": 1 / (0.1 + np.cos(np.radians(LAT)) ** 2),
        "other_hits": 3 + 2.5 * np.sin(np.radians(2 * LON)) * np.cos(np.radians(LAT)),
        **{f"sky{index}": rng.normal(0, 30, (3, len(LON))) for index in range(8)},
    }
    for name, values in (maps | splits_with_dust(np.random.default_rng(1), maps["hits"])).items():
        if not (path := folder / f"{name}.fits").exists():
            healpy.write_map(path, 1.0 * values, dtype=np.float32)
    sources = np.column_stack([rng.uniform(0, 360, 300), np.degrees(np.arcsin(rng.uniform(-1, 1, 300)))])
    np.savetxt(folder / "sources.txt", sources, header="glon glat")


def a_map(index, rms_uk, hits="hits", fwhm_arcmin=40):
    """Its values do not matter, as the fiducial sky is the theory."""
    noise = {"hits": f"{hits}.fits", "rms_uk": rms_uk}
    return {"file": f"sky{index}.fits", "units": "uK", "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}


def of_maps(maps, windows, **changes):
    spectrum = {"camb": COSMOLOGY}
    base = {
        "sky": {"nside": NSIDE, "lmax": 256, "fields": "TQU", "frame": "galactic", "spectrum": spectrum},
        "data": {"maps": maps},
        "windows": windows,
        "binnings": {"b": {"start": 10, "width": 20, "stop": 251}},
    }
    return merged(base, changes)


def example(name, **changes):
    return merged(yaml.safe_load((ROOT / f"config/{name}.yaml").read_text()), changes)


STUDIES = {
    "windows": of_maps(
        {"deep": a_map(0, 0.1)},
        {
            "apodised": SMOOTH,
            "patch": PATCH,
            "sharp": {"file": "galaxy.fits"},
            "tapered_holes": {**SMOOTH, "holes": {"file": "sources.txt", "radius_arcmin": 40, "taper_arcmin": 90}},
            "sharp_holes": {**SMOOTH, "holes": {"file": "sources.txt", "radius_arcmin": 40}},
        },
    ),
    "two_maps": of_maps(
        {"deep": a_map(0, 0.3), "shallow": a_map(1, 20, "other_hits", 60)},
        {
            "common": SMOOTH,
            "own": {
                **SMOOTH,
                "polarisation": {"file": "wider.fits", "apodise_deg": 10},
                "maps": {"shallow": {"file": "north.fits", "apodise_deg": 10, "weight": "inverse_noise"}},
            },
        },
    ),
    "purified": of_maps({"deep": a_map(0, 0.1)}, {"apodised": {**SMOOTH, "purify_b": True}}),
    "stripes": of_maps({"deep": a_map(0, 0.5)}, {"patch": PATCH}, filters=[{"kind": "stripes"}]),
    "splits": of_maps(
        {
            f"f{ghz}": {
                "splits": [f"split{ghz}_{n}.fits" for n in range(3)],
                "units": "uK",
                "frequency_ghz": ghz,
                "noise": {"hits": "hits.fits"},
            }
            for ghz in DUST
        },
        {"apodised": SMOOTH},
        sky={"pixel_window": False},
    ),
    "demo": example("config"),
    "ground": example("ground_polarised", windows={"optimal": None}),
}


def results_of(name, folder):
    """For each window, the analytic result with the realisations of the other run, and its warnings."""
    counts = {"signal_noise": COUNT, "fiducial": "theory", "store_maps": False, "per_job": 250, "siblings": False}
    config = merged(STUDIES[name], {"name": name, "monte_carlo": counts})
    if name == "splits":  # each frequency's sky comes from its data
        del config["monte_carlo"]["fiducial"]
    binning, found = next(iter(config["binnings"])), {}
    for kind in ("monte_carlo", "analytic"):
        run_here({**config, "covariance": {"kind": kind}}, folder)
        run = cmbmaster.load(folder / "results" / name)
        found[kind] = {window: run.bandpowers(window, binning) for window in run.windows}
    for window, result in found["analytic"].items():
        checks = Store(run.folder / "bandpowers" / window / binning / "bandpowers.zarr").attrs["checks"]
        said = [each["text"] for each in checks if each["name"] == "Analytic covariance" and not each["passed"]]
        whole = replace(result, realisations=found["monte_carlo"][window].realisations)
        yield window, whole.select(pairs=default_pairs(whole)), said


def mean_chi2(covariance, residuals):
    """For each band. It is 1 for the true covariance."""
    scale = np.sqrt(np.diag(covariance))
    scaled = residuals / scale
    return np.mean(scaled.T * np.linalg.solve(covariance / np.outer(scale, scale), scaled.T))


def report_analytic(bands, said):
    ratio, correlation = bands.error / bands.scatter, bands.covariance / np.outer(bands.error, bands.error)
    for name in dict.fromkeys(bands.spectrum):
        own = ratio[bands.spectrum == name]
        print(f"  {name}: error over scatter: median {np.median(own):.3f}, from {own.min():.2f} to {own.max():.2f}")
    trusted = np.ones(len(bands), bool)
    for name, low, high in re.findall(r"(\w\w) at ℓ = (\d+)–(\d+)", " ".join(said)):
        trusted &= (bands.spectrum != name) | (bands.ell_min < int(low)) | (bands.ell_max > int(high))
    print(f"  {trusted.sum()} bands with no warning: from {ratio[trusted].min():.2f} to {ratio[trusted].max():.2f}")
    worst = np.abs(correlation - np.corrcoef(bands.realisations.T)).max()
    chi2 = mean_chi2(bands.covariance, bands.realisations - bands.realisations.mean(axis=0))
    print(f"  {len(bands)} bands: mean χ² each {chi2:.3f}; correlations off by {worst:.2f} at worst")
    print(f"  least eigenvalue of the correlations {np.linalg.eigvalsh(correlation)[0]:.2g}")


def report_hybrid(bands):
    """Each estimate is judged on realisations that it did not see, whose own noise is taken out of the errors."""

    def judged(covariance, others, widened=1.0):
        residuals = others - others.mean(axis=0)
        squared = np.mean(np.log(np.sqrt(np.diag(covariance)) / others.std(axis=0, ddof=1)) ** 2)
        own = np.mean((residuals**4).mean(axis=0) / (residuals**2).mean(axis=0) ** 2 - 1) / (4 * len(others))
        chi2 = mean_chi2(widened * covariance, residuals)
        return squared - own, chi2, (len(bands) * chi2 + np.linalg.slogdet(widened * covariance)[1]) / 2

    scores = {"analytic": [], f"hybrid of {FEW}": [], f"{MANY} alone": []}
    for seen, others in (np.split(bands.realisations, 2)[::step] for step in (1, -1)):
        scores["analytic"].append(judged(bands.covariance, others))
        hartlap = (MANY - 1) / (MANY - len(bands) - 2)
        scores[f"{MANY} alone"].append(judged(np.cov(seen.T), others, hartlap))
        for few in np.split(seen, MANY // FEW):
            scores[f"hybrid of {FEW}"].append(judged(hybrid(replace(bands, realisations=few)).covariance, others))
    reference = np.mean(scores[f"{MANY} alone"], axis=0)[2]
    for name, values in scores.items():
        squared, chi2, loss = np.mean(values, axis=0)
        errors = f"errors off by {np.sqrt(max(squared, 0)):.1%} rms"
        print(f"  {name:14}: {errors}; mean χ² each {chi2:.3f}; log-likelihood {reference - loss:+.1f}")


def main(folder, *names):
    (folder := Path(folder).resolve()).mkdir(exist_ok=True)
    write_inputs(folder)
    warnings.simplefilter("ignore", cmbmaster.InputWarning)
    for name in names or STUDIES:
        for window, bands, said in results_of(name, folder):
            print(f"{name}, {window}", *(f"  Warned: {text}" for text in said), sep="\n")
            report_analytic(bands, said)
            report_hybrid(bands)


if __name__ == "__main__":
    main(*sys.argv[1:])
