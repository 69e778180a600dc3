"""A filtered, polarised tenth of the sky through the workflow: python optimal_patch.py FOLDER [NSIDE] [CORES].

At the default nside of 128 it is optimal to ell 150, with 300 realisations. A lower nside scales all multipoles down.
It prints the wall time, the peak memory of all processes together, and the bias. Run it on an idle machine.
"""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import cmbmaster
from support import snakemake_command

FOLDER = Path(sys.argv[1]).resolve()
NSIDE = int(sys.argv[2]) if len(sys.argv) > 2 else 128
CORES = sys.argv[3] if len(sys.argv) > 3 else "2"
SCALE = NSIDE / 128


def config():
    """Two pairs of detectors sweep 72° by 57°, and a cubic is removed from each sweep. Q and U reach 2 µK′."""
    pixel_deg = 58.6 / NSIDE
    scan = {"kind": "raster", "lat_deg": -45, "width_deg": 74, "height_deg": 58, "row_spacing_arcmin": 20 * pixel_deg}
    scan |= {"sample_rate_hz": 2.5 / pixel_deg, "segment_samples": 20_000}
    seconds = 74 * 58 / (pixel_deg / 3)
    net = 2 / np.sqrt(2) * np.sqrt(4 * seconds / (3600 * 4125))
    detector = {"beam": {"fwhm_arcmin": 60 / SCALE}, "noise": {"net_uk_sqrt_s": round(float(net), 4)}}
    return {
        "name": "patch",
        "sky": {"nside": NSIDE, "lmax": 2 * NSIDE, "fields": "TQU"},
        "data": {"simulate": {"scan": scan}},
        "detectors": {f"d{angle}": detector | {"angle_deg": angle} for angle in (0, 90, 45, 135)},
        "filters": [{"kind": "pair_difference"}, {"kind": "polynomial", "order": 3}],
        "windows": {"best": {"min_hits": 1, "estimator": "optimal", "optimal_lmax": round(150 * SCALE)}},
        "binnings": {"b": {"edges": [round(edge * SCALE) for edge in range(21, 230, 26)]}},
        "monte_carlo": {"signal_noise": 300, "fiducial": "theory"},
    }


def held_bytes(process):
    """The memory of a process and all its children, with shared pages counted once."""
    total = 0
    for each in [process, *process.children(recursive=True)]:
        try:
            total += each.memory_full_info().pss
        except psutil.Error:  # it has just ended
            continue
    return total


def main():
    root = FOLDER / "results/patch"
    shutil.rmtree(root, ignore_errors=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    began, peak = time.perf_counter(), 0
    with open(FOLDER / "patch.log", "w") as log:
        run = subprocess.Popen(snakemake_command(config(), FOLDER, "--cores", CORES), stdout=log, stderr=log)
        while run.poll() is None:
            peak = max(peak, held_bytes(psutil.Process(run.pid)))
            time.sleep(0.5)
    assert run.returncode == 0, (FOLDER / "patch.log").read_text()[-3000:]
    print(f"wall time {time.perf_counter() - began:.0f} s, peak memory {peak / 1e9:.2f} GB")

    ends = {
        path.stem: re.search(r"done: ([\d.]+) CPU s, peak memory (\d+) MB", path.read_text())
        for path in root.glob("logs/*.log")
    }
    for stage in ("matrix", "optimal", "spectra", ""):
        found = np.array([end.groups() for name, end in ends.items() if end and name.startswith(stage)], float)
        print(f"{stage or 'all'}: {found[:, 0].sum():.0f} CPU s, at most {found[:, 1].max():.0f} MB in a job")

    bands = cmbmaster.load(root).bandpowers().select()
    offsets = bands.realisations.mean(axis=0) - bands.fiducial
    of_mean = np.sqrt(bands.error**2 / bands.worth_for_mean + bands.error_transfer**2 + bands.error_noise**2)
    chi2 = np.sum((offsets / of_mean) ** 2)
    largest, chance = np.abs(offsets / bands.error).max(), np.median(of_mean / bands.error)
    print(f"bias: at most {largest:.2f} σ, where chance gives {chance:.2f} σ in each band")
    print(f"χ² of the mean {chi2:.0f} for {len(bands)} bands, PTE {stats.chi2.sf(chi2, len(bands)):.2g}")


if __name__ == "__main__":
    main()
