"""Bins, transfer function, estimator and errors, on spectra whose answers are known exactly."""

from dataclasses import replace

import healpy
import numpy as np
import pytest

from cmbmaster.covariance.analytic import analytic_variance
from cmbmaster.errors import InputError
from cmbmaster.sky.beams import gaussian_beam
from cmbmaster.sky.probes import probe_amplitudes, te_correlation, tilted_spectra
from cmbmaster.sky.theory import stack_spectra
from cmbmaster.spectra import transfer
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins, narrowest_width, require_resolved
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.components import dl_factor, outer, unfolding
from cmbmaster.spectra.coupling import Coupling, coupling_of
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.spectra.fiducial import Target, fiducial_bins, smooth_fiducial
from cmbmaster.spectra.nulls import chi2_and_pte
from cmbmaster.spectra.ranges import range_profiles
from cmbmaster.spectra.response import Probes, Response, measure_ranges, measure_response
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from support import assert_consistent, to_cl, toy_spectra

LMAX = 250
ELL = np.arange(LMAX + 1)
BINS = Bins.covering([25, 75, 125, 175, 225], LMAX)
PARALLEL = 1 - 2 / np.pi * np.arcsin(np.minimum(1, 30 / np.maximum(ELL, 1)))


def calibration_for(nfields, diagonal=1.0, noise=0.0):
    window = Window.from_map(ellipse(Healpix(128), 85, -45, 20, 12, apodisation="cosine"))
    coupling = coupling_of(*[WindowedField(window, LMAX, polarised=nfields == 3)] * 2)
    return Calibration(
        ("a",),
        ((0, 0),),
        coupling,
        window.fsky * 0.514,
        gaussian_beam(40, LMAX)[None, [0, 1, 1][:nfields]],
        (Response(Average.exact(transfer.identity(nfields**2, diagonal * np.ones(LMAX + 1)))),),
        Average.exact(np.full((1, nfields**2, LMAX + 1), noise)),
    )


def mean_pseudo(calibration, cl):
    power = calibration.beam_power * (unfolding(calibration.coupling.nfields) @ cl)
    seen = np.einsum("isl,pil->psl", calibration.responses[0].transfer.mean, power)
    return calibration.coupling.apply(seen) + calibration.noise.mean


@pytest.mark.parametrize("flat", ["Dl", "Cl"])
def test_guard_bins_cover_the_rest_and_q_undoes_p(flat):
    bins = Bins.covering([10, 30, 100], 120, flat)
    assert bins.edges.tolist() == [2, 10, 30, 100, 121]
    assert bins.reported.tolist() == [False, True, True, False]
    np.testing.assert_allclose(bins.P @ bins.Q, np.eye(4), atol=1e-12)
    ell = np.arange(10, 30)
    expected = dl_factor(ell).mean() if flat == "Dl" else 19.5 * 20.5 / (2 * np.pi)
    assert bins.P[1].sum() == pytest.approx(expected)


def test_bins_narrower_than_the_window_resolves_are_refused_with_a_width_that_works():
    coupling = calibration_for(1).coupling.blocks[0]
    width = narrowest_width(coupling)
    assert 180 / 40 < width < 180 / 12  # the patch is 24° by 40°
    require_resolved(coupling, Bins.covering(range(2, LMAX, width), LMAX))
    with pytest.raises(InputError, match=f"at least {width} wide"):
        require_resolved(coupling, Bins.covering(range(2, LMAX, 3), LMAX))


def test_a_stepped_spectrum_is_recovered_through_leakage_between_all_spectra():
    rng, calibration = np.random.default_rng(0), calibration_for(3, noise=1e-5)
    mixing = np.eye(3) * 0.8 + 0.1 * rng.normal(size=(3, 3))
    leaky = Response(Average.exact(np.kron(mixing, mixing)[..., None] * (ELL > 1)))
    calibration = replace(calibration, responses=(leaky,))
    steps = rng.uniform(1, 100, (6, len(BINS)))
    estimator = BinnedEstimator(calibration, BINS)
    np.testing.assert_allclose(estimator.estimate(mean_pseudo(calibration, steps @ BINS.Q.T))[0], unfolding(3) @ steps)


