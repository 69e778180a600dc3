"""Every config key reaches the fingerprints of the results that depend on it, and no others.

A key that is left out of a stage's `identity` gives a stale spectrum without a word. `config_changes.py` says what each
key should rerun. The runs are only planned, so most of their files are placeholders.
"""

import copy
import functools
import json
import sys
import warnings
from pathlib import Path
from typing import get_args

import h5py
import numpy as np
import pytest
import snakemake.workflow
from astropy.io import fits
from astropy.table import Table
from pydantic import BaseModel

from cmbmaster import upgrade
from cmbmaster.config.base import models_in
from cmbmaster.config.load import parse_config, references
from cmbmaster.config.model import Config
from cmbmaster.config.processing import Separation
from cmbmaster.pipeline.rules import Pipeline
from cmbmaster.stages import transfer
from pipeline.config_changes import CHANGES, MADE_FROM, REWRITTEN, STUDIES
from support import jobs_in
from toast_files import write_toast

# Making these again simulates nothing and solves nothing, so they need only be fresh.
CHEAP = {"validate", "report", "figures", "noise_model", "siblings"}
SUMS = {
    "pointing_share": "pointing",
    "noise_share": "noise_model",
    "coverage_share": "coverage",
    "data_share": "data_maps",
    "matrix_share": "matrix",
}
NOISELESS = {"ranges": "signal", "tilted": "signal"}
# Keys of a model that one of its places does not allow.
REFUSED = {
    "data.maps.beam.ellipticity",
    "data.simulate.actual.detectors.noise.estimate",
    "data.simulate.actual.detectors.noise.per_segment",
}


def write_samples(path, version):
    with h5py.File(path, "w") as file:
        file.attrs.update(sample_rate_hz=2.0, frame="galactic", units="mK")
        for stream in ("day0/A", "day0/B", "day1/A", "day1/B"):
            for column in ("lon_deg", "lat_deg", "psi_deg", "signal"):
                file[f"{stream}/{column}"] = np.linspace(0, 10 + version, 100)


def focal_plane(version):
    columns = {"name": ["A", "B", "C"], "along_deg": [0.0, 1.0, 2.0], "angle_deg": [0.0, 60.0, 120.0]}
    return Table(columns | {"fwhm_arcmin": [200.0 + version] * 3, "spare": [90.0] * 3, "net_uk_sqrt_s": [100.0] * 3})


def write_schedule(path, version):
    lines = ["ATACAMA LAT -22.958 -67.786 5200.0"]
    for hour, patch in enumerate(["south", "north", "south"]):
        lines.append(
            f"2030-01-01 0{hour}:00:00 2030-01-01 0{hour}:30:00 0.0 {patch} 100.0 140.0 {50 + version} {hour} 0"
        )
    path.write_text("\n".join(lines) + "\n")


def write_two_noise_models(path):
    row = [("name", "S1"), *((key, float) for key in ("rate", "plateau", "knee", "slope", "net"))]
    models = {
        f"metadata/{model}/analytic": np.array([("A", 10, 1e-5, 0.1, 1, 1e-4), ("B", 10, 1e-5, 0.1, 1, net)], row)
        for model, net in (("noise_model", 1e-4), ("weighted", 2e-4))
    }
    write_toast(path, ("A", "B"), fields=models)


def write(name, version):
    """Write a file that the config names. Those that planning reads are real, and the rest hold their own names."""
    path = Path(name.removeprefix("copy_of_"))
    if path.name == "flight.h5":
        write_samples(name, version)
    elif path.name == "plane.csv":
        focal_plane(version).write(name, overwrite=True)
    elif path.name == "plane.fits":
        tables = [fits.table_to_hdu(focal_plane(number)) for number in range(2)]
        fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(name, overwrite=True)
    elif path.name == "toast.h5":
        write_two_noise_models(path)
    elif path.name == "plan.txt":
        write_schedule(path, version)
    elif path.name == "bins.txt":
        path.write_text(f"2\n{10 + version}\n20\n")
    elif ":" in name:
        Path(name.partition(":")[0] + ".py").write_text(f"version = {version}\n")
    elif "*" in name:
        for number in range(40):
            Path(name.replace("*", str(number))).write_text(f"{name} {number} {version}")
    else:
        Path(name).write_text(f"{path} {version}")


