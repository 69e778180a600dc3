"""The rules that span a config's sections. Each section's own rules are with its model."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import permutations

from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import COADD, SUPPLIED
from cmbmaster.config.fits_consistency import check_fits
from cmbmaster.config.model import Config
from cmbmaster.config.processing import CommonModeFilter, PairFilter, PlateFilter, Separation
from cmbmaster.errors import InputError, some

_KEYS_FOR_SAMPLES = ("detectors", "focal_plane", "correlated_noise", "atmosphere", "sign_flips", "splits", "shares")
_JOINING = "atmosphere, common_mode, pair_difference"  # what puts the same noise into several detectors


def require_consistent(config: Config) -> None:
    """Refuse a config whose sections contradict each other. The message starts with the key."""
    if config.maps:
        _check_map_run(config)
    elif not config.awaits_focal_plane:
        _check_time_ordered_run(config)
    _check_pixels(config)
    _check_windows(config)
    _check_binnings(config)
    _check_instrument_errors(config)
    _check_filters_on_maps(config)
    check_fits(config)


def _check_map_run(config: Config) -> None:
    for key in _KEYS_FOR_SAMPLES:
        if getattr(config, key):
            raise InputError(f"{key} applies to time-ordered data; remove it when data.maps is given")
    if config.observation_matrix.model_fields_set:
        raise InputError("observation_matrix applies to time-ordered data; a map's own goes under data.maps.<label>")
    if config.time_filters or config.mapmaker.kind == "gls":
        raise InputError(
            "filters, mapmaker: data.maps has no time-ordered data to filter or solve. If the maps were "
            "filtered elsewhere, give their simulations"
        )
    lacking = [name for name, each in config.maps.items() if not (each.frequency_ghz or each.bandpass)]
    if 0 < len(lacking) < len(config.maps):
        raise InputError(f"data.maps.{lacking[0]}: other maps have a frequency_ghz or a bandpass, so give its own")
    for name, each in config.maps.items():
        if each.calibration.is_polarised and config.nfields == 1:
            raise InputError(
                f"data.maps.{name}.calibration: polarisation_efficiency and angle_deg need sky.fields: TQU"
            )
        if each.observation_matrix and config.sky.is_car:
            raise InputError(
                f"data.maps.{name}.observation_matrix needs HEALPix maps; set sky.nside or, for CAR, apply the matrix "
                "to the skies of `cmbmaster skies` and give those as simulations.signal"
            )
    _check_instruments(config)
    _check_simulations(config)


def _check_instruments(config: Config) -> None:
    in_splits = {name: each for name, each in config.maps.items() if each.splits}
    for (name, one), (other_name, other) in permutations(in_splits.items(), 2):
        if not one.instrument:
            continue
        if not other.instrument:
            raise InputError(f"data.maps.{other_name}: {name} names its instrument, so give this map's too")
        if one.instrument == other.instrument and len(one.files) < len(other.files):
            raise InputError(
                f"data.maps.{name}.splits: it has {len(one.files)} and {other_name}, of the same instrument, has "
                f"{len(other.files)}. Their splits are paired in order, so add the missing ones"
            )


def _check_simulations(config: Config) -> None:
    for kind in SUPPLIED:
        if config.supplies(kind) and not all(getattr(each.simulations, kind) for each in config.maps.values()):
            raise InputError(f"data.maps: give simulations.{kind} for every map or for none")
    if config.supplies("signal"):
        _check_pure_skies(config)
        if not config.supplies("signal_noise") and config.count("signal_noise"):
            raise InputError(
                "data.maps: with simulations.signal the covariance needs skies processed in the same way; "
                "give simulations.signal_noise, or set covariance.kind: analytic or monte_carlo.signal_noise: 0"
            )
    if config.supplies("signal_noise") and not config.fiducial.spectrum:
        raise InputError("monte_carlo.fiducial: your own skies have a known spectrum; remove this key")


def _check_pure_skies(config: Config) -> None:
    """Hold each map's `simulations.signal` against `sky.fields` and against the other maps'."""
    pure_skies = {name: each.simulations.pure_skies for name, each in config.maps.items()}
    for name, pure in pure_skies.items():
        key = f"data.maps.{name}.simulations.signal"
        if config.sky.fields == "TQU" and not (pure and pure.E and pure.B):
            raise InputError(
                f"{key}: only pure skies can separate the leakage between T, E and B. Write them with `cmbmaster "
                "skies`, process them like the data, and give the results as T, E and B under this key"
            )
        if config.sky.fields == "T" and pure and (pure.E or pure.B):
            raise InputError(f"{key}: E and B need sky.fields: TQU; remove them, or set that")
    if any(pure_skies.values()) and not all(pure_skies.values()):
        raise InputError("data.maps: give simulations.signal as pure skies for every map or for none")


def _check_time_ordered_run(config: Config) -> None:
    if not config.detectors:
        raise InputError(
            "detectors: time-ordered data need at least one; name it with its beam and noise, or give a focal_plane"
        )
    _check_mock_noise(config)
    _check_named_detectors(config)
    if any(name == COADD or name.endswith("_hits") for name in config.splits):
        raise InputError(f"splits: {COADD} and names that end in _hits are taken; choose another name")
    _check_detectors(config)
    _check_separation(config)
    _check_groups(config)
    _check_mock_scan(config)
    _check_joined_detectors(config)


def _check_mock_noise(config: Config) -> None:
    if not config.data.simulate:
        return
    actual = config.data.simulate.actual.detectors
    for name, detector in config.detectors.items():
        noise = detector.noise
        if name in actual and actual[name].noise:
            noise = actual[name].noise
        if noise and noise.estimate:
            raise InputError(
                f"detectors.{name}.noise: mock data need a noise to estimate; "
                f"give it in data.simulate.actual.detectors.{name}.noise"
            )


def _check_named_detectors(config: Config) -> None:
    """Every detector that another section names must exist."""
    named = {f"splits.{name}": split.detectors for name, split in config.splits.items()}
    named |= {f"correlated_noise.{name}": each.detectors for name, each in config.correlated_noise.items()}
    if config.data.simulate:
        named["data.simulate.actual"] = list(config.data.simulate.actual.detectors)
    for key, names in named.items():
        for name in names or ():
            if name not in config.detectors:
                raise InputError(f"{key}.detectors: no detector {name!r}; there are {some(config.detectors)}")


def _check_detectors(config: Config) -> None:
    has_weight = [each.weight is not None for each in config.detectors.values()]
    if any(has_weight) and not all(has_weight):
        raise InputError("detectors: give a weight for all of them or for none")
    is_gls = config.mapmaker.kind == "gls"
    if is_gls and any(has_weight):
        raise InputError("detectors: mapmaker gls weights by the noise; remove the weights")
    for name, detector in config.detectors.items():
        if is_gls and not detector.noise:
            raise InputError(f"detectors.{name}: mapmaker gls needs its noise; give noise")
        if config.data.tod and any(detector.offset_deg):
            raise InputError(f"detectors.{name}.offset_deg: the files hold its pointing; remove this key")
        if detector.noise and detector.noise.estimate and config.correlated_noise:
            raise InputError(
                f"detectors.{name}.noise: the estimate already holds the correlated noise, which would "
                "count twice; give the detector's own spectrum instead"
            )


def _check_separation(config: Config) -> None:
    """The order of the filters about the one that parts T from Q and U."""
    is_separated = False
    for index, step in enumerate(config.time_filters):
        key = f"filters.{index}"
        if step.fields and not is_separated:
            raise InputError(f"{key}.fields: list pair_difference or demodulate before it, or remove this key")
        if isinstance(step, PlateFilter) and is_separated and not isinstance(config.separation, PairFilter):
            raise InputError(f"{key}: the plate's signal is removed before demodulate; list it earlier")
        if isinstance(step, Separation):
            if is_separated:
                raise InputError(f"{key}: T is already parted from Q and U; keep one such filter")
            if config.nfields == 1:
                raise InputError(f"{key}: it parts T from Q and U, so it needs sky.fields: TQU")
            is_separated = True


def _check_groups(config: Config) -> None:
    """A filter's `groups` must hold every detector, and each enough of them for its fit."""
    detectors_per_stream = 1
    for index, step in enumerate(config.time_filters):
        if isinstance(step, PairFilter):
            detectors_per_stream = 2
        elif not isinstance(step, CommonModeFilter):
            continue
        left = list(config.detectors)
        for pattern in step.groups or ["*"]:
            unmatched = [name for name in left if not fnmatchcase(name, pattern)]
            count = len(left) - len(unmatched)
            if isinstance(step, CommonModeFilter) and count <= step.terms * detectors_per_stream:
                which = f" match {pattern!r}, which" if step.groups else ""
                raise InputError(
                    f"filters.{index}: {count} detectors{which} are too few for a fit of {step.terms} terms to leave "
                    "any signal; lower its order, or give it more"
                )
            left = unmatched
        if left:
            raise InputError(f"filters.{index}.groups: no pattern matches the detector {left[0]}; add one that does")


