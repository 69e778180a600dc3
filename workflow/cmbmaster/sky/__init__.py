"""The sky that is simulated, and the beams through which it is seen.

- `theory`: spectra from CAMB or from a table, checked and stacked as one array.
- `realisations`: Gaussian skies with given spectra.
- `probes`: the noiseless skies that measure how the processing responds to the sky, and those that check the result.
- `beams`: round beams as functions of ell, and other beams as harmonic coefficients.
- `convolution`: the sky through a beam of any shape, at each sample's own position and orientation.
"""
