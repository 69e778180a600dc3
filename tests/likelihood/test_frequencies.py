"""Several frequencies are not compared with one CMB in silence."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from cmbmaster import Field, InputWarning, Likelihood, Workspace
from cmbmaster.checks.bandpowers import theory_chi2
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.stores import write_store
from likelihood.mock_experiments import Experiment

MOCK = Experiment(nside=16, noise=0.01)
PAIRS = [("a", "a"), ("a", "b"), ("b", "b")]


def bands(dust, theory):
    rng = np.random.default_rng(1)
    a, b = MOCK.observe(rng, 0.0)
    maps = {"a": a, "b": b + dust * MOCK.observe(rng, 0.0)[0]}
    fields = [Field(m, np.ones(len(m)), name=name, rms_uk=MOCK.rms, pixel_window=False) for name, m in maps.items()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return Workspace(fields, lmax=MOCK.lmax, theory=theory).bandpowers(MOCK.edges)


def silent(result, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Likelihood(result, **options)


def test_known_frequencies_warn_even_if_they_agree(tmp_path):
    result = bands(0, dict.fromkeys(PAIRS, MOCK.cl))
    with write_store(tmp_path / "b.zarr", {}) as store:
        put_bandpowers(store, result)
    with pytest.warns(InputWarning, match=r"several frequencies.*with pairs.*mflike or BBPower"):
        Likelihood.load(tmp_path / "b.zarr")
    assert "one CMB for several frequencies" in theory_chi2(result).text
    silent(result, pairs=[("a", "a")])
    silent(replace(result, sky_of={"a": 0, "b": 0}))


def test_maps_of_unknown_frequency_warn_if_they_disagree():
    with pytest.warns(InputWarning, match=r"do not see one sky.*b × b.*mflike or BBPower"):
        Likelihood(bands(2, None))
    silent(bands(0, None))
    silent(bands(0, MOCK.cl))
