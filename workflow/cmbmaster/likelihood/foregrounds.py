"""The foregrounds. Each is a `Component`: some parameters, and terms that are a matrix between maps times a shape.

Amplitudes are Dl in µK² of CMB temperature, at a component's pivot in frequency and in ell.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.likelihood.priors import Held, Prior, Values
from cmbmaster.likelihood.survey import KELVIN_PER_GHZ, T_CMB_K, Survey, cmb_intensity
from cmbmaster.spectra.components import THEORY

# The name of a spectrum XY, a power (point, map, map) and a shape (point, ell). Their product is the Dl between X of
# the first map and Y of the second. Either may have no axis of points.
Term = tuple[str, NDArray, NDArray]

_AUTOS = ("BB", "EE", "TT")
_POSITIVE = Prior(min=0, start=1)
_SIGNED = Prior(start=0.1)
_CORRELATION = Prior(-1, 1, start=0.1)
_GALACTIC_ELL = 80.0
_SMALL_SCALE_ELL, _SMALL_SCALE_GHZ = 3000, 150.0


@runtime_checkable
class Component(Protocol):
    """Something in the maps besides the CMB."""

    def priors(self, survey: Survey) -> Mapping[str, Any]:
        """The default prior of each of its parameters, by names such as "dust.beta"."""

    def terms(self, values: Values, survey: Survey) -> Iterable[Term]:
        """Its spectra at some points, where every parameter of the fit has these `values`."""


def _outer(first: NDArray, second: NDArray, amplitude: NDArray) -> NDArray:
    """The power (point, map, map) from two emissions (point, map) and an `amplitude` (point,)."""
    return amplitude[:, None, None] * first[..., :, None] * second[..., None, :]


def _both_ways(first: NDArray, second: NDArray, amplitude: NDArray) -> NDArray:
    """The power (point, map, map) of the correlation between two components with these emissions (point, map)."""
    return _outer(first, second, amplitude) + _outer(second, first, amplitude)


def _power_law(x: NDArray, index: NDArray) -> NDArray:
    """(point, n): `x` (n,) to each `index` (point,). If they are all the same, there is one row."""
    if np.all(index == index[0]):
        index = index[:1]
    return np.exp(index[:, None] * np.log(x))


def _grey_body(survey: Survey, beta: NDArray, kelvin: NDArray, pivot_ghz: float) -> NDArray:
    """The emission (point, map) of dust with the index `beta` (point,) and the temperature `kelvin` (point,)."""

    def intensity(ghz: NDArray) -> NDArray:
        return _power_law(ghz, 3 + beta) / np.expm1(KELVIN_PER_GHZ * ghz / kelvin[:, None])

    return survey.emission(intensity, pivot_ghz)


def _radio(survey: Survey, beta: NDArray, pivot_ghz: float) -> NDArray:
    """The emission (point, map) of a power law with the index `beta` (point,) in Rayleigh-Jeans temperature."""
    return survey.emission(lambda ghz: _power_law(ghz, 2 + beta), pivot_ghz)


def _leading(survey: Survey) -> str:
    """The spectrum that a Galactic component's plain `amplitude` is of: the first of BB, EE and TT that is fitted."""
    return next((name for name in _AUTOS if name in survey.spectra), "BB")


