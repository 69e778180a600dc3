"""The sections that say what was observed and how it becomes maps, and what follows from them."""

from itertools import combinations_with_replacement
from statistics import median

from pydantic import Field

from cmbmaster.config.base import Label, Model, Name
from cmbmaster.config.data import Data, Split
from cmbmaster.config.instrument import ActualDetector, Atmosphere, Behaviour, CorrelatedNoise, Detector, SignFlips
from cmbmaster.config.maps import DataMap
from cmbmaster.config.processing import (
    AzimuthFilter,
    CommonModeFilter,
    DemodulationFilter,
    DeprojectFilter,
    Filter,
    KspaceFilter,
    MapFilter,
    Mapmaker,
    NotchFilter,
    PairFilter,
    PassFilter,
    PlateFilter,
    PluginFilter,
    PolynomialFilter,
    Separation,
    TimeFilter,
)
from cmbmaster.config.sky import Sky, Spectrum

COADD = "coadd"
SUPPLIED = ("signal", "noise", "signal_noise")  # the kinds of realisation that users can give
KINDS = (*SUPPLIED, "ranges", "tilted")
NOISELESS = ("signal", "ranges", "tilted")
PER_FIELD = ("signal", "ranges")  # a realisation has a sky for each of T, E and B
CONTROLLED = ("signal", "tilted")  # the skies are also kept unfiltered, as control variates
_MANY_DETECTORS = 8  # a boresight takes as much room as the pixels of several


def drawn_as(name: str) -> str:
    """The kind of the realisations in a folder of this `name`: `added_noise` holds the noise of `signal_noise`."""
    return "signal_noise" if name == "added_noise" else name


class SpectrumAxes(Model):
    """What labels an array of pseudo-spectra, of shape (pair, spectrum, ell).

    Attributes
    ----------
    maps
        The labels of the maps.
    pairs
        The two indices into `maps` of each pair.
    nfields
        1 for T, or 3 for T, Q and U.
    lmax
        The highest multipole.
    splits
        For each map, the number of its files.
    instruments
        For each map, a number that the maps of one instrument share, or None if the map has no splits.
    """

    maps: list[str]
    pairs: list[tuple[int, int]]
    nfields: int
    lmax: int
    splits: list[int]
    instruments: list[int | None]

    @property
    def has_splits(self) -> bool:
        """Whether any map is given as splits."""
        return max(self.splits) > 1

    def shares_noise(self, a: int, b: int) -> bool:
        """Whether the like-numbered splits of the maps of indices `a` and `b` may have noise in common."""
        return self.instruments[a] is not None and self.instruments[a] == self.instruments[b]


