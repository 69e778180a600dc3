"""Maps in FITS files: HEALPix tables and CAR images.

`healpix_table` and `images` open the two kinds of file, and `wcs` places an image on the sky. `column_meaning`,
`choosing` and `keywords` interpret the headers. `sky`, `image_sky`, `weights`, `variance` and `templates` each read
one kind of map.
"""

from cmbmaster.formats.maps.healpix_table import MAX_NSIDE
from cmbmaster.formats.maps.sky import UNSEEN, SkyMap, read_map, write_map
from cmbmaster.formats.maps.weights import read_weight_map

__all__ = ["MAX_NSIDE", "UNSEEN", "SkyMap", "read_map", "read_weight_map", "write_map"]
