"""The released paths, under `results/<name>/`, that are read without the workflow's rules."""

VALIDATED = "setup/validated.zarr"
REQUEST = "setup/request.json"
NOISE_MODEL = "setup/noise_model.zarr"
COVERAGE = "setup/coverage.zarr"
DATA_MAPS = "maps/data.zarr"
CHECKS = "checks.zarr"
BANDPOWERS = "bandpowers/{window}/{binning}/bandpowers.zarr"
FITTED = "fits/{fit}"
INSTRUMENT = "setup/instrument.zarr"
PRODUCTS = "products/{window}.zarr"
UNBINNED = {
    "sky": "setup/sky.zarr",
    "coupling": "coupling/{window}.zarr",
    "data": "spectra/{window}.zarr",
    "optimal": "optimal/{window}.zarr",
    "transfer": "transfer/{window}.zarr",
    "scattering": "scattering/{window}.zarr",
    "noise": "noise/{window}.zarr",
    "fiducial": "fiducial.zarr",
    "ensemble": "signal_noise/{window}.zarr",
}

SHARES = "shares/"
SUPERSEDED = "superseded"

# What any config may write besides the stores that the rules name and the maps, to tell it from the user's own files.
_BINNED = "bandpowers/{window}/{binning}"
FURTHER_STORES = tuple(f"{_BINNED}/{name}.zarr" for name in ("cross_only", "differences", "split_nulls"))
_TABLES = ("bandpowers", "cross_only", "null_tests")
_SACC_FILES = ("bandpowers", "mflike", "bbpower", "bbpower_noise", "bbpower_fiducial")
_UNBINNED_FIGURES = ("maps_T", "maps_Q", "maps_U", "pseudo_spectra", "transfer", "noise", "noise_of_splits")
_BINNED_FIGURES = ("spectra", "nulls", "nulls_of_splits", "ensemble", "distributions", "kernel")
_FIT_FILES = (
    *(f"{name}.csv" for name in ("parameters", "best_fit", "summary", "trial", "cmb_only")),
    *(f"chain.{ending}" for ending in ("txt", "paramnames", "ranges")),
    "cmb_only.sacc.fits",
)
_FIGURES = (
    "spectrum",
    *(f"{FITTED}/{name}" for name in ("triangle", "residuals", "cmb_only")),
    *(f"figures/{name}" for name in _UNBINNED_FIGURES),
    *("figures/binned/{window}/{binning}/" + name for name in _BINNED_FIGURES),
)
FILES = (
    "report.html",
    *(f"{FITTED}/{name}" for name in _FIT_FILES),
    "observation_matrix",
    *(f"{_BINNED}/{name}.csv" for name in _TABLES),
    *(f"{_BINNED}/{name}.sacc.fits" for name in _SACC_FILES),
    *(f"{name}.{ending}" for name in _FIGURES for ending in ("png", "pdf")),
)
