"""`Fit`: from bandpowers to parameters."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.likelihood.boltzmann import Boltzmann, camb_priors, needs_camb
from cmbmaster.likelihood.cmb_only import CmbOnly, marginalised
from cmbmaster.likelihood.expanding import expansion_for, reweighted
from cmbmaster.likelihood.expansion import Expansion
from cmbmaster.likelihood.feasibility import partly_measured, require_constrained
from cmbmaster.likelihood.foregrounds import Component
from cmbmaster.likelihood.frequencies import foreground_warning
from cmbmaster.likelihood.hamimeche_lewis import complete_matrices
from cmbmaster.likelihood.likelihood import checked_spectra, first_order_warning, form_named, stored_bandpowers
from cmbmaster.likelihood.model import Description, Model, windows_of
from cmbmaster.likelihood.priors import Parameters, Prior
from cmbmaster.likelihood.profile import turned_to_the_data
from cmbmaster.likelihood.proposals import Proposal
from cmbmaster.likelihood.results import BestFit, Posterior
from cmbmaster.likelihood.sampling import sample
from cmbmaster.likelihood.search import Misfit, Peaks, chi_squared, find_peaks, inverse, log_posterior_of
from cmbmaster.likelihood.selection import Labels, chosen
from cmbmaster.likelihood.theories import AMPLITUDES, Theory, template_priors, templates_for
from cmbmaster.likelihood.trial import Trial, fit_all
from cmbmaster.spectra.bandpowers import Bandpowers, error_bars, has_declared, pairs_of

MANY_MODES = 500  # in a band, whose skewness is then 0.13
SAMPLES, MOST_STEPS = 2500, 10_000
_POINTS_AT_ONCE = 256
_STARTS = 6


class Fit:
    """A model of the CMB, the foregrounds and the maps' calibration, held against some bands of a result.

    The result's declared errors of beams and calibration are parameters with Gaussian priors, and leave its covariance.
    docs/fits.md has the model, and every parameter with its default prior.

    Parameters
    ----------
    bandpowers : Bandpowers
        A result. Only its constrained bands are used.
    cosmology : sequence of str, or a theory, default ("amplitude",)
        Any of "amplitude", "r" and "A_lens", or of the last two and CAMB's parameters, such as "H0" and "logA". Or
        another fit's `theory`. Or your own: an object whose `priors` maps its parameters' names to their priors, and
        which, called with their values (point,) by name, gives C_ell (point, ell) by spectrum.
    spectrum : mapping of str to array_like, optional
        C_ell (not Dl) in µK² from ell 0, by names such as "TT": the lensed sky that "amplitude" scales.
    templates : mapping, optional
        Such spectra under "r", for tensors with r = 1, and under "A_lens", for what lensing adds.
    camb : mapping, optional
        Arguments of `camb.set_params`, for whichever of those three is needed and not given. For "r" and "A_lens" they
        are by default Planck's of 2018. With CAMB's parameters they are laid over those.
    foregrounds : sequence, optional
        Any of "dust", "synchrotron", "sources", "cib", "tsz" and "ksz", and components of your own.
    frequencies : mapping, optional
        For the foregrounds, by each map's name: a frequency in GHz, a bandpass's file, or an array of frequencies in
        GHz and one of the transmission.
    calibration : mapping of str to sequence of str, optional
        By a map's name, which of "gain", "polarisation_efficiency" and "angle_deg" to fit.
    bands : sequence of mappings, optional
        A band is fitted if any entry asks for it with its "spectra", "maps", "pairs", "lmin" and "lmax". By default
        all are.
    priors : mapping, optional
        By a parameter's name: a number to fix it, another's name to tie it, or a mapping with any of "min", "max",
        "mean" and "sigma".
    prior_correlations : mapping, optional
        By a pair of names, the correlation coefficient of their Gaussian priors.
    form : {"hamimeche_lewis", "gaussian", "lognormal", "chi2"}, optional
        By default the first if the bands allow it and have few modes or a fitted calibration, and else the second.

    Attributes
    ----------
    bandpowers : Bandpowers
        The bands that are fitted.
    names : tuple of str
        The free parameters, in the order of every array of them.
    form : str
        The form that is used.

    Raises
    ------
    InputError
        If an argument cannot be used, or no data in these bands could constrain some parameter.

    Examples
    --------
    >>> fit = cmbmaster.Fit(
    ...     result, cosmology=["r"], foregrounds=["dust"], frequencies={"a": 150, "b": 220}, bands=[{"spectra": ["BB"]}]
    ... )
    >>> print(fit.sample().summary())
    """

    def __init__(
        self,
        bandpowers: Bandpowers,
        *,
        cosmology: Sequence[str] | Theory = ("amplitude",),
        spectrum: Mapping[str, ArrayLike] | None = None,
        templates: Mapping[str, Mapping[str, ArrayLike]] | None = None,
        camb: Mapping[str, Any] | None = None,
        foregrounds: Sequence[str | Component] = (),
        frequencies: Mapping[str, Any] | None = None,
        calibration: Mapping[str, Sequence[str]] | None = None,
        bands: Sequence[Mapping[str, Any]] | None = None,
        priors: Mapping[str, Any] | None = None,
        prior_correlations: Mapping[tuple[str, str], float] | None = None,
        form: str | None = None,
    ) -> None:
        if not isinstance(bandpowers, Bandpowers):
            raise InputError(f"give Bandpowers, not a {type(bandpowers).__name__}. Fit.load takes a path.")
        description = Description(bands, frequencies, foregrounds, calibration, priors, prior_correlations)
        every = bandpowers.select()
        if not len(every):
            raise InputError("these bandpowers have no constrained band to fit")
        declared = every.declared_errors if has_declared(every) else None
        errors = ((), ()) if declared is None else (declared.errors, declared.crossed)
        if isinstance(cosmology, Theory):
            defaults = dict(cosmology.priors)
        elif not needs_camb(cosmology):
            defaults = template_priors(cosmology, templates)
        else:
            defaults = camb_priors(cosmology, camb, priors)
            if spectrum is not None or templates:
                raise InputError("with CAMB's parameters in cosmology, CAMB gives spectrum and templates. Remove them.")
        require_constrained(Labels.of(every), description, defaults, *errors)

        keep = chosen(Labels.of(every), bands)
        self.bandpowers = replace(every, constrained=keep).select()
        self._model = Model(Labels.of(self.bandpowers), windows_of(self.bandpowers), description, defaults, *errors)
        self._parameters = self._model.parameters
        self.names = self._parameters.names

        self._bands = self.bandpowers  # as they scatter once the declared errors are parameters
        if declared is not None:
            self._bands = replace(turned_to_the_data(every, self.bandpowers)[1], constrained=keep).select()
        self.form = form or self._default_form()
        # Quiet maps nearly repeat each other, above all in TT. With `fits_errors` what repeats is muted, not refused.
        self._form = form_named(self.form, self._bands)(self._bands, fits_errors=True)

        lmax, needed = int(self._model.survey.ell[-1]), self._model.needed_spectra
        if needs_camb(cosmology):
            cosmology = Boltzmann.of(defaults, camb, lmax, needed)
        elif not isinstance(cosmology, Theory):
            cosmology = templates_for(cosmology, spectrum, templates, camb, needed, lmax)
        self._given_theory: Theory = cosmology
        is_bare = not self._model.components and not calibration
        doubts = [is_bare and foreground_warning(self.bandpowers), first_order_warning(self.bandpowers)]
        for doubt in (*doubts, *partly_measured(self._model).values()):
            if doubt:
                warnings.warn(doubt, InputWarning, stacklevel=2)

    @classmethod
    def load(cls, path: str | Path, *, sacc: Mapping[str, Any] | None = None, **options: Any) -> Self:
        """The fit of a result in a store or a SACC file.

        Parameters
        ----------
        path : str or pathlib.Path
            A run's `bandpowers.zarr` or `cross_only.zarr`, or a SACC file. The bandpasses of a file's tracers are the
            default `frequencies`.
        sacc : mapping, optional
            What a SACC file does not say. "holds" is "Dl" or "Cl", for the values and windows of another program's
            file. "noise" and "fiducial" are the paths of files that have those at the same points.
        **options
            The constructor's keywords.

        Returns
        -------
        Fit
        """
        if sacc is None and not Path(path).is_file():
            return cls(stored_bandpowers(path), **options)
        from cmbmaster.formats.sacc_reading import read_sacc

        if not isinstance(sacc or {}, Mapping) or not set(sacc or {}) <= {"holds", "noise", "fiducial"}:
            raise InputError(f"sacc: {sacc!r} is not a mapping with any of holds, noise and fiducial")
        bandpowers, passbands = read_sacc(path, **(sacc or {}))
        given = options.get("frequencies") or {}
        if isinstance(given, Mapping):
            options["frequencies"] = {**passbands, **given}
        return cls(bandpowers, **options)

    def _default_form(self) -> str:
        """Hamimeche and Lewis's form, if the bands allow it and it differs from the Gaussian one.

        Its covariance follows the model, as that of quiet maps must if their calibration is fitted.
        """
        bands = self._bands
        if np.isnan(bands.noise + bands.fiducial).any():
            return "gaussian"
        in_matrices = sum(len(np.unique(rows)) for rows in complete_matrices(bands))
        has_few_modes = not bands.dof.min() >= MANY_MODES
        compares_maps = self._model.fits_instrument and len(pairs_of(bands)) > 1
        return "hamimeche_lewis" if 2 * in_matrices >= len(bands) and (has_few_modes or compares_maps) else "gaussian"

    @property
    def priors(self) -> dict[str, dict[str, float] | float | str]:
        """The prior of every parameter, free or not, as the argument `priors` takes them."""
        priors: dict[str, dict[str, float] | float | str] = {}
        for name, prior in self._parameters.priors.items():
            if isinstance(prior, Prior):
                settings = {key: getattr(prior, key) for key in ("min", "max", "mean", "sigma")}
                priors[name] = {
                    key: float(value) for key, value in settings.items() if value is not None and np.isfinite(value)
                }
            else:
                priors[name] = prior
        return priors

    @property
    def requirements(self) -> dict[str, int]:
        """The spectra that a theory must have, and the last multipole of each."""
        lmax = int(self._model.survey.ell[-1])
        return {name: lmax for name in self._model.needed_spectra if name not in ("TB", "EB")}

    @cached_property
    def theory(self) -> Theory:
        """The CMB's spectra as a function of the parameters. Another fit of the same bands takes it as `cosmology`.

        With CAMB's parameters it is an expansion about the best fit, which takes a minute or two when it is first
        needed. Another fit calls CAMB again only if the expansion does not hold for it.
        """
        given = self._given_theory
        return expansion_for(self, given) if isinstance(given, Boltzmann | Expansion) else given

    def with_theory(self, theory: Theory) -> Self:
        """The same fit with another `theory` of the same parameters, such as an exact one for an approximate one."""
        other = copy.copy(self)
        other.theory = theory
        vars(other).pop("_peak", None)
        return other

    def predict(self, values: Mapping[str, float], cl: Mapping[str, ArrayLike] | None = None) -> NDArray:
        """The expected Dl (band,) of `bandpowers` in µK².

        Parameters
        ----------
        values : mapping of str to float
            The value of each free parameter.
        cl : mapping of str to array_like, optional
            The CMB's C_ell in µK² from ell 0, in place of that of the fit's own theory.
        """
        point = self._parameters.values(self._point(values)[None])
        if cl is None:
            return self._model(point, self.theory)[0]
        spectra = checked_spectra(cl, self._model.needed_spectra)
        return self._model(point, lambda values: spectra)[0]

    def log_likelihood(self, values: Mapping[str, float], cl: Mapping[str, ArrayLike] | None = None) -> float:
        """The natural logarithm of the likelihood, with no priors. The arguments are those of `predict`."""
        return self._form(self.predict(values, cl))

    def log_posterior(self, points: ArrayLike) -> NDArray:
        """The log-posterior (point,), less a constant, at `points` (point, parameter) in the order of `names`."""
        points = np.array(points, float)
        if points.ndim != 2 or points.shape[1] != len(self.names):
            raise InputError(f"points has shape {points.shape}. Give a row for each, with {', '.join(self.names)}.")
        return log_posterior_of(self._misfit(self._bands.Dl[None]), self._parameters)(points)

    def best_fit(self) -> BestFit:
        """The highest point of the posterior, with its residuals, χ² and PTE. No chain is run."""
        return self._described(self._peak)

    def sample(self, *, seed: int = 0, samples: int = SAMPLES, most_steps: int = MOST_STEPS) -> Posterior:
        """Sample the posterior with emcee, until the chain has converged.

        Parameters
        ----------
        seed : int, default 0
            The same seed gives the same chain.
        samples : int, default 2500
            The least number of independent samples of every parameter.
        most_steps : int, default 10000
            Each of the 128 or more walkers stops after so many steps.

        Returns
        -------
        Posterior

        Warns
        -----
        InputWarning
            For each of `Posterior.doubts`: if the chain has not converged, a parameter leans on an edge of its prior,
            the expansion of CAMB is not good enough, or the model fits badly.
        """
        _require_counts(seed=(seed, 0), samples=(samples, 1), most_steps=(most_steps, 10))
        parameters, misfit = self._parameters, self._misfit(self._bands.Dl[None])
        first = Proposal.about(self._peak, parameters)
        points, log_posterior, convergence = sample(
            log_posterior_of(misfit, parameters), first, seed=seed, wanted=samples, most_steps=most_steps
        )
        starts = np.vstack([self._peak.points, points[np.argsort(-log_posterior)[:_STARTS]]])
        best = self._described(_highest(find_peaks(misfit, parameters, starts, np.zeros(len(starts), int))))
        limits = parameters.lower, parameters.upper
        weights = np.ones(len(points))
        posterior = Posterior(
            self.names, self._model.cosmology, points, weights, log_posterior, *limits, best, convergence
        )
        if isinstance(self.theory, Expansion):
            posterior = reweighted(self, self.theory, posterior)
        for doubt in posterior.doubts:
            warnings.warn(doubt, InputWarning, stacklevel=2)
        return posterior

    def cmb_only(self, *, seed: int = 0, samples: int = SAMPLES, most_steps: int = MOST_STEPS) -> CmbOnly:
        """The CMB's bandpowers, one for each spectrum and bin, with the foregrounds and the calibration marginalised.

        They do not assume the fit's cosmology, and their likelihood is Gaussian. The arguments are those of `sample`.

        Returns
        -------
        CmbOnly
            Its `bandpowers` are of a map named "cmb", with a covariance, windows, and the best fit as their `theory`.
            Its `convergence` is that of the chain of the other parameters, or None if there are none.

        Raises
        ------
        InputError
            If a foreground with an open prior has the CMB's colour in these maps.

        Warns
        -----
        InputWarning
            If the chain has not converged.
        """
        _require_counts(seed=(seed, 0), samples=(samples, 1), most_steps=(most_steps, 10))
        best = self._peak.points[0]
        result = marginalised(
            self._bands, self._model, self.theory, best, seed=seed, wanted=samples, most_steps=most_steps
        )
        if result.convergence is not None and not result.convergence.converged:
            message = f"The chain of the CMB-only bandpowers has not converged: {result.convergence}. Allow more steps."
            warnings.warn(message, InputWarning, stacklevel=2)
        return result

    def trial(
        self,
        realisations: ArrayLike | None = None,
        truth: Mapping[str, float] | None = None,
        *,
        most: int = 300,
        seed: int = 0,
    ) -> Trial:
        """Fit realisations of a known sky, for the fit's bias and the coverage of its intervals.

        Each realisation gets its own means of the Gaussian priors, drawn about the truth as another measurement's
        would be. "r", "A_lens" and "amplitude" may be negative here, as an edge at 0 biases any estimate near it.

        Parameters
        ----------
        realisations : array_like, optional
            (realisation, band): Dl in µK² in the bands of `bandpowers`. By default the result's own. Their truth is
            the best fit to their fiducial sky, and they are moved by what that fit leaves.
        truth : mapping of str to float, optional
            With `realisations`, the value of each free parameter that they were made with.
        most : int, default 300
            No more realisations are fitted.
        seed : int, default 0
            Of the draws.

        Returns
        -------
        Trial

        Raises
        ------
        InputError
            If there are fewer than two realisations.
        """
        _require_counts(seed=(seed, 0), most=(most, 2))
        self._require_free()
        if (realisations is None) != (truth is None):
            raise InputError("give both realisations and the truth that they were made with, or neither")
        data = np.array(self._bands.realisations if realisations is None else realisations, float)
        if data.ndim != 2 or data.shape[1] != len(self._bands) or len(data) < 2 or not np.isfinite(data).all():
            raise InputError(
                f"a trial needs two or more signal+noise realisations with a finite Dl in each of the "
                f"{len(self._bands)} bands that are fitted, and has an array {data.shape}"
            )
        data = data[:most]
        if truth is None:
            point = self._search(self._bands.fiducial).points[0]
            data = self._form.carried(data, self._model(self._parameters.values(point[None]), self.theory)[0])
        else:
            point = self._point(truth)

        parameters = _with_negative_amplitudes(self._parameters)
        rng = np.random.default_rng(seed)
        means = point[parameters.gaussian] + rng.normal(size=(len(data), len(parameters.means))) @ parameters.root.T
        misfit = self._misfit(data, means, are_own=truth is None)
        return fit_all(misfit, parameters, self._model.cosmology, point, len(data), rng)

    def _point(self, values: Mapping[str, float]) -> NDArray:
        """The point (parameter,) where the free parameters have these `values`."""
        if not isinstance(values, Mapping) or set(values) != set(self.names):
            raise InputError(f"give a value to each free parameter and to no other. They are {', '.join(self.names)}.")
        return np.array([values[name] for name in self.names], float)

    def _require_free(self) -> None:
        if not self.names:
            raise InputError("this fit has no free parameter. List one in cosmology, foregrounds or calibration.")

    def _misfit(self, data: NDArray, means: NDArray | None = None, *, are_own: bool = False) -> Misfit:
        """The misfit of sets of `data` (set, band), each with its `means` of the Gaussian priors if there are any.

        `are_own` says that they are the result's realisations, in order.
        """

        def misfit(points: NDArray, sets: NDArray) -> NDArray:
            of_bands = np.full((len(points), data.shape[1]), np.nan)
            for rows in np.array_split(np.arange(len(points)), -(-len(points) // _POINTS_AT_ONCE)):
                expected = self._model(self._parameters.values(points[rows]), self.theory)
                is_finite = np.isfinite(expected).all(axis=1)
                own = sets[rows[is_finite]]
                of_bands[rows[is_finite]] = self._form.misfit(expected[is_finite], data[own], own if are_own else None)
            return np.hstack([of_bands, self._parameters.pulls(points, None if means is None else means[sets])])

        return misfit

    @cached_property
    def _peak(self) -> Peaks:
        return self._search(self._bands.Dl)

    def _search(self, data: NDArray) -> Peaks:
        """The best fit to some `data` (band,), from several starts.

        Far from it a form may have no likelihood, so the bands are first taken as independent and Gaussian.
        """
        self._require_free()
        parameters, errors = self._parameters, error_bars(self._bands)

        def rough(points: NDArray, sets: NDArray) -> NDArray:
            expected = self._model(parameters.values(points), self.theory)
            return np.hstack([(data - expected) / errors, parameters.pulls(points)])

        near = find_peaks(rough, parameters, parameters.start[None], np.zeros(1, int), tolerance=0.01)
        if not np.isfinite(near.chi2[0]):
            start = dict(zip(self.names, parameters.start.tolist(), strict=True))
            raise InputError(
                f"the model is not finite where the search starts, at {start}. Check your theory and components, or "
                "set `start` in priors."
            )
        uniform = np.random.default_rng(0).uniform(0.2, 0.8, (1, _STARTS - 2, len(parameters)))
        starts = np.vstack([parameters.start, near.points, Proposal.about(near, parameters).draw(uniform)[0][0]])
        peak = _highest(find_peaks(self._misfit(data[None]), parameters, starts, np.zeros(_STARTS, int)))
        if not np.isfinite(peak.chi2[0]):
            raise InputError(f"the form {self.form!r} needs positive power, which this model lacks. Use 'gaussian'.")
        return peak

    def _described(self, peak: Peaks) -> BestFit:
        """The `BestFit` at one `peak` of the data's posterior."""
        parameters, bands = self._parameters, self._bands
        point, gradient, curvature = peak.points[0], peak.gradient[0], peak.curvature[0]
        values = parameters.values(peak.points)
        expected = self._model(values, self.theory)[0]
        cmb = expected - self._model(values, lambda values: {})[0]

        covariance = inverse(curvature + np.diag(parameters.flat_precision))
        on_edge = ((point <= parameters.lower) & (gradient > 0)) | ((point >= parameters.upper) & (gradient < 0))
        pressure = np.zeros(len(point))
        for index in np.flatnonzero(on_edge):  # let this one go, while the others stay on their edges
            free = ~on_edge | (np.arange(len(point)) == index)
            released = inverse((curvature + np.diag(parameters.flat_precision))[np.ix_(free, free)])
            pressure[index] = -gradient[index] * np.sqrt(np.diag(released)[free[:index].sum()])

        chi2 = self._form.chi_squared(expected) + float(chi_squared(parameters.pulls(peak.points))[0])
        dof = self._form.dof(np.zeros((len(bands), 1))) + len(parameters.means) - float(np.sum(covariance * curvature))
        if dof < 0.5:
            pte = np.nan
        elif bands.modelled_covariance is None and self.form != "chi2":  # Hotelling's T²
            count = bands.worth
            pte = scipy.special.fdtrc(dof, count - dof, chi2 * (count - dof) / ((count - 1) * dof))
        else:
            pte = scipy.special.chdtrc(dof, chi2)
        return BestFit(
            self.names, point, covariance, pressure, expected, cmb, bands.Dl - expected, chi2, dof, float(pte)
        )


def _highest(peaks: Peaks) -> Peaks:
    """The one of some `peaks` that has the least χ²."""
    return Peaks(*(values[[peaks.chi2.argmin()]] for values in vars(peaks).values()))


def _with_negative_amplitudes(parameters: Parameters) -> Parameters:
    """The `parameters`, with each range of a theory's amplitude that starts at 0 mirrored below it."""
    free = parameters.free
    mirrored = {
        name: replace(free[name], min=-free[name].max) for name in AMPLITUDES if name in free and not free[name].min
    }
    return Parameters(parameters.priors | mirrored, parameters.correlations)


def _require_counts(**counts: tuple[Any, int]) -> None:
    """Refuse any argument, given with its least value, that is not a whole number from there up."""
    for name, (value, least) in counts.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
