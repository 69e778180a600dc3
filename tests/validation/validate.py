"""Every figure of docs/validation.md, from full-size runs. See `run` beside this file."""

import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import yaml

import cmbmaster
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.transfer import remove_sample_variance
from cmbmaster.store.stores import Store
from support import ROOT, merged, read_window, snakemake_command
from surveys import analysed, local, survey, unbinned
from validation import claims
from validation import false_alarms as clean_runs
from validation import ground as ground_study

FOLDER = Path(sys.argv[1]).resolve()
PAPER = yaml.safe_load((ROOT / "config/boomerang.yaml").read_text())
PAPER["monte_carlo"] |= {"ranges": 0, "tilted": 0}  # its claims are about a response that is local in ell
PAPER["monte_carlo"] |= {"siblings": False}  # and about independent realisations
WINDOWS, EDGES = list(PAPER["windows"]), list(range(25, 1276, 50))
BINS = Bins.covering(EDGES, 1300)
TESTED = slice(1, 20)  # the bins from 75 to 1025


def run(config):
    FOLDER.mkdir(parents=True, exist_ok=True)
    done = subprocess.run(snakemake_command(config, FOLDER), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return FOLDER / "results" / config["name"]


def say(what, values, spec=".3f"):
    print(f"| {what} | " + " | ".join(format(value, spec) for value in np.atleast_1d(values)) + " |", flush=True)


def geometry(flat):
    coverage, couplings = Store(flat / "setup/coverage.zarr"), [Store(flat / f"coupling/{w}.zarr") for w in WINDOWS]
    ellipse = read_window(couplings[0])
    hits = coverage["hits"][0][np.isin(coverage["pixel"], ellipse.pixels)]
    say("fsky %, pixels, observed %", [100 * ellipse.fsky, len(hits), 100 * len(coverage["pixel"]) / 12 / 512**2])
    say("hits: min, mean, max, sd", [hits.min(), hits.mean(), hits.max(), hits.std()], ".0f")
    say("w2²/w4", [each.attrs["w2"] ** 2 / each.attrs["w4"] for each in couplings])
    exact = [BINS.P @ each["M"][0] @ BINS.Q for each in couplings]
    planar = [BINS.P @ cmbmaster.flat_sky_kernel(read_window(each).to_map(), 1300) @ BINS.Q for each in couplings]
    say(
        "flat-sky kernel: largest difference over peak",
        [np.abs(a - b).max() / a.max() for a, b in zip(exact, planar, strict=True)],
        ".1e",
    )


def universes(flat, other):
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 7), layout="constrained")
    ratios = [claims.transfer_ratio(flat, other, window) for window in WINDOWS]
    say("F flat/open: largest difference %, 75 to 1000", [100 * np.abs(r[75:1001]).max() for r, _ in ratios], ".2f")
    say("  at ell", [75 + np.abs(r[75:1001]).argmax() for r, _ in ratios], "d")
    say("  its Monte Carlo error %", [100 * e[75 + np.abs(r[75:1001]).argmax()] for r, e in ratios], ".2f")
    say("  from 125 to 1000", [100 * np.abs(r[125:1001]).max() for r, _ in ratios], ".2f")
    for window, (ratio, _) in zip(WINDOWS, ratios, strict=True):
        top.plot(np.arange(75, 1001), 100 * ratio[75:1001], label=window)
    top.set(xlabel="Multipole ℓ", ylabel="F flat / F open − 1 [%]")
    for label, sky, source in (
        ("own F", flat, None),
        ("F of the open universe", flat, other),
        ("open sky, flat F, no noise", other, flat),
    ):
        results = [claims.bandpowers(sky, window, EDGES, source) for window in WINDOWS]
        offsets = [claims.bias(result) for result in results]
        say(f"bias, {label}: largest, σ", [np.abs(sigma[TESTED]).max() for sigma, _ in offsets])
        say("  χ² of the 19 residuals", [np.sum(pull[TESTED] ** 2) for _, pull in offsets], ".1f")
        say("  first bin, σ", [sigma[0] for sigma, _ in offsets])
        for shift, (result, (sigma, pull)) in enumerate(zip(results, offsets, strict=True) if source is None else ()):
            bottom.errorbar(result.ell_eff + 8 * (shift - 1), sigma, np.abs(sigma / pull), fmt="o", markersize=3)
    bottom.set(xlabel="Multipole ℓ", ylabel="(mean − input) / σ", ylim=(-0.3, 0.3))
    for axes, limit in ((top, 1), (bottom, 0.2)):
        axes.axhspan(-limit, limit, color="0.93", zorder=0)
    top.legend()
    figure.savefig(FOLDER / "validation.png", dpi=90)


