"""The mode-coupling matrix M of a pair of fields, with its relatives for spin 2 and for pure B.

A window mixes multipoles, so that the mean pseudo-spectrum is M times the sky's spectrum. For temperature

    M_ll' = (2 l' + 1) / 4π  Σ_L (2 L + 1) W_L (l l' L; 0 0 0)²,

where W_L is the spectrum of the window and the bracket is a 3j symbol (Hivon et al. 2002, eqs. 14 and A31). With
polarisation M also mixes E with B. Only its distinct *blocks* are kept, each indexed [pseudo ell, sky ell]. They are of
seven *kinds*, where "a <- b" says that the pseudo-spectrum a takes power from the sky's b:

    0  TT <- TT                          3  EE <- BB, BB <- EE, and minus EB <- BE
    1  TE <- TE, TB <- TB                4  pure TB <- TB
    2  EE <- EE, BB <- BB, EB <- EB      5  pure EB <- EB, and BB <- BB if one B is pure
                                         6  BB <- BB if both are

With one window throughout, temperature has the first kind, polarisation the first four, and polarisation with purified
B all seven. Otherwise each distinct pair of windows has the kinds that it needs, starting with that of TT.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import BB, BE, BT, EB, EE, ET, TB, TE, TT
from cmbmaster.spectra.flat_sky import flat_sky_blocks
from cmbmaster.spectra.windowed_field import WindowedField, require_alike
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import THREADS, Patch, cross_spectra

# The seven kinds of block. The first four are known in the literature as M^00, M^0+, M^++ and M^--.
_SCALAR, _MIXED, _PLUS, _MINUS, _PURE_MIXED, _ONE_PURE, _BOTH_PURE = range(7)
_DUCC_CODES = {_SCALAR: 0, _MIXED: 1, _PLUS: 4}  # the last gives two blocks: _PLUS and then _MINUS
_PURE_FROM = {_PURE_MIXED: _SCALAR, _ONE_PURE: _MIXED, _BOTH_PURE: _SCALAR}  # of which each is a rescaling


class Term(NamedTuple):
    """One non-zero part of a coupling: pseudo-spectrum `target` gains `sign` times a `block` times sky `source`.

    `target` and `source` are indices on a `spectrum` axis, and `block` is an index into `Coupling.blocks`.
    """

    target: int
    source: int
    sign: int
    block: int


@dataclass(frozen=True, eq=False)
class Coupling:
    """The linear map M from the spectra of a beam-smoothed sky to the mean pseudo-spectra of a pair of fields.

    Spectra are ordered TT TE TB ET EE EB BT BE BB, or are TT alone.

    Attributes
    ----------
    blocks
        (block, lmax + 1, lmax + 1): the distinct matrices, indexed [pseudo ell, sky ell]. The first is that of TT.
    terms
        Which block takes which spectrum of the sky to which pseudo-spectrum. All others are not coupled.
    window_cl
        (2 lmax + 1,): the cross-spectrum of the two temperature windows, if it was kept.
    lowest
        (spectrum, row, sky spectrum, ell): what takes the place of the first rows, if those are of another statistic.
    """

    blocks: NDArray
    terms: tuple[Term, ...]
    window_cl: NDArray | None = None
    lowest: NDArray | None = None

    @classmethod
    def of_one_window(cls, blocks: NDArray) -> "Coupling":
        """Return the coupling of fields that have one window and one `purify_b`, from its stored blocks.

        `blocks` is (1, 4 or 7, lmax + 1, lmax + 1): for temperature, polarisation, or polarisation with pure B.
        """
        if blocks.ndim != 3 or len(blocks) not in (1, 4, 7) or blocks.shape[1] != blocks.shape[2]:
            raise ValueError(f"expected blocks of shape (1, 4 or 7, lmax + 1, lmax + 1), not {blocks.shape}")
        ncomp = 1 if len(blocks) == 1 else 3
        pure = len(blocks) == 7
        return cls(blocks, tuple(_terms_by_kind(ncomp, pure, pure)))

    @property
    def nfields(self) -> int:
        """The number of fields that are coupled: 1 for T, and 3 for T, E and B."""
        return 1 if len(self.terms) == 1 else 3

    @property
    def lmax(self) -> int:
        """The last multipole, of the sky and of the pseudo-spectra."""
        return self.blocks.shape[-1] - 1

    def apply(self, cl: NDArray) -> NDArray:
        """Return M `cl`: the mean pseudo-spectra of a sky's spectra. Both are (..., nfields², lmax + 1)."""
        if cl.shape[-2:] != (self.nfields**2, self.lmax + 1):
            raise ValueError(f"expected shape (..., {self.nfields**2}, {self.lmax + 1}), not {cl.shape}")
        pseudo = np.zeros(cl.shape)
        for target, source, sign, block in self.terms:
            pseudo[..., target, :] += sign * (cl[..., source, :] @ self.blocks[block].T)
        if self.lowest is not None:
            pseudo[..., : self.lowest.shape[1]] = np.tensordot(cl, self.lowest, axes=((-2, -1), (2, 3)))
        return pseudo


