"""A run of mock maps at three frequencies with a fit of r. The maps are healpy's alone, and no CAMB is needed."""

import healpy
import numpy as np

from frequency_maps import galactic_cl, gaussian_alm, noisy, seen
from likelihood.whole_skies import CMB, ELL, LENSING, TENSORS, TO_CL, dust
from support import merged

GHZ = {"f095": 95, "f150": 150, "f220": 220}
RMS_UK = {"f095": 0.04, "f150": 0.03, "f220": 0.1}
DUST_BB, DUST_SLOPE, DUST_BETA = 4.0, -0.45, 1.59  # as `galactic_cl` and `dust` have them
FIT = {"bands": [{"spectra": ["BB"], "lmin": 10}], "cosmology": ["r"], "foregrounds": ["dust"]}


def table(path, spectra):
    """Write some Dl from ell 0, by name, and return the config of the table."""
    np.savetxt(path, np.column_stack([ELL, *spectra.values()])[2:], header=" ".join(["ell", *spectra]))
    return {"file": path.name, "quantity": "Dl", "units": "uK2"}


def three_frequencies(folder, r=0.05, nside=32, seed=0, **changes):
    """Write the files of such a run in `folder`, and return its config."""
    rng, lmax, fwhm_arcmin = np.random.default_rng(seed), 2 * nside, 3800 / nside
    sky = CMB | {"BB": LENSING + r * TENSORS}
    cmb = gaussian_alm(rng, {name: (dl * TO_CL)[: lmax + 1] for name, dl in sky.items()})
    galaxy = gaussian_alm(rng, galactic_cl(2 * DUST_BB, lmax))
    maps = {}
    for name, ghz in GHZ.items():
        values = noisy(rng, seen(cmb + dust(ghz, DUST_BETA) * galaxy, nside, fwhm_arcmin), RMS_UK[name])
        healpy.write_map(folder / f"{name}.fits", values, coord="G", column_units="uK", dtype=float, overwrite=True)
        maps[name] = {
            "file": f"{name}.fits",
            "beam": {"fwhm_arcmin": fwhm_arcmin},
            "noise": {"rms_uk": RMS_UK[name]},
            "frequency_ghz": ghz,
        }
    templates = {
        "r": table(folder / "tensors.txt", {"BB": TENSORS}),
        "A_lens": table(folder / "lensing.txt", {"BB": LENSING}),
    }
    config = {
        "name": "run",
        "sky": {"nside": nside, "fields": "TQU", "pixel_window": False, "spectrum": table(folder / "sky.txt", CMB)},
        "data": {"maps": maps},
        "windows": {"w": {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 70}, "apodise_deg": 20}},
        "binnings": {"b": {"start": 10, "width": (lmax - 14) // 5, "stop": lmax - 3}},
        "covariance": {"kind": "hybrid"},
        "fits": {"r": FIT | {"templates": templates}},
    }
    return merged(config, changes)
