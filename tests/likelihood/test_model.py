"""The expectation of a fit's bands, against sums that are written out, and against fgspectra."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from fgspectra import frequency, power

from cmbmaster import Bandpowers, Fit, InputError
from cmbmaster.likelihood.feasibility import planned_labels, require_constrained
from cmbmaster.likelihood.model import Description
from cmbmaster.likelihood.theories import template_priors
from cmbmaster.spectra.components import ordered_spectra, reported_spectra
from cmbmaster.spectra.map_errors import DeclaredErrors, MapError
from likelihood.whole_skies import CMB, ELL, LENSING, TENSORS, THEORY, Sky, dust, synchrotron, to_cmb

GHZ = {"a": 40.0, "b": 150.0, "c": 280.0}
NINE = ordered_spectra(3)
EDGES = (30, 90, 150, 210)


def leaky():
    """Every spectrum of three maps, with windows that mix all nine at random. Returns the result and those."""
    labels = [
        (a, b, name)
        for a, b in combinations_with_replacement(GHZ, 2)
        for name in reported_spectra(3, same_map=a == b)
        for _ in range(3)
    ]
    windows = np.random.default_rng(0).uniform(0, 1e-3, (9, len(labels), len(ELL))) * (ELL > 1)
    bins = [(low, low + 59) for low in EDGES[:-1]] * (len(labels) // 3)
    by_name = dict(zip(NINE, windows, strict=True))
    count = len(labels)
    return Bandpowers.from_arrays(labels, np.ones(count), np.eye(count), by_name, bins=bins, windows_on="Dl"), windows


def matrix_of(spectra):
    """(field, field, ell) from Dl by name."""
    return np.array([[spectra.get(x + y, spectra.get(y + x, 0 * ELL)) for y in "TEB"] for x in "TEB"])


def test_the_model_is_the_sum_that_the_docs_give():
    result, windows = leaky()
    modes = np.array([0.02 * ELL / 300, 0.01 * np.cos(ELL / 40)])
    errors = [MapError(("b",), modes), MapError(("a", "c"), np.full((1, len(ELL)), 0.03), polarisation_only=True)]
    zeros = np.zeros((len(result),) * 2)
    known = {"fiducial": result.Dl, "noise": 0 * result.Dl, "dof": 100 * result.Dl}
    result = replace(result, **known, added_covariance=zeros, declared_errors=DeclaredErrors(errors, zeros))
    fit = Fit(
        result,
        cosmology=["amplitude", "r", "A_lens"],
        foregrounds=["dust", "synchrotron"],
        frequencies=GHZ,
        calibration={"a": ["gain", "angle_deg"], "b": ["polarisation_efficiency", "angle_deg"]},
        priors={"dust.decorrelation": {}, "dust.beta_T": {}, "dust.amplitude_TB": 3.0, "dust.temperature_k": 22},
        form="gaussian",
        **THEORY,
    )
    rng = np.random.default_rng(1)
    v = {name: rng.uniform(0.6, 1.4) for name in fit.names}
    v |= {name: -rng.uniform() for name in fit.names if "alpha" in name}
    v |= {"a.angle_deg": 7, "b.angle_deg": -4, "synchrotron.beta": -3, "dust.decorrelation": 0.9}

    x = np.maximum(ELL, 1) / 80

    def laws(part):
        suffixes = {"BB": "", "EE": "_EE", "TT": "_TT", "TE": "_TE"}
        return {name: v[f"{part}.amplitude{end}"] * x ** v[f"{part}.alpha{end}"] for name, end in suffixes.items()}

    of_dust, of_synchrotron = matrix_of(laws("dust") | {"TB": 3 * x ** v["dust.alpha"]}), matrix_of(laws("synchrotron"))
    cmb = v["amplitude"] * matrix_of(CMB | {"BB": v["A_lens"] * LENSING + v["r"] * TENSORS})
    d = {name: dust(ghz, np.array([v["dust.beta_T"], v["dust.beta"], v["dust.beta"]]), 22) for name, ghz in GHZ.items()}
    s = {name: np.full(3, synchrotron(ghz, -3)) for name, ghz in GHZ.items()}

    def does(name):
        turn = np.exp(2j * np.radians(v.get(f"{name}.angle_deg", 0))) * v.get(f"{name}.polarisation_efficiency", 1)
        turn *= v["a+c.polarisation_efficiency"] if name != "b" else 1
        matrix = np.array([[1, 0, 0], [0, turn.real, -turn.imag], [0, turn.imag, turn.real]]) * v.get(f"{name}.gain", 1)
        return matrix[..., None] * (1 + (name == "b") * (v["b.beam_1"] * modes[0] + v["b.beam_2"] * modes[1]))

    expected = []
    for row, (a, b) in enumerate(zip(result.map_a, result.map_b, strict=True)):
        kept = 0.9 ** (np.log(GHZ[a] / GHZ[b]) / np.log(217 / 353)) ** 2
        sky = cmb + kept * np.outer(d[a], d[b])[..., None] * of_dust + np.outer(s[a], s[b])[..., None] * of_synchrotron
        both = np.outer(d[a], s[b]) + np.outer(s[a], d[b])
        sky += v["dust_synchrotron.correlation"] * both[..., None] * np.sqrt(of_dust * of_synchrotron)
        seen = np.einsum("xil,ijl,yjl->xyl", does(a), sky, does(b))
        expected.append(np.sum(seen.reshape(9, -1) * windows[:, row]))
    np.testing.assert_allclose(fit.predict(v), expected, rtol=1e-6)


def test_dust_in_ee_leaks_into_a_fit_of_bb():
    result, windows = leaky()
    fit = Fit(result, foregrounds=["dust"], frequencies=GHZ, bands=[{"spectra": ["BB"]}], **THEORY)
    values = {"amplitude": 0, "dust.amplitude": 5, "dust.alpha": 0, "dust.beta": 1.59}
    row = np.flatnonzero(result.spectrum == "BB")[-1]
    response = windows[NINE.index("BB"), row].sum() + 2 * windows[NINE.index("EE"), row].sum()
    assert fit.predict(values)[-1] == pytest.approx(5 * dust(280) ** 2 * response, rel=1e-6)


def test_a_bandpass_is_integrated_over():
    ghz = np.sort(np.random.default_rng(0).uniform(110, 190, 500))
    transmission = np.exp(-(((ghz - 150) / 25) ** 4)) * (1 + 0.2 * np.sin(ghz)) - 0.01
    weights = transmission * ghz**2 / to_cmb(ghz)
    emission = np.trapezoid(weights * dust(ghz), ghz) / np.trapezoid(weights, ghz)
    sky = Sky()
    fit = sky.fit(frequencies={"f095": 95, "f150": (ghz, transmission), "f220": 220})
    found = fit.predict(sky.truth) - fit.predict(sky.truth | {"dust.amplitude": 0})
    np.testing.assert_allclose(found[5:10] / found[:5], emission / dust(95), rtol=1e-6)


def test_small_scales_are_fgspectras():
    ghz, ell = np.array([90.0, 150, 220]), np.array([600, 1500, 3000, 4500, 6000])
    pairs = list(combinations_with_replacement(range(3), 2))
    windows = np.tile(ell[:, None] == np.arange(6001), (6, 1))
    labels = [(str(a), str(b), "TT") for a, b in pairs for _ in ell]
    bins = np.tile(ell, (2, 6)).T
    fit = Fit(
        Bandpowers.from_arrays(labels, np.ones(30), np.eye(30), windows, bins=bins, windows_on="Dl"),
        cosmology=[],
        spectrum={"TT": np.zeros(6001)},
        foregrounds=["sources", "cib", "tsz", "ksz"],
        frequencies={str(index): each for index, each in enumerate(ghz)},
    )
    amplitudes = {"sources": 3.0, "cib": 5.0, "tsz": 4.0, "ksz": 1.5}
    values = {f"{name}.amplitude": value for name, value in amplitudes.items()}
    values |= {"cib.poisson_amplitude": 7, "cib.beta": 2.1, "sources.beta": -2.6, "tsz_cib.correlation": 0.2}

    def template(name):
        return power.PowerSpectrumFromFile(power._get_power_file(name))(ell=ell, ell_0=3000)

    radio = frequency.PowerLaw()(nu=ghz, nu_0=150.0, beta=-2.6)
    cib = frequency.CIB()(nu=ghz, nu_0=150.0, temp=9.6, beta=2.1)
    sz = frequency.ThermalSZ()(nu=ghz, nu_0=150.0)
    poisson = ell * (ell + 1) / (3000 * 3001)
    expected = [
        (3 * radio[a] * radio[b] + 7 * cib[a] * cib[b]) * poisson
        + 5 * cib[a] * cib[b] * template("cib_Choi2020")
        + 4 * sz[a] * sz[b] * template("tsz_150_bat")
        + 1.5 * template("ksz_bat")
        - 0.2 * np.sqrt(20) * (sz[a] * cib[b] + sz[b] * cib[a]) * template("sz_x_cib")
        for a, b in pairs
    ]
    np.testing.assert_allclose(fit.predict(values), np.ravel(expected), rtol=2e-4)  # its CMB is 0.5 mK colder


def test_bands_are_the_union_of_the_entries():
    entries = [{"spectra": ["TE"], "pairs": [["b", "a"]], "lmax": 149}, {"spectra": "BB", "maps": ["c"], "lmin": 90}]
    bands = Fit(leaky()[0], bands=entries, **THEORY).bandpowers
    found = set(zip(bands.map_a, bands.map_b, bands.spectrum, bands.ell_min, strict=True))
    expected = {("a", "b", name, low) for name in ("TE", "ET") for low in (30, 90)}
    assert found == expected | {("c", "c", "BB", 90), ("c", "c", "BB", 150)}


BB, EE, OF_A = [{"spectra": ["BB"]}], [{"spectra": ["EE"]}], [{"spectra": ["BB"], "maps": ["a"]}]
EVERY_GAIN = {name: ["gain"] for name in GHZ}


@pytest.mark.parametrize(
    ("cosmology", "keywords", "message"),
    [
        (
            ["r"],
            {"foregrounds": ["dust"], "bands": [{"maps": ["b"]}]},
            "dust cannot be told from the CMB with one freq",
        ),
        (["r"], {"foregrounds": ["synchrotron"], "frequencies": dict.fromkeys(GHZ, 90)}, "are at 90 GHz"),
        (["r"], {"foregrounds": ["dust"], "frequencies": {"a": 90}}, "b, c has none"),
        (["r"], {"foregrounds": ["dust"], "frequencies": GHZ | {"a": 9e10}}, "a: it is not between 1 and 5000 GHz"),
        (["r"], {"foregrounds": ["dust", "dust"]}, "List each foreground once"),
        (["r"], {"foregrounds": ["dirt"]}, "'dirt' is not one of dust"),
        (["r"], {"foregrounds": ["tsz"], "bands": BB}, "tsz.amplitude changes none of the bands"),
        (["r"], {"calibration": {"a": ["angle_deg"]}, "bands": EE}, "a.angle_deg changes none"),
        (["r"], {"calibration": {"d": ["gain"]}}, "'d' is not among the maps"),
        (["r"], {"calibration": {"a": ["angle"]}}, "not a list of any of gain"),
        (["amplitude"], {"calibration": {"a": ["gain", "polarisation_efficiency"]}, "bands": OF_A}, "and a.gain apart"),
        (["amplitude"], {"calibration": EVERY_GAIN}, "tell amplitude, a.gain, b.gain and c.gain apart"),
        (["amplitude", "r", "A_lens"], {"bands": BB}, "tell amplitude and A_lens apart"),
        (["r", "A_lens"], {"bands": [{"spectra": ["BB"], "lmax": 89}]}, "tell r and A_lens apart"),
        (["r"], {"bands": [{"lmin": 200}]}, r"bands\[0\]: no constrained band"),
        (["r"], {"bands": [{"spectrum": ["BB"]}]}, "not a mapping with any of spectra"),
        (["r"], {"priors": {"R": 0}}, "no parameter 'R'"),
        (["r"], {"priors": {"r": {"min": 1, "max": 0}}}, "r: min is 1 and max is 0"),
        (["r"], {"priors": {"r": {"mean": 0.1}}}, "both mean and sigma"),
        (["r"], {"priors": {"r": [0, 1]}}, "is not a prior"),
        (["r"], {"priors": {"a.gain": "b.gain", "b.gain": "a.gain"}}, "can only equal each other"),
        (["r"], {"prior_correlations": {("r", "a.gain"): 0.5}}, "two of the Gaussian priors"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_from_its_labels_alone(cosmology, keywords, message):
    description = Description(**({"frequencies": GHZ} | keywords))
    with pytest.raises(InputError, match=message):
        require_constrained(planned_labels(list(GHZ), 3, EDGES), description, template_priors(cosmology))


KNOWN_DUST = {"dust.amplitude": {"mean": 4, "sigma": 1}, "dust.beta": 1.6}


@pytest.mark.parametrize(
    ("cosmology", "keywords"),
    [
        (["r", "A_lens"], {"foregrounds": ["dust", "synchrotron"], "bands": BB}),
        (["r"], {"foregrounds": ["dust"], "bands": [{"spectra": ["BB"], "maps": ["b"]}], "priors": KNOWN_DUST}),
        (["amplitude", "r", "A_lens"], {"foregrounds": ["dust", "synchrotron", "sources"]}),
        (["amplitude"], {"foregrounds": ["sources", "cib", "tsz", "ksz"], "bands": [{"spectra": ["TT"]}]}),
        (["amplitude"], {"calibration": EVERY_GAIN, "priors": {"b.gain": {"mean": 1, "sigma": 0.01}}}),
        (["r"], {"calibration": {name: ["angle_deg", "gain", "polarisation_efficiency"] for name in GHZ}}),
    ],
)
def test_a_fit_that_can_work_is_not_refused(cosmology, keywords):
    labels = planned_labels(list(GHZ), 3, range(30, 3000, 300))
    assert cosmology[0] in require_constrained(
        labels, Description(frequencies=GHZ, **keywords), template_priors(cosmology)
    )
