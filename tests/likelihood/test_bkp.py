"""The joint analysis of BICEP2/Keck and Planck (arXiv:1502.00612), from its published bandpowers."""

import re

import numpy as np
import pytest

from cmbmaster import Bandpowers, Fit

MAPS = ("B2K", "P217", "P353")
BINS = 5


@pytest.fixture(scope="module")
def options(reference):
    folder = reference / "bkp"
    order = re.search(r"cl_hat_order = (.*)", (folder / "BKPlanck_detset_comb_dust.dataset").read_text())[1].split()
    pairs = {column: re.fullmatch(r"(\w+)_Bx(\w+)_B", name) for column, name in enumerate(order)}
    pairs = {column: found.groups() for column, found in pairs.items() if found and set(found.groups()) <= set(MAPS)}
    rows = [number * len(order) + column for number in range(BINS) for column in pairs]

    def table(name):
        return np.loadtxt(folder / f"BKPlanck_detset_comb_{name}.dat")[:, 1:].ravel()[rows]

    windows = np.zeros((BINS, len(pairs), 601))
    for number, window in enumerate(windows, start=1):
        ell, *weights = np.loadtxt(folder / f"windows/BKPlanck_detset_comb_bpwf_bin{number}.txt", unpack=True)
        window[:, ell.astype(int)] = np.array(weights)[list(pairs)]
    bandpowers = Bandpowers.from_arrays(
        [(*pair, "BB") for _ in range(BINS) for pair in pairs.values()],
        table("cl_hat"),
        np.loadtxt(folder / "BKPlanck_detset_comb_covmat_dust.dat")[np.ix_(rows, rows)],
        windows.reshape(len(rows), -1),
        bins=[(20 + 35 * number, 54 + 35 * number) for number in range(BINS) for _ in pairs],
        windows_on="Dl",
        noise=table("noise"),
        fiducial=table("fiducial_dust"),
    )
    ell, lensing, tensors = np.loadtxt(folder / "bkp_templates.txt", unpack=True)
    to_cl = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    return {
        "bandpowers": bandpowers,
        "cosmology": ["r"],
        "templates": {"r": {"BB": tensors * to_cl}, "A_lens": {"BB": lensing * to_cl}},
        "foregrounds": ["dust"],
        "frequencies": {name: np.loadtxt(folder / f"bandpass_{name}.txt", unpack=True) for name in MAPS},
        "priors": {"dust.beta": {"mean": 1.59, "sigma": 0.11}, "dust.alpha": -0.42},
    }


def peak_and_limit(fit):
    """The peak of the posterior of r, and its 95% limit, by summing over a grid."""
    r = np.concatenate([np.arange(0, 0.1, 0.01), np.arange(0.1, 0.31, 0.02)])
    grid = np.stack(np.meshgrid(r, np.arange(0.25, 8.5, 0.6), np.linspace(1.2, 2.0, 7), indexing="ij"), axis=-1)
    density = np.exp(fit.log_posterior(grid.reshape(-1, 3))).reshape(len(r), -1).sum(axis=1)
    fine = np.linspace(0, 0.3, 3001)
    curve = np.exp(np.polynomial.Chebyshev.fit(r, np.log(density), 8)(fine))
    return fine[curve.argmax()], np.interp(0.95, np.cumsum(curve) / curve.sum(), fine)


def test_the_published_limit_on_r_is_found(options):
    fit = Fit(**options)
    assert (fit.form, fit.names) == ("hamimeche_lewis", ("r", "dust.amplitude", "dust.beta"))
    peak, limit = peak_and_limit(fit)
    assert peak == pytest.approx(0.047, abs=0.003)
    assert limit == pytest.approx(0.118, abs=0.005)
    assert peak_and_limit(Fit(**options, form="gaussian"))[1] == pytest.approx(0.099, abs=0.005)


@pytest.mark.slow
def test_the_chain_finds_it_too(options):
    posterior = Fit(**options).sample(samples=10_000)  # the limit then has an error of 0.001
    table = posterior.summary().set_index("parameter")
    assert (table.lower_95["r"], posterior.edges, posterior.doubts) == (0, {"r": "lower"}, [])
    assert table.upper_95["r"] == pytest.approx(0.118, abs=0.005)
