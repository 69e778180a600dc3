"""A correction to the method replaces the realisations of the runs that it changes, and says why."""

import json

import healpy
import numpy as np
import pytest

from cmbmaster import upgrade
from cmbmaster.analysis import fiducial
from cmbmaster.errors import InputWarning
from cmbmaster.store.manifest import seal
from skies import BAND, sky
from support import merged, request_for, run_here, spectrum_file, tiny_config

GLITCHES = {"detectors": {"A": {"glitches": {"rate_hz": 0.01, "amplitude_uk": 500}}}}
HALVES = {"splits": {"a": {"time": "even"}, "b": {"time": "odd"}}}


def corrected(config, folder):
    return list(request_for(config, folder).corrected)


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({}, []),
        (GLITCHES, []),
        (HALVES, []),
        ({"sky": {"iterations": 3, "lmax": 95}, "binnings": None}, []),
        ({"sky": {"iterations": 3, "lmax": 96}, "binnings": None}, ["window_iterations"]),
        (GLITCHES | HALVES, ["glitch_cross_noise", "measured_independence"]),
        (GLITCHES | HALVES | {"monte_carlo": {"fiducial": "theory"}}, ["measured_independence"]),
    ],
)
def test_each_applies_only_where_it_changes_numbers(changes, names, tmp_path):
    assert corrected(merged(tiny_config(tmp_path, monte_carlo={"signal_noise": 40}), changes), tmp_path) == names


@pytest.mark.parametrize("inflation", [1, 30])
def test_an_old_fiducial_is_replaced_only_if_it_was_far_from_the_estimate(inflation, tmp_path, monkeypatch):
    healpy.write_map(tmp_path / "m.fits", sky(np.random.default_rng(0)), dtype=float, column_units="uK")
    healpy.write_map(tmp_path / "mask.fits", BAND, dtype=float)
    config = {
        "sky": {"nside": 32, "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"maps": {"m": {"file": "m.fits"}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"b": {"edges": [2, 22, 42]}},
        "monte_carlo": {"signal_noise": 32},
    }
    with monkeypatch.context() as patch:
        fit = fiducial.smooth_fiducial
        patch.setattr(fiducial, "smooth_fiducial", lambda *arguments: inflation * fit(*arguments))
        run_here(config, tmp_path)
    store = tmp_path / "results/run/bandpowers/w/b/bandpowers.zarr"
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= {"revision": 1, "fingerprint": "old"}
    (store / "zarr.json").write_text(json.dumps(root))
    seal(store)
    if inflation == 1:
        assert run_here(config, tmp_path)[0] == ["covariance"]
        return
    with pytest.warns(InputWarning, match=f"32 signal_noise .* {upgrade.ALL['inflated_fiducial'].reason}"):
        assert "signal_noise" in run_here(config, tmp_path, until=("validate", "covariance"))[0]
    assert run_here(config, tmp_path)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "replaced"), [(1, False), (2, True)])
def test_an_old_estimate_of_the_noise_is_replaced_only_if_it_is_steep(slope, replaced, tmp_path):
    actual = {"A": {"noise": {"net_uk_sqrt_s": 100, "knee_hz": 0.02, "slope": slope}}}
    config = tiny_config(tmp_path, data={"simulate": {"actual": {"detectors": actual}}})
    config["detectors"]["A"]["noise"] = {"estimate": True}
    run_here(config, tmp_path, ["noise"])
    assert run_here(config, tmp_path, ["noise"])[0] == []
    store = tmp_path / "results/tiny/setup/noise_model.zarr"
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["ends_apart"]
    (store / "zarr.json").write_text(json.dumps(root))
    seal(store)
    if replaced:
        with pytest.warns(InputWarning, match="steep noise"):
            assert {"noise_model", "noise"} <= set(run_here(config, tmp_path, ["noise"])[0])
    assert run_here(config, tmp_path, ["noise"])[0] == []
