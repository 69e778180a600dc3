"""`Bandpowers`, the result of a run or of an estimate in the library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmbmaster.errors import InputError
from cmbmaster.spectra import display, given
from cmbmaster.spectra.averages import Draws, NoiseWorth
from cmbmaster.spectra.map_errors import DeclaredErrors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The columns of bandpowers.csv.
COLUMNS = (
    "map_a", "map_b", "spectrum", "ell_min", "ell_max", "ell_eff", "Dl", "error", "error_analytic", "noise", "theory",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """Bandpowers Dl in µK², one band for each pair of maps, spectrum and bin.

    A band that the data do not constrain holds NaN, and `select` leaves it out. `len` gives the number of bands.
    `error` and `covariance` are the uncertainties, `predict` turns a theory into bandpowers, and `plot` and
    `to_dataframe` show them. Labels such as `eq:Nb_estim` are those of equations in Hivon et al. (2002).

    Attributes
    ----------
    map_a, map_b, spectrum : numpy.ndarray
        (band,), strings: the pair of maps, and a name such as "TE", where T is from `map_a`.
    ell_min, ell_max, ell_eff : numpy.ndarray
        (band,): the bin's first and last multipoles, and its centre.
    constrained : numpy.ndarray
        (band,): false where the filters or the beam leave no signal.
    Dl : numpy.ndarray
        (band,): the estimate of ell (ell + 1) C_ell / 2π.
    noise : numpy.ndarray
        (band,): the noise on the sky that has been subtracted, `eq:Nb_estim`.
    theory, fiducial : numpy.ndarray
        (band,): the expected Dl of the run's theory, and of the sky that its realisations were drawn from.
    error_analytic : numpy.ndarray
        (band,): the error of Dl by the paper's formula, `eq:optim_error`, which takes the bins as independent.
    error_transfer, error_noise : numpy.ndarray
        (band,): the errors of Dl that come from the Monte Carlo errors of the transfer function and of the mean
        noise. `error` includes them only if the config sets `covariance.monte_carlo_errors`.
    dof : numpy.ndarray
        (band,): the degrees of freedom, `eq:approx_nutrans`.
    transfer : numpy.ndarray
        (band,): the transfer function's mean over the bin.
    windows : numpy.ndarray
        (band, theory spectrum, lmax + 1): the weights of a sky's C_ell in each band's expected Dl.
    theory_spectra : tuple of str
        The names along the middle axis of `windows`.
    realisations : numpy.ndarray
        (realisation, band): the estimate from every signal+noise realisation.
    covariance_kind : {"monte_carlo", "analytic", "hybrid"}
        Where `covariance` comes from.
    modelled_covariance : numpy.ndarray or None
        (band, band): the analytic or hybrid covariance of the sky and the noise, in µK⁴. None for "monte_carlo".
    added_covariance : numpy.ndarray or None
        (band, band): what beams, calibration and any other known errors add to the covariance, in µK⁴.
    draws : Draws or None
        Which `realisations` are siblings of one draw of the noise. None if they are independent.
    noise_worth : NoiseWorth or None
        How many independent realisations the noise realisations were worth. None unless they were siblings.
    split_noise : numpy.ndarray or None
        (band,): the noise of the means of splits. Dl holds none of it, but scatters with it. None without splits.
    declared_errors : DeclaredErrors or None
        The errors of beams and calibration, as `Likelihood` takes them. None if there are none.
    sky_of : mapping of str to int, or None
        For each map's name, the number of its frequency. None unless the maps are known to have several.
    reversed_windows : numpy.ndarray or None
        (band, 3, lmax + 1): the parts of `windows` on TE, TB and EB that act on ET, BT and BE, which differ from those
        between two maps that are turned or calibrated differently. None if they are not known or not needed.
    """

    map_a: NDArray
    map_b: NDArray
    spectrum: NDArray
    ell_min: NDArray
    ell_max: NDArray
    ell_eff: NDArray
    constrained: NDArray
    Dl: NDArray
    noise: NDArray
    theory: NDArray
    fiducial: NDArray
    error_analytic: NDArray
    error_transfer: NDArray
    error_noise: NDArray
    dof: NDArray
    transfer: NDArray
    windows: NDArray
    theory_spectra: tuple[str, ...]
    realisations: NDArray
    covariance_kind: str = "monte_carlo"
    modelled_covariance: NDArray | None = None
    added_covariance: NDArray | None = None
    draws: Draws | None = None
    noise_worth: NoiseWorth | None = None
    split_noise: NDArray | None = None
    declared_errors: DeclaredErrors | None = None
    sky_of: Mapping[str, int] | None = None
    reversed_windows: NDArray | None = None

    @classmethod
    def from_arrays(
        cls,
        labels: Sequence[Sequence[str]],
        Dl: ArrayLike,
        covariance: ArrayLike,
        windows: ArrayLike | Mapping[str, ArrayLike],
        *,
        bins: ArrayLike,
        windows_on: Literal["Dl", "Cl"],
        noise: ArrayLike | None = None,
        fiducial: ArrayLike | None = None,
        dof: ArrayLike | None = None,
    ) -> Self:
        """Bandpowers that were measured elsewhere, for a `Likelihood` or a `Fit`.

        Parameters
        ----------
        labels : sequence of (str, str, str)
            For each band, the names of its two maps and of its spectrum, such as ("f090", "f150", "TE").
        Dl : array_like
            (band,) in µK², with the noise subtracted.
        covariance : array_like
            (band, band) in µK⁴. It is taken as exact.
        windows : array_like, or mapping of str to array_like
            (band, ell) from ell 0: each band's weights on its own spectrum. Or such an array for each spectrum of the
            sky that the bands respond to, by names such as "EE", "TE" and "ET".
        bins : array_like
            (band, 2): the first and the last multipole of each band's bin.
        windows_on : {"Dl", "Cl"}
            What the windows multiply.
        noise, fiducial : array_like, optional
            (band,) in µK²: the Dl of the noise, and of the sky that the covariance is for. Every form but "gaussian"
            needs both.
        dof : array_like, optional
            (band,): the number of modes in each band.

        Returns
        -------
        Bandpowers
            What was not given is NaN.

        Raises
        ------
        InputError
            If the arrays do not go together, are not finite, or have a band twice.
        """
        optional = {"noise": noise, "fiducial": fiducial, "dof": dof}
        return cls(**given.attributes(labels, Dl, covariance, windows, bins, windows_on, optional))

    def __len__(self) -> int:
        return len(self.Dl)

    @property
    def has_covariance(self) -> bool:
        """True if `covariance` and `error` are known: from a model, or from two or more realisations."""
        return self.modelled_covariance is not None or len(self.realisations) > 1

    @property
    def covariance(self) -> NDArray:
        """The covariance (band, band) of Dl in µK⁴, with any added terms. It is NaN unless `has_covariance`.

        Errors of beams and calibration are in it as second moments. For several quiet maps, a χ² from it is then right
        on average over those errors, but has a long tail. That of `Likelihood.chi_squared` is right for each.
        """
        if not self.has_covariance:
            return np.full((len(self), len(self)), np.nan)
        statistical = self.modelled_covariance
        if statistical is None:
            statistical = np.atleast_2d(np.cov(self.realisations, rowvar=False))
        added = 0 if self.added_covariance is None else self.added_covariance
        return statistical + added

    @property
    def error(self) -> NDArray:
        """The error (band,) of Dl in µK²: the square root of the diagonal of `covariance`."""
        statistical = self.scatter if self.modelled_covariance is None else np.sqrt(np.diag(self.modelled_covariance))
        if self.added_covariance is None:
            return statistical
        return np.sqrt(statistical**2 + np.diag(self.added_covariance))

    @property
    def scatter(self) -> NDArray:
        """The standard deviation (band,) of the realisations in µK². It is NaN if there are fewer than two."""
        if len(self.realisations) < 2:
            return np.full(len(self), np.nan)
        return self.realisations.std(axis=0, ddof=1)

    @property
    def worth(self) -> int:
        """The number of independent realisations that would give as good a covariance as `realisations` do."""
        if self.draws is None:
            return len(self.realisations)
        return round(self.draws.worth_for_covariance(self.realisations[:, self.constrained]))

    @property
    def worth_for_mean(self) -> NDArray:
        """The number (band,) of independent realisations that would give as good a mean as `realisations` do."""
        if self.draws is None:
            return np.full(len(self), float(len(self.realisations)))
        return self.draws.worth_for_mean(self.realisations)

    def with_added(self, covariance: NDArray) -> Self:
        """A copy of these bandpowers with a known term added to their covariance.

        Parameters
        ----------
        covariance : numpy.ndarray
            (band, band) in µK⁴, such as that of a calibration error.

        Returns
        -------
        Bandpowers
            The same bands, whose `error`, `covariance` and `added_covariance` include the term.
        """
        if np.shape(covariance) != (len(self), len(self)):
            raise InputError(f"the term has shape {np.shape(covariance)}; give one row and column for each band")
        before = 0.0 if self.added_covariance is None else self.added_covariance
        return replace(self, added_covariance=before + np.asarray(covariance, float))

    def to_dataframe(self) -> "DataFrame":
        """The bands as a pandas table with the columns of `bandpowers.csv`, in the order of `covariance`."""
        from pandas import DataFrame

        return DataFrame({name: getattr(self, name) for name in COLUMNS})

    def plot(
        self,
        ax: "Axes | Sequence[Axes] | Mapping[str, Axes] | None" = None,
        *,
        spectra: Sequence[str] | None = None,
        pairs: Sequence[Sequence[str]] | None = None,
        theory: bool | Mapping[str, ArrayLike] = True,
        label: str | None = None,
        shift: float = 0.0,
        **keywords: Any,
    ) -> "Figure":
        """Draw the constrained bands' Dl with their errors: `error`, or `error_analytic` if there is no covariance.

        A band so noisy that it would flatten the others does not move the vertical limits. If it falls outside
        them, a triangle at the edge marks it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, or a sequence or mapping of them, optional
            Where to draw: one Axes for all spectra, or one for each, in the order of `spectra` or by name. Call
            `ax.legend()` for a legend. By default a new pyplot figure has a panel for each spectrum, and a legend.
        spectra : sequence of str, optional
            Names such as "TT". By default all, in the order TT, EE, BB, TE, TB, EB, ET, BT, BE.
        pairs : sequence of (str, str), optional
            Values of `map_a` and `map_b`, in that order. All by default.
        theory : bool or mapping of str to array_like, default True
            True draws the bands' own `theory`, if they have one, as a step across each band, and False leaves it out.
            A mapping such as {"TT": cl} is drawn as a curve in its place: C_ell (not Dl) in µK² from ell 0.
        label : str, optional
            The legend's text. The maps' names are the default, and follow it if several pairs are drawn.
        shift : float, default 0
            Added to the points' multipoles, so that they do not cover those of another result.
        **keywords
            Passed to `matplotlib.axes.Axes.errorbar`: `color`, `marker`, `fmt`, `capsize` and so on.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.

        Raises
        ------
        InputError
            If a chosen spectrum or pair has no constrained band, or `ax` or `theory` does not suit the spectra.

        Examples
        --------
        >>> figure, ax = matplotlib.pyplot.subplots()
        >>> wide.plot(ax, spectra=["TT"], label="Wide mask", theory={"TT": cl_tt})
        >>> narrow.plot(ax, spectra=["TT"], label="Narrow mask", theory=False, color="C3", shift=2)
        >>> ax.legend()
        """
        bands, names = _to_plot(self, spectra, pairs)
        curves = _theory_curves(theory, names)
        if curves or not theory:
            bands = replace(bands, theory=np.full(len(bands), np.nan))
        series = {pair: series_of(part) for pair, part in by_pair(bands).items()}

        panels = display.new_panels(names) if ax is None else display.given_panels(ax, names)
        for name, axes in panels.items():
            display.draw_theory(axes, curves, name, int(bands.ell_max.max()))
        entries = display.draw_result(panels, series, label, shift, keywords)

        figure = display.figure_of(panels)
        if ax is None:
            columns = 2 * min(3, len(names))
            handles: list[Any] = list(entries.values())  # matplotlib's annotations leave out error bars
            figure.legend(handles, list(entries), loc="outside upper center", ncols=columns, frameon=False)
        return figure

    def predict(self, cl: Mapping[str, NDArray]) -> NDArray:
        """The bandpowers that these windows would measure, on average, for a sky of given spectra.

        Parameters
        ----------
        cl : mapping of str to numpy.ndarray
            C_ell (not Dl) in µK² from ell 0 to lmax or beyond, keyed by `theory_spectra`. Those left out are zero.

        Returns
        -------
        numpy.ndarray
            Dl (band,) in µK².

        Raises
        ------
        InputError
            If `cl` is not keyed by name, has none of `theory_spectra`, or one stops short of lmax.
        """
        require_named_spectra(cl)
        nell = self.windows.shape[-1]
        if not set(cl) & set(self.theory_spectra):
            raise InputError(f"the theory has none of {list(self.theory_spectra)}; it has {list(cl)}")
        expected = np.zeros(len(self))
        for index, name in enumerate(self.theory_spectra):
            if name not in cl:
                continue
            if np.ndim(cl[name]) != 1:
                raise InputError(f"the theory's {name} has shape {np.shape(cl[name])}; give one value per ell, from 0")
            if len(cl[name]) < nell:
                raise InputError(f"the theory's {name} stops at ell {len(cl[name]) - 1}; give it to {nell - 1}")
            expected += self.windows[:, index] @ np.asarray(cl[name])[:nell]
        return expected

    def select(
        self,
        *,
        spectra: Sequence[str] | None = None,
        pairs: Sequence[Sequence[str]] | None = None,
        lmin: int = 0,
        lmax: int | None = None,
    ) -> Self:
        """Choose among the constrained bands by spectrum, pair of maps and multipole.

        Parameters
        ----------
        spectra : sequence of str, optional
            Names such as "TT". All by default.
        pairs : sequence of (str, str), optional
            Values of `map_a` and `map_b`, in that order. All by default.
        lmin, lmax : int, optional
            A band is kept if it lies wholly from `lmin` to `lmax`, inclusive.

        Returns
        -------
        Bandpowers
            The chosen bands in their present order, with their windows and covariance. There may be none.

        Raises
        ------
        InputError
            If `pairs` is not a list of pairs, or `lmin` or `lmax` is not one number.
        """
        for key, limit in {"lmin": lmin, "lmax": 0 if lmax is None else lmax}.items():
            if np.asarray(limit).dtype.kind not in "iuf" or np.shape(limit) not in ((), (1,), (len(self),)):
                raise InputError(f"{key}: {limit!r} is not a number. Give one multipole, which holds for all spectra.")
        if pairs is not None:
            pairs = list(pairs)
            if any(np.shape(pair) != (2,) for pair in pairs):
                raise InputError(f"pairs: {pairs!r} is not a list of pairs of maps. Write one pair as [('a', 'b')].")

        keep = self.constrained & (self.ell_min >= lmin)
        if lmax is not None:
            keep &= self.ell_max <= lmax
        if spectra is not None:
            keep &= np.isin(self.spectrum, spectra)
        if pairs is not None:
            keep &= np.any([(self.map_a == a) & (self.map_b == b) for a, b in pairs], axis=0)

        chosen = {name: getattr(self, name)[keep] for name in (*PER_BAND, "windows")}
        chosen["realisations"] = self.realisations[:, keep]
        for name in ("split_noise", "reversed_windows"):
            if getattr(self, name) is not None:
                chosen[name] = getattr(self, name)[keep]
        if self.declared_errors is not None:
            chosen["declared_errors"] = self.declared_errors.select(keep)
        for name in MATRICES:
            matrix = getattr(self, name)
            if matrix is not None:
                chosen[name] = matrix[np.ix_(keep, keep)]
        return replace(self, **chosen)


# The attributes of `Bandpowers` by shape: MATRICES are (band, band) or None, and PER_BAND are always (band,).
MATRICES = ("modelled_covariance", "added_covariance")
_OTHER_SHAPES = (
    "windows", "theory_spectra", "realisations", "covariance_kind", "draws", "noise_worth", "split_noise",
    "declared_errors", "sky_of", "reversed_windows",
)  # fmt: skip
PER_BAND = tuple(field.name for field in fields(Bandpowers) if field.name not in (*MATRICES, *_OTHER_SHAPES))


def of_realisations(result: Bandpowers) -> Bandpowers:
    """A copy of `result` whose whole covariance is that of its realisations, with no model and no added term."""
    return replace(result, covariance_kind="monte_carlo", modelled_covariance=None, added_covariance=None)


def has_declared(result: Bandpowers) -> bool:
    """Whether the covariance of `result` holds errors of beams or calibration that can be taken as parameters."""
    declared = result.declared_errors
    return declared is not None and result.added_covariance is not None and bool(declared.errors)


def without_declared(result: Bandpowers) -> Bandpowers:
    """A copy of `result` with no errors of beams and calibration. Any other added terms stay."""
    if result.declared_errors is None or result.added_covariance is None:
        return replace(result, declared_errors=None)
    rest = result.added_covariance - result.declared_errors.term
    return replace(result, declared_errors=None, added_covariance=rest if np.nan_to_num(rest).any() else None)


def total_noise(bands: Bandpowers) -> NDArray:
    """The noise (band,) that scatters the bands: what was subtracted, and that of splits, which was not."""
    if bands.split_noise is None:
        return bands.noise
    return bands.noise + bands.split_noise


def labels_of(result: Bandpowers) -> list[tuple[str, str, str]]:
    """The names of the two maps and of the spectrum of each band of `result`."""
    return [(str(a), str(b), str(name)) for a, b, name in zip(result.map_a, result.map_b, result.spectrum, strict=True)]


def pairs_of(result: Bandpowers) -> list[tuple[str, str]]:
    """The names of each pair of maps that has bands in `result`, in the order of the bands."""
    return list(dict.fromkeys(zip(map(str, result.map_a), map(str, result.map_b), strict=True)))


def own_index(bands: Bandpowers, spectrum: str) -> int:
    """The index among the `theory_spectra` of `bands` of the one that `spectrum` estimates. ET estimates TE."""
    if spectrum not in bands.theory_spectra:
        spectrum = spectrum[::-1]
    return bands.theory_spectra.index(spectrum)


def default_pairs(result: Bandpowers) -> list[tuple[str, str]]:
    """The pairs of maps that a likelihood uses unless told otherwise: all, or the coadd alone beside its splits."""
    pairs = pairs_of(result)
    with_coadd = [pair for pair in pairs if "coadd" in pair]
    if with_coadd == [("coadd", "coadd")]:  # the other maps are its splits, as only those are never paired with it
        return with_coadd
    return pairs


def spectra_of(result: Bandpowers) -> dict[tuple[str, str, str], NDArray]:
    """The indices of the bands of each spectrum in `result`, in order, by the names of its two maps and its own."""
    rows: dict[tuple[str, str, str], list[int]] = {}
    for row, labels in enumerate(labels_of(result)):
        rows.setdefault(labels, []).append(row)
    return {labels: np.array(indices) for labels, indices in rows.items()}


def require_known(result: Bandpowers, spectra: Sequence[str] | None, pairs: Sequence[Sequence[str]]) -> None:
    """Raise InputError unless `result` has all the `pairs` of maps, and among them all the `spectra`."""
    known_pairs = pairs_of(result)
    if not pairs or any(isinstance(pair, str) or tuple(pair) not in known_pairs for pair in pairs):
        raise InputError(f"pairs: {pairs!r} is not a list of this result's pairs of maps, which are {known_pairs}")

    chosen = {tuple(pair) for pair in pairs}
    known = list(dict.fromkeys(name for a, b, name in spectra_of(result) if (a, b) in chosen))
    if spectra is not None and not set(spectra) <= set(known):
        raise InputError(f"spectra: {list(spectra)} are not all among those of the chosen maps, which are {known}")


def require_named_spectra(cl: Any) -> None:
    """Raise InputError unless the theory `cl` is keyed by the names of spectra."""
    if not hasattr(cl, "keys"):
        raise InputError(f"the theory is of type {type(cl).__name__}. Give a dict of C_ell, such as {{'TT': cl}}.")
    keys = list(cl.keys())
    if keys and not any(isinstance(key, str) for key in keys):
        raise InputError(f"the theory has the keys {keys}. Give one sky for all maps, such as {{'TT': cl}}.")


def by_pair(result: Bandpowers) -> dict[tuple[str, str], Bandpowers]:
    """The constrained bands of each pair of maps that has some in `result`, by the maps' names."""
    parts = {pair: result.select(pairs=[pair]) for pair in pairs_of(result)}
    return {pair: bands for pair, bands in parts.items() if len(bands)}


