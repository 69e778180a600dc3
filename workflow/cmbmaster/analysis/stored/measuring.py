"""The estimator of a window that a run has stored, and the spectra that it gives batches of realisations."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis import estimators
from cmbmaster.analysis.protocol import Estimator, Fields, Maps
from cmbmaster.analysis.stored.weights import read_weighting
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import MapFilter
from cmbmaster.errors import InputError
from cmbmaster.inputs.map_filters import filters_over, read_templates, template_numbers
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.job import batch_name
from cmbmaster.mapmaking import map_filters
from cmbmaster.spectra.measured_noise import smoothed_noise
from cmbmaster.spectra.splits import Splits
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, among, joint_pixels
from cmbmaster.store.splits import put_split_spectra
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.variables import put_spectrum_axes
from cmbmaster.store.windows import read_windows


def put_axes(store: Writer, axes: SpectrumAxes) -> None:
    """Label the pairs, spectra and multipoles in a `store`."""
    put_spectrum_axes(store, axes.maps, axes.pairs, axes.nfields, axes.lmax)


def field_of(
    coupling: Store, index: int, axes: SpectrumAxes, iterations: int, steps: Sequence[MapFilter]
) -> WindowedField:
    """Read how one map is analysed.

    Parameters
    ----------
    coupling
        The store of the window.
    index
        The map's place among those of the `axes`.
    iterations, steps
        The config's `sky.iterations`, and its filters on maps.
    """
    windows = read_windows(coupling)
    t, qu = windows.of(index)
    polarisation_window = None if qu is t else qu
    filters = filters_of(coupling, axes.maps[index], t, qu, steps)
    if polarisation_window and filters:
        filters.insert(0, _blanking(t, qu))
    return WindowedField(
        t,
        axes.lmax,
        polarised=axes.nfields == 3,
        polarisation_window=polarisation_window,
        purify_b=windows.purify_b(index),
        iterations=iterations,
        filters=filters,
    )


def filters_of(
    coupling: Store, name: str, t: Window, qu: Window, steps: Sequence[MapFilter]
) -> list[map_filters.MapFilter]:
    """The filters that the config's `steps` make for the map `name`, within its windows `t` and `qu`."""
    return filters_over(t, steps, None if qu is t else qu, read_templates(coupling, name, t, qu))


def _blanking(t: Window, qu: Window) -> Callable[[NDArray], NDArray]:
    """A filter that zeroes T where only Q and U have weight, and the reverse. A NaN there would spoil later fits."""
    pixels = joint_pixels(t, qu)
    in_t, in_qu = among(pixels, t.pixels), among(pixels, qu.pixels)
    used = np.array([in_t, in_qu, in_qu])
    return lambda maps: np.where(used, maps, 0)


def read_fields(
    coupling: Store, axes: SpectrumAxes, iterations: int = 0, steps: Sequence[MapFilter] = (), *, keep: bool = True
) -> Fields:
    """The `field_of` each map, read when it is first needed. Unless they `keep` it, only one is in memory at a time."""
    windows = read_windows(coupling)
    keys = [
        (windows.indices(index), windows.purify_b(index), template_numbers(coupling, name))
        for index, name in enumerate(axes.maps)
    ]
    return Fields(keys, partial(field_of, coupling, axes=axes, iterations=iterations, steps=steps), keep=keep)


def read_estimator(
    coupling: Store,
    axes: SpectrumAxes,
    pixels: NDArray | None = None,
    iterations: int = 0,
    steps: Sequence[MapFilter] = (),
    *,
    keep: bool = True,
    optimal: Store | None = None,
) -> Estimator:
    """The estimator of the window in the store `coupling`, for maps at these sorted `pixels` (pixel,).

    `optimal` is the store of the window's optimal weights, if the maps are to get those. The other arguments are those
    of `read_fields`. An estimator that only solves needs none after the `axes`.
    """
    fields = read_fields(coupling, axes, iterations, steps, keep=keep)
    return estimators.build_estimator(fields, axes.pairs, splits_of(axes), pixels, read_weighting(optimal))