def errors(flat):
    results = [claims.bandpowers(flat, window, EDGES) for window in WINDOWS]
    ratios = [(each.error / each.error_analytic)[TESTED] for each in results]
    for label, pick in (("lowest", np.min), ("median", np.median), ("highest", np.max)):
        say(f"Monte Carlo over analytic error: {label}", [pick(each) for each in ratios])
    say("  first bin", [each.error[0] / each.error_analytic[0] for each in results])
    off = [(claims.correlation(each) - np.eye(len(each)))[2:20, 2:20] for each in results]
    say("correlation, 125 to 1025: largest", [each.flat[np.abs(each).argmax()] for each in off])
    say("  mean of neighbours", [np.diag(each, 1).mean() for each in off])
    say("  largest of the rest", [np.abs(np.triu(each, 2)).max() for each in off])
    for band in (0, 3, 14):
        say(
            f"ln L of χ² over Gaussian at ell {50 + 50 * band}",
            [claims.chi2_preference(r)[band] for r in results],
            ".1f",
        )
    for name in ("error_transfer", "error_noise"):
        say(f"{name} over σ: largest", [(getattr(each, name) / each.error)[TESTED].max() for each in results])
    spread = [
        each.realisations[:1300].reshape(13, 100, -1).std(axis=1, ddof=1).std(axis=0, ddof=1) / each.error
        for each in results
    ]
    say("error of the error with 100", [np.sqrt(np.mean(each[TESTED] ** 2)) for each in spread])


def convergence(flat):
    """The laws' coefficients and exponents, from the scatter between independent groups of realisations."""
    rows, scale = {}, np.sqrt(BINS.centres / 400)[1:-1][TESTED]
    for window in WINDOWS:
        calibration = claims.results_of(flat, window).calibration
        signal, noise = (claims.realisations(flat, window, kind) for kind in ("signal", "noise"))
        control = claims.realisations(flat, window, "signal", "control_cl")
        known = calibration.coupling.apply(calibration.beam_power[0] * Store(flat / "setup/sky.zarr")["cl"])[0]
        estimator = BinnedEstimator(calibration, BINS)
        steady, plain, noise = (
            estimator.decouple(each[:, None, None])[:, 0, 0, 1:-1]
            for each in (remove_sample_variance(signal, control, known), signal, noise)
        )
        for name, values in (("F", plain), ("F with control variates", steady), ("noise", noise)):
            relative = (values / values.mean(axis=0))[:, TESTED]
            rows.setdefault(f"{name}: % with 100 at ell 400", []).append(
                np.median(10 * relative.std(axis=0, ddof=1) * scale)
            )
            gain = claims.scatter_of_means(relative, 16) / claims.scatter_of_means(relative, 1)
            rows.setdefault(f"{name}: exponent of the count", []).append(np.log(np.mean(gain**2)) / 2 / np.log(16))
        fewer = (plain.var(axis=0) / steady.var(axis=0))[2:16]
        rows.setdefault("control variates, 125 to 825: least gain", []).append(fewer.min())
        rows.setdefault("  median gain", []).append(np.median(fewer))
    for what, values in rows.items():
        say(what, values, ".2f")


def paper():
    flat, other = run(PAPER), run(claims.open_config(PAPER))
    say("window", WINDOWS, "s")
    geometry(flat)
    universes(flat, other)
    errors(flat)
    convergence(flat)


def transfer():
    """Four times the signal realisations tell Monte Carlo error from a real difference between the universes."""
    counts = {"signal": 1000, "signal_noise": 0, "per_job": 256}
    other = merged(claims.open_config(PAPER), {"name": "many_open", "monte_carlo": counts})
    flat = {**other, "name": "many_flat", "seed": 1, "sky": PAPER["sky"]}
    roots = run(flat), run(other)
    ratios = [claims.transfer_ratio(*roots, window)[0] for window in WINDOWS]
    say("F flat/open with 1,000: largest difference %", [100 * np.abs(r[75:1001]).max() for r in ratios], ".2f")


