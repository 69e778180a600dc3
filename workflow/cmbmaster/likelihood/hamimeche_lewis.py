"""The form of Hamimeche & Lewis (2008), for the spectra between several maps and fields in bins with few modes.

In each bin the spectra are a matrix between maps and fields. With an offset for the noise, let Ĉ be that of the data, C
of the model and F of the fiducial sky. Then F^½ g(C^-½ Ĉ C^-½) F^½ is nearly Gaussian, with the covariance of the
fiducial sky's bands. g is `forms.deviance`, and acts on the eigenvalues.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.likelihood.forms import Gaussian, deviance
from cmbmaster.spectra.bandpowers import Bandpowers, labels_of, total_noise

_LEAST_EIGENVALUE = 1e-9  # of a matrix of correlations. One with less is of maps that repeat each other
_OFFSET_STEPS = 60  # each halves the distance to the answer
_STEP = 1e-4  # of the bands' errors, for a derivative


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Matrices of one size: their bands' indices, their offsets and the roots F^½, each (block, size, size)."""

    rows: NDArray
    offset: NDArray
    root: NDArray


class HamimecheLewis(Gaussian):
    """The Gaussian form in the transformed bands of each complete matrix, and in Dl for the other bands.

    A matrix that is not positive in some data is left as it is for those data.
    """

    def __init__(self, bands: Bandpowers, *, fits_errors: bool = False) -> None:
        super().__init__(bands, fits_errors=fits_errors)
        self._errors = bands.error
        covariance, noise = bands.covariance, total_noise(bands)
        by_size: dict[int, list[tuple[NDArray, NDArray, NDArray]]] = {}
        for rows in complete_matrices(bands):
            sky = bands.fiducial[rows]
            total = sky + noise[rows]
            modes = bands.dof[rows].min()
            if np.isfinite(modes):
                total = _scattering_power(total, covariance[np.ix_(rows.ravel(), rows.ravel())], modes)
            if _is_positive(total):
                by_size.setdefault(len(rows), []).append((rows, total - sky, _applied(np.sqrt, total)))
        self._blocks = [_Blocks(*map(np.array, zip(*found, strict=True))) for found in by_size.values()]

        self._shift = np.zeros(len(bands))
        if np.isfinite(bands.dof).all():
            self._shift = _unbiasing_shift(self._blocks, bands.Dl, covariance)

        transformed = sum(
            len(np.unique(each.rows[_is_positive(bands.Dl[each.rows] + each.offset)])) for each in self._blocks
        )
        if not self._blocks:
            raise InputError(
                "the form 'hamimeche_lewis' needs, in some bin, the auto-spectra and every cross-spectrum of some maps "
                "and fields, which must not repeat each other. Choose more spectra and pairs, or use 'gaussian'."
            )
        if transformed < len(bands) / 2:
            warnings.warn(
                f"The form 'hamimeche_lewis' leaves {len(bands) - transformed} of {len(bands)} bands Gaussian, as the "
                "matrix of their bin between maps and fields lacks a spectrum, or is not positive. Choose every "
                "spectrum between the maps and fields, or wider bins.",
                InputWarning,
                stacklevel=3,
            )

    def residual(self, expected: NDArray, data: NDArray) -> NDArray:
        residual = data - expected
        for blocks in self._blocks:
            measured = data[..., blocks.rows] + blocks.offset
            whiten = _applied(_inverse_root, expected[..., blocks.rows] + blocks.offset)
            has_root = np.isfinite(whiten).all(axis=(-2, -1), keepdims=True)
            whiten = np.where(has_root, whiten, 0)
            transformed = blocks.root @ _applied(deviance, whiten @ measured @ whiten) @ blocks.root
            kept = np.where(np.isfinite(transformed), transformed, residual[..., blocks.rows])
            residual[..., blocks.rows] = np.where(has_root, kept, np.nan)
        return residual + self._shift

    def linearised(self, expected: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        lengths = _STEP / np.maximum(np.abs(slopes / self._errors[:, None]).max(axis=0), 1e-30)
        steps = (slopes * lengths).T
        changes = self.residual(expected - steps, self._data) - self.residual(expected + steps, self._data)
        return self.weighted(self.residual(expected, self._data), changes.T / (2 * lengths))

    def carried(self, realisations: NDArray, sky: NDArray) -> NDArray:
        carried = super().carried(realisations, sky)
        for blocks in self._blocks:
            # The root between the two is the one that turns the maps least, so that each keeps its own noise.
            inverse = np.linalg.inv(blocks.root)
            turn = blocks.root @ _applied(np.sqrt, inverse @ (sky[blocks.rows] + blocks.offset) @ inverse) @ inverse
            carried[:, blocks.rows] = turn @ (realisations[:, blocks.rows] + blocks.offset) @ turn.mT - blocks.offset
        return carried


def complete_matrices(bands: Bandpowers) -> Iterator[NDArray]:
    """The indices (size, size) of each set of `bands` that is all the spectra between some fields of maps in one bin.

    A set is left out if one of its fields has a band with a field outside it.
    """
    by_bin: dict[tuple[int, int], dict[frozenset[tuple[str, str]], int]] = {}
    for row, (a, b, name) in enumerate(labels_of(bands)):
        rows = by_bin.setdefault((bands.ell_min[row], bands.ell_max[row]), {})
        rows[frozenset({(a, name[0]), (b, name[1])})] = row

    for rows in by_bin.values():
        partners: dict[tuple[str, str], set[tuple[str, str]]] = {}
        for sides in rows:
            for side in sides:
                partners.setdefault(side, set()).update(sides)
        for group in sorted({tuple(sorted(each)) for each in partners.values()}):
            is_closed = all(partners[side] == set(group) for side in group)
            if is_closed and all(frozenset({side}) in rows for side in group):
                yield np.array([[rows[frozenset({one, other})] for other in group] for one in group])


def _scattering_power(total: NDArray, covariance: NDArray, modes: float) -> NDArray:
    """The power T (size, size) whose spectra, over so many `modes`, scatter most nearly by this `covariance`.

    It is no less than the `total` of the sky and the noise. It is more for crosses of splits, and where E leaks into B.
    The spectra of T have the covariance (T_ac T_bd + T_ad T_bc) / modes, whose sum against T⁻¹_bd is a multiple of T.
    """
    size = len(total)
    covariance = covariance.reshape(size, size, size, size)
    power = np.diag(np.sqrt(np.einsum("aaaa->a", covariance) * modes / 2))
    for _ in range(_OFFSET_STEPS):
        power = (power + np.einsum("abcd,bd->ac", covariance, np.linalg.inv(power)) * modes / (size + 1)) / 2
        if not _is_positive(power):
            return total
    root = _applied(np.sqrt, power)
    inverse = np.linalg.inv(root)
    return root @ _applied(lambda values: np.maximum(values, 1), inverse @ total @ inverse) @ root


def _unbiasing_shift(all_blocks: list[_Blocks], data: NDArray, covariance: NDArray) -> NDArray:
    """What to add (band,) to the transformed bands so that, on average, the likelihood is level at the fiducial sky.

    To second order the transform lowers a matrix by Δ F⁻¹ Δ / 3, where Δ = Ĉ - C. It also shrinks Δ as C grows, which
    rewards a high C. The two cancel if the bands' `covariance` is Wishart's, and then this is zero. It is far from that
    for quiet maps with different masks. A matrix that is not positive in the `data` (band,) is not transformed.
    """
    lowered, reward = np.zeros((2, len(covariance)))
    for blocks in all_blocks:
        is_transformed = _is_positive(data[blocks.rows] + blocks.offset)
        for rows, root in zip(blocks.rows[is_transformed], blocks.root[is_transformed], strict=True):
            inverse = np.linalg.matrix_power(np.linalg.inv(root), 2)
            lowered[rows] = np.einsum("abcd,bd->ac", covariance[rows[:, :, None, None], rows], inverse) / 3
            np.add.at(reward, rows, inverse * (len(rows) + 1) / 6)
    return lowered - covariance @ reward


def _is_positive(matrices: NDArray) -> NDArray:
    """Whether each of some symmetric `matrices` (..., size, size) is positive, and far from singular."""
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)), 1e-150))
    return np.linalg.eigvalsh(matrices / scale[..., :, None] / scale[..., None, :])[..., 0] > _LEAST_EIGENVALUE


def _inverse_root(values: NDArray) -> NDArray:
    """1 / √values, or NaN for those that are not positive."""
    return np.where(values > 0, values, np.nan) ** -0.5


def _applied(function: Callable[[NDArray], NDArray], matrices: NDArray) -> NDArray:
    """A `function` of symmetric `matrices` (..., size, size), through their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT
