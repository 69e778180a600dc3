"""From a theory spectrum to the log-likelihood of a result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.likelihood.forms import ChiSquared, Form, Gaussian, OffsetLognormal
from cmbmaster.likelihood.frequencies import foreground_warning
from cmbmaster.likelihood.hamimeche_lewis import HamimecheLewis
from cmbmaster.likelihood.profile import Profile
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs, has_declared, require_known, require_named_spectra

FORMS: dict[str, Callable[..., Form]] = {
    "gaussian": Gaussian,
    "lognormal": OffsetLognormal,
    "chi2": ChiSquared,
    "hamimeche_lewis": HamimecheLewis,
}


def form_named(name: str, bands: Bandpowers) -> Callable[..., Form]:
    """The form with this `name`. It is refused if there is none, or if it needs what the `bands` came without."""
    if name not in FORMS:
        raise InputError(f"form: {name!r} is not one of {list(FORMS)}")
    needed = {"noise": bands.noise, "fiducial": bands.fiducial}
    if name == "chi2":
        needed["dof"] = bands.dof
    missing = [key for key, values in needed.items() if np.isnan(values).any()]
    if missing and name != "gaussian":
        raise InputError(
            f"form: {name!r} needs the {' and '.join(missing)} of the bands, which came without. Give them, or use "
            "'gaussian'."
        )
    return FORMS[name]


class Likelihood:
    """The likelihood of a theory spectrum, given some bands of a result.

    The result's declared errors of beams and calibration are parameters of the model, with Gaussian priors. They are
    fitted anew for each theory.

    Parameters
    ----------
    bandpowers : Bandpowers
        A result. Only its constrained bands are used.
    form : {"gaussian", "lognormal", "chi2", "hamimeche_lewis"}, default "gaussian"
        "gaussian" has Sellentin & Heavens's correction if the covariance is that of realisations, and none if it is
        analytic or hybrid. "lognormal" is offset by the noise, and corrected alike. "chi2" is the paper's, for one
        auto-spectrum, and needs no covariance. "hamimeche_lewis" is for several maps or fields with few modes.
    spectra : sequence of str, optional
        Names such as "TT". All by default.
    pairs : sequence of (str, str), optional
        Pairs of maps. All by default, less the splits of a coadd.
    lmin, lmax : int, optional
        A band is used if it lies wholly from `lmin` to `lmax`, inclusive.

    Raises
    ------
    InputError
        If the choice names what the result lacks or leaves no band, or the form cannot describe those bands, as when
        the realisations are too few for their covariance.

    Warns
    -----
    InputWarning
        If the bands are of several frequencies, as the theory has no foregrounds.

    Examples
    --------
    >>> likelihood = cmbmaster.Likelihood(result, spectra=["TT"], lmin=50)
    >>> log_l = likelihood.log_likelihood({"TT": cl_tt})
    """

    def __init__(
        self,
        bandpowers: Bandpowers,
        *,
        form: Literal["gaussian", "lognormal", "chi2", "hamimeche_lewis"] = "gaussian",
        spectra: Sequence[str] | None = None,
        pairs: Sequence[Sequence[str]] | None = None,
        lmin: int = 0,
        lmax: int | None = None,
    ) -> None:
        choice = _choice(bandpowers, spectra, pairs, lmin, lmax)
        self._bands = bandpowers.select(**choice)
        make_form = form_named(form, self._bands)
        self._form: Form | Profile
        if has_declared(bandpowers):
            self._form = Profile(bandpowers, make_form, **choice)
        else:
            self._form = make_form(self._bands)
        for doubt in (foreground_warning(self._bands), first_order_warning(self._bands)):
            if doubt:
                warnings.warn(doubt, InputWarning, stacklevel=2)

    @classmethod
    def load(cls, path: str | Path, **options: Any) -> Self:
        """The likelihood of a result that a run wrote.

        Parameters
        ----------
        path : str or pathlib.Path
            A `bandpowers.zarr` or a `cross_only.zarr`.
        **options
            `form`, `spectra`, `pairs`, `lmin` and `lmax`, as for the constructor.

        Returns
        -------
        Likelihood

        Raises
        ------
        InputError
            If `path` is not a store of bandpowers, or the constructor refuses the options.
        """
        return cls(stored_bandpowers(path), **options)

    @property
    def bandpowers(self) -> Bandpowers:
        """The bands of the result that this likelihood uses."""
        return self._bands

    @property
    def requirements(self) -> dict[str, int]:
        """The spectra that a theory must have, and the last multipole of each.

        The windows reach beyond the bins and across spectra, so these do not depend on the bands chosen.
        """
        lmax = self._bands.windows.shape[-1] - 1
        return {name: lmax for name in self._bands.theory_spectra if name not in ("TB", "EB")}

    def log_likelihood(self, cl: Mapping[str, ArrayLike]) -> float:
        """The natural logarithm of the likelihood of a theory.

        Parameters
        ----------
        cl : mapping of str to array_like
            C_ell (not Dl) in µK² from ell 0, for each of `requirements`. TB and EB are zero unless given. Keys may
            be in lower case, and those of no CMB spectrum are ignored.

        Returns
        -------
        float
            The log-density of the bandpowers, normalised; with declared errors, by Laplace's method at the fiducial
            sky. It is -inf where the form needs positive power and the theory plus the noise has none.

        Raises
        ------
        InputError
            If a required spectrum is missing, too short, or not finite from ell 2.
        """
        return self._form(self._expectation(cl))

    def chi_squared(self, cl: Mapping[str, ArrayLike]) -> tuple[float, int]:
        """How well a theory fits, with any declared errors of beams and calibration at their best values.

        Parameters
        ----------
        cl : mapping of str to array_like
            As for `log_likelihood`.

        Returns
        -------
        chi2 : float
            That of the form's residuals, plus that of the declared errors about zero. It is not corrected for the
            number of realisations behind the covariance.
        dof : int
            Its expectation for the true theory: the number of bands, or fewer if noiseless maps repeat each other.
        """
        dof = self._form.dof if isinstance(self._form, Profile) else len(self._bands)
        return self._form.chi_squared(self._expectation(cl)), dof

    def _expectation(self, cl: Mapping[str, ArrayLike]) -> NDArray:
        """The Dl (band,) of a theory in µK². For a fit of declared errors, each multipole's part (band, ell) of it."""
        theory = checked_spectra(cl, self._bands.theory_spectra)
        expected = self._bands.predict(theory)
        if not np.isfinite(expected).all():
            raise InputError("the theory is not finite at every ell from 2 to lmax")
        if not isinstance(self._form, Profile):
            return expected
        windows, names = self._bands.windows, self._bands.theory_spectra
        parts = (windows[:, names.index(name)] * values[: windows.shape[-1]] for name, values in theory.items())
        return sum(parts, np.zeros(1))


