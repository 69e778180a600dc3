rule figures:
    """The figures that no binning changes."""
    input:
        **declare(
            "figures",
            sky=uses(SKY),
            coverage=uses(COVERAGE),
            noise_model=uses(NOISE_MODEL),
            maps=uses(DATA_MAPS),
            coupling=uses(COUPLING, window=WINDOWS),
            spectra=uses(DATA_SPECTRA, window=WINDOWS),
            transfer=uses(TRANSFER, window=WINDOWS),
            noise=uses(NOISE_SPECTRUM, window=WINDOWS),
            example=gathers(REALISATION_MAPS, count("signal", 1), kind="signal"),
        ),
    output:
        **with_pdfs(
            maps=[reported(f"figures/maps_{field}.png") for field in CONFIG.sky.fields],
            pseudo_spectra=reported("figures/pseudo_spectra.png"),
            transfer=reported("figures/transfer.png") if CONFIG.alters_signal else [],
            noise=reported("figures/noise.png") if CONFIG.has_noise and TIME_ORDERED else [],
            split_noise=reported("figures/noise_of_splits.png") if CONFIG.has_splits else [],
        ),
        store=directory(FIGURES),
    log:
        RUN / "logs/figures.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        windows=WINDOWS,
        nfields=CONFIG.nfields,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule report:
    """The checks and the page. It repeats the warnings of the jobs that made its inputs."""
    input:
        **declare(
            "report",
            validated=uses(VALIDATED),
            figures=uses(FIGURES),
            estimator=uses(ESTIMATOR, window=WINDOWS, binning=BINNINGS),
            bandpowers=uses(BANDPOWERS, window=WINDOWS, binning=BINNINGS),
            exports=reads(EXPORTS, window=WINDOWS, binning=BINNINGS),
            matrix_export=reads(MATRIX_EXPORT),
            fits=uses(FIT_RESULT, fit=list(FITS)),
            fit_plans=reads(FIT_PLAN, fit=list(FITS)),
            fit_templates=reads(FIT_TEMPLATES, camb=sum(FIT_CAMB.values(), [])),
            chains=reads(FIT_CHAIN, fit=list(FITS)),
            cmb_only=reads(FIT_CMB, fit=WITH_CMB_ONLY),
            trials=reads(FIT_TRIAL, fit=WITH_TRIAL),
            sky=reads(SKY),
            coverage=reads(COVERAGE),
            noise_model=reads(NOISE_MODEL),
            maps=reads(DATA_MAPS),
            fiducial=reads(FIDUCIAL),
            instrument=reads(INSTRUMENT),
            pointing=reads(POINTING),
            coupling=reads(COUPLING, window=WINDOWS),
            spectra=reads(DATA_SPECTRA, window=WINDOWS),
            noise=reads(NOISE_SPECTRUM, window=WINDOWS),
        ),
    output:
        **with_pdfs(spectrum=reported("spectrum.png"), binned=binned_figures()),
        store=directory(RUN / "checks.zarr"),
        page=reported("report.html"),
    log:
        RUN / "logs/report.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        config=CONFIG,
        counts=COUNTS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
