"""The spectra of some fields in any bins, with all that does not depend on the bins computed once."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.master import Analysis, BinnedAnalysis
from cmbmaster.analysis.protocol import Maps, Statistics
from cmbmaster.checks.advice import WORKSPACE
from cmbmaster.checks.catalogue import MapFindings, bin_checks, map_checks
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.config.covariance import FEWEST_FOR_HYBRID
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.covariance.products import Products, window_products
from cmbmaster.errors import InputError, about
from cmbmaster.library.arguments import bins_of, resolution, warn, warn_of_failures, whole_number
from cmbmaster.library.field import Field
from cmbmaster.library.inspection import calibration_advice, inspect_map
from cmbmaster.library.optimal import is_optimal, weighted
from cmbmaster.library.parts import Parts
from cmbmaster.library.processing import simulations_of
from cmbmaster.library.splits import doubt_maps
from cmbmaster.library.theory import is_one_sky, theory_of
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.map_errors import MapError
from cmbmaster.spectra.nulls import NullTest
from cmbmaster.spectra.splits import Splits

if TYPE_CHECKING:
    from pandas import DataFrame

Edges = Sequence[int] | str | os.PathLike[str]
Kind = Literal["analytic", "hybrid", "monte_carlo"]

SIMULATIONS = 32
_LEAST_REALISATIONS = {None: 0, "analytic": 0, "hybrid": FEWEST_FOR_HYBRID, "monte_carlo": 2}


@dataclass(eq=False)
class _Data:
    """One set of maps: each field's splits (component, pixel), their `statistics`, and what the checks found."""

    values: list[list[NDArray]]
    statistics: Statistics
    findings: list[MapFindings] | None = None


