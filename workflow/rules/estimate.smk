# The unbinned results of one window, from which any binning is made.
UNBINNED = dict(
    coupling=uses(COUPLING),
    transfer=uses(TRANSFER),
    noise=uses(NOISE_SPECTRUM),
    data=uses(DATA_SPECTRA),
    sky=uses(SKY),
    scattering=uses(SCATTERING),
    optimal=weights_for("signal_noise"),
)
COMPARES_MAPS = len(CONFIG.map_names) > 1 or CONFIG.has_splits


rule estimator:
    """The binned kernel, its inverse and the estimate."""
    input:
        **declare(
            "estimator",
            **UNBINNED,
            validated=reads(VALIDATED),
        ),
    output:
        store=directory(ESTIMATOR),
    log:
        RUN / "logs/estimator~{window}~{binning}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        binning="{binning}",
        bins=by("binning", CONFIG.all_binnings),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule instrument:
    """The errors of the beams and of the calibration."""
    input:
        **declare(
            "instrument",
            modes=supplied(CONFIG.covariance.instrument),
        ),
    output:
        store=directory(INSTRUMENT),
    log:
        RUN / "logs/instrument.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        errors=CONFIG.covariance.instrument,
        maps=of_request(lambda request: request.config.map_names),  # in a list, Snakemake takes braces for wildcards
        lmax=CONFIG.lmax,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule products:
    """The spectra of the window's products, from which any binning's analytic covariance follows."""
    input:
        **declare(
            "products",
            coupling=uses(COUPLING),
            coverage=uses(COVERAGE),
            noise_model=uses(NOISE_MODEL),
            noise=uses(NOISE_SPECTRUM),
        ),
    output:
        store=directory(PRODUCTS),
    log:
        RUN / "logs/products~{window}.log",
    conda:
        ENVIRONMENT
    threads: THREADS
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        recipe=by("window", CONFIG.windows),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule covariance:
    """Bandpowers with their covariance and windows."""
    input:
        **declare(
            "covariance",
            **UNBINNED,
            fiducial=uses(FIDUCIAL),
            ensemble=uses(ENSEMBLE),
            products=uses(PRODUCTS),
            instrument=uses(INSTRUMENT),
            validated=reads(VALIDATED),
        ),
    output:
        store=directory(BANDPOWERS),
        table=BINNED / "bandpowers.csv",
        sacc=BINNED / "bandpowers.sacc.fits",
        cross_only=BINNED / "cross_only.csv" if len(CONFIG.map_names) > 1 else [],
        null_tests=BINNED / "null_tests.csv" if COMPARES_MAPS else [],
    log:
        RUN / "logs/covariance~{window}~{binning}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        binning="{binning}",
        bins=by("binning", CONFIG.all_binnings),
        covariance=CONFIG.covariance,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
