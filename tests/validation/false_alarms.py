"""How often clean data fail a check. Every run has its own data and its own realisations."""

import shutil
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import healpy
import numpy as np

from cmbmaster.atomic import write_bytes
from cmbmaster.checks.base import Check
from cmbmaster.report import style
from cmbmaster.store.stores import Store
from skies import BAND, EDGES, NPIX, NSIDE, PITTED, Z
from support import run_here, spectrum_file, to_cl, toy_spectra
from surveys import survey

FWHM_ARCMIN = 150
BLANK = style.render(partial(style.note, ""))


def _maps(folder, seed, fields, mask, names, **changes):
    rng, cl = np.random.default_rng(seed), to_cl(toy_spectra(3 * NSIDE - 1, bb=1))
    np.random.seed(seed)  # noqa: NPY002, as healpy draws from this
    sky = healpy.synfast(
        [cl[name] for name in ("TT", "EE", "BB", "TE")], NSIDE, new=True, fwhm=np.radians(FWHM_ARCMIN / 60)
    )
    hits, rms = np.round(20 + 10 * Z), 100 if fields == "T" else 10
    for name, values in (("mask", mask), ("hits", hits)):
        healpy.write_map(folder / f"{name}.fits", values, dtype=float)
    for name in names:
        noisy = sky + rng.normal(size=(3, NPIX)) * rms / np.sqrt(hits) * np.sqrt([[1], [2], [2]])
        healpy.write_map(folder / f"{name}.fits", noisy[: len(fields)], dtype=float, column_units="uK")
    keys = {"beam": {"fwhm_arcmin": FWHM_ARCMIN}, "noise": {"hits": "hits.fits", "rms_uk": rms}}
    return {
        "seed": seed,
        "sky": {
            "nside": NSIDE,
            "fields": fields,
            "pixel_window": False,
            "spectrum": spectrum_file(folder / "cl.txt", bb=1),
        },
        "data": {"maps": {name: {"file": f"{name}.fits", **keys} for name in names}},
        "windows": {"w": {"file": "mask.fits", "apodise_deg": 5 * (mask is BAND) or None}},
        "binnings": {"b": {"edges": EDGES}},
        "monte_carlo": {"signal": 48, "noise": 64, "signal_noise": 100 if fields == "T" else 180, "per_job": 180},
        **changes,
    }


def _samples(folder, seed):
    counts = {"signal": 48, "noise": 48, "signal_noise": 64, "fiducial": "estimate", "ranges": None, "tilted": None}
    return survey(folder, seed=seed, data={"simulate": {"actual": None}}, monte_carlo=counts)


STUDIES = {
    "two T maps, a mask with holes": lambda folder, seed: _maps(folder, seed, "T", PITTED, "ab"),
    "a T map, dipole removed": lambda folder, seed: _maps(folder, seed, "T", BAND, "a", filters=[{"kind": "dipole"}]),
    "a TQU map": lambda folder, seed: _maps(folder, seed, "TQU", BAND, "a"),
    "filtered samples": _samples,
}


def _blank_picture(draw, path):
    """Stands in for drawing, which would take half of the time."""
    for each in (path, path.with_suffix(".pdf")):
        write_bytes(each, BLANK)
    return BLANK


def failures(scratch, study, seed):
    folder = scratch / str(seed)
    folder.mkdir(parents=True)
    config = STUDIES[study](folder, seed)
    with mock.patch.object(style, "save", _blank_picture):
        run_here(config, folder, until=("report",))
    (store,) = folder.glob("results/*/checks.zarr")
    found = [Check(**check).message for check in Store(store).attrs["checks"] if check["passed"] is False]
    shutil.rmtree(folder)
    return found


def main(scratch, count=50):
    failed = Counter()
    with ProcessPoolExecutor(2) as pool:
        for index, study in enumerate(STUDIES):
            seeds = range(index * count, (index + 1) * count)
            for seed, found in zip(seeds, pool.map(failures, [scratch] * count, [study] * count, seeds), strict=True):
                failed[study] += bool(found)
                for message in found:
                    print(f"  seed {seed}: {message}", flush=True)
            print(f"{study}: {failed[study]} of {count}", flush=True)
    print(f"In all: {failed.total()} of {count * len(STUDIES)}")