def test_windows_give_the_mean_estimate_and_bins_below_the_cut_spoil_nothing():
    noisy = PARALLEL + (ELL < 25) * np.random.default_rng(0).normal(-1e-3, 1e-3, LMAX + 1)
    calibration, cl = calibration_for(1, noisy), stack_spectra(to_cl(toy_spectra()), 1, LMAX)
    estimator = BinnedEstimator(calibration, BINS)
    assert estimator.constrained[0, 0].tolist() == [False] + [True] * 5
    estimate = estimator.estimate(mean_pseudo(calibration, cl))
    np.testing.assert_allclose(estimate, estimator.predict(cl))
    clean = BinnedEstimator(calibration_for(1, PARALLEL), BINS)
    np.testing.assert_allclose(estimator.estimate(mean_pseudo(clean.calibration, cl)), clean.predict(cl), rtol=1e-9)


def test_the_parallel_scan_transfer_has_the_papers_closed_forms():
    speed, ell_c = np.radians(1) * np.cos(np.pi / 4), 50.9117
    ell = np.arange(2001)
    sharp = transfer.parallel_scan_transfer(lambda f: 1.0 * (f >= 0.1), speed, 2000)
    np.testing.assert_allclose(sharp[1:], 1 - 2 / np.pi * np.arcsin(np.minimum(1, ell_c / ell[1:])), atol=1e-3)
    smooth = transfer.parallel_scan_transfer(lambda f: 1 - np.exp(-((f / 0.1) ** 2) / 2), speed, 2000)
    assert smooth[3] == pytest.approx(3 / 32 * (3 / ell_c) ** 4, rel=0.01)
    assert smooth[2000] == pytest.approx(1 - (8**0.5 - 1) / np.pi**0.5 * ell_c / 2000, abs=1e-4)


@pytest.mark.parametrize("first_guess", [None, PARALLEL**1.2])
def test_the_residual_form_finds_f_where_the_printed_one_smears_the_peaks(first_guess):
    calibration = calibration_for(1, PARALLEL)
    cl = stack_spectra(to_cl(toy_spectra()), 1, LMAX) * (1 + 0.5 * np.sin(ELL / 15))
    pseudo, power = Average.exact(mean_pseudo(calibration, cl)), calibration.beam_power[0] * cl

    def error(form):
        solved = transfer.solve_transfer(pseudo, calibration.coupling, power, first_guess=first_guess, form=form)
        return np.abs(solved.mean[0, 0] / np.maximum(PARALLEL, 1e-9) - 1)[75:220].max()

    assert error("residual") < 0.01
    assert error("printed") > 0.05


def test_with_the_remainder_no_bin_is_biased_however_f_is_smoothed():
    calibration, cl = calibration_for(1, PARALLEL), stack_spectra(to_cl(toy_spectra()), 1, LMAX)
    pseudo, power = Average.exact(mean_pseudo(calibration, cl)), calibration.beam_power[0] * cl
    smooth = transfer.solve_transfer(pseudo, calibration.coupling, power, smoothing=200, iterations=0)
    left = transfer.remainder(pseudo, smooth, calibration.coupling, power)
    without, exact = (
        BinnedEstimator(replace(calibration, responses=(Response(smooth, r),)), BINS) for r in (None, left)
    )
    np.testing.assert_allclose(exact.estimate(pseudo.mean), exact.predict(cl), rtol=1e-9)
    assert np.abs(without.estimate(pseudo.mean) - without.predict(cl)).max() > 30


def test_power_scattered_far_in_ell_does_not_bias_te():
    """A filter turns a little of each spectrum's total power into white noise."""
    calibration, cl = calibration_for(3), stack_spectra(to_cl(toy_spectra()), 3, LMAX)
    coupling, beam_power = calibration.coupling, calibration.beam_power[0]

    def observed(spectra):
        white = 2e-6 * (beam_power * spectra) @ (2 * ELL + 1)
        return transfer.unfiltered_mean(coupling, beam_power * spectra + white[:, None])

    probes = Probes(coupling, probe_amplitudes(cl), te_correlation(cl), None, calibration.beams[0])
    even = outer(probes.amplitudes, probes.amplitudes)
    odd = np.where(probes.te.any(axis=1)[:, None], probes.te, even)
    full = measure_response(probes, np.array([observed(even), observed(odd)]), beam_power, form="residual")
    sky = cl * np.array([1, 0.7, 1, 1, 1, 1])[:, None]

    def bias(response):
        estimator = BinnedEstimator(replace(calibration, responses=(response,)), BINS)
        estimate = estimator.estimate(observed(unfolding(3) @ sky).sum(axis=0)[None])
        return np.abs(estimate - estimator.predict(sky))[0, 1].max()

    assert bias(full) < 1e-6
    assert bias(Response(full.transfer, full.remainder)) > 1


