"""The part of the validation that holds the data's maps against the model."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.measuring import field_of, splits_of
from cmbmaster.checks import realisations
from cmbmaster.checks.aliasing import aliasing
from cmbmaster.checks.base import Check
from cmbmaster.checks.data_maps import Windowed, beyond_lmax, constant_regions, monopole_and_dipole
from cmbmaster.checks.rectangles import spread_from_outside
from cmbmaster.checks.splits import evenness, measure_depth, same_level
from cmbmaster.config.model import Config
from cmbmaster.errors import InputWarning
from cmbmaster.inputs.grids import Preparation
from cmbmaster.job import Inputs
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.nulls import null_tests
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import among
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.splits import read_noise_shape, read_split_nulls
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_windows, temperature_kernel

_REMOVE = "Remove them with filters: [{kind: dipole}]."
_ALIASED = "Stop the bins sooner, or raise sky.nside."
_BEYOND = "Raise sky.lmax, stop the bins sooner, taper the window with apodise_deg, or give the map's noise."


def inspect_maps(inputs: Inputs, config: Config) -> list[Check]:
    """The checks of every map through every window. `inputs` are those of the rule `validate`."""
    checks = [replace(check, window=name) for name in config.windows for check in _through(inputs, config, name)]
    checks += _spread_by_kspace(inputs, config) if config.kspace else ()
    split = [index for index, count in enumerate(config.axes.splits) if count > 1]
    return checks + [check for index in split for check in _of_splits(inputs, config, index)]


def inspect_mock(inputs: Inputs, config: Config) -> list[Check]:
    """Mock data fit the model, but real ones like them could alias. Their noise is taken as its least white level."""
    if not config.sky.nside or config.lmax <= 2 * config.sky.nside:
        return []
    scan, coverage, checks = config.data.simulate.scan, inputs["coverage"], []  # type: ignore[union-attr]
    net = min(each.noise.net_uk_sqrt_s or 0 if each.noise else 0 for each in config.detectors.values())
    for name, coupling in inputs.by_window("coupling").items():
        window, (signal, beam) = read_windows(coupling).of(0)[0], expected_sky(inputs, config, name, 0)
        hits = np.maximum(coverage.read("hits", 0)[among(coverage["pixel"], window.pixels)], 1)
        white = net**2 * scan.sample_rate_hz * window.pixelisation.pixel_area**2 / (4 * np.pi)
        total = signal + white * np.sum(window.weights**2 / hits)
        data = Windowed(config.map_names[0], window, np.empty((1, 0)), total[None], _binnings(config))
        checks += [replace(check, window=name) for check in aliasing(data, signal, beam[-1], _ALIASED)]
    return checks


def expected_sky(inputs: Inputs, config: Config, window_name: str, index: int) -> tuple[NDArray, NDArray]:
    """The pseudo-spectrum of T (ell,) that the theory gives an unfiltered map, and its beam with the pixel window."""
    sky, coupling = inputs["sky"], inputs.at("coupling", window=window_name)
    beam = inputs["coverage"]["share"][index] @ sky["bl"][sky.attrs["beam_of"], 0]
    return temperature_kernel(coupling, config.pairs.index((index, index))) @ (beam**2 * sky["cl"][0]), beam


def _binnings(config: Config) -> list[Bins]:
    return [Bins.covering(each.edges_to(config.lmax), config.lmax) for each in config.all_binnings.values()]


def _of_splits(inputs: Inputs, config: Config, index: int) -> Iterator[Check]:
    """From the first difference, in T."""
    maps, name = inputs["maps"], config.map_names[index]
    difference = maps.read("differences", (splits_of(config.axes).differences(index)[0], 0))
    rms, depths = read_noise_shape(inputs["noise_model"], index)[0], {}
    for window_name, coupling in inputs.by_window("coupling").items():
        windows = read_windows(coupling)
        window = windows.window(windows.indices(index)[0])
        inside = among(maps["pixel"], window.pixels)
        depths[window_name] = depth = measure_depth(window, difference[inside], rms[inside])
        yield replace(evenness(name, depth, shaped=bool(config.maps[name].noise)), window=window_name)
    if config.count("signal_noise"):
        yield from same_level(name, depths, config.noise_window)


def _through(inputs: Inputs, config: Config, window_name: str) -> Iterator[Check]:
    for index, name in enumerate(list(config.maps) or config.map_names[:1]):
        yield from _of_map(inputs, config, window_name, index, name)


def _of_map(inputs: Inputs, config: Config, window_name: str, index: int, name: str) -> Iterator[Check]:
    maps, coupling = inputs["maps"], inputs.at("coupling", window=window_name)
    pair, recipe = config.pairs.index((index, index)), config.windows[window_name]
    field = field_of(coupling, index, config.axes, config.sky.iterations, config.map_filters)
    window, polarisation = field.window, field.polarisation_window
    inside = among(maps["pixel"], field.pixels)
    values = maps.read("maps", index).compress(inside, axis=1)
    remedy = f"Name that value in data.maps.{name}.unobserved" if config.maps else "Flag the samples that are dead"
    remedy += ", or leave them out of the window."
    raw = _as_read(inputs, config, name, field.pixels) if _is_prepared(config) else None
    raw = values if raw is None else raw
    if polarisation is window:
        yield constant_regions(name, window, raw, remedy)
        values = field.with_map(values).values
    else:  # the other checks are then of T alone
        of_t, of_qu = (among(field.pixels, each.pixels) for each in (window, polarisation))
        found = constant_regions(name, window, raw[:1, of_t], remedy)
        yield constant_regions(name, polarisation, raw[1:, of_qu], remedy) if found.passed else found
        values, inside = field.with_map(values).values[:1, of_t], among(maps["pixel"], window.pixels)
    spectra, in_splits = inputs.at("spectra", window=window_name), config.axes.splits[index] > 1
    noise = spectra.read("smoothed_noise", pair) if in_splits else None
    data = Windowed(name, window, values, spectra.read("pseudo_cl", pair), _binnings(config), noise)
    signal, beam = expected_sky(inputs, config, window_name, index)
    yield from aliasing(data, signal, beam[-1], _ALIASED)
    if (removed := {step.kind for step in config.map_filters} - {"deproject"}) <= {"monopole"} and not config.kspace:
        yield monopole_and_dipole(data, _REMOVE, monopole_removed=bool(removed))
    plain = recipe.coupling == "spherical" and not field.purify_b
    if plain and in_splits:
        variance = _split_variance(maps, field, splits_of(config.axes).differences(index), polarised=len(values) == 3)
        yield beyond_lmax(data, temperature_kernel(coupling, pair), variance, _BEYOND)
    elif plain and (white := _white_variance(inputs, config, index)) is not None:
        yield beyond_lmax(data, temperature_kernel(coupling, pair), white[: len(values), inside], _BEYOND)


def _is_prepared(config: Config) -> bool:
    return config.sky.is_car and bool(config.sky.pixel_window or config.kspace)


def _as_read(inputs: Inputs, config: Config, name: str, pixels: NDArray) -> NDArray | None:
    """A map's first file at some `pixels`, if it is still there. The stored map has been through a `Preparation`."""
    from cmbmaster.inputs.maps.files import read_user_map

    if not config.maps or not (path := inputs.files.path(config.maps[name].files[0])).exists():
        return None
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the coverage has given them
        return read_user_map(config, name, path, None, read_pixelisation(inputs["coverage"])).values[:, pixels]


