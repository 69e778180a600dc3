"""Binnings that name a file. They are read with the config, and from then on are like any that list their edges."""

from collections.abc import Sequence
from pathlib import Path

from cmbmaster.config.analysis import Binning
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, about
from cmbmaster.formats.user_files import UserFiles


def with_bins_read(config: Config, folders: Sequence[Path]) -> Config:
    """The config with `edges` in place of each binning's `file`, which is looked for in each of `folders` in turn."""
    binnings = dict(config.binnings)
    for name, binning in config.binnings.items():
        if binning.file:
            key = f"binnings.{name}.file"
            path = UserFiles.locate([(key, "file", binning.file)], folders, None, {}).path(binning.file)
            with about(key):
                binnings[name] = Binning(edges=_edges(path, binning, config.lmax), flat=binning.flat)
    if binnings == config.binnings:
        return config
    return config.model_copy(update={"binnings": binnings})


def _edges(path: Path, binning: Binning, lmax: int) -> list[int]:
    """The edges in a file that lie from the binning's `start` to its `stop`."""
    from cmbmaster.formats.bins import read_bin_edges

    given = read_bin_edges(path)
    stop = binning.last_edge(lmax)
    # A bin that starts at 0 or 1 loses the monopole and dipole, which are never estimated.
    from_two = {max(edge, 2) for edge in given}
    edges = sorted(edge for edge in from_two if binning.start <= edge <= stop)
    if len(edges) < 2:
        raise InputError(
            f"{path} has bins from ell {given[0]} to {given[-1] - 1}, but no whole one from {binning.start} to "
            f"{stop - 1}. Raise sky.lmax, check `start` and `stop`, or give narrower bins."
        )
    return edges
