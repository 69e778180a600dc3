"""The spectra of some fields in any bins, with all that does not depend on the bins computed once."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from itertools import combinations, combinations_with_replacement, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.analytic import analytic_accuracy
from cmbmaster.checks.base import warn_of
from cmbmaster.checks.realisations import conditioning, unconstrained
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.covariance import FEWEST_FOR_HYBRID
from cmbmaster.covariance import monte_carlo
from cmbmaster.covariance.instrument import MapError
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.products import Products, window_products
from cmbmaster.covariance.split_nulls import NullSpectra, split_nulls
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.library.arguments import bins_of, resolution, whole_number
from cmbmaster.library.field import Field
from cmbmaster.library.inspection import map_checks, theory_distance
from cmbmaster.library.parts import Parts
from cmbmaster.library.skies import smoothed, theory_of
from cmbmaster.mapmaking.map_filters import projection_bias, white_noise_bias
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import condition, require_resolved
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.spectra.components import EE, unfolding
from cmbmaster.spectra.coupling import couplings_of
from cmbmaster.spectra.estimator import Calibration, Estimator
from cmbmaster.spectra.fiducial import fiducial_bins
from cmbmaster.spectra.measured_noise import smoothed_noise
from cmbmaster.spectra.nulls import NullTest, null_tests
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.splits import Splits, SplitSpectra, cross_factors, mean_and_differences, split_spectra
from cmbmaster.spectra.windows import shared_mode_fraction

if TYPE_CHECKING:
    from pandas import DataFrame

Edges = Sequence[int] | str | os.PathLike[str]
Kind = Literal["analytic", "hybrid", "monte_carlo"]

_LEAST_REALISATIONS = {None: 0, "analytic": 0, "hybrid": FEWEST_FOR_HYBRID, "monte_carlo": 2}
_HYBRID = "Give the workspace 100 realisations and pass covariance='hybrid' to correct them."


@dataclass(frozen=True, eq=False)
class _Measured:
    """One set of maps before any binning. The arrays are pseudo-spectra (pair, spectrum, ell) in µK²."""

    calibration: Calibration  # with the noise of these maps' splits
    pseudo: NDArray  # with what the fits of templates took put back
    bias: NDArray  # what that was
    total: NDArray  # of the means of the splits
    signal: NDArray  # of the sky alone, smoothed
    of_splits: SplitSpectra


class Workspace:
    """Every auto- and cross-spectrum of some fields. Their coupling serves any bins, and any other maps.

    Parameters
    ----------
    fields : Field or sequence of Field
        With the same pixels, and all T or all T, Q and U.
    lmax : int, optional
        The highest multipole analysed, at most 3·nside − 1. By default 2·nside. For CAR, read 180° over the
        step for 3·nside.
    theory : mapping, optional
        C_ell (not Dl) in µK² from ell 0, by names such as "TT", without the beam. For several frequencies, such a
        mapping for each pair of names of fields. The covariance is that of this sky, and by default that of the
        smoothed data.
    realisations : iterable, optional
        Simulations of signal plus noise, each like `maps` of `bandpowers`. They are measured one at a time.
    simulations : int, default 32
        How many sets of pure skies measure the transfer matrix, if a field has `processing`. That needs a `theory`.
    iterations : int, default 0
        Of the map analysis. 0 is the pixel sum, for which the coupling is exact.

    Raises
    ------
    InputError
        If the fields do not go together, or an argument cannot be used.

    Examples
    --------
    >>> field = cmbmaster.Field([half_a, half_b], mask, splits=True, fwhm_arcmin=30)
    >>> result = cmbmaster.Workspace(field).bandpowers(range(20, 261, 40))
    """

    def __init__(
        self,
        fields: Field | Sequence[Field],
        *,
        lmax: int | None = None,
        theory: Mapping[Any, Any] | None = None,
        realisations: Iterable[Any] = (),
        simulations: int = 32,
        iterations: int = 0,
    ) -> None:
        self._lone = isinstance(fields, Field)
        self._names, self._parts = _named_parts([fields] if isinstance(fields, Field) else fields)
        self._pairs = tuple(combinations_with_replacement(range(len(self._parts)), 2))
        self._splits = _splits_of(self._names, self._parts)
        _require_own_noise(self._names, self._parts, self._splits)
        lmax, iterations = resolution(self._parts[0].window.pixelisation, lmax, iterations)
        simulations = whole_number(simulations, "simulations", 4, MAX_REALISATIONS)
        self._fields, self._errors = [], list[MapError]()
        for name, parts in zip(self._names, self._parts, strict=True):
            with about(name):
                self._fields.append(parts.analysed(lmax, iterations))
                self._errors += parts.errors(name, lmax)
        named = [(self._names[a], self._names[b]) for a, b in self._pairs]
        self._theory = None if theory is None else theory_of(theory, named, self._parts[0].ncomp, lmax)
        self._simulations = simulations if any(each.processing for each in self._parts) else 0
        if self._simulations and theory is None:
            raise InputError("processing needs a theory, whose shape the simulated skies take. Give one near the data.")
        if not np.iterable(realisations):
            raise InputError("realisations must be the simulated maps themselves, such as a generator of them")
        self._calibration = self._calibrate()
        drawn = [self._spectra(self._values(each, f"realisation {n}")) for n, each in enumerate(realisations)]
        shape = self._calibration.noise.mean.shape
        self._realisations = np.reshape([each.cross for each in drawn], (len(drawn), *shape))
        self._nulls = np.reshape([each.nulls for each in drawn], (len(drawn), len(self._splits.nulls), *shape[1:]))
        self._inspected = False
        self._theory_bias: NDArray | None = None

    def __repr__(self) -> str:
        return f"<Workspace of {', '.join(self._names)} to lmax {self._fields[0].lmax}>"

    def bandpowers(
        self,
        edges: Edges,
        *,
        maps: Any = None,
        covariance: Kind | None = "analytic",
        flat: Literal["Dl", "Cl"] = "Dl",
    ) -> Bandpowers:
        """The bandpowers of every pair of fields. New bins repeat no transform.

        Parameters
        ----------
        edges : sequence of int, or path
            Of the bins [lo, hi), from 2 to lmax + 1. Or a file of bins, of which those up to lmax are used.
        maps : optional
            Other maps to analyse in place of the fields' own: a sequence with one for each field, shaped like its
            `sky_map`. If the workspace was given a lone field, just the one.
        covariance : {"analytic", "hybrid", "monte_carlo", None}, default "analytic"
            The Gaussian formula, that corrected by the workspace's realisations, theirs alone, or none.
        flat : {"Dl", "Cl"}, default "Dl"
            What is constant across a bin. The result is Dl in both cases.

        Returns
        -------
        Bandpowers
            Dl in µK². Its `theory` is NaN if the workspace has none.

        Raises
        ------
        InputError
            If the masks cannot resolve the bins, the maps do not suit the fields, or the realisations are too few.

        Warns
        -----
        InputWarning
            If a map fails a check, the theory is far from the data, or the analytic covariance is known to be poor.
        """
        return self._solve(edges, maps, covariance, flat)[0]

    def null_tests(
        self, edges: Edges, *, maps: Any = None, covariance: Kind = "analytic", flat: Literal["Dl", "Cl"] = "Dl"
    ) -> "DataFrame":
        """Whether each field's splits agree, as a pandas table of map_a, map_b, spectrum, chi2, dof and pte.

        A test is of half the difference of two splits times the rest of the map, whose mean is zero for any sky.
        Splits are named as in "f150[1]", counting from 1. The arguments are those of `bandpowers`.
        """
        from pandas import DataFrame

        if not self._splits.nulls or covariance is None:
            raise InputError("null tests need a covariance, and a field with splits=True")
        measured, estimator, sky, errors = self._binned(edges, maps, covariance, flat)
        spectra = NullSpectra(self._splits, measured.of_splits.shares, measured.of_splits.nulls, self._nulls)
        tests = [astuple(test) for each in split_nulls(estimator, spectra, sky, errors) for test in null_tests(each)]
        if not tests:
            raise InputError(f"{len(self._nulls)} realisations are too few for these bins. Use covariance='hybrid'.")
        return DataFrame(tests, columns=list(NullTest.__annotations__))

    def write_sacc(
        self,
        folder: str | os.PathLike[str],
        edges: Edges,
        *,
        frequencies: Mapping[str, float | str | os.PathLike[str]] | None = None,
        covariance: Kind | None = "analytic",
        flat: Literal["Dl", "Cl"] = "Dl",
    ) -> list[Path]:
        """Write `bandpowers.sacc.fits` into `folder`, as the workflow does, and give the paths of all that is written.

        `frequencies` has, by each field's name, a frequency in GHz or a bandpass's file. With it the layouts of mflike
        and BBPower are written too. The other arguments are those of `bandpowers`.
        """
        from cmbmaster.library.exports import passbands_of, write_layouts

        passbands = passbands_of(frequencies, self._names)
        return write_layouts(Path(folder), *self._solve(edges, None, covariance, flat), passbands)

    def _binned(self, edges: Any, maps: Any, kind: Any, flat: str) -> tuple[_Measured, Estimator, NDArray, ErrorModel]:
        """The maps' spectra, their estimator, and the sky (pair, spectrum, ell) and the model of their covariance."""
        if kind not in tuple(_LEAST_REALISATIONS):
            raise InputError(f"covariance must be one of {list(_LEAST_REALISATIONS)}, not {kind!r}")
        if (count := len(self._realisations)) < (least := _LEAST_REALISATIONS[kind]):
            raise InputError(f"a {kind} covariance needs {least} or more realisations; the workspace has {count}")
        bins = bins_of(edges, self._fields[0].lmax, flat)
        for kernel in self._kernels:
            require_resolved(kernel, bins)
        measured = self._own if maps is None else self._measure(self._values(maps, "maps"))
        estimator, sky, signal = Estimator(measured.calibration, bins), self._theory, None
        if sky is None:
            sky, signal = estimator.decouple(measured.signal) @ bins.Q.T, measured.signal
        products = self._products if kind in ("analytic", "hybrid") else None
        return measured, estimator, sky, ErrorModel(kind, bool(self._simulations), products, self._errors, signal)

    def _solve(self, edges: Any, maps: Any, kind: Any, flat: str) -> tuple[Bandpowers, Estimator, NDArray]:
        """The result, its estimator, and the sky (pair, spectrum, ell) of its covariance."""
        measured, estimator, sky, errors = self._binned(edges, maps, kind, flat)
        spectra, drawn = every_spectrum(measured.calibration), self._realisations[: None if kind else 0] - measured.bias
        result = monte_carlo.bandpowers(estimator, spectra, measured.pseudo, drawn, sky, sky)
        result = errors.applied(result, spectra, estimator, sky) if kind else result
        checks = [conditioning(max(condition(each, estimator.bins) for each in self._kernels)), unconstrained(result)]
        checks += analytic_accuracy(result, estimator, sky, [each.templates for each in self._parts], _HYBRID)
        if self._theory is None:
            result = replace(result, theory=np.full(len(result), np.nan))
        elif maps is None and kind:
            checks += theory_distance(replace(result, added_covariance=None))
        for a in range(len(self._parts)) if maps is None and not self._inspected else ():
            pair = self._pairs.index((a, a))
            total, kernel = measured.total[pair], self._calibration.couplings[pair].blocks[0]
            checks += map_checks(self._names[a], self._parts[a], self._fields[a], total, kernel, estimator.bins)
        self._inspected |= maps is None
        warn_of(checks, stacklevel=4)
        return result, estimator, sky

    def _calibrate(self) -> Calibration:
        fields, ncomp, lmax = self._fields, self._fields[0].ncomp, self._fields[0].lmax
        windows = [(each.window, *[each.polarisation_window] * 2)[:ncomp] for each in fields]
        shared = cache(shared_mode_fraction)
        fractions = np.array([[shared(*two) for two in product(windows[a], windows[b])] for a, b in self._pairs])
        for a, b in (pair for pair, row in zip(self._pairs, fractions, strict=True) if not row.all()):
            raise InputError(f"the masks of {self._names[a]} and {self._names[b]} do not overlap. Analyse them apart.")
        couplings = tuple(couplings_of([(fields[a], fields[b]) for a, b in self._pairs]))
        responses = (Response.unfiltered(ncomp, lmax),) * len(couplings)
        if self._simulations and self._theory is not None:
            from cmbmaster.library.processing import measured_responses

            by_pair, cl = (
                dict(zip(self._pairs, couplings, strict=True)),
                np.linalg.pinv(unfolding(ncomp)) @ self._theory[0],
            )
            responses = measured_responses(self._parts, fields, by_pair, cl, self._simulations)
        noise = np.zeros((len(self._pairs), ncomp**2, lmax + 1))
        for a, (field, parts) in enumerate(zip(fields, self._parts, strict=True)):
            if (variance := parts.variance) is not None:
                fitted = white_noise_bias(field, parts.filters, variance)
                noise[self._pairs.index((a, a))] = (field.white_noise(variance) + fitted) * parts.noise_gain(lmax)
        beams = np.array([each.beam for each in fields])
        first = couplings[0], fractions[0, 0]
        return Calibration(
            self._names, self._pairs, *first, beams, responses, Average.exact(noise), couplings, fractions
        )

    @cached_property
    def _kernels(self) -> list[NDArray]:
        """How each distinct pair of windows mixes multipoles: for polarisation, E and B together."""
        couplings = dict.fromkeys(self._calibration.couplings)
        kernels = [each.blocks[0] for each in couplings]
        if any(each.has_two_windows for each in self._parts):
            kernels += [each.blocks[[t.block for t in each.terms if t.target == EE]].sum(axis=0) for each in couplings]
        return kernels

    @cached_property
    def _products(self) -> Products:
        noisy = [(a, b) for a, b in self._pairs if a == b or self._splits.shares_noise(a, b)]
        return window_products(self._fields, [each.rms for each in self._parts], noisy)

    @cached_property
    def _own(self) -> _Measured:
        return self._measure([each.values for each in self._parts])

    def _values(self, maps: Any, what: str) -> list[list[NDArray]]:
        """For each field its splits (ncomp, npix), from what the user gave in their place."""
        maps = [maps] if self._lone else list(maps) if np.iterable(maps) else []
        if len(maps) != len(self._parts):
            raise InputError(f"{what}: give a list with an entry for each of {', '.join(self._names)}")
        found = []
        for name, parts, given in zip(self._names, self._parts, maps, strict=True):
            with about(what if self._lone else f"{what}, {name}"):
                found.append(parts.maps(parts.whole(given, "the map"), [parts.ncomp]))
                if len(found[-1]) != len(parts.values):
                    raise InputError(f"there are {len(found[-1])} splits, and the field has {len(parts.values)}")
        return found

    def _spectra(self, values: Sequence[Sequence[NDArray]]) -> SplitSpectra:
        alms = [
            mean_and_differences(np.array([field.with_map(each).alm for each in splits]))
            for field, splits in zip(self._fields, values, strict=True)
        ]
        return split_spectra(alms, self._pairs, self._splits, self._fields[0].lmax)

    def _measure(self, values: Sequence[Sequence[NDArray]]) -> _Measured:
        spectra, calibration = self._spectra(values), self._calibration
        total, bias = spectra.cross + spectra.noise, self._bias(spectra.cross)
        if max(self._splits.counts) > 1:
            noise = smoothed_noise(spectra.noise, self._pairs, self._splits, calibration.mode_fractions)
            factors = cross_factors(spectra.shares, self._pairs, self._splits)
            calibration = replace(calibration, split_noise=noise, split_factors=factors)
        pseudo = spectra.cross - bias
        signal = smoothed(pseudo - calibration.noise.mean, total, self._pairs, calibration.mode_fractions.min())
        return _Measured(calibration, pseudo, bias, total, signal, spectra)

    def _bias(self, pseudo: NDArray) -> NDArray:
        """The mean change that the fields' fits make to the sky in these spectra, unless simulations measured it."""
        calibration, bias = self._calibration, np.zeros_like(pseudo)
        if self._simulations or not any(each.filters for each in self._parts):
            return bias
        if self._theory_bias is not None:
            return self._theory_bias
        if (sky := self._theory) is None:
            widest = min((fiducial_bins(kernel) for kernel in self._kernels), key=len)
            estimator = Estimator(calibration, widest)
            sky = estimator.estimate(pseudo) @ widest.Q.T
        for pair, (a, b) in enumerate(self._pairs):
            first, second = ((self._fields[each], self._parts[each].filters) for each in (a, b))
            bias[pair] = projection_bias(*first, *second, calibration.beam_power[pair] * sky[pair])
        self._theory_bias = None if self._theory is None else bias
        return bias