@pytest.mark.parametrize("nfields", [1, 3])
def test_power_scattered_far_in_ell_is_in_the_windows_for_any_smooth_sky(nfields):
    """A filter spreads the power near ell 60 over all ell, and T's into B too."""
    calibration, cl = calibration_for(nfields), stack_spectra(to_cl(toy_spectra(bb=1)), nfields, LMAX)
    coupling, beam_power = calibration.coupling, calibration.beam_power[0]

    def observed(spectra):
        white = 1e-4 * (beam_power * spectra) @ ((2 * ELL + 1) * np.exp(-(((ELL - 60) / 50) ** 2)))
        pseudo = transfer.unfiltered_mean(coupling, beam_power * spectra + white[:, None])
        pseudo[0, -1] += 1e-4 * white[0]
        return pseudo

    probes = Probes(coupling, probe_amplitudes(cl), te_correlation(cl) if nfields == 3 else None, None, None)
    even = outer(probes.amplitudes, probes.amplitudes)
    odd = even if nfields == 1 else np.where(probes.te.any(axis=1)[:, None], probes.te, even)
    local = measure_response(probes, np.array([observed(even), observed(odd)]), beam_power, form="residual")
    split = np.array([[observed(even * each) for each in range_profiles(8, LMAX)]] * 2)
    full = replace(local, ranges=measure_ranges(probes, split, beam_power, local.te_weight))

    def bias(response, sky):
        estimator = BinnedEstimator(replace(calibration, responses=(response,)), BINS)
        pseudo = observed(unfolding(nfields) @ sky).sum(axis=0)[None]
        modelled = response.pseudo(coupling, beam_power, unfolding(nfields) @ sky).mean[None]
        np.testing.assert_allclose(estimator.estimate(modelled), estimator.predict(sky), rtol=1e-8, atol=1e-8)
        return np.abs((modelled - pseudo) @ BINS.P.T)[0, :: nfields + 1].max(axis=1)

    assert np.all(bias(full, cl) < 1e-6)
    assert np.all(bias(full, tilted_spectra(cl)) < bias(local, tilted_spectra(cl)) / 30)


@pytest.mark.parametrize("careful", [False, True])
def test_bins_with_no_power_of_their_own_do_not_bend_the_fiducial(careful):
    """The map stops at ell 48, so the last bins hold only the scatter of what leaks through the mask."""
    ell, npix, rng = np.arange(65), 12 * 32**2, np.random.default_rng(0)
    window = Window.from_map(1.0 * (np.abs(healpy.pix2vec(32, np.arange(npix))[2]) > 0.35))
    coupling, cl = (
        coupling_of(*[WindowedField(window, 64)] * 2),
        to_cl({"TT": 1000.0 + 0 * ell})["TT"],
    )
    responses, noise = (Response.unfiltered(1, 64),), Average.exact(np.zeros((1, 1, 65)))
    calibration = Calibration(("a",), ((0, 0),), coupling, window.fsky, np.ones((1, 1, 65)), responses, noise)
    estimator = BinnedEstimator(calibration, fiducial_bins(coupling.blocks[0]))
    for _ in range(4):
        alm = healpy.map2alm(rng.normal(size=npix) * np.sqrt(npix / 4 / np.pi), lmax=48, iter=0)
        sky = healpy.alm2map(healpy.almxfl(alm, np.sqrt(cl[:49])), 32)
        estimate = estimator.estimate(healpy.anafast(sky * window.to_map(), lmax=64, iter=0)[None, None])
        fitted = estimator.predict(smooth_fiducial(Target(estimator, estimate, careful), cl[None]))
        assert_consistent(((fitted - estimate) / (1000 * np.sqrt(2 / estimator.dof)))[0, 0, :10])


