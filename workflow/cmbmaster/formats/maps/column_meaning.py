"""What the name and the unit of a map's column say that it holds."""

import re
from typing import NamedTuple

from cmbmaster.formats.column_names import plain

POWERS = {"variance": 2, "inverse_variance": -2, "rms": 1}  # of temperature, in each measure of noise

# For each role, the names that choose a column before any other does.
USUAL = {
    "T": r"(stokes)?[it](stokes|map)?|temp(erature)?|intensity|signal",
    "Q": r"(stokes)?q(stokes|map|polari[sz]ation|pol)?",
    "U": r"(stokes)?u(stokes|map|polari[sz]ation|pol)?",
    "mask": r"t?mask|weights?|window",
    "hits": r"n?hits?(count|map)?|nobs",
    "variance": r"(ii|tt)(cov)?|[it]?var(iance)?",
}

# The first kind that matches counts, so INV_VAR is a weight and not a variance.
_KINDS = {
    "inverse_variance": r"inv(erse)?(noise)?(var(iance)?|cov(ariance)?|n)?|ivar|icov|ninv|weights?|wgts?|wts?|w(?=..)",
    "variance": r"(noise)?(var(iance)?|cov(ariance)?|sigma2)",
    "rms": r"(noise)?(sigma|rms|std(dev)?|stdev|s?err(or)?s?|unc(ertainty)?)",
    "hits": r"n?hits?(counts?)?|nobs|nsamples?",
    "mask": r"mask|window",
}
_PART = r"[itqu]{2}|[itqup]"
_FIELDS = {
    "T": r"[it]|temp(erature)?|intensity",
    "Q": r"q",
    "U": r"u",
    "V": r"v",
    "E": r"e(modes?)?|gradient",
    "B": r"b(modes?)?|curl",
    "P": r"p|polint(ensity)?|polang(le)?|psi",
}
_NOUNS = {"inverse_variance": "a weight", "variance": "a variance", "rms": "an rms", "hits": "hits", "mask": "a mask"}


class Meaning(NamedTuple):
    """What a column holds.

    Attributes
    ----------
    kind
        sky, mask, hits, or a key of `POWERS`.
    part
        The field that it is for (T, Q, U, V, E, B or P), or two of T, Q and U in that order. Empty if it is not said.
    """

    kind: str
    part: str = ""

    def __str__(self) -> str:
        if self.kind == "sky":
            return self.part
        if self.part:
            return f"{_NOUNS[self.kind]} of {self.part}"
        return _NOUNS[self.kind]

    @property
    def pair(self) -> str:
        """The element of a covariance that the column stands for: QQ for a part Q, and TT for none."""
        if len(self.part) == 2:
            return self.part
        return 2 * (self.part or "T")


def _part(word: str) -> str:
    """The field or the pair of fields that one lower-case word names. Empty if it names none."""
    word = re.sub(r"^stokes|(stokes|map|polari[sz]ation|pol)$", "", word)
    if re.fullmatch(r"[itqu]{2}", word):
        return "".join(sorted(word.upper().replace("I", "T"), key="TQU".index))
    return next((field for field, form in _FIELDS.items() if re.fullmatch(form, word)), "")


def meaning_of(name: str) -> Meaning | None:
    """What a column's or a table's `name` says, such as I_STOKES, QU_COV, INV_VAR or N_OBS. None if it says nothing."""
    words = re.findall(r"[a-z0-9]+", name.lower())
    part = ""
    if "band" not in words:  # Q_BAND is a frequency
        part = next(filter(None, map(_part, [plain(name), *words])), "")

    for kind, form in _KINDS.items():
        # Run together, I_VAR (the variance of I) would read as IVAR (an inverse variance).
        candidates = words if kind == "inverse_variance" else [*words, plain(name)]
        for word in candidates:
            match = re.fullmatch(rf"(?P<before>{_PART})??({form})(?P<after>{_PART})?(map)?", word)
            if match:
                return Meaning(kind, part or _part(match["before"] or match["after"] or ""))

    if len(part) == 2:
        return Meaning("variance", part)
    if part or "signal" in words:
        return Meaning("sky", part or "T")
    return None


def counts_hits(unit: str | None) -> bool:
    """Whether a column's `unit` is a number of samples."""
    return bool(re.fullmatch(r"n?hits?|counts?|samples?|nobs", plain(unit or "")))
