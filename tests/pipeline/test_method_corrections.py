"""A correction to the method replaces the realisations of the runs that it changes, and says why."""

import json

import healpy
import numpy as np
import pytest

from cmbmaster import upgrade
from cmbmaster.analysis import fiducial
from cmbmaster.errors import InputWarning
from cmbmaster.spectra.fiducial import Target
from cmbmaster.store.manifest import seal
from cmbmaster.store.stores import Store
from skies import BAND, sky
from support import merged, request_for, run_here, spectrum_file, tiny_config
from validation.fiducial import FLAT, Case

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
        patch.setattr(fiducial, "smooth_fiducial", lambda *given, **named: inflation * fit(*given, **named))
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


def as_in_release_1_1(config, folder, monkeypatch):
    """Run with the plain fit alone, and leave no sign in the store that there is another."""
    with monkeypatch.context() as patch:
        patch.setattr(fiducial, "unlike_bins", lambda *_: np.zeros(1, bool))
        patch.setattr(fiducial, "_unlike_together", lambda *_: False)
        patch.setattr(fiducial, "_unlike_under_a_wide_beam", lambda *_: False)
        run_here(config, folder)
    store = folder / "results/run/fiducial.zarr"
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["careful"]
    (store / "zarr.json").write_text(json.dumps(root))
    seal(store)


@pytest.mark.filterwarnings("ignore:.*(Negative power|Fiducial sky|Modes behind|beyond lmax)")
@pytest.mark.parametrize("was_wrong", [False, True])
def test_a_fiducial_under_a_wide_beam_is_replaced_only_if_its_errors_were_wrong(was_wrong, tmp_path, monkeypatch):
    """The skies are searched for one whose plain fit is right and one whose is far off."""
    theory = np.outer([1000, 0, 0, 0, 0, 0], FLAT)
    case = Case("sharp cut", (10,), 1, theory, theory)
    for maps in case.draws(case.truth, np.random.default_rng(0)):
        solution = case.solution(case.under_window(maps))
        plain = fiducial.fit_sky(Target(solution.system, solution.estimate, careful=False), case.own_rows(theory), None)
        excess = plain.cl[0, 2:32] / theory[0, 2:32] - 1
        if excess.max() > 3 if was_wrong else np.abs(excess).max() < 0.1:
            break
    healpy.write_map(tmp_path / "m.fits", maps[0, 0], dtype=float, column_units="uK")
    healpy.write_map(tmp_path / "mask.fits", case.mask, dtype=float)
    np.savetxt(tmp_path / "theory.txt", np.column_stack([np.arange(len(FLAT)), theory[0]]), header="ell TT")
    spectrum = {"file": "theory.txt", "quantity": "Cl", "units": "uK2"}
    config = {
        "sky": {"nside": 32, "pixel_window": False, "spectrum": spectrum},
        "data": {"maps": {"m": {"file": "m.fits", "beam": {"fwhm_arcmin": 600}}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"b": {"edges": [2, 12, 22, 32]}},
        "monte_carlo": {"signal_noise": 32},
    }
    as_in_release_1_1(config, tmp_path, monkeypatch)
    if was_wrong:
        with pytest.warns(InputWarning, match=f"32 signal_noise .* {upgrade.ALL['leaky_fiducial'].reason}"):
            assert "signal_noise" in run_here(config, tmp_path, until=("validate", "covariance"))[0]
        np.testing.assert_allclose(Store(tmp_path / "results/run/fiducial.zarr")["cl"], case.own_rows(theory), rtol=0.3)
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
