"""The observation matrix, built and stored, against the float64 path through the samples."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from cmbmaster.instrument.boresight import Mount
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.mapmaking.arrays.channels import Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.arrays.steps import ArrayStep
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.filters import AzimuthTemplate, Highpass, Lowpass, Notch, PlateTemplate, Polynomial
from cmbmaster.mapmaking.matrix import build, projections
from cmbmaster.mapmaking.matrix.build import matrix_sums
from cmbmaster.mapmaking.matrix.costs import MatrixSizes, matrix_costs
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix, Panel, pixel_matrices
from cmbmaster.mapmaking.observe import PreparedSegments, observe
from cmbmaster.mapmaking.readouts import Readout
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.store.matrix import added_matrices, put_matrix, stored_matrices
from cmbmaster.store.stores import Store, write_store
from support import ROOT

LENGTH, SWEEP, HORNS, NMAPS = 1000, 125, 7, 3
TIME = np.arange(LENGTH)
ACROSS = np.abs(TIME % (2 * SWEEP) - SWEEP + 0.5) / SWEEP
AZIMUTH = ((30 * ACROSS + 350) % 360).astype(np.float32)
TURNS, PLATE = np.arange(SWEEP, LENGTH, SWEEP), TIME * 31.7 % 360
FACTORS = np.array([[1, 0.1, 0.3], [0.9, -0.2, 0.1], [1.1, 0.03, -0.4]])
HEALPIX = Healpix(32)
CAR = Car(200, 1.8, 12.0, 18.0, 9, 15)  # which the scan leaves


class Scan:
    """Pairs of detectors that sweep over a drifting field, and go into a whole map and one of two splits.

    If they are `alike` they share their flags, and the two of a pair their pixels, beam, gain and efficiency.
    """

    factors = FACTORS

    def __init__(self, *, alike=False, plate=False, ncomp=3, pixelisation=HEALPIX, start_deg=0, seed=0):
        rng = np.random.default_rng(seed)
        self.ncomp, self.pixelisation = ncomp, pixelisation
        self.members, pixels, responses = [], [], []
        for index in range(2 * HORNS):
            if index % 2 == 0:
                place = rng.uniform(-3, 3, 2)
            if index % 2 == 0 or not alike:
                beam, gain, efficiency = rng.integers(3), rng.uniform(0.9, 1.1), rng.uniform(0.8, 1)
            lon, lat = place + (0 if alike or index % 4 < 3 else 0.2)
            seen = pixelisation.pixels_at(lon + 20 + 25 * ACROSS, lat + start_deg + 12 * TIME / LENGTH)
            seen[np.abs(ACROSS - 0.5) > 0.47] = -1
            if not alike:
                seen[np.repeat(rng.random(LENGTH // 5) < 0.04, 5)] = -1
                seen[SWEEP : 2 * SWEEP - 5 * index] = -1 if index < 3 else seen[SWEEP : 2 * SWEEP - 5 * index]
            pixels.append(seen)

            angle = np.radians(25 * (index // 2) + 90 * (index % 2) + (0 if alike else rng.normal()))
            polarisation = efficiency * np.exp(2j * angle)
            response = polarisation * np.exp(1j * (TIME / 500 + 4 * plate * np.radians(PLATE)))
            responses.append(np.array([response.real, response.imag], np.float32) if ncomp == 3 else NO_RESPONSE)
            maps = (0, 1 + index // 2 % 2)
            stream = Stream("s", f"{'ab'[index < 8]}{index}", maps, rng.uniform(0.5, 2), beam=beam, gain=gain)
            self.members.append(Member(index, stream, Mount.at(tuple(place), polarisation)))

        self.pixels = np.setdiff1d(pixels, [-1])
        self.pointings = []
        for seen, response in zip(pixels, responses, strict=True):
            runs = to_runs(np.where(seen < 0, -1, np.searchsorted(self.pixels, seen)))
            self.pointings.append(Pointing(10.0, *runs, response, AZIMUTH, TURNS, None, PLATE))
        self.segment = Segment("s", LENGTH, self.members, self.pointings.__getitem__, None)

    def skies(self):
        """(term, sky, component, pixel): white ones, and ones that are mostly smooth. T is much the largest."""
        rng = np.random.default_rng(1)
        skies = rng.normal(size=(3, 2, self.ncomp, len(self.pixels)))
        skies[:, 1] += 10 * np.sin(rng.normal(size=(3, self.ncomp, 3)) @ (5 * self.pixelisation.centres(self.pixels).T))
        skies[:, :, 0] *= 10
        return skies

    def matrix(self, steps):
        return matrix_sums(
            [(self.segment, as_steps(steps))], self.factors, self.pixelisation, self.pixels, NMAPS, self.ncomp
        )

    def through_samples(self, steps, skies):
        """(map, sky, component, pixel): the undivided sums, in float64."""
        tods = []
        for member, pointing in zip(self.members, self.pointings, strict=True):
            sky = member.stream.gain * np.tensordot(self.factors[member.stream.beam], skies, 1)
            read = sky[..., np.repeat(pointing.run_pixels, pointing.run_lengths)]
            tod = read[:, 0] + (read[:, 1:] * pointing.response).sum(axis=1) if self.ncomp == 3 else read[:, 0]
            tods.append(np.ascontiguousarray((tod * pointing.good).T))
        mapmaker = BinnedMaps(identities(NMAPS, len(self.pixels), self.ncomp), skies.shape[1])
        return observe(PreparedSegments([(self.segment, as_steps(steps))]), Given(tods), mapmaker).transpose(0, 3, 2, 1)


class Given(Readout):
    def __init__(self, tods):
        self.tods, self.lanes = tods, tods[0].shape[1]

    def samples(self, channel, block):
        return self.tods[channel.member.index].copy()


def as_steps(steps):
    return [each if isinstance(each, ArrayStep) else ArrayStep(each) for each in steps]


def applied(sums, skies):
    """(map, sky, component, pixel): the sums in memory times the skies."""
    maps = np.zeros((NMAPS, *skies.shape[1:]))
    everything = np.arange(skies[0, 0].size)
    for index in range(NMAPS):
        dense = list(sums.panels(index))
        for term, diagonal in enumerate(sums.diagonal_by_pixel()[index]):
            panels = [Panel(each.rows, each.columns, each.values[term].T) for each in dense]
            panels.append(Panel(everything, everything, pixel_matrices(diagonal)))
            maps[index] += ObservationMatrix(sums.pixels, sums.pixels, sums.ncomp, panels, None)(skies[term])
    return maps


def stored(path, sums):
    with write_store(path) as writer:
        put_matrix(writer, sums)
    return Store(path)


def from_store(store, skies):
    by_map = [stored_matrices(store, index) for index in range(NMAPS)]
    return np.array([sum(matrix(sky) for matrix, sky in zip(terms, skies, strict=True)) for terms in by_map])


def assert_close(found, expected, tolerance=1e-5):
    """Against the rms of each component of each filtered map."""
    errors = np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    assert errors.max() < tolerance


POLYNOMIAL, GROUND, PAIRS = Polynomial(2), AzimuthTemplate(4, per_direction=True), Pairing(1)
AS_SHIPPED = [PAIRS, ArrayStep(CommonMode(1), "T"), GROUND, POLYNOMIAL]
CHAINS = {
    "none": [],
    "polynomial": [POLYNOMIAL],
    "high order": [Polynomial(20, "segment")],
    "azimuth": [GROUND],
    "sharp high-pass": [Highpass(0.05)],
    "gaussian high-pass": [Highpass(0.04, "gaussian")],
    "knee, low-pass and notch": [Highpass(0.05, "knee"), Lowpass(3.0, "gaussian"), Notch(1.0, 0.2)],
    "templates round a high-pass": [Polynomial(1), Highpass(0.05), AzimuthTemplate(5), Highpass(0.03, "gaussian")],
    "pairs": [PAIRS],
    "common mode": [CommonMode(1)],
    "as shipped": AS_SHIPPED,
    "filters before pairs": [POLYNOMIAL, CommonMode(), PAIRS, ArrayStep(Highpass(0.05), "QU")],
    "two common modes": [GROUND, CommonMode(1), Highpass(0.05), CommonMode(0, ("b*", "*")), Polynomial(1)],
    "common modes of both fields": [CommonMode(), PAIRS, CommonMode(1), ArrayStep(CommonMode(0, ("b*", "*")), "QU")],
}
WITH_PLATE = {
    "synchronous": [PlateTemplate(8), POLYNOMIAL],
    "demodulation": [Demodulation()],
    "filters round it": [PlateTemplate(4), Highpass(0.05), Demodulation(), ArrayStep(POLYNOMIAL, "T"), Highpass(0.03)],
    "common modes round it": [CommonMode(), Demodulation(0.6), Polynomial(1), CommonMode(1), GROUND],
}


SLOW = {"two common modes", "filters round it", "common modes round it"}  # where each detector has its own flags


@pytest.mark.parametrize(
    ("name", "alike"),
    [
        pytest.param(name, alike, marks=[pytest.mark.slow] if name in SLOW and not alike else [])
        for name in CHAINS | WITH_PLATE
        for alike in (True, False)
    ],
)
def test_the_matrix_does_what_the_samples_undergo(name, alike):
    scan = Scan(alike=alike, plate=name in WITH_PLATE)
    steps, skies = (CHAINS | WITH_PLATE)[name], scan.skies()
    assert_close(applied(scan.matrix(steps), skies), scan.through_samples(steps, skies))


def test_t_alone_on_car_pixels():
    scan = Scan(ncomp=1, pixelisation=CAR)
    steps, skies = [POLYNOMIAL, CommonMode(1), Highpass(0.05)], scan.skies()
    assert_close(applied(scan.matrix(steps), skies), scan.through_samples(steps, skies))


def test_a_pair_that_is_never_good_together_adds_nothing():
    scan = Scan(alike=True)
    for index, good in enumerate([TIME < 400, TIME > 600]):
        scan.pointings[index] = scan.pointings[index].flagged(good)
    steps, skies = [PAIRS, Highpass(0.05), CommonMode(), POLYNOMIAL], scan.skies()
    assert_close(applied(scan.matrix(steps), skies), scan.through_samples(steps, skies))


def test_lone_detectors_may_differ_in_length():
    scan = Scan()
    whole = scan.pointings[1]
    runs = to_runs(np.repeat(whole.run_pixels, whole.run_lengths)[:600])
    scan.pointings[1] = Pointing(10.0, *runs, whole.response[:, :600].copy(), AZIMUTH[:600], TURNS[TURNS < 600])
    steps, skies = [Highpass(0.05), GROUND], scan.skies()
    assert_close(applied(scan.matrix(steps), skies), scan.through_samples(steps, skies))


def test_products_may_be_subtracted_in_any_batches(monkeypatch):
    monkeypatch.setattr(build, "HELD_BYTES", 0)
    monkeypatch.setattr(projections, "AMPLITUDE_BYTES", 0)
    scan = Scan(alike=True)
    skies = scan.skies()
    assert_close(applied(scan.matrix(AS_SHIPPED), skies), scan.through_samples(AS_SHIPPED, skies))


def test_shares_add_up_in_stores_that_keep_small_terms_as_integers(tmp_path):
    scans = [Scan(alike=True), Scan(alike=True, start_deg=9, seed=1)]
    for scan in scans:
        scan.factors = FACTORS * [1, 1e-2, 3e-5]
    shares = [stored(tmp_path / str(number), scan.matrix(AS_SHIPPED)) for number, scan in enumerate(scans)]
    whole = stored(tmp_path / "whole", added_matrices(shares, HEALPIX))
    pixels = whole["pixel"]
    assert len(pixels) > max(len(scan.pixels) for scan in scans)
    assert {name.rpartition("_")[2] for name in whole.attrs["shapes"]} >= {"int8", "int16", "float32"}

    skies = np.random.default_rng(0).normal(size=(3, 2, 3, len(pixels)))
    # The last term is about 3e-6 of the map, and is rounded twice by 2e-7 of the map: a tenth of itself.
    for chosen, tolerance in (([1, 1, 1], 1e-5), ([0, 0, 1], 0.2)):
        some = skies * np.reshape(chosen, (3, 1, 1, 1))
        expected = np.zeros((NMAPS, *skies.shape[1:]))
        for scan in scans:
            own = np.searchsorted(pixels, scan.pixels)
            expected[..., own] += scan.through_samples(AS_SHIPPED, some[..., own])
        assert_close(from_store(whole, some.astype(np.float32)), expected, tolerance)

    matrix = stored_matrices(whole, 0)[0]
    assert [[matrix.mixes(row, column) for column in range(3)] for row in range(3)] == [[1, 0, 0], [0, 1, 1], [0, 1, 1]]


def test_a_matrix_with_no_filters_is_stored(tmp_path):
    scan = Scan(alike=True)
    skies = scan.skies()
    assert_close(from_store(stored(tmp_path / "m", scan.matrix([])), skies), scan.through_samples([], skies))


@pytest.mark.slow
def test_the_matrix_is_that_of_toasts_filter_and_bin(toast_python):
    command = [toast_python, ROOT / "tests/benchmarks/toast_matrix_script.py", "250", "3"]
    found = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])
    for case in ("polynomial", "azimuth"):
        assert found[case]["largest_difference"] < 1e-6
        assert found[case]["rms_difference"] < 1e-6


def test_the_costs_foresee_the_size_of_a_matrix():
    scan = Scan(alike=True)
    filters = [
        {"kind": "pair_difference", "fields": None},
        {"kind": "common_mode", "fields": "T", "order": 1, "groups": None},
        {"kind": "azimuth_template", "fields": None},
        {"kind": "polynomial", "fields": None, "order": 2, "per": "sweep"},
    ]
    npix = len(scan.pixels)
    runs_per_sample = len(scan.pointings[0].run_ends) / LENGTH
    sizes = MatrixSizes(2 * HORNS * LENGTH, LENGTH, 2 * HORNS, 10.0, runs_per_sample, npix, 3, filters, NMAPS, 3)
    sums = scan.matrix(AS_SHIPPED)
    stored_values = sum(each.values.size for index in range(NMAPS) for each in sums.panels(index))
    costs = matrix_costs(sizes)
    assert 0.5 < costs.stored_bytes / (3 * stored_values) < 2
    assert matrix_costs(replace(sizes, own_flags=True)).build_s > costs.build_s
    assert matrix_costs(replace(sizes, pixels=1_000_000, filters=[])).build_bytes > 4e9  # for the table of tiles alone
