rule transfer:
    """The transfer function."""
    input:
        jobs.inputs("transfer"),
    output:
        store=directory(jobs.store("transfer")),
    log:
        jobs.log("transfer"),
    localrule: jobs.is_light("transfer")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("transfer"),
        runtime=jobs.runtime("transfer"),
    params:
        command=jobs.command("transfer"),
    shell:
        "{params.command} >{log:q}"


rule scattering:
    """How power moves between broad ranges of ell, and what becomes of the tilted sky."""
    input:
        jobs.inputs("scattering"),
    output:
        store=directory(jobs.store("scattering")),
    log:
        jobs.log("scattering"),
    localrule: jobs.is_light("scattering")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("scattering"),
        runtime=jobs.runtime("scattering"),
    params:
        command=jobs.command("scattering"),
    shell:
        "{params.command} >{log:q}"


rule noise_spectrum:
    """The mean pseudo-spectrum of the noise."""
    input:
        jobs.inputs("noise_spectrum"),
    output:
        store=directory(jobs.store("noise_spectrum")),
    log:
        jobs.log("noise_spectrum"),
    localrule: jobs.is_light("noise_spectrum")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("noise_spectrum"),
        runtime=jobs.runtime("noise_spectrum"),
    params:
        command=jobs.command("noise_spectrum"),
    shell:
        "{params.command} >{log:q}"


rule fiducial:
    """The spectrum that the signal+noise skies are drawn from."""
    input:
        jobs.inputs("fiducial"),
    output:
        store=directory(jobs.store("fiducial")),
    log:
        jobs.log("fiducial"),
    localrule: jobs.is_light("fiducial")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("fiducial"),
        runtime=jobs.runtime("fiducial"),
    params:
        command=jobs.command("fiducial"),
    shell:
        "{params.command} >{log:q}"


rule ensemble:
    """Every signal+noise pseudo-spectrum, unbinned."""
    input:
        jobs.inputs("ensemble"),
    output:
        store=directory(jobs.store("ensemble")),
    log:
        jobs.log("ensemble"),
    localrule: jobs.is_light("ensemble")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("ensemble"),
        runtime=jobs.runtime("ensemble"),
    params:
        command=jobs.command("ensemble"),
    shell:
        "{params.command} >{log:q}"
