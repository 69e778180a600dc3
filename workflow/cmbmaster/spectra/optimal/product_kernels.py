"""The compiled loop of `matrices.summed_products`."""

from numpy.typing import NDArray

from cmbmaster.numerics.compiled import kernel


@kernel
def add_products(first: NDArray, second: NDArray, pairs: NDArray, m: int, sums: NDArray) -> None:
    """Add the products of some `pairs` (pair, 2) of channels of two arrays, summed over their third axis, to `sums`.

    `first` and `second` are (channel, ell' - m, 4, ell), and `sums` is (ell', pair, ell).
    """
    for row in range(first.shape[1]):
        for pair in range(len(pairs)):
            a, b, out = first[pairs[pair, 0], row], second[pairs[pair, 1], row], sums[m + row, pair]
            a0, a1, a2, a3, b0, b1, b2, b3 = a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]
            for ell in range(len(out)):
                out[ell] += a0[ell] * b0[ell] + a1[ell] * b1[ell] + a2[ell] * b2[ell] + a3[ell] * b3[ell]