class Galactic:
    """Power laws in ell about ell 80, one for each spectrum, with one law in frequency."""

    name: str
    beta: Prior
    decorrelated_ghz: tuple[float, float]  # `decorrelation` is the correlation between these two frequencies

    def emission(self, values: Values, survey: Survey, beta: NDArray) -> NDArray:
        """The emission (point, map) for an index `beta` (point,)."""
        raise NotImplementedError

    def priors(self, survey: Survey) -> dict[str, Any]:
        leading, slope = _leading(survey), Prior(-1, 0)
        priors: dict[str, Any] = {"amplitude": _POSITIVE if leading in survey.spectra else Held(0.0, _POSITIVE)}
        priors |= {"alpha": slope if leading in survey.spectra else Held(-0.5, slope), "beta": self.beta}
        for name in survey.spectra:
            if name in ("TB", "EB"):
                priors[f"amplitude_{name}"] = Held(0.0, _SIGNED)
                priors[f"alpha_{name}"] = Held(f"{self.name}.alpha", slope)
            elif name != leading:
                priors[f"amplitude_{name}"] = _POSITIVE if name in _AUTOS else _SIGNED
                priors[f"alpha_{name}"] = slope
        if len({"EE", "BB"} & set(survey.spectra)) == 1:
            priors["EE_over_BB"] = Held(2.0, Prior(0.1, 10, start=2))
        if any("T" in name for name in survey.spectra) and survey.spectra != ("TT",):
            priors["beta_T"] = Held(f"{self.name}.beta", self.beta)
        priors["decorrelation"] = Held(1.0, Prior(0.5, 1, start=0.98))
        return {f"{self.name}.{key}": prior for key, prior in priors.items()}

    def laws(self, values: Values, survey: Survey) -> dict[str, tuple[NDArray, NDArray]]:
        """The amplitude and the slope (point,) of each spectrum. That of EE and BB which is not fitted still leaks."""
        laws = {_leading(survey): (values[f"{self.name}.amplitude"], values[f"{self.name}.alpha"])}
        for name in THEORY:
            if f"{self.name}.amplitude_{name}" in values:
                laws[name] = values[f"{self.name}.amplitude_{name}"], values[f"{self.name}.alpha_{name}"]
        ratio = values.get(f"{self.name}.EE_over_BB")
        if ratio is not None and "BB" in laws:
            laws["EE"] = laws["BB"][0] * ratio, laws["BB"][1]
        elif ratio is not None:
            laws["BB"] = laws["EE"][0] / ratio, laws["EE"][1]
        return laws

    def emissions(self, values: Values, survey: Survey) -> dict[str, NDArray]:
        """The emission (point, map) in each of the fields T, E and B."""
        emissions = dict.fromkeys("TEB", self.emission(values, survey, values[f"{self.name}.beta"]))
        if f"{self.name}.beta_T" in values:
            emissions["T"] = self.emission(values, survey, values[f"{self.name}.beta_T"])
        return emissions

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        emissions = self.emissions(values, survey)
        logs = np.log(survey.frequency_ghz) / np.log(self.decorrelated_ghz[0] / self.decorrelated_ghz[1])
        kept = values[f"{self.name}.decorrelation"][:, None, None] ** (logs[:, None] - logs) ** 2
        for name, (amplitude, slope) in self.laws(values, survey).items():
            power = _outer(emissions[name[0]], emissions[name[1]], amplitude) * kept
            yield name, power, _power_law(survey.ell / _GALACTIC_ELL, slope)


class Dust(Galactic):
    """Thermal dust: a grey body, with its pivot at 353 GHz."""

    name = "dust"
    beta = Prior(0.8, 2.4)
    decorrelated_ghz = 217.0, 353.0

    def priors(self, survey: Survey) -> dict[str, Any]:
        return super().priors(survey) | {"dust.temperature_k": Held(19.6, Prior(5, 50, start=19.6))}

    def emission(self, values: Values, survey: Survey, beta: NDArray) -> NDArray:
        return _grey_body(survey, beta, values["dust.temperature_k"], 353.0)


class Synchrotron(Galactic):
    """Synchrotron: a power law in frequency, with its pivot at 23 GHz."""

    name = "synchrotron"
    beta = Prior(-4.5, -2, mean=-3.1, sigma=0.3)
    decorrelated_ghz = 23.0, 33.0

    def emission(self, values: Values, survey: Survey, beta: NDArray) -> NDArray:
        return _radio(survey, beta, 23.0)


class DustWithSynchrotron:
    """The correlation of dust with synchrotron, which is the same in TT, TE, EE and BB."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        return {"dust_synchrotron.correlation": _CORRELATION}

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        dust, synchrotron = Dust().emissions(values, survey), Synchrotron().emissions(values, survey)
        other_laws = Synchrotron().laws(values, survey)
        for name, (amplitude, slope) in Dust().laws(values, survey).items():
            if name in ("TB", "EB"):
                continue
            other_amplitude, other_slope = other_laws[name]
            mean = np.sqrt(np.maximum(amplitude * other_amplitude, 0)) * np.sign(amplitude)
            mean = mean * values["dust_synchrotron.correlation"]
            x, y = name[0], name[1]
            power = _outer(dust[x], synchrotron[y], mean) + _outer(synchrotron[x], dust[y], mean)
            yield name, power, _power_law(survey.ell / _GALACTIC_ELL, (slope + other_slope) / 2)


def _poisson(survey: Survey) -> NDArray:
    """The Dl (ell,) of a flat C_ell, which is 1 at ell 3000."""
    return survey.ell * (survey.ell + 1) / (_SMALL_SCALE_ELL * (_SMALL_SCALE_ELL + 1))


@cache
def _table(name: str) -> NDArray:
    """The multipoles and the Dl, as (2, row), of one of fgspectra's templates."""
    import fgspectra

    return np.loadtxt(str(files(fgspectra) / "data" / f"cl_{name}.dat"), unpack=True)


def _template(name: str, survey: Survey) -> NDArray:
    """The Dl (ell,) of one of fgspectra's templates, which is 1 at ell 3000. It is flat past its end, near 10000."""
    ell, dl = _table(name)
    return np.interp(survey.ell, ell, dl) / np.interp(_SMALL_SCALE_ELL, ell, dl)


