"""The library without Snakemake: a map to bandpowers, and a finished run in new bins."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError
from cmbmaster.io.bandpowers import read_bandpowers
from cmbmaster.io.manifest import read_attributes
from cmbmaster.io.results import WindowResults
from cmbmaster.io.store import Store
from cmbmaster.pipeline import layout
from cmbmaster.sky import pixel_window as pixels
from cmbmaster.sky.beams import gaussian_beam
from cmbmaster.spectra import covariance
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins, require_resolved
from cmbmaster.spectra.coupling import Coupling, coupling_blocks, window_spectrum
from cmbmaster.spectra.estimator import Calibration, Estimator
from cmbmaster.spectra.fields import unfolding
from cmbmaster.spectra.flat_sky import flat_sky_blocks
from cmbmaster.spectra.measure import Measurer
from cmbmaster.spectra.pseudo import Analyser
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.windows import Window

_UNSEEN = 1e29  # HEALPix marks missing pixels with -1.6375e30


def estimate(
    sky_map: Array,
    mask: Array,
    edges: Sequence[int],
    *,
    lmax: int | None = None,
    fwhm_arcmin: float = 0.0,
    pixel_window: bool = True,
    flat: str = "Dl",
    iterations: int = 0,
) -> Bandpowers:
    """The bandpowers of an unfiltered map: T or (T, Q, U) in µK, RING order and the COSMO convention.

    No noise is subtracted and nothing is simulated: use `error_analytic`. `lmax` is 2·nside by default, or
    the last multipole of the bins if that is higher.
    """
    window = Window.from_map(np.asarray(mask, float))
    values: Array = np.atleast_2d(np.ma.filled(np.ma.asarray(sky_map, float), np.nan))
    if values.shape not in ((1, len(mask)), (3, len(mask))):
        raise InputError(f"the map has shape {values.shape}; give one or three rows of the mask's {len(mask)} pixels")
    values, nfields = values[:, window.pixels], len(values)
    if bad := np.count_nonzero(~(np.abs(values) < _UNSEEN).all(axis=0)):
        raise InputError(f"{bad} pixels under the mask are NaN or UNSEEN; set the mask to zero there")
    lmax = lmax or max(2 * window.nside, int(max(edges)) - 1)
    if lmax >= 3 * window.nside:
        raise InputError(f"ell {lmax} is above 3*nside - 1 = {3 * window.nside - 1}; lower lmax or the edges")
    bins = Bins.covering(edges, lmax, flat)
    coupling = Coupling(coupling_blocks(window_spectrum(window, 2 * lmax, iterations), lmax, polarised=nfields == 3))
    require_resolved(coupling.blocks[0], bins)
    beam = gaussian_beam(fwhm_arcmin, lmax) * (pixels.pixel_window(window.nside, lmax) if pixel_window else 1)
    data = Measurer(Analyser(window, lmax, iterations=iterations), window.pixels)(values[None, None, None], [(0, 0)])[
        0, :, 0
    ]
    calibration = Calibration(
        ("map",),
        ((0, 0),),
        coupling,
        window.fsky * window.moment(2) ** 2 / window.moment(4),
        beam[None, [0, 1, 1][:nfields]],
        (Response.unfiltered(nfields, lmax),),
        Average.exact(np.zeros_like(data)),
    )
    estimator = Estimator(calibration, bins)
    stepped = np.linalg.pinv(unfolding(nfields)) @ estimator.estimate(data)[0] @ bins.Q.T
    result = covariance.bandpowers(
        estimator, covariance.every_spectrum(calibration), data, data[None][:0], stepped, stepped
    )
    return replace(result, theory=np.full(len(result), np.nan))


def flat_sky_kernel(mask: Array, lmax: int) -> Array:
    """The temperature coupling matrix of a small window in the flat-sky limit, `eq:kernel_plane`."""
    window = Window.from_map(np.asarray(mask, float))
    return flat_sky_blocks(window_spectrum(window, 2 * lmax), lmax, polarised=False)[0]


class Run:
    """A finished run. A window or binning may be left out where the run has only one."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        if not (self.folder / layout.STORES["validate"]).exists():
            raise InputError(f"{self.folder} holds no run. Give a folder such as results/demo.")
        given = self._open("validate").attrs
        self.windows: list[str] = given["windows"]
        self.binnings: list[str] = given["binnings"]

    def _open(self, stage: str, **wildcards: str) -> Store:
        return Store(self.folder / layout.STORES[stage].format(**wildcards))

    def bandpowers(self, window: str | None = None, binning: str | None = None) -> Bandpowers:
        """The bandpowers that the run wrote."""
        names = {
            "window": _choose(window, self.windows, "window"),
            "binning": _choose(binning, self.binnings, "binning"),
        }
        return read_bandpowers(self._open("covariance", **names).path)

    def rebin(
        self, edges: Sequence[int], window: str | None = None, *, flat: str = "Dl", cross_only: bool = False
    ) -> Bandpowers:
        """The bandpowers and covariance in other bins [lo, hi), from the stored spectra."""
        window = _choose(window, self.windows, "window")
        self._require_consistent(window)
        results = WindowResults(self._open, window)
        coupling = results.calibration.coupling
        bins = Bins.covering(edges, coupling.lmax, flat)
        require_resolved(coupling.blocks[0], bins)
        estimator = Estimator(results.calibration, bins)
        result = results.cross_only(estimator) if cross_only else results.bandpowers(estimator)
        if result is None:
            raise InputError(f"{self.folder} has no two maps with independent noise. Add splits, or more maps.")
        if 0 < len(result.realisations) < len(edges) + 2:
            raise InputError(f"{len(result.realisations)} realisations are too few for so many bins. Use fewer.")
        return result

    def _require_consistent(self, window: str) -> None:
        """An interrupted rerun leaves stores of two configs side by side."""
        upstream = self._open("covariance", window=window, binning=self.binnings[0]).attrs["upstream"]
        for name, fingerprint in upstream.items():
            found = read_attributes(self.folder / name)
            if name != layout.STORES["validate"] and found and found["fingerprint"] != fingerprint:
                raise InputError(f"{self.folder / name} is newer than the bandpowers. Let the workflow finish.")


def _choose(name: str | None, names: list[str], what: str) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise InputError(f"name a {what} of this run: {', '.join(names)}")
    return name


def load(folder: str | Path) -> Run:
    """Open `results/<name>`."""
    return Run(folder)
