from dataclasses import replace

import numpy as np
import pytest

import plain
from cmbmaster.instrument import noise
from cmbmaster.instrument.siblings import siblings_of, signs
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.filters import AzimuthTemplate, Highpass, Polynomial
from cmbmaster.mapmaking.noise_draws import NoiseDraws, periodic_amplitudes
from cmbmaster.mapmaking.observe import observe
from cmbmaster.mapmaking.readouts import Simulated
from cmbmaster.mapmaking.siblings import SiblingNoise, clusters_of
from cmbmaster.mapmaking.streams import Stream
from mapmaking.test_binned import NPIX, assert_close, inverse_weights, plain_map, prepared

LENGTH, RATE = 4000, 10.0
OWN, AIR = noise.ParametricNoise(1.0, 0.05), noise.ParametricNoise(1.0, 0.05, 1.5)


def test_streams_that_share_noise_even_through_others_are_one_cluster():
    sharing = {"a": "x", "b": "", "c": "y", "d": "xy", "e": "y", "f": "z"}
    streams = [
        Stream(segment, name, shared_noise=tuple((source, AIR) for source in sources))
        for segment in "01"
        for name, sources in sharing.items()
    ]
    assert sorted(map(sorted, clusters_of(streams))) == [[0, 2, 3, 4], [1], [5], [6, 8, 9, 10], [7], [11]]


def samples(stream, seed):
    """One stream's noise before its sign, in float64."""
    key = seed.key("noise", stream.detector, stream.segment)
    if isinstance(stream.filters[0], Highpass):
        own = noise.periodic_noise(
            periodic_amplitudes(OWN, stream.filters, LENGTH, RATE, filtered=False), LENGTH, [key]
        )
    else:
        own = noise.stationary_noise(OWN, LENGTH, RATE, [key])
    shared = [
        noise.stationary_noise(m, LENGTH, RATE, [seed.key("shared", n, stream.segment)]) for n, m in stream.shared_noise
    ]
    return sum(shared, own.astype(float))[:, 0]


@pytest.mark.parametrize("ahead", [1, 5])
@pytest.mark.parametrize(("ncomp", "shared"), [(1, ()), (3, (("air", AIR),))])
@pytest.mark.parametrize("filters", [(Highpass(0.1),), (Polynomial(1), AzimuthTemplate(2.0))])
def test_signs_on_maps_and_on_samples_give_the_plain_map_of_the_signed_noise(filters, ncomp, shared, ahead):
    first = Stream("", "", filters=filters, noise=OWN, shared_noise=shared)
    streams = [
        (
            replace(first, segment=str(segment), detector=name, maps=(0, 1)[: 1 + segment % 2], group=segment),
            plain.sweeps(LENGTH, NPIX, ncomp=ncomp, flagged=0.03 * (segment > 0), seed=segment + 10 * (name == "b")),
        )
        for segment in range(8)
        for name in "ab"
    ]
    made = siblings_of(range(14, 54), (4, 4), (8, 5))
    made = made[:6] + made[-12:]
    seeds, rows = [each.family.seed(1, "noise") for each in made], signs(8)[[each.row for each in made]]
    tods = [np.transpose([samples(s, seed) for seed in seeds]) * rows[:, s.group] for s, _ in streams]
    split = [index for index, (stream, _) in enumerate(streams) if 1 in stream.maps]
    expected = plain_map(streams, tods), plain_map([streams[i] for i in split], [tods[i] for i in split])

    inverse = inverse_weights(streams, ncomp)
    segments = prepared(streams, 10**9)
    added = SiblingNoise(
        segments, Simulated, lambda n: BinnedMaps(inverse, n), made, lambda f: f.seed(1, "noise"), ahead
    )
    draws = NoiseDraws(seeds, signs=rows, shortcuts=True)
    for maps in (
        np.array([added.maps(each) for each in made]).transpose(1, 3, 2, 0),
        observe(segments, Simulated(len(made), None, draws), BinnedMaps(inverse, len(made))),
    ):
        assert_close(maps[0], expected[0])
        assert_close(maps[1], expected[1])