def test_more_iterations_do_not_grow_ripples():
    calibration, cl = calibration_for(1, PARALLEL), stack_spectra(to_cl(toy_spectra()), 1, LMAX)
    full_sky = Coupling.of_one_window(np.eye(LMAX + 1)[None])  # which smooths nothing itself
    power, ripples = calibration.beam_power[0] * cl, np.random.default_rng(0).normal(0, 0.01, LMAX + 1)
    pseudo = Average.exact((power * (1 + ripples))[None])
    solved = transfer.solve_transfer(pseudo, full_sky, power, iterations=100)
    assert np.abs(solved.mean[0, 0, 2:] - 1).max() <= np.abs(ripples).max()


def test_group_deviations_give_the_error_of_the_mean():
    average = Average.of(np.random.default_rng(0).normal(size=(100, 4000)))
    assert_consistent([(np.mean(average.error**2) * 100 - 1) / np.sqrt(2 / 31 / 4000)])


def test_analytic_errors_are_knoxs():
    calibration = calibration_for(3, 0.7)
    estimator, total = (
        BinnedEstimator(calibration, BINS),
        np.array([[9, 2, 0, 2, 4, 0, 0, 0, 1.0]])[..., None] * np.ones(6),
    )
    dof = (2 * BINS.centres + 1) * np.diff(BINS.edges) * calibration.mode_fraction * 0.7
    expected = {"TT": 2 * 81, "TE": 36 + 4, "TB": 9, "EE": 32, "EB": 4, "BB": 2}
    for each in every_spectrum(calibration):
        variance = analytic_variance(estimator, total, each.weights)
        np.testing.assert_allclose(variance, expected[each.spectrum] / dof)


def test_splits_of_unequal_noise_leave_a_positive_variance_where_the_sky_is_negative():
    """Their factor is under 1, and takes away a part of the noise's variance, which can exceed that of the total."""
    calibration = replace(calibration_for(1, noise=2e-4), split_factors=np.array([0.6]))
    estimator = BinnedEstimator(calibration, BINS)
    noise, dof = estimator.held_noise[0, 0], estimator.dof[0, 0]
    for total, expected in ((2.0, 2.0**2 - 0.4), (1.0, 0.6), (0.5, 0.6 * 0.5**2)):  # in units of the noise
        variance = analytic_variance(estimator, total * estimator.held_noise, np.ones((1, 1)))
        np.testing.assert_allclose(variance, 2 * expected * noise**2 / dof)


@pytest.mark.parametrize("careful", [False, True])
def test_the_fiducial_follows_the_estimate_and_stays_positive_where_that_does_not(careful):
    calibration = calibration_for(1, PARALLEL, noise=2e-4)
    estimator = BinnedEstimator(calibration, fiducial_bins(calibration.coupling.blocks[0]))
    theory, truth = (stack_spectra(to_cl(toy_spectra(tilt=tilt)), 1, LMAX) for tilt in (0, -1.5))
    estimate = 40 * estimator.predict(truth)
    estimate[..., -2:] = -estimator.noise[..., -2:] / 20
    fiducial = smooth_fiducial(Target(estimator, estimate, careful), theory)
    assert np.all(fiducial[:, 2:] > 0)
    measured = estimator.constrained & (estimator.bins.centres < 150)
    sigma = (estimate + estimator.noise) * np.sqrt(2 / estimator.dof)
    assert np.all(np.abs(estimator.predict(fiducial) - estimate)[measured] < sigma[measured])
    scaled = smooth_fiducial(Target(estimator, 3 * estimator.predict(theory), careful), theory)
    np.testing.assert_allclose(scaled, 3 * theory, rtol=0.01)


def test_the_pte_ranks_the_data_among_realisations_each_left_out_in_turn():
    rng = np.random.default_rng(0)
    realisations, data = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 4)), rng.normal(size=4) / 3

    def chi2(point, others):
        offset = point - others.mean(axis=0)
        return offset @ np.linalg.solve(np.cov(others.T), offset)

    scores = np.array([chi2(row, np.delete(realisations, index, 0)) for index, row in enumerate(realisations)])
    for point in (data, *(1.01 * realisations[:5])):
        expected = chi2(point, realisations)
        assert chi2_and_pte(point, realisations) == pytest.approx((expected, (1 + np.sum(scores >= expected)) / 31))
