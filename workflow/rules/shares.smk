# Large time-ordered data are cut into shares of consecutive segments. A job whose {share} is one number works on that
# share. One with a range of numbers adds up the stores of its input `shares`.

NOISY = "noise", "signal_noise", "added_noise"

# What a job needs if it maps one share.
OF_ONE_SHARE = dict(
    pointing=reads(POINTING, when=shares.mapping()),
    pointing_shares=uses(SHARE_POINTING, when=shares.mapping()),
    coverage=uses(SHARE_COVERAGE, when=shares.mapping()),
    noise_model=reads(NOISE_MODEL, when=shares.mapping()),
)


rule pointing_share:
    """The pointing of one share."""
    input:
        **declare(
            "pointing_share",
            shares=uses(SHARE_POINTING, share=shares.PARTS),
            samples=shares.supplied_to(shares.SHARE, SOURCE_OF_POINTING),
        ),
    output:
        store=directory(SHARE_POINTING),
    log:
        RUN / "logs/pointing_share~{share}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        share=shares.SHARE,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule noise_share:
    """Estimate the noise of some detectors in one stretch of the data."""
    input:
        **declare(
            "noise_share",
            pointing=reads(POINTING),
            pointing_shares=reads(SHARE_POINTING, share=shares.STRETCH_SHARES),
            samples=shares.supplied_to(shares.STRETCH, SOURCE_OF_SAMPLES, DETECTOR_NOISE),
        ),
    output:
        store=directory(NOISE_ESTIMATES),
    log:
        RUN / "logs/noise_share~{part}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        seed=CONFIG.seed,
        stretch=shares.STRETCH,
        detectors=shares.ESTIMATED,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule coverage_share:
    """The hits and weights of one share."""
    input:
        **declare(
            "coverage_share",
            shares=uses(SHARE_COVERAGE, share=shares.PARTS),
            pointing=reads(POINTING, when=shares.mapping()),
            pointing_shares=uses(SHARE_POINTING, when=shares.mapping()),
            noise_model=uses_if(ESTIMATES_NOISE, NOISE_MODEL, when=shares.mapping(when=CONFIG.known_weights is None)),
        ),
    output:
        store=directory(SHARE_COVERAGE),
    log:
        RUN / "logs/coverage_share~{share}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        share=shares.SHARE,
        lineage=shares.LINEAGE,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule data_share:
    """The filtered and binned sums of one share of the data."""
    input:
        **declare(
            "data_share",
            shares=uses(SHARE_DATA, share=shares.PARTS),
            **OF_ONE_SHARE,
            sky=reads(SKY, when=shares.mapping(when=MOCK)),
            validated=reads(VALIDATED, when=MOCK),
            samples=shares.supplied_to(shares.SHARE, SOURCE_OF_SAMPLES),
            processing=PROCESSING,
        ),
    output:
        store=directory(SHARE_DATA),
    log:
        RUN / "logs/data_share~{share}.log",
    priority: LONG
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        share=shares.SHARE,
        seed=CONFIG.seed,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule realisation_share:
    """The filtered and binned sums of a batch of realisations in one share."""
    input:
        **declare(
            "realisation_share",
            shares=uses(SHARE_REALISATIONS, share=shares.PARTS),
            **OF_ONE_SHARE,
            estimates=uses(NOISE_MODEL, when=shares.mapping(*NOISY, when=ESTIMATES_NOISE)),
            sky=uses(SKY, when=shares.mapping("signal", "signal_noise", "ranges", "tilted")),
            fiducial=uses(FIDUCIAL, when=shares.mapping("signal_noise")),
            siblings=reads(SIBLINGS, when=shares.mapping(when=shares.HAS_FAMILIES)),
            validated=reads(VALIDATED),
            processing=PROCESSING,
        ),
    output:
        store=directory(SHARE_REALISATIONS) if STORE_MAPS else temp(directory(SHARE_REALISATIONS)),
    log:
        RUN / "logs/realisation_share~{share}~{kind}~{batch}.log",
    priority: LONG
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        share=shares.SHARE,
        kind="{kind}",
        seed=CONFIG.seed,
        siblings=HAS_SIBLINGS,
        plan=shares.PLANNED_ON,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
