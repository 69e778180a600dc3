"""The bands that enter a likelihood."""

from collections.abc import Sequence

from cmbmaster.errors import InputError
from cmbmaster.spectra.bandpowers import Bandpowers


def pairs_of(result: Bandpowers) -> list[tuple[str, str]]:
    return list(dict.fromkeys(zip(map(str, result.map_a), map(str, result.map_b), strict=True)))


def default_pairs(result: Bandpowers) -> list[tuple[str, str]]:
    """Every pair, or only the coadd's if the other maps are its splits. Those are never paired with it."""
    pairs = pairs_of(result)
    with_coadd = [pair for pair in pairs if "coadd" in pair]
    return with_coadd if with_coadd == [("coadd", "coadd")] else pairs


def select_bands(
    result: Bandpowers,
    spectra: Sequence[str] | None,
    pairs: Sequence[Sequence[str]] | None,
    lmin: int,
    lmax: int | None,
) -> Bandpowers:
    """As `Bandpowers.select`, but a name that the result lacks is refused rather than passed over."""
    known_pairs = pairs_of(result)
    pairs = default_pairs(result) if pairs is None else pairs
    if not pairs or any(isinstance(pair, str) or tuple(pair) not in known_pairs for pair in pairs):
        raise InputError(f"pairs: {pairs!r} is not a list of this result's pairs of maps, which are {known_pairs}")
    labels = zip(result.map_a, result.map_b, result.spectrum, strict=True)
    known = list(dict.fromkeys(str(name) for a, b, name in labels if (a, b) in map(tuple, pairs)))
    spectra = [spectra] if isinstance(spectra, str) else spectra
    if spectra is not None and not set(spectra) <= set(known):
        raise InputError(f"spectra: {list(spectra)} are not all among those of the chosen maps, which are {known}")
    bands = result.select(spectra=spectra, pairs=pairs, lmin=lmin, lmax=lmax)
    if not len(bands):
        raise InputError(
            f"no constrained band of the chosen spectra lies wholly between lmin {lmin} and lmax {lmax}. "
            f"The bins run from {result.ell_min.min()} to {result.ell_max.max()}: widen the range."
        )
    return bands
