"""The likelihood as a Cobaya component. It needs the `cobaya` extra."""

import inspect
import math
from typing import Any

from cobaya.likelihood import Likelihood as CobayaLikelihood

from cmbmaster.errors import InputError
from cmbmaster.likelihood.likelihood import Likelihood
from cmbmaster.sky.theory import least_lensing_accuracy, lmax_for_lensing


class Master(CobayaLikelihood):
    """The likelihood of a run's bandpowers, for Cobaya.

    The option `bandpowers` is the path of a result's store. `lmax_theory` is how far the theory code is asked to go,
    by default as far as its lensing needs. The others are those of `cmbmaster.Likelihood`.
    """

    type = "CMB"
    bandpowers: str | None = None
    form: str = "gaussian"
    spectra: list[str] | None = None
    pairs: list[list[str]] | None = None
    lmin: int = 0
    lmax: int | None = None
    lmax_theory: int | None = None

    def initialize(self) -> None:
        """Load the bandpowers."""
        if not self.bandpowers:
            raise InputError("bandpowers: give the path of a run's bandpowers.zarr or cross_only.zarr")
        self._likelihood = Likelihood.load(
            self.bandpowers, form=self.form, spectra=self.spectra, pairs=self.pairs, lmin=self.lmin, lmax=self.lmax
        )
        requirements = self._likelihood.requirements
        self._reach = requirements["TT"], 3 if "BB" in requirements else 1  # the run's lmax and number of fields
        if self.lmax_theory is not None and self.lmax_theory < requirements["TT"]:
            raise InputError(
                f"lmax_theory is {self.lmax_theory}, but the windows reach {requirements['TT']}. Raise it."
            )

    def initialize_with_provider(self, provider: Any) -> None:
        """Warn if CAMB's lensing is too coarse for these spectra. No requirement can ask for finer."""
        super().initialize_with_provider(provider)
        code = provider.requirement_providers["Cl"]
        if not hasattr(code, "camb"):
            return
        default = inspect.signature(code.camb.CAMBparams.set_for_lmax).parameters["lens_potential_accuracy"].default
        accuracy = code.extra_args.get("lens_potential_accuracy", default)  # None lets CAMB choose
        least = least_lensing_accuracy(*self._reach)
        if accuracy is not None and accuracy < least:
            self.log.warning(
                f"CAMB's lens_potential_accuracy is {accuracy}, which loses lensed power. Set it to "
                f"{math.ceil(2 * least)} in theory.camb.extra_args."
            )

    def get_requirements(self) -> dict[str, Any]:
        """The spectra that the theory code must give, each with its last multipole."""
        lmax = self.lmax_theory or lmax_for_lensing(*self._reach)
        return {"Cl": {name.lower(): lmax for name in self._likelihood.requirements}}

    def logp(self, **parameters: float) -> float:
        """The log-likelihood of the theory code's present spectra. The sampled `parameters` act only through those."""
        return self._likelihood.log_likelihood(self.provider.get_Cl(ell_factor=False, units="muK2"))
