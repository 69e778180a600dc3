"""What `./run` and `cmbmaster run` start: Snakemake, with a default Snakefile, cores and log, and `--cluster`."""

import gc
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from cmbmaster.atomic import require_writable
from cmbmaster.errors import InputError
from cmbmaster.pipeline.launcher import start_dispatcher

CLUSTER_JOBS = 100
FULL_LOG = "--full-log"
# The starts of the options with which no job runs, so that no worker is needed.
_RUN_NOTHING = ("-n", "-h", "--dry", "--help", "--version", "--dag", "--rulegraph", "--list", "--unlock", "--report")
# Snakemake 7's options, and their names since Snakemake 8.
_RENAMED = {
    "--cluster": "--cluster-generic-submit-cmd",
    "--cluster-cancel": "--cluster-generic-cancel-cmd",
    "--cluster-cancel-nargs": "--cluster-generic-cancel-nargs",
    "--cluster-sidecar": "--cluster-generic-sidecar-cmd",
    "--cluster-status": "--cluster-generic-status-cmd",
}


def translate(arguments: Sequence[str]) -> list[str]:
    """The arguments, with Snakemake 7's cluster options as those of the cluster-generic executor."""
    translated: list[str] = []
    for index, argument in enumerate(arguments):
        if argument == "--":
            return [*translated, *arguments[index:]]
        option, equals, value = argument.partition("=")
        if option == "--cluster":
            translated += ["--executor", "cluster-generic"]
        translated.append(_RENAMED.get(option, option) + equals + value)
    return translated


def fill_in(options: Namespace) -> None:
    """Set the limit on cores or on jobs in Snakemake's `options`, if neither the arguments nor a profile did."""
    from snakemake.utils import available_cpu_count

    if options.executor == "cluster-generic":
        options.jobs = options.jobs or CLUSTER_JOBS  # and not cores, which would limit all jobs together
    elif options.executor in (None, "local", "dryrun", "touch") and options.cores is None and options.jobs is None:
        options.cores = 1 if options.debug else available_cpu_count()


def quicken(options: Namespace, arguments: Sequence[str]) -> None:
    """Replace two slow defaults in Snakemake's `options`, for a local run whose `arguments` do not set them."""
    if options.executor is not None or options.profile or options.workflow_profile:
        return
    given = {argument.partition("=")[0] for argument in arguments}
    if "--scheduler" not in given:
        options.scheduler = "greedy"  # the default starts a solver for every choice
    if "--max-jobs-per-timespan" not in given:
        options.max_jobs_per_timespan = None  # any limit delays the exit


def choose_logger(options: Namespace, *, full_log: bool) -> None:
    """Show progress in place of Snakemake's own log, unless the arguments say what to print."""
    wants_details = full_log or options.verbose or options.printshellcmds or options.debug_dag
    if not (wants_details or options.logger or options.quiet is not None):
        options.logger = ["cmbmaster"]


def main(snakefile: str, *arguments: str) -> int:
    """Run Snakemake with `arguments`, on `snakefile` unless the folder has its own. Returns the exit status."""
    try:
        return _run(snakefile, arguments)
    except KeyboardInterrupt:  # before Snakemake handles it, or after
        return 130


def _run(snakefile: str, arguments: Sequence[str]) -> int:
    if not any(argument.startswith(_RUN_NOTHING) for argument in arguments):
        start_dispatcher()  # its imports take as long as Snakemake's, so they go side by side
    gc.set_threshold(100_000)  # Snakemake's imports make many objects and no garbage
    from snakemake.api import resolve_snakefile
    from snakemake.cli import args_to_api, parse_args
    from snakemake.exceptions import print_exception

    from cmbmaster.pipeline.config_sources import legible

    # A Snakefile in the working directory comes first, as with plain snakemake; a later --snakefile beats both.
    default = [] if resolve_snakefile(None, allow_missing=True) else ["--snakefile", snakefile]
    for_snakemake = [argument for argument in arguments if argument != FULL_LOG]
    sys.argv = ["snakemake", *default, *translate(for_snakemake)]
    try:
        parser, options = parse_args(sys.argv[1:])
        fill_in(options)
        quicken(options, arguments)
        choose_logger(options, full_log=FULL_LOG in arguments)
        directory = Path(options.directory or ".")
        require_writable(directory)
        if options.configfile:
            options.configfile = [legible(Path(file), directory) for file in options.configfile]
        return 0 if args_to_api(options, parser) else 1
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        print_exception(error)
        return 1


if __name__ == "__main__":
    status = main(*sys.argv[1:])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Python's exit is short, and would print a traceback
    sys.exit(status)
