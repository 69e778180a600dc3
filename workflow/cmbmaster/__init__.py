"""MASTER (Hivon et al. 2002, ApJ 567, 2): CMB data to unbiased bandpowers.

The names listed in `__all__` are the public interface. They load on first use, so that jobs start quickly.
"""

import importlib
from typing import Any

__version__ = "1.1.0"

_HOMES = {
    "Bandpowers": "spectra.bandpowers",
    "Field": "library.field",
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


def __getattr__(name: str) -> Any:
    """Import a public `name` from its module."""
    if name not in _HOMES:
        raise AttributeError(f"module 'cmbmaster' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cmbmaster.{_HOMES[name]}"), name)
