"""The weights that take a map d to its weighted alm Yᵀ Rᵀ C⁻¹ d.

With X the combinations of pixels, G = X R Y takes one adjoint transform for each. Their covariance is C = G S Gᵀ + N,
the weights are H = C⁻¹ G for the multipoles up to `top`, and the response to the sky is Hᵀ G.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.compression import combinations
from cmbmaster.spectra.optimal.frame import Rotation, belt
from cmbmaster.spectra.optimal.matrices import Blocks, ModeMatrix
from cmbmaster.spectra.optimal.model import PARTS, MapModel
from cmbmaster.spectra.optimal.modes import Modes
from cmbmaster.spectra.optimal.sizes import LEAST_SKY_POWER, LEAST_WEIGHTED_POWER
from cmbmaster.sphere.transforms import Patch

_BATCH = 128  # maps that go through the processing and the transforms together
_ROWS = 1024  # of a single-precision matrix that are held in double at once

# With no noise, the weights would lean on the last digits of the map and of the model. So white noise is assumed, at
# the greater of these fractions of the weakest spectrum up to `top`, and of the variance of the sky in a pixel.
_FLOOR_OF_SPECTRUM = 1e-2
_FLOOR_OF_VARIANCE = 1e-7
# The diagonal of the covariance is raised by these fractions of itself and of the filtered noise's, above rounding.
_RIDGE = 1e-10
_NOISE_RIDGE = 1e-5
_NEGLIGIBLE = 1e-12  # of the diagonal of its root. Subnormal numbers would slow the products
_DEPENDENT = 1e-9  # templates that differ by less are one


@dataclass(frozen=True, eq=False)
class Weights:
    """The optimal weights of one map. They hold all of the processing that they need.

    Attributes
    ----------
    combinations
        For each part of the map, a SciPy CSR array (combination, component · pixel).
    blocks
        (amplitude, combination): what each part of the weighted alm takes from each part of the map.
    modes
        Those of each part of the weighted alm, with the beam.
    assumed
        (spectrum, ell): the mean statistic, in 1/µK², if the sky and the noise were as the weights assume.
    """

    combinations: Sequence[Any]
    blocks: Blocks
    modes: Sequence[Modes]
    assumed: NDArray

    @property
    def top(self) -> int:
        """The last multipole of the weighted alm."""
        return self.modes[0].lmax

    @property
    def ncomp(self) -> int:
        """The number of components of a map: 1 or 3."""
        return sum(modes.nfields for modes in self.modes)

    def alm(self, maps: NDArray) -> NDArray:
        """Return the weighted alm (..., field, nalm) in 1/µK of `maps` (..., component, pixel) in µK.

        They are in double precision, and in the frame of the axis that `solve` was given. Unused values are not read.
        """
        shape = self.ncomp, self.combinations[0].shape[1] // self.ncomp
        if maps.shape[-2:] != shape:
            raise ValueError(f"expected maps (..., {shape[0]}, {shape[1]}), not {maps.shape}")
        columns = np.ascontiguousarray(maps.reshape(-1, shape[0] * shape[1]).T, float)
        combined = [of_part @ columns for of_part in self.combinations]

        amplitudes = [np.zeros((len(modes), columns.shape[1])) for modes in self.modes]
        for (part, source), block in self.blocks.items():
            for first in range(0, len(block), _ROWS):
                rows = slice(first, first + _ROWS)
                amplitudes[part][rows] += block[rows].astype(float) @ combined[source]
        alm = np.concatenate([modes.alm(each) for modes, each in zip(self.modes, amplitudes, strict=True)], axis=1)
        return alm.reshape(*maps.shape[:-1], alm.shape[-1])

    def on_pixels(self, part: int, amplitudes: slice) -> NDArray:
        """Return the weights (n, component, pixel) that give some `amplitudes` of one part of the weighted alm."""
        sums = [
            self.combinations[source].T @ np.ascontiguousarray(block[amplitudes].T)
            for (target, source), block in self.blocks.items()
            if target == part
        ]
        columns = sum(sums[1:], sums[0])
        return np.ascontiguousarray(columns.T).reshape(columns.shape[1], self.ncomp, -1)

    def arrays(self) -> dict[str, NDArray]:
        """Return the arrays from which `from_arrays` makes these weights again."""
        arrays = {"assumed": self.assumed, "map_size": np.array([self.combinations[0].shape[1]])}
        arrays |= {f"block{part}{source}": block for (part, source), block in self.blocks.items()}
        for part, matrix in enumerate(self.combinations):
            arrays |= self.modes[part].arrays(f"modes{part}")
            arrays |= {f"values{part}": matrix.data, f"columns{part}": matrix.indices, f"starts{part}": matrix.indptr}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> Self:
        """Return the weights that gave these `arrays`."""
        from scipy import sparse

        parts = [part for part in (0, 1) if f"starts{part}" in arrays]
        blocks = {(i, j): arrays[f"block{i}{j}"] for i in parts for j in parts if f"block{i}{j}" in arrays}
        modes, matrices = [], []
        for part in parts:
            modes.append(Modes.from_arrays(arrays, f"modes{part}"))
            values, columns, starts = (arrays[f"{name}{part}"] for name in ("values", "columns", "starts"))
            shape = len(starts) - 1, int(arrays["map_size"][0])
            matrices.append(sparse.csr_array((values, columns, starts), shape=shape))
        return cls(matrices, blocks, modes, arrays["assumed"])


def solve(model: MapModel, cl: NDArray, top: int, axis: NDArray) -> tuple[Weights, ModeMatrix]:
    """Return the optimal weights of a map, and their response: the matrix from the sky's alm to the weighted alm.

    Parameters
    ----------
    model
        How the map depends on the sky and its noise.
    cl
        (field, ell): the TT, or TT, EE and BB, that the weights assume, in µK² and with no beam.
    top
        The last multipole of the weighted alm, from 2 to the model's lmax.
    axis
        (3,): the pole of the frame of the alm. Maps that are to be crossed need the same: see `modes.common_axis`.
    """
    if cl.shape != model.beam.shape or not 2 <= top <= model.lmax:
        raise ValueError(f"expected spectra of shape {model.beam.shape} and a top from 2 to {model.lmax}")
    problem = _Problem(model, cl, top, axis)

    # T tells nothing of Q and U that matters, unless the processing has put some of it there.
    parts = model.measured_parts
    is_joint = len(parts) == 2 and model.mixes(1, 0)
    blocks: dict[tuple[int, int], NDArray] = {}
    responses: dict[tuple[int, int], NDArray] = {}
    for group in [parts] if is_joint else [[part] for part in parts]:
        own_blocks, own_responses = problem.solve(group)
        blocks |= own_blocks
        responses |= own_responses

    def with_beam(parts: Sequence[Modes]) -> list[Modes]:
        return [modes.scaled(model.beam[PARTS[part]]) for part, modes in enumerate(parts)]

    response = ModeMatrix(with_beam(problem.weighted_modes), with_beam(problem.sky_modes), responses)
    return Weights(problem.combinations, blocks, response.rows, response.mean_diagonal()), response


class _Problem:
    """The steps of `solve`. A *group* is the parts of the map that are weighted together."""

    def __init__(self, model: MapModel, cl: NDArray, top: int, axis: NDArray) -> None:
        self.power = np.maximum(cl, 0) * model.beam**2
        if model.noise_cl is not None:
            self.power = self.power + np.maximum(model.noise_cl, 0)
        floors = [_floor(model, part, self.power[PARTS[part]], top) for part in model.parts]
        self.floors = np.array(floors)[[0, 1, 1][: model.ncomp], None] / model.pixelisation.areas(model.pixels)
        self.model = model
        self.patch = Patch(model.pixelisation, model.sky_pixels)

        extent = belt(model.pixelisation, model.sky_pixels, axis)
        self.sky_modes, self.weighted_modes, self.combinations = [], [], []
        for part in model.parts:
            shapes = model.beam_shapes[:, part]
            self.sky_modes.append(Modes.within(extent, 2 * part, shapes, LEAST_SKY_POWER))
            self.weighted_modes.append(Modes.within(extent, 2 * part, shapes[:, : top + 1], LEAST_WEIGHTED_POWER))
            fine_power = self.power[PARTS[part], top:].mean(axis=1).max() + floors[part]
            self.combinations.append(combinations(model, part, top, fine_power))
        self.rotation = Rotation(axis, model.lmax, max(len(modes.tables) for modes in self.sky_modes))

    def solve(self, group: Sequence[int]) -> tuple[Blocks, Blocks]:
        """Return the blocks of the weights and of the response that a `group` has."""
        from scipy import linalg, sparse

        combined = sparse.vstack([self.combinations[part] for part in group], format="csr")
        seen, covariance = self._seen_and_noise(group, combined)
        for part, of_part in seen.items():
            covariance = _add_sky(covariance, of_part, self.sky_modes[part], self.power[PARTS[part]])
        covariance[np.diag_indices_from(covariance)] *= 1 + _RIDGE
        root = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        templates = self._whitened_templates(group, combined, root).astype(np.float32)

        # The root spans half as many powers of ten as the covariance, so from here on single precision will do.
        root = root.astype(np.float32, order="F")
        del covariance
        root[np.abs(root) < _NEGLIGIBLE * np.diag(root)[:, None]] = 0
        solved = {part: self._inverse_times(root, templates, part, seen[part]) for part in group}
        del root

        responses = {(part, other): solved[part].T @ seen[other].T for part in group for other in seen}
        ends = np.cumsum([self.combinations[part].shape[0] for part in group])[:-1]
        blocks = {}
        for part, weights in solved.items():
            for source, own in zip(group, np.split(weights.T, ends, axis=1), strict=True):
                blocks[part, source] = np.ascontiguousarray(own)
        return blocks, responses

    def _seen_and_noise(self, group: Sequence[int], combined: Any) -> tuple[dict[int, NDArray], NDArray]:
        """Return Gᵀ (amplitude, combination) for each part of the sky that a group sees, and the noise's covariance.

        The covariance is in Fortran's order, and only its lower triangle is sure to be set.
        """
        from scipy import sparse

        model, count = self.model, combined.shape[0]
        sky_parts = [other for other in model.parts if any(model.mixes(part, other) for part in group)]
        seen = {part: np.empty((len(self.sky_modes[part]), count), np.float32) for part in sky_parts}
        components = slice(PARTS[group[0]].start, PARTS[group[-1]].stop)
        is_filtered = bool(model.noise_filtered and model.variance[components].any())
        noise = np.empty((count, model.variance[components].size if is_filtered else 0), np.float32)

        for first in range(0, count, _BATCH):
            batch = slice(first, first + _BATCH)
            weights = combined[batch].toarray().reshape(-1, *model.used.shape)
            skies = model.on_the_sky(weights)
            for part, out in seen.items():
                out[:, batch] = self._amplitudes(skies, part)
            if is_filtered:
                noise[batch] = model.on_the_noise(weights, skies)[:, components].reshape(len(weights), -1)

        variance = self.floors
        if is_filtered:
            noise = noise @ noise.T  # which frees the larger array
            covariance = noise.astype(float).T
            covariance[np.diag_indices(count)] *= 1 + _NOISE_RIDGE
        else:
            covariance = np.zeros((count, count), order="F")
            variance = variance + np.where(model.used, model.variance, 0)
        double = combined.astype(float)
        white = (double @ sparse.diags_array(variance.ravel()) @ double.T).tocoo()
        covariance[white.row, white.col] += white.data
        return seen, covariance

    def _amplitudes(self, skies: Sequence[NDArray], part: int) -> NDArray:
        """Return what some weights take (amplitude, n) of one part of the sky, given their `MapModel.on_the_sky`."""
        lmax = self.model.lmax
        per_area = (1 / self.patch.areas).astype(np.float32)  # the analysis weights by area, and the adjoint does not
        terms = []
        for sky, shape in zip(skies, self.model.beam_shapes[:, part], strict=True):
            alm = np.array([self.patch.analyse_spin(each, lmax, 2 * part) for each in sky[:, PARTS[part]] * per_area])
            values = self.rotation(alm.reshape(-1, alm.shape[-1]).astype(np.complex64, copy=False))
            values *= shape.astype(np.float32)[:, None, None]
            terms.append(values.reshape(*values.shape[:3], *alm.shape[:2]))
        return self.sky_modes[part].amplitudes(sum(terms[1:], terms[0]))

    def _whitened_templates(self, group: Sequence[int], combined: Any, root: NDArray) -> NDArray:
        """Return an orthonormal basis (combination, n) of the templates, in which the covariance is 1."""
        from scipy import linalg

        templates = self.model.templates
        if templates is None or len(templates) == 0:
            return np.zeros((len(root), 0))
        columns = []
        for part in group:
            own = np.zeros(templates.shape)
            own[:, PARTS[part]] = templates[:, PARTS[part]]
            columns.append(combined @ own.reshape(len(own), -1).T)
        whitened = linalg.solve_triangular(root, np.hstack(columns), lower=True, check_finite=False)
        sizes = np.linalg.norm(whitened, axis=0)
        vectors, values, _ = np.linalg.svd(whitened[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
        return np.asarray(vectors[:, values > _DEPENDENT])

    def _inverse_times(self, root: NDArray, templates: NDArray, part: int, seen: NDArray) -> NDArray:
        """Return C⁻¹ G (combination, amplitude) for the weighted modes of a part, with the templates projected out."""
        from scipy.linalg import blas

        modes = self.weighted_modes[part]
        solved = np.empty((len(modes), len(root)), np.float32)
        for m, place, table in modes.orders():
            sky_place, sky_table = self.sky_modes[part].order(m)
            overlap = np.tensordot(table, sky_table[..., : table.shape[-1]], axes=((1, 2), (1, 2)))
            solved[place] = (overlap @ seen[sky_place].reshape(len(sky_table), 2 * len(root))).reshape(-1, len(root))

        solved = blas.strsm(1.0, root, solved.T, lower=True, overwrite_b=True)
        if templates.size:
            solved = blas.sgemm(-1.0, templates, templates.T @ solved, 1.0, solved, overwrite_c=True)
        return np.asarray(blas.strsm(1.0, root, solved, lower=True, trans_a=True, overwrite_b=True))


def _floor(model: MapModel, part: int, power: NDArray, top: int) -> float:
    """Return the C_ell in µK² of the white noise that is always assumed in a part with this `power` (field, ell)."""
    if part not in model.measured_parts:
        return 0.0
    area = model.pixelisation.pixel_area
    variance = power.mean(axis=0) @ (2 * np.arange(power.shape[1]) + 1) / (4 * np.pi)
    noise = np.median(model.variance[PARTS[part], model.usable(part)])
    floor = max(_FLOOR_OF_SPECTRUM * power[:, 2 : top + 1].min(), _FLOOR_OF_VARIANCE * (variance + noise) * area)
    if not 0 < floor < np.inf:
        raise ValueError("the weights need a finite sky, and either that or the noise must be above 0")
    return float(floor)


def _add_sky(covariance: NDArray, seen: NDArray, modes: Modes, power: NDArray) -> NDArray:
    """Add G S Gᵀ to the lower triangle of a `covariance` and return it, for Gᵀ `seen` and the `power` (field, ell)."""
    from scipy.linalg import blas

    rows: list[NDArray] = []
    for m, place, table in modes.orders():
        root = np.linalg.qr((table * np.sqrt(power[:, m:])).reshape(len(table), -1).T, mode="r")
        rows.append((root @ seen[place].reshape(len(table), -1)).reshape(-1, seen.shape[1]))
        if sum(map(len, rows)) >= _ROWS or place.stop == len(modes):
            covariance = blas.dsyrk(1.0, np.concatenate(rows).T, 1.0, covariance, lower=True, overwrite_c=True)
            rows = []
    return covariance
