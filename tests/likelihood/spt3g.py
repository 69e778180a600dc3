"""SPT-3G's TT, TE and EE of 2018 (Balkenhol et al. 2023) as a `Fit`.

The CMB, the windows, the gains, the efficiencies and the correlated priors are the package's. SPT's foregrounds have
other templates, pivots and frequencies than the built-in ones, so they are a user's component, as are the aberration
and the super-sample lensing.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from pathlib import Path

import numpy as np
import yaml
from scipy import constants

from cmbmaster import Bandpowers, Fit

MAPS = ("90", "150", "220")
ELL = np.arange(3201)
TO_CL = np.where(ELL > 1, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)
EDGES = np.r_[300:2000:50, 2000:3001:100]
LCDM = ["H0", "ombh2", "omch2", "tau", "logA", "ns"]
ABERRATION = -0.0004826
CALIBRATIONS = [f"{name}.{kind}" for kind in ("gain", "polarisation_efficiency") for name in MAPS]


def x_of(ghz, kelvin=2.72548):
    return constants.h * 1e9 * ghz / (constants.k * kelvin)


def grey_body(ghz, beta, kelvin):
    """(point, map) in CMB units, and 1 at 150 GHz."""

    def law(nu):
        return nu ** (beta[:, None] - 1) / np.expm1(x_of(nu, kelvin)) * np.sinh(x_of(nu) / 2) ** 2

    return law(ghz) / law(150.0)


def outer(amplitude, emission):
    return amplitude[:, None, None] * emission[..., :, None] * emission[..., None, :]


@dataclass(frozen=True)
class Spt:
    """The files in a `folder`. As a component, it is all that SPT adds to the CMB."""

    folder: Path
    aberration: float = ABERRATION

    def read(self, name):
        return yaml.safe_load((self.folder / f"{name}.yaml").read_text())

    @cached_property
    def description(self):
        return self.read("SPT3G_2018_TTTEEE")

    @cached_property
    def frequencies(self):
        return {kind: np.array(list(ghz.values()), float) for kind, ghz in self.read("effective_frequencies").items()}

    @cached_property
    def arrays(self):
        return {**np.load(self.folder / "bandpowers.npz"), **np.load(self.folder / "templates.npz")}

    @cached_property
    def test_cl(self):
        columns = np.pad(self.arrays["test_spectrum"], ((2, 0), (0, 0))).T
        return dict(zip(("TT", "TE", "EE"), columns[1:4] * TO_CL, strict=True))

    @cached_property
    def test_values(self):
        """The point of expected.yaml, less its cosmology. SPT divides the model by its calibrations."""
        given = self.read("expected")["param_values"]
        values = {name: given[name] for name in self.priors(None)}
        for name in MAPS:
            values[f"{name}.gain"] = 1 / given[f"Tcal{name}"]
            values[f"{name}.polarisation_efficiency"] = given[f"Tcal{name}"] / given[f"Ecal{name}"]
        return values

    def priors(self, survey):
        priors = {}
        for prior in self.description["priors"][1:-1]:
            name = prior["par_names"]
            priors[name] = {"mean": prior["central_value"], "sigma": prior["prior_std"]}
            if name in ("TT_tSZ_Amp", "TT_kSZ_Amp", "TT_CIBClustering_Amp"):
                priors[name]["min"] = 0
        return priors

    def terms(self, values, survey):
        ell, ghz, ones = survey.ell, self.frequencies, np.ones((3, 3))
        for name, cl in self.test_cl.items():  # both are under 1e-3 of the CMB, so one spectrum serves for all
            slope = (ELL[2:] * np.gradient(cl[2:]) / TO_CL[2:])[ell - 2]
            kappa = values["Kappa"][:, None]
            yield name, ones, -kappa * (slope + 2 * cl[ell] / TO_CL[ell]) - self.aberration * slope

        for name in ("TT", "EE"):
            pairs = [[sorted((a, b), key=int) for a in MAPS] for b in MAPS]
            power = [[values[f"{name}_Poisson_{a}x{b}"] for a, b in row] for row in pairs]
            yield name, np.transpose(power), (ell / 3000) ** 2

        for name, dust in (("TT", "TT_GalCirrus"), ("TE", "TE_PolGalDust"), ("EE", "EE_PolGalDust")):
            centres = ghz["cirrus" if name == "TT" else "polarised_galactic_dust"]
            power = outer(values[f"{dust}_Amp"], grey_body(centres, values[f"{dust}_Beta"], 19.6))
            yield name, power, np.exp((values[f"{dust}_Alpha"][:, None] + 2) * np.log(ell / 80))

        tsz_shape, ksz_shape = (self.arrays[name][ell, 1] / self.arrays[name][3000, 1] for name in ("tsz", "ksz"))
        cib_shape = (ell / 3000) ** 0.8
        x = x_of(np.append(ghz["tSZ"], 143))
        tsz = x / np.tanh(x / 2) - 4
        tsz, cib = tsz[:3] / tsz[3], grey_body(ghz["CIB"], values["TT_CIBClustering_Beta"], 25)
        yield "TT", outer(values["TT_tSZ_Amp"], tsz), tsz_shape
        yield "TT", outer(values["TT_CIBClustering_Amp"], cib), cib_shape
        yield "TT", outer(values["TT_kSZ_Amp"], ones[0]), ksz_shape
        mean = values["TT_tSZ_CIB_Corr_Amp"] * np.sqrt(values["TT_tSZ_Amp"] * values["TT_CIBClustering_Amp"])
        one_way = -mean[:, None, None] * cib[:, :, None] * np.abs(tsz)
        yield "TT", one_way + one_way.mT, np.sqrt(tsz_shape * cib_shape)

    def bandpowers(self, covariance):
        """The 728 bands. Their TE between two maps is the mean of TE and ET."""
        files, labels, bins, rows = np.load(self.folder / "windows.npz"), [], [], []
        for a, b in combinations_with_replacement(MAPS, 2):
            for name in ("TT", "TE", "EE"):
                window = np.pad(files[f"{name}_{a}x{b}"][:, 1:].T, ((0, 0), (2, 0)))
                rows.append(window)
                labels += [(a, b, name)] * len(window)
                bins += list(zip(EDGES[:-1] + 1, EDGES[1:], strict=True))[-len(window) :]
        own, spectrum = np.vstack(rows), np.array(labels)[:, 2:]
        windows = {name: own * (spectrum == name) for name in ("TT", "EE")}
        windows |= dict.fromkeys(("TE", "ET"), own * (spectrum == "TE") / 2)
        return Bandpowers.from_arrays(
            labels, self.arrays["bandpowers"], covariance, windows, bins=bins, windows_on="Dl"
        )

    @cached_property
    def covariance(self):
        """SPT's adds the beams' errors in proportion to the model, which here is that of expected.yaml."""
        plain = self.bandpowers(self.arrays["covariance"])
        model = Fit(plain, cosmology=[], spectrum=self.test_cl, **self.options()).predict(self.test_values)
        return self.arrays["covariance"] + self.arrays["beam_correlation"] * np.outer(model, model)

    def options(self, *, relative=False):
        """The keywords of `Fit` but the theory's. With `relative`, the calibrations are those over that of 150 GHz."""
        # To first order a gain is 2 - Tcal, and an efficiency 1 + Tcal - Ecal.
        change = np.kron([[-1, 0], [1, -1]], np.eye(3))
        if relative:
            change = np.kron(np.eye(2), np.eye(3) - np.eye(3)[1]) @ change
        covariance = change @ np.loadtxt(self.folder / "cal_covariance.txt") @ change.T
        free = {name: index for index, name in enumerate(CALIBRATIONS) if covariance[index, index] > 0}
        sigma = np.sqrt(np.diag(covariance))
        return {
            "foregrounds": [self],
            "frequencies": {name: float(name) for name in MAPS},
            "priors": {name: {"mean": 1, "sigma": sigma[index]} for name, index in free.items()},
            "prior_correlations": {
                (a, b): covariance[free[a], free[b]] / sigma[free[a]] / sigma[free[b]] for a, b in combinations(free, 2)
            },
        }

    def fit(self, *, relative=False, **theory):
        """The fit of ΛCDM with SPT's prior on tau, or of another `theory`."""
        options = self.options(relative=relative)
        if "spectrum" not in theory:
            options["priors"]["tau"] = {"mean": 0.054, "sigma": 0.0074}
        return Fit(self.bandpowers(self.covariance), **options, **({"cosmology": LCDM} | theory))
