rule optimal:
    """A window's optimal weights for each map, their kernels, and the spectra of the data through them."""
    input:
        **declare(
            "optimal",
            sky=uses(SKY),
            coverage=uses(COVERAGE),
            noise_model=uses(NOISE_MODEL),
            coupling=uses(COUPLING),
            maps=uses(DATA_MAPS),
            **OBSERVATION_INPUTS,
            mask=supplied(CONFIG.kspace),
            validated=reads(VALIDATED),
        ),
    output:
        store=directory(OPTIMAL),
    log:
        RUN / "logs/optimal~{window}.log",
    priority: FIRST
    conda:
        ENVIRONMENT
    threads: 8
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        window="{window}",
        recipe=by("window", CONFIG.windows),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule transfer:
    """The transfer function."""
    input:
        **declare(
            "transfer",
            sky=uses(SKY),
            coverage=uses(COVERAGE),
            coupling=uses(COUPLING),
            signal=gathers(REALISATION_SPECTRA, count("signal"), kind="signal"),
            optimal=weights_for("signal"),
            pointing=reads(POINTING),
            plugins=supplied(CONFIG.filters),
        ),
    output:
        store=directory(TRANSFER),
    log:
        RUN / "logs/transfer~{window}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        window="{window}",
        realisations=count("signal"),
        solver=CONFIG.transfer,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule scattering:
    """How power moves between broad ranges of ell, and what becomes of the tilted sky."""
    input:
        **declare(
            "scattering",
            sky=uses(SKY),
            coupling=uses(COUPLING),
            transfer=uses(TRANSFER),
            ranges=gathers(REALISATION_SPECTRA, count("ranges"), kind="ranges"),
            tilted=gathers(REALISATION_SPECTRA, count("tilted"), kind="tilted"),
            optimal=weights_for("signal"),
        ),
    output:
        store=directory(SCATTERING),
    log:
        RUN / "logs/scattering~{window}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        ranges=count("ranges"),
        tilted=count("tilted"),
        control_variates=CONFIG.transfer.control_variates,
        purify_b=by("window", CONFIG.windows, "purifies_any"),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule noise_spectrum:
    """The mean pseudo-spectrum of the noise."""
    input:
        **declare(
            "noise_spectrum",
            coverage=uses(COVERAGE),
            coupling=uses(COUPLING),
            noise=gathers(REALISATION_SPECTRA, count("noise"), kind="noise"),
            pointing=reads(POINTING),
        ),
    output:
        store=directory(NOISE_SPECTRUM),
    log:
        RUN / "logs/noise_spectrum~{window}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        window="{window}",
        realisations=count("noise"),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


FIT = CONFIG.fiducial
FITTED = not FIT.spectrum
FITTED_DATA = OPTIMAL if FIT.window in CONFIG.weighted_windows("signal_noise") else DATA_SPECTRA


rule fiducial:
    """The spectrum that the signal+noise skies are drawn from."""
    input:
        **declare(
            "fiducial",
            data=uses(FITTED_DATA, window=FIT.window, when=FITTED),
            sky=uses_if(FITTED, SKY),
            coverage=uses(COVERAGE, when=FITTED),
            coupling=uses(COUPLING, window=FIT.window, when=FITTED),
            signal=gathers(
                REALISATION_SPECTRA, count("signal", FIT.realisations), kind="signal", window=FIT.window, when=FITTED
            ),
            noise=gathers(
                REALISATION_SPECTRA, count("noise", FIT.realisations), kind="noise", window=FIT.window, when=FITTED
            ),
            pointing=reads(POINTING, when=FITTED),
            spectrum=supplied(FIT),
            plugins=supplied(FITTED and CONFIG.filters),
        ),
    output:
        store=directory(FIDUCIAL),
    log:
        RUN / "logs/fiducial.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        fiducial=FIT,
        signal=count("signal", FIT.realisations),
        noise=count("noise", FIT.realisations),
        solver=CONFIG.transfer,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule ensemble:
    """Every signal+noise pseudo-spectrum, unbinned."""
    input:
        **declare(
            "ensemble",
            signal_noise=gathers(REALISATION_SPECTRA, count("signal_noise"), kind="signal_noise"),
        ),
    output:
        store=directory(ENSEMBLE),
    log:
        RUN / "logs/ensemble~{window}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        realisations=count("signal_noise"),
        command=PIPELINE.command,
    shell:
        RUN_STAGE
