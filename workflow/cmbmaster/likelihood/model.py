"""The expectation of some bands: the CMB and the foregrounds, through each map's calibration and the windows.

Between two maps the sky is a sum of terms, each a shape in ell times a power in each of the nine spectra. The maps'
gains and angles act on the powers alone. A *channel* is one spectrum of one pair of maps that some window sees.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.likelihood.calibration import Instrument
from cmbmaster.likelihood.foregrounds import Component, Term, components_of
from cmbmaster.likelihood.priors import Parameters, Prior, Values
from cmbmaster.likelihood.selection import Labels
from cmbmaster.likelihood.survey import Survey, passbands_for
from cmbmaster.likelihood.theories import Theory
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import REVERSED, THEORY, dl_factor, ordered_spectra
from cmbmaster.spectra.map_errors import MapError

_SPECTRA = ordered_spectra(3)
_CHUNK = 500_000  # numbers in the spectra of the points that are taken at once, which then stay in the cache


@dataclass(frozen=True, eq=False)
class Description:
    """What a fit is, as plain data. The attributes are the keywords of `Fit` that have the same names."""

    bands: Sequence[Mapping[str, Any]] | None = None
    frequencies: Mapping[str, Any] | None = None
    foregrounds: Sequence[str | Component] = ()
    calibration: Mapping[str, Sequence[str]] | None = None
    priors: Mapping[str, Any] | None = None
    prior_correlations: Mapping[tuple[str, str], float] | None = None


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of some bands: `on` takes the name of one of the nine spectra to weights (band, ell) on its Dl."""

    ell: NDArray
    on: Callable[[str], NDArray]


def windows_of(bands: Bandpowers) -> Windows:
    """The windows of some `bands`, at the multipoles where any has weight.

    If they do not tell ET from TE, a band takes TE, TB and EB the way round that its own spectrum is, and TT, EE and BB
    take half of each way.
    """
    ell = 2 + np.flatnonzero(bands.windows[..., 2:].any(axis=(0, 1)))
    is_auto = np.isin(bands.spectrum, ["TT", "EE", "BB"])
    reversed_share = np.where(is_auto, 0.5, np.isin(bands.spectrum, REVERSED))[:, None]

    def on(name: str) -> NDArray:
        folded = name if name in THEORY else name[::-1]
        if folded not in bands.theory_spectra:
            return np.zeros((len(bands), len(ell)))
        weights = bands.windows[:, bands.theory_spectra.index(folded), ell]
        if folded[::-1] in REVERSED:
            part = weights * reversed_share
            if bands.reversed_windows is not None:
                part = bands.reversed_windows[:, REVERSED.index(folded[::-1]), ell]
            weights = weights - part if name == folded else part
        return weights / dl_factor(ell)

    return Windows(ell, on)


@dataclass(frozen=True, eq=False)
class _Channel:
    """The `spectrum` of the maps with the indices `a` and `b`, and its `weights` (ell, row) in the bands `rows`."""

    a: int
    b: int
    spectrum: str
    rows: NDArray
    weights: NDArray


