"""Whether the user's pure T, E and B maps come from the skies that the transfer function takes them for."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.sky_records import SkyRecord, read_record
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.inputs.maps.own_simulations import key_of, read_simulation, simulations, used_count
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_amplitudes, probe_skies
from cmbmaster.sphere.transforms import Patch, alm_degrees, cross_spectra
from cmbmaster.store.stores import Store

SIGNIFICANT = 4.0  # σ, of the correlation between a map and its sky
LEAST_FRACTION = 0.2  # of the unprocessed sky's significance, which is enough where there are too few modes for that
GAINS = 0.02, 1.3  # the range of what processing does to a sky's amplitude


def check_pure_skies(
    config: Config, files: UserFiles, sky: Store, coverage: Store, windows: Mapping[str, Store]
) -> None:
    """Hold each map's record against the run, and its first and last realisations against the skies of their numbers.

    A file that is missing, or one too many, puts the last realisation out of step.

    Parameters
    ----------
    sky, coverage
        The stores of those rules.
    windows
        The store of the rule `coupling` for each window, by name.
    """
    cl = sky["cl"]
    beams = dict(zip(config.maps, sky["bl"][sky.attrs["beam_of"]], strict=True))
    patch = Patch(pixelisation_of(config.sky, coverage), coverage["pixel"])
    for name, given in config.maps.items():
        if not given.simulations.pure_skies:
            continue
        key = key_of(name, "signal")
        record = files.path(given.simulations.pure_skies.record)
        if record.exists():
            with about(f"{key}.record"):
                _require_same(read_record(record), record_of(config, cl, {name: beams[name]}), name)

        paths = simulations(config, files, name, "signal")
        count = used_count(config, files, "signal") // config.nfields
        first_and_last = sorted({0, count - 1}) if count else []
        for number in first_and_last:
            skies = probe_skies(cl).draw([Seed(config.seed, "signal", number)], "sky")
            for field in range(config.nfields):
                place = number * config.nfields + field
                if paths[place].exists():
                    values = read_simulation(config, files, name, "signal", place, coverage, windows)
                    comparison = _Comparison(patch, values, skies[field, field], field, cl, beams[name])
                    _judge(comparison, key, paths[place], "TEB"[field], number)


def _judge(comparison: "_Comparison", key: str, path: Path, field: str, number: int) -> None:
    """Refuse a file that does not come from the pure sky of its `field` and `number`, and doubt the first's gain."""
    what = f"the pure {field} sky number {number} of `cmbmaster skies`"
    if not comparison.is_related:
        raise InputError(
            f"{key}.{field}: {path} should come from {what}, but is not correlated with it. Supply every file from "
            "number 0 on, under the right one of T, E and B, and check the pixel ordering, the frame and the sign of U."
        )
    if number == 0 and not GAINS[0] < comparison.gain < GAINS[1]:
        doubt(
            f"{key}.{field}: {path} has {comparison.gain:.2g} times the amplitude of {what}. Unless the data were "
            "scaled likewise, check its units and its beam."
        )


def record_of(config: Config, cl: NDArray, beams: dict[str, NDArray]) -> SkyRecord:
    """Return the record of the skies that a config draws from `cl`, through the `beams` (field, ell) of its maps."""
    return SkyRecord(config.seed, config.sky.nside or 0, cl, beams, config.sky.is_car and config.sky.pixel_window)


def _require_same(record: SkyRecord, wanted: SkyRecord, name: str) -> None:
    key = record.difference(wanted)
    if key:
        raise InputError(
            f"the skies were drawn with another {key} than the config has now, so the transfer function would be "
            "wrong. Change that back, or write and process them again."
        )
    if record.beams and name not in record.beams:
        raise InputError(f"no skies were written for a map {name!r}, only for {list(record.beams)}. Use one of these.")


class _Comparison:
    """Compares a processed map with the sky that is said to have gone into it.

    Parameters
    ----------
    values
        The map (component, pixel of the `patch`), in µK.
    alm, field
        The sky, with no beam, and which of T, E and B it is, as an index.
    cl, beam
        The theory that the sky was drawn from, and the map's beam (field, ell).
    """

    def __init__(self, patch: Patch, values: NDArray, alm: NDArray, field: int, cl: NDArray, beam: NDArray) -> None:
        lmax = cl.shape[1] - 1
        degrees = alm_degrees(lmax)
        self._ell = np.arange(2, lmax + 1)
        self._beam = beam[field, 2:]

        smoothed = np.zeros((1, len(values), len(alm)), alm.dtype)
        smoothed[0, field] = alm * beam[field, degrees]
        unprocessed = patch.synthesise(smoothed, lmax)[0] * np.isfinite(values)
        seen = patch.analyse(np.stack([np.nan_to_num(values), unprocessed]), lmax)[:, field]

        amplitude = probe_amplitudes(cl)[field]
        phases = alm / np.where(amplitude > 0, amplitude, np.inf)[degrees]
        spectra = cross_spectra(seen, np.vstack([seen, phases]), lmax)[..., 2:]
        # Each is (2, ell): for the processed map, and for the unprocessed sky on the same pixels.
        self._auto = spectra[[0, 1], [0, 1]]
        self._with_phases = spectra[:, 2]

    @property
    def is_related(self) -> bool:
        """Whether the map correlates with the sky's phases. For other phases the significance has unit variance."""
        rms = np.sqrt(self._auto)
        correlation = self._with_phases / np.where(rms > 0, rms, np.inf)
        weights = (2 * self._ell + 1) * self._beam
        processed, unprocessed = correlation @ weights / np.sqrt(weights @ self._beam)
        return bool(processed > min(SIGNIFICANT, LEAST_FRACTION * unprocessed))

    @property
    def gain(self) -> float:
        """The amplitude of the sky in the processed map, over that in the unprocessed one."""
        weights = self._ell * self._beam / np.sqrt(np.maximum(self._auto[1], 1e-300))
        processed, unprocessed = self._with_phases @ weights
        return float(processed / unprocessed)
