"""An array's filters against dense least squares on all its streams at once, and the fast path against float64."""

from dataclasses import replace

import numpy as np
import pytest

from cmbmaster.errors import InputError
from cmbmaster.instrument.atmosphere import Layer
from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.instrument.runs import Pointing, to_runs
from cmbmaster.mapmaking import filters, observe
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.arrays.steps import ArrayStep, own_channels
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.readouts import MockArray, Readout, SimulatedArray
from cmbmaster.mapmaking.skies import BEAM_TOLERANCE, Skies, beam_basis
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned
from cmbmaster.sky.beams import Optics, gaussian_beam
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch

LENGTH, NPIX, SWEEP, HORNS = 900, 40, 100, 9
TIME = np.arange(LENGTH)
AZIMUTH = (np.abs(TIME % (2 * SWEEP) - SWEEP + 0.5) * 0.3 + 350).astype(np.float32) % 360
TURNS, PLATE = np.arange(SWEEP, LENGTH, SWEEP), TIME * 31.7 % 360


class Array:
    """Pairs that are not quite alike, with flags and weights of their own."""

    def __init__(self, seed=0, *, plate=False, flagged=0.05):
        rng, self.members, self.pointings = np.random.default_rng(seed), [], []
        for index in range(2 * HORNS):
            if index % 2 == 0:
                place, pixels = tuple(rng.uniform(-3, 3, 2)), np.repeat(rng.integers(NPIX, size=LENGTH // 30), 30)
            angle = np.radians(20 * (index // 2) + 90 * (index % 2) + rng.normal())
            polarisation = rng.uniform(0.8, 1) * np.exp(2j * angle)
            response = polarisation * np.exp(1j * (TIME / 500 + 4 * plate * np.radians(PLATE)))
            bad = np.repeat(rng.random(LENGTH // 10) < flagged, 10) | ((TIME // 10 == 40) & (flagged > 0))
            response = np.array([response.real, response.imag], np.float32)
            self.pointings.append(
                Pointing(10.0, *to_runs(np.where(bad, -1, pixels)), response, AZIMUTH, TURNS, None, PLATE)
            )
            stream = Stream("s", f"{'ab'[index < 8]}{index}", weight=rng.uniform(0.5, 2))
            self.members.append(Member(index, stream, Mount.at(place, polarisation)))
        self.segment = Segment("s", LENGTH, self.members, self.pointings.__getitem__, None)
        self.good = np.array([each.good for each in self.pointings])
        self.weights = np.array([each.stream.weight for each in self.members])
        self.responses = np.array([each.response for each in self.pointings], float)
        self.pixels = np.array([np.repeat(each.run_pixels, each.run_lengths) for each in self.pointings])

    def sums(self, steps, tods, *, vectors=False):
        """(pixel, component, lane) of `tods` (detector, sample, lane)."""
        steps = [each if isinstance(each, ArrayStep) else ArrayStep(each) for each in steps]
        mapmaker = BinnedMaps(identities(1, NPIX, 3), tods.shape[-1])
        return observe.observe(observe.PreparedSegments([(self.segment, steps)]), Given(tods, vectors), mapmaker)[0]


class Given(Readout):
    def __init__(self, tods, vectors):
        self.tods, self.vectors, self.lanes = tods, vectors, tods.shape[-1]

    def choose_width(self, segment, mapmaker):
        return WIDTH

    def samples(self, channel, block):
        own = self.tods[channel.member.index][:, block.start : block.stop]
        if not self.vectors:
            return own.copy()
        tod = aligned((LENGTH, WIDTH))
        tod[:, : len(block)] = own
        return tod


def binned(tods, pixels, good, weights, factors):
    """`factors` are (stream, component, sample)."""
    total = np.zeros((NPIX, 3))
    for tod, own, use, weight, factor in zip(tods, pixels, good, weights, factors, strict=True):
        np.add.at(total, own[use], (weight * tod * factor).T[use])
    return total


def with_t(responses, t=1.0):
    return np.concatenate([np.full_like(responses[:, :1], t), responses], axis=1)


def less_fit(values, basis, weights):
    root = np.sqrt(weights)
    return values - basis @ np.linalg.lstsq(basis * root[:, None], values * root, rcond=1e-9)[0]


def less_common_mode(tods, members, good, weights, order):
    x, y = np.array([each.mount.sight[1:] for each in members]).T * 20
    basis = np.transpose([x**a * y**b for a in range(order + 1) for b in range(order + 1 - a)])
    return np.transpose([less_fit(tod, basis, weights * use) for tod, use in zip(tods.T, good.T, strict=True)])


def less_templates(tods, good, basis):
    return np.array([less_fit(tod, basis.astype(float), use) for tod, use in zip(tods, good, strict=True)])


SWEEPS = TIME[:, None] // SWEEP == np.arange(LENGTH // SWEEP)
LINES = np.hstack([SWEEPS, SWEEPS * TIME[:, None] / LENGTH])


def noise(lanes=1, seed=1):
    return np.random.default_rng(seed).normal(size=(2 * HORNS, LENGTH, lanes))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_common_mode_is_the_fit_to_the_good_detectors_at_each_sample(order):
    array, tods = Array(), noise()
    left = less_templates(tods[..., 0], array.good, SWEEPS)
    left = less_templates(less_common_mode(left, array.members, array.good, array.weights, order), array.good, LINES)
    expected = binned(left, array.pixels, array.good, array.weights, with_t(array.responses))
    found = array.sums([filters.Polynomial(0), CommonMode(order), filters.Polynomial(1)], tods)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-8)


@pytest.mark.parametrize("vectors", [False, True])
def test_detectors_with_the_same_flags_have_their_common_mode_filtered_once(vectors):
    array, tods = Array(flagged=1e-9), noise()
    assert len(np.unique(array.good, axis=0)) == 1 > array.good.mean()
    left = less_templates(
        less_common_mode(tods[..., 0], array.members, array.good, array.weights, 1), array.good, LINES
    )
    expected = binned(left, array.pixels, array.good, array.weights, with_t(array.responses))
    found = array.sums([CommonMode(1), filters.Polynomial(1)], tods, vectors=vectors)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-5 * expected.std() if vectors else 1e-8)


def test_groups_have_their_own_fits_and_two_modes_follow_each_other():
    array, tods = Array(), noise()
    left = less_common_mode(tods[..., 0], array.members, array.good, array.weights, 1)
    for part in (slice(8), slice(8, None)):
        left[part] = less_common_mode(left[part], array.members[part], array.good[part], array.weights[part], 0)
    expected = binned(left, array.pixels, array.good, array.weights, with_t(array.responses))
    found = array.sums([CommonMode(1), CommonMode(0, ("b*", "*"))], tods)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-8)


def test_t_comes_from_the_sums_of_pairs_and_polarisation_from_their_differences():
    array, tods = Array(), noise()
    good, weights = array.good[::2] & array.good[1::2], 4 / (1 / array.weights[::2] + 1 / array.weights[1::2])
    a, b = less_templates(tods[..., 0], good.repeat(2, axis=0), SWEEPS).reshape(HORNS, 2, -1).transpose(1, 0, 2)
    total = less_common_mode((a + b) / 2, array.members[::2], good, weights, 0)
    response = (array.responses[::2] - array.responses[1::2]) / 2
    expected = binned(total, array.pixels[::2], good, weights, with_t(0 * response))
    expected += binned(less_templates((a - b) / 2, good, LINES), array.pixels[::2], good, weights, with_t(response, 0))
    steps = [filters.Polynomial(0), Pairing(1), ArrayStep(CommonMode(), "T"), ArrayStep(filters.Polynomial(1), "QU")]
    np.testing.assert_allclose(array.sums(steps, tods)[..., 0], expected, atol=1e-5)


def test_what_is_unpolarised_cancels_in_pairs_whatever_their_weights_and_flags():
    array, tods = Array(), 1e4 * noise()[::2].repeat(2, axis=0)
    assert np.abs(array.sums([filters.Polynomial(2)], tods)[:, 1:]).max() > 1e4
    assert np.abs(array.sums([filters.Polynomial(2), Pairing(1)], tods)[:, 1:]).max() < 1e-6


def test_only_orthogonal_detectors_at_one_place_are_paired():
    def member(index, along_deg, angle_deg):
        return Member(index, Stream("s", str(index)), Mount.at((along_deg, 0), np.exp(2j * np.radians(angle_deg))))

    given = [(0, 0), (0, 45), (0.01, 92), (0, 135), (1, 0), (1, 60), (2, 0), (2.1, 90)]
    members = [member(index, *each) for index, each in enumerate(given)]
    assert [(a.index, b.index) for a, b in Pairing(1).pairs(members)] == [(0, 2), (1, 3)]
    assert [(a.index, b.index) for a, b in Pairing(7).pairs(members)] == [(0, 2), (1, 3), (6, 7)]


def test_the_bands_of_a_horn_are_never_paired_with_each_other():
    names = {"f090A": 1, "f090B": -1, "f150A": 1, "f150B": -1}
    members = [
        Member(index, Stream("s", name), Mount.at((0, 0), turn)) for index, (name, turn) in enumerate(names.items())
    ]
    with pytest.raises(InputError, match="f090A could be paired with f090B or f150B"):
        Pairing(1).pairs(members)
    del members[1]
    assert [(a.index, b.index) for a, b in Pairing(1, ("f090*", "f150*")).pairs(members)] == [(2, 3)]


def test_a_filter_above_what_demodulation_leaves_is_refused():
    with pytest.raises(InputError, match="that demodulate leaves"):
        Array(plate=True).sums([Demodulation(), filters.Highpass(2.0)], noise())


def test_each_direction_has_its_own_azimuth_template():
    array, tods = Array(), noise()
    labels = np.floor(AZIMUTH / 4) * 2 + TIME // SWEEP % 2
    left = less_templates(tods[..., 0], array.good, labels[:, None] == np.unique(labels))
    expected = binned(left, array.pixels, array.good, array.weights, with_t(array.responses))
    np.testing.assert_allclose(array.sums([filters.AzimuthTemplate(4, True)], tods)[..., 0], expected, atol=1e-8)
    assert np.abs(array.sums([filters.AzimuthTemplate(4)], tods)[..., 0] - expected).max() > 1


def test_the_plates_harmonics_are_removed_up_to_the_last_that_is_asked_for():
    array = Array(plate=True)
    tods = 50 + sum(noise(seed=n)[:, :1] * np.cos(n * np.radians(PLATE) + n)[:, None] for n in range(1, 6))
    assert np.abs(array.sums([filters.PlateTemplate(5)], tods)).max() < 1e-8
    assert np.abs(array.sums([filters.PlateTemplate(4)], tods)).max() > 1


def test_a_knee_has_the_gain_that_it_states():
    frequency_hz = np.array([0, 0.05, 0.1, 0.4])
    np.testing.assert_allclose(filters.Highpass(0.1, "knee", 3).gain(frequency_hz), [0, 1 / 9, 1 / 2, 64 / 65])


def demodulated(tod, plate_step_deg=31.7, cutoff_hz=None):
    array = Array(plate=True, flagged=0)
    pointing = replace(array.pointings[0], plate_deg=TIME * plate_step_deg % 360)
    channel, lock_in = Channel(array.members[0], pointing, 1.0, (0,)), Demodulation(cutoff_hz).prepare(pointing, None)
    return lock_in.channels(channel), [each[:, 0] for each in lock_in(channel, tod(pointing)[:, None])]


def test_demodulation_finds_t_q_and_u_under_a_bright_slow_sky():
    slow = 1e3 * np.sin(TIME / 40) + 1e6
    (t, *parts), (found, *tods) = demodulated(lambda pointing: slow + np.array([3.0, -2.0]) @ pointing.response)
    kept = (LENGTH - (len(found) - 1) * t.count) // 2 + t.count * np.arange(len(found))
    assert np.abs(found - slow[kept]).max() < 1e3 / 40 * t.count / 2 + 0.2  # whichever sample is the middle one
    for channel, tod in zip(parts, tods, strict=True):
        np.testing.assert_allclose(tod, np.array([3.0, -2.0]) @ channel.pointing.response, atol=2e-4 * 1e3)
    (_, *parts), (_, *tods) = demodulated(lambda pointing: np.array([3.0, -2.0]) @ pointing.response)
    for channel, tod in zip(parts, tods, strict=True):
        np.testing.assert_allclose(tod, np.array([3.0, -2.0]) @ channel.pointing.response, atol=2e-3)


@pytest.mark.parametrize(
    ("step_deg", "cutoff_hz", "words"),
    [
        (0, None, "plate stands"),
        (31.7, 2.0, "twice that"),
        (44, None, "do not hold the band"),
        (31.7, 0.04, "no longer"),
    ],
)
def test_demodulation_refuses_what_it_cannot_part(step_deg, cutoff_hz, words):
    with pytest.raises(InputError, match=words):
        demodulated(lambda pointing: np.zeros(LENGTH), step_deg, cutoff_hz)


CHAINS = {
    "common mode": [
        filters.Highpass(0.1),
        CommonMode(2),
        filters.AzimuthTemplate(3, True),
        CommonMode(0, ("a*", "b*")),
    ],
    "pairs": [CommonMode(), Pairing(1), ArrayStep(CommonMode(1), "T"), filters.Polynomial(3)],
    "mode before pairs": [CommonMode(1), Pairing(1), filters.Polynomial(1)],
    "plate": [
        filters.PlateTemplate(8),
        Demodulation(),
        CommonMode(),
        filters.AzimuthTemplate(5, True),
        ArrayStep(filters.Highpass(0.05, "knee"), "QU"),
        filters.Polynomial(1),
    ],
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("held_bytes", [observe.HELD_BYTES, 0])
def test_the_fast_path_equals_float64(name, held_bytes, monkeypatch):
    array, tods = Array(plate=name == "plate"), noise(20).astype(np.float32).astype(float)
    expected = np.concatenate([array.sums(CHAINS[name], tods[..., [lane]]) for lane in (0, 15, 19)], axis=-1)
    monkeypatch.setattr(observe, "HELD_BYTES", held_bytes)
    monkeypatch.setattr(observe, "HELD_ROUTE_BYTES", 1 + held_bytes)
    found = array.sums(CHAINS[name], tods, vectors=True)[..., [0, 15, 19]]
    assert np.abs(found - expected).max() < 1e-5 * expected.std()


@pytest.mark.parametrize("ncomp", [1, 3])
def test_mock_data_are_the_first_lane_of_a_simulation(ncomp):
    """With the atmosphere, several beams, and noise by recursion, by FFT and in common."""
    azimuth_deg = 100 + 20 * np.sin(TIME / 50)
    position_deg = np.array([-azimuth_deg, np.full(LENGTH, 50), np.zeros(LENGTH)])  # the pole is the zenith
    boresight, array = Boresight(position_deg, azimuth_deg), Array()
    models = ParametricNoise(5, 0.1, 1.7), ParametricNoise(5), ParametricNoise(5, lines=((1, 0.01, 9),)), None
    members = [
        Member(
            index,
            replace(each.stream, beam=index % 3, gain=1.1, noise=models[index % 4], shared_noise=(("a", models[0]),)),
            each.mount,
        )
        for index, each in enumerate(array.members[:6])
    ]
    segment = Segment("s", LENGTH, members, array.pointings.__getitem__, lambda: boresight)
    seeds, air = [Seed(1, "data", 0)], (Layer(100, 1000, 10, 0, 300), 60)
    optics = [Optics(gaussian_beam(width, 8)[[0, 1, 1][:ncomp]]) for width in (300, 600, 900)]
    skies = Skies(
        SkyModel.correlated(np.eye(ncomp)[..., None] * np.full(9, 9.0)),
        seeds,
        optics,
        Patch(Healpix(4), np.arange(NPIX)),
    )

    mock, wide = (kind(1, skies, NoiseDraws(seeds), air=air) for kind in (MockArray, SimulatedArray))
    mock.begin(segment, [range(1)])
    wide.begin(segment, [range(1)])
    for member in members:
        (channel,) = own_channels(segment, [member])
        expected = wide.samples(channel, range(1))[:, 0] * channel.pointing.good
        np.testing.assert_allclose(mock.samples(channel, range(1))[:, 0], expected, atol=1e-5 * expected.std())


def test_many_beams_are_sums_of_a_few():
    beams = np.array([gaussian_beam(width, 500)[[0, 1, 1]] for width in np.linspace(27, 33, 200)])
    factors, functions = beam_basis(beams)
    assert len(functions) <= 6
    assert np.abs(np.tensordot(factors, functions, 1) - beams).max() < BEAM_TOLERANCE
    assert np.all(np.abs(np.tensordot(factors, functions, 1)[:, 0] / beams[:, 0] - 1) < 5 * BEAM_TOLERANCE)
    assert len(beam_basis(beams[:1])[1]) == 1