def _check_mock_scan(config: Config) -> None:
    mock = config.data.simulate
    if not mock:
        return
    if not mock.hwp_hz and "plate" in config.pointing_extras:
        raise InputError("data.simulate.hwp_hz: hwp_synchronous, demodulate and hwp_signal need a plate; give its rate")
    if config.atmosphere and mock.scan.kind not in ("ground", "balloon"):
        raise InputError(f"atmosphere: a {mock.scan.kind} scan has no horizon; remove it, or use a ground scan")


def _check_joined_detectors(config: Config) -> None:
    """What cannot be done with detectors that are mapped together, or with sign flips."""
    if (config.is_array or config.sign_flips) and config.mapmaker.kind == "gls":
        raise InputError(f"mapmaker: {_JOINING}, demodulate and sign_flips need kind: binned; remove gls")
    if config.sign_flips and config.monte_carlo.siblings:
        raise InputError("monte_carlo.siblings: sign_flips draws no noise for them to share; remove this key")
    if config.joins_detectors and not config.sign_flips and config.estimated_detectors:
        raise InputError(
            f"detectors.{config.estimated_detectors[0]}.noise: an estimate takes all noise as the detector's own, "
            f"which {_JOINING} contradict; give its own spectrum, or add sign_flips: {{}}"
        )


