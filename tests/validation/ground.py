"""The ground example's Monte Carlo errors, and its bias for the theory's sky and for a tilted one."""

import contextlib
import shutil
from dataclasses import replace

import numpy as np
import yaml

from cmbmaster.analysis.stored.gathering import gather
from cmbmaster.pipeline.job_files import call_of, describe
from cmbmaster.sky.probes import probe_amplitudes, te_correlation
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.components import dl_factor
from cmbmaster.spectra.response import Probes, measure_response
from cmbmaster.store.stores import Store
from support import ROOT, jobs_in, merged
from surveys import analysed, chance_of_bias, local, unbinned

EDGES, SETS, EACH = range(20, 231, 35), 6, 64
CONFIG = merged(
    yaml.safe_load((ROOT / "config/ground_polarised.yaml").read_text()),
    {
        "monte_carlo": {"signal": SETS * EACH, "noise": SETS * EACH, "ranges": 12, "siblings": False},
        "windows": {"optimal": None},
    },
)


def by_spectrum(values):
    return np.reshape(values, (*np.shape(values)[:-1], 6, -1))


def row(label, values):
    print(f"  {label:60}", *(f"{value:7.2f}" for value in values))


def calibrations(folder, window, whole, size):
    """What runs with `size` of each kind and other seeds would have, as realisations are independent draws."""
    with contextlib.chdir(folder):
        jobs, count = jobs_in(CONFIG, folder), SETS * EACH
        gatherers = (jobs.job(stage, window=window) for stage in ("transfer", "noise_spectrum"))
        of_signal, of_noise = (call_of(describe(job.task), job.store).inputs for job in gatherers)
        signal, control = (gather(of_signal, "signal", window, count, name) for name in ("pseudo_cl", "control_cl"))
        noise, sky = gather(of_noise, "noise", window, count)[:, :, 0], of_signal["sky"]
        cl, beam = sky["cl"], sky["bl"][0]
    for part in (slice(first, first + size) for first in range(0, count, size)):
        probes = Probes(whole.coupling, probe_amplitudes(cl), te_correlation(cl), control[part], beam)
        response = measure_response(probes, signal[part, 0], whole.beam_power[0], form="residual")
        yield replace(whole, responses=(response,)), replace(whole, noise=Average.of(noise[part])), response


def errors(folder, window):
    truth = unbinned(CONFIG, folder, window)
    whole = truth.calibration
    sets = list(calibrations(folder, window, local(whole), EACH // 4))
    for index, name in enumerate(("error_transfer", "error_noise")):
        results = [analysed(truth, each[index], EDGES) for each in sets]
        scatter = np.var([each.realisations.mean(axis=0) - each.fiducial for each in results], axis=0, ddof=1)
        stated = np.mean([getattr(each, name) ** 2 for each in results], axis=0)
        row(f"scatter between {len(sets)} sets over {name}", np.sqrt(by_spectrum(scatter / stated).mean(axis=1)))
    for number, (_, with_noise, response) in enumerate(calibrations(folder, window, local(whole), EACH)):
        truth.calibration = replace(with_noise, responses=(response,))
        _bias(truth, f"set {number}")
    truth.calibration = whole
    _bias(truth, "all sets")
    print(
        "  PTE of all 36 bands, as they are and 0.3 σ off:",
        *(f"{chance_of_bias(truth, EDGES, x):.2g}" for x in (0, 0.3, -0.3)),
    )


def _bias(truth, label):
    result = analysed(truth, edges=EDGES)
    variance = result.error**2 / len(result.realisations) + result.error_transfer**2 + result.error_noise**2
    offset = result.realisations.mean(axis=0) - result.fiducial
    row(f"{label}: χ² with no correlations", by_spectrum(offset**2 / variance).sum(axis=1))
    row(f"{label}: PTE with them", [chance_of_bias(truth, EDGES, spectra=[name]) for name in result.theory_spectra])


def tilted_config(folder):
    cl, ell = Store(folder / "results/ground_polarised/setup/sky.zarr")["cl"], np.arange(2, 257)
    (tt, te, _, ee, _, bb), x = cl[:, 2:] * dl_factor(ell), (ell + 20) / 120
    table = np.column_stack([ell, tt / np.sqrt(x), ee * np.sqrt(x), bb + 0.005 * (ell / 80) ** -0.42, te])
    np.savetxt(folder / "tilted.txt", table, header="ell TT EE BB TE")
    spectrum = {"file": str(folder / "tilted.txt"), "quantity": "Dl", "units": "uK2"}
    return merged(CONFIG, {"monte_carlo": {"signal_noise": 768, "fiducial": {"spectrum": spectrum}}})


def tilted(config, folder, window):
    truth = unbinned(config, folder, window)
    for label, calibration in (("local", local(truth.calibration)), ("with ranges", truth.calibration)):
        result = analysed(truth, calibration, EDGES)
        offset = (result.realisations.mean(axis=0) - result.fiducial) / result.error
        row(f"tilted sky, {label}: largest bias in σ", by_spectrum(np.abs(offset)).max(axis=1))
    variance = 1 / len(result.realisations) + (result.error_transfer**2 + result.error_noise**2) / result.error**2
    row("its Monte Carlo error", by_spectrum(np.sqrt(variance)).max(axis=1))
    print(f"  PTE of all 36 bands: {chance_of_bias(truth, EDGES):.2g}")


def main(scratch):
    plain, other = scratch / "theory", scratch / "tilted"
    plain.mkdir(parents=True, exist_ok=True)
    for window in CONFIG["windows"]:
        print(f"{window:62}", *(f"{name:>7}" for name in ("TT", "TE", "TB", "EE", "EB", "BB")))
        errors(plain, window)
        if not other.exists():
            shutil.copytree(plain, other)
        tilted(tilted_config(other), other, window)
