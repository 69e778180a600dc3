import shutil

import pytest

from robustness.studies import EVERYTHING, map_study
from support import run_here


@pytest.fixture(scope="session")
def finished_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = map_study(folder)
    run_here(config, folder, EVERYTHING)
    return config, folder


@pytest.fixture
def finished(finished_once, tmp_path):
    """The config and the folder of a finished run that a test may change."""
    config, folder = finished_once
    return config, shutil.copytree(folder, tmp_path / "run")
