"""What a user reads of a fit: its tables, its chain, its figures and its checks."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cmbmaster.checks.base import placed
from cmbmaster.config.fits import FitRecipe
from cmbmaster.formats.bandpowers import write_columns
from cmbmaster.formats.chains import write_chain
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.bandpowers import Bandpowers, error_bars, without_declared
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.fits import put_record, read_record

if TYPE_CHECKING:
    from cmbmaster.checks.catalogue import FitEvidence
    from cmbmaster.likelihood.results import Posterior

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    name: str
    fit: FitRecipe
    counts: dict[str, int]  # of realisations, by kind

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "fit": self.fit}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.checks.catalogue import fit_checks

    found = _evidence(inputs, settings)
    posterior, form = found.posterior, inputs["chain"].attrs["form"]
    _write_tables(output, found, form)
    limits = posterior.lower, posterior.upper
    chain = output.file("chain")
    write_chain(chain, posterior.names, posterior.samples, posterior.weights, posterior.log_posterior, limits)
    _draw(output, found)

    with output.write() as store:
        put_record(store, posterior)
        for name, values in _band_labels(found.bands).items():
            store.put(name, "band", values)
        store.attrs.update({key: inputs["plan"].attrs[key] for key in ("bands", "priors", "fixed")})
        store.attrs.update(form=form, window=settings.fit.window, binning=settings.fit.binning)
        store.attrs["checks"] = [asdict(check) for check in placed(fit_checks(found), "fits", settings.name)]


def posterior_of(inputs: Inputs) -> "Posterior":
    """The posterior that the fit reports."""
    from cmbmaster.likelihood.results import Posterior

    return read_record(inputs["chain"], Posterior)


def _evidence(inputs: Inputs, settings: Settings) -> "FitEvidence":
    from cmbmaster.checks.catalogue import FitEvidence
    from cmbmaster.likelihood.sampling import Convergence
    from cmbmaster.likelihood.selection import Labels, chosen
    from cmbmaster.likelihood.trial import Trial

    every = read_bandpowers(inputs["bandpowers"].path).select()
    bands = replace(every, constrained=chosen(Labels.of(every), settings.fit.plain_bands)).select()
    trial = read_record(inputs["trial"], Trial) if inputs.has("trial") else None
    # The declared errors are parameters of the model, so the residuals scatter without them.
    found = FitEvidence(posterior_of(inputs), without_declared(bands), settings.counts, trial)
    if not inputs.has("cmb_only"):
        return found

    of_cmb = inputs["cmb_only"].attrs
    convergence = Convergence(**of_cmb["convergence"]) if of_cmb.get("convergence") else None
    return replace(found, cmb_convergence=convergence, cmb_obstacle=of_cmb.get("obstacle"))


def _band_labels(bands: Bandpowers) -> dict[str, Any]:
    return {name: getattr(bands, name) for name in ("map_a", "map_b", "spectrum", "ell_min", "ell_max", "ell_eff")}


def _write_tables(output: Output, found: "FitEvidence", form: str) -> None:
    bands, best, convergence = found.bands, found.posterior.best, found.posterior.convergence
    write_columns(output.file("parameters"), found.posterior.columns)
    model = {"model": best.expected, "cmb": best.cmb, "residual": best.residuals}
    write_columns(output.file("best_fit"), _band_labels(bands) | {"Dl": bands.Dl, "error": error_bars(bands)} | model)
    summary: dict[str, list[Any]] = {
        "form": [form],
        "bands": [len(bands)],
        **{name: [getattr(best, name)] for name in ("chi2", "dof", "pte")},
        **{name: [getattr(convergence, name)] for name in ("independent_samples", "converged")},
    }
    write_columns(output.file("summary"), summary)


def _draw(output: Output, found: "FitEvidence") -> None:
    from cmbmaster.report import fits, style

    style.save(partial(fits.triangle_figure, found.posterior), output.file("triangle"))
    style.save(partial(fits.residuals_figure, found.bands, found.posterior.best), output.file("residuals"))
