"""Mock releases of maps in splits, drawn with healpy alone."""

import healpy
import numpy as np

from cmbmaster.analysis.protocol import Maps
from cmbmaster.analysis.stored.measuring import read_estimator
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.config.load import parse_config
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.components import unfolding
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.splits import mean_and_differences
from cmbmaster.store.stores import Store
from support import merged, spectrum_file, to_cl, toy_spectra

ORDER = ("TT", "EE", "BB", "TE")


def written(path, values, unit="uK", **options):
    healpy.write_map(path, values, column_units=unit, dtype=float, overwrite=True, **options)
    return str(path)


def field(rng, cl, nside, lmax):
    """T, Q and U with these C_ell, by name."""
    np.random.seed(rng.integers(2**31))  # noqa: NPY002
    spectra = [cl.get(name, 0 * cl["TT"])[: lmax + 1] for name in ORDER]
    return healpy.alm2map(healpy.synalm(spectra, lmax, new=True), nside)


def cmb(bb=5):
    return to_cl(toy_spectra(bb=bb))


def dust(lmax=800):
    """A tenth of the CMB in T and a third in E at ell 20, and as much in B."""
    shape = (np.maximum(np.arange(lmax + 1), 2) / 20) ** -0.6
    return to_cl({"TT": 100 * shape, "EE": 10 * shape, "BB": 5 * shape, "TE": 11 * shape})


def hits(nside):
    """They vary by a factor of 12."""
    x, _, z = healpy.pix2vec(nside, np.arange(12 * nside**2))
    return np.round(100 * np.exp(1.25 * np.sin(3 * z + 2 * x)))


def noise(rng, nside, rms, knee=0, shape=1.0):
    """White with `rms` in T and 0.2 of that in Q and U, plus a part that rises as ell^-2 below the `knee`."""
    levels, ell = rms * np.array([1, 0.2, 0.2]), np.maximum(np.arange(2 * nside + 1), 2)
    values = levels[:, None] * rng.normal(size=(3, 12 * nside**2))
    if knee:
        red = healpy.nside2pixarea(nside) * (knee / ell) ** 2 * (np.arange(len(ell)) > 1)
        values += field(rng, dict(zip(ORDER, levels[:, None] ** 2 * red, strict=False)), nside, 2 * nside)
    return values * shape


def in_splits(folder, label, splits, **more):
    return {"splits": [written(folder / f"{label}_{i}.fits", each) for i, each in enumerate(splits)], **more}


def config_for(folder, maps, nside, fields="TQU", **changes):
    """With no beam and no pixel window, one window `w` and one binning `b`."""
    sky = {"nside": nside, "lmax": 2 * nside, "fields": fields, "pixel_window": False}
    base = {
        "name": "splits",
        "sky": {**sky, "spectrum": spectrum_file(folder / "theory.txt", bb=5)},
        "data": {"maps": maps},
        "windows": {"w": {"disc": {"lon_deg": 0, "lat_deg": 30, "radius_deg": 120}, "apodisation": "cosine"}},
        "binnings": {"b": {"start": nside // 4, "width": nside // 4, "stop": 7 * nside // 4}},
        "covariance": {"kind": "analytic"},
    }
    return merged(base, changes)


class Release:
    """Two frequencies from one instrument, with ten times the dust in the second.

    The noise is red below ell `knee`, follows the hits, and is partly shared within a split. `depths` are the splits'
    noise amplitudes.
    """

    def __init__(self, nside, depths, rms=60, knee=20):
        self.nside, self.depths, self.rms, self.knee, self.shape = nside, depths, rms, knee, 10 / np.sqrt(hits(nside))

    def draw(self, rng):
        """(map, split, component, pixel)."""
        sky, dusty = (field(rng, cl, self.nside, 2 * self.nside) for cl in (cmb(), dust()))
        shared = np.array([noise(rng, self.nside, self.rms, self.knee, self.shape) for _ in self.depths])
        own = np.array([[noise(rng, self.nside, self.rms, 0, self.shape) for _ in self.depths] for _ in range(2)])
        return np.array([sky + dusty, sky + 10 * dusty])[:, None] + (shared + own) * np.reshape(self.depths, (-1, 1, 1))

    def config(self, folder, rng, **changes):
        shape, drawn = {"hits": written(folder / "hits.fits", hits(self.nside), "")}, self.draw(rng)
        maps = {
            f"f{ghz}": in_splits(folder, f"f{ghz}", splits, frequency_ghz=ghz, noise=shape)
            for ghz, splits in zip((150, 280), drawn, strict=True)
        }
        return config_for(folder, maps, self.nside, **changes)

    def estimates(self, config, folder, rng, count):
        """The bands (draw, band) and null spectra (draw, null, band) of more releases, as that run would give them."""
        root, parsed = folder / "results/splits", parse_config(config)
        calibration = WindowResults.in_folder(root, "w", scattering=False).calibration
        solver = BinnedEstimator(calibration, Bins.covering(parsed.binnings["b"].edges_to(parsed.lmax), parsed.lmax))
        estimator = read_estimator(
            Store(root / "coupling/w.zarr"), parsed.axes, np.arange(len(self.shape)), 0, parsed.map_filters
        )
        weights = np.array([each.weights for each in every_spectrum(calibration)])
        symmetric, bands, nulls = unfolding(3) / unfolding(3).sum(axis=0), [], []
        for _ in range(count):
            held = np.array([mean_and_differences(each) for each in self.draw(rng)])
            found = estimator.measure(Maps(held, "differences")).of_splits
            bands.append(np.tensordot(weights, solver.estimate(found.cross))[:, solver.bins.reported].ravel())
            of_maps = found.nulls.reshape(2, -1, 1, *found.nulls.shape[1:])
            decoupled = np.concatenate([solver.decouple(of_maps[i].repeat(3, axis=1))[:, 2 * i] for i in range(2)])
            nulls.append((symmetric.T @ decoupled)[..., solver.bins.reported].reshape(len(decoupled), -1))
        return np.array(bands), np.array(nulls)


def cleaned(result):
    """The matrix (bin of TT, EE and BB; band) that takes the spectra of 10 f150 - f280, which has no dust."""
    weights = {("f150", "f150"): 100, ("f150", "f280"): -20, ("f280", "f280"): 1}
    of_band = np.array([weights[pair] / 81 for pair in zip(result.map_a, result.map_b, strict=True)])
    rows = [(name, start) for name in ORDER[:3] for start in np.unique(result.ell_min)]
    return np.array([of_band * (result.spectrum == name) * (result.ell_min == start) for name, start in rows])
