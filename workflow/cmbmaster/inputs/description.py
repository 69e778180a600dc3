"""What any `Source` needs to describe its data, in messages, in the report and for `cmbmaster check`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from cmbmaster.config.model import Config
from cmbmaster.config.sky import Beam
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store.stores import Store

Rows = Iterator[tuple[str, str]]  # labelled lines of text


@dataclass(frozen=True)
class Wording:
    """The phrases that depend on the kind of data.

    Attributes
    ----------
    observer
        What the config gives a beam and noise to, such as "map" or "detector".
    title
        The kind of data, such as "Maps at 2 frequencies".
    summary
        The data in a few words, such as "maps f090, f150".
    shared_noise_cause
        What in the config can put the same noise into two maps that are meant to be independent.
    dead_pixel_remedy
        The start of a sentence on what to do about a region of one value. `{name}` stands for the map's name.
    calibration_remedy
        A clause on how to undo a map's calibration. `{name}` stands for the map's name, `{yaml}` for the values of the
        key `calibration`, and `{angle}` for the degrees by which the polarisation is turned.
    polarisation_remedy
        What can lose E or mix it with B, as sentences. If it is empty, that is not checked.
    """

    observer: str
    title: str
    summary: str
    shared_noise_cause: str
    dead_pixel_remedy: str
    calibration_remedy: str = "calibrate {name} for {yaml}"
    polarisation_remedy: str = ""


@dataclass(frozen=True)
class Trial:
    """What `cmbmaster check` knows of a run once its set-up jobs are done.

    Attributes
    ----------
    config, files
        The user's config, and the files that it names.
    store
        Opens a set-up job's store, given its rule's name and any wildcards as keywords.
    share_samples
        The samples in each share of time-ordered data. It is empty if they are not cut.
    has_siblings
        Whether the noise realisations share draws.
    forgoes_siblings
        Whether they would in a new folder, were it not for those that are stored.
    duration
        Puts a number of seconds into words.
    """

    config: Config
    files: UserFiles
    store: Callable[..., Store]
    share_samples: Sequence[int]
    has_siblings: bool
    forgoes_siblings: bool
    duration: Callable[[float], str]

    def beam_in_words(self, index: int, beam: Beam | None) -> str:
        """Describe the `beam` of the detector or map of this `index`."""
        if beam is None:
            return "no beam"
        sky = self.store("sky")
        shape = beam.file or f"{beam.fwhm_arcmin:g} arcmin"
        response = sky["bl"][sky.attrs["beam_of"][index], 0, -1]
        return f"beam {shape} (response {response:.2g} at lmax)"


def listed(noun: str, names: Collection[str]) -> str:
    """Name a few things, as in "maps a, b", or count many, as in "12 maps"."""
    if not names:
        return f"no {noun}s"
    if len(names) > 4:
        return f"{len(names)} {noun}s"
    plural = "s" if len(names) > 1 else ""
    return f"{noun}{plural} {', '.join(names)}"


def span(low: int, high: int) -> str:
    """Return a range of counts in words, such as "1,000 to 1,200", or the one count."""
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
