"""The figures of docs/performance.md that name no other command. See `run` beside this file."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import yaml

from benchmarks.flights import PAPER, flagged_paper, ground, steep_flight
from cmbmaster.store.bandpowers import read_bandpowers
from support import ROOT, merged, snakemake_command
from workflow.test_wmap import wmap_config

HERE = Path(__file__).parent
KINDS = ("signal", "noise", "signal_noise")
ONE_THREAD = {**os.environ, **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}}
THROUGH_SAMPLES = {"observation_matrix": {"use": False}, "monte_carlo": {"siblings": False}}
FOLDER = Path(sys.argv[1]).resolve()


def say(what, value):
    print(f"| {what} | {value} |", flush=True)


def workflow(config, *arguments):
    """Run Snakemake and return its wall time."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    done = subprocess.run(snakemake_command(config, FOLDER, *arguments), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return time.perf_counter() - start


def results(config):
    return FOLDER / "results" / config["name"]


def usage(config, pattern):
    """The CPU seconds of work, those of start-up, and the peak MB of the jobs whose logs match."""
    work = start_up = peak = 0.0
    for path in results(config).glob(f"logs/{pattern}.log"):
        text = path.read_text()
        total, memory = map(float, re.search(r"done: ([\d.]+) CPU s, peak memory (\d+) MB", text).groups())
        started = float(re.search(r"started after ([\d.]+) CPU s", text)[1])
        work, start_up, peak = work + total - started, start_up + started, max(peak, memory)
    return work, start_up, peak


def variant(name, count, **changes):
    """The paper's config with one window, run to the spectra of one job of signal+noise realisations.

    It is not the first job, whose realisations share few draws.
    """
    counts = {"signal_noise": 1024, "per_job": count}
    config = merged(PAPER, {"name": name, "windows": {"tophat": None, "gaussian": None}, "monte_carlo": counts})
    config = merged(config, changes)
    shutil.rmtree(results(config), ignore_errors=True)
    folder = "spectra/cosine/" if config["monte_carlo"].get("store_maps", True) else ""
    workflow(config, "--cores", "1", f"results/{name}/realisations/{folder}signal_noise/000064-{63 + count:06d}.zarr")
    maps, spectra = usage(config, "signal_noise~*"), usage(config, "spectra~*")
    return (maps[0] + spectra[0]) / count, maps[2], config


@cache
def usual():
    return variant("usual", 64)


