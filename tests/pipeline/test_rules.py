"""The rules, the stages and Snakemake's interface."""

import contextlib
import re
from types import SimpleNamespace

import pytest

from cmbmaster import InputError
from cmbmaster.pipeline.invocation import Invocation
from cmbmaster.pipeline.job_files import call_of, describe
from robustness.studies import map_study
from support import ROOT, jobs_in

RELEASED = (
    "sky pointing noise_model coverage coupling validate data_maps data_spectra signal noise signal_noise spectra "
    "transfer noise_spectrum fiducial ensemble estimator covariance figures report"
)


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    with contextlib.chdir(folder):
        yield jobs_in(map_study(folder), folder)


def test_every_rule_has_one_module_and_the_released_names_stay(jobs):
    modules = {path.stem for path in (ROOT / "workflow/cmbmaster/stages").glob("[!_]*.py")}
    shared = {"fit_expansions", "fits", "realisations", "shares", "simulator"}
    assert modules - shared == set(jobs.rules) >= set(RELEASED.split())


def test_a_stage_gets_its_settings_back_from_its_job_file(jobs):
    for job in jobs:
        assert call_of(describe(job.task), job.store).settings == job.task.settings, job.stage


def test_a_stage_can_open_only_what_its_rule_declares(jobs):
    job = jobs.job("sky")
    inputs = call_of(describe(job.task), job.store).inputs
    assert inputs.files.path("theory.txt").is_file()
    for undeclared in (lambda: inputs.files.path("map0.fits"), lambda: inputs["coverage"]):
        with pytest.raises(KeyError):
            undeclared()


def test_a_snakemake_that_lacks_something_is_refused_by_name():
    with pytest.raises(InputError, match=r"has no \w+\.workflow_settings\.exec_mode\.name.*Install snakemake 9\.27"):
        Invocation(SimpleNamespace(configfiles=[], config_settings=None, workflow_settings=SimpleNamespace()))


def test_one_module_alone_reaches_into_snakemakes_workflow():
    sources = [*ROOT.glob("workflow/cmbmaster/**/*.py"), *ROOT.glob("workflow/rules/*.smk")]
    reaching = re.compile(r"\(workflow, \"|\b_?workflow\.(?!snakefile\b|dag\(|md\b)[a-z_]|\.persistence\b")
    assert [path.name for path in sources if reaching.search(path.read_text())] == ["invocation.py"]