def _spread_by_kspace(inputs: Inputs, config: Config) -> Iterator[Check]:
    coverage = inputs["coverage"]
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the data's maps have given them
        plane = Preparation.of(config, inputs.files, coverage).filter
    for index, name in enumerate(config.maps):
        if plane and (values := _as_read(inputs, config, name, coverage["pixel"])) is not None:
            values[:, ~coverage.read("usable", index)] = 0
            for window_name, coupling in inputs.by_window("coupling").items():
                window = read_windows(coupling).of(index)[0]
                yield replace(
                    spread_from_outside(name, plane, window, coverage["pixel"], values[0]), window=window_name
                )


def _split_variance(maps: Store, field: WindowedField, places: range, *, polarised: bool) -> NDArray:
    """That (component, pixel) of the mean of a map's splits, after the filters, at the pixels of its window for T."""
    inside, n = among(maps["pixel"], field.pixels), len(places) + 1
    kept = np.s_[:] if polarised else np.s_[:1, among(field.pixels, field.window.pixels)]
    total, squares = np.zeros((2, 1, 1), np.float32)
    for place in places:
        difference = field.with_map(maps.read("differences", place).compress(inside, axis=1)).values[kept]
        total, squares = total + difference, squares + difference**2
    return np.asarray((squares - total**2 / n) / (n * (n - 1)))


