"""The store of the rule `optimal`: each map's weights, and the kernels and scales that any binning needs."""

from collections.abc import Sequence

from cmbmaster.analysis.weighting import Weighting
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.hand_over import OptimalRows
from cmbmaster.spectra.optimal.weights import Weights
from cmbmaster.store.stores import Store, Writer

_DIMS = {
    "kernels": "pair spectrum row sky_spectrum ell",
    "scales": "map field row",
    "assumed": "map spectrum row",
    "mode_fractions": "map field row",
    "beyond": "pair field spectrum row",
}


def put_weighting(store: Writer, weighting: Weighting) -> None:
    """Write a `weighting` to the store of the rule `optimal`."""
    for name, dims in _DIMS.items():
        store.put(name, dims, getattr(weighting.rows, name))
    store.attrs.update(optimal_lmax=weighting.rows.top, is_exact=weighting.rows.is_exact)
    for index, weights in enumerate(weighting.weights):
        for key, values in weights.arrays().items():
            name = f"weights_{index}_{key}"
            store.put(name, " ".join(f"{name}_{axis}" for axis in range(values.ndim)), values)


def read_rows(store: Store | None) -> OptimalRows | None:
    """Read the kernels and scales in a store of the rule `optimal`. For any other store, or none, give None."""
    if store is None or "optimal_lmax" not in store.attrs:
        return None
    return OptimalRows(is_exact=store.attrs["is_exact"], **{name: store[name] for name in _DIMS})


def read_weighting(store: Store | None) -> Weighting | None:
    """Read all of the weighting in a store of the rule `optimal`, if there is one."""
    rows = read_rows(store)
    if store is None or rows is None:
        return None
    weights = []
    for index in range(len(rows.scales)):
        start = f"weights_{index}_"
        names = [name for name in store.attrs["shapes"] if name.startswith(start)]
        weights.append(Weights.from_arrays({name.removeprefix(start): store[name] for name in names}))
    return Weighting(weights, rows)


def probed_couplings(couplings: Sequence[Coupling], rows: OptimalRows | None) -> tuple[Coupling, ...]:
    """Each pair's coupling for the transfer function, from those of its windows and any optimal `rows`."""
    return tuple(couplings) if rows is None else rows.couplings(couplings)
