"""The same slips, put to the workflow and to the library, get the same verdicts."""

import re
import warnings
from dataclasses import dataclass, field, replace

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster import InputError
from cmbmaster.store.stores import Store
from support import run_here

NSIDE, LMAX, EDGES = 16, 32, [2, 8, 14, 20, 26]
NPIX, ELL = 12 * NSIDE**2, np.arange(LMAX + 1)
X, Y, Z = healpy.pix2vec(NSIDE, np.arange(NPIX))
SMOOTH = np.clip((Z + 0.8) / 0.8, 0, 1) ** 2
PITTED = 1.0 * (np.abs(Z) > 0.3) * (np.random.default_rng(7).random(NPIX) > 0.1)
THEORY = 2000 * np.pi * (ELL > 1) / np.maximum(ELL * (ELL + 1), 1)
REFUSED = "refused"


def drawn_sky():
    (ell, m), (real, imaginary) = healpy.Alm.getlm(LMAX), np.random.default_rng(0).normal(size=(2, 561))
    return healpy.alm2map(np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * np.sqrt(THEORY[ell]), NSIDE)


SKY = drawn_sky()
NOISE = np.random.default_rng(1).normal(size=(4, NPIX))
SPLITS = list(SKY + 60 * NOISE)


@dataclass
class Data:
    """One analysis, in terms that both the workflow and the library have. `maps` are several if they are splits."""

    maps: list = field(default_factory=lambda: [SKY])
    mask: np.ndarray = field(default_factory=SMOOTH.copy)
    edges: list = field(default_factory=EDGES.copy)
    theory: np.ndarray = field(default_factory=THEORY.copy)
    rms_uk: float | None = None
    fwhm_arcmin: float = 0.0
    beam: np.ndarray | None = None
    beam_modes: np.ndarray | None = None
    apodise_deg: float = 0.0

    def config(self, folder):
        def written(name, values):
            healpy.write_map(folder / name, values, dtype=float, column_units="uK" if name != "mask.fits" else None)
            return name

        def table(name, columns, header):
            np.savetxt(folder / name, np.column_stack([ELL, *columns]), header=header)
            return name

        files = [written(f"m{number}.fits", values) for number, values in enumerate(self.maps)]
        given = {"splits": files} if len(files) > 1 else {"file": files[0]}
        if self.rms_uk:
            given["noise"] = {"rms_uk": self.rms_uk}
        if self.fwhm_arcmin:
            given["beam"] = {"fwhm_arcmin": self.fwhm_arcmin}
        if self.beam is not None:
            given["beam"] = {"file": table("beam.txt", [self.beam], "ell bl"), "normalise": False}
        covariance = {"kind": "analytic"}
        if self.beam_modes is not None:
            modes = {"file": table("modes.txt", self.beam_modes, "ell mode0"), "kind": "relative"}
            covariance["instrument"] = [{"beam_modes": modes}]
        window = {"file": written("mask.fits", self.mask)}
        if self.apodise_deg:
            window["apodise_deg"] = self.apodise_deg
        theory = {"file": table("theory.txt", [self.theory], "ell TT"), "quantity": "Cl", "units": "uK2"}
        return {
            "sky": {"nside": NSIDE, "pixel_window": False, "spectrum": theory},
            "data": {"maps": {"map": given}},
            "windows": {"w": window},
            "binnings": {"b": {"edges": self.edges}},
            "covariance": covariance,
            "monte_carlo": {"fiducial": "theory", "noise": 64, "per_job": 64},
        }

    def in_workflow(self, folder):
        """The run's warnings, and then those of `rebin` in the same bins, which include the report's checks."""
        for message in run_here(self.config(folder), folder)[1]:
            warnings.warn(message, cmbmaster.InputWarning, stacklevel=1)
        cmbmaster.load(folder / "results/run").rebin(self.edges)

    def in_workspace(self):
        keys = {name: getattr(self, name) for name in ("rms_uk", "fwhm_arcmin", "beam", "beam_modes", "apodise_deg")}
        splits = len(self.maps) > 1
        given = cmbmaster.Field(
            self.maps if splits else self.maps[0], self.mask, splits=splits, pixel_window=False, **keys
        )
        cmbmaster.Workspace(given, theory={"TT": self.theory}).bandpowers(self.edges)

    def in_estimate(self):
        cmbmaster.estimate(
            self.maps[0], self.mask, self.edges, lmax=LMAX, fwhm_arcmin=self.fwhm_arcmin, pixel_window=False
        )


