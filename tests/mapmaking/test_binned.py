from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import plain
from cmbmaster.instrument import noise
from cmbmaster.instrument.runs import Pointing, to_runs
from cmbmaster.instrument.systematics import Glitches
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.arrays.channels import Member, Segment
from cmbmaster.mapmaking.arrays.steps import ArrayStep
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.filters import AzimuthTemplate, Highpass, Lowpass, Notch, Polynomial
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import PreparedSegments, observe
from cmbmaster.mapmaking.readouts import Recorded, Simulated
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.mapmaking.weight_matrices import invert, well_conditioned
from cmbmaster.numerics.draws import Seed

NPIX = 60


class FixedSkies:
    """Skies given as maps, one set for each beam."""

    def __init__(self, maps):
        self.maps = maps

    def smoothed(self, beam):
        return self.maps[beam]

    def is_pixelised(self, stream):
        return True

    def samples(self, stream, pointing, lanes, dtype):
        tod = np.zeros((len(pointing), len(lanes)), dtype)
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        kernels.scan(self.maps[stream.beam], lanes.start, *runs, tod)
        return tod


def inverse_weights(streams, ncomp):
    matrices = np.zeros((2, NPIX, ncomp, ncomp))
    for stream, pointing in streams:
        for index in stream.maps:
            runs = pointing.run_pixels, pointing.run_ends, pointing.response
            kernels.add_weights(*runs, stream.weight, matrices[index])
    return np.array([invert(each) for each in matrices])


def prepared(streams, budget=0, read=None, **options):
    """Each of the (stream, pointing) as a segment of its own."""
    read = read or (lambda index: streams[index][1])
    segments = [
        (
            Segment(each.segment, len(pointing), [Member(index, each, None)], read, None),
            list(map(ArrayStep, each.filters)),
        )
        for index, (each, pointing, *_) in enumerate(streams)
    ]
    return PreparedSegments(segments, budget, **options)


def map_data(measured, mapmaker):
    segments = prepared(measured, keeps_gaps=not mapmaker.adds_up)
    return observe(segments, Recorded(lambda index, _: measured[index][2]), mapmaker)


def realisations(streams, inverse, batch, skies=None, seeds=None, paths=None):
    draws = NoiseDraws(seeds, seeds) if seeds else None
    return observe(prepared(streams), Simulated(batch, skies, draws, paths), BinnedMaps(inverse, batch))


def assert_close(found, expected, rounding=0.0):
    assert np.sqrt(np.mean((found - expected) ** 2)) < 1e-5 * expected.std() + rounding


@pytest.mark.parametrize("ncomp", [1, 3])
@pytest.mark.parametrize(
    ("filters", "flagged", "fast"),
    [
        ((), 0.05, True),
        ((Highpass(0.02),), 0, True),
        ((Highpass(0.01, "gaussian"),), 0, True),
        ((Highpass(0.02), Notch(0.05, 0.01)), 0, True),
        ((Highpass(0.02),), 0.05, True),
        ((Highpass(0.01, "gaussian"),), 0.6, True),
        ((Polynomial(3),), 0, False),
        ((Polynomial(2, "segment"), AzimuthTemplate(2.0)), 0.05, False),
        ((Polynomial(1), Highpass(0.02), AzimuthTemplate(3.0), Notch(2.0, 0.1)), 0.05, False),
        ((Highpass(0.02), Lowpass(3.0)), 0, False),
    ],
)
def test_every_path_gives_the_plain_float64_map(ncomp, filters, flagged, fast):
    """Two detectors with their own beams and weights, in a coadd and a split, with a prime length."""
    batch = 18
    streams = [
        (Stream("0", "a", (0, 1), 1.0, filters=filters), plain.sweeps(6000, NPIX, ncomp=ncomp, flagged=flagged)),
        (Stream("0", "b", (0,), 2.5, filters=filters, beam=1), plain.sweeps(5003, NPIX, ncomp=ncomp, seed=1)),
    ]
    skies = np.cumsum(np.random.default_rng(0).normal(size=(2, NPIX, ncomp, batch)), axis=1).astype(np.float32)
    inverse = inverse_weights(streams, ncomp)
    maps = realisations(streams, inverse, batch, FixedSkies(skies))

    matrices = [plain.pointing_matrix(pointing, NPIX) for _, pointing in streams]
    raw = [matrix @ sky.reshape(-1, batch) for matrix, sky in zip(matrices, skies, strict=True)]
    measured = [(stream, pointing, tod[:, 0]) for (stream, pointing), tod in zip(streams, raw, strict=True)]
    data = map_data(measured, BinnedMaps(inverse, 1))
    for index in range(2):
        normal = sums = 0
        for (stream, pointing), matrix, tod in zip(streams, matrices, raw, strict=True):
            if index in stream.maps:
                filtered = plain.filtered(tod, pointing, filters)
                normal, sums = normal + stream.weight * matrix.T @ matrix, sums + stream.weight * matrix.T @ filtered
        expected = np.linalg.solve(normal, sums).reshape(NPIX, ncomp, batch)
        assert_close(maps[index], expected)
        np.testing.assert_allclose(data[index, ..., 0], expected[..., 0], atol=1e-9)
    stream, pointing = streams[0]
    assert BinnedMaps(inverse, batch).add_sky(stream, FilterChain(filters, pointing), skies[0]) == fast


