"""What the errors are made of, in stores: the windows' products, and the errors of the beams and the calibration."""

from collections.abc import Sequence

from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.products import Products
from cmbmaster.spectra.map_errors import MapError
from cmbmaster.store.stores import Store, Writer


def put_products(store: Writer, products: Products) -> None:
    """Store the `products` of windows and noise that the analytic covariance is made from."""
    store.put("index", "source map spin map_2 spin_2", products.index)
    store.put("mean", "product", products.means)
    store.put("spectrum", "product product_2 window_ell", products.spectra)
    store.put("pure", "map", products.pure)


def read_products(store: Store) -> Products:
    """Read the products of windows and noise in a store of the stage `products`."""
    return Products(store["index"], store["mean"], store["spectrum"], store["pure"])


def put_errors(store: Writer, errors: Sequence[MapError]) -> None:
    """Store the `errors` of the beams and of the calibration. They are not binned."""
    for number, error in enumerate(errors):
        store.put(f"modes_{number}", f"mode_{number} ell", error.modes)
    store.attrs["errors"] = [{"maps": error.maps, "polarisation_only": error.polarisation_only} for error in errors]


def read_errors(store: Store | None) -> list[MapError]:
    """Read the errors of the beams and of the calibration in `setup/instrument.zarr`. Without that store, none."""
    if store is None:
        return []
    return [
        MapError(tuple(error["maps"]), store[f"modes_{number}"], error["polarisation_only"])
        for number, error in enumerate(store.attrs["errors"])
    ]


def read_error_model(
    kind: str, monte_carlo_errors: bool, products: Store | None, instrument: Store | None
) -> ErrorModel:
    """Read what a run's covariance is made of.

    Parameters
    ----------
    kind, monte_carlo_errors
        The keys of the config's `covariance`.
    products, instrument
        The stores of the stages of those names, or None for one that the run does not need.
    """
    window_products = None if products is None else read_products(products)
    return ErrorModel(kind, monte_carlo_errors, window_products, read_errors(instrument))