def checked_spectra(cl: Mapping[str, ArrayLike], names: Sequence[str]) -> dict[str, NDArray]:
    """The spectra of a user's theory `cl` that have these `names`. All but TB and EB must be there."""
    require_named_spectra(cl)
    given = {str(name).upper(): values for name, values in cl.items()}
    missing = [name for name in names if name not in (*given, "TB", "EB")]
    if missing:
        raise InputError(f"the theory lacks {missing}; it has {list(cl)}. Give zeros for a spectrum that vanishes.")
    theory = {name: np.array(given[name], float) for name in names if name in given}
    for name, values in theory.items():
        if values.ndim != 1:
            raise InputError(f"the theory's {name} has shape {values.shape}; give one value per ell, from 0")
        values[:2] = 0  # they have no weight, and converting from Dl leaves NaN there
    return theory


def stored_bandpowers(path: str | Path) -> Bandpowers:
    """The result in the store at `path`. Any other path is refused."""
    from cmbmaster.store.bandpowers import read_bandpowers
    from cmbmaster.store.stores import Store

    if not Path(path, "zarr.json").is_file() or "windows" not in Store(path):
        raise InputError(
            f"{path} is not a store of bandpowers. Give a finished run's "
            "results/<name>/bandpowers/<window>/<binning>/bandpowers.zarr, or the cross_only.zarr beside it."
        )
    return read_bandpowers(path)


def first_order_warning(bands: Bandpowers) -> str | None:
    """A message if `bands` are from an earlier release's store that does not say what its declared errors were."""
    if bands.declared_errors is None or bands.declared_errors.errors:
        return None
    return (
        "This store holds its errors of beams and calibration only as a first-order term of the covariance. A fit of "
        "several quiet maps can then be off by many σ. Run the workflow again, which simulates nothing for this."
    )


def _choice(
    result: Bandpowers,
    spectra: Sequence[str] | None,
    pairs: Sequence[Sequence[str]] | None,
    lmin: int,
    lmax: int | None,
) -> dict[str, Any]:
    """The keywords of `result.select` for a likelihood's bands. An unknown name or an empty choice is refused."""
    if pairs is None:
        pairs = default_pairs(result)
    if isinstance(spectra, str):
        spectra = [spectra]
    require_known(result, spectra, pairs)
    choice: dict[str, Any] = {"spectra": spectra, "pairs": pairs, "lmin": lmin, "lmax": lmax}
    if not len(result.select(**choice)):
        raise InputError(
            f"no constrained band of the chosen spectra lies wholly between lmin {lmin} and lmax {lmax}. "
            f"The bins run from {result.ell_min.min()} to {result.ell_max.max()}: widen the range."
        )
    return choice
