"""A kind of data that the package does not know goes through the stages as they are."""

import subprocess
import sys

import numpy as np

from cmbmaster.inputs.description import Wording
from cmbmaster.inputs.skies import by_realisation
from cmbmaster.inputs.source import Depth, Realisations, Source
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch
from support import ROOT, assert_consistent, bias_in_sigma, result_of, run_here, spectrum_file, to_cl, toy_spectra

NSIDE, LMAX = 16, 32
NPIX = 12 * NSIDE**2
SEEN = np.arange(NPIX // 8, NPIX)
GAIN = 0.5  # neither this nor the noise's rms is in the config: only the source knows them
RMS_UK = 40.0


class Archive(Source):
    """Maps in a NumPy file, which a telescope has dimmed by `GAIN`."""

    wording = Wording("map", "An archive", "an archive", "nothing", "Mend the archive")
    inspected_maps = ("m",)

    def __init__(self, experiment):
        self.file = experiment.maps["m"].file

    def coverage_identity(self, *, own_windows):
        return {"nside": NSIDE}

    def noise_identity(self, seed):
        return {"rms": RMS_UK}

    def data_identity(self, seed):
        return {}

    def realisation_identity(self, kind, seed):
        return {"seed": seed, "gain": GAIN}

    def pixelisation(self, files):
        return Healpix(NSIDE)

    def put_coverage(self, store, inputs, *, own_windows):
        store.attrs["frame"] = "galactic"
        store.put("pixel", "pixel", SEEN)
        store.put("usable", "map pixel", np.ones((1, len(SEEN)), bool))
        store.put("share", "map observer", np.eye(1))

    def put_noise_model(self, store, inputs, seed, stretches):
        store.put("rms", "map component pixel", np.full((1, 1, len(SEEN)), RMS_UK), "uK")

    def depth(self, inputs):
        return EvenDepth()

    def put_data_maps(self, store, inputs, output, seed):
        store.put("maps", "map component pixel", np.load(inputs.files.path(self.file))[None, None], "uK")

    def realisations(self, inputs, batch, sky):
        return Dimmed(batch)

    def noiseless(self):
        return []

    def independent_pairs(self, inputs):
        return [False]


class EvenDepth(Depth):
    def is_known(self, index, *, polarised):
        return np.ones(len(SEEN), bool)


class Dimmed(Realisations):
    def __init__(self, batch):
        self.batch = batch

    def maps(self, siblings, skies):
        maps = np.zeros((len(siblings), 1, 1, 1, len(SEEN)), np.float32)
        if skies:
            maps += GAIN * by_realisation(skies.smoothed(0)[None], len(siblings))
        if self.batch.kind in ("noise", "signal_noise"):
            for row, seed in zip(maps, self.batch.seeds(siblings), strict=True):
                row += seed.rng("noise").normal(0, RMS_UK, len(SEEN))
        return maps


def observed_sky(rng):
    sphere = Patch.whole(Healpix(NSIDE))
    white = rng.normal(size=(1, 1, NPIX)) * np.sqrt(NPIX / 4 / np.pi)
    ell = np.concatenate([np.arange(m, LMAX + 1) for m in range(LMAX + 1)])
    alm = sphere.analyse(white, LMAX) * np.sqrt(to_cl(toy_spectra())["TT"][ell])
    return GAIN * sphere.synthesise(alm, LMAX)[0, 0, SEEN] + rng.normal(0, RMS_UK, len(SEEN))


def test_a_third_kind_of_source_needs_no_change_to_a_stage(tmp_path, monkeypatch):
    # The config has no key for an archive, so it takes the place of the maps in `source_for`.
    monkeypatch.setattr("cmbmaster.inputs.maps.source.MapSource", Archive)
    np.save(tmp_path / "archive.npy", observed_sky(np.random.default_rng(0)))
    config = {
        "name": "archive",
        "sky": {"nside": NSIDE, "lmax": LMAX, "pixel_window": False, "spectrum": spectrum_file(tmp_path / "cl.txt")},
        "data": {"maps": {"m": {"file": "archive.npy", "noise": {"rms_uk": 1}}}},
        "filters": [{"kind": "monopole"}],  # so that a transfer function is measured
        "windows": {"w": {"apodise_deg": 15}},
        "binnings": {"b": {"edges": [4, 12, 22, 33]}},
        "monte_carlo": {"signal": 8, "noise": 16, "signal_noise": 32, "fiducial": "theory"},
    }
    result = result_of(config, tmp_path)
    assert_consistent((result.Dl - result.theory) / result.error)
    assert_consistent(bias_in_sigma(result))
    assert np.all(result.error < (1 - GAIN**2) * result.theory / 2)  # so the gain, if left in, would have shown
    assert run_here(config, tmp_path)[0] == []


def test_runs_can_be_planned_with_either_source_without_a_heavy_import():
    code = "import sys, cmbmaster.inputs.maps.source, cmbmaster.inputs.streams.source; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "workflow", text=True).split()
    assert not {"numba", "healpy", "pandas", "astropy", "zarr", "scipy.special", "matplotlib"} & set(loaded)
