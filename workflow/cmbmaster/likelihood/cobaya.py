"""The likelihood as a Cobaya component. It needs the `cobaya` extra."""

from typing import Any

from cobaya.likelihood import Likelihood as CobayaLikelihood

from cmbmaster.errors import InputError
from cmbmaster.likelihood.likelihood import Likelihood


class Master(CobayaLikelihood):
    """The likelihood of a run's bandpowers, for Cobaya.

    The option `bandpowers` is the path of a result's store. The others are those of `cmbmaster.Likelihood`.
    """

    type = "CMB"
    bandpowers: str | None = None
    form: str = "gaussian"
    spectra: list[str] | None = None
    pairs: list[list[str]] | None = None
    lmin: int = 0
    lmax: int | None = None

    def initialize(self) -> None:
        """Load the bandpowers."""
        if not self.bandpowers:
            raise InputError("bandpowers: give the path of a run's bandpowers.zarr or cross_only.zarr")
        self._likelihood = Likelihood.load(
            self.bandpowers, form=self.form, spectra=self.spectra, pairs=self.pairs, lmin=self.lmin, lmax=self.lmax
        )

    def get_requirements(self) -> dict[str, Any]:
        """The spectra that the theory code must give, each with its last multipole."""
        return {"Cl": {name.lower(): lmax for name, lmax in self._likelihood.requirements.items()}}

    def logp(self, **parameters: float) -> float:
        """The log-likelihood of the theory code's present spectra. The sampled `parameters` act only through those."""
        return self._likelihood.log_likelihood(self.provider.get_Cl(ell_factor=False, units="muK2"))
