import sys
from pathlib import Path

# The library beside these rules comes before any other. Rules that are loaded from a URL use the installed one.
sys.path.insert(0, str(Path(workflow.snakefile).resolve().parents[1]))

from cmbmaster.paths import DEMO_CONFIG
from cmbmaster.config.experiment import NOISELESS, SUPPLIED
from cmbmaster.formats.checksums import digest
from cmbmaster.pipeline import shares
from cmbmaster.pipeline.declarations import (
    COUNTS,
    Deferred,
    among,
    by,
    count,
    gathers,
    of_request,
    only_if,
    reads,
    supplied,
    supplied_by,
    uses,
    uses_if,
)
from cmbmaster.pipeline.rules import Pipeline

# A Snakefile that includes this workflow may name the config to use when none is given.
PIPELINE = Pipeline(workflow, config, globals().get("DEFAULT_CONFIG", DEMO_CONFIG))
declare = PIPELINE.declare
CONFIG = PIPELINE.config
RUN = PIPELINE.root  # results/<name>

# What every stage's rule has.
ENVIRONMENT = "../envs/cmbmaster.yaml"
RESOURCES = dict(mem_mb=PIPELINE.mem_mb, runtime=PIPELINE.runtime)
RUN_STAGE = "{params.command} {input.job:q} {output.store:q} >{log:q} 2>&1"
THREADS = 8 if CONFIG.lmax >= 1000 else 1  # smaller transforms do not repay threads; Snakemake caps it at --cores
LONG = 1  # the priority of long jobs, which start first so that short ones fill the end
FIRST = 2  # and that of the jobs which many long ones wait for

EXPERIMENT = CONFIG.experiment
WINDOWS = list(CONFIG.windows)
BINNINGS = list(CONFIG.all_binnings)
FITS = CONFIG.all_fits
STORE_MAPS = CONFIG.monte_carlo.store_maps
MAPS = list(CONFIG.maps.values())
TIME_ORDERED = not MAPS
ESTIMATES_NOISE = bool(CONFIG.estimated_detectors)


def spectra_priority(wildcards):
    """The spectra of signal+noise come last, so that what follows from the other kinds is done meanwhile."""
    return -1 if wildcards.kind == "signal_noise" else 0


wildcard_constraints:
    window=r"\w[\w.+-]*",
    binning=r"\w[\w.+-]*",
    fit=r"\w[\w.+-]*",
    camb=r"\w+",
    kind="signal|noise|signal_noise|ranges|tilted|added_noise",
    batch=r"\d{6}-\d{6}",
    share=r"\d{6}-\d{6}",
    group=r"\d{6}-\d{6}",
    part=r"\d{6}-\d{6}",