class Workspace:
    """Every auto- and cross-spectrum of some fields. Their coupling serves any bins, and any other maps.

    Prefer its errors to those of `estimate`. Against the scatter of simulated skies they are right to 2 to 5% if it has
    the theory and the noise, unless the mask leaks E into a far smaller B, of which it warns. docs/library.md has the
    measurements.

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
        smoothed data. Fields that are given one sky are null tests of each other.
    realisations : iterable, optional
        Simulations of signal plus noise, each like `maps` of `bandpowers`. They are measured one at a time.
    simulations : int, default 32
        How many sets of pure skies measure the transfer matrix, if a field has `processing` or an
        `observation_matrix`, and how many draws of `rms_uk` go through `processing`, which needs a `theory`.
    ranges : bool, optional
        Whether further skies measure the power that those move far in ell, so that the result holds for skies unlike
        the theory, and test that it does. It takes up to 2.2 times as long. By default, if a field has a matrix.
    iterations : int, default 0
        Of the map analysis. 0 is the pixel sum, for which the coupling is exact.
    estimator : {"pseudo", "optimal"}, default "pseudo"
        With "optimal" each map is weighted by its inverse covariance at low ell, which needs a `theory` and no taper.
        Pseudo-spectra take over above that, through the masks with a taper if they have none. See docs/optimal.md.
    optimal_lmax : int, optional
        The last multipole that is optimal. By default √(1000 / fsky), up to `lmax`.

    Raises
    ------
    InputError
        If the fields do not go together, an argument cannot be used, or optimal weights would not fit in memory.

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
        simulations: int = SIMULATIONS,
        ranges: bool | None = None,
        iterations: int = 0,
        estimator: Literal["pseudo", "optimal"] = "pseudo",
        optimal_lmax: int | None = None,
    ) -> None:
        self._is_lone = isinstance(fields, Field)
        self._names, self._parts = _named_parts([fields] if isinstance(fields, Field) else fields)
        self._splits = _splits_of(self._names, self._parts)
        _require_own_noise(self._names, self._parts, self._splits)
        self._lmax, iterations = resolution(self._parts[0].footprint.pixelisation, lmax, iterations)
        simulations = whole_number(simulations, "simulations", 4, MAX_REALISATIONS)
        if not isinstance(ranges, bool | np.bool_ | None):
            raise InputError("ranges is True or False. Their number follows from that of the simulations.")
        if not np.iterable(realisations):
            raise InputError("realisations must be the simulated maps themselves, such as a generator of them")

        self._observations = []
        self._instrument_errors: list[MapError] = []
        for name, parts in zip(self._names, self._parts, strict=True):
            with about(name):
                self._observations.append(parts.observation(name, self._lmax, iterations))
                self._instrument_errors += parts.errors(name, self._lmax)

        cl = None
        if theory is not None:
            pairs = list(combinations_with_replacement(self._names, 2))
            cl = theory_of(theory, pairs, self._parts[0].ncomp, self._lmax)
        has_matrix = any(parts.matrix for parts in self._parts)
        if has_matrix or any(parts.processing for parts in self._parts):
            self._check_processing(cl)
        else:
            simulations = 0
        weighting = None
        if is_optimal(estimator, optimal_lmax):
            self._observations, weighting = weighted(self._parts, self._observations, cl, optimal_lmax)

        with_ranges = has_matrix if ranges is None else bool(ranges)
        self._analysis = Analysis.calibrate(
            self._observations,
            self._splits,
            theory=cl,
            one_sky=is_one_sky(theory),
            simulations=simulations_of(simulations, self._parts[0].ncomp, ranges=with_ranges),
            weighting=weighting,
        )
        self._realisations = self._analysis.measure_realisations(self._each_realisation(realisations))

    def __repr__(self) -> str:
        return f"<Workspace of {', '.join(self._names)} to lmax {self._lmax}>"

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
            For each of the workflow's checks that fails: of the maps, the noise, the theory, the null tests, the
            realisations and the covariance. With other `maps` and no `covariance`, as in a loop over mocks, only the
            bins are checked.
        """
        return self._checked(edges, maps, covariance, flat).bandpowers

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
        _, binned = self._solve(edges, maps, covariance, flat)
        _, tests = binned.split_nulls
        if not tests:
            count = len(self._realisations)
            raise InputError(f"{count} realisations are too few for these bins. Use covariance='hybrid'.")
        return DataFrame([astuple(test) for test in tests], columns=list(NullTest.__annotations__))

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
        return write_layouts(Path(folder), self._checked(edges, None, covariance, flat), passbands)

    def _solve(self, edges: Any, maps: Any, kind: Any, flat: str) -> tuple[_Data, BinnedAnalysis]:
        """The fields' own maps or else these `maps`, and their analysis in bins with this `kind` of covariance."""
        if kind not in tuple(_LEAST_REALISATIONS):
            raise InputError(f"covariance must be one of {list(_LEAST_REALISATIONS)}, not {kind!r}")
        count, least = len(self._realisations), _LEAST_REALISATIONS[kind]
        if count < least:
            raise InputError(f"a {kind} covariance needs {least} or more realisations; the workspace has {count}")
        bins = bins_of(edges, self._lmax, flat)
        self._analysis.require_resolved(bins)  # before any transform

        if maps is None:
            data = self._own_data
        else:
            values = self._read(maps, "maps", with_doubts=kind is not None)
            data = self._measure(values)
        if kind is None:
            statistics = replace(data.statistics, realisations=data.statistics.realisations[:0], nulls=None)
            return data, self._analysis.solve(statistics, bins)

        products = None if kind == "monte_carlo" else self._products
        has_simulations = bool(self._analysis.counts["signal"])
        errors = ErrorModel(kind, has_simulations, products, self._instrument_errors)
        return data, self._analysis.solve(data.statistics, bins, errors)

    def _checked(self, edges: Any, maps: Any, kind: Any, flat: str) -> BinnedAnalysis:
        """The analysis that `_solve` gives, once the user has been warned of each check that it fails."""
        data, binned = self._solve(edges, maps, kind, flat)
        if maps is not None and kind is None:
            warn_of_failures(bin_checks(binned.bandpowers, binned.condition))
            return binned
        if data.findings is None:
            data.findings = [
                inspect_map(self._analysis, data.statistics, parts, observation, values, WORKSPACE)
                for parts, observation, values in zip(self._parts, self._observations, data.values, strict=True)
            ]
        warn_of_failures(map_checks(data.findings, [binned.system.bins], WORKSPACE))
        calibration = calibration_advice(dict(zip(self._names, self._parts, strict=True)))
        warn_of_failures(binned.checks(WORKSPACE, calibration))
        return binned

    def _check_processing(self, theory: NDArray | None) -> None:
        """Refuse or doubt what would spoil the simulations that pass through the fields' processing."""
        if theory is None and any(parts.processing for parts in self._parts):
            raise InputError("processing needs a theory, whose shape the simulated skies take. Give one near the data.")
        if theory is None:
            return
        empty = 2 + np.flatnonzero(theory[0, 0, 2:] == 0)
        if len(empty):
            warn(
                f"The theory has no TT at {len(empty)} multipoles up to lmax, the first being ell {empty[0]}. The "
                "response cannot be measured there, so their bands will be wrong. Give a smooth, positive spectrum."
            )
        for name, parts in zip(self._names, self._parts, strict=True):
            with about(name):
                parts.processing.require_linear(parts.ncomp)

    @cached_property
    def _products(self) -> Products:
        pairs = self._analysis.calibration.pairs
        sharing_noise = [(a, b) for a, b in pairs if a == b or self._splits.shares_noise(a, b)]
        fields = [observation.field for observation in self._observations]
        return window_products(fields, [parts.rms for parts in self._parts], sharing_noise)

    @cached_property
    def _own_data(self) -> _Data:
        return self._measure([parts.values for parts in self._parts])

    def _measure(self, values: list[list[NDArray]]) -> _Data:
        return _Data(values, self._analysis.measure(Maps.of_splits(values), self._realisations))

    def _each_realisation(self, realisations: Iterable[Any]) -> Iterator[Maps]:
        for number, maps in enumerate(realisations):
            yield Maps.of_splits(self._read(maps, f"realisation {number}", with_doubts=number == 0))

    def _read(self, maps: Any, what: str, *, with_doubts: bool) -> list[list[NDArray]]:
        """Each field's splits (component, pixel), from the `maps` that are given in place of its own."""
        if self._is_lone:
            maps = [maps]
        maps = list(maps) if np.iterable(maps) else []
        if len(maps) != len(self._parts):
            raise InputError(f"{what}: give a list with an entry for each of {', '.join(self._names)}")

        values = []
        for name, parts, given in zip(self._names, self._parts, maps, strict=True):
            if isinstance(given, Iterator):
                given = list(given)
            with about(what if self._is_lone else f"{what}, {name}"):
                values.append(parts.other_values(given))
            if with_doubts:
                parts.footprint.doubt_layout(given)
                doubt_maps(values[-1])
        return values


