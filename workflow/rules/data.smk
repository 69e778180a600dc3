rule data_maps:
    """The maps of the data."""
    input:
        **declare(
            "data_maps",
            coverage=uses(COVERAGE),
            noise_model=uses_if(GLS or MOCK, NOISE_MODEL, when=TIME_ORDERED),
            sky=reads(SKY, when=MOCK),
            validated=reads(VALIDATED, when=MOCK),
            maps=MAP_FILES,
            samples=supplied(SOURCE_OF_SAMPLES) if GLS else shares.supplied_unless_shared(SOURCE_OF_SAMPLES),
            **stream_inputs(summed(SHARE_DATA)),
        ),
    output:
        store=directory(DATA_MAPS),
        maps=[RUN / f"maps/{name}.fits" for name in CONFIG.map_names if TIME_ORDERED],
        hits=[RUN / f"maps/{name}_hits.fits" for name in CONFIG.map_names if TIME_ORDERED],
    log:
        RUN / "logs/data_maps.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        seed=CONFIG.seed,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule data_spectra:
    """The pseudo-spectra of the data."""
    input:
        **declare(
            "data_spectra",
            coupling=uses(COUPLING),
            maps=uses(DATA_MAPS),
        ),
    output:
        store=directory(DATA_SPECTRA),
    log:
        RUN / "logs/data_spectra~{window}.log",
    conda:
        ENVIRONMENT
    threads: THREADS if MAPS else 1
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        recipe=by("window", CONFIG.windows),
        iterations=CONFIG.sky.iterations,
        map_filters=CONFIG.map_filters,
        flipped_groups=FLIPS.groups if FLIPS else 0,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule split_noise:
    """A model of the noise of maps in splits, from their differences."""
    input:
        **declare(
            "split_noise",
            coupling=uses(COUPLING, window=CONFIG.noise_window),
            spectra=uses(DATA_SPECTRA, window=CONFIG.noise_window),
            maps=uses(DATA_MAPS),
            noise_model=uses(NOISE_MODEL),
            coverage=reads(COVERAGE),
            mask=supplied(CONFIG.kspace),
        ),
    output:
        store=directory(SPLIT_NOISE),
    log:
        RUN / "logs/split_noise.log",
    conda:
        ENVIRONMENT
    threads: THREADS
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        recipe=CONFIG.windows[CONFIG.noise_window],
        sky=CONFIG.sky,
        kspace=CONFIG.kspace,
        map_filters=CONFIG.map_filters,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
