"""The method from end to end, on arrays. The stages, `estimate`, `Workspace` and `Run.rebin` all call it.

Start at `master.Analysis`, which has the steps in order. The other modules hold their details:

- `protocol`: what an estimator must do, and what it takes and gives;
- `estimators`: the pseudo-spectrum estimator, the optimal one, and the one place where an estimator is built;
- `optimal_windows`, `weighting`: the taper, reach and size of an optimal window, and its weights and kernels;
- `calibration`: the windows' modes, the transfer function and the mean noise;
- `observed`: maps in memory, and the skies and noise that are passed through their processing;
- `fiducial`: the sky whose errors are given, from the data;
- `split_noise`: a model of the noise of splits, for the realisations.

Only `stored` knows of stores and configs. It turns a run's stores into the arrays that the rest takes.
"""
