# The observation matrix of time-ordered data. It is in no realisation's fingerprint: the samples give the same maps.
# The sky's store is only read, as it holds the theory as well as the beams.

# What a job needs if it goes through the pointing.
OF_ANY_SUMS = dict(
    pointing=reads(POINTING),
    noise_model=reads(NOISE_MODEL),
    sky=reads(SKY),
    validated=reads(VALIDATED),
    processing=PROCESSING,
)


rule matrix_share:
    """What a few consecutive shares add to the observation matrices."""
    input:
        **declare(
            "matrix_share",
            coverage=uses(SHARE_COVERAGE, share=shares.GROUP_SHARES),
            pointing_shares=uses(SHARE_POINTING, share=shares.GROUP_SHARES),
            **OF_ANY_SUMS,
        ),
    output:
        store=directory(SHARE_MATRIX),
    log:
        RUN / "logs/matrix_share~{group}.log",
    priority: FIRST
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        most_pixels=MOST_MATRIX_PIXELS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule matrix:
    """The observation matrix of each map."""
    input:
        **declare(
            "matrix",
            coverage=uses(COVERAGE),
            shares=reads(SHARE_MATRIX, group=shares.GROUPS),
            pointing_shares=reads(SHARE_POINTING, share=shares.EACH_SHARE, when=shares.HAS_NO_GROUPS),
            **OF_ANY_SUMS,
        ),
    output:
        store=directory(MATRIX),
    log:
        RUN / "logs/matrix.log",
    priority: FIRST
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        most_pixels=MOST_MATRIX_PIXELS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule matrix_export:
    """The observation matrices in TOAST's format."""
    input:
        **declare(
            "matrix_export",
            matrix=uses(MATRIX),
            coverage=reads(COVERAGE),
            sky=reads(SKY),
        ),
    output:
        store=directory(MATRIX_EXPORT),
        folder=directory(RUN / "observation_matrix"),
    log:
        RUN / "logs/matrix_export.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        experiment=EXPERIMENT,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
