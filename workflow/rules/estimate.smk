rule estimator:
    """The binned kernel, its inverse and the estimate."""
    input:
        jobs.inputs("estimator"),
    output:
        store=directory(jobs.store("estimator")),
    log:
        jobs.log("estimator"),
    localrule: jobs.is_light("estimator")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("estimator"),
        runtime=jobs.runtime("estimator"),
    params:
        command=jobs.command("estimator"),
    shell:
        "{params.command} >{log:q}"


rule covariance:
    """Bandpowers with their covariance and windows."""
    input:
        jobs.inputs("covariance"),
    output:
        store=directory(jobs.store("covariance")),
        files=jobs.files("covariance"),
    log:
        jobs.log("covariance"),
    localrule: jobs.is_light("covariance")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("covariance"),
        runtime=jobs.runtime("covariance"),
    params:
        command=jobs.command("covariance"),
    shell:
        "{params.command} >{log:q}"
