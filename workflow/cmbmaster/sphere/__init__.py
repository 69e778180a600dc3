"""The sphere: pixels, spherical harmonic transforms and coordinate frames.

Pixels
    `pixelisation` says what the method needs to know of a map's pixels, and `healpix` and `car` are the two kinds.
    `regridding` carries a mask from one to another, and `frames` rotates between coordinate frames.
Transforms
    `transforms` has `Patch`, a set of pixels with the transforms between their values and alm. Start there.
Fast paths for Monte Carlo batches
    `batched_synthesis` and `batched_analysis` transform many float32 maps at once, by matrix products. They take
    starting values from `legendre`, and their compiled loops from `ring_kernels`, which alone imports Numba.
Quadrature
    `wigner` has the Wigner functions on which the analytic covariance is built.
"""