class Experiment(Model):
    """The sky, the data, the instrument and the processing."""

    sky: Sky
    """Pixels, multipoles, fields and theory."""
    data: Data
    """What is analysed."""
    detectors: dict[Label, Detector] = {}
    """For time-ordered data. They are coadded into the map named `coadd`. Beside `focal_plane` they add to its rows
    or change them, by name or by pattern."""
    correlated_noise: dict[Label, CorrelatedNoise] = {}
    """Noise that detectors share."""
    atmosphere: Atmosphere | None = None
    """Noise that detectors share by their separation. It needs sweeps at constant elevation."""
    sign_flips: SignFlips | None = None
    """Take the noise realisations from the data. The keys on noise then give only the weights, and any mock data.
    `{}` takes the defaults."""
    splits: dict[Name, Split] = {}
    """Further maps from parts of the time-ordered data, for cross-spectra and null tests."""
    filters: list[Filter] = []
    """Applied in order, to the data and to every realisation. Those on maps come last."""
    mapmaker: Mapmaker = Field(default_factory=Mapmaker)
    """How samples become maps."""

    @property
    def lmax(self) -> int:
        """The highest multipole that is analysed and simulated."""
        return self.sky.band_limit

    @property
    def nfields(self) -> int:
        """1 for T, or 3 for T, Q and U."""
        return len(self.sky.fields)

    @property
    def maps(self) -> dict[str, DataMap]:
        """The user's maps: none for time-ordered data."""
        return self.data.maps or {}

    @property
    def map_names(self) -> list[str]:
        """The labels of the user's maps or, for time-ordered data, `coadd` and the names of the splits."""
        return list(self.maps) or [COADD, *self.splits]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of maps whose spectra are estimated, as indices into `map_names`."""
        if self.maps:
            return list(combinations_with_replacement(range(len(self.maps)), 2))
        # The coadd contains its splits, so it is not paired with them.
        return [(0, 0), *combinations_with_replacement(range(1, len(self.map_names)), 2)]

    @property
    def sky_of(self) -> list[int]:
        """For each map, the number of its frequency among the distinct ones."""
        if not self.maps:
            return [0] * len(self.map_names)
        bands = [each.frequency_ghz or each.bandpass for each in self.maps.values()]
        distinct = [band for index, band in enumerate(bands) if band not in bands[:index]]
        return [distinct.index(band) for band in bands]

    @property
    def has_frequencies(self) -> bool:
        """Whether the maps see more than one sky."""
        return max(self.sky_of) > 0

    @property
    def has_splits(self) -> bool:
        """Whether any of the user's maps is in splits."""
        return any(each.splits for each in self.maps.values())

    @property
    def splits_by_time(self) -> bool:
        """Whether any split takes segments by their order in time."""
        return any(split.time for split in self.splits.values())

    @property
    def orders_by_time(self) -> bool:
        """Whether the files' segments are sorted by their time stamps, because the results depend on their order.

        Other runs keep the order of the files' names, in which their stores were released.
        """
        tod = self.data.tod
        return tod is not None and tod.order == "time" and (self.splits_by_time or self.sign_flips is not None)

    @property
    def time_filters(self) -> list[TimeFilter]:
        """The filters on time-ordered data, in order."""
        return [step for step in self.filters if isinstance(step, TimeFilter)]

    @property
    def map_filters(self) -> list[MapFilter]:
        """The filters that act on the maps within each window, in order."""
        return [step for step in self.filters if isinstance(step, MapFilter)]

    @property
    def kspace(self) -> KspaceFilter | None:
        """The `kspace` filter, if any. It acts on whole maps, where `map_filters` act within each window."""
        return next((step for step in self.filters if isinstance(step, KspaceFilter)), None)

    @property
    def deprojections(self) -> list[DeprojectFilter]:
        """The filters that fit templates to the maps."""
        return [step for step in self.filters if isinstance(step, DeprojectFilter)]

    @property
    def has_fourier_filter(self) -> bool:
        """Whether any filter on time-ordered data is a gain at each frequency."""
        return any(isinstance(step, PassFilter | NotchFilter) for step in self.filters)

    @property
    def axes(self) -> SpectrumAxes:
        """The labels of the run's pseudo-spectra."""
        return SpectrumAxes(
            maps=self.map_names,
            pairs=self.pairs,
            nfields=self.nfields,
            lmax=self.lmax,
            splits=[len(each.files) for each in self.maps.values()] or [1] * len(self.map_names),
            instruments=self._instrument_numbers,
        )

    @property
    def _instrument_numbers(self) -> list[int | None]:
        """For each map in splits, the index of the first map of its instrument. For any other map, None."""
        numbers: list[int | None] = [None] * len(self.map_names)
        first_of: dict[str | int, int] = {}
        for index, each in enumerate(self.maps.values()):
            if each.splits:
                # Maps that name no instrument have the same one if they have as many splits.
                numbers[index] = first_of.setdefault(each.instrument or len(each.splits), index)
        return numbers

    def supplies(self, kind: str) -> bool:
        """Whether the user supplies the realisations of this kind."""
        return kind in SUPPLIED and any(getattr(each.simulations, kind) for each in self.maps.values())

    @property
    def has_pure_skies(self) -> bool:
        """Whether the user's signal realisations come from skies of ours."""
        return any(each.simulations.pure_skies for each in self.maps.values())

    def knows_skies(self, kind: str) -> bool:
        """Whether the skies of this kind can be drawn here, be it only as control variates."""
        return not self.supplies(kind) or (kind == "signal" and self.has_pure_skies)

    def source_of(self, kind: str) -> str:
        """The kind of the user's files that realisations of this kind would read."""
        if kind == "signal_noise" and not self.supplies(kind):
            return "noise"  # without the user's own skies, ours are added to their noise
        return kind

    @property
    def has_noise(self) -> bool:
        """Whether there is noise to subtract. The cross-spectra of `data.maps`' splits hold none."""
        if self.maps:
            return self.supplies("noise") or any(each.known_noise for each in self.maps.values())
        shared = self.correlated_noise or self.atmosphere or self.sign_flips
        return bool(shared) or self.has_systematics or any(each.noise for each in self.detectors.values())

    def draws_noise(self, kind: str) -> bool:
        """Whether noise is drawn into the samples of this kind of realisation."""
        return kind not in NOISELESS and not self.sign_flips

    @property
    def typical_fwhm_arcmin(self) -> float:
        """The median width of the detectors' Gaussian beams, to two digits, or a pixel's width if there are none."""
        widths = [each.beam.fwhm_arcmin for each in self.detectors.values() if each.beam and each.beam.fwhm_arcmin]
        return float(f"{median(widths or [self.sky.pixelisation.pixel_arcmin]):.2g}")

    @property
    def has_systematics(self) -> bool:
        """Whether any detector has glitches, pickup or a signal of the plate."""
        return any(each.pickup or each.glitches or each.hwp_signal for each in self.detectors.values())

    @property
    def has_varying_systematics(self) -> bool:
        """Whether any of the systematics differs from one realisation to the next."""
        detectors = self.detectors.values()
        return any(each.glitches or any(pickup.scatter for pickup in each.pickup) for each in detectors)

    @property
    def separation(self) -> Separation | None:
        """The filter that parts T from Q and U, if there is one."""
        return next((step for step in self.filters if isinstance(step, Separation)), None)

    @property
    def joins_detectors(self) -> bool:
        """Whether the atmosphere or a filter puts the same noise into the streams of a segment."""
        return bool(self.atmosphere) or any(isinstance(step, CommonModeFilter | PairFilter) for step in self.filters)

    @property
    def is_array(self) -> bool:
        """Whether a segment's detectors are mapped together, and not each by itself."""
        return self.joins_detectors or self.separation is not None

    @property
    def maps_add_up(self) -> bool:
        """Whether parts of the time-ordered data can be mapped apart: they are binned, and no filter is a plugin."""
        return self.mapmaker.kind == "binned" and not any(isinstance(step, PluginFilter) for step in self.filters)

    @property
    def signs_maps(self) -> bool:
        """Whether siblings get their signs in the maps of groups of streams, and not in the samples."""
        return self.maps_add_up or self.is_array

    @property
    def maps_need_matrices(self) -> bool:
        """Whether a map of time-ordered data is anything but the sky through one round beam."""
        shaped = any(each.needs_positions for each in self.detectors.values())
        return bool(self.time_filters) or shaped or self.beams_differ

    @property
    def matrix_obstacle(self) -> str | None:
        """Why the maps of time-ordered data can have no observation matrix, in words, or None if they can."""
        if self.mapmaker.kind == "gls":
            return "GLS maps are solved for by iteration"
        if any(isinstance(step, PluginFilter) for step in self.filters):
            return "a filter is a plugin"
        if any(each.needs_positions for each in self.detectors.values()):
            return "a shaped beam or a pointing error makes the sky vary within a pixel"
        return None

    @property
    def beams_differ(self) -> bool:
        """Whether the detectors have more than one beam."""
        beams = [detector.beam for detector in self.detectors.values()]
        return any(beam != beams[0] for beam in beams)

    @property
    def knows_processing(self) -> bool:
        """Whether all that the maps do to the sky can be had as a matrix, and not only from simulations."""
        return not (self.matrix_obstacle or self.supplies("signal"))

    @property
    def may_share_noise(self) -> bool:
        """Whether only the realisations can tell if two maps' noise is independent. Glitches all have one sign."""
        return self.supplies("noise") or self.has_systematics or self.sign_flips is not None

    @property
    def estimated_detectors(self) -> list[str]:
        """The names of the detectors whose noise is estimated from the data."""
        return [name for name, each in self.detectors.items() if each.noise and each.noise.estimate]

    @property
    def observers(self) -> dict[str, Behaviour]:
        """The optics of the detectors or of the maps, by their keys in the config."""
        optics = {}
        for name, detector in self.detectors.items():
            optics[f"detectors.{name}"] = Behaviour.model_construct(
                beam=detector.beam, pointing_error=detector.pointing_error
            )
        for name, data_map in self.maps.items():
            optics[f"data.maps.{name}"] = Behaviour.model_construct(beam=data_map.beam, pointing_error=None)
        return optics

    def behaviours(self, *, actual: bool = False) -> dict[str, Behaviour]:
        """The detectors as they are modelled or, if `actual`, as they behave in the mock data."""
        changes = self._mock_changes if actual else {}
        keys = set(Behaviour.model_fields)
        merged: dict[str, Behaviour] = {}
        for name, detector in self.detectors.items():
            values = {key: getattr(detector, key) for key in keys}
            if name in changes:
                values |= {key: getattr(changes[name], key) for key in changes[name].model_fields_set & keys}
            merged[name] = Behaviour.model_construct(**values)
        return merged

    @property
    def _mock_changes(self) -> dict[str, ActualDetector]:
        """How the detectors of the mock data differ from their model, by name."""
        return self.data.simulate.actual.detectors if self.data.simulate else {}

    @property
    def mock_gains(self) -> dict[str, float]:
        """Each detector's factor on the sky signal in the mock data."""
        changes = self._mock_changes
        return {name: changes[name].gain if name in changes else 1.0 for name in self.detectors}

    @property
    def mock_spectrum(self) -> Spectrum:
        """The spectrum of the mock data's sky."""
        if self.data.simulate and self.data.simulate.actual.spectrum:
            return self.data.simulate.actual.spectrum
        return self.sky.spectrum

    @property
    def cuts_to_fast_lengths(self) -> bool:
        """Whether segments lose their last few samples, for the sake of the FFTs."""
        return self.has_fourier_filter or self.mapmaker.kind == "gls"

    @property
    def pointing_extras(self) -> list[str]:
        """The names of what must be kept of the pointing besides the pixels, for the filters and systematics."""
        detectors = [*self.detectors.values(), *self._mock_changes.values()]
        templates = [step for step in self.filters if isinstance(step, AzimuthFilter)]
        by_sweep = any(isinstance(step, PolynomialFilter) and step.per == "sweep" for step in self.filters)
        by_plate = any(isinstance(step, PlateFilter | DemodulationFilter) for step in self.filters)
        by_pair = any(isinstance(step, PairFilter) for step in self.filters)
        by_gradient = any(isinstance(step, CommonModeFilter) and step.order > 0 for step in self.filters)
        wanted = {
            "azimuth": templates or self.atmosphere or any(detector.pickup for detector in detectors),
            "turns": by_sweep or any(step.per_direction for step in templates),
            "position": any(detector.needs_positions for detector in detectors),
            "plate": by_plate or any(detector.hwp_signal for detector in detectors),
            "places": self.atmosphere or by_pair or by_gradient,
            "horizon": self.atmosphere,
            "together": self.joins_detectors,
        }
        return [name for name, needed in wanted.items() if needed]

    @property
    def keeps_boresight(self) -> bool:
        """Whether the pointing is stored as a boresight and a focal plane, as far as it is rigid."""
        return self.is_array or len(self.detectors) >= _MANY_DETECTORS

    @property
    def known_weights(self) -> list[float] | None:
        """The detectors' weights over the first one's, or None if they follow from noise that must be read."""
        detectors = list(self.detectors.values())
        noise = [detector.noise for detector in detectors if detector.noise]
        follow_noise = len(detectors) > 1 and not detectors[0].weight and len(noise) == len(detectors)
        if not follow_noise:
            weights = [detector.weight or 1.0 for detector in detectors]
        elif all(each.net_uk_sqrt_s for each in noise):
            weights = [(each.net_uk_sqrt_s or 1.0) ** -2 for each in noise]
        else:
            return None
        # Rounded, so that scaling every weight or noise level alike changes no fingerprint.
        return [float(f"{weight / weights[0]:.10g}") for weight in weights]
