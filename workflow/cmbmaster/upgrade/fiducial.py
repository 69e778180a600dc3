"""The correction to the fiducial sky, which releases 1.0 and 1.1 could bend to fit the scatter of leaked power."""

from pathlib import Path

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store import layout
from cmbmaster.store.manifest import read_attributes
from cmbmaster.upgrade.base import Correction

_WRONG = 0.3  # errors that are off by less than this fraction are not worth new realisations


def _errors_were_wrong(config: Config, _: UserFiles) -> bool:
    """Whether an earlier release stored a fiducial whose power is far from both today's fit and the data's.

    One that has the data's power may have followed its scatter, but cannot be shown to be wrong, and is kept.
    """
    root, window = Path("results", config.name), str(config.fiducial.window)
    stored = read_attributes(root / layout.UNBINNED["fiducial"])
    if config.fiducial.spectrum or not stored or "careful" in stored or "spectrum" in stored["settings"]:
        return False
    results = [
        path for path in root.glob(layout.BANDPOWERS.format(window=window, binning="*")) if _is_current(path, root)
    ]
    if not any(map(_is_suspect, results)):  # which spares most runs the fit
        return False

    from cmbmaster.analysis.fiducial import broad_bins, fit_sky, unlike_bins
    from cmbmaster.analysis.stored.results import WindowResults
    from cmbmaster.spectra.fiducial import Target
    from cmbmaster.store.stores import Store

    names = ("sky", "coupling", "data", "transfer", "noise", "fiducial")
    unbinned = WindowResults({name: Store(root / layout.UNBINNED[name].format(window=window)) for name in names})
    analysis = unbinned.analysis
    assert analysis.theory is not None
    assert analysis.fiducial is not None
    bins = broad_bins(analysis.kernels, stored["settings"]["width"])
    solution = analysis.estimator.solve(unbinned.statistics, bins)
    sky = fit_sky(Target(solution.system, solution.estimate), analysis.theory, stored.get("sky_of"))

    first = min(Store(path)["ell_min"].min() for path in results)
    last = max(Store(path)["ell_max"].max() for path in results)
    reported = (bins.centres >= first) & (bins.centres <= last)
    wrong = reported & unlike_bins(solution.system, analysis.fiducial, sky.spectra, _WRONG)
    wrong &= unlike_bins(solution.system, analysis.fiducial, solution.estimate @ bins.Q.T, _WRONG)
    return bool(wrong.any())


def _is_current(path: Path, root: Path) -> bool:
    """Whether the store at `path` was made from the stores that `root` holds now, so that those go together."""
    upstream = (read_attributes(path) or {}).get("upstream", {})
    return bool(upstream) and all(
        (read_attributes(root / name) or {}).get("fingerprint") == fingerprint for name, fingerprint in upstream.items()
    )


def _is_suspect(path: Path) -> bool:
    """Whether some stored band of TT, EE or BB is far from its fiducial, or scatters mostly by what leaks into it."""
    from cmbmaster.store.bandpowers import read_bandpowers

    bands = read_bandpowers(path).select(spectra=["TT", "EE", "BB"])
    is_far = abs(bands.Dl - bands.fiducial) > _WRONG * (bands.fiducial + bands.noise)
    is_leaky = bands.error > (1 + _WRONG) * bands.error_analytic
    return bool((is_far | is_leaky).any())


CORRECTIONS = (
    Correction(
        "leaky_fiducial",
        ("fiducial",),
        "The fiducial sky was bent to fit the scatter of leaked power, which made some error bars over 30% wrong.",
        _errors_were_wrong,
        lasting=True,
    ),
)
