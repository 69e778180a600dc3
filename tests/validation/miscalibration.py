"""How often the checks of calibration fail clean maps, and how often they find a gain, an efficiency or an angle.

Usage: PYTHONPATH=tests python tests/validation/miscalibration.py REFERENCE_FOLDER [RUNS [FIRST_SEED]]

Every run draws its own frequencies, beams, mask, noise and CMB. One in four is then made again with an error in its
second map, and once more with the `calibration` that the warnings name.
"""

import ast
import re
import sys
import warnings
from collections import Counter, defaultdict
from itertools import combinations, combinations_with_replacement, product
from pathlib import Path

import healpy
import numpy as np

import cmbmaster
from cmbmaster.checks.polarisation import own_angle
from cmbmaster.checks.relative_calibration import compare
from frequency_maps import SPECTRA, galactic_cl, gaussian_alm, miscalibrated, noisy, seen
from support import to_cl

NSIDE, LMAX = 64, 140
EDGES = range(10, 131, 15)
DIRECTIONS = np.array(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
TITLES = "Maps against each other", "EB and TB", "E lost or mixed with B"
ERROR = {"gain": 1.05, "polarisation_efficiency": 0.9, "angle_deg": 2.0}
USUAL = [(90, 150), (100, 143), (70, 100)]
HARD = [(150, 220), (140, 155), (30, 44), (217, 353), (30, 100, 353)]
STUDIES = list(product(["no foregrounds", "Gaussian", "PySM"], ["CMB", "CMB and foregrounds", "none"]))
STUDIES.remove(("no foregrounds", "CMB and foregrounds"))
STUDIES += [("PySM", "CMB"), ("PySM", "CMB and foregrounds"), ("PySM", "none")]


def per_rj(ghz):
    x = ghz / 56.78
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def dust_law(ghz):
    return ghz**2.55 / np.expm1(ghz / 408) * per_rj(ghz)


def power_law(ghz, index, pivot):
    return (ghz / pivot) ** index * per_rj(ghz) / per_rj(pivot)


class Skies:
    def __init__(self, reference):
        table = np.loadtxt(reference / "spectra/planck2018_bestfit.theory_cl")[: LMAX - 1, 1:5]
        self.cmb = to_cl(dict(zip(("TT", "TE", "EE", "BB"), np.pad(table, ((2, 0), (0, 0))).T, strict=True)))

        def read(name, ghz):
            values = healpy.read_map(reference / f"pysm_nside64/{name}_{ghz}p0_64.fits", field=None, dtype=float)
            return healpy.map2alm(values * per_rj(ghz), LMAX)

        self.dust = [read("check1therm", ghz) / dust_law(ghz) for ghz in (100, 353)]
        self.synchrotron = read("check2synch", 30)

    def foregrounds(self, rng, kind, frequencies):
        """The alm at each frequency: dust whose colour varies, synchrotron, and radio and dusty sources."""
        if kind == "no foregrounds":
            return [0 * self.synchrotron for _ in frequencies]
        dust, synchrotron = self.dust, self.synchrotron
        if kind == "Gaussian":
            shape, change = (gaussian_alm(rng, galactic_cl(10 ** rng.uniform(0.5, 2.3), LMAX)) for _ in range(2))
            dust = [(shape + 0.05 * change) / dust_law(353), shape / dust_law(353)]
            synchrotron = gaussian_alm(rng, galactic_cl(10 ** rng.uniform(-0.5, 1), LMAX)) + 0.05 * shape
        radio, dusty = (sources(rng, 10 ** rng.uniform(-1, 1.5)) for _ in range(2))

        result = []
        for ghz in frequencies:
            along = np.log(ghz / 100) / np.log(3.53)
            galaxy = ((1 - along) * dust[0] + along * dust[1]) * dust_law(ghz) + synchrotron * power_law(ghz, -3, 30)
            result.append(galaxy + radio * power_law(ghz, -2.6, 90) + dusty * power_law(ghz, 1.5, 220))
        return result


def sources(rng, dl):
    """The alm of 300 sources that are 5% polarised, and whose TT is `dl` at ell 100."""
    values = np.zeros(DIRECTIONS.shape)
    flux, angle = rng.pareto(1.5, 300) + 1, rng.uniform(0, 2 * np.pi, 300)
    values[:, rng.choice(values.shape[1], 300)] = flux * [np.ones(300), 0.05 * np.cos(angle), 0.05 * np.sin(angle)]
    cl = (values[0] ** 2).mean() * 4 * np.pi / values.shape[1]
    return healpy.map2alm(values, LMAX, iter=0) * np.sqrt(dl * 2 * np.pi / 10100 / cl)


def draw_mask(rng):
    """A cut about the plane, or a disc away from it. One in four has a sharp edge."""
    taper = 8 if rng.random() < 0.75 else 1e-6
    if rng.random() < 0.5:
        inside = np.degrees(np.arcsin(np.abs(DIRECTIONS[2]))) - rng.uniform(10, 35)
    else:
        centre = healpy.ang2vec(rng.uniform(0, 360), rng.choice([-1, 1]) * rng.uniform(45, 90), lonlat=True)
        inside = rng.uniform(25, 45) - np.degrees(np.arccos(centre @ DIRECTIONS))
    return np.sin(np.pi / 2 * np.clip(inside / taper, 0, 1)) ** 2


def with_foregrounds(rng, cmb, alms, names, mask):
    """A theory for each pair of maps, with the smoothed spectra of their foregrounds, up to 30% off."""
    masked = [healpy.map2alm(seen(alm, NSIDE, 0) * mask, LMAX, iter=0) for alm in alms]
    ell = np.maximum(np.arange(LMAX + 1), 1)
    shape = ell**-2.45 * (ell > 1)
    factor = rng.uniform(0.7, 1.3) / np.mean(mask**2)
    theory = {}
    for a, b in combinations_with_replacement(range(len(names)), 2):
        levels = np.mean(healpy.alm2cl(masked[a], masked[b])[:3, 30:] / shape[30:], axis=1)
        added = {name: cmb[name] + factor * level * shape for name, level in zip(SPECTRA, levels, strict=False)}
        theory[names[a], names[b]] = cmb | added
    return theory


class Run:
    def __init__(self, skies, seed):
        rng = np.random.default_rng(seed)
        self.study = foregrounds, theory = STUDIES[seed % len(STUDIES)]
        choices = USUAL if rng.random() < 0.5 else HARD
        frequencies = choices[rng.integers(len(choices))]
        self.kind = "usual frequencies" if choices is USUAL else "hard frequencies"
        if foregrounds == "no foregrounds":
            self.kind = foregrounds
        self.names = [f"f{ghz}" for ghz in frequencies]

        mask, cmb = draw_mask(rng), gaussian_alm(rng, skies.cmb)
        alms = skies.foregrounds(rng, foregrounds, frequencies)
        self.theory = None if theory == "none" else skies.cmb
        if theory == "CMB and foregrounds":
            self.theory = with_foregrounds(rng, skies.cmb, alms, self.names, mask)

        # From 2 to 20 µK′, and three times as much at one side of the sky as at the other.
        hits = (2 + DIRECTIONS[0]) ** -2
        level = 10 ** rng.uniform(0.3, 1.3) / healpy.nside2resol(NSIDE, arcmin=True)
        in_splits, has_own_masks = rng.random() < 0.5, rng.random() < 0.2
        self.maps, self.keywords = [], []
        for name, alm in zip(self.names, alms, strict=True):
            fwhm_arcmin, rms = rng.uniform(30, 80), level * rng.uniform(0.7, 1.4) / np.sqrt(4 * hits)
            sky = seen(cmb + alm, NSIDE, fwhm_arcmin)
            self.maps.append([noisy(rng, sky, rms * 2**0.5) for _ in range(2)] if in_splits else [noisy(rng, sky, rms)])
            own = mask * np.clip(3 + 3 * DIRECTIONS[:2].T @ rng.normal(size=2) / 2, 0, 1) if has_own_masks else mask
            noise = {"splits": True, "hits": hits} if in_splits else {"rms_uk": rms}
            self.keywords.append({"mask": own, "name": name, "fwhm_arcmin": fwhm_arcmin, **noise})

    def analyse(self, error=None, calibrations=None):
        """The bandpowers, and the warnings of the checks of calibration."""
        fields = []
        for index, (splits, keywords) in enumerate(zip(self.maps, self.keywords, strict=True)):
            if error and index == 1:
                splits = [miscalibrated(split, **error) for split in splits]
                if "rms_uk" in keywords:
                    factors = np.sqrt([[1], [2], [2]]) * [[1], *[[error["polarisation_efficiency"]]] * 2]
                    keywords = keywords | {"rms_uk": keywords["rms_uk"] * error["gain"] * factors}
            given = splits if len(splits) > 1 else splits[0]
            calibration = (calibrations or {}).get(keywords["name"])
            fields.append(cmbmaster.Field(given, pixel_window=False, calibration=calibration, **keywords))
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = cmbmaster.Workspace(fields, lmax=LMAX, theory=self.theory).bandpowers(EDGES)
        self.warnings = [str(each.message) for each in caught]
        return result, [message for message in self.warnings if message.startswith(TITLES)]


def named_calibrations(messages):
    named = defaultdict(dict)
    for values, name in re.findall(r"calibration=(\{.*?\}) for (\w+)", " ".join(messages)):
        named[name] |= ast.literal_eval(values)
    return named


def main(reference, count=330, first=0):
    skies = Skies(reference)
    runs, alarms, tally, pulls = Counter(), Counter(), defaultdict(Counter), defaultdict(list)
    sizes, titles = defaultdict(list), Counter()
    for seed in range(first, first + count):
        run = Run(skies, seed)
        result, messages = run.analyse()
        titles.update({message.split(":")[0] for message in run.warnings})
        runs[run.study] += 1
        alarms[run.study] += bool(messages)
        for message in messages:
            print(f"  seed {seed}, {run.study}: {message}", flush=True)
        for a, b in combinations(run.names, 2):
            for key, offset in compare(result, a, b).items():
                pulls[key].append(offset.pull)
                sizes[run.kind, key].append(offset.error)
        pulls["EB and TB"] += [
            angle / error for angle, error in filter(None, (own_angle(result, n) for n in run.names))
        ]

        if seed % 4 == 0:
            _, messages = run.analyse(ERROR)
            named = named_calibrations(messages)
            row = tally[run.kind]
            row.update(["runs", *{key for values in named.values() for key in values}])
            row["any"] += bool(messages)
            if messages:
                left = run.analyse(ERROR, named)[1]
                row["passes once undone"] += not left
                for message in left:
                    print(f"  seed {seed}, with {dict(named)}: {message}", flush=True)

    for study in runs:
        print(f"False alarms, sky and theory {study}: {alarms[study]} of {runs[study]}")
    print(f"In all: {alarms.total()} of {runs.total()}")
    print(f"Runs with each warning, of these checks or of others: {dict(titles)}")
    for key, values in pulls.items():
        rms = np.sqrt(np.mean(np.square(values)))
        print(f"{key}: {len(values)} fits, rms {rms:.2f} σ, most {np.abs(values).max():.1f} σ")
    for kind, row in tally.items():
        print(f"Found with {kind}: {dict(row)}")
        print("  median errors:", {key: round(float(np.median(sizes[kind, key])), 4) for key in ERROR})


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
