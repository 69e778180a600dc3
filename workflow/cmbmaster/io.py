"""The readers of maps, beams and spectra under the names that release 1.0 gave them, which scripts import."""

import importlib
import sys

for _name in ("maps", "beams", "spectra"):
    _module = importlib.import_module(f"cmbmaster.formats.{_name}")
    globals()[_name] = _module
    sys.modules[f"{__name__}.{_name}"] = _module  # for `from cmbmaster.io.maps import ...`
