"""What a fit must agree with in the rest of the config. The stage `fit_plan` then tries its model."""

from cmbmaster.config.fits import Bands, FitRecipe, unknown
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError


def check_fits(config: Config) -> None:
    """Refuse a fit that names a window, binning, map or spectrum that the run lacks, or has no frequencies to use."""
    for name, fit in config.fits.items():
        key = f"fits.{name}"
        for what, known in (("window", config.windows), ("binning", config.all_binnings)):
            if getattr(fit, what) not in (None, *known):
                raise InputError(f"{key}.{what}: {unknown(getattr(fit, what), list(known), what)}")
        _check_maps(config, f"{key}.calibration", list(fit.calibration))
        for index, bands in enumerate(fit.bands or ()):
            _check_bands(config, f"{key}.bands.{index}", bands)
        _check_frequencies(config, key, fit)


def _check_maps(config: Config, key: str, labels: list[str]) -> None:
    for label in labels:
        if label not in config.map_names:
            raise InputError(f"{key}: {unknown(label, config.map_names, 'map')}")


def _check_bands(config: Config, key: str, bands: Bands) -> None:
    _check_maps(config, f"{key}.maps", bands.maps or [])
    _check_maps(config, f"{key}.pairs", [label for pair in bands.pairs or () for label in pair])
    polarised = [name for name in bands.spectra or () if name != "TT"]
    if polarised and config.nfields == 1:
        raise InputError(f"{key}.spectra: {polarised[0]} needs sky.fields: TQU")


def _check_frequencies(config: Config, key: str, fit: FitRecipe) -> None:
    if config.maps and fit.frequency_ghz:
        raise InputError(f"{key}.frequency_ghz is for time-ordered data; give each map its own under data.maps")
    has_frequencies = fit.frequency_ghz or any(each.frequency_ghz or each.bandpass for each in config.maps.values())
    if has_frequencies or not fit.foregrounds:
        return
    first = fit.foregrounds[0]
    name = first if isinstance(first, str) else first.plugin
    if config.maps:
        raise InputError(
            f"{key}.foregrounds: {name} cannot be told from the CMB unless the maps' frequencies are known, and "
            "without them all count as one frequency. Give frequency_ghz or bandpass under data.maps"
        )
    raise InputError(
        f"{key}.foregrounds: time-ordered data have one frequency, at which {name} can be told from the CMB only by "
        f"what you know of it. Remove it, or give {key}.frequency_ghz, and fixed values or Gaussians in priors"
    )
