"""Between a run's stores and the arrays that the analysis takes.

- `measuring`: the estimator of a stored window, and the spectra of batches of realisations;
- `gathering`: those spectra from all batches, for the transfer function and the mean noise;
- `results`: a window's unbinned results as an `Analysis`;
- `inspection`: the evidence for the checks.
"""
