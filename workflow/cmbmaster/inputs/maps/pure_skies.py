"""Whether the user's pure T, E and B maps come from the skies that the transfer function takes them for."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.sky_records import SkyRecord, read_record
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import pixelisation_of
from cmbmaster.inputs.maps.own_simulations import read_simulation, simulations, used_count
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_amplitudes, probe_skies
from cmbmaster.sphere.transforms import Patch, alm_degrees, cross_spectra
from cmbmaster.store.stores import Store

SIGNIFICANT = 4.0  # σ, of the correlation between a map and its sky
LEAST_SHARE = 0.2  # of the unprocessed sky's significance, which is enough where there are too few modes for that
GAINS = 0.02, 1.3  # the range of what processing does to a sky's amplitude


def check_pure_skies(
    config: Config, files: UserFiles, sky: Store, coverage: Store, windows: Mapping[str, Store]
) -> None:
    """Hold each map's record against the run, and its first and last realisations against the skies of their numbers.

    A file that is missing, or too many, puts the last one out of step.
    """
    beams = dict(zip(config.maps, sky["bl"][sky.attrs["beam_of"]], strict=True))
    grid = pixelisation_of(config.sky, coverage)
    for name, each in config.maps.items():
        if not (pure := each.simulations.pure_skies):
            continue
        key = f"data.maps.{name}.simulations.signal"
        if (path := files.path(pure.record)).exists():
            with about(f"{key}.record"):
                wanted = record_of(config, sky["cl"], {name: beams[name]})
                _require_same(read_record(path), wanted, name)
        paths, nskies = simulations(config, files, name, "signal"), config.nfields
        patch, count = Patch(grid, coverage["pixel"]), used_count(config, files, "signal") // nskies
        for number in sorted({0, count - 1} if count else ()):
            skies = probe_skies(sky["cl"]).draw([Seed(config.seed, "signal", number)], "sky")
            for field, place in enumerate(range(number * nskies, (number + 1) * nskies)):
                if not paths[place].exists():
                    continue
                values = read_simulation(config, files, name, "signal", place, coverage, windows)
                comparison = _Comparison(patch, values, skies[field, field], field, sky["cl"], beams[name])
                what = f"the pure {'TEB'[field]} sky number {number} of `cmbmaster skies`"
                if not comparison.is_related:
                    raise InputError(
                        f"{key}.{'TEB'[field]}: {paths[place]} should come from {what}, but is not correlated with "
                        "it. Supply every file from number 0 on, under the right one of T, E and B, and check the "
                        "pixel ordering, the frame and the sign of U."
                    )
                if not number and not GAINS[0] < comparison.gain < GAINS[1]:
                    doubt(
                        f"{key}.{'TEB'[field]}: {paths[place]} has {comparison.gain:.2g} times the amplitude of "
                        f"{what}. Unless the data were scaled likewise, check its units and its beam."
                    )


def record_of(config: Config, cl: NDArray, beams: dict[str, NDArray]) -> SkyRecord:
    """Of the skies that a config draws from `cl`, through `beams`."""
    return SkyRecord(config.seed, config.sky.nside or 0, cl, beams, config.sky.is_car and config.sky.pixel_window)


def _require_same(record: SkyRecord, wanted: SkyRecord, name: str) -> None:
    if key := record.difference(wanted):
        raise InputError(
            f"the skies were drawn with another {key} than the config has now, so the transfer function would be "
            "wrong. Change that back, or write and process them again."
        )
    if record.beams and name not in record.beams:
        raise InputError(f"no skies were written for a map {name!r}, only for {list(record.beams)}. Use one of these.")


class _Comparison:
    """Between a processed map's `values` (ncomp, npix) and the `alm` of the one `field` that went in, with no beam."""

    def __init__(self, patch: Patch, values: NDArray, alm: NDArray, field: int, cl: NDArray, beam: NDArray) -> None:
        lmax, self._beam = cl.shape[1] - 1, beam[field, 2:]
        degrees, amplitude = alm_degrees(lmax), probe_amplitudes(cl)[field]
        smoothed = np.zeros((1, len(values), len(alm)), alm.dtype)
        smoothed[0, field] = alm * beam[field, degrees]
        both = np.stack([np.nan_to_num(values), patch.synthesise(smoothed, lmax)[0] * np.isfinite(values)])
        seen = patch.analyse(both, lmax)[:, field]
        phases = alm / np.where(amplitude > 0, amplitude, np.inf)[degrees]
        spectra = cross_spectra(seen, np.vstack([seen, phases]), lmax)[..., 2:]
        # Each is (ell,), for the processed map and then for the unprocessed sky on the same pixels.
        self._auto, self._with_phases = spectra[[0, 1], [0, 1]], spectra[:, 2]

    @property
    def is_related(self) -> bool:
        """Phases that have nothing to do with a map give it a significance of unit variance, whatever its spectrum."""
        modes, rms = 2 * np.arange(2, len(self._beam) + 2) + 1, np.sqrt(self._auto)
        weights = modes * self._beam
        processed, whole = self._with_phases / np.where(rms > 0, rms, np.inf) @ weights / np.sqrt(weights @ self._beam)
        return bool(processed > min(SIGNIFICANT, LEAST_SHARE * whole))

    @property
    def gain(self) -> float:
        weights = np.arange(2, len(self._beam) + 2) * self._beam / np.sqrt(np.maximum(self._auto[1], 1e-300))
        processed, whole = self._with_phases @ weights
        return float(processed / whole)
