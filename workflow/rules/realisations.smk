# The five kinds of realisation are one rule, with other inputs. The order of what a kind `uses` is in its fingerprint.

# GLS weights the sky by the noise model.
SKIES = dict(coverage=uses(COVERAGE), noise_model=uses_if(GLS, NOISE_MODEL, when=TIME_ORDERED), sky=uses(SKY))


# Noiseless realisations, for the transfer function.
rule signal:
    """The maps of a batch of realisations of one kind."""
    input:
        **declare("signal", **SKIES, **realisation_inputs("signal")),
    output:
        store=directory(RUN / "realisations/signal/{batch}.zarr"),
    log:
        RUN / "logs/signal~{batch}.log",
    priority: LONG
    conda:
        ENVIRONMENT
    threads: THREADS if MAPS else 1
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        seed=CONFIG.seed,
        store_maps=STORE_MAPS,
        windows=CONFIG.windows,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


# Noiseless realisations of one broad range of ell each, for the power that moves far in ell.
use rule signal as ranges with:
    input:
        **declare("ranges", **SKIES, **realisation_inputs("ranges")),
    output:
        store=directory(RUN / "realisations/ranges/{batch}.zarr"),
    log:
        RUN / "logs/ranges~{batch}.log",


# Noiseless realisations of a sky unlike the theory, which check the response.
use rule signal as tilted with:
    input:
        **declare("tilted", **SKIES, **realisation_inputs("tilted")),
    output:
        store=directory(RUN / "realisations/tilted/{batch}.zarr"),
    log:
        RUN / "logs/tilted~{batch}.log",


# Noise realisations, for the mean noise.
use rule signal as noise with:
    input:
        **declare("noise", coverage=uses(COVERAGE), noise_model=uses(NOISE_MODEL), **realisation_inputs("noise")),
    output:
        store=directory(RUN / "realisations/noise/{batch}.zarr"),
    log:
        RUN / "logs/noise~{batch}.log",
    params:
        siblings=HAS_SIBLINGS,


# Realisations of the fiducial sky with noise, for the covariance.
use rule signal as signal_noise with:
    input:
        **declare(
            "signal_noise",
            coverage=uses(COVERAGE),
            gls_weights=uses(NOISE_MODEL, when=GLS),
            sky=uses(SKY),
            noise_model=uses(NOISE_MODEL),
            fiducial=uses(FIDUCIAL),
            split_noise=uses(SPLIT_NOISE),
            **realisation_inputs("signal_noise"),
        ),
    output:
        store=directory(RUN / "realisations/signal_noise/{batch}.zarr"),
    log:
        RUN / "logs/signal_noise~{batch}.log",
    params:
        siblings=HAS_SIBLINGS,


# The noise of those, if their skies go through the observation matrix. Its maps are small, and are always kept.
use rule signal as added_noise with:
    input:
        **declare(
            "added_noise",
            coverage=uses(COVERAGE),
            noise_model=uses(NOISE_MODEL),
            validated=reads(VALIDATED),
            siblings=reads(SIBLINGS, when=of_request(lambda request: request.has_families("signal_noise"))),
            **stream_inputs(summed(SHARE_REALISATIONS, kind="added_noise")),
        ),
    output:
        store=directory(ADDED_NOISE),
    log:
        RUN / "logs/added_noise~{batch}.log",
    params:
        siblings=HAS_SIBLINGS,
        store_maps=True,


rule siblings:
    """How many noise realisations each draw gives, and what they are worth."""
    input:
        **declare(
            "siblings",
            coverage=reads(COVERAGE),
            noise_model=uses_if(ESTIMATES_NOISE, NOISE_MODEL),
            all_coverage=uses(COVERAGE, when=shares.HAS_NO_PILOT),
            all_noise=uses(NOISE_MODEL, when=shares.HAS_NO_PILOT),
            coupling=reads(COUPLING, window=WINDOWS),
            pointing=reads(POINTING),
            pointing_shares=reads(SHARE_POINTING, share=shares.PILOT_SHARES),
            validated=reads(VALIDATED),
            processing=supplied(CONFIG.time_filters, DETECTOR_NOISE),
        ),
    output:
        store=directory(SIBLINGS),
    log:
        RUN / "logs/siblings.log",
    priority: 2  # most of the realisations wait for it
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        pilot=shares.PILOT,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule spectra:
    """The pseudo-spectra of stored realisations through one window."""
    input:
        **declare(
            "spectra",
            coupling=uses(COUPLING),
            maps=uses(REALISATION_MAPS),
            optimal=weights_for(),
            validated=reads(VALIDATED),
        ),
    output:
        store=directory(MEASURED_MAPS),
    log:
        RUN / "logs/spectra~{window}~{kind}~{batch}.log",
    priority: spectra_priority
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
        kind="{kind}",
        command=PIPELINE.command,
    shell:
        RUN_STAGE
