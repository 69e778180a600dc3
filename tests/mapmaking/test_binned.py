import numpy as np
import pytest

import plain
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.coverage import invert, well_conditioned
from cmbmaster.mapmaking.filters import FilterChain, Highpass, Lowpass, Notch, combined_gain
from cmbmaster.mapmaking.observe import map_data, map_realisations
from cmbmaster.mapmaking.streams import Stream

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


@pytest.mark.parametrize("ncomp", [1, 3])
@pytest.mark.parametrize(
    ("filters", "flagged", "fast"),
    [
        ((), 0.05, True),
        ((Highpass(0.02),), 0, True),
        ((Highpass(0.01, "gaussian"),), 0, True),
        ((Highpass(0.02), Notch(0.05, 0.01)), 0, True),
        ((Highpass(0.02),), 0.05, False),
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
    maps = map_realisations(streams, BinnedMaps(inverse, batch), batch, FixedSkies(skies), None)

    matrices = [plain.pointing_matrix(pointing, NPIX) for _, pointing in streams]
    raw = [matrix @ sky.reshape(-1, batch) for matrix, sky in zip(matrices, skies, strict=True)]
    measured = [(stream, pointing, tod[:, 0]) for (stream, pointing), tod in zip(streams, raw, strict=True)]
    data = map_data(measured, BinnedMaps(inverse, 1))
    for index in range(2):
        normal = sums = 0
        for (stream, pointing), matrix, tod in zip(streams, matrices, raw, strict=True):
            if index in stream.maps:
                filtered = plain.convolve(plain.fill(tod, pointing.good), lambda f: combined_gain(filters, f), 10.0)
                normal, sums = normal + stream.weight * matrix.T @ matrix, sums + stream.weight * matrix.T @ filtered
        expected = np.linalg.solve(normal, sums).reshape(NPIX, ncomp, batch)
        assert np.sqrt(np.mean((maps[index] - expected) ** 2)) < 1e-5 * expected.std()
        np.testing.assert_allclose(data[index, ..., 0], expected[..., 0], atol=1e-9)
    stream, pointing = streams[0]
    assert BinnedMaps(inverse, batch).add_sky(stream, pointing, FilterChain(filters, pointing), skies[0]) == fast


def test_pixels_seen_at_too_few_angles_are_cut():
    def matrix(*angles_deg):
        rows = np.array([[1, np.cos(np.radians(2 * a)), np.sin(np.radians(2 * a))] for a in angles_deg])
        return rows.T @ rows

    matrices = np.array([matrix(0, 60, 120), matrix(0, 90), matrix(0, 3, 6), np.zeros((3, 3))])
    assert well_conditioned(matrices, 100).tolist() == [True, False, False, False]
