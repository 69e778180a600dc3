"""The section `fits`: what is refused as the config is read, and what its stage `fit_plan` refuses."""

import sys

import pytest
import yaml

from cmbmaster.config.fits import CalibrationName, ForegroundName, FormName, Prior
from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.job import Inputs, Output
from cmbmaster.likelihood.calibration import KINDS
from cmbmaster.likelihood.foregrounds import BUILT_IN
from cmbmaster.likelihood.likelihood import FORMS
from cmbmaster.stages import fit_plan
from cmbmaster.store.stores import Store
from support import merged

COMMON = {"sky": {"nside": 64, "fields": "TQU"}, "binnings": {"b": {"edges": [20, 40, 60, 80, 100]}}}
MAPS = COMMON | {"data": {"maps": {f"f{ghz}": {"file": "a.fits", "frequency_ghz": ghz} for ghz in (95, 150, 220)}}}
UNKNOWN = COMMON | {"data": {"maps": {"a": {"file": "a.fits"}, "b": {"file": "b.fits"}}}}
SAMPLES = COMMON | {
    "data": {"simulate": {"scan": {"kind": "balloon"}}},
    "detectors": {"A": {}},
    "splits": {"odd": {"time": "odd"}, "even": {"time": "even"}},
}
BB = "bands: [{spectra: [BB]}], cosmology: [r]"


def config_with(fit, base=MAPS):
    return parse_config(merged(base, {"fits": {"r": yaml.safe_load(f"{{{fit}}}")}}))


@pytest.mark.parametrize(
    ("fit", "base", "message"),
    [
        ("cosmolgy: [r]", MAPS, "fits.r.cosmolgy: unknown key; did you mean 'cosmology'"),
        ("cosmology: [A_len]", MAPS, "fits.r: cosmology: no parameter 'A_len'; did you mean 'A_lens'"),
        ("foregrounds: [dust, sync]", MAPS, "fits.r.foregrounds.1: no foreground 'sync'; did you mean 'synchrotron'"),
        ("foregrounds: [{plugn: 'a:b'}]", MAPS, "fits.r.foregrounds.0.plugn: unknown key; did you mean 'plugin'"),
        ("bands: [{spectra: [BBB]}]", MAPS, "fits.r.bands.0.spectra.0: no spectrum 'BBB'; did you mean 'BB'"),
        ("bands: [{ell_min: 30}]", MAPS, "fits.r.bands.0.ell_min: unknown key; did you mean 'lmin'"),
        ("bands: [{maps: [150]}]", MAPS, "fits.r.bands.0.maps: no map '150'; did you mean 'f150'"),
        ("bands: [{pairs: [[f95, f221]]}]", MAPS, "fits.r.bands.0.pairs: no map 'f221'; did you mean 'f220'"),
        ("bands: [{spectra: BB}]", MAPS | {"sky": {"nside": 64}}, "fits.r.bands.0.spectra: BB needs sky.fields: TQU"),
        ("calibration: {f15: [gain]}", MAPS, "fits.r.calibration: no map 'f15'; did you mean 'f150'"),
        (
            "calibration: {f150: [angle]}",
            MAPS,
            "fits.r.calibration.f150.0: no calibration 'angle'; did you mean 'angle_deg'",
        ),
        ("window: observd", MAPS, "fits.r.window: no window 'observd'; did you mean 'observed'"),
        ("binning: wide", MAPS, "fits.r.binning: no binning 'wide'; there is b"),
        ("form: hamimeche", MAPS, "fits.r.form: no form 'hamimeche'; did you mean 'hamimeche_lewis'"),
        ("priors: {r: [0, 1]}", MAPS, r"fits.r.priors.r: give a number, \{min: 0, max: 1\} for a range"),
        ("priors: {dust.beta: {sigm: 1}}", MAPS, "fits.r.priors.dust.beta.sigm: unknown key; did you mean 'sigma'"),
        ("camb: {nt: 0.1}", MAPS, "fits.r: camb .* remove it"),
        ("trial: 1", MAPS, "fits.r: trial: one realisation"),
        ("foregrounds: [dust], frequency_ghz: 150", MAPS, "fits.r.frequency_ghz is for time-ordered data"),
        ("foregrounds: [dust]", UNKNOWN, "fits.r.foregrounds: dust cannot be told from the CMB .* one frequency"),
        ("foregrounds: [dust]", SAMPLES, "fits.r.foregrounds: time-ordered data have one frequency, at which dust"),
    ],
)
def test_a_wrong_fit_is_refused_as_the_config_is_read(fit, base, message):
    with pytest.raises(InputError, match=message):
        config_with(fit, base)


