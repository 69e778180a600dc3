"""Every config in config/ passes its own report. The array takes too long here: the benchmark prints its checks."""

import pytest
import yaml

from cmbmaster.store.stores import Store
from support import ROOT, merged, snakemake

pytestmark = pytest.mark.slow


def example(name):
    return yaml.safe_load((ROOT / f"config/{name}.yaml").read_text())


def small_planck():
    """Every angle is 16 times larger, with as many bands and realisations, and as many hits in a pixel."""
    scan = {"sample_rate_hz": 180 / 16, "segment_samples": 648000 // 16, "spin_period_s": 60.1}
    scan |= {"duration_days": 365.25 / 16, "year_days": 365.25 / 16, "precession_period_days": 365.25 / 32}
    changes = {
        "sky": {"nside": 128, "lmax": 188},
        "data": {"simulate": {"scan": scan}},
        "detectors": {"HFI": {"beam": {"fwhm_arcmin": 80}}},
        "binnings": {"dl50": {"start": 11, "width": 3, "stop": 182}},
        "monte_carlo": {"per_job": 64},
    }
    return merged(example("planck"), changes)


CONFIGS = {
    "boomerang": example("boomerang"),
    "ground_polarised": merged(example("ground_polarised"), {"windows": {"optimal": None}}),  # it takes two minutes
    "planck": small_planck(),
}


def failures(root):
    checks = Store(root / "checks.zarr").attrs["checks"]
    assert len(checks) > 8
    return [f"{check['name']}: {check['text']}" for check in checks if check["passed"] is False]


def test_the_demo_passes(demo):
    assert failures(demo) == []
    assert {path.stem for path in ROOT.glob("config/*.yaml")} == {"config", "array", *CONFIGS}


@pytest.mark.parametrize("name", CONFIGS)
def test_an_example_passes(name, tmp_path):
    config = CONFIGS[name]
    snakemake(config, tmp_path)
    assert failures(tmp_path / "results" / config["name"]) == []
