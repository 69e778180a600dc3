def reported(stage):
    """A stage's files, marked for `snakemake --report`. Each has the caption of its name."""
    marked = []
    for file in jobs.files(stage):
        parts = Path(file).relative_to(jobs.plan.root).with_suffix("").parts
        labels = {"figure": parts[-1].replace("_", " ")}
        if "binned" in parts[:2]:
            labels |= {"window": parts[2], "binning": parts[3]}
        category = {1: "Summary", 2: "Maps and calibration"}.get(len(parts), "Windows and binnings")
        caption = f"../report/{parts[-1].partition('_')[0]}.rst"
        marked.append(report(file, caption=caption, category=category, labels=labels))
    return marked


rule figures:
    """The figures that no binning changes."""
    input:
        jobs.inputs("figures"),
    output:
        store=directory(jobs.store("figures")),
        files=reported("figures"),
    log:
        jobs.log("figures"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("figures"),
        runtime=jobs.runtime("figures"),
    params:
        command=jobs.command("figures"),
    shell:
        "{params.command} >{log:q}"


rule report:
    """The checks and the page."""
    input:
        jobs.inputs("report"),
    output:
        store=directory(jobs.store("report")),
        files=reported("report"),
    log:
        jobs.log("report"),
    localrule: True
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("report"),
        runtime=jobs.runtime("report"),
    params:
        command=jobs.command("report"),
    shell:
        "{params.command} >{log:q}"
