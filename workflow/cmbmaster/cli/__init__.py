"""The `cmbmaster` command: its arguments, and which module does the work of each subcommand.

A subcommand's module is imported only when it is run, so that `--help` and `run` start at once.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from cmbmaster import __version__
from cmbmaster.errors import InputError
from cmbmaster.paths import SNAKEFILE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with some `arguments`, by default the process's, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if arguments and arguments[0] == "run":  # all that follows is Snakemake's, so argparse must not see it
        from cmbmaster.cli import launch

        return launch.main(SNAKEFILE, *arguments[1:])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal cannot show
    options = _parser().parse_args(arguments)
    try:
        options.subcommand(options)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _init(options: argparse.Namespace) -> None:
    from cmbmaster.cli.init import init

    init(options.folder)


def _check(options: argparse.Namespace) -> None:
    from cmbmaster.cli.check import check

    check(options.files, options.directory, options.config, full=options.full)


def _skies(options: argparse.Namespace) -> None:
    from cmbmaster.cli.skies import write_skies

    counts = {"signal": options.signal, "signal_noise": options.signal_noise}
    write_skies(options.files, options.directory, options.config, options.output, counts, beam=not options.no_beam)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("cmbmaster", description="Prepare a MASTER run, and run it.")
    parser.add_argument("--version", action="version", version=f"cmbmaster {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "write a Snakefile and a commented config into a folder"
    init = commands.add_parser("init", help=about, description=about)
    init.set_defaults(subcommand=_init)
    init.add_argument("folder", type=Path, metavar="DIR", help="it is made if need be; nothing is overwritten")

    about = "read a config's inputs, and say what was understood and what the run will cost"
    check = commands.add_parser("check", help=about, description=about)
    check.set_defaults(subcommand=_check)
    _add_config_arguments(check)
    check.add_argument("--full", action="store_true", help="build the coverage and the windows, however long it takes")

    about = "write the skies that your own pipeline is to process like the data"
    skies = commands.add_parser("skies", help=about, description=about)
    skies.set_defaults(subcommand=_skies)
    _add_config_arguments(skies)
    skies.add_argument("-o", "--output", type=Path, default=Path("skies"), metavar="DIR", help="by default skies")
    counts = {"--signal": "sets of pure T, E and B skies", "--signal-noise": "whole skies, for the covariance"}
    for flag, what in counts.items():
        skies.add_argument(flag, type=int, metavar="N", help=f"how many {what}; by default as in monte_carlo")
    skies.add_argument("--no-beam", action="store_true", help="leave the beams to your pipeline: one set for all maps")

    commands.add_parser("run", help="run Snakemake with the arguments that follow, as ./run does in a clone")
    return parser


def _add_config_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", type=Path, nargs="+", metavar="CONFIG", help="YAML files, merged in order")
    command.add_argument(
        "-C", "--config", nargs="*", default=[], metavar="KEY=VALUE", help="changes to them, as for snakemake"
    )
    command.add_argument(
        "-d", "--directory", type=Path, default=Path(), metavar="DIR", help="the run's working directory, if not here"
    )
