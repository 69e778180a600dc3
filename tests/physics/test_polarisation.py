from dataclasses import replace

import numpy as np
import pytest
import yaml

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.components import dl_factor
from cmbmaster.spectra.response import Response
from cmbmaster.store.stores import Store
from support import (
    FALSE_ALARM,
    ROOT,
    assert_consistent,
    bias_in_sigma,
    merged,
    result_of,
    spectrum_file,
    threshold,
    tiny_config,
)
from surveys import DETECTOR, analysed, chance_of_bias, local, pulls, survey, unbinned

QUIET = {**DETECTOR, "noise": {"net_uk_sqrt_s": 2, "knee_hz": 0.03}}
PAIR = {"A": {**QUIET, "efficiency": 0.9}, "B": {**QUIET, "angle_deg": 90, "efficiency": 0.8}}


def polarised(folder, **changes):
    base = survey(folder, sky={"fields": "TQU"}, detectors=PAIR, windows={"w": {"apodise_deg": 15}})
    return merged(base, changes)


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filtered")
    return unbinned(polarised(folder, data={"simulate": {"hwp_hz": 0.0043}}), folder)


def test_all_six_spectra_are_recovered(filtered):
    assert set(analysed(filtered).spectrum) == {"TT", "TE", "TB", "EE", "EB", "BB"}
    assert_consistent(pulls(filtered))


def test_without_the_matrix_filtering_makes_b_modes_from_nothing(filtered):
    result = analysed(filtered).select(spectra=["BB"])
    assert_consistent(bias_in_sigma(result, {"BB": np.zeros(65)}))
    (full,), diagonal = filtered.calibration.responses, np.eye(9)[..., None]
    scalar = Response(
        *(Average(each.mean * diagonal, each.deviations * diagonal) for each in (full.transfer, full.remainder))
    )
    naive = analysed(filtered, replace(filtered.calibration, responses=(scalar,))).select(spectra=["BB"])
    assert bias_in_sigma(naive, {"BB": np.zeros(65)}).max() > 3 * threshold(4)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"data": {"simulate": {"hwp_hz": 0.13}}, "detectors": {"B": None}}, id="fast plate"),
        pytest.param(
            {"mapmaker": {"kind": "gls"}, "filters": [], "data": {"simulate": {"hwp_hz": 0.13}}},
            id="gls",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "detectors": {name: {"beam": {"ellipticity": 1.3}} for name in PAIR},
                "data": {"simulate": {"hwp_hz": 0.13}},
            },
            id="elliptical",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_other_polarimeters_are_unbiased_with_b_modes_in_the_sky(changes, tmp_path):
    sky = spectrum_file(tmp_path / "with_b.txt", tilt=0.2, bb=5)
    config = polarised(tmp_path, monte_carlo={"signal": 16, "fiducial": {"spectrum": sky}})
    config = merged(merged(config, {"data": {"simulate": {"actual": {"spectrum": sky}}}}), changes)
    assert_consistent(pulls(unbinned(config, tmp_path)))


@pytest.mark.slow
def test_what_one_detector_leaks_from_a_tilted_temperature_is_in_the_windows(tmp_path):
    counts = {"signal": 384, "noise": 128, "signal_noise": 1000, "ranges": 16}
    config = polarised(tmp_path, data={"simulate": {"hwp_hz": 0.13}}, detectors={"B": None}, monte_carlo=counts)
    truth = unbinned(config, tmp_path)
    assert_consistent(pulls(truth))
    assert np.abs(pulls(truth, local(truth.calibration))).max() > threshold(48)


@pytest.mark.parametrize("signal", [2, 3])
def test_one_pair_of_signal_realisations_errs_as_much_as_one_sky(signal, tmp_path):
    counts = {"signal": signal, "noise": 2, "signal_noise": 0, "ranges": 0, "tilted": 0}
    result = result_of(polarised(tmp_path, monte_carlo=counts), tmp_path)
    assert np.all(result.error_transfer >= result.error_analytic)


def test_purification_shrinks_the_low_ell_errors_of_bb(tmp_path):
    disc = {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 50}, "apodise_deg": 20, "min_hits": 1}
    quiet = {name: {"noise": {"net_uk_sqrt_s": 0.05}} for name in PAIR}
    config = polarised(tmp_path, filters=[], detectors=quiet, data={"simulate": {"hwp_hz": 0.13}})
    config["windows"] = {"w": disc, "pure": {**disc, "purify_b": True}}
    plain, pure = (result_of(config, tmp_path, window) for window in config["windows"])
    assert_consistent(bias_in_sigma(pure))
    assert pure.select(spectra=["BB"]).error[0] < plain.select(spectra=["BB"]).error[0] / 3


@pytest.mark.slow
def test_the_ground_example_recovers_every_spectrum(tmp_path):
    """A bias of 0.3 σ in every band, of either sign, would fail."""
    config = yaml.safe_load((ROOT / "config/ground_polarised.yaml").read_text())
    config["monte_carlo"] |= {"signal_noise": 128, "ranges": 2, "tilted": 0}
    del config["windows"]["optimal"]  # it takes two minutes
    plain, pure = (result_of(config, tmp_path, window, "dl35") for window in ("tapered", "pure"))
    for result in (plain, pure):
        assert_consistent(bias_in_sigma(result))
        assert_consistent((result.Dl - result.theory) / result.error)
    for window in config["windows"]:
        truth, edges = unbinned(config, tmp_path, window), range(20, 231, 35)
        assert min(chance_of_bias(truth, edges), chance_of_bias(truth, edges, spectra=["BB"])) > FALSE_ALARM / 4
        assert max(chance_of_bias(truth, edges, added) for added in (-0.3, 0.3)) < FALSE_ALARM / 4
    assert np.all(pure.select(spectra=["BB"]).error[:3] < plain.select(spectra=["BB"]).error[:3] / 2)


@pytest.mark.slow
def test_scatter_from_e_does_not_become_b_modes_in_the_fiducial(tmp_path):
    """On a small patch the BB estimate of a sky with none scatters by far more than its noise."""
    for seed in range(3):
        config = tiny_config(tmp_path, seed=seed, sky={"fields": "TQU"}, data={"simulate": {"hwp_hz": 0.13}})
        config["detectors"]["A"]["noise"]["net_uk_sqrt_s"] = 2
        bb = result_of(config, tmp_path).select(spectra=["BB"])
        fiducial = Store(tmp_path / "results/tiny/fiducial.zarr")["cl"][5]
        assert np.all(fiducial * dl_factor(np.arange(129)) < bb.error.max())