def _white_variance(inputs: Inputs, config: Config, index: int) -> NDArray | None:
    """A map's noise in each pixel, if that is all of its noise and nothing else has been done to it."""
    if not config.maps or config.supplies("noise") or config.supplies("signal"):
        return None
    noise = list(config.maps.values())[index].noise
    unknown = noise and (noise.spectrum or _is_prepared(config))
    return None if unknown else inputs["noise_model"].read("rms", index).astype(float) ** 2


def checks_of_run(inputs: Inputs, config: Config, counts: Mapping[str, int]) -> list[Check]:
    """Every check of a finished run, in the report's order. `inputs` are those of the rule `report`."""
    checks = stored_checks(inputs["validated"])
    for window in config.windows:
        for binning in config.all_binnings:
            checks += _checks_of_binning(inputs, window, binning, counts)
    if config.maps:
        silent = [
            name for name, each in config.maps.items() if not (each.noise or each.splits or config.supplies("noise"))
        ]
    else:
        sharing = {name for each in config.correlated_noise.values() for name in each.detectors or config.detectors}
        sharing |= set(config.detectors) if config.atmosphere or config.sign_flips else set()
        silent = [name for name, each in config.detectors.items() if not (each.noise or name in sharing)]
    unsaid = [text for text in inputs.warnings() if text not in {check.message for check in checks}]
    checks += realisations.noiseless("map" if config.maps else "detector", silent)
    return checks + realisations.warning_checks(unsaid)


def stored_checks(store: Store) -> list[Check]:
    """The checks that a job made and kept in its store."""
    return [Check(**fields) for fields in store.attrs["checks"]]


def _checks_of_binning(inputs: Inputs, window: str, binning: str, counts: Mapping[str, int]) -> list[Check]:
    solved = inputs.at("estimator", window=window, binning=binning)
    store = inputs.at("bandpowers", window=window, binning=binning)
    result = read_bandpowers(store.path)
    differences, tests = None, []
    if path := _current_beside(store, "differences.zarr"):
        differences = read_bandpowers(path)
        tests += null_tests(differences)
    if of_splits := _current_beside(store, "split_nulls.zarr"):
        tests += read_split_nulls(Store(of_splits))[1]
    sky_of = inputs["fiducial"].attrs.get("sky_of", [0] * len(solved.attrs["maps"]))
    nulls = tests if of_splits or len(set(sky_of)) < len(sky_of) else None
    evidence = realisations.Evidence(
        window, binning, result, counts, solved.attrs["condition"], _beyond_lmax(solved, result), nulls, differences
    )
    return realisations.run_checks(evidence) + stored_checks(store)


def _current_beside(store: Store, name: str) -> Path | None:
    """The path of a store that only some runs write beside `store`. None if it is absent, or left by other settings."""
    path = store.path.with_name(name)
    attributes = read_attributes(path) or {}
    return path if attributes.get("fingerprint") == store.attrs["fingerprint"] else None


def _beyond_lmax(solved: Store, result: Bandpowers) -> NDArray:
    """The bias (band,) that power beyond lmax could cause, from the store of the rule `estimator`."""
    pair_names, spectrum_names = solved.labels("pair"), solved.labels("spectrum")
    pairs = [pair_names.index(f"{a} x {b}") for a, b in zip(result.map_a, result.map_b, strict=True)]
    spectra = [spectrum_names.index(name) for name in result.spectrum]
    return solved["beyond_lmax"][pairs, spectra, np.searchsorted(solved["ell_min"], result.ell_min)]