class _Need(NamedTuple):
    """A `term` whose block is still only a kind, and the sorted numbers of the two `windows` that make that block."""

    term: Term
    windows: tuple[int, ...]


def coupling_of(a: WindowedField, b: WindowedField, *, flat_sky: bool = False) -> Coupling:
    """Return the coupling of `pseudo_spectra(a, b)`. The fields need no maps, and their beams are left out.

    `flat_sky` gives the limit for small patches, which has no purification.
    """
    return couplings_of([(a, b)], flat_sky=flat_sky)[0]


def couplings_of(pairs: Sequence[tuple[WindowedField, WindowedField]], *, flat_sky: bool = False) -> list[Coupling]:
    """Return the `coupling_of` each of several pairs of fields.

    No window is transformed twice, no block is computed twice, and equal couplings are one object.
    """
    first = pairs[0][0]
    windows: list[Window] = []
    needs_of_pairs = []
    for a, b in pairs:
        require_alike(first, a)
        require_alike(a, b)
        needs_of_pairs.append(_needs(a, b, windows))

    # These three tables are keyed by the numbers of two windows.
    kinds: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for need in chain.from_iterable(needs_of_pairs):
        kinds[need.windows].add(need.term.block)
    crossed = window_spectra([(windows[i], windows[j]) for i, j in kinds], 2 * first.lmax, first.iterations)
    spectra = dict(zip(kinds, crossed, strict=True))
    compute = flat_sky_blocks if flat_sky else coupling_blocks
    blocks = {key: compute(spectra[key], first.lmax, sorted(kinds[key])) for key in kinds}

    distinct = {needs: _assembled(needs, kinds, blocks, spectra) for needs in dict.fromkeys(needs_of_pairs)}
    return [distinct[needs] for needs in needs_of_pairs]


def _terms_by_kind(ncomp: int, pure_a: bool, pure_b: bool) -> list[Term]:
    """Return every term of a coupling, sorted, with its kind for its block. The flags say which fields' B is pure."""
    terms = [Term(TT, TT, 1, _SCALAR)]
    if ncomp == 1:
        return terms
    terms += [Term(TE, TE, 1, _MIXED), Term(ET, ET, 1, _MIXED), Term(EE, EE, 1, _PLUS), Term(EE, BB, 1, _MINUS)]

    # The spectra with one B: the second field's, and then the first's.
    for with_t, with_e, swapped, pure in ((TB, EB, BE, pure_b), (BT, BE, EB, pure_a)):
        if pure:
            terms.append(Term(with_t, with_t, 1, _PURE_MIXED))
            terms.append(Term(with_e, with_e, 1, _ONE_PURE))
        else:
            terms.append(Term(with_t, with_t, 1, _MIXED))
            terms.append(Term(with_e, with_e, 1, _PLUS))
            terms.append(Term(with_e, swapped, -1, _MINUS))

    if pure_a and pure_b:
        terms.append(Term(BB, BB, 1, _BOTH_PURE))
    elif pure_a or pure_b:
        terms.append(Term(BB, BB, 1, _ONE_PURE))
    else:
        terms += [Term(BB, BB, 1, _PLUS), Term(BB, EE, 1, _MINUS)]
    return sorted(terms)


def _needs(a: WindowedField, b: WindowedField, windows: list[Window]) -> tuple[_Need, ...]:
    """Return what the coupling of two fields is made of. Any new window of theirs is appended to `windows`."""

    def number(window: Window) -> int:
        for index, known in enumerate(windows):
            if known.equals(window):
                return index
        windows.append(window)
        return len(windows) - 1

    def numbers_for_teb(field: WindowedField) -> list[int]:
        temperature = number(field.window)
        polarisation = number(field.polarisation_window)
        return [temperature, polarisation, polarisation]

    of_a = numbers_for_teb(a)
    of_b = numbers_for_teb(b)
    needs = []
    for term in _terms_by_kind(a.ncomp, a.purify_b, b.purify_b):
        x, y = divmod(term.target, 3)
        needs.append(_Need(term, tuple(sorted([of_a[x], of_b[y]]))))
    return tuple(needs)


