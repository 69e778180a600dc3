"""What a component of the sky is told of the data: the maps, their passbands, the spectra and the multipoles."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.formats.bandpasses import HIGHEST_GHZ, LOWEST_GHZ, Passband, read_bandpass

T_CMB_K = 2.7255
KELVIN_PER_GHZ = 0.04799243073366221  # h / k
_NODE_STEP = 0.05  # in ln(frequency). A quintic spline through such nodes is within 1e-7 of dust's spectrum
_SAME_FREQUENCY = 0.03  # in ln(frequency): bands with nearer centres cannot tell foregrounds from the CMB


def cmb_intensity(frequency_ghz: NDArray) -> NDArray:
    """dB/dT, the intensity of a change in the CMB's temperature, in an arbitrary unit."""
    x = KELVIN_PER_GHZ * frequency_ghz / T_CMB_K
    return (x**2 / np.sinh(x / 2)) ** 2


@dataclass(frozen=True, eq=False)
class Survey:
    """The data of a fit, as a component of the sky needs to know them.

    Attributes
    ----------
    maps
        The names of the maps, in the order of every `map` axis.
    spectra
        Those of TT, TE, TB, EE, EB and BB that are fitted. The windows may let others leak into them.
    ell
        (ell,): the multipoles at which spectra are wanted.
    passbands
        That of each map. There are none if the fit has no foregrounds.
    """

    maps: tuple[str, ...]
    spectra: tuple[str, ...]
    ell: NDArray
    passbands: tuple[Passband, ...] = ()

    @cached_property
    def frequency_ghz(self) -> NDArray:
        """The centre (map,) of each passband."""
        return np.array([passband.centre_ghz for passband in self.passbands])

    @property
    def has_one_frequency(self) -> bool:
        """Whether all the passbands have nearly the same centre."""
        return bool(np.ptp(np.log(self.frequency_ghz)) < _SAME_FREQUENCY)

    def emission(self, intensity: Callable[[NDArray], NDArray], pivot_ghz: float) -> NDArray:
        """How bright (..., map) a source is in each map, in CMB units, if it is 1 at the frequency `pivot_ghz`.

        `intensity` takes frequencies (frequency,) in GHz to the source's intensity (..., frequency), in any unit.
        """
        nodes, weights = self._quadrature
        values = intensity(np.append(nodes, pivot_ghz))
        return values[..., :-1] @ weights * cmb_intensity(np.array(pivot_ghz)) / values[..., -1:]

    @cached_property
    def _quadrature(self) -> tuple[NDArray, NDArray]:
        """Frequencies (node,) in GHz, and the weights (node, map) that take a smooth intensity there to CMB units."""
        logs = np.log(np.concatenate([passband.frequency_ghz for passband in self.passbands]))
        nodes = np.arange(logs.min() - 3 * _NODE_STEP, logs.max() + 4 * _NODE_STEP, _NODE_STEP)
        splines = scipy.interpolate.make_interp_spline(nodes, np.eye(len(nodes)), k=5)
        weights = []
        for passband in self.passbands:
            frequency, transmission = passband.frequency_ghz, passband.transmission
            of_nodes = np.trapezoid(transmission * splines(np.log(frequency)).T, frequency)
            weights.append(of_nodes / np.trapezoid(transmission * cmb_intensity(frequency), frequency))
        return np.exp(nodes), np.transpose(weights)


def passbands_for(maps: Sequence[str], frequencies: Any) -> tuple[Passband, ...]:
    """The passband of each of the `maps`, from the argument `frequencies` of a `Fit`."""
    missing = [name for name in maps if not isinstance(frequencies, Mapping) or frequencies.get(name) is None]
    if missing:
        raise InputError(
            f"foregrounds need the frequency of every map that is fitted, and {', '.join(missing)} has none. Give "
            "each a frequency in GHz or a bandpass, or leave it out with bands."
        )
    passbands = []
    for name in maps:
        with about(f"frequencies: {name}"):
            passbands.append(_passband(frequencies[name]))
    return tuple(passbands)


def _passband(given: Any) -> Passband:
    """The passband that is `given` as a frequency in GHz, a file, or frequencies in GHz and their transmission."""
    if isinstance(given, Passband):
        return given
    if isinstance(given, str | os.PathLike):
        return read_bandpass(os.fspath(given))
    if isinstance(given, Real):
        passband = Passband.at(float(given))
    else:
        try:
            frequency, transmission = np.array(given, float)
            usable = frequency[0] > 0 and np.all(np.diff(frequency) > 0) and np.trapezoid(transmission, frequency) > 0
        except (TypeError, ValueError, IndexError):
            usable = False
        if not usable:
            raise InputError(
                "give a number in GHz, a bandpass's file, or two arrays: positive, rising frequencies in GHz and the "
                "transmission at each"
            )
        passband = Passband(frequency, transmission)
    if not (passband.frequency_ghz[0] > 0 and LOWEST_GHZ <= passband.centre_ghz <= HIGHEST_GHZ):
        raise InputError(f"it is not between {LOWEST_GHZ:g} and {HIGHEST_GHZ:g} GHz. Give frequencies in GHz.")
    return passband