def section_at(config, place, given=None):
    """The section of `config` at a place such as `filters.0`. It is first replaced by `given`, if that is not None."""
    keys = [int(key) if key.isdigit() else key for key in place.split(".") if key]
    section = config
    for depth, key in enumerate(keys):
        is_last = depth == len(keys) - 1
        if isinstance(key, int) and key == len(section):
            section.append({})
        elif isinstance(key, str) and key not in section:
            section[key] = [] if not is_last and isinstance(keys[depth + 1], int) else {}
        if is_last and given is not None:
            section[key] = copy.deepcopy(given)
        section = section[key]
    return section


def configs_of(change):
    """The configs before and after a change, and the name of the file that it rewrites, if it does."""
    # Through JSON, so that sections which share an object, as two detectors do, change one at a time.
    before = json.loads(json.dumps(STUDIES[change.study].config))
    section = section_at(before, change.place, change.given)
    if change.value == REWRITTEN:
        return before, before, section[change.key]
    after = copy.deepcopy(before)
    section_at(after, change.place)[change.key] = change.value
    return before, after, None


def keys_that_differ(before, after, place=""):
    """The dotted key and model of each value that differs between parsed configs, and of the sections round it."""
    if before == after:
        return set()
    found = set()
    if isinstance(before, BaseModel) and type(before) is type(after):
        for key in type(before).model_fields:
            old, new = getattr(before, key), getattr(after, key)
            if old != new:
                found |= {(place + key, type(before))} | keys_that_differ(old, new, f"{place}{key}.")
    elif isinstance(before, dict) and isinstance(after, dict):
        for name in before.keys() & after.keys():
            found |= keys_that_differ(before[name], after[name], place)
    elif isinstance(before, list) and isinstance(after, list):
        for old, new in zip(before, after, strict=False):
            found |= keys_that_differ(old, new, place)
    return found


def all_keys(model, place=""):
    """The dotted key and model of everything under a model that can take more than one value, at every place."""
    for key, field in model.model_fields.items():
        is_tag = key == "kind" and len(get_args(field.annotation)) == 1
        is_refused = place + key in REFUSED or (issubclass(model, Separation) and key in ("segments", "fields"))
        if not (is_tag or is_refused):
            yield place + key, model
        for inner in set(models_in(field.annotation)) - {model}:  # a window holds windows
            yield from all_keys(inner, f"{place}{key}.")