def plain_map(streams, tods):
    matrices = [plain.pointing_matrix(pointing, NPIX) for _, pointing in streams]
    sums = sum(m.T @ plain.filtered(tod, p, s.filters) for m, tod, (s, p) in zip(matrices, tods, streams, strict=True))
    return np.linalg.solve(sum(m.T @ m for m in matrices), sums).reshape(NPIX, -1, tods[0].shape[1])


@pytest.mark.parametrize("filters", [(Highpass(0.02),), (Polynomial(2), Highpass(0.02))])
@pytest.mark.parametrize(
    "gaps", [[(0, 40)], [(5950, 6000)], [(5, 9), (10, 700), (705, 710), (5990, 5999)], [(0, 2003)]]
)
def test_gaps_at_the_ends_side_by_side_and_over_a_whole_sweep(filters, gaps):
    whole = plain.sweeps(6000, NPIX, ncomp=3)
    pixels = np.repeat(whole.run_pixels, whole.run_lengths)
    for start, stop in gaps:
        pixels[start:stop] = -1
    pointing = Pointing(10.0, *to_runs(pixels), whole.response, turns=whole.turns)
    streams = [(Stream("0", "a", gain=1.1, filters=filters), pointing)]
    sky = np.cumsum(np.random.default_rng(0).normal(size=(NPIX, 3, 5)), axis=0).astype(np.float32)
    expected = plain_map(streams, [1.1 * plain.pointing_matrix(pointing, NPIX) @ sky.reshape(-1, 5)])
    assert_close(realisations(streams, inverse_weights(streams, 3), 5, FixedSkies([sky]))[0], expected)


@pytest.mark.parametrize("batch", [3, 21])
@pytest.mark.parametrize("filters", [(Highpass(0.05),), (Polynomial(1), AzimuthTemplate(2.0))])
def test_steep_and_shared_noise_with_glitches_gives_the_plain_map_and_is_drawn_once(filters, batch, monkeypatch):
    own, shared = noise.ParametricNoise(1.0, 0.1, 1.5), noise.ParametricNoise(2.0, 0.05, 2.5)
    first = Stream(
        "0", "a", filters=filters, noise=own, shared_noise=(("air", shared),), systematics=(Glitches(0.1, 30),)
    )
    streams = [
        (replace(first, segment=segment, detector=detector), plain.sweeps(4000, NPIX, ncomp=3, flagged=0.03, seed=seed))
        for seed, (segment, detector) in enumerate(["0a", "0b", "1a", "1b"])
    ]
    seeds, tods = [Seed(1, "noise", number) for number in range(batch)], []
    for stream, pointing in streams:
        where = stream.detector, stream.segment
        sources = (own, ("noise", *where)), (shared, ("shared", "air", stream.segment))
        tod = sum(
            noise.stationary_noise(m, 4000, 10.0, [s.key(*use) for s in seeds]).astype(float) for m, use in sources
        )
        glitches = [stream.systematics[0].samples(pointing, rng=seed.rng("systematic", "0", *where)) for seed in seeds]
        tods.append(tod + np.transpose(glitches))

    drawn, draw = Counter(), noise.stationary_noise
    monkeypatch.setattr(noise, "stationary_noise", lambda m, *a: drawn.update({m: len(a[-1])}) or draw(m, *a))
    maps = realisations(streams, inverse_weights(streams, 3), batch, seeds=seeds, paths=(paths := Counter()))
    # The samples are float32 before the filter, which leaves a hundredth of noise this steep.
    assert_close(maps[0], plain_map(streams, tods), rounding=np.finfo(np.float32).eps * np.std(tods) / 2)
    assert drawn == {own: 4 * batch, shared: 2 * batch}
    assert paths == {f"samples, {16 if batch > 3 else 4} at a time": 4}


@pytest.mark.parametrize(("budget", "reads"), [(0, 9), (10**9, 3), (150_000, 7)])
def test_streams_are_prepared_once_as_far_as_the_memory_goes(budget, reads):
    streams = [(Stream(str(n), "a", filters=(Polynomial(1),)), plain.sweeps(5000, NPIX, seed=n)) for n in range(3)]
    read = []
    segments = prepared(streams, budget, lambda index: read.append(index) or plain.sweeps(5000, NPIX, seed=index))
    inverse = inverse_weights(streams, 1)
    skies = FixedSkies(np.random.default_rng(0).normal(size=(1, NPIX, 1, 8)).astype(np.float32))
    first, *later = (observe(segments, Simulated(8, skies, None), BinnedMaps(inverse, 8)) for _ in range(3))
    np.testing.assert_array_equal(later, [first, first])
    assert len(read) == reads


def test_pixels_seen_at_too_few_angles_are_cut():
    def matrix(*angles_deg):
        rows = np.array([[1, np.cos(np.radians(2 * a)), np.sin(np.radians(2 * a))] for a in angles_deg])
        return rows.T @ rows

    matrices = np.array([matrix(0, 60, 120), matrix(0, 90), matrix(0, 3, 6), np.zeros((3, 3))])
    assert well_conditioned(matrices, 100).tolist() == [True, False, False, False]
