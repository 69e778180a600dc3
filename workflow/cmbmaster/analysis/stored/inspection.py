"""The evidence for the checks in `checks.catalogue`, read from a run's stores."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.stored.measuring import field_of
from cmbmaster.analysis.stored.optimal import optimal_notes
from cmbmaster.checks import catalogue
from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.aliasing import Aliasing
from cmbmaster.checks.base import Check, placed
from cmbmaster.checks.broad_bands import CalibrationAdvice
from cmbmaster.checks.catalogue import EnsembleEvidence, MapEvidence, MapFindings, SplitEvidence
from cmbmaster.checks.data_maps import slip_of_units
from cmbmaster.checks.rectangles import spread_from_outside
from cmbmaster.config.model import Config
from cmbmaster.errors import InputWarning
from cmbmaster.inputs import source_for
from cmbmaster.inputs.grids import Preparation, needs_preparation
from cmbmaster.inputs.maps.calibration import calibration_of
from cmbmaster.inputs.maps.splits import splits_of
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
from cmbmaster.store.windows import read_windows, temperature_kernel


class StoredMaps:
    """The data's maps in a run, held against its model. `inputs` are those of the rule `validate`."""

    def __init__(self, inputs: Inputs, config: Config) -> None:
        self._inputs = inputs
        self._config = config
        self._source = source_for(config)

    def checks(self, binnings: Sequence[Bins]) -> list[Check]:
        """Every check of every map through every window, in these `binnings`."""
        config = self._config
        if config.data.simulate:
            return [check for window in config.windows for check in self._aliasing_of_mock(window, binnings)]
        findings = [found for window in config.windows for found in self._findings(window, with_constant_regions=True)]
        noise_window = config.noise_window if config.count("signal_noise") else None
        spread = self._spread_by_kspace()
        return catalogue.map_checks(findings, binnings, self._advice, spread=spread, noise_window=noise_window)

    def checks_in(self, bins: Bins, window: str) -> list[Check]:
        """The checks of the maps through one `window` in other `bins`, without those that need the user's files."""
        if self._config.data.simulate:
            return self._aliasing_of_mock(window, [bins])
        return catalogue.map_checks(self._findings(window, with_constant_regions=False), [bins], self._advice)

    def slips_of_units(self) -> list[str]:
        """A warning for each map whose power through the first window is nothing like the theory's."""
        config = self._config
        if config.data.simulate:
            return []
        window = next(iter(config.windows))
        data = self._inputs.at("spectra", window=window)
        spectra = data["pseudo_cl"]
        if config.has_splits:
            spectra = spectra + data["measured_noise"]  # as those of a whole map
        messages = []
        for index, name in enumerate(config.map_names):
            temperature = spectra[config.pairs.index((index, index)), 0]
            messages += slip_of_units(name, temperature, *self._expected_sky(window, index), WORKFLOW)
        return messages

    @property
    def _advice(self) -> Advice:
        """The remedies. Polarisation that is binned at the wrong angles looks like power at small scales."""
        if self._config.maps or self._config.nfields == 1:
            return WORKFLOW
        other_cause = f"In EE and BB the cause may be the angles instead. {self._source.wording.polarisation_remedy}"
        return replace(WORKFLOW, map_beyond_lmax=f"{WORKFLOW.map_beyond_lmax} {other_cause}")

    def _findings(self, window: str, *, with_constant_regions: bool) -> list[MapFindings]:
        indices = range(len(self._source.inspected_maps))
        return [MapFindings(self._evidence(window, index, with_constant_regions)) for index in indices]

    def _evidence(self, window: str, index: int, with_constant_regions: bool) -> MapEvidence:
        inputs, config = self._inputs, self._config
        name, pair = config.map_names[index], config.pairs.index((index, index))
        coupling, spectra = inputs.at("coupling", window=window), inputs.at("spectra", window=window)
        field = field_of(coupling, index, config.axes, config.sky.iterations, config.map_filters)
        inside = among(inputs["maps"]["pixel"], field.pixels)
        values = inputs["maps"].read("maps", index).compress(inside, axis=1)

        as_given = {}
        if with_constant_regions:
            as_given[name] = self._as_given(name, field, values)

        splits, white_variance = None, None
        if config.axes.splits[index] > 1:
            splits = self._split_evidence(index, field, spectra.read("smoothed_noise", pair))
            if with_constant_regions and (empty := _empty_in_a_split(values, splits)).any():
                as_given[f"{name}, in some of its splits"] = np.where(empty, 0, values)
        elif (everywhere := self._source.white_variance(inputs, index)) is not None:
            white_variance = everywhere[:, inside]

        filter_kinds: set[str] = {step.kind for step in config.map_filters if step.kind != "deproject"}
        if config.kspace:
            filter_kinds.add("kspace")
        is_exact = config.windows[window].coupling == "spherical"
        signal, beam = self._expected_sky(window, index)
        remedy = self._source.wording.dead_pixel_remedy.format(name=name)
        return MapEvidence(
            name=name,
            field=field,
            values=values,
            as_given=as_given,
            unobserved=f"{remedy}, or leave them out of the window.",
            pseudo=spectra.read("pseudo_cl", pair),
            signal=signal,
            beam=beam,
            filter_kinds=filter_kinds,
            kernel=temperature_kernel(coupling, pair) if is_exact else None,
            white_variance=white_variance,
            splits=splits,
            window=window,
        )

    def _as_given(self, name: str, field: WindowedField, stored: NDArray) -> NDArray:
        """A map at the field's pixels as its file has it, since a Fourier filter hides regions of one value."""
        if needs_preparation(self._config.sky, self._config.kspace):
            as_read = self._source.as_read(self._inputs, name, field.pixels)
            if as_read is not None:
                return as_read
        return stored

    def _split_evidence(self, index: int, field: WindowedField, noise: NDArray) -> SplitEvidence:
        maps = self._inputs["maps"]
        inside = among(maps["pixel"], field.pixels)

        def differences() -> Iterator[NDArray]:
            for place in splits_of(self._config.axes).differences(index):
                yield maps.read("differences", place).compress(inside, axis=1)

        depth = read_noise_shape(self._inputs["noise_model"], index)[0, among(maps["pixel"], field.window.pixels)]
        shaped = bool(self._config.maps[self._config.map_names[index]].noise)
        return SplitEvidence(differences, noise, depth, shaped)

    def _expected_sky(self, window: str, index: int) -> tuple[NDArray, NDArray]:
        """The pseudo-spectrum of T that the theory gives a map if it is unfiltered, and its beam. Both are (ell,)."""
        sky = self._inputs["sky"]
        beam = self._inputs["coverage"]["share"][index] @ sky["bl"][sky.attrs["beam_of"], 0]
        coupling = self._inputs.at("coupling", window=window)
        kernel = temperature_kernel(coupling, self._config.pairs.index((index, index)))
        return kernel @ (beam**2 * sky["cl"][0]), beam

    def _spread_by_kspace(self) -> list[Check]:
        inputs, config = self._inputs, self._config
        if not config.kspace:
            return []
        coverage = inputs["coverage"]
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the data's maps have given them
            plane = Preparation.of(config, inputs.files, coverage).filter
        assert plane is not None

        checks = []
        for index, name in enumerate(self._source.inspected_maps):
            values = self._source.as_read(inputs, name, coverage["pixel"])
            if values is None:
                continue
            temperature = np.where(coverage.read("usable", index), values[0], 0)
            for window_name, coupling in inputs.by_window("coupling").items():
                window, _ = read_windows(coupling).of(index)
                check = spread_from_outside(name, plane, window, coverage["pixel"], temperature)
                checks.append(replace(check, window=window_name))
        return checks

    def _aliasing_of_mock(self, window_name: str, binnings: Sequence[Bins]) -> list[Check]:
        """Mock data fit the model, but real ones like them could alias. Their noise is taken as its least level."""
        config, coverage = self._config, self._inputs["coverage"]
        if not config.sky.nside or config.lmax <= 2 * config.sky.nside:
            return []
        assert config.data.simulate is not None
        noises = [detector.noise for detector in config.detectors.values()]
        net = min((noise and noise.net_uk_sqrt_s) or 0 for noise in noises)

        window, _ = read_windows(self._inputs.at("coupling", window=window_name)).of(0)
        hits = np.maximum(coverage.read("hits", 0)[among(coverage["pixel"], window.pixels)], 1)
        white = net**2 * config.data.simulate.scan.sample_rate_hz * window.pixelisation.pixel_area**2 / (4 * np.pi)
        signal, beam = self._expected_sky(window_name, 0)
        total = signal + white * np.sum(window.weights**2 / hits)
        aliasing = Aliasing(config.map_names[0], window, signal, total, beam[-1])
        return placed(aliasing.checks(binnings, WORKFLOW.aliasing), window_name)