def put_data_spectra(store: Writer, estimator: Estimator, data: Store, coupling: Store, axes: SpectrumAxes) -> None:
    """Measure the maps in the store `data` with the `estimator` of a `coupling`'s window, and write their spectra."""
    splits = splits_of(axes)
    if axes.has_splits:
        maps = Maps([_mean_and_differences(data, index, splits) for index in range(len(axes.maps))], "differences")
    else:
        maps = Maps.batch(data["maps"][None, None])
    measured = estimator.measure(maps)

    if measured.of_splits is None:
        store.put("pseudo_cl", "pair spectrum ell", measured.single, "uK2")
    else:
        fractions = np.array(coupling.attrs["mode_fractions"])
        noise = smoothed_noise(measured.of_splits.noise, axes.pairs, splits, fractions)
        put_split_spectra(store, measured.of_splits, noise, axes.pairs, splits)
    put_axes(store, axes)


def _mean_and_differences(data: Store, index: int, splits: Splits) -> Iterator[NDArray]:
    """Read the map `index` (component, pixel), and then each difference of its splits."""
    yield data.read("maps", index)
    for place in splits.differences(index):
        yield data.read("differences", place)


class BatchSpectra:
    """Measures a job's realisations through one window, and collects their spectra.

    Parameters
    ----------
    coupling, axes, pixels, iterations, steps, optimal
        As for `read_estimator`.
    window
        The window's name.
    numbers
        Those of the job's realisations.
    """

    def __init__(
        self,
        coupling: Store,
        axes: SpectrumAxes,
        pixels: NDArray,
        iterations: int,
        steps: Sequence[MapFilter],
        *,
        window: str,
        numbers: range,
        optimal: Store | None = None,
    ) -> None:
        self._estimator = read_estimator(coupling, axes, pixels, iterations, steps, optimal=optimal)
        self._maps_are_alike = optimal is None and len(read_fields(coupling, axes).groups) == 1
        self._splits = splits_of(axes)
        self._window = window
        self._numbers = numbers
        self._spectra: list[NDArray] = []
        self._controls: list[NDArray] = []
        self._nulls: list[NDArray] = []

    def add(self, maps: NDArray, unfiltered: NDArray | None) -> None:
        """Measure the next few realisations.

        `maps` is (realisation, sky, map, component, pixel) in µK, and the differences of any splits follow the maps
        along its third axis. `unfiltered` has the same skies as one unprocessed map, if they are to be controls.
        """
        spectra = self._measure(maps)
        if not np.isfinite(spectra).all():
            raise InputError(
                f"windows.{self._window}: realisations {batch_name(self._numbers)} are not finite under "
                "it. If they are your own simulations, mask their NaN and UNSEEN pixels in the window."
            )
        self._spectra.append(spectra.astype(np.float32))
        if unfiltered is not None:
            self._controls.append(self._measure_controls(unfiltered).astype(np.float32))

    def write(self, store: Writer) -> None:
        """Put all that has been measured into a `store`, under names that end in the window's."""
        for name, parts in (("pseudo_cl", self._spectra), ("control_cl", self._controls)):
            if parts:
                leading = "realisation pair" if parts[0].ndim == 5 else "realisation"
                dims = f"{leading} sky_spectrum spectrum ell"
                store.put(f"{name}_{self._window}", dims, np.concatenate(parts), "uK2")
        if self._nulls:
            store.put(f"null_cl_{self._window}", "realisation null spectrum ell", self._nulls, "uK2")

    def _measure(self, maps: NDArray) -> NDArray:
        if maps.shape[2] <= len(self._splits.counts):
            return self._estimator.measure(Maps.batch(maps)).spectra
        spectra = []
        for rows in maps[:, 0]:
            measured = self._estimator.measure(Maps.of_differences(rows, self._splits))
            assert measured.of_splits is not None
            spectra.append(measured.spectra)
            self._nulls.append(measured.of_splits.nulls.astype(np.float32))
        return np.concatenate(spectra)

    def _measure_controls(self, skies: NDArray) -> NDArray:
        """The spectra of unprocessed skies. They have the axis of pairs only if the maps' windows differ."""
        if self._maps_are_alike:
            return self._estimator.measure(Maps.batch(skies, filtered=False)).spectra[:, 0]
        for_each_map = [[skies[:, :, 0]]] * len(self._splits.counts)
        return self._estimator.measure(Maps(for_each_map, filtered=False)).spectra
