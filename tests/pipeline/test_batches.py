import shutil

import numpy as np

from cmbmaster.job import batch_name, batch_range
from cmbmaster.pipeline import jobs
from cmbmaster.pipeline.batches import overlapping, tile
from cmbmaster.store.stores import Store
from robustness.studies import map_study
from support import merged, run_here


def test_more_realisations_keep_every_stored_batch():
    assert tile(25, 8, [range(0, 8), range(8, 10)]) == [range(0, 8), range(8, 10), range(10, 18), range(18, 25)]
    assert tile(5, 2, [range(0, 8)]) == [range(0, 8)]
    assert tile(20, 8, [range(0, 2)], first=5) == [range(0, 2), range(2, 5), range(5, 13), range(13, 20)]


def test_a_tiling_covers_the_count_and_does_not_change_as_its_jobs_finish():
    rng = np.random.default_rng(0)
    for _ in range(200):
        count, per_job = rng.integers(1, 60, 2).tolist()
        stored = [range(start, start + rng.integers(1, 20)) for start in rng.integers(0, 60, 4)]
        batches = tile(count, per_job, stored)
        assert [n for batch in batches for n in batch][:count] == list(range(count))
        assert tile(count, per_job, stored + [batch for batch in batches if rng.random() < 0.5]) == batches


def test_the_batches_that_overlap_some_realisations_are_found():
    names = [batch_name(batch) for batch in tile(30, 7, [range(7, 9)])]
    for start in range(30):
        for stop in range(start + 1, 31):
            expected = [name for name in names if set(batch_range(name)) & set(range(start, stop))]
            assert overlapping(names, range(start, stop)) == expected


def test_many_small_batches_are_measured_together_to_the_same_spectra(tmp_path, monkeypatch):
    counts = {"monte_carlo": {"signal_noise": 20, "per_job": 3, "store_maps": True}}
    config = merged(map_study(tmp_path), counts)
    run_here(config, tmp_path, ["ensemble"])
    root = tmp_path / "results/tiny"
    apart = Store(root / "signal_noise/w.zarr")["pseudo_cl"]

    monkeypatch.setattr(jobs, "MANY_BATCHES", 5)
    monkeypatch.setattr(jobs, "POOL", 8)
    for path in (root / "signal_noise", *sorted(root.glob("realisations/spectra/w/signal_noise/*"))[1:]):
        shutil.rmtree(path)
    assert run_here(config, tmp_path, ["ensemble"])[0] == ["spectra"] * 3 + ["ensemble"]
    stored = sorted(batch_range(path.stem).start for path in root.glob("realisations/spectra/w/signal_noise/*"))
    assert stored == [0, 3, 11, 19]
    np.testing.assert_allclose(Store(root / "signal_noise/w.zarr")["pseudo_cl"], apart, rtol=0, atol=1e-5 * apart.max())
