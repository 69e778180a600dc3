"""A chain in GetDist's text format: the samples, the parameters' names and labels, and the edges of their priors."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.atomic import replacing, write_bytes

_LABELS = {
    "r": "r",
    "A_lens": r"A_\mathrm{lens}",
    "H0": "H_0",
    "ombh2": r"\Omega_\mathrm{b} h^2",
    "omch2": r"\Omega_\mathrm{c} h^2",
    "tau": r"\tau",
    "As": r"A_\mathrm{s}",
    "logA": r"\ln(10^{10} A_\mathrm{s})",
    "ns": r"n_\mathrm{s}",
}


def write_chain(
    path: Path,
    names: Sequence[str],
    samples: NDArray,
    weights: NDArray,
    log_posterior: NDArray,
    limits: tuple[NDArray, NDArray],
) -> None:
    """Write the `samples` (sample, parameter) as the .txt file `path`, with .paramnames and .ranges beside it.

    `weights` and `log_posterior` are (sample,), and `limits` are the lower and the upper edges (parameter,).
    """
    plain = _plain_names(names)
    with replacing(path) as scratch:
        rows = np.column_stack([weights, -log_posterior, samples])
        np.savetxt(scratch, rows, fmt="%.9g", header=" ".join(["weight", "minuslogpost", *plain]))

    labels = [_LABELS.get(name) or r"\mathrm{" + name.replace("_", r"\_") + "}" for name in plain]
    lower, upper = ([f"{edge:.9g}" if np.isfinite(edge) else "N" for edge in edges] for edges in limits)
    for ending, columns in ((".paramnames", [labels]), (".ranges", [lower, upper])):
        lines = ["\t".join(row) + "\n" for row in zip(plain, *columns, strict=True)]
        write_bytes(path.with_suffix(ending), "".join(lines).encode())


def _plain_names(names: Sequence[str]) -> list[str]:
    """The `names`, still distinct, with _ for what GetDist gives a meaning: a map's label may hold spaces, * or #."""
    plain: list[str] = []
    for name in names:
        word = re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)
        while word in plain or (word != name and word in names):
            word += "_"
        plain.append(word)
    return plain
