"""Filters on maps. They fit over a window with its weights, so that masked pixels play no part."""

import ducc0
import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError
from cmbmaster.mapmaking.templates import Templates
from cmbmaster.spectra.windows import Window


def _directions(window: Window) -> Array:
    return ducc0.healpix.Healpix_Base(window.nside, "RING").pix2vec(window.pixels)


class MapFilter:
    """Removes templates from the first `ncomp` components of maps."""

    def __init__(self, templates: Templates, ncomp: int) -> None:
        self._templates, self._ncomp = templates, ncomp

    def __call__(self, maps: Array) -> Array:
        """Filter maps (nbatch, ncomp, npix) given at the window's pixels."""
        part = maps[:, : self._ncomp]
        filtered = maps.copy()
        filtered[:, : self._ncomp] = self._templates(part.reshape(-1, part.shape[-1]).T).T.reshape(part.shape)
        return filtered


def multipole_filter(window: Window, *, dipole: bool) -> MapFilter:
    """Removes the monopole, and the dipole if asked, from the temperature."""
    basis = np.ones((len(window.pixels), 1))
    if dipole:
        basis = np.hstack([basis, _directions(window)])
    return MapFilter(Templates(np.zeros(len(basis), int), basis, window.weights), ncomp=1)


def stripes_filter(window: Window, angle_deg: float, width_arcmin: float | None) -> MapFilter:
    """Removes the mean of each stripe: a band of latitude about a pole 90° from the window's centre."""
    directions = _directions(window)
    centre = window.weights @ directions / window.weights.sum()
    if np.linalg.norm(centre) < 0.1:
        raise InputError("filters: stripes need a window with a centre, and this one surrounds the sky")
    lon, lat = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2] / np.linalg.norm(centre))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    pole = north * np.cos(np.radians(angle_deg)) - east * np.sin(np.radians(angle_deg))
    width = np.radians(width_arcmin / 60) if width_arcmin else np.sqrt(np.pi / 3) / window.nside
    stripes = np.floor(np.arcsin(np.clip(directions @ pole, -1, 1)) / width)
    return MapFilter(Templates(stripes, np.ones((len(stripes), 1)), window.weights), ncomp=3)
