"""What is said of jobs that cannot speak to the terminal themselves."""

import contextlib

from cmbmaster.pipeline import outcome
from support import jobs_in, merged, run_here


def test_warnings_are_repeated_from_the_stores(finished):
    config, folder = finished
    config = merged(config, {"sky": {"lmax": 44, "iterations": 1}})
    _, warnings = run_here(config, folder, ["validate"])
    assert any("do not converge" in message for message in warnings)
    with contextlib.chdir(folder):
        repeated = [line for job in jobs_in(config, folder) if job.is_done for line in outcome.warnings_of(job)]
    assert repeated == [f"Warning: {message}" for message in warnings]


def test_a_killed_job_is_named_and_a_message_comes_last(finished):
    config, folder = finished
    with contextlib.chdir(folder):
        plan = jobs_in(config, folder)
        (plan.root / "logs").mkdir(exist_ok=True)
        (plan.root / "logs" / "coupling~w.log").write_text("12:00:00 working\nError: windows.w: it is empty.\n")
        killed, last = outcome.errors_of([plan.job("coupling", window="w"), plan.job("sky")])
    assert "setup/sky.zarr ended without a word" in killed
    assert last == "Error: windows.w: it is empty."