def _named_parts(fields: Any) -> tuple[list[str], list[Parts]]:
    """The names and the parts of the argument `fields`, which must be alike in their pixels and components."""
    fields = list(fields) if np.iterable(fields) and not isinstance(fields, np.ndarray) else []
    if not fields or not all(isinstance(field, Field) for field in fields):
        raise InputError("give a cmbmaster.Field, or a list of them")

    names: list[str] = []
    all_parts: list[Parts] = []
    for number, field in enumerate(fields, start=1):
        name = field.name or (f"map{number}" if len(fields) > 1 else "map")
        if name in names or field._parts in all_parts:
            raise InputError(f"{name} is there twice. Give each field once, with a name of its own.")
        names.append(name)
        all_parts.append(field._parts)

    first = all_parts[0]
    for name, parts in zip(names, all_parts, strict=True):
        if (parts.ncomp, parts.footprint.pixelisation) != (first.ncomp, first.footprint.pixelisation):
            raise InputError(f"{name} is {parts}, and {names[0]} is {first}. Give fields that are alike.")
        images, first_images = parts.footprint.images, first.footprint.images
        if images and first_images and images.frame != first_images.frame:
            raise InputError(f"{name} is {images.frame}, and {names[0]} is {first_images.frame}. Give one frame.")
    return names, all_parts


def _splits_of(names: Sequence[str], all_parts: Sequence[Parts]) -> Splits:
    """How the fields are split. Unless they name their instruments, those with as many splits have the same one."""
    counts = tuple(len(parts.values) for parts in all_parts)
    labels = [parts.instrument or count for parts, count in zip(all_parts, counts, strict=True)]
    instruments = []
    unnamed = {}
    for name, label, count in zip(names, labels, counts, strict=True):
        first = labels.index(label)
        if count != counts[first]:
            raise InputError(
                f"{name} has {count} splits and {names[first]} has {counts[first]}, though they are of one instrument. "
                "Give them the same splits."
            )
        instruments.append(first if count > 1 else None)
        if count > 1 and label == count:
            unnamed[count] = name

    if len(unnamed) > 1:
        listed = " and ".join(f"{name} has {count}" for count, name in unnamed.items())
        warn(
            f"{listed} splits, so they are taken to be from instruments that share no noise. Add any that is missing, "
            "or give each its instrument."
        )
    return Splits(counts, tuple(instruments))


def _require_own_noise(names: Sequence[str], all_parts: Sequence[Parts], splits: Splits) -> None:
    """Refuse a map that is in two fields if its noise would stay in their cross-spectrum, and not in their own."""

    def label(index: int, split: int) -> str:
        return f"split {split} of {names[index]}" if all_parts[index].in_splits else names[index]

    for (a, one), (b, other) in combinations(enumerate(all_parts), 2):
        if not any(parts.in_splits or parts.rms is not None for parts in (one, other)):
            continue
        for i, j in one.maps_in_common(other):
            if i != j or not splits.shares_noise(a, b):
                raise InputError(
                    f"{label(a, i)} and {label(b, j)} are the same map, so its noise would stay in their "
                    "cross-spectrum. To analyse one map twice, give both fields the same splits in order, or use two "
                    "workspaces."
                )
