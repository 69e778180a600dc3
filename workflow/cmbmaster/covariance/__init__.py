"""The errors of bandpowers.

- `monte_carlo`: makes the bands of the data and of the realisations, whose scatter is the covariance of Hivon et al.
  (2002, eq. 28).
- `analytic`: their formula for each band's error, from a count of modes.
- `gaussian`: the whole covariance by formula, from the spectra of the windows' `products`.
- `hybrid`: that covariance, corrected by a few realisations.
- `instrument`: what errors of the beams and of the calibration add.
- `kinds`: gives a result the covariance that was asked for. `split_nulls` does so for null spectra between splits.
"""