def _named_parts(fields: Any) -> tuple[tuple[str, ...], list[Parts]]:
    fields = list(fields) if np.iterable(fields) and not isinstance(fields, np.ndarray) else []
    if not fields or not all(isinstance(each, Field) for each in fields):
        raise InputError("give a cmbmaster.Field, or a list of them")
    names = tuple(each.name or f"map{n if len(fields) > 1 else ''}" for n, each in enumerate(fields, start=1))
    parts = [each._parts for each in fields]
    for index, (name, each) in enumerate(zip(names, parts, strict=True)):
        if name in names[:index] or each in parts[:index]:
            raise InputError(f"{name} is there twice. Give each field once, with a name of its own.")
        ours, first = (f"{'TQU'[: one.ncomp]} at {one.window.pixelisation}" for one in (each, parts[0]))
        if ours != first:
            raise InputError(f"{name} is {ours}, and {names[0]} is {first}. Give fields that are alike.")
    return names, parts


def _splits_of(names: Sequence[str], parts: Sequence[Parts]) -> Splits:
    labels = [each.instrument or len(each.values) for each in parts]
    firsts, counts = [labels.index(label) for label in labels], tuple(len(each.values) for each in parts)
    for name, count, first in zip(names, counts, firsts, strict=True):
        if count != counts[first]:
            raise InputError(
                f"{name} has {count} splits and {names[first]} has {counts[first]}, though they are of one instrument. "
                "Give them the same splits."
            )
    unnamed = {
        len(each.values): name for name, each in zip(names, parts, strict=True) if each.splits and not each.instrument
    }
    if len(unnamed) > 1:
        listed = " and ".join(f"{name} has {count}" for count, name in unnamed.items())
        message = f"{listed} splits, so they are taken to be from instruments that share no noise."
        warnings.warn(f"{message} Add any that is missing, or give each its instrument.", InputWarning, stacklevel=3)
    return Splits(counts, tuple(first if count > 1 else None for first, count in zip(firsts, counts, strict=True)))


def _require_own_noise(names: Sequence[str], parts: Sequence[Parts], splits: Splits) -> None:
    """Refuse a map that is in two fields if its noise would stay in their cross-spectrum, and not in their own."""
    for a, b in combinations(range(len(parts)), 2):
        if not any(each.splits or each.rms is not None for each in (parts[a], parts[b])):
            continue
        for i, j in parts[a].maps_in_common(parts[b]):
            if i != j or not splits.shares_noise(a, b):
                one, other = (f"split {n} of " * parts[k].splits + names[k] for k, n in ((a, i), (b, j)))
                raise InputError(
                    f"{one} and {other} are the same map, so its noise would stay in their cross-spectrum. To analyse "
                    "one map twice, give both fields the same splits in order, or use two workspaces."
                )
