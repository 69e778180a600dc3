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
    localrule: jobs.is_light("report")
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
