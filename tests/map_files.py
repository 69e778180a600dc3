"""HEALPix files with any header."""

import math

import numpy as np
from astropy.io import fits

from support import merged, spectrum_file

_FORMATS = {"float64": "D", "int64": "K", "int16": "I"}


def table(columns, units=None, pixels=None, **keywords):
    """A RING table of full-sky columns, or of their values at `pixels`."""
    units = units if isinstance(units, list) else [units] * len(columns)
    header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": math.isqrt(len(next(iter(columns.values()))) // 12)}
    if pixels is not None:
        columns = {"PIXEL": pixels} | {name: values[pixels] for name, values in columns.items()}
        units, header = [None, *units], header | {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(name, _FORMATS[values.dtype.name], unit, array=np.array(values))
            for (name, values), unit in zip(columns.items(), units, strict=True)
        ]
    )
    hdu.header.update(header | keywords)
    return hdu


def write(path, *tables, **primary):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *tables]).writeto(path, overwrite=True)
    return str(path)


def map_run(folder, maps, nside=4, fields="T", **sections):
    """The config of a small run on `maps`, whose window `w` is all that they observe."""
    sky = {
        "nside": nside,
        "fields": fields,
        "pixel_window": False,
        "spectrum": spectrum_file(folder / "cl.txt", lmax=99),
    }
    binnings = {"b": {"edges": [2, nside + 1, 2 * nside + 1]}}
    base = {"name": "maps", "sky": sky, "data": {"maps": maps}, "windows": {"w": {}}, "binnings": binnings}
    return merged(base | {"monte_carlo": {"signal_noise": 0}}, sections)
