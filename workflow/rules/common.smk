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


def reported(stage):
    """A stage's files, marked for `snakemake --report`. Each has the caption of its name."""
    marked = []
    for file in jobs.files(stage):
        parts = Path(file).relative_to(jobs.plan.root).with_suffix("").parts
        labels = {"figure": parts[-1].replace("_", " ")}
        if "binned" in parts[:2]:
            labels |= {"window": parts[2], "binning": parts[3]}
        category = {1: "Summary", 2: "Maps and calibration"}.get(len(parts), "Windows and binnings")
        caption = f"../report/{parts[-1].partition('_')[0]}.rst"
        marked.append(report(file, caption=caption, category=category, labels=labels))
    return marked


wildcard_constraints:
    window=r"\w[\w.+-]*",
    binning=r"\w[\w.+-]*",
    kind="signal|noise|signal_noise|ranges|tilted",
    batch=r"\d{6}-\d{6}",
