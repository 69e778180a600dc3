"""Between a run's stores and the arrays that the analysis takes.

- `measuring`: the estimator of a stored window, and the spectra of batches of realisations;
- `optimal`, `weights`: what a window's optimal weights are found from, and their store;
- `gathering`: those spectra from all batches, for the transfer function and the mean noise;
- `results`: a window's unbinned results as an `Analysis`;
- `inspection`: the evidence for the checks.
"""
