"""From bandpowers to parameters. `Likelihood` and `Fit` are public, and `cobaya` wraps them for Cobaya.

`Likelihood` holds one theory spectrum against a result. `Fit` has a model with parameters, and both use `forms`.

What a fit is                                               Where
    `Description`: its bands, foregrounds and priors        `model`, `selection`, `priors`
    `Theory`: parameters to the CMB's spectra               `theories`, which has `Templates` and `camb_templates`
        with CAMB's parameters                              `boltzmann`, `expansion`, `expanding`
    `Component`: parameters to a foreground's spectra       `foregrounds`, `survey`
    `Instrument`: gains, efficiencies, angles and beams     `calibration`
    `Model`: all those to the bands' expectation            `model`
    `require_constrained`, which needs only labels          `feasibility`

What it gives, each a dataclass of arrays and numbers
    `BestFit`, `Posterior` and its `Convergence`            `results`, from `search`, `sampling` and `proposals`
    `CmbOnly`                                               `cmb_only`
    `Trial`                                                 `trial`

A theory, a component and the model take many points at once: each parameter's value is an array (point,).
"""

from cmbmaster.likelihood.fit import Fit
from cmbmaster.likelihood.likelihood import Likelihood

__all__ = ["Fit", "Likelihood"]
