"""From stores to the figures that no binning changes."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.job import Inputs
from cmbmaster.report.calibration import (
    PseudoSpectrum,
    measured_noise_figure,
    noise_figure,
    pseudo_figure,
    transfer_figure,
)
from cmbmaster.report.projection import projection_of
from cmbmaster.report.sky_images import MapPanel, maps_figure
from cmbmaster.spectra.components import ordered_spectra, outer, unfolding
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_coupling, read_windows

MAX_MAPS_SHOWN = 7


class MapFigures:
    """The data's maps beside a signal realisation and the first window, from the inputs of the rule `figures`."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._coverage = inputs, inputs["coverage"]
        self._pixels, self._of_maps = self._coverage["pixel"], "hits" not in self._coverage
        self._window_name, window = next(iter(inputs.by_window("coupling").items()))
        # A user's map may cover far more than the window, and time-ordered data little more.
        self._projection = projection_of(read_pixelisation(window), window["pixel"] if self._of_maps else self._pixels)
        self._windows = read_windows(window)

    def _image(self, values: NDArray) -> NDArray:
        return self._projection.image(self._pixels, values)

    def figure(self, component: int) -> Figure:
        """`component` is 0, 1 or 2 for T, Q or U."""
        store, letter = self._inputs["maps"], "TQU"[component]
        shown, numbers = list(self._signal(component)), self._windows.indices(0)
        window = self._windows.window(numbers[component > 0])
        weights = self._projection.image(window.pixels, window.weights)
        names = store.labels("map")[:MAX_MAPS_SHOWN]
        data = {name: self._image(store.read("maps", (index, component))) for index, name in enumerate(names)}
        for name, image in data.items():  # they share a scale, unless it is for another frequency or depth
            alike = np.nanstd(image) < 1.5 * np.nanstd(data[names[0]])
            shown.append(MapPanel(f"{letter}: data, {name}", image, scale_of=data[names[0] if alike else name]))
        if component == 0:
            for source in (self._coverage, self._inputs["noise_model"]):
                if "hits" in source:
                    hits = self._image(source.read("hits", 0 if source is self._coverage else ...))
                    shown.append(MapPanel("Samples per pixel", hits, "hits", signed=False))
        own = {self._windows.indices(index)[component > 0]: name for index, name in reversed(list(enumerate(names)))}
        if len(own) > 1:
            for number, name in sorted(own.items()):
                each = read_windows(self._inputs.at("coupling", window=self._window_name)).window(number)
                image = self._projection.image(each.pixels, each.weights)
                shown.append(MapPanel(f"Window: {self._window_name}, {name}", image, "weight", signed=False))
        elif component == 0 or len(shown) == 1 or numbers[0] != numbers[1]:
            shown.append(MapPanel(f"Window: {self._window_name}", weights, "weight", signed=False))
        return maps_figure(shown, self._projection, weights, self._coverage.attrs["frame"])

    def _signal(self, component: int) -> Iterator[MapPanel]:
        """The first signal realisation: its pure T sky for T, and its pure E sky for Q and U."""
        for _, store in self._inputs.batches("example"):
            letter, where = "TQU"[component], (0, min(component, 1), 0, component)
            seen = self._image(np.where(self._coverage.read("usable", 0), store.read("maps", where), np.nan))
            if "unfiltered" not in store:
                yield MapPanel(f"{letter}: a signal realisation", seen)
                return
            sky = self._image(store.read("unfiltered", where))
            yield MapPanel(f"{letter}: simulated sky", sky)
            if self._of_maps:  # filters on maps act within each window, after the stored maps
                return
            yield MapPanel(f"{letter}: filtered", seen, scale_of=sky)
            yield MapPanel(f"{letter}: lost", sky - seen, scale_of=sky)


def _norms(coupling: Store, index: int, nfields: int) -> NDArray:
    """fsky · w2 (spectrum, 1) of a map's own spectra. Only TT, EE and BB are shown."""
    moments = coupling.attrs.get("moments", [coupling.attrs])
    t, qu = (moments[number]["fsky"] * moments[number]["w2"] for number in read_windows(coupling).indices(index))
    return np.array([t, *[qu] * 8])[: nfields**2, None]


def noise_of_splits(inputs: Inputs, window: str, nfields: int) -> Figure:
    """That of each map in splits, through one `window`."""
    coupling, data, curves = inputs.at("coupling", window=window), inputs.at("spectra", window=window), {}
    for index, (name, count) in enumerate(zip(data.attrs["maps"], data.attrs["splits"], strict=True)):
        if count > 1:
            pair = data.attrs["pairs"].index([index, index])
            both = np.array([data.read(each, pair) for each in ("measured_noise", "smoothed_noise")])
            curves[name] = (both / _norms(coupling, index, nfields))[:, :: nfields + 1]
    return measured_noise_figure(curves)


def pseudo_spectra(inputs: Inputs, window: str, nfields: int) -> Figure:
    """The first map's, through one `window`, beside what the theory and the noise predict."""
    coupling, transfer = inputs.at("coupling", window=window), inputs.at("transfer", window=window)
    beam, kernel = transfer.read("beam", 0), read_coupling(coupling, 0)
    norm = _norms(coupling, 0, nfields)
    smoothed = outer(beam, beam) * (unfolding(nfields) @ inputs["sky"]["cl"])
    expected = kernel.apply(np.einsum("isl,il->sl", transfer.read("F", 0), smoothed)) / norm
    noise = inputs.at("noise", window=window).read("N", 0) / norm
    spectra = inputs.at("spectra", window=window)
    data = spectra.read("pseudo_cl", 0) / norm
    if "measured_noise" in spectra:  # show the spectrum of the splits' mean, which is positive
        data, noise = data + spectra.read("measured_noise", 0) / norm, noise + spectra.read("smoothed_noise", 0) / norm
    rows = zip(ordered_spectra(nfields), smoothed, expected, noise, data, strict=True)
    return pseudo_figure([PseudoSpectrum(*row) for row in rows if row[0] in ("TT", "EE", "BB")])


def transfer(stores: Mapping[str, Store]) -> Figure:
    """`stores` are by window."""
    transfers = {window: (store.read("F", 0), store.read("F_error", 0)) for window, store in stores.items()}
    return transfer_figure(transfers, next(iter(stores.values())).get("parallel_scan"))


def noise(store: Store) -> Figure:
    """The detectors' noise spectra, from the noise model's store."""
    fits = {
        name: ParametricNoise(fit["net_uk_sqrt_s"], fit["knee_hz"], fit["slope"])
        for name, fit in store.attrs["estimates"].items()
    }
    return noise_figure(store["frequency_hz"], dict(zip(store.labels("curve"), store["power"], strict=True)), fits)
