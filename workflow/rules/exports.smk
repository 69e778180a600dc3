rule exports:
    """The bandpowers in the SACC layouts of mflike and BBPower. They need the maps' frequencies."""
    input:
        **declare(
            "exports",
            bandpowers=uses(BANDPOWERS),
            coupling=reads(COUPLING),
            transfer=reads(TRANSFER),
            noise=reads(NOISE_SPECTRUM),
            scattering=reads(SCATTERING),
            data=uses(DATA_SPECTRA),
            optimal=weights_for("signal_noise"),
            fiducial=reads(FIDUCIAL),
            bandpasses=supplied([each.bandpass for each in MAPS]),
        ),
    output:
        store=directory(EXPORTS),
        mflike=BINNED / "mflike.sacc.fits",
        bbpower=[
            BINNED / f"{name}.sacc.fits"
            for name in ("bbpower", "bbpower_noise", "bbpower_fiducial")
            if CONFIG.nfields == 3
        ],
    log:
        RUN / "logs/exports~{window}~{binning}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        axes=CONFIG.axes,
        window="{window}",
        binning="{binning}",
        bins=by("binning", CONFIG.all_binnings),
        maps=CONFIG.maps,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
