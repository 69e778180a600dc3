# The paths of the figures that a run has. A file's name tells its stage what to draw.


def reported(name, **labels):
    """The path of a figure or page of the run, marked for `snakemake --report` with the caption of its name."""
    stem = Path(name).stem
    if "fit" in labels:
        category = "Fits"
    elif labels:
        category = "Windows and binnings"
    elif Path(name).parent.name:
        category = "Maps and calibration"
    else:
        category = "Summary"
    caption = f"../report/{stem.partition('_')[0]}.rst"
    return report(
        str(RUN / name), caption=caption, category=category, labels={"figure": stem.replace("_", " "), **labels}
    )


def with_pdfs(**figures):
    """A rule's outputs by name: the `figures`, each a PNG or a list of them, and as `pdfs` a PDF beside each."""
    pdfs = []
    for given in figures.values():
        pngs = given if isinstance(given, list) else [given]
        pdfs += [str(Path(png).with_suffix(".pdf")) for png in pngs]
    return {**figures, "pdfs": pdfs}


def binned_figures():
    """The PNGs of every window and binning."""
    some_maps_see_one_sky = len(set(CONFIG.sky_of)) < len(CONFIG.sky_of)
    shown = {
        "spectra": len(CONFIG.map_names) > 1 or len(BINNINGS) > 1,
        "nulls": some_maps_see_one_sky and (CONFIG.has_noise or CONFIG.has_splits),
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
