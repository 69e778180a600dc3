"""Pseudo-spectra through a window, for the data and for every realisation alike."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import MapFilter
from cmbmaster.errors import InputError
from cmbmaster.inputs.map_filters import filters_over, read_templates, template_numbers
from cmbmaster.job import batch_name
from cmbmaster.spectra.pseudo import Measurer
from cmbmaster.spectra.splits import Splits
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, among, joint_pixels
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.variables import put_spectrum_axes
from cmbmaster.store.windows import read_windows


def put_axes(store: Writer, axes: SpectrumAxes) -> None:
    """Label the pseudo-spectra in a store."""
    put_spectrum_axes(store, axes.maps, axes.pairs, axes.nfields, axes.lmax)


def splits_of(axes: SpectrumAxes) -> Splits:
    """How the run's maps are split."""
    return Splits(tuple(axes.splits), tuple(axes.instruments))


def field_of(
    coupling: Store, index: int, axes: SpectrumAxes, iterations: int, steps: Sequence[MapFilter]
) -> WindowedField:
    """How the map `index` is analysed, through its windows in the store `coupling`."""
    windows, polarised = read_windows(coupling), axes.nfields == 3
    t, qu = windows.of(index)
    own = None if qu is t else qu
    filters = filters_over(t, steps, own, read_templates(coupling, axes.maps[index], t, qu))
    return WindowedField(
        t,
        axes.lmax,
        polarised=polarised,
        polarisation_window=own,
        purify_b=windows.purify_b(index),
        iterations=iterations,
        filters=[_blanking(t, qu), *filters] if own and filters else filters,
    )


def _blanking(t: Window, qu: Window) -> Callable[[NDArray], NDArray]:
    """A map may be NaN in T where only Q and U have weight, and the reverse. That must not reach a filter's sums."""
    pixels = joint_pixels(t, qu)
    used = np.array([among(pixels, each.pixels) for each in (t, qu)])[[0, 1, 1]]
    return lambda maps: np.where(used, maps, 0)


def field_keys(coupling: Store, axes: SpectrumAxes) -> list[Hashable]:
    """For each map. Those with the same key are analysed alike."""
    windows = read_windows(coupling)
    return [
        (windows.indices(index), windows.purify_b(index), template_numbers(coupling, name))
        for index, name in enumerate(axes.maps)
    ]


def measurer(
    coupling: Store, axes: SpectrumAxes, pixels: NDArray, iterations: int, steps: Sequence[MapFilter]
) -> Measurer:
    """For maps on `pixels`, through the windows that the store `coupling` holds."""
    keys = field_keys(coupling, axes)
    fields = {key: field_of(coupling, keys.index(key), axes, iterations, steps) for key in dict.fromkeys(keys)}
    return Measurer([fields[key] for key in keys], pixels, splits_of(axes))


class BatchSpectra:
    """Collects the pseudo-spectra of a job's realisations through one window."""

    def __init__(self, measure: Measurer, pairs: Sequence[tuple[int, int]], window: str, numbers: range) -> None:
        self._measure, self._pairs, self._window, self._numbers = measure, pairs, window, numbers
        self._parts: dict[str, list[NDArray]] = {"pseudo_cl": [], "control_cl": []}
        self._nulls: list[NDArray] = []

    def add(self, maps: NDArray, unfiltered: NDArray | None) -> None:
        """Both are (realisation, sky, map, component, pixel), in µK. The differences of splits may follow the maps."""
        if self._measure.has_differences(maps):
            measured = [self._measure.of_splits(each, self._pairs) for each in maps[:, 0]]
            spectra = np.array([each.cross for each in measured])[:, :, None]
            self._nulls += [each.nulls.astype(np.float32) for each in measured]
        else:
            spectra = self._measure(maps, self._pairs)
        if not np.isfinite(spectra).all():
            raise InputError(
                f"windows.{self._window}: realisations {batch_name(self._numbers)} are not finite under "
                "it. If they are your own simulations, mask their NaN and UNSEEN pixels in the window."
            )
        self._parts["pseudo_cl"].append(spectra.astype(np.float32))
        if unfiltered is not None:
            self._parts["control_cl"].append(self._measure.unfiltered(unfiltered, self._pairs).astype(np.float32))

    def write(self, store: Writer) -> None:
        for name, parts in self._parts.items():
            if parts:
                dims = f"realisation {'pair ' * (parts[0].ndim == 5)}sky_spectrum spectrum ell"
                store.put(f"{name}_{self._window}", dims, np.concatenate(parts), "uK2")
        if self._nulls:
            store.put(f"null_cl_{self._window}", "realisation null spectrum ell", self._nulls, "uK2")
