"""Least-squares removal of templates from a narrow stream, such as the data, in float64.

Every sum here is taken in the order of the samples, with no fused operation, so the data's maps do not depend on the
width of the processor's vectors.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.templates import RCOND
from cmbmaster.numerics.compiled import kernel

_in_order = numba.njit(fastmath=False, error_model="numpy")


class SampleTemplates:
    """Subtracts the least-squares fit of k templates from a stream: a quick `templates.Templates`.

    Parameters
    ----------
    labels
        (samples,): integers from 0 on. The samples of each label have a fit of their own.
    basis
        (samples, k): the templates.
    good
        (samples,): true for the samples that are fitted. The fit is subtracted from all.
    """

    def __init__(self, labels: NDArray, basis: NDArray, good: NDArray) -> None:
        self._basis = np.ascontiguousarray(basis.T, float)
        self._nfits = int(labels.max()) + 1

        # A piece has one label, and is all good or all flagged.
        starts = np.flatnonzero(np.append(True, (labels[1:] != labels[:-1]) | (good[1:] != good[:-1])))
        self._pieces = np.column_stack([starts, np.append(starts[1:], len(good)), labels[starts]]).astype(np.int64)
        self._good_pieces = self._pieces[good[starts]]
        self._inverse = np.linalg.pinv(self._projections(self._basis), rcond=RCOND, hermitian=True)

    @property
    def nbytes(self) -> int:
        """The memory of the basis, of the lists of pieces and of the fits' inverses."""
        return sum(held.nbytes for held in (self._basis, self._pieces, self._good_pieces, self._inverse))

    def __call__(self, tod: NDArray) -> NDArray:
        """Return `tod` (samples, lanes) less the fit to each lane. It may be overwritten."""
        lanes = np.ascontiguousarray(tod.T, float)
        _subtract(self._inverse @ self._projections(lanes), self._pieces, self._basis, lanes)
        return np.ascontiguousarray(lanes.T, tod.dtype)

    def _projections(self, lanes: NDArray) -> NDArray:
        """Return the products (fit, k, lanes) of the templates with the good samples of `lanes` (lanes, samples)."""
        projections = np.zeros((self._nfits, len(self._basis), len(lanes)))
        _project(lanes, self._good_pieces, self._basis, projections)
        return projections


@_in_order
def _project_in_order(lanes: NDArray, pieces: NDArray, basis: NDArray, projections: NDArray) -> None:
    for lane in range(len(lanes)):
        for piece in range(len(pieces)):
            start, stop, label = np.uint64(pieces[piece, 0]), np.uint64(pieces[piece, 1]), pieces[piece, 2]
            for term in range(0, len(basis), 3):  # three sums at once hide each other's latency
                second, third = min(term + 1, len(basis) - 1), min(term + 2, len(basis) - 1)
                a = projections[label, term, lane]
                b = projections[label, second, lane]
                c = projections[label, third, lane]
                for sample in range(start, stop):
                    value = lanes[lane, sample]
                    a += basis[term, sample] * value
                    b += basis[second, sample] * value
                    c += basis[third, sample] * value
                projections[label, term, lane] = a
                projections[label, second, lane] = b
                projections[label, third, lane] = c


@_in_order
def _subtract_in_order(amplitudes: NDArray, pieces: NDArray, basis: NDArray, lanes: NDArray) -> None:
    fit = np.zeros(lanes.shape[1])
    for lane in range(len(lanes)):
        fit[:] = 0
        for term in range(len(basis)):
            for piece in range(len(pieces)):
                amplitude = amplitudes[pieces[piece, 2], term, lane]
                for sample in range(np.uint64(pieces[piece, 0]), np.uint64(pieces[piece, 1])):
                    fit[sample] += basis[term, sample] * amplitude
        for sample in range(len(fit)):
            lanes[lane, sample] -= fit[sample]


@kernel
def _project(lanes: NDArray, pieces: NDArray, basis: NDArray, projections: NDArray) -> None:
    """Add the products of `lanes` (lanes, samples) and `basis` (k, samples) to `projections` (fit, k, lanes).

    Each row of `pieces` is a start, a stop and a label.
    """
    _project_in_order(lanes, pieces, basis, projections)


@kernel
def _subtract(amplitudes: NDArray, pieces: NDArray, basis: NDArray, lanes: NDArray) -> None:
    """Subtract the templates, with the `amplitudes` (fit, k, lanes), from `lanes` in each of the `pieces`."""
    _subtract_in_order(amplitudes, pieces, basis, lanes)