def outcome(action, *arguments):
    """`REFUSED`, or the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            action(*arguments)
        except InputError:
            return REFUSED
    return [str(each.message) for each in said if each.category is cmbmaster.InputWarning]


def failed_checks(messages):
    """The names of the checks among some warnings. The library calls the fiducial its theory."""
    titles = [re.match(r"([A-Z][\w+ ]+?)( \(\S+\))?: ", message) for message in messages]
    return {title[1].replace("Fiducial sky", "Theory") for title in titles if title}


# Each slip, words that its verdict must have, and whether `estimate` can be given it.
SLIPS = {
    "missing pixels": (Data(maps=[np.where(Z > 0.9, healpy.UNSEEN, SKY)]), REFUSED, True),
    "the map for the mask": (Data(mask=SKY), REFUSED, True),
    "narrow bins": (Data(mask=1.0 * (Z > 0.9), edges=list(range(2, 30))), REFUSED, True),
    "bins past lmax": (Data(edges=[2, 20, 40]), REFUSED, True),
    "no signal in the bins": (Data(fwhm_arcmin=3000, edges=[20, 26, 32]), REFUSED, True),
    "zeros for unobserved": (Data(maps=[SKY * (X > -0.5)]), "Constant regions", True),
    "an offset": (Data(maps=[SKY + 300], mask=PITTED), "Monopole and dipole", True),
    "noise left in": (Data(maps=[200 * NOISE[0]], mask=PITTED), "Power from beyond lmax", True),
    "ripples in the mask": (Data(mask=SMOOTH - 0.01 * (Z < -0.9)), "taken as zero", True),
    "a map in mK": (Data(maps=[SKY / 1000]), "units|in µK", True),
    "a useless taper": (Data(apodise_deg=1), "tapers almost nothing", False),
    "too much noise subtracted": (Data(maps=[SPLITS[0]], rms_uk=600), "Negative power", False),
    "noise in K": (Data(maps=[SPLITS[0]], rms_uk=60e-6), "as if in K", False),
    "noise in mK": (Data(maps=[SKY + 200 * NOISE[0]], rms_uk=0.2), "times the model's noise", False),
    "a theory too low": (Data(theory=THEORY / 5), "far from the estimate", False),
    "a negative theory": (Data(theory=-THEORY), REFUSED, False),
    "ell for the beam": (Data(beam=1.0 + ELL), REFUSED, False),
    "a negative beam": (Data(beam=-np.ones(LMAX + 1)), REFUSED, False),
    "beam errors in per cent": (Data(beam_modes=np.full((1, LMAX + 1), 2.0)), REFUSED, False),
    "a split twice": (Data(maps=[*SPLITS[:2], SPLITS[0]]), REFUSED, False),
    "a split in mK": (Data(maps=[SPLITS[0], SPLITS[1] / 1000]), REFUSED, False),
    "zeros in one split": (Data(maps=[SPLITS[0], SPLITS[1] * (X > -0.5)]), "Constant regions", False),
    "zeros in the first split": (Data(maps=[SPLITS[0] * (X > -0.8), *SPLITS[1:]]), "Constant regions", False),
    "a split's gain": (Data(maps=[1.5 * SPLITS[0], *SPLITS[1:]]), "Null tests", False),
    "the coadd among the splits": (Data(maps=[np.mean(SPLITS, axis=0), *SPLITS]), "Null tests", False),
    "uneven splits": (Data(maps=list(SKY + 30 * NOISE * (1.1 + Y) ** 2)), "Shape of the noise", False),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_gets_the_same_verdict(slip, tmp_path):
    data, verdict, suits_estimate = SLIPS[slip]
    of_workflow, of_workspace = outcome(data.in_workflow, tmp_path), outcome(data.in_workspace)
    outcomes = [of_workflow, of_workspace, outcome(data.in_estimate)] if suits_estimate else [of_workflow, of_workspace]
    if verdict == REFUSED:
        assert outcomes == [REFUSED] * len(outcomes)
        return
    for messages in outcomes:
        assert messages != REFUSED
        assert any(re.search(verdict, message) for message in messages), messages
    # Only the workflow has noise realisations, of which it may want more.
    assert failed_checks(of_workflow) - {"Enough noise realisations"} == failed_checks(of_workspace)


@pytest.mark.parametrize("data", [Data(), Data(maps=[SPLITS[0]], rms_uk=60), Data(maps=SPLITS)])
def test_sound_data_draw_no_word_from_either(data, tmp_path):
    assert outcome(data.in_workflow, tmp_path) == outcome(data.in_workspace) == []


def test_rebin_fails_the_checks_that_the_report_does(tmp_path):
    data = Data(maps=[1.5 * SPLITS[0] + 300, SPLITS[1] + 300], mask=PITTED, edges=[2, 12, 22, 33])
    config = data.config(tmp_path) | {"covariance": {}, "monte_carlo": {"fiducial": "theory", "signal_noise": 16}}
    run_here(config, tmp_path, until=("report",))
    run = cmbmaster.load(tmp_path / "results/run")
    reported = {
        check["name"] for check in Store(run.folder / "checks.zarr").attrs["checks"] if check["passed"] is False
    }
    assert reported >= {"Monopole and dipole", "Enough signal+noise realisations"}
    assert failed_checks(outcome(run.rebin, data.edges)) == failed_checks(f"{name}: " for name in reported)


def test_rebin_judges_the_maps_again_in_bins_that_the_run_did_not_have(tmp_path):
    data = Data(maps=[SKY + 150], mask=SMOOTH, edges=[14, 20, 26])
    assert outcome(data.in_workflow, tmp_path) == []
    found = failed_checks(outcome(cmbmaster.load(tmp_path / "results/run").rebin, EDGES))
    assert "Monopole and dipole" in found
    assert found == failed_checks(outcome(replace(data, edges=EDGES).in_workspace))


def test_other_maps_are_checked_as_a_fields_own_are():
    workspace = cmbmaster.Workspace(cmbmaster.Field(SPLITS, SMOOTH, splits=True, pixel_window=False))
    nested = [healpy.reorder(split, r2n=True) for split in SKY + NOISE]
    for maps, words in (([1.5 * SPLITS[0], *SPLITS[1:]], "Null tests"), (nested, "NESTED")):
        assert any(words in message for message in outcome(lambda maps=maps: workspace.bandpowers(EDGES, maps=maps)))
    with pytest.raises(InputError, match="Check their units"):
        workspace.bandpowers(EDGES, maps=[SPLITS[0] / 1000, *SPLITS[1:]], covariance=None)


def test_a_coadd_among_the_splits_is_named_before_any_covariance():
    with pytest.warns(cmbmaster.InputWarning, match="a mean of others"):
        cmbmaster.Field([*SPLITS, np.average(SPLITS, axis=0, weights=[1, 2, 3, 4])], SMOOTH, splits=True)


def test_two_fields_of_one_sky_are_null_tests_of_each_other():
    def said(gain):
        maps = gain * SKY + 20 * NOISE[0], SKY + 20 * NOISE[1]
        fields = [cmbmaster.Field(values, SMOOTH, rms_uk=20, pixel_window=False) for values in maps]
        return failed_checks(outcome(cmbmaster.Workspace(fields, theory={"TT": THEORY}).bandpowers, EDGES))

    assert "Null tests" in said(1.3) - said(1)


def test_warnings_point_to_the_users_own_line():
    with pytest.warns(cmbmaster.InputWarning) as said:
        cmbmaster.Workspace(cmbmaster.Field(SKY * (X > -0.5), SMOOTH, apodise_deg=1)).bandpowers(EDGES)
    assert {each.filename for each in said} == {__file__}


def test_a_pixel_window_is_not_given_as_an_array():
    with pytest.raises(InputError, match="pixel_window is True or False"):
        cmbmaster.estimate(SKY, SMOOTH, EDGES, pixel_window=np.ones(LMAX + 1))