def checks_of_run(inputs: Inputs, config: Config, counts: Mapping[str, int]) -> list[Check]:
    """Every check of a finished run, in the report's order.

    `inputs` are those of the rule `report`, and `counts` are the numbers of realisations, by kind.
    """
    checks = stored_checks(inputs["validated"])
    advice = calibration_advice(config)
    for window in config.windows:
        for binning in config.all_binnings:
            evidence = _ensemble_evidence(inputs, window, binning, counts)
            checks += placed(catalogue.ensemble_checks(evidence), window, binning)
            checks += placed(catalogue.calibration_checks(evidence.result, advice), window, binning)
            checks += placed(optimal_notes(inputs, config, window, evidence.result), window, binning)
            checks += stored_checks(inputs.at("bandpowers", window=window, binning=binning))

    for fit in inputs.every("fits"):
        checks += stored_checks(fit)

    said = {check.message for check in checks}
    other_warnings = [text for text in inputs.warnings() if text not in said]
    source = source_for(config)
    return checks + catalogue.whole_run_checks(source.wording.observer, source.noiseless(), other_warnings)


def calibration_advice(config: Config) -> CalibrationAdvice:
    """What the checks of calibration need to know of a run with this `config`."""
    wording = source_for(config).wording
    applied = {name: calibration_of(given) for name, given in config.maps.items()}
    return CalibrationAdvice(wording.calibration_remedy, wording.polarisation_remedy, applied)