def script(python, name):
    done = subprocess.run([python, HERE / name], env=ONE_THREAD, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def from_nothing(config):
    """The wall time of a whole run."""
    shutil.rmtree(results(config), ignore_errors=True)
    return workflow(config)


def worth(config):
    """The independent realisations of each kind that would be as accurate in every window: at most those asked for."""
    found = [read_bandpowers(path) for path in results(config).glob("bandpowers/*/*/bandpowers.zarr")]
    asked, ensemble = {"signal": 100, "noise": 100, **config["monte_carlo"]}, min(each.worth for each in found)
    noise = min(each.noise_worth.typical if each.noise_worth else asked["noise"] for each in found)
    if made := found[0].noise_worth:
        say(f"{config['name']}: noise", f"{made.siblings} from {made.draws} draws, worth {noise:.0f}")
    if draws := found[0].draws:
        say(f"{config['name']}: signal+noise", f"{len(draws.starts)} draws, worth {ensemble}")
    return {"signal": asked["signal"], "noise": min(noise, asked["noise"]), "signal_noise": ensemble}


def plain_seconds(plain, counts):
    """The CPU time that a plain script would take for so many realisations of each kind."""
    steps = ("synthesis", "samples", "analysis")
    return plain["set-up"] + sum(counts[kind] * plain[f"{kind} {step}"] for kind in KINDS for step in steps)


def study():
    """The whole study through Snakemake on two cores, clean and flagged, against the plain script and TOAST."""
    usual()  # so that the kernels are compiled, as they are after any first run
    plain, wall = script(sys.executable, "plain_script.py"), from_nothing(PAPER)
    counts = worth(PAPER)
    theirs = plain_seconds(plain, counts)
    for kind in KINDS:
        steps = [plain[f"{kind} {step}"] for step in ("synthesis", "samples", "analysis")]
        maps, spectra = (usage(PAPER, logs)[0] / counts[kind] for logs in (f"{kind}~*", f"spectra~*~{kind}~*"))
        say(f"{kind}: map", f"{maps:.3f} s against {sum(steps[:2]):.2f} s: {sum(steps[:2]) / maps:.1f}×")
        say(f"{kind}: three spectra", f"{spectra:.3f} s against {steps[2]:.2f} s: {steps[2] / spectra:.1f}×")
        say(
            f"{kind}: realisation",
            f"{maps + spectra:.3f} s against {sum(steps):.2f} s: {sum(steps) / (maps + spectra):.1f}×",
        )
    work, start_up, peak = usage(PAPER, "*")
    say(
        "study",
        f"{wall:.0f} s against {theirs:.0f} CPU s, or {theirs / 2:.0f} s on two cores: {theirs / 2 / wall:.1f}×",
    )
    say("not the jobs' own work", f"{1 - work / 2 / wall:.1%}, of which their start-up {start_up / 2 / wall:.1%}")
    for stage in (*KINDS, "spectra", "siblings"):
        say(f"share of {stage}", f"{usage(PAPER, stage + '~*' * (stage != 'siblings'))[0] / 2 / wall:.1%}")
    say("largest job", f"{peak:.0f} MB")
    files = [path.stat().st_size for path in results(PAPER).rglob("*") if path.is_file()]
    say("left on disk", f"{len(files)} files, {sum(files) / 1e9:.2f} GB")
    rebinned = merged(PAPER, {"binnings": {"dl50": {"width": 75}}})
    say("new binning", f"{workflow(rebinned):.1f} s")
    flagged = flagged_paper(FOLDER)
    slower = from_nothing(flagged)
    say("1% flagged", f"{slower:.0f} s: {slower / wall:.2f}× the clean time, {usage(flagged, '*')[2]:.0f} MB")
    each = usage(flagged, "noise~*")[0] / worth(flagged)["noise"]
    if python := os.environ.get("CMBMASTER_TOAST_PYTHON"):
        toast = script(python, "toast_script.py")
        steps = {step: toast[step] for step in ("noise", "filter", "binning")}
        alone = variant("alone", 16, data={"simulate": None, **flagged["data"]}, monte_carlo={"siblings": False})[2]
        workflow(alone, "results/alone/realisations/noise/000000-000015.zarr")
        general, theirs = usage(alone, "noise~*")[0] / 16, sum(steps.values())
        say(f"TOAST {toast['version']}", ", ".join(f"{step} {seconds:.2f} s" for step, seconds in steps.items()))
        say("a flagged noise map, drawn alone and not periodic", f"{general:.2f} s: {theirs / general:.0f}×")
        say("the same from siblings", f"{each:.3f} s: {theirs / each:.0f}×")


def realistic():
    """Whole runs beside release 1.0, each after a small one that compiles its kernels."""

    def measure(config, run, folder):
        few = {"signal": 4, "noise": 20, "signal_noise": 0}
        warm = merged(config, {"name": "first", "monte_carlo": few})
        if "simulate" in config["data"]:
            warm["detectors"] = dict(list(config["detectors"].items())[:4])
        run(warm, "--until", "transfer", "noise_spectrum")
        taken = run(config)
        if not results(config).exists():  # this checkout's, which comes first
            shutil.copytree(folder / "results" / config["name"], results(config))
            walls.append(taken[0])
        return taken

    sixteen, walls = ground(16), []
    for what, config in (("the ground example with 16 detectors", sixteen), ("a steep flight", steep_flight(FOLDER))):
        shutil.rmtree(results(config), ignore_errors=True)
        beside_baseline(what, partial(measure, config))
        say("its largest job", f"{usage(config, '*')[2]:.0f} MB")
        counts = worth(config)
        if config is sixteen:
            theirs = plain_seconds(script(sys.executable, "plain_ground.py"), counts) / 2
            say("its plain script", f"{theirs:.0f} s on two cores: {theirs / walls[0]:.1f}×")


def estimation():
    true = PAPER["detectors"]["B150A"]["noise"]
    config = merged(PAPER, {"name": "estimated", "detectors": {"B150A": {"noise": None}}})
    config["detectors"]["B150A"]["noise"] = {"estimate": True}
    config["data"]["simulate"]["actual"] = {"detectors": {"B150A": {"noise": true}}}
    shutil.rmtree(results(config), ignore_errors=True)
    workflow(config, "results/estimated/setup/noise_model.zarr")
    seconds, _, memory = usage(config, "noise_model")
    say("estimating the noise", f"{seconds:.0f} CPU s, {memory:.0f} MB")


def beside_baseline(what, measure):
    """`measure(run, folder)` for this checkout's `./run`, and for the one in CMBMASTER_BASELINE if that is set."""
    found = []
    for root in filter(None, (ROOT, os.environ.get("CMBMASTER_BASELINE"))):
        shutil.rmtree(folder := FOLDER / "scratch", ignore_errors=True)
        folder.mkdir(parents=True)
        found.append(measure(partial(timed_run, Path(root), folder), folder))
    ratios = [f"{found[1][0] / found[0][0]:.1f}× and {found[1][1] / found[0][1]:.1f}×"] if found[1:] else []
    say(what, " | ".join([*(f"{wall:.1f} s, {cpu:.1f} CPU s" for wall, cpu in found), *ratios]))


def timed_run(root, folder, config, *arguments):
    """The wall and CPU time of `./run`. Kinds of realisation that a checkout does not know are left out."""
    if not (root / "workflow/cmbmaster/spectra/ranges.py").exists():
        config = merged(config, {"monte_carlo": {"ranges": None, "tilted": None}})
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command, before = [root / "run", *arguments, "--configfile", "config.yaml"], os.times()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    after = os.times()
    return after.elapsed - before.elapsed, sum(after[2:4]) - sum(before[2:4])


def small():
    """Runs that are mostly start-up. Each is timed after another, so that its kernels and modules are compiled."""

    def wmap(run, folder):
        config = wmap_config(Path(os.environ["CMBMASTER_REFERENCE"]).resolve(), folder, "TQU") | {"monte_carlo": {}}
        run(config | {"name": "first"})
        return run(config)

    def rebin(run, folder):
        demo = yaml.safe_load((ROOT / "config/config.yaml").read_text())
        run(demo)
        return run(merged(demo, {"binnings": {"dl50": {"width": 40}}}))

    if os.environ.get("CMBMASTER_REFERENCE"):
        beside_baseline("the WMAP W map at nside 32, TQU", wmap)
    beside_baseline("a new binning of the demo", rebin)


def planning():
    for per_job in (64, 1):
        counts = {"signal": 1000, "noise": 2000, "signal_noise": 7000, "per_job": per_job}
        config = merged(PAPER, {"name": "planning", "monte_carlo": counts})
        what = f"planning 10,000 realisations, {per_job} to a job"
        beside_baseline(what, lambda run, folder, config=config: run(config, "--dry-run", "--quiet"))


def parallel():
    config = usual()[2]
    jobs = [f"results/usual/realisations/signal_noise/{n:06d}-{n + 63:06d}.zarr" for n in range(128, 384, 64)]
    one, two = workflow(config, "--cores", "1", *jobs[:2]), workflow(config, "--cores", "2", *jobs[2:])
    idle = workflow(config, jobs[0])
    say("two jobs at once", f"{(one - idle) / (two - idle):.2f}× one")


def scaling():
    seconds, memory, _ = usual()
    say("5e7 samples", f"{seconds:.2f} s a realisation, {memory:.0f} MB")
    prime = variant("prime", 64, data={"simulate": {"scan": {"segment_samples": 499_979}}})
    say("segments of prime length", f"{prime[0]:.2f} s: {prime[0] / seconds:.2f}× round ones")
    parts = {f"{speed}dps": {"speed_deg_s": speed, "segments": 500} for speed in (1, 2)}
    longer = variant("longer", 64, data={"simulate": {"scan": {"parts": parts}}})
    say("5e8 samples", f"{longer[0]:.2f} s ({longer[0] / seconds:.1f}×), {longer[1]:.0f} MB")


def options():
    seconds = usual()[0]
    for name, count, changes in (
        ("TQU", 64, {"sky": {"fields": "TQU"}, "data": {"simulate": {"hwp_hz": 2}}}),
        ("GLS", 16, {"mapmaker": {"kind": "gls"}, "filters": []}),
        ("elliptical", 1, {"detectors": {"B150A": {"beam": {"ellipticity": 1.2}}}}),
    ):
        cost, memory, _ = variant(name, count, **changes)
        say(name, f"{cost:.2f} s a realisation: {cost / seconds:.1f}× the usual, {memory:.0f} MB")


def planck():
    """Two missions that cover the sky in a few days separate the cost of a sample from that of the transforms."""
    base, costs = yaml.safe_load((ROOT / "config/planck.yaml").read_text()), {}
    for days in (4, 12):
        changes = {"data": {"simulate": {"scan": {"duration_days": days, "year_days": 2 * days}}}}
        changes["monte_carlo"] = {"per_job": 1, "fiducial": "theory"}
        config = merged(base, {"name": "planck", **changes})
        shutil.rmtree(results(config), ignore_errors=True)
        workflow(config, "results/planck/realisations/signal_noise/000000-000000.zarr")
        samples, (work, _, memory) = days * 86400 * 180, usage(config, "signal_noise~*")
        costs[samples] = work
        say(f"Planck, {samples:.2e} samples (measured)", f"{work:.1f} s a realisation, {memory:.0f} MB")
    (few, quick), (many, slow) = costs.items()
    full = slow + (slow - quick) / (many - few) * (5.6e9 - many)
    say("Planck, 5.6e9 samples (extrapolated)", f"{full:.0f} s; 300 on 8 cores take {full * 300 / 8 / 3600:.1f} h")


def example_array(**changes):
    config = yaml.safe_load((ROOT / "config/array.yaml").read_text())
    config = merged(config, {"windows": {"pure": None, "optimal": None}})
    return merged(merged(config, {"focal_plane": {"file": str(ROOT / "config/array_focal_plane.csv")}}), changes)


def detectors():
    """One job of 64 signal+noise realisations in two of the example's segments, as the focal plane grows."""

    def job(count, **changes):
        changes |= THROUGH_SAMPLES
        changes |= {"name": "plane", "shares": {"segments": 2}, "data": {"simulate": {"scan": {"field": {"days": 1}}}}}
        names = [f"h{horn:03d}?" for horn in range(0, 500, 1000 // count)]
        config = example_array(focal_plane={"select": {"name": names}}, **changes) | {"windows": {"w": {}}}
        shutil.rmtree(results(config), ignore_errors=True)
        workflow(config, "results/plane/shares/000000-000000/signal_noise/000000-000063.zarr")
        (work, _, memory), samples = usage(config, "realisation_share~*"), 40_000 * count
        set_up = usage(config, "pointing_share~000000*")[0] + usage(config, "coverage_share~000000*")[0]
        return work / 64 / samples * 1e9, f"{work:.1f} CPU s, {memory:.0f} MB; its set-up {set_up:.1f} s"

    job(100)  # so that the kernels are compiled
    for count in (100, 250, 500, 1000):
        each, said = job(count)
        say(f"{count} detectors", f"{each:.2f} ns a sample and realisation: {said}")
    if python := os.environ.get("CMBMASTER_TOAST_PYTHON"):
        theirs, steps = script(python, "toast_array_script.py"), example_array()["filters"][1:]
        steps[0] = merged(steps[0], {"fields": None})  # TOAST has no pair differences
        say(f"TOAST {theirs.pop('version')}", ", ".join(f"{step} {each:.0f} ns" for step, each in theirs.items()))
        total = sum(theirs.values())
        for what, changes, left_out in (("with", {}, 0), ("without", {"atmosphere": None}, theirs["atmosphere"])):
            each = job(1000, filters=steps, **changes)[0]
            say(
                f"{what} the atmosphere",
                f"{each:.2f} ns against {total - left_out:.0f}: {(total - left_out) / each:.0f}×",
            )


def season():
    """The plan of 1e13 samples, and what each further detector costs in one of its segments."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    places = np.random.default_rng(0).uniform(-12, 12, (5000, 2)).round(3)
    rows = [f"h{n}_{a},{x},{y},{n % 4 * 22.5 + a},30,300,0.05" for n, (x, y) in enumerate(places) for a in (0, 90)]
    header = "name,along_deg,across_deg,angle_deg,fwhm_arcmin,net_uk_sqrt_s,knee_hz"
    (FOLDER / "season.csv").write_text("\n".join([header, *rows, ""]))
    config = example_array(
        name="season",
        sky={"nside": 512, "lmax": 1000},
        data={"simulate": {"scan": {"sample_rate_hz": 200, "segment_samples": 360_000, "field": {"days": 260}}}},
        focal_plane={"file": str(FOLDER / "season.csv")},
        shares={"samples": 1.5e10},
        monte_carlo={"signal": 64, "noise": 128, "signal_noise": 256},
    )
    say("planning a season", f"{workflow(config, '--dry-run', '--quiet'):.0f} s")
    command = [sys.executable, "-m", "cmbmaster", "check", "config.yaml"]
    print(subprocess.run(command, cwd=FOLDER, capture_output=True, text=True, check=True).stdout)
    seconds = []
    for count, names in ((20, "h?_*"), (200, ["h?_*", "h??_*"])):
        changes = {"focal_plane": {"select": {"name": names}}, "data": {"simulate": {"scan": {"field": {"days": 1}}}}}
        small = merged(merged(config, changes), THROUGH_SAMPLES) | {
            "shares": {"segments": 1},
            "windows": {"w": {}},
            "binnings": {},
        }
        shutil.rmtree(results(small), ignore_errors=True)
        workflow(small, "results/season/shares/000000-000000/signal_noise/000000-000031.zarr")
        work, _, memory = usage(small, "realisation_share~*")
        seconds.append(work)
        say(f"32 realisations of {count} detectors", f"{work:.1f} CPU s, {memory:.0f} MB")
    say("each further sample", f"{(seconds[1] - seconds[0]) / 32 / 180 / 360_000 * 1e9:.1f} ns a realisation")


PARTS = {part.__name__: part for part in (study, realistic, estimation, small, planning, parallel, scaling, options)}
PARTS |= {part.__name__: part for part in (planck, detectors, season)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        PARTS[name]()
