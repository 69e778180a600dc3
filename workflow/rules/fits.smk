# From bandpowers to parameters. stages/fits.py says what each of these rules does for a fit.

FIT_CAMB = {name: [digest(fit.camb)[:12]] for name, fit in FITS.items() if fit.camb_templates}
FIT_WINDOW = by("fit", FITS, "window")
FIT_BINNING = by("fit", FITS, "binning")
FIT_FILES = dict(
    bandpasses=supplied([each.bandpass for each in MAPS]),
    files=supplied_by("fit", FITS),
)

FIT_DATA = dict(
    bandpowers=uses(BANDPOWERS, window=FIT_WINDOW, binning=FIT_BINNING),
    plan=reads(FIT_PLAN),
    **FIT_FILES,
)

# What a `Fit` is made from. The stage `fits.theory_of` turns the inputs that hold spectra into its theory.
FIT_INPUTS = dict(
    **FIT_DATA,
    sky=uses(SKY),
    templates=uses(FIT_TEMPLATES, camb=by("fit", dict.fromkeys(FITS, []) | FIT_CAMB)),
    expansion=uses(FIT_EXPANSION, when=by("fit", FITS, "varies_camb")),
)
FIT_PARAMS = dict(
    name="{fit}",
    fit=by("fit", FITS),
    axes=CONFIG.axes,
    maps=CONFIG.maps,
    camb_sky=CONFIG.sky.spectrum.camb is not None,
    seed=CONFIG.seed,
)
WITH_CMB_ONLY = [name for name, fit in FITS.items() if fit.cmb_only]
WITH_TRIAL = of_request(
    lambda request: [
        name for name, fit in request.config.fits.items() if fit.trial and request.count("signal_noise") > 1
    ]
)


rule fit_plan:
    """The checks of a fit's model, which every simulation waits for."""
    input:
        **declare(
            "fit_plan",
            instrument=uses(INSTRUMENT),
            **FIT_FILES,
        ),
    output:
        store=directory(FIT_PLAN),
    log:
        RUN / "logs/fit_plan~{fit}.log",
    priority: FIRST
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        edges=by("fit", {name: CONFIG.all_binnings[fit.binning].edges_to(CONFIG.lmax) for name, fit in FITS.items()}),
        realisations=None if CONFIG.covariance.is_modelled else count("signal_noise"),
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_templates:
    """CAMB's tensors and lensing, for all the fits with the same arguments."""
    input:
        **declare("fit_templates"),
    output:
        store=directory(FIT_TEMPLATES),
    log:
        RUN / "logs/fit_templates~{camb}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        camb=by("camb", {camb: FITS[name].camb for name, (camb,) in FIT_CAMB.items()}),
        lmax=CONFIG.lmax,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_camb:
    """CAMB's calls for a fit of its parameters. A change in the fit's priors does not repeat them."""
    input:
        **declare("fit_camb", **FIT_DATA),
    output:
        store=directory(FIT_CAMB_CALLS),
    log:
        RUN / "logs/fit_camb~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_expansion:
    """The expansion of CAMB for the fit's own priors. It calls CAMB only if the first one does not hold."""
    input:
        **declare("fit_expansion", **FIT_DATA, first_expansion=uses(FIT_CAMB_CALLS)),
    output:
        store=directory(FIT_EXPANSION),
    log:
        RUN / "logs/fit_expansion~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_chain:
    """The best fit, and samples of the posterior."""
    input:
        **declare("fit_chain", **FIT_INPUTS),
    output:
        store=directory(FIT_CHAIN),
    log:
        RUN / "logs/fit_chain~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_cmb:
    """The CMB's bandpowers, with the foregrounds and the calibration marginalised."""
    input:
        **declare("fit_cmb", **FIT_INPUTS),
    output:
        **with_pdfs(figure=reported("fits/{fit}/cmb_only.png", fit="{fit}")),
        store=directory(FIT_CMB),
        table=FIT_FOLDER / "cmb_only.csv",
        sacc=FIT_FOLDER / "cmb_only.sacc.fits",
    log:
        RUN / "logs/fit_cmb~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit_trial:
    """The same fit of the signal+noise realisations, for its bias and its coverage."""
    input:
        **declare("fit_trial", **FIT_INPUTS),
    output:
        store=directory(FIT_TRIAL),
        table=FIT_FOLDER / "trial.csv",
    log:
        RUN / "logs/fit_trial~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        **FIT_PARAMS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE


rule fit:
    """The parameters, the chain for GetDist, the figures and the checks."""
    input:
        **declare(
            "fit",
            plan=uses(FIT_PLAN),
            bandpowers=uses(BANDPOWERS, window=FIT_WINDOW, binning=FIT_BINNING),
            chain=uses(FIT_CHAIN),
            cmb_only=uses(FIT_CMB, when=by("fit", FITS, "cmb_only")),
            trial=uses(FIT_TRIAL, when=among("fit", WITH_TRIAL)),
        ),
    output:
        **with_pdfs(
            triangle=reported("fits/{fit}/triangle.png", fit="{fit}"),
            residuals=reported("fits/{fit}/residuals.png", fit="{fit}"),
        ),
        store=directory(FIT_RESULT),
        parameters=FIT_FOLDER / "parameters.csv",
        best_fit=FIT_FOLDER / "best_fit.csv",
        summary=FIT_FOLDER / "summary.csv",
        chain=FIT_FOLDER / "chain.txt",
        of_chain=[FIT_FOLDER / "chain.paramnames", FIT_FOLDER / "chain.ranges"],
    log:
        RUN / "logs/fit~{fit}.log",
    conda:
        ENVIRONMENT
    resources:
        **RESOURCES,
    params:
        name="{fit}",
        fit=by("fit", FITS),
        counts=COUNTS,
        command=PIPELINE.command,
    shell:
        RUN_STAGE
