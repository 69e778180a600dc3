"""Cut the walk-through's patch from a whole Planck map: python cut_patch.py WHOLE.fits PATCH.fits.gz"""

import sys

import healpy
import numpy as np

TILES = [271, *range(280, 284), *range(291, 298), *range(299, 308)]  # NESTED pixels at nside 8

whole = healpy.read_map(sys.argv[1], nest=True, dtype=np.float32)
inside = np.isin(np.arange(12 * 8**2), TILES).repeat(len(whole) // (12 * 8**2))
patch = np.where(inside, whole, np.float32(healpy.UNSEEN))
healpy.write_map(
    sys.argv[2], patch, nest=True, partial=True, coord="G", column_names=["TEMPERATURE"], column_units="K_CMB"
)
