"""Make the four files of the reference data that no archive has: python namaster_wmap.py REFERENCE/wmap7

It needs NaMaster 3 and healpy, and WMAP's maps and mask in that folder. It uses nothing of cmbmaster.
"""

import csv
import sys
from pathlib import Path

import healpy
import numpy as np
import pymaster

FOLDER, NSIDE, LMAX = Path(sys.argv[1]), 32, 47
EDGES = np.array([2, 8, 16, 24, 32, 40, 48])
BINS = pymaster.NmtBin.from_edges(EDGES[:-1], EDGES[1:], is_Dell=True)


def fields(band, masks):
    """By the letters of their harmonics."""
    tqu = 1e3 * healpy.read_map(FOLDER / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits", (0, 1, 2), dtype=float)
    options = {"lmax": LMAX, "lmax_mask": 2 * LMAX, "n_iter": 0, "n_iter_mask": 0}
    return {"T": pymaster.NmtField(masks[0], tqu[:1], **options), "EB": pymaster.NmtField(masks[1], tqu[1:], **options)}


def rows(a, b, maps):
    for first, one in maps[a].items():
        for second, other in maps[b].items():
            names = [x + y for x in first for y in second]
            for name, values in zip(names, pymaster.compute_full_master(one, other, BINS), strict=True):
                if a != b or name not in ("ET", "BT", "BE"):
                    yield from ([a, b, name, *each] for each in zip(EDGES[:-1], EDGES[1:] - 1, values, strict=True))


def write(name, masks, pairs):
    maps = {band: fields(band, each) for band, each in masks.items()}
    with open(FOLDER / name, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["map_a", "map_b", "spectrum", "ell_min", "ell_max", "Dl"])
        writer.writerows(row for a, b in pairs for row in rows(a, b, maps))


mask = healpy.read_map(FOLDER / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits", dtype=float)
lon, lat = healpy.pix2ang(NSIDE, np.arange(len(mask)), lonlat=True)
own = {
    "W": mask * np.array([lat > -50, abs(lat) > 15]),
    "V": mask * np.array([0.6 + 0.4 * np.cos(np.radians(lon)), (abs(lat) > 20) & (lat < 70)]),
}
for band, both in own.items():
    healpy.write_map(FOLDER / f"masks_{band}.fits", both, coord="G", column_names=["TMASK", "PMASK"], overwrite=True)
write("expected_bandpowers_W.csv", {"W": [mask, mask]}, ["WW"])
write("expected_bandpowers_own_masks.csv", own, ["WW", "WV", "VV"])
