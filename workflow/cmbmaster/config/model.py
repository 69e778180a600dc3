"""The whole config, and what follows from several of its sections together."""

from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from cmbmaster.config.analysis import RANGES, Binning, Fiducial, MonteCarlo, Transfer, WindowRecipe
from cmbmaster.config.base import Model, Name
from cmbmaster.config.covariance import HYBRID_REALISATIONS, Covariance
from cmbmaster.config.data import Shares
from cmbmaster.config.experiment import PER_FIELD, Experiment
from cmbmaster.config.fits import FitRecipe
from cmbmaster.config.focal_plane import FocalPlane
from cmbmaster.config.matrix import Matrix
from cmbmaster.config.sky import PLANCK_2018

DEFAULT_COUNTS = {"signal": 100, "noise": 100, "signal_noise": 300}


def default_ranges(signal: int, nfields: int) -> int:
    """The number of draws of the ranges that go with so many `signal` realisations of T, or of T, Q and U."""
    signals_per_draw = 16 if nfields == 1 else 8
    return max(2, round(signal / signals_per_draw))


def default_tilted(signal: int) -> int:
    """The number of tilted skies that go with so many `signal` realisations."""
    return min(32, max(2, signal // 2))


class _Named(Model):
    """The name and the seed of a run. They have a base class of their own so as to come first in the reference."""

    name: Name = "run"
    """Outputs go to `results/<name>/`."""
    seed: Annotated[int, Field(ge=0)] = 1
    """Seeds every random draw."""


class Config(Experiment, _Named):
    """One run."""

    focal_plane: FocalPlane | None = None
    """Detectors from a table, in place of `detectors` or beside them."""
    windows: dict[Name, WindowRecipe] = Field(default_factory=lambda: {"observed": WindowRecipe()}, min_length=1)
    """Sky windows by name. By default `observed`: all observed pixels, with weight 1."""
    binnings: dict[Name, Binning] = {}
    """Binnings by name. By default `default`: about 20 equal bins."""
    monte_carlo: MonteCarlo = Field(default_factory=MonteCarlo)
    """The realisations."""
    shares: Shares | None = None
    """How time-ordered data are cut among jobs. By default they are once they are large."""
    observation_matrix: Matrix = Field(default_factory=Matrix)
    """For time-ordered data: one matrix in place of the samples, for every simulated sky."""
    transfer: Transfer = Field(default_factory=Transfer)
    """The transfer function's solver."""
    covariance: Covariance = Field(default_factory=Covariance)
    """Where the errors come from."""
    fits: dict[Name, FitRecipe] = {}
    """Fits of parameters to the bandpowers, by name. Each goes to `results/<name>/fits/<fit>/`."""
    _written_detectors: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def awaits_focal_plane(self) -> bool:
        """Whether the focal plane's table is still to be read. Until it is, `detectors` is empty."""
        return self.focal_plane is not None and not self.detectors

    @property
    def written_detectors(self) -> dict[str, Any]:
        """What stands under `detectors` beside a table that is still to be read. These need not be whole detectors."""
        return self._written_detectors

    @property
    def experiment(self) -> Experiment:
        """The config without the name, the seed and what is done with the maps."""
        given = self.model_fields_set.intersection(Experiment.model_fields)
        return Experiment.model_construct(given, **{key: getattr(self, key) for key in Experiment.model_fields})

    @property
    def all_binnings(self) -> dict[str, Binning]:
        """The `binnings`, or the default one if there are none."""
        return self.binnings or {"default": Binning(width=max(1, self.lmax // 20))}

    @property
    def all_fits(self) -> dict[str, FitRecipe]:
        """The `fits`, each with its window, its binning and all that it asks of CAMB."""
        of_the_sky = PLANCK_2018 if self.sky.spectrum.camb is None else self.sky.spectrum.camb
        fits = {}
        for name, fit in self.fits.items():
            whole: dict[str, Any] = {
                "window": fit.window or next(iter(self.windows)),
                "binning": fit.binning or next(iter(self.all_binnings)),
            }
            if fit.camb_templates or fit.varies_camb:
                whole["camb"] = dict(sorted({**of_the_sky, **fit.camb}.items()))
            fits[name] = fit.model_copy(update=whole)
        return fits

    @property
    def has_own_windows(self) -> bool:
        """Whether any map, or polarisation, has a window of its own, and so may have pixels that the others lack."""
        return any(window.maps or window.polarisation for window in self.windows.values())

    @property
    def alters_signal(self) -> bool:
        """Whether the transfer function can differ from 1."""
        if self.filters or self.supplies("signal") or self.mapmaker.kind == "gls":
            return True
        if any(each.observation_matrix for each in self.maps.values()):
            return True
        if any(window.purifies_any for window in self.windows.values()):
            return True  # on pixels a little E survives, which matters beside the small errors of pure B
        return self.maps_need_matrices

    @property
    def needs_matrix(self) -> bool:
        """Whether a window's estimator needs to know what the maps do to the sky, pixel by pixel."""
        return any(window.is_optimal for window in self.windows.values())

    def weighted_windows(self, kind: str) -> list[str]:
        """The names of the windows that give optimal weights to a `kind` of realisation.

        If those weights know the processing, the probes are needed only for the pseudo-spectra, and do without.
        """
        if kind in PER_FIELD and self.knows_processing:
            return []
        return [name for name, window in self.windows.items() if window.is_optimal]

    @property
    def fiducial(self) -> Fiducial:
        """`monte_carlo.fiducial` in its long form."""
        given = self.monte_carlo.fiducial
        if given == "theory" or (given == "estimate" and self.supplies("signal_noise")):
            return Fiducial(spectrum=self.sky.spectrum)
        fiducial = given if isinstance(given, Fiducial) else Fiducial()
        if fiducial.spectrum or fiducial.window:
            return fiducial
        return fiducial.model_copy(update={"window": next(iter(self.windows))})

    @property
    def noise_window(self) -> str:
        """The name of the window through which the noise of splits is measured for the realisations."""
        return self.fiducial.window or next(iter(self.windows))

    def count(self, kind: str, supplied: int | None = None) -> int:
        """The number of realisations of a kind that the run needs.

        Parameters
        ----------
        kind
            One of `experiment.KINDS`.
        supplied
            How many files the user has for that kind, if any. Unless `monte_carlo` gives a number, all are used.
        """
        if kind == "ranges":
            return self._ranges_count()
        if kind == "tilted":
            return self._tilted_count()
        if kind == "signal" and not self.alters_signal:
            return 0
        if kind == "noise" and not self.has_noise:
            return 0
        if kind == "signal_noise" and self.covariance.kind == "analytic":
            return 0
        asked: int | None = getattr(self.monte_carlo, kind)
        if asked is not None:
            return asked
        if kind == "signal_noise" and self.covariance.kind == "hybrid":
            return supplied or HYBRID_REALISATIONS
        return supplied or DEFAULT_COUNTS[kind]

    @property
    def _can_probe_response(self) -> bool:
        """Whether there is a response to probe with other skies. Only our own processing can be run on those."""
        return self.count("signal") > 0 and not self.supplies("signal")

    def _ranges_count(self) -> int:
        # The paper's printed form of the transfer function has no place for power that moves in ell.
        if not self._can_probe_response or self.transfer.form == "printed":
            return 0
        draws = self.monte_carlo.ranges
        if draws is None:
            draws = default_ranges(self.count("signal"), self.nfields)
        return RANGES * draws

    def _tilted_count(self) -> int:
        if not self._can_probe_response:
            return 0
        if self.monte_carlo.tilted is not None:
            return self.monte_carlo.tilted
        return default_tilted(self.count("signal"))