def gls():
    """The paper's flight with optimal maps and no filter."""
    counts = {"signal": 32, "noise": 32, "signal_noise": 160, "per_job": 32}
    changes = {"name": "boomerang_gls", "mapmaker": {"kind": "gls"}, "filters": [], "monte_carlo": counts}
    flat, optimal = run(PAPER), run(merged(PAPER, changes))
    for edges in ([25, 75, 125], [25, 50, 75, 100], [25, 100]):
        for window in WINDOWS:
            binned, solved = (claims.bandpowers(root, window, edges + EDGES[3:]) for root in (flat, optimal))
            paired = binned.realisations[: counts["signal_noise"]].std(axis=0, ddof=1)  # the same skies
            say(f"GLS over filtered error, {window}, edges {edges}", (solved.error / paired)[: len(edges) - 1], ".2f")
    offsets = [claims.bias(claims.bandpowers(optimal, window, EDGES)) for window in WINDOWS]
    say("GLS bias, 25 to 1025: largest, σ", [np.abs(sigma[:20]).max() for sigma, _ in offsets])
    say("  χ² of the 20 residuals", [np.sum(pull[:20] ** 2) for _, pull in offsets], ".1f")


def ground():
    ground_study.main(FOLDER / "ground")
    folder = FOLDER / "ground/theory"
    plain, pure = (
        analysed(unbinned(ground_study.CONFIG, folder, w), edges=ground_study.EDGES) for w in ("tapered", "pure")
    )
    say("BB error, plain over pure", plain.select(spectra=["BB"]).error / pure.select(spectra=["BB"]).error, ".2f")


def surveys():
    """Processing that moves power far in ell, on a sky that is tilted from the theory."""
    lowpass = {"filters": [{"kind": "highpass", "cutoff_hz": 0.03}, {"kind": "lowpass", "cutoff_hz": 0.35}]}
    leaking = {
        "sky": {"fields": "TQU"},
        "detectors": {"A": {"noise": {"net_uk_sqrt_s": 2}, "efficiency": 0.9}},
        "windows": {"w": {"apodise_deg": 15}},
        "data": {"simulate": {"hwp_hz": 0.13}},
    }
    FOLDER.mkdir(parents=True, exist_ok=True)
    counts = {"signal": 512, "noise": 256, "signal_noise": 2000, "ranges": None, "per_job": 512}
    for name, changes in (("lowpass", lowpass), ("leakage", leaking)):
        truth = unbinned(survey(FOLDER, name=name, monte_carlo=counts, **changes), FOLDER)
        offsets = [claims.bias(analysed(truth, each)) for each in (local(truth.calibration), truth.calibration)]
        sizes = [np.abs(sigma).max() for sigma, _ in offsets]
        say(
            f"{name}: largest bias, local and with ranges; largest error", [*sizes, np.divide(*offsets[1]).max()], ".2f"
        )


def siblings():
    """The demo with siblings against the demo with independent realisations."""
    demo = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    counts = {"noise": 1024, "signal_noise": 2048, "per_job": 512, "ranges": 0, "tilted": 0, "fiducial": "theory"}
    roots = [
        run(merged(demo, {"name": f"siblings_{on}", "seed": 1 + on, "monte_carlo": {**counts, "siblings": on}}))
        for on in (True, False)
    ]
    for window in demo["windows"]:
        shared, alone = (claims.bandpowers(root, window, range(25, 476, 50), roots[0]) for root in roots)  # one F
        noise, pulls = (
            shared.noise_worth,
            (shared.noise - alone.noise) / np.hypot(shared.error_noise, alone.error_noise),
        )
        say(f"{window}: noise siblings, draws and worth", [noise.siblings, noise.draws, noise.typical], ".0f")
        say("signal+noise draws and worth", [len(shared.draws.starts), shared.worth], ".0f")
        say("χ² of the two mean noises, and bins", [pulls @ pulls, len(pulls)], ".1f")
        say("error of the mean noise, ratio", np.sqrt(np.mean(shared.error_noise**2 / alone.error_noise**2)))
        say("error bars, ratio: least, mean, most", [f(shared.error / alone.error) for f in (min, np.mean, max)])
        say("correlations, largest difference", np.abs(claims.correlation(shared) - claims.correlation(alone)).max())
        say("largest bias in σ", [np.abs(claims.bias(each)[0]).max() for each in (shared, alone)])


def false_alarms():
    clean_runs.main(FOLDER / "clean")


PARTS = {part.__name__: part for part in (paper, transfer, gls, ground, surveys, siblings, false_alarms)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        PARTS[name]()
