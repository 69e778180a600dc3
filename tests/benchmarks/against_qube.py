"""The optimal estimator beside qube-qml: against_qube.py FOLDER [PYTHON_WITH_QUBE [BASIS [STUDY...]]]

Both get the same 100 maps of Q and U, assume the true sky and noise, and give bands of flat C_ell less the noise, with
their errors. Ours keeps its kernel unbinned. Both run on one thread, after a small case that compiles
their code. Times are CPU seconds. BASIS is qube's: auto (its default), pixel or harmonic.
The STUDY is `wide` unless it is named: qube-qml takes many minutes over `disc`.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "DUCC0", "NUMBA")})
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from cmbmaster.spectra.optimal import moments
from cmbmaster.sphere.healpix import Healpix
from quadratic import Bands, band_shapes, gaussian_beam, lensed_sky, observed, random_alm, survey, wide_sky

# nside, the pixels, the beam in arcminutes, and the bands' edges
STUDIES = {
    "wide": (16, wide_sky, 440, [2, 6, 10, 16, 24, 32, 40, 48]),
    "disc": (64, lambda grid: grid.disc(0, -55, np.radians(22)), 100, [2, 20, 45, 70, 95, 120, 145, 192]),
}
SMALL = (4, wide_sky, 1200, [2, 6, 12])


def inputs(nside, choose, fwhm_arcmin, edges):
    grid, lmax, rng = Healpix(nside), edges[-1] - 1, np.random.default_rng(0)
    pixels = choose(grid)
    depth = 2 * np.exp(0.3 * grid.centres(pixels)[:, 0])
    model, cl = survey(grid, pixels, gaussian_beam(fwhm_arcmin, lmax), depth), lensed_sky(lmax)
    model.used[0] = False
    maps = observed(model, random_alm(rng, cl, 100))
    maps += rng.normal(size=maps.shape) * np.sqrt(model.variance)
    given = {"nside": nside, "pixels": pixels, "beam": model.beam, "variance": model.variance}
    return model, given | {"cl": cl, "maps": maps, "edges": np.array(edges)}


def ours(model, given):
    """The bands (map, field, band) of EE and BB, their errors, and the seconds."""
    start = time.process_time()
    edges = given["edges"]
    bands = Bands(model, given["cl"], edges, shapes=1.0 * (band_shapes(edges, model.lmax) > 0))
    found = bands.of_maps(given["maps"]) - bands.of_statistic(moments.white_noise(bands.weights, model))
    return found, bands.fisher_errors, time.process_time() - start


def main(folder, python=None, basis="auto", *names):
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    model, given = inputs(*SMALL)
    ours(model, given)
    np.savez(folder / "small.npz", **given)
    for name in names or ["wide"]:
        model, given = inputs(*STUDIES[name])
        bands, errors, seconds = ours(model, given)
        print(f"{name}, {len(model.pixels)} pixels: {seconds:.1f} s", flush=True)
        if python:
            np.savez(folder / "study.npz", **given)
            command = [python, Path(__file__).with_name("qube_script.py"), folder, basis]
            other = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
            found = np.load(folder / "study_qube.npz")
            print(f"  qube-qml {other['version']}: {other['seconds']:.1f} s, {other['seconds'] / seconds:.1f}×")
            differences, ratios = (bands - found["bands"]) / found["errors"], errors / found["errors"]
            print(
                f"  The bands differ by {differences.std():.2g} σ rms, and {np.abs(differences).max():.2g} σ at most."
            )
            print(f"  Our errors are {ratios.min():.4f} to {ratios.max():.4f} of theirs.", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
