"""An expansion of CAMB in the stores of `fit_camb` and `fit_expansion`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from cmbmaster.store.stores import Store, Writer

if TYPE_CHECKING:
    from cmbmaster.likelihood.expansion import Expansion

_AXES = {
    "coefficients": "monomial row stretched_ell",
    "stretch": "monomial_of_stretch",
    "tested": "test parameter",
    "errors": "test row ell_from_2",
}


def put_expansion(store: Writer, expansion: Any) -> None:
    """Store an `Expansion`."""
    for name, axes in _AXES.items():
        store.put(name, axes, getattr(expansion, name))
    camb, region = expansion.camb, expansion.region
    store.put("parameter", "parameter", region.names)
    store.put("centre", "parameter", region.centre)
    store.put("root", "parameter parameter_2", region.root)
    store.attrs.update(degree=expansion.degree, calls=expansion.calls)
    store.attrs["priors"] = [[name, asdict(prior)] for name, prior in camb.priors.items()]  # a list keeps their order
    store.attrs.update(camb=camb.arguments, lmax=camb.lmax, spectra=list(camb.needed))


def read_expansion(store: Store) -> "Expansion":
    """Read what `put_expansion` stored."""
    from cmbmaster.likelihood.boltzmann import Boltzmann
    from cmbmaster.likelihood.expansion import Expansion, Region
    from cmbmaster.likelihood.priors import Prior

    attrs = store.attrs
    priors = {name: Prior(**prior) for name, prior in attrs["priors"]}
    camb = Boltzmann(priors, attrs["camb"], attrs["lmax"], tuple(attrs["spectra"]))
    region = Region(camb.names, store["centre"], store["root"])
    arrays: dict[str, Any] = {name: store[name] for name in _AXES}
    return Expansion(camb, region, attrs["degree"], **arrays, calls=attrs["calls"])
