# The paths of the figures that a run has.


def reported(name, **labels):
    """A figure or page of the run, marked for `snakemake --report`, with the caption of its name."""
    stem = Path(name).stem
    category = "Windows and binnings" if labels else "Maps and calibration" if Path(name).parent.name else "Summary"
    caption = f"../report/{stem.partition('_')[0]}.rst"
    return report(
        str(RUN / name), caption=caption, category=category, labels={"figure": stem.replace("_", " "), **labels}
    )


def binned_figures():
    several = len(CONFIG.map_names) > 1
    shown = {
        "spectra": several or len(BINNINGS) > 1,
        "nulls": len(set(CONFIG.sky_of)) < len(CONFIG.sky_of) and (CONFIG.has_noise or CONFIG.has_splits),
        "nulls_of_splits": CONFIG.has_splits,
        "ensemble": CONFIG.count("signal_noise"),
        "distributions": CONFIG.count("signal_noise"),
        "kernel": True,
    }
    return [
        reported(f"figures/binned/{window}/{binning}/{name}.png", window=window, binning=binning)
        for window in WINDOWS
        for binning in BINNINGS
        for name, wanted in shown.items()
        if wanted
    ]
