"""HEALPix maps in FITS files."""

from cmbmaster.io.maps.sky import SkyMap, read_map
from cmbmaster.io.maps.table import MAX_NSIDE
from cmbmaster.io.maps.weights import read_weight_map
from cmbmaster.io.maps.write import UNSEEN, write_map

__all__ = ["MAX_NSIDE", "UNSEEN", "SkyMap", "read_map", "read_weight_map", "write_map"]
