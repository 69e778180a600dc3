import sys
from pathlib import Path

FOLDER = Path(str(workflow.current_basedir)).resolve().parent
if (FOLDER / "cmbmaster").is_dir():
    sys.path.insert(0, str(FOLDER))

from cmbmaster.pipeline.workflow import Jobs

jobs = Jobs(workflow, config, FOLDER, FOLDER.parent / "config" / "config.yaml")


wildcard_constraints:
    window=r"\w[\w.+-]*",
    binning=r"\w[\w.+-]*",
    kind="signal|noise|signal_noise",
    batch=r"\d{6}-\d{6}",