def _assembled(
    needs: Sequence[_Need],
    kinds: Mapping[tuple[int, ...], set[int]],
    blocks: Mapping[tuple[int, ...], NDArray],
    spectra: Mapping[tuple[int, ...], NDArray],
) -> Coupling:
    """Return the coupling with these `needs`, from the `blocks` of the sorted `kinds` of each two windows."""
    window_pairs = list(dict.fromkeys(need.windows for need in needs))
    of_tt = window_pairs[0]
    used = []
    for windows in window_pairs:
        own_kinds = {need.term.block for need in needs if need.windows == windows}
        used += [(windows, kind) for kind in sorted(own_kinds)]

    if len(window_pairs) == 1 and len(used) == len(kinds[of_tt]):
        own_blocks = blocks[of_tt]  # with no copy
    else:
        own_blocks = np.array([blocks[windows][sorted(kinds[windows]).index(kind)] for windows, kind in used])
    terms = [term._replace(block=used.index((windows, term.block))) for term, windows in needs]
    return Coupling(own_blocks, tuple(terms), spectra[of_tt])


def window_spectra(pairs: Sequence[tuple[Window, Window]], lmax: int, iterations: int = 0) -> NDArray:
    """Return the cross-spectra W_ell (pair, lmax + 1) of pairs of windows: eq. 10 of Hivon et al. (2002).

    `lmax` is twice that of the maps, as the coupling needs, and `iterations` are those of the maps' analysis.
    """
    parts = {window: _window_alm(window, lmax, iterations) for window in set(chain.from_iterable(pairs))}
    spectra = np.zeros((len(pairs), lmax + 1))
    for spectrum, (first, second) in zip(spectra, pairs, strict=True):
        for (a, part_lmax), (b, _) in zip(parts[first], parts[second], strict=True):
            spectrum[: part_lmax + 1] += cross_spectra(a, b, part_lmax)[0, 0]
    return spectra


def _window_alm(window: Window, lmax: int, iterations: int) -> list[tuple[NDArray, int]]:
    """Return the alm (1, nalm) and the lmax of each of the one or two parts whose spectra add up to the window's.

    The kernel needs that to twice the maps' lmax, and iterations diverge past 3·nside − 1. Up to a maps' lmax of
    2.5·nside they change the maps' alm so little that the pixel sum's kernel holds to 0.1%. Above that the window
    is iterated as far as can be, as NaMaster does, and what that leaves in its pixels is added as a pixel sum.
    """
    weights = np.asarray(window.weights, dtype=np.float64)[None]
    patch = Patch(window.pixelisation, window.pixels)
    resolved = window.pixelisation.nyquist_ell - 1
    if lmax <= resolved:
        return [(patch.analyse_spin(weights, lmax, 0, iterations), lmax)]
    if not iterations or 3 * lmax <= 5 * window.pixelisation.nyquist_ell:
        return [(patch.analyse_spin(weights, lmax, 0), lmax)]

    smooth = patch.analyse_spin(weights, resolved, 0, iterations)
    sphere = Patch.whole(window.pixelisation)
    rest = sphere.analyse_spin(window.to_map() - sphere.synthesise_spin(smooth, resolved, 0), lmax, 0)
    return [(rest, lmax), (smooth, resolved)]


def coupling_blocks(window_cl: NDArray, lmax: int, kinds: Sequence[int]) -> NDArray:
    """Return the blocks (len(kinds), lmax + 1, lmax + 1) of M for two windows, each indexed [pseudo ell, sky ell].

    Parameters
    ----------
    window_cl
        The cross-spectrum of the two windows from ell 0. It counts as zero beyond its end.
    kinds
        Which blocks are wanted, by their numbers from 0 to 6 in this module's docstring.
    """
    spectrum = np.zeros(2 * lmax + 1)
    spectrum[: len(window_cl)] = window_cl[: len(spectrum)]

    needed = {_PURE_FROM.get(kind, kind) for kind in kinds}
    if needed & {_PLUS, _MINUS}:
        needed |= {_PLUS, _MINUS}  # ducc0 makes the two together
    plain = sorted(needed)
    made = plain + [kind for kind in kinds if kind in _PURE_FROM]

    codes = tuple(_DUCC_CODES[kind] for kind in plain if kind != _MINUS)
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
            block[2:, 2:] *= n / n[:, None]
            if kind == _BOTH_PURE:
                block[2:, 2:] *= n / n[:, None]
        elif kind != _SCALAR:  # polarisation starts at ell 2
            block[:2] = 0.0
            block[:, :2] = 0.0

    if made == list(kinds):
        return blocks  # with no copy
    return blocks[[made.index(kind) for kind in kinds]]