class Sources:
    """Unclustered radio sources. They have as much BB as EE."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        priors: dict[str, Any] = {"sources.amplitude": _POSITIVE if "TT" in survey.spectra else Held(0.0, _POSITIVE)}
        if {"EE", "BB"} & set(survey.spectra):
            priors["sources.amplitude_EE"] = _POSITIVE
        if "TE" in survey.spectra:
            priors["sources.amplitude_TE"] = Held(0.0, _SIGNED)
        return priors | {"sources.beta": Prior(-3.5, -1.5, mean=-2.5, sigma=0.3)}

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        emission = _radio(survey, values["sources.beta"], _SMALL_SCALE_GHZ)
        for name, suffix in {"TT": "", "TE": "_TE", "EE": "_EE", "BB": "_EE"}.items():
            if f"sources.amplitude{suffix}" in values:
                yield name, _outer(emission, emission, values[f"sources.amplitude{suffix}"]), _poisson(survey)


class InfraredBackground:
    """Dusty galaxies, in TT: a clustered part and a Poisson part, each a grey body."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        beta = Prior(0.9, 3.5, mean=2.2, sigma=0.4)
        return {
            "cib.amplitude": _POSITIVE,
            "cib.poisson_amplitude": _POSITIVE,
            "cib.beta": beta,
            "cib.poisson_beta": Held("cib.beta", beta),
            "cib.temperature_k": Held(9.6, Prior(5, 50, start=9.6)),
        }

    @staticmethod
    def emission(values: Values, survey: Survey, part: str = "") -> NDArray:
        """The emission (point, map) of the clustered part, or with "poisson_" for `part` of the other."""
        return _grey_body(survey, values[f"cib.{part}beta"], values["cib.temperature_k"], _SMALL_SCALE_GHZ)

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        for part, shape in (("", _template("cib_Choi2020", survey)), ("poisson_", _poisson(survey))):
            emission = self.emission(values, survey, part)
            yield "TT", _outer(emission, emission, values[f"cib.{part}amplitude"]), shape


class ThermalSZ:
    """The thermal Sunyaev-Zel'dovich effect, in TT. `alpha` tilts its template."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        return {"tsz.amplitude": _POSITIVE, "tsz.alpha": Held(0.0, Prior(-2, 2))}

    @staticmethod
    def emission(survey: Survey) -> NDArray:
        """The emission (map,), with no relativistic correction."""

        def intensity(ghz: NDArray) -> NDArray:
            x = KELVIN_PER_GHZ * ghz / T_CMB_K
            return (x / np.tanh(x / 2) - 4) * cmb_intensity(ghz)

        return survey.emission(intensity, _SMALL_SCALE_GHZ)

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        emission = self.emission(survey)
        shape = _template("tsz_150_bat", survey) * _power_law(survey.ell / _SMALL_SCALE_ELL, values["tsz.alpha"])
        yield "TT", _outer(emission, emission, values["tsz.amplitude"]), shape


class KineticSZ:
    """The kinetic Sunyaev-Zel'dovich effect, in TT. It has the CMB's colour."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        return {"ksz.amplitude": _POSITIVE}

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        ones = np.ones(len(survey.maps))
        yield "TT", _outer(ones, ones, values["ksz.amplitude"]), _template("ksz_bat", survey)


class ThermalSZWithInfrared:
    """The correlation of thermal SZ with the clustered infrared background. A positive one lowers 150 GHz."""

    def priors(self, survey: Survey) -> dict[str, Any]:
        return {"tsz_cib.correlation": _CORRELATION}

    def terms(self, values: Values, survey: Survey) -> Iterator[Term]:
        mean = np.sqrt(np.maximum(values["tsz.amplitude"] * values["cib.amplitude"], 0))
        emissions = ThermalSZ.emission(survey), InfraredBackground.emission(values, survey)
        yield "TT", _both_ways(*emissions, -values["tsz_cib.correlation"] * mean), _template("sz_x_cib", survey)


BUILT_IN: dict[str, Component] = {
    "dust": Dust(),
    "synchrotron": Synchrotron(),
    "sources": Sources(),
    "cib": InfraredBackground(),
    "tsz": ThermalSZ(),
    "ksz": KineticSZ(),
}
_CORRELATED: dict[frozenset[str], Component] = {
    frozenset({"dust", "synchrotron"}): DustWithSynchrotron(),
    frozenset({"tsz", "cib"}): ThermalSZWithInfrared(),
}


def components_of(foregrounds: Any) -> list[Component]:
    """The components for the argument `foregrounds` of a `Fit`, and then the correlations between them."""
    if isinstance(foregrounds, str) or not isinstance(foregrounds, Sequence):
        raise InputError(f"foregrounds: give a list of any of {', '.join(BUILT_IN)}, or of your own components")
    components = []
    for given in foregrounds:
        if isinstance(given, str) and given in BUILT_IN:
            components.append(BUILT_IN[given])
        elif isinstance(given, Component) and not isinstance(given, type):
            components.append(given)
        else:
            raise InputError(
                f"foregrounds: {given!r} is not one of {', '.join(BUILT_IN)}, nor an object with the methods priors "
                "and terms"
            )
    names = {given for given in foregrounds if isinstance(given, str)}
    return components + [component for both, component in _CORRELATED.items() if both <= names]
