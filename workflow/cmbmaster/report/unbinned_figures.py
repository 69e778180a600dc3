"""From the stores of the rule `figures` to the figures that no binning changes."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.job import Inputs
from cmbmaster.report import style
from cmbmaster.report.calibration import PseudoSpectrum, pseudo_figure, transfer_figure
from cmbmaster.report.instrument import measured_noise_figure, noise_figure
from cmbmaster.report.sky_images import MapPanel, maps_figure, projection_of
from cmbmaster.spectra.components import ordered_spectra, outer, unfolding
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_coupling, read_windows

MAX_MAPS_SHOWN = 7


def draw_unbinned(inputs: Inputs, window: str, nfields: int, wanted: Sequence[Path]) -> None:
    """Write the `wanted` PNGs, each with its PDF, and delete the other figures of this rule from their folder.

    A file's name says what its figure shows. `window` is the run's first, and `nfields` is 1 for T or 3 for TQU.
    """
    maps = _MapFigures(inputs, window)
    drawers: dict[str, Callable[[], Figure]] = {
        "maps_T": partial(maps.figure, 0),
        "maps_Q": partial(maps.figure, 1),
        "maps_U": partial(maps.figure, 2),
        "pseudo_spectra": partial(_pseudo_spectra, inputs, window, nfields),
        "transfer": partial(_transfer, inputs),
        "noise": partial(_noise_in_time, inputs["noise_model"]),
        "noise_of_splits": partial(_noise_of_splits, inputs, window, nfields),
    }
    for name, draw in drawers.items():
        path = wanted[0].with_name(f"{name}.png")
        if path in wanted:
            style.save(draw, path)
        else:
            style.remove(path)


class _MapFigures:
    """The figures of the data's maps, beside a signal realisation, the hits and one window."""

    def __init__(self, inputs: Inputs, window: str) -> None:
        self._inputs = inputs
        self._coverage = inputs["coverage"]
        self._pixels = self._coverage["pixel"]
        self._time_ordered = "hits" in self._coverage
        self._names = inputs["maps"].labels("map")[:MAX_MAPS_SHOWN]

        coupling = inputs.at("coupling", window=window)
        self._window_name = window
        self._windows = read_windows(coupling)
        # A user's map may cover far more than the window, and time-ordered data little more.
        in_view = self._pixels if self._time_ordered else coupling["pixel"]
        self._projection = projection_of(read_pixelisation(coupling), in_view)

    def figure(self, component: int) -> Figure:
        """The figure of T, Q or U, for a `component` of 0, 1 or 2."""
        shown = self._signal_panels(component) + self._data_panels(component)
        if component == 0:
            shown += self._hits_panels()

        # The figures of Q and U repeat the window of T only where a single map would leave half the figure empty.
        windows = self._window_panels(polarised=component > 0)
        of_t, of_qu = self._windows.indices(0)
        if component == 0 or len(windows) > 1 or of_t != of_qu or len(shown) == 1:
            shown += windows
        return maps_figure(shown, self._projection, windows[0].image, self._coverage.attrs["frame"])

    def _window_panels(self, *, polarised: bool) -> list[MapPanel]:
        """The distinct windows of the maps, for T or for Q and U. The first map's window comes first."""
        first_user: dict[int, str] = {}  # by the window's number, which maps may have in common
        for index, name in enumerate(self._names):
            of_t, of_qu = self._windows.indices(index)
            first_user.setdefault(of_qu if polarised else of_t, name)

        panels = []
        for number, name in first_user.items():
            title = f"Window: {self._window_name}"
            if len(first_user) > 1:
                title += f", {name}"
            panels.append(MapPanel(title, self._window_image(number), signed=False))
        return panels

    def _image(self, values: NDArray) -> NDArray:
        """The image of `values` (pixel,) at the pixels that the maps cover."""
        return self._projection.image(self._pixels, values)

    def _window_image(self, number: int) -> NDArray:
        """The image of the weights of the window with this `number`."""
        window = self._windows.window(number)
        return self._projection.image(window.pixels, window.weights)

    def _signal_panels(self, component: int) -> list[MapPanel]:
        """The first signal realisation, if there is one: its pure T sky for T, and its pure E sky for Q and U."""
        stores = self._inputs.every("example")
        if not stores:
            return []
        store = stores[0]
        letter = "TQU"[component]
        where = (0, min(component, 1), 0, component)  # realisation, pure sky, map and component
        seen = self._image(np.where(self._coverage.read("usable", 0), store.read("maps", where), np.nan))
        if "unfiltered" not in store:
            return [MapPanel(f"{letter}: a signal realisation [µK]", seen)]

        sky = self._image(store.read("unfiltered", where))
        panels = [MapPanel(f"{letter}: simulated sky [µK]", sky)]
        if self._time_ordered:  # filters on maps act within each window, after the stored maps
            panels.append(MapPanel(f"{letter}: filtered [µK]", seen, scale_of=sky))
            panels.append(MapPanel(f"{letter}: lost [µK]", sky - seen, scale_of=sky))
        return panels

    def _data_panels(self, component: int) -> list[MapPanel]:
        """The data's maps. Each takes the first one's scale, unless its frequency or depth makes it much brighter."""
        store = self._inputs["maps"]
        images = [self._image(store.read("maps", (index, component))) for index in range(len(self._names))]
        panels = []
        for name, image in zip(self._names, images, strict=True):
            alike = np.nanstd(image) < 1.5 * np.nanstd(images[0])
            title = f"{'TQU'[component]}: data, {name} [µK]"
            panels.append(MapPanel(title, image, scale_of=images[0] if alike else None))
        return panels

    def _hits_panels(self) -> list[MapPanel]:
        """The hits of time-ordered data, or those that the user gave as the shape of a map's noise."""
        counts = []
        if self._time_ordered:
            counts.append(self._coverage.read("hits", 0))
        if "hits" in self._inputs["noise_model"]:
            counts.append(self._inputs["noise_model"]["hits"])
        return [MapPanel("Samples per pixel", self._image(hits), signed=False) for hits in counts]