def error_bars(bands: Bandpowers) -> NDArray:
    """The errors (band,) to show, in µK²: from the covariance, or the paper's formula when there is none."""
    return bands.error if bands.has_covariance else bands.error_analytic


def series_of(bands: Bandpowers) -> dict[str, display.Series]:
    """The constrained `bands` of one pair of maps as they are drawn, by spectrum, in the order of the panels."""
    columns = (bands.ell_min, bands.ell_max, bands.ell_eff, bands.Dl, error_bars(bands), bands.theory)
    series = {}
    for name in display.PANEL_ORDER:
        rows = bands.constrained & (bands.spectrum == name)
        if rows.any():
            series[name] = display.Series(*(column[rows] for column in columns))
    return series


def _to_plot(
    result: Bandpowers, spectra: Sequence[str] | None, pairs: Sequence[Sequence[str]] | None
) -> tuple[Bandpowers, list[str]]:
    """The bands that `Bandpowers.plot` is asked for, and their spectra in order. An unknown name is refused."""
    constrained = result.select()
    if isinstance(spectra, str):
        spectra = [spectra]
    if len(constrained):
        require_known(constrained, spectra, pairs_of(constrained) if pairs is None else pairs)

    bands = constrained.select(spectra=spectra, pairs=pairs)
    if not len(bands):
        raise InputError("there is no constrained band to plot. Select more.")
    if spectra is None:
        spectra = [name for name in display.PANEL_ORDER if name in bands.spectrum]
    return bands, list(dict.fromkeys(spectra))


def _theory_curves(theory: bool | Mapping[str, ArrayLike], spectra: Sequence[str]) -> Mapping[str, ArrayLike]:
    """The C_ell, by name in upper case, that the argument `theory` of `Bandpowers.plot` gives for curves."""
    if isinstance(theory, bool) or theory is None:
        return {}
    if not isinstance(theory, Mapping):
        raise InputError('theory: give True, False, or C_ell by spectrum, such as {"TT": cl}')
    curves = {str(name).upper(): values for name, values in theory.items()}
    if not any(name in curves or name[::-1] in curves for name in spectra):
        raise InputError(f"the theory has none of {list(spectra)}; it has {list(theory)}")
    return curves
