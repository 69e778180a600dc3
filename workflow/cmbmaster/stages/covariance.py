"""The bandpowers of one window and binning, with their covariance and their windows."""

import shutil
import warnings
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

import numpy as np

from cmbmaster.analysis.master import BinnedAnalysis
from cmbmaster.checks.base import placed, warn_of
from cmbmaster.config.covariance import Covariance
from cmbmaster.errors import InputWarning
from cmbmaster.formats.bandpowers import write_bandpowers_csv, write_csv
from cmbmaster.job import Inputs, Output
from cmbmaster.spectra.bandpowers import COLUMNS
from cmbmaster.spectra.nulls import NullTest
from cmbmaster.stages import estimator
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.error_model import read_error_model
from cmbmaster.store.splits import put_split_nulls

REVISION = 2
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(estimator.Settings):
    covariance: Covariance

    def identity(self) -> dict[str, Any]:
        chosen = self.covariance.model_dump(include={"kind", "monte_carlo_errors"}, exclude_defaults=True)
        return super().identity() | chosen


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.sacc import write_sacc

    chosen = settings.covariance
    errors = read_error_model(chosen.kind, chosen.monte_carlo_errors, inputs.get("products"), inputs.get("instrument"))
    binned = estimator.solve(inputs, settings, errors)
    result = binned.bandpowers

    lost = np.count_nonzero(~result.constrained)
    if lost:
        message = f"the filters or the beam leave {lost} bands unconstrained. They are written as nan."
        warnings.warn(f"{output.store.parent}: {message}", InputWarning, stacklevel=2)
    write_bandpowers_csv(output.file("table"), result)
    write_sacc(output.file("sacc"), result)
    if len(settings.axes.maps) > 1:
        _write_combinations_of_maps(output, binned)
    _write_null_tests(output, binned)

    checks = placed(binned.model_checks(), settings.window, settings.binning)
    warn_of(checks)
    with output.write() as store:
        put_bandpowers(store, result)
        store.attrs["monte_carlo_errors"] = chosen.monte_carlo_errors
        store.attrs["checks"] = [asdict(check) for check in checks]


def _write_combinations_of_maps(output: Output, binned: BinnedAnalysis) -> None:
    if binned.cross_only is None:
        write_csv(output.file("cross_only"), COLUMNS, [])
    else:
        write_bandpowers_csv(output.file("cross_only"), binned.cross_only)
    for name, result in (("cross_only.zarr", binned.cross_only), ("differences.zarr", binned.differences)):
        if result is None:
            _remove_earlier(output, name)
        else:
            with output.write(beside=name) as store:
                put_bandpowers(store, result)


def _write_null_tests(output: Output, binned: BinnedAnalysis) -> None:
    nulls, tests = binned.split_nulls
    if nulls:
        with output.write(beside="split_nulls.zarr") as store:
            put_split_nulls(store, nulls, tests)
    else:
        _remove_earlier(output, "split_nulls.zarr")
    if output.files["null_tests"]:
        columns = [field.name for field in fields(NullTest)]
        write_csv(output.file("null_tests"), columns, map(astuple, binned.null_tests))


def _remove_earlier(output: Output, name: str) -> None:
    """Remove a store that an earlier config may have left beside this job's."""
    shutil.rmtree(output.store.with_name(name), ignore_errors=True)
