"""A fit's templates and results in stores.

The results are dataclasses. Each array among their fields is an array of the store, and the rest are its attributes. A
field of a field has both names, as `best_covariance` does.
"""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from cmbmaster.store.stores import Store, Writer

T = TypeVar("T")
_AXES = {
    "samples": "sample parameter",
    **dict.fromkeys(("weights", "log_posterior"), "sample"),
    **dict.fromkeys(("lower", "upper", "truth", "best_point", "best_pressure"), "parameter"),
    "best_covariance": "parameter parameter_2",
    **dict.fromkeys(("best_expected", "best_cmb", "best_residuals"), "band"),
    **dict.fromkeys(("best", "mean", "error", "rank"), "realisation parameter"),
    **dict.fromkeys(("chi2", "independent_samples"), "realisation"),
}


def put_templates(store: Writer, templates: Mapping[str, Mapping[str, NDArray]]) -> None:
    """Store some `templates`, each the C_ell in µK² of the same spectra, by their names."""
    spectra = list(next(iter(templates.values())))
    cl = [[template[name] for name in spectra] for template in templates.values()]
    store.put("cl", "template theory_spectrum ell", cl, "uK2")
    store.put("template", "template", list(templates))
    store.put("theory_spectrum", "theory_spectrum", spectra)


def read_templates(store: Store) -> dict[str, dict[str, NDArray]]:
    """Read what `put_templates` stored."""
    spectra = store.labels("theory_spectrum")
    by_name = zip(store.labels("template"), store["cl"], strict=True)
    return {name: dict(zip(spectra, cl, strict=True)) for name, cl in by_name}


def put_record(store: Writer, record: Any, prefix: str = "") -> None:
    """Store a `Posterior` or a `Trial`."""
    if not prefix:
        store.put("parameter", "parameter", record.names)
    for field in fields(record):
        name, value = prefix + field.name, getattr(record, field.name)
        if is_dataclass(value):
            put_record(store, value, f"{name}_")
        elif isinstance(value, np.ndarray):
            store.put(name, _AXES[name], value)
        else:
            store.attrs[name] = None if isinstance(value, float) and math.isnan(value) else value  # JSON has no NaN


def read_record(store: Store, kind: type[T], prefix: str = "") -> T:
    """Read what `put_record` stored, which is of this `kind`."""
    values: dict[str, Any] = {}
    for field, hint in get_type_hints(kind).items():
        name = prefix + field
        if isinstance(hint, type) and is_dataclass(hint):
            values[field] = read_record(store, hint, f"{name}_")
        elif name in store:
            values[field] = store[name]
        elif isinstance(value := store.attrs[name], list):
            values[field] = tuple(value)
        else:
            values[field] = math.nan if value is None and hint is float else value
    return kind(**values)