def _check_pixels(config: Config) -> None:
    if not (config.maps or config.sky.has_pixels):
        raise InputError("sky: time-ordered data need pixels to be binned into; give nside or car")
    if config.kspace and not config.sky.is_car:
        raise InputError("filters: kspace needs CAR maps, and sky.nside makes them HEALPix; use stripes instead")
    if sum(step.kind == "kspace" for step in config.filters) > 1:
        raise InputError("filters: kspace is there twice; give lx and ly in one")


def _check_windows(config: Config) -> None:
    earlier: list[str] = []
    for name, window in config.windows.items():
        _check_window(config, f"windows.{name}", window, earlier)
        earlier.append(name)
    if config.fiducial.window not in (None, *earlier):
        raise InputError(f"monte_carlo.fiducial.window: no window {config.fiducial.window!r} in {earlier}")


def _check_window(config: Config, key: str, window: WindowRecipe, earlier: Sequence[str]) -> None:
    if (window.optimal_lmax or 0) > config.lmax:
        raise InputError(f"{key}.optimal_lmax: {window.optimal_lmax} is above sky.lmax, {config.lmax}; lower it")
    for label in window.maps:
        if label not in config.map_names:
            raise InputError(f"{key}.maps: no map {label!r}; there are {config.map_names}")
    for inner_key, part in window.parts.items():
        for factor in part.times:
            if factor not in earlier:
                raise InputError(f"{key}{inner_key}.times: {factor!r} must be a window listed before this one")
        polarised_keys = part.given("purify_b", "polarisation")
        if polarised_keys and config.nfields == 1:
            raise InputError(f"{key}{inner_key}.{polarised_keys[0]} needs sky.fields: TQU")
    if window.maps and not window.selects:
        for label in config.map_names:
            if label not in window.maps:
                raise InputError(
                    f"{key}.maps: {label} has no window, and there is none in common. Add "
                    f"{label}: {{file: ...}}, or {label}: {{}} for all its observed pixels"
                )


def _check_binnings(config: Config) -> None:
    lmax = config.lmax
    for name, binning in config.all_binnings.items():
        if binning.file:  # its edges are checked when the file is read
            continue
        edges = binning.edges_to(lmax)
        if len(edges) < 2:
            raise InputError(f"binnings.{name}: no whole bin fits below lmax {lmax}; narrow it")
        if edges[-1] > lmax + 1:
            raise InputError(
                f"binnings.{name}: edge {edges[-1]} is beyond lmax + 1 = {lmax + 1}; drop it or raise sky.lmax"
            )


def _check_instrument_errors(config: Config) -> None:
    for index, error in enumerate(config.covariance.instrument):
        key = f"covariance.instrument.{index}"
        if error.maps and not config.maps:
            raise InputError(f"{key}.maps: all the maps of time-ordered data err together; remove this key")
        for label in error.maps or ():
            if label not in config.maps:
                raise InputError(f"{key}.maps: no map {label!r}; there are {list(config.maps)}")
        if error.polarisation_efficiency and config.nfields == 1:
            raise InputError(f"{key}.polarisation_efficiency needs sky.fields: TQU")


def _check_filters_on_maps(config: Config) -> None:
    if config.filters[: len(config.time_filters)] != config.time_filters:
        raise InputError("filters: those on maps act after map-making, so list them last")
    for step in config.deprojections:
        for label in step.maps or ():
            if label not in config.map_names:
                raise InputError(f"filters.maps: no map {label!r} to deproject from; there are {config.map_names}")
