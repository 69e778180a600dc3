"""The model of a `Fit` against mflike's: all its foregrounds, through wide bandpasses, with gains and efficiencies."""

from dataclasses import replace
from importlib.util import find_spec
from itertools import combinations_with_replacement

import numpy as np
import pytest

from cmbmaster import Bandpowers, Fit
from cmbmaster.formats.bandpasses import Passband
from cmbmaster.formats.sacc_layouts import write_mflike
from likelihood.mflike_runs import run_mflike
from likelihood.whole_skies import dust

GHZ = {"f090": 93, "f150": 145, "f220": 225}
PAIRS = list(combinations_with_replacement(GHZ, 2))
BANDS = {name: Passband(ghz * np.linspace(0.85, 1.15, 31), np.hanning(31)) for name, ghz in GHZ.items()}
CALIBRATIONS = {"cal_f090": 1.02, "cal_f150": 0.99, "cal_f220": 1.03, "calE_f090": 0.96, "calE_f150": 1.05}
ELL = np.arange(4001)
DL = {
    "TT": 5000 * np.exp(-ELL / 550),
    "EE": 40 * np.exp(-ELL / 700),
    "TE": 100 * np.exp(-ELL / 600) * np.cos(ELL / 500),
}
CL = {name: dl * 2 * np.pi / np.maximum(ELL * (ELL + 1), 1) for name, dl in DL.items()}


def empty_bands():
    bins = [(low, low + 499) for low in range(100, 3600, 500)]
    spectra = [(a, b, name) for a, b in PAIRS for name in ("TT", "TE", "ET", "EE") if a != b or name != "ET"]
    labels, bins = [label for label in spectra for _ in bins], np.tile(bins, (len(spectra), 1))
    windows = ((bins[:, :1] <= ELL) & (bins[:, 1:] >= ELL)) / 500
    variances = [{"TT": 1.0, "EE": 0.01}.get(name, 0.1) ** 2 for *_, name in labels]
    return Bandpowers.from_arrays(
        labels, np.zeros(len(labels)), np.diag(variances), windows, bins=bins, windows_on="Dl"
    )


def our_values(theirs):
    """Our parameters for mflike's. Its dust has its pivots at 150 GHz and ell 500, and it divides by calibrations."""
    plain = {
        "ksz.amplitude": "a_kSZ",
        "tsz.amplitude": "a_tSZ",
        "tsz.alpha": "alpha_tSZ",
        "tsz_cib.correlation": "xi",
        "cib.amplitude": "a_c",
        "cib.beta": "beta_c",
        "cib.poisson_amplitude": "a_p",
        "cib.poisson_beta": "beta_p",
        "cib.temperature_k": "T_d",
        "sources.amplitude": "a_s",
        "sources.amplitude_EE": "a_psee",
        "sources.amplitude_TE": "a_pste",
        "sources.beta": "beta_s",
        "dust.beta": "beta_d",
    }
    values = {ours: theirs[name] for ours, name in plain.items()}
    for suffix, amplitude, slope in (
        ("", "a_gee", "alpha_dE"),
        ("_TE", "a_gte", "alpha_dE"),
        ("_TT", "a_gtt", "alpha_dT"),
    ):
        at_353 = theirs[amplitude] / dust(150, theirs["beta_d"]) ** 2
        values[f"dust.amplitude{suffix}"] = at_353 * (80 / 500) ** theirs[slope]
        values[f"dust.alpha{suffix}"] = theirs[slope]
    for name in GHZ:
        values[f"{name}.gain"] = 1 / theirs[f"cal_{name}"]
        values[f"{name}.polarisation_efficiency"] = 1 / theirs[f"calE_{name}"]
    return values


THEIRS = {
    "a_kSZ": 1.6,
    "a_tSZ": 3.3,
    "alpha_tSZ": -0.4,
    "xi": 0.1,
    "a_c": 4.9,
    "beta_c": 2.1,
    "a_p": 6.9,
    "beta_p": 2.3,
    "T_d": 9.7,
    "a_s": 3.1,
    "a_psee": 0.05,
    "a_pste": 0.04,
    "beta_s": -2.7,
    "beta_d": 1.5,
    "a_gee": 0.1,
    "a_gte": 0.4,
    "a_gtt": 2.8,
    "alpha_dE": -0.4,
    "alpha_dT": -0.6,
}


@pytest.mark.slow
def test_our_chi_squared_is_mflikes(tmp_path):
    if not find_spec("mflike"):
        pytest.skip("install envs/cobaya.txt and envs/mflike.txt to run this test")
    calibrations = CALIBRATIONS | {"calE_f220": 0.98, "calG_all": 1}
    options = {"cosmology": [], "spectrum": CL, "foregrounds": ["dust", "sources", "cib", "tsz", "ksz"]}
    options["priors"] = our_values(THEIRS | calibrations)
    bands = empty_bands()
    model = Fit(bands, frequencies=BANDS, **options).predict({})
    noise = bands.error * np.random.default_rng(0).normal(size=len(bands))
    bands = replace(bands, Dl=model + noise, fiducial=np.zeros(len(bands)))
    path = tmp_path / "packages/data/MFLike/bands.fits"
    path.parent.mkdir(parents=True)
    write_mflike(path, bands, BANDS, dict.fromkeys(PAIRS, np.zeros((6, len(ELL)))))

    spectra = ["TT", "TE", "ET", "EE"]
    likelihood = {
        "data_folder": "MFLike",
        "input_file": path.name,
        "lmax_theory": 4000,
        "data": {"experiments": list(GHZ), "spectra": [{"experiments": pair} for pair in PAIRS]},
        "defaults": {"polarizations": spectra, "scales": dict.fromkeys(spectra, (2, 4000)), "symmetrize": False},
        "params": calibrations,
    }
    info = {
        "packages_path": "packages",
        "likelihood": {"mflike.TTTEEE": likelihood},
        "theory": {"mflike.BandpowerForeground": {"experiments": list(GHZ), "bandint_freqs": list(GHZ.values())}},
        "params": THEIRS,
    }
    chi2, _ = run_mflike(tmp_path, info, {name.lower(): dl.tolist() for name, dl in DL.items()})

    fit = Fit.load(path, **options)  # with the bandpasses of the file
    ours = -2 * fit.log_likelihood({}) - np.log(2 * np.pi * bands.error**2).sum()
    assert ours == pytest.approx(chi2, abs=0.02)  # the temperatures of the CMB differ by 7e-6
