import numpy as np
import pytest

from cmbmaster.io.bandpowers import read_bandpowers
from support import FALSE_ALARM, assert_consistent, bias_in_sigma, merged, read_csv, result_of, threshold
from surveys import DETECTOR, survey

LOUD = {**DETECTOR, "noise": {"net_uk_sqrt_s": 400}}
BY_DETECTOR = {"detectors": {"A": LOUD, "B": LOUD}, "splits": {"a": {"detectors": ["A"]}, "b": {"detectors": ["B"]}}}


def actual(**detectors):
    return {"data": {"simulate": {"actual": {"detectors": detectors}}}}


def products(config, folder):
    result = result_of(config, folder)
    binned = folder / "results/survey/bandpowers/w/b"
    return result, read_bandpowers(binned / "cross_only.zarr"), read_csv(binned / "null_tests.csv")


def data_pulls(result):
    return (result.Dl - result.fiducial) / result.error


def test_a_wrong_noise_model_biases_the_auto_spectrum_and_not_the_cross(tmp_path):
    louder = {"noise": {"net_uk_sqrt_s": 400 * 1.2}}
    config = merged(survey(tmp_path, **BY_DETECTOR), actual(A=louder, B=louder))
    result, cross, _ = products(config, tmp_path)
    assert data_pulls(result.select(pairs=[("coadd", "coadd")])).max() > threshold(4)
    assert_consistent(data_pulls(cross) / 1.2**2)  # the errors are the model's, and too small by up to this
    assert_consistent(bias_in_sigma(cross))
    assert not cross.noise.any()


def test_a_gain_error_fails_the_null_test_and_a_clean_run_passes(tmp_path):
    quiet = {name: {"noise": {"net_uk_sqrt_s": 10}} for name in "AB"}
    config = merged(survey(tmp_path, **BY_DETECTOR), {"detectors": quiet, "monte_carlo": {"signal_noise": 200}})
    (clean,) = products(config, tmp_path)[2]
    assert (clean["map_a"], clean["map_b"], clean["spectrum"], clean["dof"]) == ("a", "b", "TT", "4")
    assert float(clean["pte"]) > 0.01
    (faulty,) = products(merged(config, actual(B={"gain": 1.1})), tmp_path)[2]
    assert float(faulty["pte"]) == pytest.approx(1 / 201)
    assert float(faulty["chi2"]) > 4 * -2 * np.log(FALSE_ALARM)


def test_splits_in_time_give_every_polarised_pair(tmp_path):
    config = survey(
        tmp_path,
        sky={"fields": "TQU"},
        data={"simulate": {"hwp_hz": 0.13, "scan": {"year_days": 0.25, "sample_rate_hz": 4}}},
        detectors={"A": {"noise": {"net_uk_sqrt_s": 5}}},
        splits={"first": {"time": "first_half"}, "second": {"time": "second_half"}},
        monte_carlo={"signal": 16, "noise": 16},
    )
    config["monte_carlo"]["fiducial"] = "theory"  # one detector leaks T into P, so TT must be about right
    result, cross, nulls = products(config, tmp_path)
    pairs = list(dict.fromkeys(zip(result.map_a, result.map_b, strict=True)))
    assert pairs == [("coadd", "coadd"), ("first", "first"), ("first", "second"), ("second", "second")]
    assert {"ET", "BT", "BE"} < set(result.select(pairs=[pairs[2]]).spectrum)
    assert result.covariance.shape == (4 * 27, 4 * 27)
    assert_consistent(bias_in_sigma(result))
    assert_consistent(bias_in_sigma(cross))
    assert [row["spectrum"] for row in nulls] == ["TT", "TE", "TB", "EE", "EB", "BB"]


def test_splits_that_share_noise_have_no_cross_only_estimate(tmp_path):
    config = survey(tmp_path, **BY_DETECTOR, correlated_noise={"air": {"noise": {"net_uk_sqrt_s": 400}}})
    result = result_of(config, tmp_path)
    assert read_csv(tmp_path / "results/survey/bandpowers/w/b/cross_only.csv") == []
    assert np.all(result.select(pairs=[("a", "b")]).noise > 0)
    assert_consistent(bias_in_sigma(result))