def test_a_prior_is_a_number_a_name_or_a_mapping():
    """Snakemake's reader, like this one, leaves 1e-3 as text."""
    fit = config_with("priors: {a: 1e-3, b: 2, c: dust.beta, d: {max: 1e-2}, e: {}}").fits["r"]
    assert fit.priors == {"a": 0.001, "b": 2.0, "c": "dust.beta", "d": Prior(max=0.01), "e": Prior()}


def test_the_config_knows_the_names_that_the_model_has():
    for words, known in ((ForegroundName, BUILT_IN), (CalibrationName, KINDS), (FormName, FORMS)):
        assert set(words.__args__) == set(known)


def planned(config, folder, realisations=300):
    """Run the stage `fit_plan` by itself, and return its store's attributes."""
    fit, files = config.all_fits["r"], UserFiles({}, [str(folder)])
    edges = config.all_binnings[fit.binning].edges_to(config.lmax)
    settings = fit_plan.Settings("r", fit, config.axes, config.maps, True, 1, edges, realisations)
    fit_plan.run(Inputs({"instrument": []}, files), settings, Output(folder / "plan.zarr", {}, {}, files))
    return Store(folder / "plan.zarr").attrs


@pytest.mark.parametrize(
    ("fit", "base", "message"),
    [
        (f"{BB}, foregrounds: [dust], frequency_ghz: 150", SAMPLES, "dust cannot be told from the CMB with one freq"),
        ("bands: [{spectra: [BB], maps: [f150]}], foregrounds: [dust]", MAPS, "with one frequency.* 150 GHz"),
        (f"{BB}, foregrounds: [tsz]", MAPS, "tsz.amplitude changes none of the bands"),
        ("calibration: {coadd: [gain]}", SAMPLES, "cannot tell amplitude and coadd.gain apart"),
        (f"{BB}, foregrounds: [dust], priors: {{dust.bta: 1.5}}", MAPS, "Did you mean dust.beta"),
        ("cosmology: []", MAPS, "no free parameter"),
        ("bands: [{lmin: 90}]", MAPS, "no constrained band .* from 20 to 99"),
        ("bands: [{pairs: [[coadd, odd]]}]", SAMPLES, "no bands of coadd × odd"),
        ("bands: [{spectra: [TE]}], form: hamimeche_lewis", MAPS, "form: hamimeche_lewis needs auto-spectra"),
        ("bands: [{spectra: [TT]}], form: chi2", MAPS, "form: chi2 describes one auto-spectrum"),
        ("foregrounds: [{plugin: 'builtins:dict'}]", MAPS, "the plugin builtins:dict failed: .* priors"),
    ],
)
def test_a_fit_that_no_data_could_serve_is_refused_without_any(fit, base, message, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))  # loading a plugin adds to it
    with pytest.raises(InputError, match=f"^fits.r: .*{message}"):
        planned(config_with(fit, base), tmp_path)


def test_a_covariance_needs_three_realisations_more_than_the_fit_has_bands(tmp_path):
    config = config_with(f"{BB}, foregrounds: [dust]")  # six pairs in four bins
    with pytest.raises(InputError, match=r"26 signal\+noise realisations are too few .* 24 bands.* to 27 at the very"):
        planned(config, tmp_path, 26)
    for realisations in (27, None):
        assert planned(config, tmp_path, realisations)["bands"].startswith("24 bands of BB")


def test_dust_that_is_known_from_elsewhere_can_be_fitted_at_one_frequency(tmp_path):
    priors = "priors: {dust.amplitude: {mean: 4, sigma: 1}, dust.beta: 1.6, dust.alpha: -0.4}"
    found = planned(config_with(f"{BB}, foregrounds: [dust], frequency_ghz: 150, {priors}", SAMPLES), tmp_path)
    assert found["bands"] == "4 bands of BB from ℓ = 20 to 99, of coadd"
    assert found["priors"] == {"r": "flat from 0 to 3", "dust.amplitude": "4 ± 1, from 0"}
    assert found["fixed"].items() >= {"dust.beta": 1.6, "A_lens": 1}.items()