def stored_checks(store: Store) -> list[Check]:
    """The checks that a job made and kept in its `store`."""
    return [Check(**fields) for fields in store.attrs.get("checks", ())]


def _ensemble_evidence(inputs: Inputs, window: str, binning: str, counts: Mapping[str, int]) -> EnsembleEvidence:
    solved = inputs.at("estimator", window=window, binning=binning)
    store = inputs.at("bandpowers", window=window, binning=binning)
    result = read_bandpowers(store.path)

    differences, tests = None, []
    of_maps = _current_beside(store, "differences.zarr")
    if of_maps:
        differences = read_bandpowers(of_maps)
        tests += null_tests(differences)
    of_splits = _current_beside(store, "split_nulls.zarr")
    if of_splits:
        tests += read_split_nulls(Store(of_splits))[1]

    sky_of = inputs["fiducial"].attrs.get("sky_of", [0] * len(solved.attrs["maps"]))
    has_nulls = of_splits or len(set(sky_of)) < len(sky_of)
    nulls = tests if has_nulls else None
    return EnsembleEvidence(result, counts, solved.attrs["condition"], _beyond_lmax(solved, result), nulls, differences)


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


def _empty_in_a_split(mean: NDArray, splits: SplitEvidence) -> NDArray:
    """Where (component, pixel) some of the `splits` hold zeros that their `mean` does not show."""
    total, largest, count = np.zeros_like(mean), np.abs(mean), 1
    for difference in splits.differences():
        total += difference
        np.maximum(largest, np.abs(difference), out=largest)
        count += 1
    first = mean - total / count
    rounding = 1e-6 * largest  # the stores hold single precision
    empty = np.abs(first) < rounding
    for difference in splits.differences():
        empty |= np.abs(first + difference) < rounding
    return empty
