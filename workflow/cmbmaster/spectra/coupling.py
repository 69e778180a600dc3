"""The mode-coupling kernel of a pair of fields (`eq:kernel_final`), with its spin-2 and pure-B relatives.

Only the distinct blocks are kept, each indexed [pseudo ell, sky ell]. They are of seven kinds:

    0  TT <- TT                          3  EE <- BB, BB <- EE, and minus EB <- BE
    1  TE <- TE, TB <- TB                4  pure TB <- TB
    2  EE <- EE, BB <- BB, EB <- EB      5  pure EB <- EB, and BB <- BB if one B is pure
                                         6  BB <- BB if both are

With one window throughout, temperature has the first, polarisation the first four, and polarisation with purified
B all seven. Otherwise each distinct pair of windows has the kinds that it needs, starting with that of TT.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import BB, BE, BT, EB, EE, ET, TB, TE, TT
from cmbmaster.spectra.flat_sky import flat_sky_blocks
from cmbmaster.spectra.windowed_field import WindowedField, require_alike
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import THREADS, Patch, cross_spectra

_DUCC_CODES = {0: 0, 1: 1, 2: 4}  # for the kernels 00, 02, and ++ followed by --
_PURE_FROM = {4: 0, 5: 1, 6: 0}  # the kind that each pure one is a rescaling of


class Term(NamedTuple):
    """Pseudo-spectrum `target` gains `sign` times a block of the kernel, applied to sky spectrum `source`."""

    target: int
    source: int
    sign: int
    block: int


def _terms_by_kind(ncomp: int, pure_a: bool, pure_b: bool) -> list[Term]:
    """Every non-zero coupling, with its kind for its block. The flags say which fields' B is pure."""
    terms = [(TT, TT, 1, 0)]
    if ncomp == 3:
        terms += [(TE, TE, 1, 1), (ET, ET, 1, 1), (EE, EE, 1, 2), (EE, BB, 1, 3)]
        for with_t, with_e, swapped, pure in ((TB, EB, BE, pure_b), (BT, BE, EB, pure_a)):
            if pure:
                terms += [(with_t, with_t, 1, 4), (with_e, with_e, 1, 5)]
            else:
                terms += [(with_t, with_t, 1, 1), (with_e, with_e, 1, 2), (with_e, swapped, -1, 3)]
        terms += [(BB, BB, 1, 6 if pure_a and pure_b else 5)] if pure_a or pure_b else [(BB, BB, 1, 2), (BB, EE, 1, 3)]
    return sorted(Term(*each) for each in terms)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The map from the spectra of a beam-smoothed sky to the mean pseudo-spectra of a pair of fields.

    Spectra are ordered TT TE TB ET EE EB BT BE BB, or are TT alone.
    """

    blocks: NDArray  # (block, lmax + 1, lmax + 1); the first is that of TT
    terms: tuple[Term, ...]  # every non-zero coupling
    window_cl: NDArray | None = None  # (2 lmax + 1,): the spectrum of the two temperature windows, if it was kept

    @classmethod
    def of_one_window(cls, blocks: NDArray) -> "Coupling":
        """From the stored blocks (1, 4 or 7, lmax + 1, lmax + 1) of fields that share a window and `purify_b`."""
        if blocks.ndim != 3 or len(blocks) not in (1, 4, 7) or blocks.shape[1] != blocks.shape[2]:
            raise ValueError(f"expected blocks of shape (1, 4 or 7, lmax + 1, lmax + 1), not {blocks.shape}")
        pure = len(blocks) == 7
        return cls(blocks, tuple(_terms_by_kind(1 if len(blocks) == 1 else 3, pure, pure)))

    @property
    def nfields(self) -> int:
        """1 for T, and 3 for T, E and B."""
        return 1 if len(self.terms) == 1 else 3

    @property
    def lmax(self) -> int:
        """The last multipole, of the sky and of the pseudo-spectra."""
        return self.blocks.shape[-1] - 1

    def apply(self, cl: NDArray) -> NDArray:
        """The mean pseudo-spectra of sky spectra, both (..., nfields**2, lmax + 1)."""
        if cl.shape[-2:] != (self.nfields**2, self.lmax + 1):
            raise ValueError(f"expected shape (..., {self.nfields**2}, {self.lmax + 1}), not {cl.shape}")
        pseudo = np.zeros(cl.shape)
        for target, source, sign, block in self.terms:
            pseudo[..., target, :] += sign * (cl[..., source, :] @ self.blocks[block].T)
        return pseudo


def coupling_of(a: WindowedField, b: WindowedField, *, flat_sky: bool = False) -> Coupling:
    """The coupling of `pseudo_spectra(a, b)`. The fields need no maps, and their beams are left out.

    Equal windows are transformed once, and share their blocks. `flat_sky` gives the limit for small patches.
    """
    return couplings_of([(a, b)], flat_sky=flat_sky)[0]


def couplings_of(pairs: Sequence[tuple[WindowedField, WindowedField]], *, flat_sky: bool = False) -> list[Coupling]:
    """The `coupling_of` each pair of fields. No window or block is computed twice, and equal ones are one object."""
    first, windows = pairs[0][0], list[Window]()

    def number(window: Window) -> int:
        found = next((i for i, other in enumerate(windows) if other.equals(window)), len(windows))
        windows.extend([window] * (found == len(windows)))
        return found

    def needs(a: WindowedField, b: WindowedField) -> tuple[tuple[Term, tuple[int, ...]], ...]:
        """Each term, with its kind for its block, and its two windows in either order."""
        require_alike(first, a)
        require_alike(a, b)
        of_a, of_b = ([number(field.window), number(field.polarisation_window)] for field in (a, b))
        terms = _terms_by_kind(a.ncomp, a.purify_b, b.purify_b)
        return tuple((term, tuple(sorted([of_a[term.target > 2], of_b[term.target % 3 > 0]]))) for term in terms)

    needed = [needs(a, b) for a, b in pairs]
    kinds: dict[tuple[int, ...], set[int]] = {}
    for term, two in (each for terms in needed for each in terms):
        kinds.setdefault(two, set()).add(term.block)
    crossed = window_spectra([(windows[i], windows[j]) for i, j in kinds], 2 * first.lmax, first.iterations)
    spectra, compute = dict(zip(kinds, crossed, strict=True)), flat_sky_blocks if flat_sky else coupling_blocks
    blocks = {two: compute(spectra[two], first.lmax, sorted(kinds[two])) for two in kinds}

    def assembled(terms: tuple[tuple[Term, tuple[int, ...]], ...]) -> Coupling:
        order = list(dict.fromkeys(two for _, two in terms))
        keys = sorted({(two, term.block) for term, two in terms}, key=lambda key: (order.index(key[0]), key[1]))
        whole = len(order) == 1 and len(keys) == len(kinds[order[0]])
        own = blocks[order[0]] if whole else np.array([blocks[two][sorted(kinds[two]).index(k)] for two, k in keys])
        renumbered = (term._replace(block=keys.index((two, term.block))) for term, two in terms)
        return Coupling(own, tuple(renumbered), spectra[order[0]])

    distinct = {terms: assembled(terms) for terms in dict.fromkeys(needed)}
    return [distinct[terms] for terms in needed]


def window_spectra(pairs: Sequence[tuple[Window, Window]], lmax: int, iterations: int = 0) -> NDArray:
    """The cross-spectra (pair, lmax + 1) of pairs of windows, `eq:power_window`, for maps with so many `iterations`."""
    alms = {window: _window_alm(window, lmax, iterations) for window in {each for pair in pairs for each in pair}}
    spectra = np.zeros((len(pairs), lmax + 1))
    for spectrum, (first, second) in zip(spectra, pairs, strict=True):
        for (a, last), (b, _) in zip(alms[first], alms[second], strict=True):
            spectrum[: last + 1] += cross_spectra(a, b, last)[0, 0]
    return spectra


def _window_alm(window: Window, lmax: int, iterations: int) -> list[tuple[NDArray, int]]:
    """The alm and lmax of the parts whose spectra add up to the window's.

    The kernel needs that to twice the maps' lmax, and iterations diverge past 3·nside − 1. Up to a maps' lmax of
    2.5·nside they change the maps' alm so little that the pixel sum's kernel holds to 0.1%. Above that the window
    is iterated as far as can be, as NaMaster does, and what that leaves in its pixels is added as a pixel sum.
    """
    weights, resolved = np.asarray(window.weights, dtype=np.float64)[None], window.pixelisation.nyquist_ell - 1
    patch = Patch(window.pixelisation, window.pixels)
    if not iterations or 3 * lmax <= 5 * window.pixelisation.nyquist_ell:
        return [(patch.analyse_spin(weights, lmax, 0, iterations if lmax <= resolved else 0), lmax)]
    smooth, sphere = patch.analyse_spin(weights, resolved, 0, iterations), Patch.whole(window.pixelisation)
    rest = sphere.analyse_spin(window.to_map() - sphere.synthesise_spin(smooth, resolved, 0), lmax, 0)
    return [(rest, lmax), (smooth, resolved)]


def coupling_blocks(window_cl: NDArray, lmax: int, kinds: Sequence[int]) -> NDArray:
    """The blocks (len(kinds), lmax + 1, lmax + 1) of some of the seven kinds.

    `window_cl` is the cross-spectrum of two windows from ell 0, and counts as zero beyond its end.
    """
    spectrum = np.zeros(2 * lmax + 1)
    spectrum[: len(window_cl)] = window_cl[: len(spectrum)]
    needed = {_PURE_FROM.get(kind, kind) for kind in kinds}
    plain = sorted(needed | {2, 3} if needed & {2, 3} else needed)
    made = [*plain, *(kind for kind in kinds if kind in _PURE_FROM)]
    codes = tuple(_DUCC_CODES[kind] for kind in plain if kind != 3)
    blocks = np.zeros((len(made), lmax + 1, lmax + 1))
    spectra = np.tile(spectrum, (len(codes), 1))
    ducc0.misc.experimental.coupling_matrix_rect(spectra, codes, blocks[: len(plain)], nthreads=THREADS)
    blocks[: len(plain)] *= 2 * np.arange(lmax + 1) + 1  # ducc0 leaves this factor out
    # Pure B is the windowed scalar field with coefficients n_l B_lm, divided by n_l afterwards.
    ell = np.arange(2.0, lmax + 1)
    n = np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))
    for block, kind in zip(blocks, made, strict=True):
        if kind in _PURE_FROM:
            block[2:, 2:] = blocks[made.index(_PURE_FROM[kind]), 2:, 2:]
            for _ in range(2 if kind == 6 else 1):
                block[2:, 2:] *= n / n[:, None]
        elif kind:
            block[:2] = block[:, :2] = 0.0
    return blocks if made == list(kinds) else blocks[[made.index(kind) for kind in kinds]]
