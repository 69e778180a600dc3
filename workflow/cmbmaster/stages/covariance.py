"""The bandpowers of one window and binning, with their covariance and their windows."""

import shutil
import warnings
from dataclasses import asdict, astuple, dataclass, fields, replace
from typing import Any

import numpy as np

from cmbmaster.checks.analytic import HYBRID, analytic_accuracy
from cmbmaster.checks.bandpowers import against_the_model
from cmbmaster.checks.base import Check, warn_of
from cmbmaster.checks.realisations import leaked_scatter, tilted_bias
from cmbmaster.config.covariance import Covariance
from cmbmaster.covariance.analytic import errors_with_leakage
from cmbmaster.errors import InputWarning
from cmbmaster.formats.bandpowers import write_bandpowers_csv, write_csv
from cmbmaster.job import Inputs, Output
from cmbmaster.spectra.bandpowers import COLUMNS, Bandpowers
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.spectra.nulls import NullBands, NullTest, null_tests
from cmbmaster.stages import estimator
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.error_model import read_error_model
from cmbmaster.store.splits import put_split_nulls
from cmbmaster.store.window_results import WindowResults

REVISION = 2
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(estimator.Settings):
    counts: dict[str, int]  # of realisations, by kind
    covariance: Covariance

    def identity(self) -> dict[str, Any]:
        chosen = self.covariance.model_dump(include={"kind", "monte_carlo_errors"}, exclude_defaults=True)
        return super().identity() | chosen


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.sacc import write_sacc

    chosen = settings.covariance
    errors = read_error_model(chosen.kind, chosen.monte_carlo_errors, inputs.get("products"), inputs.get("instrument"))
    results = WindowResults(inputs, errors)
    solver = estimator.binned(results, settings)
    result = results.bandpowers(solver)
    if lost := np.count_nonzero(~result.constrained):
        message = f"the filters or the beam leave {lost} bands unconstrained. They are written as nan."
        warnings.warn(f"{output.store.parent}: {message}", InputWarning, stacklevel=2)
    write_bandpowers_csv(output.file("table"), result)
    write_sacc(output.file("sacc"), result)
    tests = _write_cross_products(output, results, solver) if len(settings.axes.maps) > 1 else []
    tests += _write_split_nulls(output, results, solver)
    if output.files["null_tests"]:
        write_csv(output.file("null_tests"), [field.name for field in fields(NullTest)], map(astuple, tests))
    found = _checks(settings, results, solver, result)
    warn_of(checks := [replace(check, window=settings.window, binning=settings.binning) for check in found])
    with output.write() as store:
        put_bandpowers(store, result)
        store.attrs["monte_carlo_errors"] = chosen.monte_carlo_errors
        store.attrs["checks"] = [asdict(check) for check in checks]


def _checks(settings: Settings, results: WindowResults, solver: Estimator, result: Bandpowers) -> list[Check]:
    """Those that the user is warned of at once. The report adds the rest."""
    bands = result.select()
    checks = [*tilted_bias(results.tilted(solver), bands, settings.counts), *against_the_model(result)]
    checks += analytic_accuracy(result, solver, results.material[-1], results.templates, HYBRID)
    if not result.has_covariance:
        leaky = errors_with_leakage(solver, every_spectrum(solver.calibration), results.material[-1])
        checks.append(leaked_scatter(bands, leaky[result.constrained]))
    return checks


def _write_cross_products(output: Output, results: WindowResults, solver: Estimator) -> list[NullTest]:
    cross, differences = results.cross_only(solver), results.differences(solver)
    if cross is None:
        write_csv(output.file("cross_only"), COLUMNS, [])
    else:
        write_bandpowers_csv(output.file("cross_only"), cross)
    for name, result in (("cross_only.zarr", cross), ("differences.zarr", differences)):
        if result is None:
            shutil.rmtree(output.store.with_name(name), ignore_errors=True)  # an earlier config's
        else:
            with output.write(beside=name) as store:
                put_bandpowers(store, result)
    return null_tests(differences) if differences is not None else []


def _write_split_nulls(output: Output, results: WindowResults, solver: Estimator) -> list[NullTest]:
    nulls, tests = [], []
    for each in results.split_nulls(solver):
        nulls.append(NullBands.of(each))
        tests += null_tests(each)
    if nulls:
        with output.write(beside="split_nulls.zarr") as store:
            put_split_nulls(store, nulls, tests)
    else:
        shutil.rmtree(output.store.with_name("split_nulls.zarr"), ignore_errors=True)  # an earlier config's
    return tests
