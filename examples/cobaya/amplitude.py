"""The posterior of amplitude.yaml on a grid: with one free parameter, seven calls of CAMB do a chain's work.

Usage: python examples/cobaya/amplitude.py [path/to/bandpowers.zarr]
"""

import sys
from pathlib import Path

import numpy as np
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from scipy.interpolate import CubicSpline

info = yaml_load_file(str(Path(__file__).with_suffix(".yaml")))
if len(sys.argv) > 1:
    info["likelihood"]["cmbmaster.likelihood.cobaya.Master"]["bandpowers"] = sys.argv[1]
model = get_model({key: info[key] for key in ("likelihood", "theory", "params")})

nodes = np.linspace(1.4e-9, 2.6e-9, 7)
log_posterior = CubicSpline(nodes, [model.logpost({"As": amplitude}) for amplitude in nodes])
grid = np.linspace(nodes[0], nodes[-1], 601)
weights = np.exp(log_posterior(grid) - log_posterior(grid).max())
if max(weights[0], weights[-1]) > 0.01:
    sys.exit("The posterior runs off the grid: move or widen the nodes.")
mean = np.average(grid, weights=weights)
error = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
print(f"As = {mean:.4g} +/- {error:.2g}")