def _window_norms(coupling: Store, index: int, nfields: int) -> NDArray:
    """The fsky · w2 (spectrum, 1) of the spectra of map number `index`. Only those of TT, EE and BB are meant."""
    moments = coupling.attrs.get("moments", [coupling.attrs])
    of_t, of_qu = (moments[number] for number in read_windows(coupling).indices(index))
    norms = np.full((nfields**2, 1), of_qu["fsky"] * of_qu["w2"])
    norms[0] = of_t["fsky"] * of_t["w2"]
    return norms


def _pseudo_spectra(inputs: Inputs, window: str, nfields: int) -> Figure:
    """The figure of the first map's pseudo-spectra through one `window`, with what the theory and the noise predict."""
    coupling = inputs.at("coupling", window=window)
    transfer = inputs.at("transfer", window=window)
    spectra = inputs.at("spectra", window=window)
    norm = _window_norms(coupling, 0, nfields)

    beam = transfer.read("beam", 0)
    smoothed = outer(beam, beam) * (unfolding(nfields) @ inputs["sky"]["cl"])
    filtered = np.einsum("isl,il->sl", transfer.read("F", 0), smoothed)
    expected = read_coupling(coupling, 0).apply(filtered) / norm

    noise = inputs.at("noise", window=window).read("N", 0) / norm
    data = spectra.read("pseudo_cl", 0) / norm
    if "measured_noise" in spectra:  # show the spectrum of the splits' mean, which is positive
        data = data + spectra.read("measured_noise", 0) / norm
        noise = noise + spectra.read("smoothed_noise", 0) / norm

    shown = []
    for index, name in enumerate(ordered_spectra(nfields)):
        if name in ("TT", "EE", "BB"):
            shown.append(PseudoSpectrum(name, smoothed[index], expected[index], noise[index], data[index]))
    return pseudo_figure(shown)


def _transfer(inputs: Inputs) -> Figure:
    """The figure of the first map's transfer function through every window."""
    stores = inputs.by_window("transfer")
    transfers = {window: (store.read("F", 0), store.read("F_error", 0)) for window, store in stores.items()}
    return transfer_figure(transfers, next(iter(stores.values())).get("parallel_scan"))


def _noise_in_time(noise_model: Store) -> Figure:
    """The figure of the detectors' noise spectra."""
    fits = {
        name: ParametricNoise(fit["net_uk_sqrt_s"], fit["knee_hz"], fit["slope"])
        for name, fit in noise_model.attrs["estimates"].items()
    }
    power = dict(zip(noise_model.labels("curve"), noise_model["power"], strict=True))
    return noise_figure(noise_model["frequency_hz"], power, fits)


def _noise_of_splits(inputs: Inputs, window: str, nfields: int) -> Figure:
    """The figure of the noise that was measured in each map in splits, through one `window`."""
    coupling = inputs.at("coupling", window=window)
    spectra = inputs.at("spectra", window=window)
    auto_spectra = slice(None, None, nfields + 1)
    curves = {}
    for index, (name, count) in enumerate(zip(spectra.attrs["maps"], spectra.attrs["splits"], strict=True)):
        if count > 1:
            pair = spectra.attrs["pairs"].index([index, index])
            noise = np.array([spectra.read("measured_noise", pair), spectra.read("smoothed_noise", pair)])
            curves[name] = (noise / _window_norms(coupling, index, nfields))[:, auto_spectra]
    return measured_noise_figure(curves)
