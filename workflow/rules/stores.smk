# The stores that rules pass to each other. One that only some runs have says when: in other runs it is no input.

# The set-up.
SKY = RUN / "setup/sky.zarr"
POINTING = only_if(TIME_ORDERED, RUN / "setup/pointing.zarr")
NOISE_MODEL = RUN / "setup/noise_model.zarr"
COVERAGE = RUN / "setup/coverage.zarr"
COUPLING = RUN / "coupling/{window}.zarr"
MATRIX = only_if(TIME_ORDERED, RUN / "setup/matrix.zarr")
MATRIX_EXPORT = only_if(CONFIG.observation_matrix.export, RUN / "setup/matrix_export.zarr")
INSTRUMENT = only_if(CONFIG.covariance.instrument, RUN / "setup/instrument.zarr")
VALIDATED = RUN / "setup/validated.zarr"

# The data.
DATA_MAPS = RUN / "maps/data.zarr"
DATA_SPECTRA = RUN / "spectra/{window}.zarr"
OPTIMAL = only_if(CONFIG.needs_matrix, RUN / "optimal/{window}.zarr")
SPLIT_NOISE = only_if(CONFIG.has_splits, RUN / "setup/split_noise.zarr")

# The realisations. A run that stores no maps has their pseudo-spectra in the maps' place.
SIBLINGS = only_if(TIME_ORDERED, RUN / "setup/siblings.zarr")
ADDED_NOISE = only_if(TIME_ORDERED, RUN / "realisations/added_noise/{batch}.zarr")
REALISATION_MAPS = RUN / "realisations/{kind}/{batch}.zarr"
MEASURED_MAPS = RUN / "realisations/spectra/{window}/{kind}/{batch}.zarr"
REALISATION_SPECTRA = MEASURED_MAPS if STORE_MAPS else REALISATION_MAPS

# What is gathered from them, unbinned.
TRANSFER = RUN / "transfer/{window}.zarr"
SCATTERING = only_if(CONFIG.count("ranges") or CONFIG.count("tilted"), RUN / "scattering/{window}.zarr")
NOISE_SPECTRUM = RUN / "noise/{window}.zarr"
FIDUCIAL = RUN / "fiducial.zarr"
ENSEMBLE = RUN / "signal_noise/{window}.zarr"
PRODUCTS = only_if(CONFIG.covariance.is_modelled, RUN / "products/{window}.zarr")

# The results of one window and binning.
BINNED = RUN / "bandpowers/{window}/{binning}"
ESTIMATOR = BINNED / "estimator.zarr"
BANDPOWERS = BINNED / "bandpowers.zarr"
EXPORTS = only_if(any(each.frequency_ghz or each.bandpass for each in MAPS), BINNED / "exports.zarr")
FIGURES = RUN / "figures/figures.zarr"

# The fits.
FIT_FOLDER = RUN / "fits/{fit}"
FIT_PLAN = only_if(FITS, RUN / "setup/fits/{fit}.zarr")
FIT_TEMPLATES = only_if(FITS, RUN / "setup/templates/{camb}.zarr")
FIT_CAMB_CALLS = only_if(FITS, FIT_FOLDER / "camb.zarr")
FIT_EXPANSION = only_if(FITS, FIT_FOLDER / "expansion.zarr")
FIT_CHAIN = only_if(FITS, FIT_FOLDER / "sampled.zarr")
FIT_CMB = only_if(FITS, FIT_FOLDER / "cmb_only.zarr")
FIT_TRIAL = only_if(FITS, FIT_FOLDER / "trial.zarr")
FIT_RESULT = only_if(FITS, FIT_FOLDER / "fit.zarr")

# The shares of large time-ordered data.
SHARE_POINTING = only_if(TIME_ORDERED, RUN / "shares/{share}/pointing.zarr")
SHARE_COVERAGE = only_if(TIME_ORDERED, RUN / "shares/{share}/coverage.zarr")
SHARE_DATA = only_if(TIME_ORDERED, RUN / "shares/{share}/data.zarr")
SHARE_REALISATIONS = only_if(TIME_ORDERED, RUN / "shares/{share}/{kind}/{batch}.zarr")
SHARE_MATRIX = only_if(TIME_ORDERED, RUN / "shares/{group}/matrix.zarr")
NOISE_ESTIMATES = only_if(ESTIMATES_NOISE, RUN / "shares/noise/{part}.zarr")
