"""MASTER (Hivon et al. 2002, ApJ 567, 2): CMB data to unbiased bandpowers.

`estimate` turns one map into `Bandpowers`. A `Workspace` of some `Field`s gives all their spectra with a covariance.
`load` opens a run that the workflow has finished, `Likelihood` holds a theory against any result, and a `Fit` gives
parameters.

The names in `__all__` are the public interface, and the modules are internal. The names load on first use, so that jobs
start quickly.
"""

import importlib
from typing import Any

__version__ = "1.1.0"

_HOMES = {
    "Bandpowers": "spectra.bandpowers",
    "Field": "library.field",
    "Fit": "likelihood",
    "InputError": "errors",
    "InputWarning": "errors",
    "Likelihood": "likelihood",
    "Run": "library.run",
    "Workspace": "library.workspace",
    "estimate": "library.estimate",
    "flat_sky_kernel": "library.estimate",
    "load": "library.run",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    """The package's names, with the public ones that are not yet loaded, for `help` and tab completion."""
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    """Import a public `name` from its module."""
    if name not in _HOMES:
        raise AttributeError(f"module 'cmbmaster' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cmbmaster.{_HOMES[name]}"), name)