class Model:
    """The expectation of the bands with these `labels` and `windows`, for a `description` of a fit.

    Parameters
    ----------
    cosmology
        The default priors of the theory's parameters.
    declared, crossed
        The errors of beams and calibration, and the pairs of maps that a cross-only estimate averages.
    """

    def __init__(
        self,
        labels: Labels,
        windows: Windows,
        description: Description,
        cosmology: Mapping[str, Any],
        declared: Sequence[MapError] = (),
        crossed: Sequence[Sequence[str]] = (),
    ) -> None:
        self.labels = labels
        maps = list(dict.fromkeys(name for pair in crossed for name in pair)) or labels.maps
        self.components = components_of(description.foregrounds)
        passbands = passbands_for(maps, description.frequencies) if self.components else ()
        spectra = tuple(name for name in THEORY if name in labels.of_the_sky)
        self.survey = Survey(tuple(maps), spectra, windows.ell, passbands)
        self.instrument = Instrument(maps, description.calibration, declared)

        defaults: dict[str, Any] = {}
        for priors in (cosmology, *(each.priors(self.survey) for each in self.components), self.instrument.priors):
            twice = set(defaults) & set(priors)
            if twice:
                raise InputError(f"two parts of the model have a parameter {min(twice)}. List each foreground once.")
            defaults |= priors
        self.parameters = Parameters.of(defaults, description.priors or {}, description.prior_correlations)
        self.cosmology = tuple(name for name in self.parameters.names if name in cosmology)

        self._channels = list(_channels(labels, windows, maps, crossed))
        self._a, self._b = np.array([(channel.a, channel.b) for channel in self._channels]).T
        self._x, self._y = np.divmod([_SPECTRA.index(channel.spectrum) for channel in self._channels], 3)

    @property
    def fits_instrument(self) -> bool:
        """Whether any map's calibration or beam is free."""
        return any(isinstance(self.parameters.priors[name], Prior | str) for name in self.instrument.priors)

    @property
    def needed_spectra(self) -> list[str]:
        """The spectra of the sky that can reach the bands: through the windows, and through the maps' angles."""
        seen = {channel.spectrum for channel in self._channels}
        if any(self.parameters.priors[f"{name}.angle_deg"] != 0 for name in self.survey.maps):
            turned = {"T": "T", "E": "EB", "B": "EB"}
            seen = {x + y for name in seen for x in turned[name[0]] for y in turned[name[1]]}
        return [name for name in THEORY if name in seen or name[::-1] in seen]

    def __call__(self, values: Values, theory: Theory | Callable[[Values], Any]) -> NDArray:
        """The expected Dl (point, band) in µK², at the points where the parameters have these `values`."""
        count = len(next(iter(values.values())))
        step = max(8, _CHUNK // (len(self._channels) * len(self.survey.ell)))
        expected = np.zeros((count, len(self.labels.spectrum)))
        mixing = self.instrument.mixing(values)
        terms = [*self._of_the_cmb(theory(values))]
        for component in self.components:
            terms += component.terms(values, self.survey)
        powers, shapes = self._by_channel(terms, mixing)
        beams = self.instrument.beams(values, self.survey.ell)

        for start in range(0, count if shapes else 0, step):
            points = slice(start, start + step)
            skies = powers[points] @ np.stack([shape[points] for shape in shapes], axis=1)
            for index, channel in enumerate(self._channels):
                sky = skies[:, index]
                for side in ((channel.a, channel.spectrum[0]), (channel.b, channel.spectrum[1])):
                    if side in beams:
                        sky *= beams[side][points]
                expected[points, channel.rows] += sky @ channel.weights
        return expected

    def cmb_windows(self, values: Values) -> NDArray:
        """The weights (band, theory spectrum, ell) on the CMB's Dl, with the calibration of the first point."""
        mixing = self.instrument.mixing(values)[0]
        beams = self.instrument.beams(values, self.survey.ell)
        windows = np.zeros((len(self.labels.spectrum), len(THEORY), len(self.survey.ell)))
        for channel, x, y in zip(self._channels, self._x, self._y, strict=True):
            weights = channel.weights.T
            for side in ((channel.a, channel.spectrum[0]), (channel.b, channel.spectrum[1])):
                if side in beams:
                    weights = weights * beams[side][0]
            factors = np.outer(mixing[channel.a, x], mixing[channel.b, y]).ravel()
            for name, factor in zip(_SPECTRA, factors, strict=True):
                if factor:
                    windows[channel.rows, THEORY.index(name if name in THEORY else name[::-1])] += factor * weights
        return windows

    def _of_the_cmb(self, spectra: Mapping[str, NDArray]) -> Iterator[Term]:
        """The terms of a theory's `spectra`."""
        ell = self.survey.ell
        for name in self.needed_spectra:
            if name not in spectra:
                continue
            if np.shape(spectra[name])[-1] <= ell[-1]:
                raise InputError(f"the theory's {name} stops short of the windows. Give it from ell 0 to {ell[-1]}.")
            yield name, np.ones((1, 1)), np.take(spectra[name], ell, axis=-1) * dl_factor(ell)

    def _by_channel(self, terms: Sequence[Term], mixing: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The power (point, channel, term) of the `terms` that reach any channel, and each one's shape (point, ell)."""
        count, maps = mixing.shape[:2]
        first, second = mixing[:, self._a, self._x], mixing[:, self._b, self._y]  # (point, channel, field of the sky)
        powers, shapes = [], []
        for name, power, shape in terms:
            try:
                x, y = divmod(_SPECTRA.index(name), 3)
                power = np.broadcast_to(power, (count, maps, maps))
                shape = np.broadcast_to(shape, (count, len(self.survey.ell)))
            except ValueError:
                raise InputError(
                    f"foregrounds: a term is ({name!r}, an array {np.shape(power)}, an array {np.shape(shape)}). Give "
                    f"a spectrum's name, a power {(count, maps, maps)} and a shape {(count, len(self.survey.ell))}."
                ) from None
            seen = first[..., x] * second[..., y] * power[:, self._a, self._b]
            if x != y:
                seen += first[..., y] * second[..., x] * power[:, self._b, self._a]
            if seen.any():
                powers.append(seen)
                shapes.append(shape)
        return np.reshape(powers, (len(powers), count, len(self._a))).transpose(1, 2, 0).copy(), shapes


def _channels(
    labels: Labels, windows: Windows, maps: list[str], crossed: Sequence[Sequence[str]]
) -> Iterator[_Channel]:
    """The channels of the bands with these `labels`. Those of a cross-only estimate are of every pair in `crossed`."""
    if crossed:
        shares = {
            (a, b): np.full(len(labels.spectrum), 0.5 / len(crossed)) for pair in crossed for a, b in (pair, pair[::-1])
        }
    else:
        pairs = dict.fromkeys(zip(labels.map_a.tolist(), labels.map_b.tolist(), strict=True))
        shares = {(a, b): 1.0 * ((labels.map_a == a) & (labels.map_b == b)) for a, b in pairs}
    for name in _SPECTRA:
        weights = windows.on(name)
        responds = weights.any(axis=1)
        for (a, b), share in shares.items():
            rows = np.flatnonzero(share * responds)
            if len(rows):
                yield _Channel(maps.index(a), maps.index(b), name, rows, (share[rows, None] * weights[rows]).T.copy())
