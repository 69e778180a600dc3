import os
import shutil
import subprocess
import sys

import pytest

from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("ci", "status", "summary"), [("true", 1, "1 failed, 2 errors"), ("", 0, "3 skipped")])
def test_a_skip_is_a_failure_in_ci_alone(tmp_path, ci, status, summary):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('no_such_package')")
    tests = "import pytest\ndef test_call(): pytest.skip('why')\ndef test_fixture(reference): pass"
    (tmp_path / "test_functions.py").write_text(tests)
    environment = os.environ | {"CI": ci, "CMBMASTER_REFERENCE": "", "PYTHONPATH": f"{ROOT}/tests:{ROOT}/workflow"}
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout
    assert summary in done.stdout
