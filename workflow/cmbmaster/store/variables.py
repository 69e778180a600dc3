"""The arrays that several stages write or read."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sky.beams import Optics
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.components import ordered_spectra
from cmbmaster.spectra.ranges import Ranges
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.windows import mode_fraction
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer


def put_spectrum_axes(
    store: Writer, names: Sequence[str], pairs: Sequence[tuple[int, int]], nfields: int, lmax: int
) -> None:
    """Store the labels of the axes of spectra (pair, spectrum, ell).

    Parameters
    ----------
    names
        Of the maps.
    pairs
        The indices into `names` of the two maps of each pair.
    nfields
        1 for T, and 3 for T, Q and U.
    """
    store.put("pair", "pair", [f"{names[a]} x {names[b]}" for a, b in pairs])
    store.put("spectrum", "spectrum", ordered_spectra(nfields))
    store.put("ell", "ell", np.arange(lmax + 1))
    store.attrs.update(maps=list(names), pairs=list(pairs))


def put_average(store: Writer, name: str, dims: str, average: Average, units: str | None = None) -> None:
    """Store a mean with the axes `dims` as `name`, and beside it its error and its groups' deviations."""
    store.put(name, dims, average.mean, units)
    store.put(f"{name}_error", dims, average.error, units)
    store.put(f"{name}_deviations", f"group {dims}", average.deviations.astype(np.float32), units)


def read_average(store: Store, name: str) -> Average:
    """Read the mean called `name`, with its groups' deviations."""
    return Average(store[name], store[f"{name}_deviations"])


def put_responses(store: Writer, responses: Sequence[Response]) -> None:
    """Store the response of each pair of maps."""
    for name, term in (("F", "transfer"), ("R", "remainder"), ("S", "te_remainder")):
        if getattr(responses[0], term) is not None:
            stacked = Average.stack([getattr(each, term) for each in responses])
            put_average(store, name, "pair sky_spectrum spectrum ell", stacked)
    if responses[0].te_weight is not None:
        store.put("w", "pair ell", [each.te_weight for each in responses])


def read_responses(store: Store) -> tuple[Response, ...]:
    """Read the response of each pair of maps, from a store of the stage `transfer`."""
    averages = {name: read_average(store, name) for name in "FRS" if name in store}
    te_weights = store.get("w")

    def part(name: str, pair: int) -> Average | None:
        return averages[name][pair] if name in averages else None

    responses = []
    for pair in range(store.shape("F")[0]):
        te_weight = None if te_weights is None else te_weights[pair]
        responses.append(Response(averages["F"][pair], part("R", pair), part("S", pair), te_weight))
    return tuple(responses)


def put_ranges(store: Writer, ranges: Sequence[Ranges]) -> None:
    """Store the response in ranges of ell of each pair of maps."""
    dims = "pair range sky_spectrum spectrum ell"
    put_average(store, "excess", dims, Average.stack([each.excess for each in ranges]), "uK2")
    store.put("share", dims, [each.fraction for each in ranges])
    store.put("v", "pair sky_spectrum range ell", [each.weights for each in ranges])
    store.put("probe", "sky_spectrum ell", ranges[0].probe, "uK2")


def read_ranges(store: Store) -> list[Ranges]:
    """Read the response in ranges of ell of each pair of maps, from a store of the stage `scattering`."""
    probe = store["probe"]
    weights = store["v"]
    fractions = store["share"]
    excess = read_average(store, "excess")
    return [Ranges(probe, weights[pair], fractions[pair], excess[pair]) for pair in range(len(fractions))]


def put_pixelisation(store: Writer, pixelisation: Pixelisation) -> None:
    """Record the `pixelisation` of the maps or the weights in a store."""
    if isinstance(pixelisation, Car):
        store.attrs["car"] = {each.name: getattr(pixelisation, each.name) for each in fields(Car) if each.compare}
    else:
        assert isinstance(pixelisation, Healpix)
        store.attrs["nside"] = pixelisation.nside


def read_pixelisation(store: Store) -> Pixelisation:
    """Read the pixelisation of the maps or the weights in a store."""
    if "car" in store.attrs:
        return Car(**store.attrs["car"])
    return Healpix(store.attrs["nside"])


def read_mode_fraction(coupling: Store) -> float:
    """The fraction of the sky's modes that the window in a `coupling`'s store keeps. Its pixels are not read."""
    return mode_fraction(coupling.attrs["fsky"], coupling.attrs["w2"], coupling.attrs["w4"])


def read_fiducial(store: Store) -> NDArray:
    """Read the fiducial C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) if frequencies were fitted."""
    return store["pair_cl" if "pair_cl" in store else "cl"]


def read_optics(sky: Store) -> list[Optics]:
    """Read the run's distinct beams, from the store of the stage `sky`."""
    sampling = sky.attrs["sampling"]
    return [Optics(bl, sky.get(f"blm_{index}"), *sampling[index]) for index, bl in enumerate(sky["bl"])]
