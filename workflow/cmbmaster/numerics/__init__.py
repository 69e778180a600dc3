"""Numerical tools that know nothing of the sky.

- `draws`: reproducible random numbers. `box_muller` is its compiled Gaussian generator.
- `fourier`: real FFTs of streams.
- `resampling`: slow signals handled at a lower rate than the stream's.
- `compiled`: the decorators of our Numba kernels, and their disk cache.
- `simd`: sixteen float32 values as one, for kernels that carry a batch of realisations.
- `heap`: reuse of freed memory in Monte Carlo loops.

Numba is slow to import, so `draws`, `fourier` and `heap` can be imported without it.
"""
