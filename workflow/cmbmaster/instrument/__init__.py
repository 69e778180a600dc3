"""Models of an instrument: where it points, and what it adds to the sky.

A *segment* is an unbroken stretch of time, and a *stream* is the samples of one detector in one segment. Realisations
are simulated side by side as the columns of (samples, lanes): each column is a *lane*. A *key* is the 64 bits from
`Seed.key` that fix one lane's random numbers.

Pointing
    samples          time-ordered data as a file or a scan model gives them
    scans            scan models: balloon, ground, raster and satellite
    runs             a stream's pointing reduced to pixels
    boresight        a rigid focal plane, and how one is found in the detectors' pointing
Noise in time
    noise            noise spectra, and realisations of them by FFT
    recursive_noise  realisations by a recursive filter, for the many short streams of an array
    siblings         many realisations from one draw, by changing signs
    systematics      glitches, ground pickup and the half-wave plate's signal
    atmosphere       a turbulent layer in the wind, drawn on the grids of `screen_grids`
Maps
    map_calibration  a map's gain, polarisation efficiency and angle
    map_noise        correlated or coloured noise in the pixels, and the noise of splits

The modules named `*_kernels` hold compiled loops. They stand apart so that planning a run need not import Numba.
"""
