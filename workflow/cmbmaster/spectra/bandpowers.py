"""The result of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.spectra.display import bandpower_figure
from cmbmaster.spectra.draws import Draws, NoiseWorth

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

COLUMNS = (
    *("map_a", "map_b", "spectrum", "ell_min", "ell_max", "ell_eff"),
    *("Dl", "error", "error_analytic", "noise", "theory"),
)


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """Bandpowers Dl in µK², one band for each pair of maps, spectrum and bin.

    Bands that the data do not constrain hold NaN.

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
        (band,): the run's theory, and the sky of its realisations, through the windows.
    error_analytic : numpy.ndarray
        (band,): the paper's formula, `eq:optim_error`.
    error_transfer, error_noise : numpy.ndarray
        (band,): what the Monte Carlo errors of the response and of the mean noise add. They are in `error`
        only with `covariance.monte_carlo_errors`.
    dof : numpy.ndarray
        (band,): the degrees of freedom, `eq:approx_nutrans`.
    transfer : numpy.ndarray
        (band,): the transfer function's mean over the bin.
    windows : numpy.ndarray
        (band, theory spectrum, lmax + 1): summed with C_ell, they give the expected Dl.
    theory_spectra : tuple of str
        The names along the middle axis of `windows`.
    realisations : numpy.ndarray
        (realisation, band): the estimate from every signal+noise realisation.
    covariance_kind : {"monte_carlo", "analytic", "hybrid"}
        Where `covariance` comes from.
    modelled_covariance : numpy.ndarray or None
        (band, band): that of the sky and the noise, unless it is the realisations' own.
    added_covariance : numpy.ndarray or None
        (band, band): what beams, calibration and any other known errors add to it.
    draws : Draws or None
        Which `realisations` are siblings of one draw of the noise. None if they are independent.
    noise_worth : NoiseWorth or None
        What the noise realisations were worth, if they were siblings.
    split_noise : numpy.ndarray or None
        (band,): the noise of the means of splits. Dl holds none of it, but scatters with it. None without splits.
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

    def __len__(self) -> int:
        return len(self.Dl)

    @property
    def has_covariance(self) -> bool:
        """False if the covariance is that of the realisations, and there are fewer than two."""
        return self.modelled_covariance is not None or len(self.realisations) > 1

    @property
    def covariance(self) -> NDArray:
        """The whole covariance (band, band) in µK⁴. That of realisations is NaN if there are under two."""
        if not self.has_covariance:
            return np.full((len(self), len(self)), np.nan)
        own = self.modelled_covariance
        own = np.atleast_2d(np.cov(self.realisations, rowvar=False)) if own is None else own
        return own + (0 if self.added_covariance is None else self.added_covariance)

    @property
    def error(self) -> NDArray:
        """The root (band,) of the diagonal of `covariance`, in µK²."""
        own = self.scatter if self.modelled_covariance is None else np.sqrt(np.diag(self.modelled_covariance))
        return own if self.added_covariance is None else np.sqrt(own**2 + np.diag(self.added_covariance))

    @property
    def scatter(self) -> NDArray:
        """The standard deviation (band,) of the realisations in µK². NaN with fewer than two."""
        if len(self.realisations) < 2:
            return np.full(len(self), np.nan)
        return self.realisations.std(axis=0, ddof=1)

    @property
    def worth(self) -> int:
        """The number of independent realisations that would give as good a covariance of these bands."""
        if self.draws is None:
            return len(self.realisations)
        return round(self.draws.worth_for_covariance(self.realisations[:, self.constrained]))

    @property
    def worth_for_mean(self) -> NDArray:
        """The number (band,) that would give as good a mean as the realisations, from the scatter between draws."""
        if self.draws is None:
            return np.full(len(self), float(len(self.realisations)))
        return self.draws.worth_for_mean(self.realisations)

    def with_added(self, covariance: NDArray) -> Self:
        """The same bands, with a known term (band, band) in µK⁴ added to their covariance."""
        if np.shape(covariance) != (len(self), len(self)):
            raise InputError(f"the term has shape {np.shape(covariance)}; give one row and column for each band")
        before = 0.0 if self.added_covariance is None else self.added_covariance
        return replace(self, added_covariance=before + np.asarray(covariance, float))

    def to_dataframe(self) -> "DataFrame":
        """A pandas table with the columns of `bandpowers.csv`. Its rows are in the order of `covariance`."""
        from pandas import DataFrame

        return DataFrame({name: getattr(self, name) for name in COLUMNS})

    def plot(self) -> "Figure":
        """Draw Dl with its errors, and any theory as steps, in a new pyplot figure with a panel for each spectrum.

        Use `select` first to draw only some bands.
        """
        return bandpower_figure(self.select())

    def predict(self, cl: Mapping[str, NDArray]) -> NDArray:
        """The expected bandpowers of a sky.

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
            If `cl` has none of `theory_spectra`, or one stops short of lmax.
        """
        nell = self.windows.shape[-1]
        if not set(cl) & set(self.theory_spectra):
            raise InputError(f"the theory has none of {list(self.theory_spectra)}; it has {list(cl)}")
        expected = np.zeros(len(self))
        for index, name in enumerate(self.theory_spectra):
            if name in cl:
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
        """Some of the constrained bands.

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
            Those bands in their present order, with their windows and covariance. There may be none.
        """
        keep = self.constrained & (self.ell_min >= lmin)
        if lmax is not None:
            keep &= self.ell_max <= lmax
        if spectra is not None:
            keep &= np.isin(self.spectrum, spectra)
        if pairs is not None:
            keep &= np.any([(self.map_a == a) & (self.map_b == b) for a, b in pairs], axis=0)
        per_band = {name: getattr(self, name)[keep] for name in (*PER_BAND, "windows")}
        square = {name: each[np.ix_(keep, keep)] for name in MATRICES if (each := getattr(self, name)) is not None}
        per_band["split_noise"] = None if self.split_noise is None else self.split_noise[keep]
        return replace(self, **per_band, **square, realisations=self.realisations[:, keep])


MATRICES = ("modelled_covariance", "added_covariance")
_OTHERS = (
    "windows",
    "theory_spectra",
    "realisations",
    "covariance_kind",
    *MATRICES,
    "draws",
    "noise_worth",
    "split_noise",
)
PER_BAND = tuple(field.name for field in fields(Bandpowers) if field.name not in _OTHERS)


def of_realisations(result: Bandpowers) -> Bandpowers:
    """The same bands, with the scatter of their realisations for their whole covariance."""
    return replace(result, covariance_kind="monte_carlo", modelled_covariance=None, added_covariance=None)


def pairs_of(result: Bandpowers) -> list[tuple[str, str]]:
    """The pairs of maps that have bands, in their order."""
    return list(dict.fromkeys(zip(map(str, result.map_a), map(str, result.map_b), strict=True)))


def default_pairs(result: Bandpowers) -> list[tuple[str, str]]:
    """Every pair, or only the coadd's if the other maps are its splits. Those are never paired with it."""
    pairs = pairs_of(result)
    with_coadd = [pair for pair in pairs if "coadd" in pair]
    return with_coadd if with_coadd == [("coadd", "coadd")] else pairs