def test_every_key_has_a_change():
    changed = set()
    for change in CHANGES:
        before, after, rewritten = configs_of(change)
        if rewritten:
            after = copy.deepcopy(before)
            section_at(after, change.place)[change.key] = "other_" + rewritten
        differing = keys_that_differ(parse_config(before), parse_config(after))
        assert differing, f"{change} changes nothing"
        changed |= differing

    missing = [f"{key} ({model.__name__})" for key, model in all_keys(Config) if (key, model) not in changed]
    assert not missing, (
        f"Nothing says what {', '.join(missing)} should rerun. Add `each_of(study, place, results that it alters, "
        "key=new value)` to tests/pipeline/config_changes.py, and run this file with -m slow."
    )


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """A function from a config to its fingerprints, by store, for each result and whether it is of a share."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # A correction goes into fingerprints too, and could hide a key that is missing from them.
    monkeypatch.setattr(upgrade, "applying", lambda *arguments: [])
    # The rest only saves time: the rules are translated to Python once, and the default target is not worked out.
    translate, translations = snakemake.workflow.parse, {}

    def translate_once(path, workflow, linemap, rulecount):
        key = path.get_path_or_uri(secret_free=True)
        if key not in translations:
            translations[key] = translate(path, workflow, linemap=linemap, rulecount=rulecount), linemap
        linemap.update(translations[key][1])
        return translations[key][0]

    monkeypatch.setattr(snakemake.workflow, "parse", translate_once)
    monkeypatch.setattr(snakemake.workflow, "compile", functools.cache(compile), raising=False)
    monkeypatch.setattr(Pipeline, "results", lambda self: [])

    @functools.cache
    def planned(text, rewritten):
        config = json.loads(text)
        for *_, name in references(parse_config(config)):
            write(name, version=int(name == rewritten))
        with warnings.catch_warnings(action="ignore"):
            jobs = jobs_in(config, tmp_path)
        fingerprints = {}
        for job in jobs:
            fingerprints.setdefault(result_of(job), {})[job.task.store] = job.fingerprint
        return fingerprints

    return lambda config, rewritten=None: planned(json.dumps(config), rewritten)


def result_of(job):
    """The name in `MADE_FROM` of what a job makes, and whether the job makes only a share of that."""
    kind = job.wildcards.get("kind", job.stage)
    kind = NOISELESS.get(kind, kind)
    if job.stage == "spectra":
        return f"spectra.{kind}", False
    return SUMS.get(kind, kind), job.stage.endswith("_share")


def following(results, study, planned):
    """Some results, and all that a study computes from them, among those that are `planned`."""
    made_from = MADE_FROM | STUDIES[study].made_from
    stale = set(results.split()) & planned
    while True:
        more = {result for result in planned - stale if not stale.isdisjoint(made_from[result].split())}
        if not more:
            return stale
        stale |= more


def faults_of(change, plan):
    """What is wrong with the fingerprints after a change, in words."""
    before, after, rewritten = configs_of(change)
    old, new = plan(before), plan(after, rewritten)
    planned = {result for result, _ in old.keys() | new.keys()}
    assert planned <= MADE_FROM.keys(), f"Add {planned - MADE_FROM.keys()} to MADE_FROM in config_changes.py"
    stale = following(change.alters, change.study, planned)
    allowed = following(f"{change.alters} {change.may_alter}", change.study, planned) | CHEAP

    kept, rerun = [], []
    for result, is_share in sorted(old.keys() & new.keys()):
        was, now = old[result, is_share], new[result, is_share]
        name = f"{result} (shares)" if is_share else result
        if result in stale and was == now:
            kept.append(name)
        # A share is made from its own pointing, whose form may change while the sum of all shares stands.
        is_allowed = result in allowed or (is_share and "pointing" in allowed)
        if not is_allowed and any(was[store] != now[store] for store in was.keys() & now.keys()):
            rerun.append(name)

    key = f"{change.place}.{change.key}".lstrip(".")
    faults = []
    if kept:
        faults.append(f"{key} = {change.value!r} leaves STALE: {', '.join(kept)}. Add it to a stage's identity.")
    if rerun:
        faults.append(f"{key} = {change.value!r} needlessly reruns: {', '.join(rerun)}.")
    return faults


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_key_changes_the_fingerprints_of_what_it_alters_and_no_others(plan, study):
    changes = [change for change in CHANGES if change.study == study]
    faults = [fault for change in changes for fault in faults_of(change, plan)]
    assert changes
    assert not faults, "\n".join(faults)


@pytest.mark.slow
def test_a_key_that_is_dropped_from_an_identity_is_found(plan, monkeypatch):
    [change] = [change for change in CHANGES if (change.place, change.key) == ("transfer", "smoothing")]
    whole = transfer.Settings.identity
    monkeypatch.setattr(transfer.Settings, "identity", lambda self: whole(self) | {"transfer": None})
    [fault] = faults_of(change, plan)
    assert fault.startswith("transfer.smoothing = 10 leaves STALE: estimator, figures, scattering, transfer.")
