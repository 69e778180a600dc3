import sys
from pathlib import Path

# The library beside these rules comes before any other. Rules that are loaded from a URL use the installed one.
sys.path.insert(0, str(Path(str(workflow.current_basedir)).resolve().parent))

from cmbmaster.cli.paths import DEMO_CONFIG, WORKFLOW
from cmbmaster.pipeline.workflow import Jobs

if workflow.modifier.path_modifier.replace_prefix("results/run") != "results/run":
    raise WorkflowError("cmbmaster writes to results/<name>. Remove the module's prefix, and set name in its config.")

# A Snakefile that includes this workflow may name the config to use when none is given.
jobs = Jobs(workflow, config, WORKFLOW, globals().get("DEFAULT_CONFIG", DEMO_CONFIG))


wildcard_constraints:
    window=r"\w[\w.+-]*",
    binning=r"\w[\w.+-]*",
    kind="signal|noise|signal_noise",
    batch=r"\d{6}-\d{6}",
