"""The released paths, under `results/<name>/`, that are read without the workflow's rules."""

VALIDATED = "setup/validated.zarr"
REQUEST = "setup/request.json"
NOISE_MODEL = "setup/noise_model.zarr"
COVERAGE = "setup/coverage.zarr"
DATA_MAPS = "maps/data.zarr"
CHECKS = "checks.zarr"
BANDPOWERS = "bandpowers/{window}/{binning}/bandpowers.zarr"
INSTRUMENT = "setup/instrument.zarr"
PRODUCTS = "products/{window}.zarr"
UNBINNED = {
    "sky": "setup/sky.zarr",
    "coupling": "coupling/{window}.zarr",
    "data": "spectra/{window}.zarr",
    "transfer": "transfer/{window}.zarr",
    "scattering": "scattering/{window}.zarr",
    "noise": "noise/{window}.zarr",
    "fiducial": "fiducial.zarr",
    "ensemble": "signal_noise/{window}.zarr",
}
