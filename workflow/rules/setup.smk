if PIPELINE.is_main:

    checkpoint made_inputs:
        """The config's files that other rules make. Only a workflow that has such files waits for this."""
        input:
            PIPELINE.made_inputs,
        output:
            touch(PIPELINE.scratch / "made"),
        localrule: True


rule sky:
    """Theory spectra, beams and the pixel window."""
    input:
        **declare(
            "sky",
            theory=supplied(CONFIG.sky.spectrum),
            beams=supplied(CONFIG.observers),
        ),
    output:
        store=directory(SKY),
    log:
        RUN / "logs/sky.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        sky=CONFIG.sky,
        observers=CONFIG.observers,
        probes_the_response=CONFIG.alters_signal,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule pointing:
    """Reduce the pointing to a boresight or to pixel indices, once."""
    input:
        **declare(
            "pointing",
            shares=summed(SHARE_POINTING),
            samples=shares.supplied_unless_shared(SOURCE_OF_POINTING),
        ),
    output:
        store=directory(POINTING),
    log:
        RUN / "logs/pointing.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        lineage=shares.LINEAGE,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule noise_model:
    """Read the noise model, or estimate it from the data."""
    input:
        **declare(
            "noise_model",
            coverage=uses(COVERAGE, when=MAPS),
            pointing=reads(POINTING),
            noise=supplied(DETECTOR_NOISE, [each.noise for each in MAPS]),
            maps=supplied([each.files[0] for each in MAPS if each.noise and each.noise.variance]),
            shares=reads(NOISE_ESTIMATES, part=shares.ESTIMATES),
            samples=shares.supplied_unless_shared(ESTIMATES_NOISE and SOURCE_OF_SAMPLES),
        ),
    output:
        store=directory(NOISE_MODEL),
    log:
        RUN / "logs/noise_model.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        seed=CONFIG.seed,
        stretches=shares.STRETCHES,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule coverage:
    """Hits and weights of every map."""
    input:
        **declare(
            "coverage",
            pointing=reads(POINTING),
            noise_model=uses_if(CONFIG.known_weights is None, NOISE_MODEL, when=TIME_ORDERED),
            shares=summed(SHARE_COVERAGE),
            maps=MAP_FILES,
        ),
    output:
        store=directory(COVERAGE),
    log:
        RUN / "logs/coverage.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        own_windows=of_request(lambda request: request.has_own_pixels),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule coupling:
    """A window's weights for each map, and the coupling matrix of each pair."""
    input:
        **declare(
            "coupling",
            coverage=uses(COVERAGE),
            factors=uses(COUPLING, window=by("window", CONFIG.windows, "factors")),
            noise_model=uses_if(
                any(each.noise and each.noise.file for each in MAPS),
                NOISE_MODEL,
            ),
            masks=supplied_by("window", CONFIG.windows),
            templates=supplied(CONFIG.deprojections, CONFIG.deprojections and CONFIG.kspace),
        ),
    output:
        store=directory(COUPLING),
    log:
        RUN / "logs/coupling~{window}.log",
    conda:
        ENVIRONMENT
    threads: THREADS
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        window="{window}",
        recipe=by("window", CONFIG.windows),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule validate:
    """The checks that every simulation waits for."""
    input:
        **declare(
            "validate",
            sky=uses(SKY),
            coverage=uses(COVERAGE),
            noise_model=uses(NOISE_MODEL),
            pointing=uses(POINTING),
            coupling=uses(COUPLING, window=WINDOWS),
            maps=uses(DATA_MAPS, when=not MOCK),
            spectra=uses(DATA_SPECTRA, window=WINDOWS, when=not MOCK),
            fiducial=uses(FIDUCIAL, when=CONFIG.fiducial.spectrum),
            instrument=uses(INSTRUMENT),
            pointing_shares=reads(
                SHARE_POINTING,
                share=shares.FIRST_SHARE,
                when=any(step.kind == "plugin" for step in CONFIG.filters),
            ),
            fits=reads(FIT_PLAN, fit=list(FITS)),
            files=supplied(CONFIG),
        ),
    output:
        store=directory(VALIDATED),
    log:
        RUN / "logs/validate.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        config=CONFIG,
        counts=COUNTS,
        corrected=of_request(lambda request: list(request.corrected)),
        command=PIPELINE.command,
    shell:
        RUN_STAGE
