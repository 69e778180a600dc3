"""The likelihood of a theory spectrum. `cmbmaster.likelihood.cobaya` wraps it for Cobaya."""

from cmbmaster.likelihood.likelihood import Likelihood

__all__ = ["Likelihood"]
