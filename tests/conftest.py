import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """Other people's data to test against."""
    folder = os.environ.get("CMBMASTER_REFERENCE")
    if not folder:
        pytest.skip("set CMBMASTER_REFERENCE to the folder of reference data to run this test")
    return Path(folder).resolve()
